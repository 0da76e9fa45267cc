"""Orders of convergence in the step, fitted against exact solutions."""

import numpy as np
import pytest
from scipy.linalg import expm

import fpsolve
from fpsolve import Problem

# The state w follows the noise, so each path carries its own exact solution, sinh(t + w).
SOLVABLE = Problem(dx="(x/2 + sqrt(1 + x^2))*dt + sqrt(1 + x^2)*dW", dw="dW", start={"x": 0, "w": 0})


def order(steps, errors):
    return np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]


def path_errors(scheme, dt, paths):
    result = fpsolve.simulate(SOLVABLE, times=[1], dt=dt, scheme=scheme, paths=paths)
    x, w = result.arrays["paths"][:, -1].T
    return x - np.sinh(1 + w)


@pytest.mark.parametrize(("scheme", "expected"), [("euler", 0.5), ("milstein", 1), ("platen", 1)])
def test_strong_order(scheme, expected):
    steps = 2.0 ** -np.arange(7, 12)
    errors = [abs(path_errors(scheme, dt, 2000)).mean() for dt in steps]
    assert order(steps, errors) == pytest.approx(expected, abs=0.1)
    assert errors[-1] < 4 * steps[-1] ** expected


@pytest.mark.parametrize(("scheme", "expected"), [("euler", 1), ("milstein", 1), ("platen", 2)])
def test_weak_order(scheme, expected):
    steps = 2.0 ** -np.arange(3, 6)
    errors = [path_errors(scheme, dt, 500_000).mean() for dt in steps]
    assert order(steps, errors) == pytest.approx(expected, abs=0.2)
    assert abs(errors[-1]) < 4 * steps[-1] ** expected


def test_the_default_scheme_keeps_its_order_when_noises_do_not_commute():
    drift, noises = np.array([[-2, 2], [-2, -1]]), np.array([[[0, 1], [0, 0]], [[0, 0], [1, 0]]])
    problem = Problem(dx="(2*y - 2*x)*dt + y*dW1", dy="(-2*x - y)*dt + x*dW2", start={"x": 1, "y": 0})
    rates = np.kron(drift, np.eye(2)) + np.kron(np.eye(2), drift) + sum(np.kron(b, b) for b in noises)
    exact, steps = expm(rates / 2)[0, 0] - expm(drift / 2)[0, 0] ** 2, [1 / 4, 1 / 8, 1 / 16]
    runs = [fpsolve.evolve(problem, times=[0.5], method="paths", dt=dt, paths=3_000_000) for dt in steps]
    assert order(steps, [run["var[x]"].value - exact for run in runs]) > 1.8


def test_the_areas_between_noises_have_their_variance():
    """In one step z is the iterated integral of dW1 dW2, with variance 1/2; Euler's step would give 0."""
    problem = Problem(dx="dW1", dz="x*dW2", start={"x": 0, "z": 0})
    found = fpsolve.evolve(problem, times=[1], method="paths", dt=1, paths=200_000)["var[z]"]
    assert abs(found.value - 0.5) < found.error < 0.02


@pytest.mark.parametrize(
    ("start", "way_out", "exact", "first_step"),
    [
        ((0, 0), "x^2 + y^2 >= 1", 1 / 2, 0.16),
        ((0.5, 3**0.5 / 6), "y <= 0 or y >= sqrt(3)*x or y >= sqrt(3)*(1 - x)", 1 / 18, 0.016),
    ],
    ids=["curved", "corners"],
)
def test_the_exit_bias_is_of_first_order(start, way_out, exact, first_step):
    problem = Problem(dx="dW1", dy="dW2", start=dict(zip("xy", start, strict=True)), exits={"out": way_out})
    steps = first_step / np.array([1, 2, 4, 8])
    runs = [fpsolve.exit(problem, method="paths", dt=dt, paths=1_000_000) for dt in steps]
    errors = [run["mean_time"].value - exact for run in runs]
    assert order(steps, errors) > 0.85
    assert abs(errors[-1]) < steps[-1]


def test_the_mean_exit_time_through_a_plane_is_exact_even_with_long_steps():
    problem = Problem(dx="dt + 0.1*dW", start={"x": 0}, exits={"far": "x >= 1"})
    found = fpsolve.exit(problem, method="paths", dt=0.3, paths=200_000)["mean_time"]
    assert abs(found.value - 1) < found.error < 1e-3


def test_a_lag_off_the_grid_leaves_second_order_in_a_nonlinear_drift():
    """x is a Brownian motion, so y grows by the mean of x(t - tau)^2, which is t - tau."""
    problem = Problem(dx="dW", dy="x(t - 0.3)^2*dt", start={"x": 0, "y": 0})
    found = fpsolve.evolve(problem, times=[2], method="paths", dt=0.25, paths=500_000)["mean[y]"]
    assert abs(found.value - 1.7**2 / 2) < found.error + 0.25**2 / 4 < 0.03


def test_jumps_at_a_rate_that_follows_the_state_leave_second_order():
    """The mean grows as m' = -3m + m, since each jump adds one and they come at the rate x."""
    kick = {"rate": "x", "to": {"x": "x + 1"}}
    problem, steps = (
        Problem(dx="-3*x*dt + 0.5*x*dW", start={"x": 4}, jumps={"kick": kick}),
        [0.25, 0.125, 0.0625],
    )
    runs = [fpsolve.evolve(problem, times=[0.5], method="paths", dt=dt, paths=4_000_000) for dt in steps]
    assert order(steps, [run["mean[x]"].value - 4 / np.e for run in runs]) > 1.6


def test_resets_keep_the_order_of_exits():
    fire = {"when": "abs(x) >= 1", "to": {"x": 0, "n": "n + 1"}}
    problem = Problem(dx="-x*dt + dW", start={"x": 0, "n": 0}, jumps={"fire": fire})
    counted = Problem(dx="-x*dt + dW", start={"x": 0}, jumps={"fire": fire | {"to": {"x": 0}}})
    rate, steps = fpsolve.density(counted, tol=1e-8)["rate[fire]"].value, [0.4, 0.2, 0.1]
    runs = [fpsolve.simulate(problem, times=[8, 48], dt=dt, paths=50_000).arrays["paths"] for dt in steps]
    assert order(steps, [(run[:, -1, 1] - run[:, -2, 1]).mean() / 40 - rate for run in runs]) > 0.85
