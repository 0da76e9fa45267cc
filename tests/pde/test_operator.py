"""The cell matrices against DOLFINx's own assembly of the weak form, and exact identities."""

import numpy as np
import pytest
from mpi4py import MPI

import fpsolve
from fpsolve._pde.fem import operator as operators
from fpsolve._pde.fem.space import Space
from fpsolve._pde.problems.first_exit import FirstExit
from fpsolve._pde.solvers.pinned import Chain
from fpsolve._pde.truncation.box import build
from fpsolve._settings import Settings


def assembled(problem, degree=3):
    question = FirstExit(problem, Settings(MPI.COMM_SELF))
    site = build(question.region, question.first_layout(), MPI.COMM_SELF, None)
    return operators.Operator(Space(site.mesh, degree), question.generator, site.chart)


def test_matrix_is_the_weak_form(monkeypatch):
    import dolfinx
    import ufl

    monkeypatch.setattr(operators, "_DAMPING", 0.0)
    problem = fpsolve.Problem(
        dx="(y - x^2)*dt + (2 + y)*dW1",
        dy="(1 + x*y)*dt + x*dW1 + dW2",
        start={"x": 0.2, "y": 0.3},
        exits={"out": "x <= -0.5 or y <= -0.5 or x + y >= 1"},
    )
    operator = assembled(problem)
    space, axes = operator.space, operator.chart.axes
    coordinates = ufl.SpatialCoordinate(space.mesh.straight)
    x, y = (axis.centre + axis.scale * u for axis, u in zip(axes, coordinates, strict=True))
    shrink = ufl.diag(ufl.as_vector([1 / axis.scale for axis in axes]))
    noise = shrink * ufl.as_matrix([[2 + y, 0], [x, 1]])
    drift = shrink * ufl.as_vector([y - x**2, 1 + x * y])
    u, v = ufl.TrialFunction(space.dolfinx), ufl.TestFunction(space.dolfinx)
    form = ufl.dot(ufl.div(v * noise * noise.T / 2) - v * drift, ufl.grad(u)) * ufl.dx
    reference = dolfinx.fem.assemble_matrix(dolfinx.fem.form(form)).to_dense()
    ours = operator.times(np.eye(space.size))
    assert np.abs(ours - reference).max() < 1e-12 * np.abs(reference).max()


def test_stabilisation_conserves_mass_and_spares_lower_degrees(monkeypatch):
    problem = fpsolve.Problem(
        dx="(1 + y)*dt + 0.01*dW1",
        dy="-x*dt + 0.01*dW2",
        start={"x": 0, "y": 0},
        exits={"out": "abs(x) + abs(y) >= 1"},
    )
    damped = assembled(problem)
    monkeypatch.setattr(operators, "_DAMPING", 0.0)
    damping = damped.matrices - assembled(problem).matrices
    x, y = np.moveaxis(damped.space.nodes, 2, 0)
    size = np.abs(damping).max()
    assert size > 1e-3 * np.abs(damped.matrices).max()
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
