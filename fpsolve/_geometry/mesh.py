"""The distributed mesh: a refinement of the coarse one, whose cells each know their place in it.

DOLFINx refines the straight cells (A. Plaza and G. Carey, Local refinement of simplicial grids based on the
skeleton, Applied Numerical Mathematics 32, 2000), and each takes its shape from the coarse cell around it.
"""

from __future__ import annotations

from functools import cached_property

from fpsolve._dynamics.domain.surfaces import Part

from mpi4py import MPI  # isort: skip

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._bulk import bulk
from fpsolve._dynamics.domain.surfaces import INSIDE, TRUNCATION, Surfaces
from fpsolve._geometry import bisection
from fpsolve._geometry.coarse import CoarseMesh, members
from fpsolve._model.meshes.simplex import CELL_NAMES, barycentric, barycentric_in, edge_lengths, local_facets
from fpsolve._model.meshes.topology import distinct
from fpsolve._parallel import together

_CELLS_AT_ONCE = 20_000  # to bound the memory


def _create(comm: MPI.Intracomm, vertices: Array, cells: Indices) -> dolfinx.mesh.Mesh:
    n = vertices.shape[1]
    share = slice(None) if comm.rank == 0 else slice(0)
    element = ufl.Mesh(basix.ufl.element("Lagrange", CELL_NAMES[n], 1, shape=(n,)))
    return dolfinx.mesh.create_mesh(comm, cells[share], element, vertices[share])


class _Locator:
    """Finds the coarse cell around a point, so that no tag need follow a cell from rank to rank."""

    def __init__(self, coarse: CoarseMesh, surfaces: Surfaces) -> None:
        self.coarse, self.surfaces = coarse, surfaces.with_box(coarse.box)
        self.given = surfaces
        self.serial = _create(MPI.COMM_SELF, coarse.vertices, coarse.cells)
        self._tree = dolfinx.geometry.bb_tree(self.serial, self.serial.topology.dim)

    def cells_around(self, points: Array) -> Indices:
        found = [np.zeros(0, dtype=np.int64)]
        for first in range(0, len(points), _CELLS_AT_ONCE):
            chunk = points[first : first + _CELLS_AT_ONCE]
            padded = np.pad(chunk, ((0, 0), (0, 3 - chunk.shape[1])))
            hits = dolfinx.geometry.compute_collisions_points(self._tree, padded)
            cells = self.serial.topology.original_cell_index[hits.array]
            asking = np.repeat(np.arange(len(chunk)), np.diff(hits.offsets))
            corners = self.coarse.vertices[self.coarse.cells[cells]]
            depths = barycentric_in(corners, chunk[asking, None]).min(axis=(1, 2))
            found.append(cells[np.lexsort((-depths, asking))[hits.offsets[:-1]]])
        return np.concatenate(found)

    @cached_property
    def corners(self) -> Array:
        return self.coarse.corners()


