import csv
import io
import itertools
import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fpsolve
from fpsolve import InputError, Problem
from fpsolve._sweep.grid import serpentine, share

LOGISTIC = Problem(dx="x*(a - x)*dt + s*x*dW", parameters={"a": 0.6, "s": 0.4}, start={"x": 0.5})
COMMAND = Path(sys.executable).with_name("fpsolve")


@pytest.fixture
def solved(monkeypatch):
    """The values of a that are asked for. At 0.666 the solver crashes, and at 0.999 the user gives up."""
    density, values = fpsolve.density, []

    def counting(problem, *, method="pde", **options):
        values.append(problem.parameters["a"])
        if values[-1] == 0.999:
            raise KeyboardInterrupt
        return 1 / 0 if values[-1] == 0.666 else density(problem, method=method, **options)

    monkeypatch.setattr(fpsolve, "density", counting, raising=False)
    return values


def test_a_grid_against_the_gamma_law_with_marked_rows():
    a, s = np.array([0.6, 0.1, 0.9]), np.array([0.3, 0.5])
    result = fpsolve.sweep(fpsolve.density, LOGISTIC, {"a": a, "s": s})
    mean = a[:, None] - s**2 / 2
    assert result.status == 0 and (result.statuses == np.where(mean > 0, 0, 3)).all()
    for name, exact in {"mean[x]": mean, "var[x]": mean * s**2 / 2}.items():
        value, error = result[name]
        assert (np.isnan(value) == (mean < 0)).all() and (abs(value - exact) <= error)[mean > 0].all()
    assert "dies out" in result.messages[1, 1] and "does not exist" in str(result)
    assert [axes.get_title() for axes in result.plot().axes] == ["mean[x]", "var[x]"]


def test_a_start_can_be_varied_and_a_refused_point_is_a_row():
    problem = Problem(dx="dW", start={"x": 0.5}, exits={"=1+1": "x <= 0", "right": "x >= 1"})
    result = fpsolve.sweep("exit", problem, {"x": [0.2, 0.7, 2]})
    rows = list(csv.DictReader(io.StringIO(result.to_csv())))
    assert [float(row["mean_time"]) for row in rows[:2]] == pytest.approx([0.16, 0.21])
    assert (result.status, rows[2]["status"], rows[2]["mean_time"]) == (1, "2", "") and "outside" in rows[2][
        "message"
    ]
    assert not any(cell.startswith("=") for row in csv.reader(io.StringIO(result.to_csv())) for cell in row)


def test_the_questions_own_keywords_are_passed_on():
    decay = Problem(dx="-k*x*dt + dW", parameters={"k": 1}, start={"x": 1})
    value, error = fpsolve.sweep("evolve", decay, {"k": [0.5, 1]}, until=2, tol=1e-3)["mean[x]"]
    assert (abs(value - np.exp([-1, -2])) <= error).all()
    rates = fpsolve.sweep("stability", LOGISTIC, {"a": [0.02, 0.5]})["invasion_rate[x]"].value
    assert rates == pytest.approx([-0.06, 0.42])
    steps = np.random.default_rng(0).normal(size=40)
    data, walk = (
        {"t": np.arange(41), "x": np.append(0, steps.cumsum())},
        Problem(dx="m*dt + s*dW", parameters={"m": 0, "s": 1}, start={"x": 0}),
    )
    fitted = fpsolve.sweep("fit", walk, {"m": [0, 1]}, data=data, free="s")["s"].value
    assert fitted == pytest.approx([np.sqrt(np.mean((steps - m) ** 2)) for m in (0, 1)], rel=1e-4)


def test_an_interrupted_sweep_resumes_and_only_for_the_same_question(solved, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        fpsolve.sweep("density", LOGISTIC, {"a": [0.01, 0.1 + 0.2, 0.666, 0.999]}, out=tmp_path)
    (journal,) = tmp_path.glob(".fpsolve-sweep/*/*.jsonl")
    journal.write_text(journal.read_text() + '{"point": {"a": 0.5}, "sta')
    solved.clear()
    result = fpsolve.sweep("density", LOGISTIC, {"a": [0.01, 0.3, 0.5, 0.666]}, out=tmp_path)
    assert solved == [0.5, 0.666] and "2 of 4 points come from an earlier run" in result.message
    assert result.statuses.tolist() == [3, 0, 0, 1] and "ZeroDivisionError" in result.messages[3]
    assert result["mean[x]"].value[1:3] == pytest.approx([0.22, 0.42], rel=1e-4)
    assert (tmp_path / "sweep.csv").read_bytes().decode() == result.to_csv() and (
        tmp_path / "sweep.png"
    ).exists()
    solved.clear()
    fpsolve.sweep("density", LOGISTIC.replace(s=0.2), {"a": [0.3]}, out=tmp_path)
    fpsolve.sweep("density", LOGISTIC, {"a": [0.3]}, out=tmp_path, tol=1e-6)
    assert solved == [0.3, 0.3]


def test_the_command_survives_a_kill(tmp_path):
    (tmp_path / "model.toml").write_text(LOGISTIC.to_toml())
    command = [COMMAND, "sweep", "density", "model.toml", "--over", "a=0.2:3.2:41:log", "--json", "--quiet"]
    with subprocess.Popen(command, cwd=tmp_path) as first:
        while first.poll() is None and not any(
            p.stat().st_size for p in tmp_path.glob("results/.*/*/*.jsonl")
        ):
            time.sleep(0.005)
        first.kill()
    assert first.returncode == -signal.SIGKILL
    printed = json.loads(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout)
    means = [point["quantities"]["mean[x]"]["value"] for point in printed["points"]]
    assert "from an earlier run" in printed["message"]
    assert means == pytest.approx(np.geomspace(0.2, 3.2, 41) - 0.08, rel=1e-4)


@pytest.mark.parametrize(
    "question, over, keywords, cause",
    [
        ("plot", {"a": [1]}, {}, "not a question"),
        ("density", {}, {}, "nothing is varied"),
        ("density", {"aa": [1]}, {}, "Did you mean 'a'"),
        ("density", {"a": [1, np.nan]}, {}, "finite numbers"),
        ("density", {"a": 1}, {}, "finite numbers"),
        ("density", {"a": range(2000), "s": range(2000)}, {}, "past the limit"),
        ("density", {"a": [1]}, {"until": 1}, "'until' is unknown"),
        ("density", {"a": [1]}, {"ranks_per_point": 2}, "out of range"),
        ("fit", {"a": [1]}, {"free": "s"}, "--data is missing"),
        ("exit", {"a": [1, 2]}, {}, "no way out"),
    ],
)
def test_refusals(question, over, keywords, cause):
    with pytest.raises(InputError, match=cause):
        fpsolve.sweep(question, LOGISTIC, over, **keywords)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.integers(1, 7), min_size=1, max_size=3), st.integers(1, 12))
def test_every_point_is_visited_once_in_single_steps_and_fair_shares(sizes, workers):
    grid = {str(k): tuple(map(float, range(size))) for k, size in enumerate(sizes)}
    points = serpentine(grid)
    shares = [share(points, worker, min(workers, len(points))) for worker in range(min(workers, len(points)))]
    assert sorted(itertools.chain(*shares)) == sorted(itertools.product(*grid.values()))
    assert (abs(np.diff(points, axis=0)).sum(axis=1) == 1).all()
    assert min(map(len, shares)) >= max(map(len, shares)) / 2
