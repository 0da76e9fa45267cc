"""Boundaries where the noise vanishes as a power, or the drift has a pole, against closed forms."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import gamma, gammaincc

import fpsolve
from fpsolve import Problem
from fpsolve._model.symbolic.chart import Axis, AxisKind


def assert_covered(result, exact):
    assert result.status == 0
    for name, value in exact.items():
        assert abs(result[name].value - value) <= result[name].error + 1e-11 * value, name


@pytest.mark.parametrize("b", [0.1, 0.45, 0.6, 0.75, 0.97])
@pytest.mark.parametrize("distance", ["x", "(3 - x)"])
def test_exit_where_the_noise_vanishes(b, distance):
    start, exits = {"x": 1 if distance == "x" else 2}, {"near": f"{distance} <= 0", "far": f"{distance} >= 2"}
    result = fpsolve.exit(Problem(dx=f"{distance}^{b}*dW", start=start, exits=exits), tol=1e-6)
    time = (2 ** (1 - 2 * b) - 1) / ((1 - 2 * b) * (1 - b))
    assert_covered(result, {"mean_time": time, "probability[near]": 0.5})


@pytest.mark.parametrize("b", [0.25, 0.9])
def test_two_such_ends(b):
    problem = Problem(dx=f"(x*(1 - x))^{b}*dW", start={"x": 0.3}, exits={"lost": "x <= 0", "fixed": "x >= 1"})
    below = quad(lambda y: 1.4 / (1 - y) ** (2 * b), 0, 0.3, weight="alg", wvar=(1 - 2 * b, 0), epsabs=1e-13)[
        0
    ]
    above = quad(lambda y: 0.6 / y ** (2 * b), 0.3, 1, weight="alg", wvar=(0, 1 - 2 * b), epsabs=1e-13)[0]
    assert_covered(fpsolve.exit(problem, tol=1e-6), {"mean_time": below + above, "probability[fixed]": 0.3})


@pytest.mark.parametrize(("b", "noise"), [(0.75, "x^0.75"), (0.5, "x^b")])
def test_ruin_in_time(b, noise):
    problem = Problem(dx=f"{noise}*dW", parameters={"b": b}, start={"x": 1}, exits={"ruin": "x <= 0"})
    ruin = gammaincc(1 / (2 - 2 * b), 1 / (2 * (1 - b) ** 2 * 2))
    assert_covered(
        fpsolve.evolve(problem, until=2, tol=1e-3), {"probability[ruin]": ruin, "mean[x]": 1 / (1 - ruin)}
    )


@pytest.mark.parametrize("dimension", [1.5, 2, 3])
def test_a_pole_is_a_boundary_without_a_wall(dimension):
    drift = f"{(dimension - 1) / 2}/x"
    result = fpsolve.density(Problem(dx=f"({drift} - x)*dt + dW", start={"x": 1}), tol=1e-6)
    assert_covered(result, {"mean[x]": gamma(dimension / 2 + 0.5) / gamma(dimension / 2)})
    problem = Problem(dx=f"{drift}*dt + dW", start={"x": 1}, exits={"in": "x <= 0", "out": "x >= 2"})
    assert_covered(fpsolve.exit(problem, tol=1e-6), {"probability[out]": 0.5 ** max(2 - dimension, 0)})


def test_a_result_on_such_an_axis_has_its_density_in_x_and_can_be_loaded(tmp_path):
    problem = Problem(dx="x^0.25*dW", start={"x": 0.5}, walls={"ends": "x <= 0 or x >= 1"})
    fpsolve.density(problem, tol=1e-6).save(tmp_path)
    assert fpsolve.load(tmp_path)([0.04, 0.25]) == pytest.approx([2.5, 1], rel=1e-4)


@pytest.mark.parametrize("kind", [AxisKind.POWER, AxisKind.BETA, AxisKind.ODDS])
def test_the_axes_have_their_inverse_and_derivatives(kind):
    axis = Axis(kind, 2.0, 3.0, 0.4, 0.1, 2.0, 2.5, 4.0 if kind == AxisKind.BETA else 1.0)
    u, h = np.linspace(-2, 2, 7), 1e-5
    assert axis.to_solver(axis.to_user(u)) == pytest.approx(u, abs=1e-10)
    assert axis.slope(u) == pytest.approx((axis.to_user(u + h) - axis.to_user(u - h)) / (2 * h), rel=1e-7)
    assert axis.bend(u) == pytest.approx(np.log(axis.slope(u + h) / axis.slope(u - h)) / (2 * h), abs=1e-7)


def test_an_exit_that_is_reached_only_below_floating_point_is_refused():
    problem = Problem(dx="x^0.999*dW", start={"x": 1}, exits={"far": "x >= 2", "zero": "x <= 0"})
    with pytest.raises(fpsolve.InputError, match="too small for floating point"):
        fpsolve.exit(problem)
    result = fpsolve.exit(problem.with_tables(exits={"far": "x >= 2", "low": "x <= 0.5"}))
    assert math.isclose(result["probability[far]"].value, 1 / 3, rel_tol=1e-4)


def test_an_exit_on_which_a_formula_ends():
    """The scale density is exp(-2 x^1.5)."""
    for shift in (0, 0.1, 0.7, 5.3):
        exits = {"low": f"x <= {shift}", "high": f"x >= {shift + 1}"}
        noise = f"sqrt(1 + (x - {shift})^1.5)"
        problem = Problem(
            dx=f"1.5*sqrt(x - {shift})*{noise}^2*dt + {noise}*dW", start={"x": shift + 0.5}, exits=exits
        )
        half, whole = (quad(lambda y: math.exp(-2 * y**1.5), 0, end, epsabs=1e-13)[0] for end in (0.5, 1))
        assert_covered(fpsolve.exit(problem), {"probability[high]": half / whole})


def test_a_logistic_function_does_not_overflow():
    problem = Problem(dx="-0.01*(exp(4*x) - 1)/(exp(4*x) + 1)*dt + dW", start={"x": 0})
    variance = [
        quad(lambda y, k=k: y**k * math.exp(-0.01 * np.logaddexp(2 * y, -2 * y)), 0, 4000, points=[5])[0]
        for k in (2, 0)
    ]
    assert_covered(fpsolve.density(problem), {"var[x]": variance[0] / variance[1]})


def test_the_error_covers_a_power_tail_that_sets_in_slowly():
    """The density is x^-4.8 exp(-c / sqrt(x)), so 1 / sqrt(x) has a Gamma law of shape 7.6."""
    result = fpsolve.density(Problem(dx="(0.36/sqrt(x) - 0.35131)*dt + 0.43*sqrt(x)*dW", start={"x": 2.3}))
    first, second = ((4 * 0.36 / 0.43**2) ** (2 * k) * gamma(7.6 - 2 * k) / gamma(7.6) for k in (1, 2))
    assert_covered(result, {"mean[x]": first, "var[x]": second - first**2})


def test_a_pole_carries_paths_to_an_exit_where_the_noise_vanishes():
    """Dynkin's formula for x^2, whose generator is the observable."""
    problem = Problem(
        dx="-dt/x + x*dW",
        start={"x": 1},
        exits={"gone": "x <= 0", "far": "x >= 2"},
        observables={"f": "x^2 - 2"},
    )
    result = fpsolve.exit(problem, tol=1e-6)
    assert result["integral[f]"].value == pytest.approx(4 * result["probability[far]"].value - 1, abs=1e-5)


