"""The cell matrices against DOLFINx's own assembly of the weak form, and exact identities."""

import os
import shutil
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import fpsolve
from fpsolve._dynamics.domain.region import Region
from fpsolve._gth import Chain
from fpsolve._pde.budget import Budget
from fpsolve._pde.fem import terms
from fpsolve._pde.fem.coefficients import Coefficients
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.fem.terms import TERMS
from fpsolve._pde.fem.weak_form import bilinear_form
from fpsolve._pde.problems.exit.dynkin import Dynkin
from fpsolve._pde.problems.preview import first_discretisation
from fpsolve._pde.solvers.linear import Solvers
from fpsolve._pde.solvers.pinned import inverse_of
from fpsolve._settings import Settings

GALERKIN = (terms.diffusion, terms.advection)
COMPILER = (os.environ.get("CC") or sysconfig.get_config_var("CC")).split()[0]
compiles_forms = pytest.mark.skipif(
    not (shutil.which(COMPILER) and Path(sysconfig.get_path("include"), "Python.h").exists())
    and os.environ.get("FPSOLVE_TEST_FORMS") != "always",
    reason="DOLFINx's own assembly needs a C compiler and Python's headers",
)


def assembled(problem, chosen=TERMS, degree=3, **options):
    first = first_discretisation(problem, Settings(MPI.COMM_SELF, degree=degree))
    return Operator(first.high, Coefficients.of(Region.of(problem, True), first.chart), chosen, **options)


def in_ufl(operator, drift, noise):
    """The space, D and β in solver coordinates, from functions of the user's."""
    import ufl

    space, axes = operator.space, operator.coefficients.chart.axes
    coordinates = ufl.SpatialCoordinate(space.mesh.straight)
    x = [axis.centre + axis.scale * u for axis, u in zip(axes, coordinates, strict=True)]
    shrink = ufl.diag(ufl.as_vector([1 / axis.scale for axis in axes]))
    sigma = shrink * ufl.as_matrix(noise(*x))
    diffusion = sigma * sigma.T / 2
    return space.dolfinx, diffusion, shrink * ufl.as_vector(drift(*x)) - ufl.div(diffusion)


def assert_is_the_form(operator, form):
    import dolfinx

    reference = dolfinx.fem.assemble_matrix(dolfinx.fem.form(form)).to_dense()
    ours = operator.times(np.eye(operator.space.size))
    assert np.abs(ours - reference).max() < 1e-12 * np.abs(reference).max()


@compiles_forms
def test_matrix_is_the_weak_form():
    import ufl

    problem = fpsolve.Problem(
        dx="(y - x^2)*dt + (2 + y)*dW1",
        dy="(1 + x*y)*dt + x*dW1 + dW2",
        start={"x": 0.2, "y": 0.3},
        exits={"out": "x <= -0.5 or y <= -0.5 or x + y >= 1"},
    )
    operator = assembled(problem, GALERKIN)
    stated = in_ufl(operator, lambda x, y: [y - x**2, 1 + x * y], lambda x, y: [[2 + y, 0], [x, 1]])
    assert operator.dirichlet.all()
    assert_is_the_form(operator, bilinear_form(*stated, ufl.ds(99)))


@compiles_forms
def test_outflow_is_the_boundary_term_of_the_weak_form():
    import ufl

    # β·n keeps its sign along each side, so that both quadratures are exact.
    problem = fpsolve.Problem(
        dx="(3 + y)*dt + dW1",
        dy="(x - 3)*dt + dW2",
        start={"x": 0.2, "y": 0.3},
        exits={"out": "abs(x) >= 1 or abs(y) >= 1"},
    )
    operator = assembled(problem, GALERKIN, absorbing=())
    stated = in_ufl(operator, lambda x, y: [3 + y, x - 3], lambda x, y: [[1, 0], [0, 1]])
    assert_is_the_form(operator, bilinear_form(*stated, ufl.ds))
    assert operator.losses.sum(axis=2) == pytest.approx(operator.blocks.sum(axis=2), abs=1e-11)


def test_a_term_that_kills_paths_counts_towards_its_way_out():
    """Brownian motion from 0, killed at the rate c, gets to ±1 with the probability 1 / cosh √(2c)."""
    problem = fpsolve.Problem(dx="dW", start={"x": 0}, exits={"out": "abs(x) >= 1", "killed": {"rate": 2}})
    operator = assembled(problem, degree=6)
    solvers, dynkin = Solvers(Budget.of(Settings(MPI.COMM_SELF), 1), {}), Dynkin(operator)
    with inverse_of(operator, solvers, operator.prescribed, np.zeros((1, 1)), 1) as inverse:
        time, out, killed, *_ = dynkin.at_start(dynkin.solve(inverse)).values()
    assert [out, killed, 2 * time] == pytest.approx([1 / np.cosh(2), *[1 - 1 / np.cosh(2)] * 2], rel=1e-8)


def test_stabilisation_conserves_mass_and_spares_lower_degrees():
    problem = fpsolve.Problem(
        dx="(1 + y)*dt + 0.01*dW1",
        dy="-x*dt + 0.01*dW2",
        start={"x": 0, "y": 0},
        exits={"out": "abs(x) + abs(y) >= 1"},
    )
    damped = assembled(problem)
    damping = damped.blocks - assembled(problem, GALERKIN).blocks
    x, y = np.moveaxis(damped.space.nodes, 2, 0)
    size = np.abs(damping).max()
    assert size > 1e-3 * np.abs(damped.blocks).max()
    assert np.abs(damping @ np.stack([x**0, x, x * y - y**2], axis=2)).max() < 1e-11 * size
    assert np.linalg.eigvalsh(damping).min() > -1e-12 * size


@pytest.mark.parametrize("seed", range(5))
def test_chain_between_wells_keeps_its_digits(seed):
    import mpmath

    rng = np.random.default_rng(seed)
    rates = 10.0 ** rng.uniform(-40, 0, (4, 5))
    rates[:, -1] *= 1e-30
    with mpmath.workdps(150):
        matrix = -mpmath.matrix(rates[:, :4].tolist())
        for i in range(4):
            matrix[i, i] = mpmath.fsum(np.delete(rates[i], i))
        times, visits = (
            np.array(mpmath.lu_solve(m, mpmath.ones(4, 1)), dtype=float).ravel() for m in (matrix, matrix.T)
        )
    chain = Chain(rates)
    assert chain.solve(np.ones((4, 1)))[:4, -1, 0] == pytest.approx(times, rel=1e-13)
    assert chain.solve_transposed(np.ones((4, 1)))[:, 0] == pytest.approx(visits, rel=1e-13)
