"""Where fpsolve uses its own code and not a library's: each against the library, in CPU time.

./run python benchmarks/libraries.py [boxes] [polynomials] [eigenpairs] [exponential]
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace

from mpi4py import MPI  # isort: skip

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc
from scipy.sparse import csr_array
from slepc4py import SLEPc
from timing import Work, in_turns, warm

import fpsolve
from fpsolve._arrays import Array, Indices
from fpsolve._dynamics.generator import Generator
from fpsolve._fields.boxes import BoxTree
from fpsolve._fields.polynomials import Basis
from fpsolve._geometry.bisection import grid
from fpsolve._model.meshes.simplex import CELL_NAMES
from fpsolve._pde.budget import Budget
from fpsolve._pde.fem.coefficients import Coefficients
from fpsolve._pde.fem.functionals import at_start
from fpsolve._pde.fem.matrix import CellMatrix
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.problems.preview import first_discretisation
from fpsolve._pde.solvers.eigenpairs import slowest_mode
from fpsolve._pde.solvers.evolution import Evolution
from fpsolve._pde.solvers.exponential import propagate
from fpsolve._pde.solvers.linear import Solvers
from fpsolve._pde.solvers.pinned import inverse_of
from fpsolve._settings import Settings

POINTS = 8192  # as many as `Location` takes at a time


def compare(task: str, ours: Work, theirs: Work) -> None:
    own, other = in_turns(warm([ours, theirs]), 3, min, time.process_time)
    print(f"{task:58} ours {own * 1e3:7.2f} ms, the library {other * 1e3:7.2f} ms, ratio {other / own:.1f}")


def _tree(vertices: Array, cells: Indices) -> tuple[dolfinx.geometry.BoundingBoxTree, Indices]:
    """DOLFINx's tree of straight cells, by way of a mesh, and the cell in each of its boxes."""
    dimension = cells.shape[1] - 1
    element = ufl.Mesh(basix.ufl.element("Lagrange", CELL_NAMES[dimension], 1, shape=vertices.shape[1:]))
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, element, vertices)
    return dolfinx.geometry.bb_tree(mesh, dimension), mesh.topology.original_cell_index.copy()


class DolfinxTree:
    """`BoxTree` by DOLFINx, which takes boxes only from a mesh: here one of their diagonals."""

    def __init__(self, low: Array, high: Array) -> None:
        ends = np.stack([low, high], axis=1).reshape(-1, low.shape[1])
        self._tree, self._boxes = _tree(ends, np.arange(len(ends)).reshape(-1, 2))

    def search(self, points: Array) -> tuple[Indices, Indices]:
        padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        hits = dolfinx.geometry.compute_collisions_points(self._tree, padded)
        return np.repeat(np.arange(len(points)), np.diff(hits.offsets)), self._boxes[hits.array]


def boxes() -> None:
    for dimension, lines in ((1, 50), (2, 20), (2, 100), (3, 8), (3, 16)):
        vertices, cells = grid([np.linspace(0, 1, lines) ** 3] * dimension)
        bounds = vertices[cells].min(axis=1), vertices[cells].max(axis=1)
        points = np.random.default_rng(0).random((POINTS, dimension)) ** 3
        trees = BoxTree(*bounds), DolfinxTree(*bounds)
        ours, theirs = (set(zip(*tree.search(points), strict=True)) for tree in trees)
        assert ours == theirs
        mesh = f"{len(cells):,} graded cells in {dimension}D"
        compare(f"{mesh}, the tree", partial(BoxTree, *bounds), partial(DolfinxTree, *bounds))
        compare(f"{mesh}, the tree of the cells", partial(BoxTree, *bounds), partial(_tree, vertices, cells))
        for count in (1, POINTS):
            compare(f"{mesh}, {count} point(s)", *(partial(tree.search, points[:count]) for tree in trees))


def polynomials() -> None:
    for dimension, degree in ((1, 8), (2, 4), (2, 8), (3, 4), (3, 6)):
        _polynomials(dimension, degree)


def _polynomials(dimension: int, degree: int) -> None:
    """A polynomial of its own at each point, as in reading a field, and Newton's method on curved cells."""
    cell, random = basix.CellType[CELL_NAMES[dimension]], np.random.default_rng(0)
    element = basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.gll_warped)
    basis = Basis(element.points, degree)
    points = random.dirichlet(np.ones(dimension + 1), POINTS)[:, 1:].copy()
    nodal = random.random((POINTS, element.dim))
    coefficients = basis.coefficients(nodal)
    orthonormal = partial(basix.tabulate_polynomials, basix.PolynomialType.legendre, cell, degree)
    series = np.linalg.solve(orthonormal(element.points).T, nodal.T)
    name = f"degree {degree} in {dimension}D"

    def values() -> Array:
        return np.einsum("kp,kp->p", orthonormal(points), series)

    def gradients() -> Array:
        return np.einsum("apk,pk->pa", element.tabulate(1, points)[1:, ..., 0], nodal)

    assert np.allclose(basis.evaluate(coefficients, points), values())
    assert np.allclose(basis.gradient(coefficients, points), gradients())
    compare(f"{name}, values", partial(basis.evaluate, coefficients, points), values)
    compare(f"{name}, gradients", partial(basis.gradient, coefficients, points), gradients)
    few = points[:500]
    compare(f"{name}, a table", partial(basis.table, few), partial(element.tabulate, 0, few))


