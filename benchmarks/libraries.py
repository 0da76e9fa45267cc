"""Where fpsolve uses its own code and not a library's: each against the library, in CPU time.

./run python benchmarks/libraries.py [boxes] [polynomials]
"""

from __future__ import annotations

import sys
import time
from functools import partial

from mpi4py import MPI  # isort: skip

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from timing import Work, in_turns, warm

from fpsolve._arrays import Array, Indices
from fpsolve._fields.boxes import BoxTree
from fpsolve._fields.polynomials import Basis
from fpsolve._geometry.bisection import grid
from fpsolve._model.meshes.simplex import CELL_NAMES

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


if __name__ == "__main__":
    for part in sys.argv[1:] or ["boxes", "polynomials"]:
        {"boxes": boxes, "polynomials": polynomials}[part]()
