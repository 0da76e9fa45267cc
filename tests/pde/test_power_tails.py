"""Integrals whose tails fall as x^-ε, too slowly for any box."""

import math

import numpy as np
import pytest
from scipy.special import kv
from scipy.stats import poisson

import fpsolve
from fpsolve._pde.estimate import power_tails


def covers(result, name, exact):
    return abs(result[name].value - exact) <= result[name].error


@pytest.mark.parametrize("margin", [0.6, 0.03])
@pytest.mark.parametrize(
    "equation", ["x*(1 - {}*x)*dt + sqrt(2)*x^1.5*dW", "(1 - x - {}*x)*dt + sqrt(2)*x*dW"]
)
def test_an_inverse_gamma_law_that_barely_has_a_variance(equation, margin):
    result = fpsolve.density(fpsolve.Problem(dx=equation.format(margin), start={"x": 1}))
    assert result.status == 0 and covers(result, "var[x]", 1 / (1 + margin) ** 2 / margin)


@pytest.mark.parametrize("margin", [0.6, 0.02])
def test_an_observable_that_is_barely_integrable_towards_zero(margin):
    gamma = fpsolve.Problem(
        dx=f"x*({2 + margin} - x)*dt + sqrt(2)*x*dW", start={"x": 1}, observables={"r": "1/x"}
    )
    result = fpsolve.density(gamma)
    assert result.status == 0 and covers(result, "mean[r]", 1 / margin)


def test_a_bessel_time_that_barely_has_a_mean_or_a_variance():
    def passage(pull):
        return fpsolve.exit(fpsolve.Problem(dx=f"-{pull}/x*dt + dW", start={"x": 2}, exits={"in": "x <= 1"}))

    assert covers(first := passage(0.51), "mean_time", 3 / 0.02) and first.status == 0
    second_moment = (15 / 0.02 - 6 / 2.02) / 2.02
    assert covers(second := passage(1.51), "std_time", math.sqrt(second_moment - (3 / 2.02) ** 2))
    assert second.status == 0


@pytest.mark.parametrize("capacity", [1e15, 1e25])
def test_a_tail_that_bends_far_out_is_not_extended(capacity):
    """A generalised inverse Gaussian law."""
    problem = fpsolve.Problem(dx=f"(1 - 1.05*x - x^2/{capacity})*dt + sqrt(2)*x*dW", start={"x": 1})
    mass, first, second = (capacity ** (j / 2) * kv(2.05 - j, 2 / math.sqrt(capacity)) for j in range(3))
    result = fpsolve.density(problem)
    assert result.status == 0 and covers(result, "var[x]", second / mass - (first / mass) ** 2)


def test_a_heavy_tail_in_the_plane():
    problem = fpsolve.Problem(dx="(1 - 1.2*x)*dt + sqrt(2)*x*dW1", dy="-y*dt + dW2", start={"x": 1, "y": 0})
    result = fpsolve.density(problem, tol=1e-3)
    assert result.status == 0 and covers(result, "var[x]", 1 / 1.2**2 / 0.2)


def test_a_tail_that_the_budget_cannot_follow_counts_in_the_error():
    pull = "-4.6/(1 + x^2 + y^2)"
    student = fpsolve.Problem(
        dx=f"{pull}*x*dt + sqrt(2)*dW1", dy=f"{pull}*y*dt + sqrt(2)*dW2", start={"x": 1, "y": 0}
    )
    result = fpsolve.density(student, max_unknowns=8000)
    assert result.status == 1 and covers(result, "var[x]", 1 / 0.6) and result["var[x]"].error < 0.5


@pytest.mark.parametrize("degrees_of_freedom", [4.2, 4.6, 6])
def test_the_three_halves_model_has_a_power_tail_at_once(degrees_of_freedom):
    """1/x is a squared Bessel process, whose law is a Poisson mixture of Gamma laws."""
    half, time = degrees_of_freedom / 2, 0.06
    problem = fpsolve.Problem(dx=f"{4 - degrees_of_freedom}*x^2*dt + 2*x^1.5*dW", start={"x": 1})
    counts = np.arange(200)
    weights, shapes = poisson.pmf(counts, 1 / (2 * time)), half + counts - 1
    mean, square = (
        weights @ (1 / shapes) / (2 * time),
        weights @ (1 / shapes / (shapes - 1)) / (2 * time) ** 2,
    )
    result = fpsolve.evolve(problem, times=[time], tol=1e-2, max_unknowns=150)
    assert covers(result, "var[x]", square - mean**2) and result["var[x]"].error < 0.1


@pytest.mark.parametrize("size", [0.0, 3.0, 10.0, 30.0])
def test_a_tail_is_bounded_while_a_term_of_lower_order_still_steepens_it(size):
    reach, sizes, decays = 10.0, np.array([1, size]), np.array([0.2, 1.0])
    rests = np.exp(-reach * np.outer([*power_tails._ENDS, 1], decays)) @ (sizes / decays)
    series = power_tails._Series.of(-np.diff(rests)[:, None], reach)
    assert series.is_steady[0] and rests[-1] <= power_tails._MARGIN * series.beyond[0] < 100 * rests[-1]
