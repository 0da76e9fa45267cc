"""The cheaper problems of the benchmark, and what a user is told when paths cannot answer."""

import math
import runpy
from pathlib import Path

import numpy as np
import pytest

import fpsolve
from fpsolve import InputError, Problem

ROOT = Path(__file__).parents[2]
STUDY = runpy.run_path(str(ROOT / "benchmarks" / "paths_known_answers.py"))
CASES = {case.name: case for case in STUDY["cases"]()}
ANSWERED = """
    delay, two; delay in the noise, 0.71; delay, jump; delay, logistic; delay, exit; wall, half plane;
    wall, square; wall, thin;
    wall, start on it; wall, meshed box; root, Beta; root, fixation; root, pushed off an exit;
    events, gene; events, extinction; 20 species; corner, reentrant; corner, split circle;
    corner, thin quadratic exit; exit, integrals; tail, may grow; tail, may be absorbed; scale 1e-09, exit;
    scale 1e+09, logistic; scale, far start; Stratonovich, circle; time, forced; time, moving exit;
    time, initial density; pole in the drift
"""


def ask(name, **options):
    case = CASES[name]
    question = getattr(fpsolve, case.question)
    return question(Problem(**case.problem), method="paths", **case.options | options), case.truth


@pytest.mark.parametrize("name", [name.strip() for name in ANSWERED.split(";")])
def test_the_error_covers_the_truth_and_meets_the_tolerance(name):
    result, truth = ask(name, tol=0.05)
    assert result.status == 0, result.message
    for quantity, true in truth.items():
        assert STUDY["miss"](result[quantity], true) <= 1 and math.isfinite(result[quantity].error), quantity


@pytest.mark.parametrize(
    ("name", "quantity", "said"),
    [
        ("tail, may level off", "mean_time", "still running"),
        ("tail, martingale", "mean[x]", "extreme paths"),
        ("tail, two wells", "mean[x]", "do not mix"),
    ],
)
def test_what_paths_cannot_see_gets_an_infinite_error(name, quantity, said):
    result, _ = ask(name, tol=0.1, max_steps=4e8)
    assert (result.status, result[quantity].error) == (1, math.inf) and said in result.message


@pytest.mark.parametrize(
    ("name", "quantity"), [("tail, no mean", "mean_time"), ("tail, no variance", "var[x]")]
)
def test_a_theorem_says_what_paths_cannot(name, quantity):
    result, _ = ask(name, tol=0.1, max_steps=1e8)
    assert (result[quantity].value, result[quantity].error) == (math.inf, 0) and "Feller" in result.message


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("absent, predator dies", "y dies out"),
        ("absent, drifts from a wall", "x escapes to .infinity, at the mean speed 0.2"),
        ("absent, explodes", "x escapes to .infinity in a finite time"),
        ("absent, absorbed", "x reaches 0"),
        ("absent, point", "x tends to 1"),
        ("events, conserved", "conserved"),
    ],
)
def test_a_missing_density_is_denied_by_name(name, said):
    with pytest.raises(fpsolve.DoesNotExistError, match=said):
        ask(name)


def test_paths_that_blow_up_are_counted():
    problem = Problem(dx="x^2*dt + dW", start={"x": 0})
    result = fpsolve.evolve(problem, 2, method="paths", paths=1000, dt=0.01)
    assert result.status == 1 and result["mean[x]"].error == math.inf and "blew up" in result.message
    assert result.details["blown_up"] == round(1000 * (1 - result["survival"].value)) > 50


@pytest.mark.parametrize("paths", [50, 200, 1000])
def test_few_paths_are_not_taken_for_a_heavy_tail(paths):
    for seed in range(5):
        result = fpsolve.exit(
            ROOT / "tests/cases/interval.toml", method="paths", paths=paths, dt=0.01, seed=seed
        )
        found = result["mean_time"]
        assert result.status == 0 and abs(found.value - 0.21) < found.error < 2 / math.sqrt(paths)


def test_an_attractor_behind_a_zero_of_the_noise_raises_no_doubt():
    mackey_glass = "(0.2*x(t - 17)/(1 + x(t - 17)^10) - 0.1*x)*dt + 0.02*x*dW"
    result = fpsolve.density(Problem(dx=mackey_glass, start={"x": 1}), method="paths", tol=0.1)
    assert result.status == 0 and result.arrays["samples"].min() > 0


def test_a_long_step_given_by_hand_shows_in_the_error():
    problem = Problem(dx="-x*dt + dW", start={"x": 0})
    result = fpsolve.density(problem, method="paths", dt=0.5, scheme="euler", tol=0.05)
    assert result["var[x]"].value == pytest.approx(2 / 3, rel=0.05)
    assert result["var[x]"].error > result["var[x]"].value - 0.5 and "--dt" in result.message


def test_both_claims_nothing_about_a_rare_exit_that_a_given_number_of_paths_cannot_see():
    result = fpsolve.exit(ROOT / "tests" / "cases" / "double_well.toml", method="both", paths=1000)
    assert result.status == 0 and "could not check" in result.message
    assert [quantity.agrees for quantity in result.values()] == [None] * len(result)
    assert result.details["paths"]["steps"] < 1e7


def test_errors_match_the_scatter_between_seeds():
    problem = Problem(dx="-x*dt + dW", start={"x": 1})
    runs = [
        fpsolve.evolve(problem, times=[1], method="paths", paths=2000, dt=0.05, seed=seed, threads=1)
        for seed in range(150)
    ]
    for name, true in {"mean[x]": math.exp(-1), "var[x]": -math.expm1(-2) / 2}.items():
        deviations = np.array([3.29 * (run[name].value - true) / run[name].error for run in runs])
        assert abs(deviations).max() < 3.6 and 0.7 < deviations.std() < 1.15


@pytest.mark.parametrize("options", [{"scheme": "heun"}, {"paths": 0}, {"dt": -1}, {"threads": 0}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        ask("time, forced", **options)
