"""The least action against closed forms and quadrature."""

import math
from pathlib import Path

import action_study
import numpy as np
import pytest
from scipy import integrate, interpolate

import fpsolve
from fpsolve import Problem
from fpsolve._action.routes import routes

CASES, DEMOS = Path(__file__).parents[1] / "cases", Path(__file__).parents[2] / "demos"
BOWL = {"dx": "-x*dt + dW1", "dy": "-y*dt + dW2", "start": {"x": 0, "y": 0}}  # its action is x² + y²


def line(equation, start, condition):
    return Problem(dx=equation, start={"x": start}, exits={"out": condition})


def assert_covers(result, *truths, tol=1e-4):
    assert result.status == 0, result.message
    for found, truth in zip(result.values(), truths, strict=True):
        assert abs(found.value - truth) <= found.error + 1e-12 * truth
        assert found.error <= max(tol * truth, 1e-9)


@pytest.mark.parametrize(
    ("problem", "truth"),
    [
        pytest.param(line("-x^3*dt + dW", 0, "x >= 1"), 0.5, id="a flat well, left as a power of time"),
        pytest.param(line("-sin(x)*dt + dW", 0, "x >= 8"), 6 - 2 * math.cos(8), id="a further well"),
        pytest.param(line("x*(1 - x)*dt + x*dW", 1, "x >= 3"), 4 - 2 * math.log(3), id="no Itô term"),
        pytest.param(Problem(**BOWL, exits={"out": "x >= 1 and y >= 2"}), 5, id="a corner"),
    ],
)
def test_closed_forms(problem, truth):
    assert_covers(fpsolve.action(problem), truth)


def test_the_drift_alone_costs_exactly_nothing_and_the_other_way_takes_a_finite_time():
    result = fpsolve.action(CASES / "uphill.toml", tol=1e-8)
    assert_covers(result, 0, 2 * 12 * 0.9, tol=1e-8)
    assert result["action[bottom]"].error == 0
    assert result.arrays["times[top]"][-1] == pytest.approx(0.9 / 12, rel=1e-3)
    assert result.arrays["controls[top]"] == pytest.approx(24, rel=1e-3)


def test_extinction_where_the_noise_vanishes():
    truth = integrate.quad(lambda x: 2000 * (1.2 * (1 - x) - 1) / (1.2 * (1 - x) + 1), 0, 1 / 6)[0]
    epidemic = Problem.from_file(CASES / "sis.toml")
    assert_covers(fpsolve.action(epidemic.replace(I=400)), truth)
    fading = fpsolve.action(epidemic.replace(beta=0.8))
    assert fading.status == 0 and fading["action[extinct]"].value == 0 and "towards 0" in fading.message


def test_the_shorter_way_round_a_circle_may_cross_the_seam():
    ring = Problem(
        dx="(-sin(x) - 0.9)*dt + dW", start={"x": -1}, exits={"out": "x >= 3"}, periodic={"x": ["-pi", "pi"]}
    )
    well, saddle = -math.asin(0.9), math.asin(0.9) - math.pi
    result = fpsolve.action(ring)
    assert_covers(result, 2 * (math.cos(well) - math.cos(saddle) + 0.9 * (saddle - well)))
    assert result.arrays["points[out]"][-1, 0] == pytest.approx(-math.pi, abs=1e-3)


def test_the_controls_steer_a_spring_to_its_exit():
    result = fpsolve.action(CASES / "spring.toml")
    assert_covers(result, 40)
    times, controls = result.arrays["times[far]"], result.arrays["controls[far]"][:, 0]
    control = interpolate.CubicSpline(times, controls)

    def motion(t, state):
        return [state[1], -4 * state[0] - 0.4 * state[1] + 0.2 * control(t), control(t) ** 2 / 2]

    end = integrate.solve_ivp(motion, times[[0, -1]], [0, 0, 0], rtol=1e-7, atol=1e-9).y[:, -1]
    assert end == pytest.approx([1, 0, 40], rel=2e-3, abs=1e-2)


def test_past_the_bifurcation_the_way_leaves_the_axis():
    result = fpsolve.action(Problem.from_file(DEMOS / "maier_stein.toml").replace(sigma=1))
    assert result.status == 0 and "least one found" in result.message
    assert result["action[across]"].value < 0.35  # the axis costs 1/2
    assert np.abs(result.arrays["points[across]"][:, 1]).max() > 0.25
    assert result.details["local_minima"]["across"][1] == pytest.approx(
        result["action[across]"].value, rel=2e-4
    )


def test_routes_lead_to_a_point_with_conjugate_momenta():
    wells = line("x*(1 - x)*(x - 2)*(x - 4)*dt + x*dW", 1, "x >= 9")
    best = routes(wells, np.array([1.0]), np.array([4.0]))[0]
    truth = integrate.quad(lambda x: 2 * (x - 1) * (x - 2) * (x - 4) / x, 1, 2)[0]
    assert best.actions[-1] == pytest.approx(truth, rel=0.02)
    assert np.trapezoid(best.momenta[:, 0], best.points[:, 0]) == pytest.approx(truth, rel=0.05)
    assert best.points[[0, -1], 0] == pytest.approx([1, 4], rel=0.05)
    assert routes(wells, np.array([1.0]), np.array([-1.0])) == []


@pytest.mark.slow
def test_another_exit_is_gone_round():
    """In a gradient drift a leg costs the length of |∇U| ds plus the rise of U. The way is no cheaper than
    the free one to a corner and on from there, which in the plane of z² are straight lines."""
    exits = {"out": "x >= 2", "box": "0.8 <= x <= 1.2 and abs(y) <= 0.6"}
    result = fpsolve.action(Problem(**BOWL, exits=exits))
    first, second = 0.8 + 0.6j, 1.2 + 0.6j
    edge = integrate.quad(lambda x: math.hypot(x, 0.6), 0.8, 1.2)[0]
    ends = 2 + 1j * np.linspace(0, 1, 20001)
    onward = ((np.abs(ends**2 - second**2) + np.abs(ends) ** 2) / 2).min()
    assert_covers(result, abs(first) ** 2 / 2 + edge + onward, 0.64)


@pytest.mark.slow
@pytest.mark.parametrize("family", action_study.FAMILIES)
def test_random_models_in_random_units(family):
    for seed in (1, 0):
        problem, truth = action_study.FAMILIES[family](np.random.default_rng(seed))
        result = fpsolve.action(problem)
        if (family, seed) == ("extinction", 0) and result.status:
            assert abs(result["action[out]"].value - truth) <= result["action[out]"].error
            pytest.xfail(
                "The minimisation stalls where the noise vanishes at the exit, as docs/action.md says."
            )
        assert_covers(result, truth)


def test_minima_that_differ_only_in_duration_are_told_apart():
    problem, truth = action_study.linear(np.random.default_rng(3002))
    assert_covers(fpsolve.action(problem), truth)
