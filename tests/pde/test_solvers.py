"""The Krylov methods against dense linear algebra."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.linalg import expm

import fpsolve
from fpsolve._dynamics.generator import Generator
from fpsolve._pde.budget import Budget
from fpsolve._pde.fem.coefficients import Coefficients
from fpsolve._pde.fem.functionals import at_start
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.problems.preview import first_discretisation
from fpsolve._pde.solvers.eigenpairs import slowest_mode
from fpsolve._pde.solvers.evolution import Evolution
from fpsolve._pde.solvers.linear import Solvers
from fpsolve._settings import Settings


@pytest.mark.parametrize("unit", [1.0, 1e200])
@pytest.mark.parametrize("drift", [0.0, 0.1])
def test_slowest_mode_of_a_walk_with_drift(drift, unit):
    n = 60
    matrix = 2 * np.eye(n) - (1 + drift) * np.eye(n, k=1) - (1 - drift) * np.eye(n, k=-1)
    exact = (2 - 2 * np.sqrt(1 - drift**2) * np.cos(np.pi / (n + 1))) / unit
    mode = slowest_mode(MPI.COMM_SELF, lambda x: unit * np.linalg.solve(matrix, x), np.ones((n, 1)), 1e-8)
    assert abs(mode.rate - exact) <= mode.error < 1e-8 * exact
    assert matrix @ mode.shape == pytest.approx(exact * unit * mode.shape, abs=1e-8)


def test_evolution_is_the_matrix_exponential_and_loses_no_mass():
    problem = fpsolve.Problem(
        dx="(1 - x)*dt + dW", start={"x": 0.2}, exits={"low": "x <= -1", "high": "x >= 1"}
    )
    settings = Settings(MPI.COMM_SELF, tol=1e-7)
    first = first_discretisation(problem, settings)
    space, operator = first.high, Operator(first.high, Coefficients(Generator(problem), first.chart))
    volumes = space.mass_times(np.ones((space.size, 1)))
    evolution = Evolution(
        operator, Solvers(Budget.of(settings, 1), {}), volumes, 0, lambda _: lambda *step: 0.0
    )
    start, free = evolution.projected(at_start(space, operator.coefficients)), ~operator.prescribed
    mass, stiffness = (
        product(np.eye(space.size))[free][:, free] for product in (space.mass_times, operator.times)
    )
    for now in evolution.advance(start, np.array([0.01, 0.3, 4.0])):
        exact = expm(-now.time * np.linalg.solve(mass, stiffness.T)) @ start.density[free]
        assert np.abs(now.density[free] - exact).max() < 1e-7 * np.abs(exact).max()
        assert now.left.sum() + (volumes * now.density).sum() == pytest.approx(1, abs=1e-8)