class Mesh:
    """This rank's cells. DOLFINx holds them straight; `nodes` curves them."""

    def __init__(self, locator: _Locator, straight: dolfinx.mesh.Mesh, comm: MPI.Intracomm) -> None:
        self._locator, self.straight, self.comm = locator, straight, comm
        self.dimension = straight.topology.dim
        self.coarse = coarse = locator.coarse
        self.parts = coarse.parts
        self.corners = _corners(straight)
        self.coarse_cells = locator.cells_around(self.corners.mean(axis=1))
        self._weights = barycentric_in(coarse.vertices[coarse.cells[self.coarse_cells]], self.corners)
        # The margin is for rounding in a tiny cell.
        self._touching = self._weights < 1e-3 * np.ptp(self._weights, axis=1, keepdims=True)
        self.facet_parts = self.inherited(coarse.facet_parts[self.coarse_cells])
        self.regimes = np.zeros(len(self.corners), dtype=np.int64)  # see `copies` for a mesh with several

    def inherited(self, parts: Indices) -> Indices:
        """Facet f lies in its coarse cell's facet k, and has that part, if it has no weight on vertex k."""
        lying = self._touching[:, local_facets(self.dimension)].all(axis=2)
        return np.where(lying, parts[:, None], INSIDE).max(axis=2)

    @staticmethod
    def from_coarse(comm: MPI.Intracomm, coarse: CoarseMesh, surfaces: Surfaces) -> Mesh:
        locator = _Locator(coarse, surfaces)
        straight = locator.serial if comm.size == 1 else _create(comm, coarse.vertices, coarse.cells)
        return Mesh(locator, straight, comm)

    def with_coarse(self, coarse: CoarseMesh) -> Mesh:
        """Another mesh of the same domain."""
        return Mesh.from_coarse(self.comm, coarse, self.surfaces)

    def touches(self, part: Part) -> bool:
        return self.coarse.touches(part)

    def __len__(self) -> int:
        return len(self.corners)

    @cached_property
    def vertex_numbers(self) -> Indices:
        """Those of each straight cell, through all ranks."""
        local = self.straight.geometry.dofmaps[0]
        return self.straight.geometry.index_map().local_to_global(local.ravel()).reshape(local.shape)

    @cached_property
    def diameters(self) -> Array:
        return edge_lengths(self.corners).max(axis=1)

    @cached_property
    def is_curved(self) -> Mask:
        carriers = [on for on in (self.coarse.edge_surfaces, self.coarse.face_surfaces) if on is not None]
        is_curved = np.zeros(len(self.coarse.cells), dtype=bool)
        for on in carriers:
            is_curved |= (on >= 0).any(axis=(1, 2))
        if self.coarse.bulges is not None:
            is_curved |= self.coarse.bulges.any(axis=(1, 2))
        return is_curved[self.coarse_cells]

    def nodes(self, reference: Array, cells: Indices | slice = slice(None)) -> Array:
        """The images (cells, points, n) of points of the reference cell."""
        weights = barycentric(reference) @ self._weights[cells]
        return self.coarse.place(self._locator.surfaces, self.coarse_cells[cells], weights)

    def coarse_entities(self) -> Indices:
        """For each entity of each cell (see `members`), the one of the coarse cell that it lies in."""
        supports = ~self._touching @ 2 ** np.arange(self.dimension + 1)
        return np.bitwise_or.reduce(supports[:, None] * members(self.dimension), axis=2)

    @property
    def surfaces(self) -> Surfaces:
        """Of the domain, without the faces of the box."""
        return self._locator.given

    def only(self, kept: Mask, cut: Mask) -> tuple[Mesh, Indices]:
        """With these cells on the ranks that have them, truncated at the `cut` facets; and their places."""
        chosen = np.flatnonzero(kept).astype(np.int32)
        straight, places, *_ = dolfinx.mesh.create_submesh(self.straight, self.dimension, chosen)
        cells = places.sub_topology_to_topology(np.arange(len(chosen), dtype=np.int32), False)
        mesh = Mesh(self._locator, straight, self.comm)
        mesh.facet_parts[cut[cells] & (mesh.facet_parts == INSIDE)] = self.parts.index(TRUNCATION)
        return mesh, cells

    def split(self, urgency: Array) -> Mesh:
        """Halve the edges (cell, edge) of a positive urgency, the most urgent first, and no others.

        So a thin cell can get thinner, where DOLFINx would split its longest edge too. Rank 0 does the work.
        """
        rows, n = bulk(self.comm).gather((self.corners, urgency)), self.dimension
        vertices, cells = np.zeros((0, n)), np.zeros((0, n + 1), dtype=np.int64)
        with together(self.comm):
            if rows:
                corners, urgency = map(np.concatenate, zip(*rows, strict=True))
                first, numbers = distinct(corners.reshape(-1, n))
                vertices, cells = corners.reshape(-1, n)[first], numbers.reshape(-1, n + 1)
                vertices, cells = bisection.in_order(vertices, cells, urgency)
        return Mesh(self._locator, _create(self.comm, vertices, cells), self.comm)

    def halved(self) -> Mesh:
        """With every edge split."""
        everywhere = np.ones(len(self), dtype=bool)
        return self.refined(everywhere, everywhere)

    def refined(self, halved: Mask, quartered: Mask, grading: int = 0) -> Mesh:
        """Split the longest edge of the `halved` cells, and every edge of the `quartered` ones.

        A corner of the boundary whose cell is split gets `grading` more levels, and the end of an
        interval three times as many, since a singularity there would otherwise take a solve for each.
        """
        straight = _refine(self.straight, halved, quartered)
        if grading and self.dimension < 3:
            tips = self._locator.corners
            chosen = _touching(self.corners[halved], tips).any(axis=0)
            tips = tips[self.comm.allreduce(chosen.astype(int)) > 0]
            for _ in range(grading * (3 if self.dimension == 1 else 1) if len(tips) else 0):
                at_tips = _touching(_corners(straight), tips).any(axis=1)
                straight = _refine(straight, at_tips, at_tips)
        return Mesh(self._locator, straight, self.comm)


def _corners(straight: dolfinx.mesh.Mesh) -> Array:
    return straight.geometry.x[straight.geometry.dofmaps[0], : straight.topology.dim]


def _touching(corners: Array, points: Array) -> Mask:
    """Whether each cell has each point for a vertex."""
    return (corners[:, :, None] == points).all(axis=-1).any(axis=1)


def _refine(straight: dolfinx.mesh.Mesh, halved: Mask, quartered: Mask) -> dolfinx.mesh.Mesh:
    topology = straight.topology
    if topology.dim == 1:
        edges = np.flatnonzero(halved | quartered)
    else:
        topology.create_entities(1)
        topology.create_connectivity(topology.dim, 1)
        ends = np.array(basix.topology(basix.CellType[CELL_NAMES[topology.dim]])[1])
        of_cells = topology.connectivity(topology.dim, 1).array.reshape(-1, len(ends))
        corners = _corners(straight)[halved]
        longest = np.linalg.norm(corners[:, ends[:, 0]] - corners[:, ends[:, 1]], axis=-1).argmax(axis=1)
        edges = np.union1d(of_cells[halved, longest], of_cells[quartered])
    balance = None
    if straight.comm.size > 1:
        balance = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.none, 2)
    return dolfinx.mesh.refine(straight, edges.astype(np.int32), partitioner=balance)[0]
