"""Rare exits whose likeliest way lies far beyond where the paths spend their time."""

import math

import numpy as np
import pytest
from scipy.integrate import cumulative_simpson, quad

import fpsolve
from fpsolve import Problem
from fpsolve._pde.truncation import quasi_potential

LOW, HIGH = -0.52, 2.0
OTHER = {"dy": "-y*dt + dW2"}


def well(noise, exits, **more):
    """The pass at x = 1 is a little lower than the rise to LOW, and twice as far."""
    start = {"x": 0} | ({"y": 0} if more else {})
    return Problem(dx=f"(x^2 - x)*dt + {noise}*dW1", start=start, exits=exits, **more)


def exact(noise):
    """The probability of LOW before HIGH and the mean time, from the scale and speed measures."""
    x = np.linspace(LOW, HIGH, 25201)
    potential, k = (x**2 - 2 * x**3 / 3) / noise**2, np.abs(x).argmin()
    below = cumulative_simpson(np.exp(potential), x=x, initial=0)
    above = cumulative_simpson(np.exp(potential)[::-1], dx=x[1] - x[0], initial=0)[::-1]
    green = np.minimum(below, below[k]) * np.minimum(above, above[k]) / below[-1]
    return above[k] / below[-1], np.trapezoid(2 * green * np.exp(-potential) / noise**2, x)


def assert_covered(result, name, value):
    assert result.status == 0
    assert abs(result[name].value - value) <= result[name].error


@pytest.mark.parametrize(("noise", "more"), [(0.11, {}), (0.07, {}), (0.11, OTHER)])
def test_paths_that_escape_over_a_distant_pass_do_not_take_the_exit(noise, more):
    result = fpsolve.exit(well(noise, {"low": f"x <= {LOW}"}, **more), tol=1e-2)
    assert_covered(result, "probability[low]", exact(noise)[0])
    assert result["mean_time"].value == math.inf


def test_a_distant_part_of_the_same_exit_shortens_the_time():
    result = fpsolve.exit(well(0.11, {"out": f"x <= {LOW} or x >= {HIGH}"}, **OTHER), tol=1e-2)
    assert_covered(result, "mean_time", exact(0.11)[1])


def test_the_error_shows_a_pass_that_the_first_box_missed(monkeypatch):
    monkeypatch.setattr(quasi_potential, "_barrier", lambda *_: 0.0)
    probability, time = exact(0.11)
    assert_covered(fpsolve.exit(well(0.11, {"low": f"x <= {LOW}"})), "probability[low]", probability)
    both = well(0.11, {"out": f"x <= {LOW} or x >= {HIGH}"}, **OTHER)
    assert_covered(fpsolve.exit(both, tol=1e-2), "mean_time", time)


def test_an_escape_whose_speed_underflows():
    # z = sinh(x) has the drift 0.4 tanh(z) - z / (1 + z²) and unit noise.
    drift = "0.4*tanh(sinh(x))/cosh(x) - 1.5*sinh(x)/cosh(x)^3"
    problem = Problem(dx=f"({drift})*dt + dW/cosh(x)", start={"x": -1.2}, exits={"low": "x <= -1.5"})
    above = [quad(lambda z: (1 + z**2) / math.cosh(z) ** 0.8, math.sinh(x), 200)[0] for x in (-1.2, -1.5)]
    assert_covered(fpsolve.exit(problem, tol=1e-6), "probability[low]", above[0] / above[1])
