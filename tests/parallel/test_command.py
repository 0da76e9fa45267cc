"""Under mpiexec the command speaks once, writes once, and ends whatever befalls one rank."""

import csv
import json
from pathlib import Path

import pytest

import fpsolve

LOGISTIC = Path(__file__).parents[1] / "cases" / "logistic.toml"


def test_the_answer_is_printed_and_saved_once(launch, tmp_path):
    job = launch(2, "fpsolve", "density", LOGISTIC, "--json", "--out", "out", cwd=tmp_path)
    assert job.returncode == 0 and job.stderr.count("Saved in") == 1, job.stderr
    mean, serial = json.loads(job.stdout)["quantities"]["mean[x]"], fpsolve.density(LOGISTIC)
    assert mean["value"] == pytest.approx(serial["mean[x]"].value, abs=mean["error"])
    assert fpsolve.load(tmp_path / "out")([0.3, 0.6]) == pytest.approx(serial([0.3, 0.6]), rel=1e-4)
    assert (tmp_path / "out" / "report.html").exists()


def test_a_sweep_has_each_point_once(launch, tmp_path):
    job = launch(2, "fpsolve", "sweep", "density", LOGISTIC, "--over", "sigma=0.2,0.4,2", cwd=tmp_path)
    assert job.returncode == 0 and job.stdout.count("Sweep of density") == 1, job.stderr
    with open(tmp_path / "results" / "sweep.csv", newline="") as table:
        assert [row["status"] for row in csv.DictReader(table)] == ["0", "0", "3"]
    journals = [path.read_text().count("\n") for path in tmp_path.glob("results/.*/*/*.jsonl")]
    assert sorted(journals) == [1, 2]


def test_a_refusal_is_said_once(launch, tmp_path):
    job = launch(3, "fpsolve", "density", "none.toml", "--quiet", cwd=tmp_path)
    assert job.returncode == 2 and len(job.stderr.splitlines()) == 1 and "none.toml" in job.stderr


@pytest.mark.parametrize(
    "fault, rank, status, cause", [("memory", 1, 1, "out of memory"), ("refusal", 0, 2, "planted")]
)
def test_a_failure_on_one_rank_ends_all_with_one_message(launch, tmp_path, fault, rank, status, cause):
    job = launch(2, "failing.py", fault, rank, "density", LOGISTIC, "--json", "--quiet", cwd=tmp_path)
    assert job.returncode == json.loads(job.stdout)["status"] == status
    assert len(job.stderr.splitlines()) == 1 and cause in job.stderr


def test_an_exception_on_one_rank_ends_a_users_script(launch, tmp_path):
    job = launch(2, "failing.py", "bug", 1, cwd=tmp_path)
    assert job.returncode == 1 and job.stderr.count("Traceback") == 1 and "ZeroDivisionError" in job.stderr
