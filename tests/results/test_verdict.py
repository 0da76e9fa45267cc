"""The comparison of the two methods: it rarely cries wolf, and it does catch a wrong model."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy import stats

import fpsolve
from fpsolve._answer import Answer, Estimate
from fpsolve._model.quantities import DECAY_RATE, MEAN_TIME, ExitProbability, Mean
from fpsolve._questions.exit import ExitResult
from fpsolve._results.core import verdict

CASES = Path(__file__).parents[1] / "cases"
PROBLEM = fpsolve.Problem(dx="-x*dt + dW", start={"x": 0})


def compared(quantity, expected, seen, **paths):
    answers = {
        "pde": Answer("pde", {quantity: Estimate(*expected)}),
        "paths": Answer("paths", {quantity: Estimate(*seen)} if seen else {}, **paths),
    }
    return ExitResult(PROBLEM, answers, MPI.COMM_SELF)


@pytest.mark.parametrize(
    ("question", "case", "change", "caught"),
    [
        ("density", "logistic", {"a": 0.6 * 1.03}, "mean[x]"),
        ("exit", "gard", {"g1": 0.3 * 1.03}, "mean_time"),
    ],
)
def test_models_that_differ_by_three_percent_disagree(question, case, change, caught):
    ask, problem = getattr(fpsolve, question), fpsolve.Problem.from_file(CASES / f"{case}.toml")
    paths = ask(problem, method="paths", tol=0.02)
    right, wrong = (
        type(paths)(model, ask(model)._answers | paths._answers, MPI.COMM_WORLD)
        for model in (problem, problem.replace(**change))
    )
    assert (right.status, right[caught].agrees) == (0, True)
    assert (wrong.status, wrong[caught].agrees) == (1, False)
    assert "disagree" in wrong.message and caught in wrong.message
    assert "DISAGREE" in str(wrong)


def test_false_alarms_stay_under_one_in_a_thousand_with_many_quantities():
    # 20 tests at 99.9% each would raise about 200 alarms in these runs.
    means, runs = [Mean(f"x{i}") for i in range(20)], 10_000
    names = [mean.name for mean in means]
    pde = Answer("pde", dict.fromkeys(means, Estimate(5.0, 0.0)))
    details = {"standard_error": dict.fromkeys(names, 0.1), "bias": dict.fromkeys(names, 0.0)}
    alarms = 0
    for values in np.random.default_rng(0).normal(5.0, 0.1, (runs, len(names))).tolist():
        seen = {mean: Estimate(value, 0.329) for mean, value in zip(means, values, strict=True)}
        quantities = verdict.compare_quantities(pde, Answer("paths", seen, details=details))
        alarms += not all(quantity.agrees for quantity in quantities.values())
    assert alarms < runs / 1000


@pytest.mark.parametrize(
    ("quantity", "expected", "seen", "agrees"),
    [
        (MEAN_TIME, (1e15, 1e10), (3.0, math.inf), None),
        (MEAN_TIME, (10.0, 1e-3), (12.0, 30.0), None),
        (MEAN_TIME, (math.inf, 0.0), (40.0, 9.0), None),
        (MEAN_TIME, (math.inf, 0.0), (math.inf, 0.0), True),
        (MEAN_TIME, (10.0, 1e-3), (math.inf, 0.0), False),
        (DECAY_RATE, (1.0, 1e-5), None, None),
        (ExitProbability("rare"), (1e-9, 1e-13), (0.0, 1e-4), None),
        (ExitProbability("never"), (0.0, 0.0), (0.0, 1e-4), True),
        (ExitProbability("likely"), (1e-2, 1e-6), (0.0, 1e-4), False),
        (Mean("x"), (1e-9, 1e-12), (1e-3, 1e-2), True),
    ],
)
def test_agreement_is_claimed_only_where_the_paths_could_see(quantity, expected, seen, agrees):
    result, name = compared(quantity, expected, seen, converged=agrees is not None), quantity.name
    assert result[name].agrees is agrees
    assert result.status == (agrees is False)
    assert ("could not check" in result.message) == (agrees is None)
    assert json.loads(result.to_json())["quantities"][name]["agrees"] is agrees


def test_the_bias_is_allowed_once_and_only_the_sampling_error_is_widened():
    details = {"standard_error": {"mean[x]": 0.001}, "bias": {"mean[x]": 1.0}}
    assert compared(Mean("x"), (0.0, 0.0), (1.0035, 1.0033), details=details)["mean[x]"].agrees
    assert not compared(Mean("x"), (0.0, 0.0), (1.005, 1.0033), details=details)["mean[x]"].agrees


def test_a_wrong_shape_with_the_right_moments_disagrees(synthetic):
    exact, random = synthetic.gaussian_result(1, cells=24), np.random.default_rng(0)

    def against(samples):
        paths = Answer("paths", exact._answers["pde"].estimates, arrays={"samples": samples[:, None]})
        return type(exact)(exact.problem, exact._answers | {"paths": paths}, exact.comm)

    assert against(random.normal(size=20_000)).status == 0
    wrong = against(random.uniform(-(3**0.5), 3**0.5, 20_000))
    assert all(quantity.agrees for quantity in wrong.values())
    assert wrong.status == 1 and "the distribution of x" in wrong.message
    checks = [
        verdict.compare_marginals(
            {"x": exact.marginal("x")}, Answer("paths", {}, arrays={"samples": samples})
        )
        for samples in random.normal(size=(500, 1000, 1))
    ]
    assert all(check["x"].agrees for check in checks)


@pytest.mark.parametrize("count", [1, 30])
def test_the_margin_is_bonferronis(count):
    means = [Mean(f"x{i}") for i in range(count)]
    margin = stats.norm.isf(verdict.QUANTITIES_FALSE_ALARM / 2 / count)
    for factor in (0.999, 1.001):
        seen = dict.fromkeys(means, Estimate(factor * margin, stats.norm.isf(0.0005)))
        exact = Answer("pde", dict.fromkeys(means, Estimate(0.0, 0.0)))
        assert verdict.compare_quantities(exact, Answer("paths", seen))["mean[x0]"].agrees == (factor < 1)


def test_the_gap_is_kolmogorovs_and_chance_is_allowed_its_quantile(synthetic):
    marginal = synthetic.gaussian_result(1, cells=24).marginal("x")
    samples = np.random.default_rng(0).normal(0.2, 1, 5000)
    check = verdict.compare_marginals(
        {"x": marginal}, Answer("paths", {}, arrays={"samples": samples[:, None]})
    )
    # The step may move a sample by 0.01, where the density is at most 0.4; percentiles miss up to 0.01.
    assert 0 <= stats.kstest(samples, "norm").statistic - check["x"].distance <= 0.014
    assert 0 <= check["x"].allowed - stats.kstwo.isf(verdict.MARGINALS_FALSE_ALARM, len(samples)) <= 0.003


def test_a_loaded_result_knows_which_quantities_are_positive(tmp_path):
    result = compared(MEAN_TIME, (10.0, 1e-3), (12.0, 30.0))
    result.save(tmp_path)
    loaded = fpsolve.load(tmp_path)
    assert type(loaded) is ExitResult and loaded["mean_time"].agrees is None
