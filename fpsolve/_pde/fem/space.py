"""A continuous finite element space on curved cells.

The cells are isoparametric: the map u(ξ) = Σ u_i φ_i(ξ) from the reference cell has the degree of the
functions, which keeps the full order along a curved boundary (Ciarlet and Raviart 1972, Comput. Methods
Appl. Mech. Engrg. 1, 217). DOLFINx numbers the unknowns and exchanges them between ranks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

from fpsolve._arrays import TINY, Array, Indices, Mask
from fpsolve._geometry.copies import Copies
from fpsolve._geometry.mesh import Mesh
from fpsolve._model.meshes.simplex import barycentric, determinants, inverted, local_facets
from fpsolve._model.symbolic.chart import Chart
from fpsolve._parallel import all_reduce
from fpsolve._pde.fem.element import element, interpolation
from fpsolve._pde.fem.ghosts import Ghosts, copied
from fpsolve._pde.fem.sheets import Sheet

_POINTS_AT_ONCE = 40_000  # enough to hide the cost of a NumPy call, few enough to stay near the cache
_LARGE = 500_000  # unknowns on a rank, from which memory matters more than a cache's speed
_MANY_NODES = 30_000  # of all cells, from which a sparse matrix repays loading SciPy


@dataclass(frozen=True)
class Facets:
    """Quadrature on some facets. Arrays run over (facet, point, ...)."""

    cells: Indices
    sides: Indices
    points: Array
    normals: Array  # outward, times the point's share of the area
    values: Array  # of the basis functions
    inverse_jacobians: Array
    tests: Array  # the values of the test functions

    @property
    def areas(self) -> Array:
        return np.linalg.norm(self.normals, axis=-1)

    def trace(self, by_cell: Array) -> Array:
        """The values of functions at the points."""
        return self.values @ by_cell[self.cells]


class Space:
    """Functions are laid out by cell (cells, nodes, columns), or by owned unknown (size, columns)."""

    sheets: tuple[Sheet, ...] = ()  # see `stratified` for a space that has any

    def __init__(self, mesh: Mesh, degree: int) -> None:
        self.mesh, self.comm = mesh, mesh.comm
        self.element = element(mesh.dimension, degree)
        self.dolfinx = dolfinx.fem.functionspace(mesh.straight, self.element.ufl)
        self.index_map, self.dofs = self.dolfinx.dofmap.index_map, self.dolfinx.dofmap.list
        if isinstance(mesh, Copies):
            self.index_map, self.dofs = copied(
                self.index_map, self.dofs[mesh.originals], mesh.regimes, mesh.comm
            )
        self.ghosts = Ghosts(self.index_map if self.comm.size > 1 else None)
        self.size: int = self.index_map.size_local
        self.unknowns: int = self.index_map.size_global
        self.is_large = self.size > _LARGE
        self._states: tuple[Chart, Array] | None = None
        self._facets: dict[bytes, Facets] = {}

    @cached_property
    def nodes(self) -> Array:
        return self.by_chunks(partial(self.mesh.nodes, self.element.nodes))

    def nodes_of(self, cells: Indices | slice) -> Array:
        if self.is_large and not self.mesh.is_curved[cells].any():
            return self.mesh.nodes(self.element.nodes, cells)
        return self.nodes[cells]

    @cached_property
    def weights(self) -> Array:
        """Of the quadrature points (cells, points)."""
        return self.by_chunks(
            lambda cells: np.abs(determinants(self.jacobians(cells))) * self.element.weights
        )

    @cached_property
    def linear(self) -> Space:
        """The space of degree 1 on the same mesh."""
        return Space(self.mesh, 1)

    def chunks(self) -> Iterator[slice]:
        step = _POINTS_AT_ONCE // len(self.element.weights)
        return (slice(first, first + step) for first in range(0, len(self.mesh), step))

    def by_chunks(self, function: Callable[[slice], Array]) -> Array:
        """A function with a row for each cell, evaluated so that its temporaries stay small."""
        first, *others = list(self.chunks()) or [slice(0)]
        rows = function(first)
        if not others:
            return rows
        whole = np.empty((len(self.mesh), *rows.shape[1:]), rows.dtype)
        whole[first] = rows
        for cells in others:
            whole[cells] = function(cells)
        return whole

    def points(self, cells: slice = slice(None)) -> Array:
        return self.element.values @ self.nodes_of(cells)

    def states(self, chart: Chart, cells: slice = slice(None)) -> Array:
        """The quadrature points in the user's coordinates."""
        if self.is_large and cells != slice(None):
            return chart.to_user(self.points(cells))
        if self._states and self._states[0] == chart:
            return self._states[1][cells]
        states = self.by_chunks(lambda some: chart.to_user(self.points(some)))
        self._states = None if self.is_large else (chart, states)
        return states[cells]

    def jacobians(self, cells: slice) -> Array:
        """∂u_i/∂ξ_a at the quadrature points, indexed (cell, point, a, i). Straight cells have one point."""
        nodes, gradients = self.nodes_of(cells), self.element.gradients
        if not self.mesh.is_curved[cells].any():
            return (nodes[:, 1 : self.mesh.dimension + 1] - nodes[:, :1])[:, None]
        flat = gradients.reshape(-1, self.element.size) @ (nodes - nodes[:, :1])
        return flat.reshape(len(nodes), *gradients.shape[:2], self.mesh.dimension)

    def facets(self, chosen: Mask) -> Facets:
        """The last few are kept, since coefficients that change in time ask for the same at every step."""
        if self.is_large:
            return self._facets_at(*np.nonzero(chosen))
        if (key := np.packbits(chosen).tobytes()) not in self._facets:
            self._facets = dict(list(self._facets.items())[-2:]) | {key: self._facets_at(*np.nonzero(chosen))}
        return self._facets[key]

    def _facets_at(self, cells: Indices, sides: Indices) -> Facets:
        tables = self.element.facet_values[sides], self.element.facet_gradients[sides]
        return self._quadrature(cells, sides, *tables, self.element.facet_weights)

    def on_pieces(self, cells: Indices, sides: Indices, pieces: Array) -> tuple[Facets, Array]:
        """Quadrature on simplices within facets, whose vertices have the coordinates λ in them.

        The gradients of the basis functions on the reference cell follow.
        """
        reference, vertices = self.element, local_facets(self.mesh.dimension)
        rule = barycentric(reference.facet_points[0])[:, vertices[0]]
        values, gradients = reference.at(rule @ pieces @ reference.nodes[vertices[sides]])
        weights = np.abs(np.linalg.det(pieces))[:, None] * reference.facet_weights
        return self._quadrature(cells, sides, values, gradients, weights), gradients

    def _quadrature(
        self, cells: Indices, sides: Indices, values: Array, gradients: Array, weights: Array
    ) -> Facets:
        nodes = self.nodes_of(cells)
        inverse, determinant = inverted(gradients @ (nodes - nodes[:, :1])[:, None])
        normals = np.einsum("fqia,fa->fqi", inverse, self.element.normals[sides])
        normals *= (np.abs(determinant) * weights)[..., None]
        return Facets(cells, sides, values @ nodes, normals, values, inverse, values)

    def gather(self, by_cell: Array) -> Array:
        """Sum the cells' contributions to each unknown."""
        columns, local = by_cell.shape[2], self.size + self.index_map.num_ghosts
        if self.dofs.size > _MANY_NODES and not self.is_large:
            sums = self._summation @ by_cell.reshape(self.dofs.size, columns)
        else:
            sums = np.empty((local, columns))
            for k in range(columns):
                sums[:, k] = np.bincount(self.dofs.ravel(), by_cell[..., k].ravel(), local)
        return self.ghosts.summed(sums)

    @cached_property
    def _summation(self) -> Any:
        from scipy.sparse import csc_array

        places = np.arange(self.dofs.size + 1, dtype=np.int32)
        shape = self.size + self.index_map.num_ghosts, self.dofs.size
        return csc_array((np.ones(self.dofs.size), self.dofs.ravel(), places), shape=shape)

    def spread(self, owned: Array) -> Array:
        """Copy each unknown's value to the cells around it."""
        return self.ghosts.extended(owned).take(self.dofs, axis=0)

    @cached_property
    def multiplicity(self) -> Array:
        """The number of cells around each unknown."""
        return self.gather(np.ones((*self.dofs.shape, 1)))

    def averaged(self, by_cell: Array) -> Array:
        """The mean of the cells' values at each unknown."""
        return self.gather(by_cell) / self.multiplicity

    def share(self, owned: Array) -> Array:
        """Divide a value at each unknown among the cells around it, and sum by cell."""
        return self.spread(owned / self.multiplicity).sum(axis=1)

    def pooled_at_vertices(self, owned: Array) -> Array:
        """Move a value at each unknown to the vertices around it, in linear proportions."""
        nodes, by_cell = self.element.nodes, self.spread(owned / self.multiplicity)
        pooled = np.zeros_like(by_cell)
        pooled[:, : nodes.shape[1] + 1] = barycentric(nodes).T @ by_cell
        return self.gather(pooled)

    def load(self, at_points: Array, cells: slice = slice(None)) -> Array:
        """∫ f v by cell, from f at the quadrature points."""
        return self.element.values.T @ (self.weights[cells, :, None] * at_points)

    def mass(self, by_cell: Array) -> Array:
        """∫ u v by cell."""
        values = self.element.values
        return np.stack(
            [((u @ values.T) * self.weights) @ values for u in np.moveaxis(by_cell, 2, 0)], axis=2
        )

    def mass_times(self, owned: Array) -> Array:
        """The same by unknown for a density, and so with the transpose."""
        return self.gather(self.mass(self.spread(owned)))

    def gram_times(self, owned: Array) -> Array:
        """With the matrix of the inner product of densities."""
        return self.mass_times(owned)

    def mass_matrices(self) -> Array:
        return self.element.mass(self.weights)

    def point_masses(self, density: Array) -> Array:
        """The mass (cells, points) that each quadrature point has under a density of one column."""
        return self.weights * (density[..., 0] @ self.element.values.T)

    def integrals(self, by_cell: Array) -> Array:
        """∫ u over the whole mesh, for each column."""
        return self.total(np.einsum("ci,cik->k", self.weights @ self.element.values, by_cell))

    def norms(self, by_cell: Array) -> Array:
        """∫ |u| over each cell, for each column."""
        return self.by_chunks(
            lambda c: np.einsum("cq,cqk->ck", self.weights[c], np.abs(self.element.values @ by_cell[c]))
        )

    def interpolate(self, by_cell: Array, source: Space) -> Array:
        return interpolation(source.element, self.element) @ by_cell

    def interpolate_density(self, by_cell: Array, source: Space) -> Array:
        return self.interpolate(by_cell, source)

    def resting(self, by_cell: Array) -> Array:
        """The mass of each density that lies on the boundary."""
        return np.zeros(by_cell.shape[2])

    def drawn(self, by_cell: Array) -> Array:
        """Densities as ordinary functions."""
        return by_cell

    def total(self, local: Array | float) -> Array:
        """The sum over ranks."""
        return all_reduce(self.comm, local)

    def shares(self, by_cell: Array) -> Array:
        """Numbers, one for each cell, scaled to sum to 1 over all ranks."""
        return by_cell / max(float(self.total(by_cell.sum())), TINY)

    def dot(self, left: Array, right: Array) -> Array:
        """The products of all columns, in the layout by owned unknown."""
        return self.total(left.T @ right)

    def nearest_vertex(self, point: Array, allowed: Mask) -> Array:
        """A column that is 1 at the allowed vertex unknown nearest to the point."""
        vertices = self.mesh.dimension + 1
        distances = self.by_chunks(lambda c: np.linalg.norm(self.nodes_of(c)[:, :vertices] - point, axis=-1))
        distances[self.spread(allowed[:, None].astype(float))[:, :vertices, 0] == 0] = np.inf
        _, winner = self.comm.allreduce((distances.min(initial=np.inf), self.comm.rank), op=MPI.MINLOC)
        by_cell = np.zeros((*self.dofs.shape, 1))
        if winner == self.comm.rank and np.isfinite(distances).any():
            by_cell[np.unravel_index(distances.argmin(), distances.shape)] = 1
        return self.gather(by_cell)
