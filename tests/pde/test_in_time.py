"""Coefficients that change in time, and densities that travel."""

import numpy as np
import pytest

import fpsolve
from fpsolve._pde.problems import windows
from fpsolve._pde.solvers import radau
from fpsolve._pde.truncation import gaussian_closure

PASSING = fpsolve.Problem(dx="dt + 0.014*dW1", dy="-y*dt + 0.014*dW2", start={"x": 0, "y": 0.3})
PASSED = {"mean[x]": 1, "mean[y]": 0.3 / np.e, "var[x]": 0.014**2, "var[y]": 0.014**2 * (1 - np.e**-2) / 2}


def covered(result, exact):
    return all(abs(result[name].value - value) <= result[name].error for name, value in exact.items())


def test_the_method_has_order_nine_and_damps_the_stiffest_modes():
    weights, points = radau._BUTCHER[-1], radau._POINTS
    assert [weights @ points**k * (k + 1) for k in range(9)] == pytest.approx(np.ones(9), abs=1e-12)

    def amplification(z):
        return np.linalg.solve(np.eye(5) - z * radau._BUTCHER, np.ones(5))[-1]

    assert amplification(-0.5) == pytest.approx(np.exp(-0.5), abs=1e-11) and abs(amplification(-1e6)) < 1e-5


def test_slow_forcing_of_a_fast_system_takes_few_steps(monkeypatch):
    grids, controlled = [], radau.controlled
    monkeypatch.setattr(radau, "controlled", lambda *args: grids.append(found := controlled(*args)) or found)
    problem = fpsolve.Problem(dx="100*(sin(t) - x)*dt + 10*dW", start={"x": 0})
    result = fpsolve.evolve(problem, times=[10], tol=1e-5)
    mean = 100 * (100 * np.sin(10) - np.cos(10)) / 10001
    assert result.status == 0 and covered(result, {"mean[x]": mean, "var[x]": 0.5})
    assert max(len(grid) for _, grid in grids) < 150


@pytest.mark.parametrize("when", [0.001, 0.37, 0.613, 0.999])
def test_a_jump_in_time_is_seen_wherever_it_falls(when):
    problem = fpsolve.Problem(dx=f"(2*heaviside(t - {when}) - x)*dt + dW", start={"x": 0})
    result = fpsolve.evolve(problem, times=[1], tol=1e-4)
    assert result.status == 0 and covered(result, {"mean[x]": -2 * np.expm1(when - 1)})


def test_a_travelling_density_is_solved_on_few_of_its_cells(monkeypatch):
    shares, restricted = [], windows._restricted

    def spy(now, space, part, cells):
        shares.append(len(cells) / len(space.mesh))
        return restricted(now, space, part, cells)

    monkeypatch.setattr(windows, "_restricted", spy)
    result = fpsolve.evolve(PASSING, times=[1], tol=0.03, max_unknowns=50_000)
    assert result.status == 0 and covered(result, PASSED) and np.median(shares) < 0.7


def test_windows_that_cut_the_density_off_show_in_its_error(monkeypatch):
    monkeypatch.setattr(gaussian_closure, "_OF_THE_REACH", 0.12)
    monkeypatch.setattr("fpsolve._pde.adapt.loop._MOST_SOLVES", 1)
    result = fpsolve.evolve(PASSING, times=[1], tol=0.03)
    assert result.status == 1 and covered(result, PASSED)
