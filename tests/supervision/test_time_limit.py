"""`max_time`, on a clock that the tests turn."""

import itertools
import json
import math
import threading
from pathlib import Path

import numpy as np
import pytest
import sympy

import fpsolve
from fpsolve._pde.problems.stationary import Stationary
from fpsolve._supervision import deadline

CASES = Path(__file__).parents[1] / "cases"
LOGISTIC = fpsolve.Problem(dx="x*(a - x)*dt + s*x*dW", parameters={"a": 0.6, "s": 0.4}, start={"x": 0.5})
DECAY = fpsolve.Problem(dx="-k*x*dt + s*dW", parameters={"k": 0.5, "s": 2}, start={"x": 1})
INTERVAL = fpsolve.Problem(dx="dW", start={"x": 0.3}, exits={"left": "x <= 0", "right": "x >= 1"})
RANDOM = np.random.default_rng(0)
DRAWS = {"x": RANDOM.gamma(6.5, 0.08, 200)}
SHOCKS = RANDOM.normal(size=200) * math.sqrt((1 - math.exp(-1)) / 2)
SERIES = {
    "t": np.arange(200) / 2,
    "x": list(itertools.accumulate(SHOCKS, lambda x, e: x * math.exp(-0.5) + e)),
}
LIMIT = 1000


class Clock:
    """It stands still until the working thread has read it so many times, and then the time is up."""

    def __init__(self, monkeypatch, readings=math.inf):
        self.now, self.readings, self.count = 0.0, readings, 0
        monkeypatch.setattr(deadline, "clock", self)

    def __call__(self):
        self.count += threading.current_thread() is threading.main_thread()
        return self.now + 2 * LIMIT * (self.count > self.readings)

    def ending_at(self, words):
        def listener(line):
            self.now += 2 * LIMIT * (words in line)

        return listener


STATIONARY = {"mean[x]": 0.52, "var[x]": 0.0416}
EXIT = {"mean_time": 0.21, "probability[left]": 0.7}
LATER = {"mean[x]": math.exp(-0.5), "var[x]": 4 * (1 - math.exp(-1))}
PATHS = {"method": "paths", "tol": 0.03}
RUNS = {
    "density": (lambda **o: fpsolve.density(LOGISTIC, tol=1e-10, **o), STATIONARY),
    "density by paths": (
        lambda **o: fpsolve.density(DECAY, method="paths", tol=0.015, **o),
        {"mean[x]": 0, "var[x]": 4},
    ),
    "exit": (lambda **o: fpsolve.exit(CASES / "gard.toml", **o), {"mean_time": 9.9453927893}),
    "exit by paths": (lambda **o: fpsolve.exit(INTERVAL, **PATHS, **o), EXIT),
    "exit by hand": (lambda **o: fpsolve.exit(INTERVAL, method="paths", paths=9000, dt=1e-3, **o), EXIT),
    "exit by both": (lambda **o: fpsolve.exit(INTERVAL, method="both", max_steps=10**7, **o), EXIT),
    "evolve": (lambda **o: fpsolve.evolve(DECAY, 1, tol=1e-7, **o), LATER),
    "evolve by paths": (lambda **o: fpsolve.evolve(DECAY, 1, **PATHS, **o), LATER),
    "stability": (lambda **o: fpsolve.stability(LOGISTIC, vary=("a", 0, 1), **o), {}),
    "fit to draws": (lambda **o: fpsolve.fit(LOGISTIC, DRAWS, "a", tol=1e-2, **o), {"a": 0.6}),
    "fit to a series": (lambda **o: fpsolve.fit(DECAY, SERIES, ["k", "s"], **o), {"k": 1, "s": 1}),
}


@pytest.mark.parametrize("name", RUNS)
def test_wherever_it_ends_the_errors_cover(monkeypatch, name):
    run, truths = RUNS[name]
    clock = Clock(monkeypatch)
    whole, answered = run(max_time=LIMIT), 0
    assert whole.status == 0 and "--max-time" not in whole.message
    for share in (0.0, 0.3, 0.6, 0.8, 0.9):
        cut = Clock(monkeypatch, max(int(share * clock.count), 1))
        try:
            result = run(max_time=LIMIT)
        except fpsolve.SolverError as error:
            assert "no answer yet" in str(error) and "--max-time" in str(error)
            continue
        assert all(abs(result[q].value - truth) <= result[q].error for q, truth in truths.items())
        assert json.loads(result.to_json())["status"] == result.status
        if result.status:  # otherwise all was done but for a last look at the clock
            assert "--max-time" in result.message and cut.count > cut.readings
            answered += 1
    assert answered


