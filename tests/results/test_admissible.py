import json
import math

import numpy as np
import pytest
from mpi4py import MPI

import fpsolve
from fpsolve._answer import Answer, Estimate, curve_arrays
from fpsolve._model.quantities import MEAN_TIME, SURVIVAL, Average, Covariance, ExitProbability, Mean
from fpsolve._questions.evolve import EvolveResult
from fpsolve._questions.exit import ExitResult

PROBLEM = fpsolve.Problem(dx="dW", start={"x": 0.5}, exits={"a": "x <= 0", "b": "x >= 1"})
A, B, VARIANCE = ExitProbability("a"), ExitProbability("b"), Covariance("x", "x")


def result(kind, method, estimates, **arrays):
    answer = Answer(method, {q: Estimate(*pair) for q, pair in estimates.items()}, arrays=arrays)
    return kind(PROBLEM, {method: answer}, MPI.COMM_SELF)


@pytest.mark.parametrize("method", ["pde", "paths"])
@pytest.mark.parametrize(
    ("quantity", "value", "shown"),
    [(MEAN_TIME, -0.1, 0), (VARIANCE, -0.1, 0), (A, 1.1, 1), (Average("low", True), -0.1, 0)],
)
def test_an_impossible_value_is_never_shown(method, quantity, value, shown):
    near = result(ExitResult, method, {quantity: (value, 0.2)})
    assert (near[quantity.name].value, near[quantity.name].error, near.status) == (shown, 0.2, 0)
    far = result(ExitResult, method, {quantity: (value, 0.01)})
    assert json.loads(far.to_json())["quantities"][quantity.name] == {"value": shown, "error": "inf"}
    assert far.status == 1 and quantity.name in far.message


def test_curves_keep_to_their_ranges():
    values = np.array([[-1, -1e-3, 1.001], [-1, -1, 1.5], [np.nan, np.nan, 0.5]])
    curves = curve_arrays([Mean("x"), VARIANCE, A], values, np.full((3, 3), 0.01))
    estimates = dict.fromkeys([Mean("x"), VARIANCE, A], (0.5, 0.01))
    arrays = result(EvolveResult, "pde", estimates, **curves).arrays
    np.testing.assert_equal(arrays["curve:mean[x]"], [-1, -1, np.nan])
    np.testing.assert_equal(arrays["curve:var[x]"], [0, 0, np.nan])
    np.testing.assert_equal(arrays["curve:probability[a]"], [1, 1, 0.5])
    np.testing.assert_equal(arrays["curve_error:var[x]"], [0.01, math.inf, math.inf])
    np.testing.assert_equal(arrays["curve_error:probability[a]"], [0.01, math.inf, 0.01])


def test_the_exits_share_all_paths_if_the_time_is_finite():
    shares = {A: (0.4, 1e-6), B: (0.5, 1e-6)}
    assert result(ExitResult, "pde", shares | {MEAN_TIME: (math.inf, 0)}).status == 0
    assert result(EvolveResult, "pde", shares | {SURVIVAL: (0.1, 1e-6)}).status == 0
    for kind, last in ((ExitResult, {MEAN_TIME: (1, 1e-6)}), (EvolveResult, {SURVIVAL: (0, 1e-6)})):
        short = result(kind, "pde", shares | last)
        assert short.status == 1 and "fall short of 1 by 0.1" in short.message
        assert short["probability[a]"].error > 0.1
        assert "mean_time" not in short or short["mean_time"].error == math.inf
