"""Bulk data goes only where it is needed."""


def test_paths_stay_on_rank_0_and_any_rank_can_read_them_alone(launch, tmp_path):
    job = launch(2, "recorded.py", cwd=tmp_path)
    assert job.returncode == 0, job.stderr
