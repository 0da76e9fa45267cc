"""Curved cells cut into straight ones, as viewers and plotting libraries want them."""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._fields.fields import Fields
from fpsolve._fields.polynomials import subdivision
from fpsolve._model.meshes.simplex import barycentric, determinants, turn_over, unit_vertices
from fpsolve._model.meshes.topology import distinct
from fpsolve._model.parse.names import TRUNCATION_NAME
from fpsolve._parallel import all_reduce


class LinearMesh:
    """This rank's cells, each cut into `parts` along an edge, with shared points merged."""

    def __init__(self, fields: Fields, parts: int) -> None:
        self.fields, self.parts = fields, parts
        self._lattice, simplices = subdivision(fields.dimension, parts)
        self._first, index = _merge(fields, self._lattice, parts)
        self.u = self.sample(fields.nodes)
        self.points = fields.chart.to_user(self.u)
        self.simplices = index[:, simplices].reshape(-1, fields.dimension + 1)
        # Viewers expect positive volumes.
        turn_over(self.simplices, determinants(np.diff(self.points[self.simplices], axis=1)) < 0)

    def sample(self, nodal: Array, derivative: int | None = None) -> Array:
        """From values (cells, nodes, ...) to those at the points, or to a reference derivative."""
        table = self.fields.cells.basis.table(self._lattice, derivative)
        values = np.moveaxis(np.tensordot(table, nodal, axes=(1, 1)), 0, 1)
        return values.reshape(-1, *nodal.shape[2:])[self._first]

    def gradients(self, name: str) -> Array:
        """A field's derivatives by the solver coordinates, from one of the cells at each point."""
        nodes, axes = self.fields.nodes, range(self.fields.dimension)
        tangents = np.stack([self.sample(nodes - nodes[:, :1], axis) for axis in axes], axis=1)
        slopes = np.stack([self.sample(self.fields.values[name], axis) for axis in axes], axis=1)
        return np.linalg.solve(tangents, slopes[..., None])[..., 0]

    def cell_values(self, constants: Array) -> Array:
        """From one value a cell to values at the points."""
        return constants[self._first // len(self._lattice)]


def _merge(fields: Fields, lattice: Array, parts: int) -> tuple[Indices, Indices]:
    """Where each distinct point first occurs, and the distinct point of each (cell, lattice point).

    A point is known by its weights on the mesh's vertices, which no rounding can blur.
    """
    corners = vertex_numbers(fields.nodes[:, : fields.dimension + 1])
    weights = np.rint(barycentric(lattice) * parts).astype(np.intp)
    keys = np.sort((corners[:, None] * (parts + 1) + weights) * (weights > 0), axis=-1)
    first, index = distinct(keys.reshape(-1, fields.dimension + 1))
    return first, index.reshape(len(corners), len(lattice))


def vertex_numbers(points: Array) -> Indices:
    """A number for each of the points (..., dimension), the same for those equal but for rounding."""
    flat = points.reshape(-1, points.shape[-1])
    ranks = np.zeros(flat.shape, dtype=np.intp)
    for column, rank in zip(flat.T, ranks.T, strict=True):
        order = np.argsort(column)
        rank[order[1:]] = np.cumsum(np.diff(column[order]) > 1e-13 * np.abs(column).max(initial=0))
    return distinct(ranks)[1].reshape(points.shape[:-1])


def boundary_facets(fields: Fields, name: str, parts: int) -> Array:
    """This rank's share of a named boundary as straight facets: (facets, corners, dimension) in u."""
    dimension = fields.dimension
    lattice, simplices = subdivision(dimension - 1, parts)
    rows = np.asarray(fields.boundaries.get(name, ()), dtype=np.intp).reshape(-1, 2)
    facets = []
    for opposite in range(dimension + 1):
        points = barycentric(lattice) @ np.delete(unit_vertices(dimension), opposite, axis=0)
        u = fields.cells.basis.table(points) @ fields.nodes[rows[rows[:, 1] == opposite, 0]]
        facets.append(u[:, simplices].reshape(-1, dimension, dimension))
    return np.concatenate(facets)


def solved_box(fields: Fields, margin: float = 0.0) -> Array:
    """Where a truncation ends each solver axis, less a share of its length: (2, dimension). Collective.

    An end that is not truncated is infinite.
    """
    ends, corners = fields.solver_bounds(), boundary_facets(fields, TRUNCATION_NAME, 1)
    length, outward = ends[1] - ends[0], np.array([[-1.0], [1.0]])
    # A facet lies on an end if all its corners are near it. Any small share of the length would do.
    on_end = (np.abs(corners[:, :, None] - ends) < 0.01 * length).all(axis=1).any(axis=0)
    # A ragged truncation reaches an end with a vertex alone, and no other boundary does.
    others = [boundary_facets(fields, name, 1) for name in fields.boundaries if name != TRUNCATION_NAME]
    touched = [
        (np.abs(each[:, :, None] - ends) < 0.01 * length).any(axis=(0, 1))
        for each in (corners, np.vstack([corners[:0], *others]))
    ]
    on_end, by_truncation, by_others = (
        all_reduce(fields.comm, np.array([on_end, *touched], dtype=float), "max") > 0
    )
    is_cut = on_end | by_truncation & ~by_others
    return np.where(is_cut, ends - outward * margin * length, outward * np.inf)


def past_truncation(fields: Fields, u: Array) -> Mask:
    """For points outside the mesh, whether the nearest boundary is a truncation. Collective."""
    from scipy.spatial import KDTree

    rows = [
        (boundary_facets(fields, name, 1).mean(axis=1), name == TRUNCATION_NAME) for name in fields.boundaries
    ]
    rows = [row for part in fields.comm.allgather(rows) for row in part]
    if not any(is_cut and len(middles) for middles, is_cut in rows):
        return np.zeros(len(u), dtype=bool)
    labels = np.concatenate([np.full(len(middles), is_cut) for middles, is_cut in rows])
    return labels[KDTree(np.vstack([middles for middles, _ in rows])).query(u)[1]]


def boundary_names(fields: Fields) -> list[str]:
    """The names of the boundaries on any rank. Collective."""
    mine = [name for name, rows in fields.boundaries.items() if len(rows)]
    return sorted({name for names in fields.comm.allgather(mine) for name in names})
