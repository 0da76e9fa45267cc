"""The ranks' clocks may differ, and yet they end together."""

import json


def test_all_ranks_end_when_one_is_late_and_one_reports(launch, tmp_path):
    job = launch(2, "late.py", cwd=tmp_path)
    assert job.returncode == 0, job.stderr
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert first["seen"] == second["seen"]
    assert first["lines"] and not second["lines"]
    for name, (whole, *cut) in first["seen"].items():
        assert "--max-time" not in whole["message"], name
        assert cut[0]["status"] == 1 and "--max-time" in cut[0]["message"], name
