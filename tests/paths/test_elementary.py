"""The compiled functions and formulas against NumPy."""

import numpy as np
import pytest

from fpsolve import Problem
from fpsolve._model.symbolic.evaluate import constant_value, vectorised
from fpsolve._paths.vector import elementary
from fpsolve._paths.vector.formulas import Constants, Evaluator
from fpsolve._paths.vector.lanes import Real

TINY, HUGE = np.finfo(float).tiny, np.finfo(float).max
EDGES = np.array([0, 5e-324, TINY, 1, 709.78, 709.79, 745.13, 745.14, HUGE, np.inf, np.nan])


def every_kind_of_double():
    """Random bit patterns cover all exponents, and both signs."""
    patterns = np.random.default_rng(0).integers(0, 2**64, 100_000, dtype=np.uint64).view(float)
    near_one = 1 + np.outer([-1, 1], np.geomspace(1e-16, 0.5, 2000)).ravel()
    subnormal = np.geomspace(5e-324, TINY, 2000)
    return np.concatenate([patterns, near_one, subnormal, np.linspace(-760, 720, 100_000), EDGES, -EDGES])


@pytest.mark.parametrize("name", ["exp", "log"])
def test_exp_and_log_hold_over_the_whole_range(on_lanes, name):
    x = every_kind_of_double()
    (found,) = on_lanes({0: getattr(elementary, name)(Real.row(0))}, [x])
    with np.errstate(all="ignore"):
        exact = getattr(np, name)(x)
    finite = np.isfinite(exact)
    np.testing.assert_array_equal(found[~finite], exact[~finite])
    assert np.isinf(exact).any() and (exact == 0).any()
    assert (abs(found[finite] - exact[finite]) <= 4 * np.spacing(abs(exact[finite]))).all()


def test_the_rough_exponential_saturates_and_keeps_nan(on_lanes):
    x = every_kind_of_double()
    (found,) = on_lanes({0: elementary.rough_exp(Real.row(0))}, [x])
    with np.errstate(invalid="ignore"):  # some of the NaNs signal
        np.testing.assert_allclose(found, np.exp(np.clip(x, -700, 700)), rtol=4e-12)


@pytest.mark.parametrize("name", ["sin", "cos", "tanh"])
def test_waves_and_tanh(on_lanes, name):
    sizes = np.geomspace(1e-300, 1e6, 20_000)
    x = np.concatenate([sizes, -sizes, np.linspace(-20, 20, 20_000)])
    (found,) = on_lanes({0: getattr(elementary, name)(Real.row(0))}, [x])
    np.testing.assert_allclose(found, getattr(np, name)(x), rtol=1e-14, atol=2e-15 * (name == "cos"))


def test_formulas_mean_what_they_do_to_the_finite_elements(on_lanes):
    texts = [
        "x*(a - x - y/((1 + a*x^2)*(1 + y)))",
        "x^n + y^a + y^(-1.5) + sqrt(y) + a^x + y^x",
        "abs(x) + sign(x) + min(x, y, a) + max(x, y) + floor(x)",
        "tan(x/4) + atan(x) + sinh(x) + cosh(x) + erf(x) + log(y)*exp(-x^2)",
        "x < y and not y > 1 or x > 2",
    ]
    problem = Problem(dx="dW1", dy="dW2", parameters={"a": 0.7, "n": 3}, start={"x": 1, "y": 1})
    formulas, constants = [problem.formula(text) for text in texts], Constants(0)
    point = Evaluator(dict(zip(problem.symbols, map(Real.row, (0, 1)), strict=True)), {}, constants)
    stores = dict(enumerate(map(point, formulas)))
    points = np.random.default_rng(0).uniform([-3, 0.01], 3, (1000, 2))
    values = [constant_value(formula, problem.parameters) for formula in constants.slots]
    found = on_lanes(stores, points.T, constants=values)
    np.testing.assert_allclose(found.T, vectorised(problem, formulas)(points), rtol=1e-12, atol=1e-12)
