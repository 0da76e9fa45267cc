"""Logarithms go on where a state has left the range of floating point."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import digamma, polygamma

import fpsolve
from fpsolve._dynamics.generator import Generator


def covers(found, truth):
    return abs(found.value - truth) <= found.error


@pytest.mark.parametrize(
    ("formula", "exact"),
    [
        ("-log(x)", lambda s: -s),
        ("1 - log(1 + x^2)", lambda s: 1 - 2 * np.maximum(s, 0)),
        ("1 - asinh(x)", lambda s: 1 - (s + math.log(2)) * (s > 0)),
        ("-log(x*(1 + log(x)^2))", lambda s: -s - np.log1p(s * s)),
    ],
)
def test_formulas_are_continued(formula, exact):
    gompertz = fpsolve.Problem(dx="x*(0.5 - log(x))*dt + x*dW", start={"x": 1}, observables={"f": formula})
    generator = Generator(gompertz)
    s = np.array([[-1e5], [-231.0], [-100.0], [100.0], [231.0], [1e5]])
    assert generator.drift(s) == pytest.approx(-s, rel=1e-12)
    assert generator.observed(s) == pytest.approx(exact(s), rel=1e-12)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("pull", "tol", "status"), [(0.6, 1e-2, 1), (0.8, 1e-2, 0), (1.2, 1e-6, 0)])
def test_a_logarithm_that_is_a_bessel_process(side, pull, tol, status):
    problem = fpsolve.Problem(
        dx=f"x*(0.5 - {pull}/log(x))*dt + x*dW",
        start={"x": math.exp(2 * side)},
        exits={"in": f"x {'<=' if side > 0 else '>='} {math.exp(side)}"},
    )
    result = fpsolve.exit(problem, tol=tol)
    assert result.status == status and covers(result["mean_time"], 3 / (2 * pull - 1))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("pull", "status"), [(0.6, 1), (1.2, 0)])
def test_log_odds_with_students_law(sign, pull, status):
    """They have the density (1 + s²)^-pull. With the sign -1, the far end of the axis is at zero."""
    problem = fpsolve.Problem(
        dx=f"{sign}*u*(1 - u)*((0.5 - u - {pull}*s/(1 + s^2))*dt + dW)",
        definitions={"u": f"{sign}*x", "s": "log(u/(1 - u))"},
        start={"x": 0.4 * sign},
    )
    mass = math.sqrt(math.pi) * math.gamma(pull - 0.5) / math.gamma(pull)
    heterozygosity = quad(lambda s: (1 + s * s) ** -pull / math.cosh(s / 2) ** 2, 0, 60)[0] / 2 / mass
    result = fpsolve.density(problem, tol=1e-5)
    assert result.status == status and covers(result["var[x]"], 0.25 - heterozygosity)
    assert result["var[x]"].error < 0.02


def test_the_logarithm_of_a_population_on_the_brink():
    """A tenth of this Gamma law lies below 1e-100."""
    shape, observables = 0.01, {"first": "log(x)", "second": "log(x)^2"}
    problem = fpsolve.Problem(
        dx=f"x*(1 + {shape} - x)*dt + sqrt(2)*x*dW", start={"x": 1}, observables=observables
    )
    result = fpsolve.density(problem, tol=1e-5)
    assert result.status == 0 and covers(result["mean[first]"], digamma(shape))
    assert covers(result["mean[second]"], digamma(shape) ** 2 + polygamma(1, shape))


def test_a_slow_power_is_not_continued_and_says_so():
    """The logarithm has the drift 0.004 - 0.01 x^0.002, which is far from its limit at 1e-100."""
    problem = fpsolve.Problem(
        dx="x*(0.504 - 0.01*x^0.002)*dt + x*dW", start={"x": 1}, observables={"s": "log(x)"}
    )
    result = fpsolve.density(problem, tol=1e-3)
    assert result.status == 1 and covers(result["mean[s]"], (digamma(4) - math.log(10)) / 0.002)


def test_observables_keep_the_distance_to_an_end_that_is_not_zero():
    """s = log(x / (1 - x)) has the density 2 / (π (1 + s²)²). Where 1 - x rounds to 0 lies 4e-6 of it."""
    problem = fpsolve.Problem(
        calculus="stratonovich",
        definitions={"s": "log(x/(1 - x))"},
        dx="x*(1 - x)*(-2*s/(1 + s^2)*dt + dW)",
        start={"x": 0.6},
        observables={"f": "s^2/(1 + s^2)", "g": "(1 + s^2)^0.5"},
    )
    result = fpsolve.density(problem, tol=1e-6)
    assert result.status == 0
    for name, truth in {"mean[f]": 1 / 4, "mean[g]": 4 / np.pi}.items():
        assert abs(result[name].value - truth) <= result[name].error
