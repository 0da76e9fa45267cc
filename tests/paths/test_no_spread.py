"""Paths with no noise, or next to none, where a spread is zero or lost in rounding."""

import math

import pytest

import fpsolve
from fpsolve._paths.pilots.noiseless import noiseless_states

G = 9.81
TIME = math.sqrt(2 * 10 / G)
FALL = fpsolve.Problem(
    dh="v*dt", dv="-9.81*dt + s*dW", parameters={"s": 0}, start={"h": 10, "v": 0}, exits={"ground": "h <= 0"}
)
# The steps of x depend on y, whose noise never reaches it.
CLOCK = fpsolve.Problem(
    dx="x*(3 - x)*dt", dy="-y^3*dt + dW", start={"x": 1, "y": 0}, exits={"late": "x >= 2"}
)
STEPS = 2 * 10**8  # a hundredth of the default budget, which these once used up


def covers(quantity, truth):
    return abs(quantity.value - truth) <= quantity.error


@pytest.mark.parametrize("s", [0, 1e-15, 1e-12, 1e-10, 1e-8])
def test_a_fall(s):
    result = fpsolve.exit(FALL.replace(s=s), method="paths", max_steps=STEPS)
    assert result.status == 0, result.message
    assert covers(result["mean_time"], TIME)
    # The height has the variance s² t³ / 3, and is lost at the speed g t.
    assert covers(result["std_time"], s * math.sqrt(TIME / 3) / G) and result["std_time"].error < 1e-9


def test_noise_that_does_not_reach_the_exit():
    result = fpsolve.exit(CLOCK, method="paths", max_steps=STEPS)
    assert result.status == 0, result.message
    assert covers(result["mean_time"], math.log(4) / 3) and covers(result["std_time"], 0)


@pytest.mark.parametrize("s", [0, 1e-15, 1e-11])
def test_the_variances_of_a_decay(s):
    problem = fpsolve.Problem(dx="-x*dt + s*dW", parameters={"s": s}, start={"x": 1})
    result = fpsolve.evolve(problem, 1, method="paths", max_steps=STEPS)
    assert result.status == 0, result.message
    assert covers(result["mean[x]"], math.exp(-1)) and covers(result["var[x]"], s**2 * (1 - math.exp(-2)) / 2)


def test_a_state_that_no_noise_reaches_has_no_variance():
    result = fpsolve.evolve(CLOCK, 0.3, method="paths", tol=0.03, max_steps=STEPS)
    assert result.status == 0 and result["var[x]"].value == result["cov[x,y]"].value == 0
    assert covers(result["mean[x]"], 3 / (1 + 2 * math.exp(-0.9)))


@pytest.mark.parametrize(
    "dx, walls, expected",
    [
        ("dt", {}, {"x"}),
        ("a*y*dt", {}, {"x"}),
        ("y*dt", {}, set()),
        ("y(t - 1)*dt", {}, set()),
        ("dt", {"slope": "x + y >= 5"}, set()),
        ("dt", {"roof": "y >= 5"}, {"x"}),
    ],
)
def test_the_ways_that_noise_passes(dx, walls, expected):
    problem = fpsolve.Problem(dx=dx, dy="dW", parameters={"a": 0}, start={"x": 0, "y": 0}, walls=walls)
    assert noiseless_states(problem) == expected