@pytest.mark.parametrize("name", ["exit", "exit by paths"])
def test_a_limit_that_is_not_reached_changes_nothing(monkeypatch, name):
    Clock(monkeypatch)
    assert dict(RUNS[name][0](max_time=LIMIT)) == dict(RUNS[name][0]())


def test_no_solve_is_begun_that_cannot_finish(monkeypatch):
    clock, assess = Clock(monkeypatch), Stationary.assess

    def a_second_for_each_unknown(self, discretisation, *others):
        clock.now += discretisation.high.unknowns
        return assess(self, discretisation, *others)

    monkeypatch.setattr(Stationary, "assess", a_second_for_each_unknown)
    result = fpsolve.density(CASES / "lotka_volterra.toml", tol=1e-10, max_time=20_000)
    assert result.status == 1 and "--max-time" in result.message and 10_000 < clock.now <= 20_000
    assert abs(result["mean[y]"].value - 0.8) <= result["mean[y]"].error < 1e-4


def test_paths_are_sized_to_the_time(monkeypatch):
    from fpsolve._paths.estimation.run import Run

    clock, add = Clock(monkeypatch), Run._add

    def a_second_for_each_step(self, part):
        clock.now += part.steps
        add(self, part)

    monkeypatch.setattr(Run, "_add", a_second_for_each_step)
    result = fpsolve.exit(INTERVAL, method="paths", tol=1e-3, max_time=2e7)
    assert result.status == 1 and 1.4e7 < clock.now <= 2e7
    assert abs(result["mean_time"].value - 0.21) <= result["mean_time"].error < 0.01


def test_a_nested_solve_is_under_the_limit(monkeypatch):
    problem = fpsolve.Problem(
        dx="x*(1 - x - x^3)*dt + 0.5*x*dW1", dy="y*(x/(1 + x) - y)*dt + 0.3*y*dW2", start={"x": 1, "y": 1}
    )
    clock = Clock(monkeypatch)
    monkeypatch.setattr(Stationary, "assess", lambda *_: pytest.fail("a solve was begun"))
    result = fpsolve.stability(problem, max_time=LIMIT, progress=clock.ending_at("growth rates"))
    assert result.status == 1 and "Left unfinished" in result.message and result.details["equilibria"]


def test_work_without_a_loop_of_ours_is_interrupted(monkeypatch):
    clock = Clock(monkeypatch)

    def endless(*_):
        clock.now = 2 * LIMIT
        for n in itertools.count():
            sympy.factorint(n)

    monkeypatch.setattr("fpsolve._dynamics.survey.Survey.of", endless)
    with pytest.raises(fpsolve.SolverError, match="no answer yet"):
        fpsolve.density(LOGISTIC, max_time=LIMIT)


def test_sample_paths_end_where_they_are(monkeypatch, tmp_path):
    listener = Clock(monkeypatch).ending_at("with steps")
    result = fpsolve.simulate(LOGISTIC, 1000, dt=1e-9, max_time=LIMIT, progress=listener)
    assert result.status == 1 and "20 of 20 paths were cut short" in result.message
    assert np.isnan(result.arrays["paths"][:, -1]).all() and result.save(tmp_path / "out") == []


def test_a_search_that_is_cut_short_can_be_saved(monkeypatch, tmp_path):
    Clock(monkeypatch, 60)
    result = fpsolve.fit(DECAY, SERIES, ["k", "s"], method="both", max_time=LIMIT)
    assert result.status == 1 and result["k"].error == math.inf and result["s"].value == pytest.approx(1, 0.3)
    assert result.save(tmp_path / "out") == [] and dict(fpsolve.load(tmp_path / "out")) == dict(result)


def test_a_sweep_keeps_whole_points_and_resumes(monkeypatch, tmp_path):
    over, listener = {"a": [0.5, 0.6, 0.7, 0.8]}, Clock(monkeypatch).ending_at("point 3")
    cut = fpsolve.sweep("density", LOGISTIC, over, out=tmp_path, max_time=LIMIT, progress=listener)
    assert cut.status == 1 and cut.statuses.tolist() == [0, 0, 1, 1] and "--max-time" in cut.message
    whole = fpsolve.sweep("density", LOGISTIC, over, out=tmp_path)
    assert whole.status == 0 and "2 of 4 points come from an earlier run" in whole.message
    assert whole["mean[x]"].value == pytest.approx(np.array(over["a"]) - 0.08, rel=1e-4)


@pytest.mark.parametrize("seconds", [0, -1, math.nan, "soon"])
def test_a_bad_limit_is_refused(seconds):
    with pytest.raises(fpsolve.InputError, match="--max-time"):
        fpsolve.density(LOGISTIC, max_time=seconds)