@pytest.mark.parametrize("b", [0.25, 0.75])
@pytest.mark.parametrize(("u", "start"), [("x", 0.4), ("(3 - x)", 2.6)])
def test_one_end_is_reached_and_paths_tend_to_the_other(b, u, start, tmp_path):
    # A bounded martingale ends at 0 or 1, and keeps its mean.
    problem = Problem(dx=f"{u}^{b}*(1 - {u})^1.5*dW", start={"x": start}, exits={"lost": f"{u} <= 0"})
    result = fpsolve.exit(problem, tol=1e-5)
    assert_covered(result, {"probability[lost]": 0.6})
    assert result["mean_time"].value == math.inf
    result.save(tmp_path)
    assert fpsolve.load(tmp_path)["probability[lost]"] == result["probability[lost]"]


def test_a_density_between_a_power_end_and_an_unreachable_one():
    # The speed measure is x^-1/2 (1 - x)^-1/2, a beta law.
    problem = Problem(
        dx="-0.75*x^0.5*(1 - x)*dt + x^0.25*(1 - x)*dW", start={"x": 0.4}, walls={"floor": "x <= 0"}
    )
    assert_covered(fpsolve.density(problem, tol=1e-6), {"mean[x]": 0.5, "var[x]": 0.125})


@pytest.mark.parametrize("tol", [1e-5, 1e-6, 1e-8])
@pytest.mark.parametrize("power", [0.35, 0.4, 0.45])
def test_tiny_cells_for_a_singular_density_do_not_spoil_its_moments(power, tol):
    """The speed measure is x^(-2 power), so this is a Beta law."""
    problem = fpsolve.Problem(dx=f"x^{power}*dW", start={"x": 0.5}, walls={"low": "x <= 0", "high": "x >= 1"})
    result, shape = fpsolve.density(problem, tol=tol), 1 - 2 * power
    assert (
        result.status == 0 and abs(result["mean[x]"].value - shape / (shape + 1)) <= result["mean[x]"].error
    )


def test_a_drift_that_overflows_just_beyond_the_end():
    problem = Problem(
        dx="K/T*(0.63*u^2 - 1.69*u^2*(1 - u) - 0.36*u*(1 - u)*exp(-u/(1 - u)))*dt"
        " + K/sqrt(T)*1.3*u*(1 - u)*dW",
        parameters={"K": 0.046, "T": 0.013},
        definitions={"u": "x/K"},
        start={"x": "19*K/24"},
        exits={"low": "x <= 513*K/1013", "high": "x >= K"},
    )
    assert_covered(fpsolve.exit(problem, tol=1e-8), {"probability[low]": 0.1300510940525})


def test_a_weak_singularity_at_a_wall_is_not_taken_for_convergence():
    """There the sixth degree removes only a seventh of the fifth's error. The truth is a quadrature."""
    problem = Problem(
        dx="(1.6 - 2.7*x + 0.62*x*(1 - x))*dt + 0.71*x^(1/3)*(1 - x)*dW",
        start={"x": 0.35},
        walls={"zero": "x <= 0"},
    )
    assert_covered(fpsolve.density(problem, tol=1e-8), {"var[x]": 7.154563737191 / 29**2})