def _in_a_disc(noise: float, push: float, mesh_size: float) -> tuple[Operator, Solvers, Array]:
    """A turning well, with its solvers and its pins."""
    problem = fpsolve.Problem(
        dx=f"({push} - x - y)*dt + {noise}*dW1",
        dy=f"(x - y)*dt + {noise}*dW2",
        start={"x": 0.1, "y": 0},
        exits={"rim": "x^2 + y^2 >= 1"},
    )
    settings = Settings(MPI.COMM_SELF, mesh_size=mesh_size)
    first = first_discretisation(problem, settings)
    operator = Operator(first.high, Coefficients(Generator(problem), first.chart))
    return operator, Solvers(Budget.of(settings, 2), {}), first.box.pins


def _matrix_free(size: int, product: Callable[[Array], Array]) -> PETSc.Mat:
    def mult(matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = product(x.array_r[:, None])[:, 0]

    return PETSc.Mat().createPython((size, size), SimpleNamespace(mult=mult), MPI.COMM_SELF)


def eigenpairs() -> None:
    for name, noise, push in (("a rare exit", 0.2, 0), ("a common exit", 1, 0), ("a strong drift", 0.6, 4)):
        _eigenpairs(name, *_in_a_disc(noise, push, 0.04))


def _eigenpairs(name: str, operator: Operator, solvers: Solvers, pins: Array) -> None:
    """Krylov-Schur on the same pinned inverse, with a small basis, a middling one, and SLEPc's own choice."""
    space, tol = operator.space, 2e-6
    with inverse_of(operator, solvers, operator.prescribed, pins, 15) as inverse:

        def product(q: Array) -> Array:
            return inverse.solve_transposed(space.mass_times(q))

        guess = product(inverse.solve_transposed(space.gather(at_start(space, operator.coefficients))))

        def krylov_schur(vectors: int | None) -> float:
            eps, matrix = SLEPc.EPS().create(MPI.COMM_SELF), _matrix_free(space.size, product)
            eps.setOperators(matrix)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
            eps.setDimensions(1, vectors)
            eps.setTolerances(tol, 200)
            eps.setInitialSpace(PETSc.Vec().createWithArray(guess.copy(), comm=MPI.COMM_SELF))
            eps.solve()
            return 1 / eps.getEigenvalue(0).real

        ours, exact = (
            partial(slowest_mode, MPI.COMM_SELF, product, guess, tol),
            slowest_mode(MPI.COMM_SELF, product, guess, 1e-13).rate,
        )
        for vectors in (3, 6, None):
            compare(f"{name}, {vectors or 'default'} vectors", ours, partial(krylov_schur, vectors))
            errors = (abs(rate / exact - 1) / tol for rate in (ours().rate, krylov_schur(vectors)))
            print("    errors over the tolerance: ours {:.1g}, the library {:.1g}".format(*errors))


def exponential() -> None:
    """SLEPc's MFN has no shift and invert, so it works on M⁻¹A' itself. It is spared the integral of p."""
    for mesh_size in (0.2, 0.1):
        _exponential(*_in_a_disc(0.5, 0, mesh_size)[:2])


def _exponential(operator: Operator, solvers: Solvers) -> None:
    space, times = operator.space, np.linspace(0.1, 2, 20)
    volumes = space.mass_times(np.ones((space.size, 1)))
    start = Evolution(operator, solvers, volumes, 0).projected(at_start(space, operator.coefficients)).density

    def ours() -> Array:
        return list(propagate(operator, solvers, start, 0.0, times, volumes))[-1].density[:, 0]

    def theirs() -> Array:
        with solvers.solver(CellMatrix(space, space.mass_matrices()), operator.prescribed, 1) as solver:
            mfn, assembled = SLEPc.MFN().create(MPI.COMM_SELF), operator.assembled(operator.prescribed, True)
            rows, columns, values = assembled.getValuesCSR()
            stiffness = csr_array((values, columns, rows))
            mfn.setOperator(_matrix_free(space.size, lambda p: solver.solve(stiffness @ p)))
            mfn.getFN().setType(SLEPc.FN.Type.EXP)
            mfn.getFN().setScale(-times[0])
            mfn.setTolerances(1e-2 * solvers.budget.tol, 1000)
            now, later = assembled.createVecs()
            now.array[:] = start[:, 0]
            for _ in times:
                mfn.solve(now, later)
                now, later = later, now
        return now.array.copy()

    assert np.abs(ours() - theirs()).max() < 1e-3 * ours().max()
    compare(f"{space.unknowns:,} unknowns, {len(times)} times from a point", ours, theirs)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (boxes, polynomials, eigenpairs, exponential)}
    for name in sys.argv[1:] or parts:
        parts[name]()
