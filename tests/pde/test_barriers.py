"""Exits behind a high barrier, where the test functions are weighted by the quasi-potential."""

from pathlib import Path

import mpmath
import numpy as np
import pytest

import fpsolve
from fpsolve._geometry.mesh import Mesh
from fpsolve._pde.truncation.barrier import Barrier

CASES = Path(__file__).parents[1] / "cases"
DISC = fpsolve.Problem.from_file(CASES / "rare_disc.toml")


def mean_time(eps):
    """From the middle of the disc: ∫ (e^(r²/2ε) - 1) / r dr."""
    height = 1 / (2 * mpmath.mpf(eps))
    return float((mpmath.ei(height) - mpmath.log(height) - mpmath.euler) / 2)


def test_a_mean_time_of_1e100():
    result = fpsolve.exit(DISC.replace(eps=0.00212), tol=1e-3)
    assert result.status == 0 and result.details["unknowns"] < 150_000
    assert abs(result["mean_time"].value - mean_time(0.00212)) <= result["mean_time"].error
    assert abs(result["decay_rate"].value - 1 / mean_time(0.00212)) <= result["decay_rate"].error


@pytest.mark.slow
def test_cells_are_halved_across_the_layer_at_a_curved_exit_in_space(monkeypatch):
    splits, split, eps = [], Mesh.split, 0.04
    monkeypatch.setattr(Mesh, "split", lambda self, rises: splits.append(self) or split(self, rises))
    result = fpsolve.exit(fpsolve.Problem.from_file(CASES / "rare_ball.toml").replace(eps=eps), tol=1e-2)
    exact = float(mpmath.hyper([1, 1], [2, 2.5], 1 / (2 * eps)) / (6 * eps))
    assert (
        splits and result.status == 0 and abs(result["mean_time"].value - exact) <= result["mean_time"].error
    )


def test_the_time_is_spent_in_the_well():
    result, x = fpsolve.exit(DISC, tol=1e-3), np.linspace(0, 0.4, 9)
    exact = np.exp(-(x**2) / 0.025) / (0.025 * np.pi)
    points = np.column_stack([x, 0 * x])
    assert result(points, "quasi_stationary") == pytest.approx(exact, abs=0.02 * exact[0])
    assert result(points, "occupation") / mean_time(0.0125) == pytest.approx(exact, abs=0.02 * exact[0])


@pytest.mark.parametrize("factor", [0.6, 1.3, 4])
def test_a_wrong_weight_changes_no_answer(factor, monkeypatch):
    exponent = Barrier.exponent
    monkeypatch.setattr(Barrier, "exponent", lambda self, s: factor * exponent(self, s) + np.sin(5 * s[:, 0]))
    result = fpsolve.exit(DISC, tol=1e-2)
    assert (
        result.status == 0 and abs(result["mean_time"].value - mean_time(0.0125)) <= result["mean_time"].error
    )


def test_wells_that_no_path_reaches_are_left_out_of_the_box():
    """A tilted washboard has wells for ever uphill. A wall before the next one changes nothing."""
    problem = fpsolve.Problem.from_file(CASES / "junction.toml")
    result = fpsolve.exit(problem, tol=1e-2)
    walled = fpsolve.exit(problem.with_tables(exits={"running": "x >= 2*pi or x <= -2"}), tol=1e-3)
    assert result.status == 0 and result.details["unknowns"] < 50_000
    assert (
        abs(result["mean_time"].value - walled["mean_time"].value)
        <= result["mean_time"].error + walled["mean_time"].error
    )
