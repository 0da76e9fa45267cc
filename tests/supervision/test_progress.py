"""Progress: who hears it, what it says, and that nothing long can hold it up."""

import io
import json
import re
import threading
from pathlib import Path

import numpy as np
import pytest

import fpsolve
from fpsolve._cli.console import Console
from fpsolve._cli.main import run
from fpsolve._dynamics.survey import Survey
from fpsolve._pde.solvers import unlocked
from fpsolve._supervision import progress

CASES = Path(__file__).parents[1] / "cases"
LOGISTIC = CASES / "logistic.toml"
PATIENCE = 60  # seconds, after which a test that would hang fails
DRAWS = {"x": np.random.default_rng(0).gamma(6.5, 0.08, 200)}


def last_best(lines, name):
    found = [
        m for line in lines if (m := re.search(rf"so far.* {re.escape(name)} = (\S+) ± ([^,\s]+)", line))
    ]
    return float(found[-1][1]), float(found[-1][2])


@pytest.mark.parametrize(
    "ask, name, truth",
    [
        (lambda **o: fpsolve.density(LOGISTIC, tol=1e-11, **o), "mean[x]", 0.52),
        (lambda **o: fpsolve.exit(CASES / "interval.toml", method="paths", **o), "mean_time", 0.21),
        (lambda **o: fpsolve.fit(LOGISTIC, DRAWS, "a", tol=1e-2, **o), "a", 0.6),
    ],
)
def test_it_shows_the_best_value_and_error_so_far(ask, name, truth):
    lines = []
    ask(progress=lines.append)
    value, error = last_best(lines, name)
    assert abs(value - truth) <= error + 1e-7 < 0.2 * truth


@pytest.fixture
def slow_survey(monkeypatch):
    """The survey says nothing, and goes on only once the event is set."""
    heard, survey = threading.Event(), Survey.of
    monkeypatch.setattr(progress, "PULSE_SECONDS", 0.01)
    monkeypatch.setattr(Survey, "of", lambda *a: (heard.clear(), heard.wait(PATIENCE)) and survey(*a))
    return heard


def test_silent_work_is_reported_all_the_same(slow_survey):
    lines, threads = [], threading.active_count()
    fpsolve.density(LOGISTIC, progress=lambda line: (lines.append(line), slow_survey.set()))
    assert lines[0].startswith("density: ") and "solving" not in lines[0]
    assert threading.active_count() == threads


def test_the_points_of_a_sweep_report_under_their_names(slow_survey):
    lines = []
    fpsolve.sweep(
        "density", LOGISTIC, {"a": [0.5, 0.7]}, progress=lambda x: (lines.append(x), slow_survey.set())
    )
    assert any(line.startswith("point 2 of 2: a = 0.7; density: ") for line in lines)


def test_a_listener_that_raises_ends_the_work(slow_survey):
    def cancel(line):
        slow_survey.set()
        raise KeyError("enough")

    with pytest.raises(KeyError, match="enough"):
        fpsolve.density(LOGISTIC, progress=cancel)


def test_with_json_it_goes_to_standard_error_alone(monkeypatch):
    monkeypatch.setattr("fpsolve._cli.console._QUIET_SECONDS", 0)
    output, errors = io.StringIO(), io.StringIO()
    assert run(["density", str(LOGISTIC), "--json"], Console(output, errors, as_json=True)) == 0
    assert json.loads(output.getvalue())["status"] == 0 and re.match(r"\[\d+ s\] ", errors.getvalue())


def test_petsc_solves_and_fails_as_usual_without_the_interpreters_lock():
    PETSc = unlocked.PETSc
    matrix = PETSc.Mat().createConstantDiagonal((3, 3), 2.0, comm=PETSc.COMM_SELF)
    ksp = PETSc.KSP().create(PETSc.COMM_SELF)
    ksp.setOperators(matrix)
    ksp.getPC().setType("none")
    x, b = matrix.createVecs()
    b.set(1.0)
    unlocked.call("KSPSolve", ksp, b, x)
    assert x.array == pytest.approx(0.5)
    with pytest.raises(PETSc.Error):
        unlocked.call("KSPSolve", ksp, PETSc.Vec().createSeq(5, comm=PETSc.COMM_SELF), x)
