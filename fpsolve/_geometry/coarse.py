"""The coarse mesh, which every rank holds, and the exact map from its straight cells to curved ones.

    x(λ) = Σ λ_k v_k + Σ_e Π_k∈e (λ_k / μ_k) (P(y) - y),    with y = Σ_k∈e μ_k v_k.

Here e runs over the curved edges and then the faces, P projects on to their surfaces, and μ shares the weight
of the other vertices evenly among those of e. That is the blending function method of B. Szabó and I.
Babuška, Finite Element Analysis, 1991.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fpsolve._arrays import TINY, Array, Indices, Mask
from fpsolve._dynamics.domain.surfaces import INSIDE, TRUNCATION, Part, Surfaces
from fpsolve._geometry.cut import CutMesh
from fpsolve._model.meshes.simplex import barycentric_in, bulged, local_edges, local_facets
from fpsolve._model.meshes.topology import neighbours


@dataclass(frozen=True)
class CoarseMesh:
    vertices: Array
    cells: Indices
    parts: tuple[Part, ...]
    facet_parts: Indices  # (cells, n + 1), INSIDE off the boundary
    # The surfaces on which curved edges (cells, edges, 2) and faces (cells, 4, 1) lie, or -1.
    edge_surfaces: Indices | None = None
    face_surfaces: Indices | None = None
    # On the same vertices, with any cells that were left out. Mmg starts from it.
    whole: CutMesh | None = None
    metric: Array | None = None  # the logarithm of the one that it was made for, by vertex
    bulges: Array | None = None  # (cells, edges, n), of a user's mesh of second order

    @property
    def is_whole(self) -> bool:
        return not self.whole or len(self.whole.cells) == len(self.cells)

    @property
    def is_adapted(self) -> bool:
        return self.metric is not None

    def only(self, kept: Mask) -> CoarseMesh:
        """With these cells, and truncated where they met the others."""
        across = neighbours(self.cells)
        parts = np.where((across >= 0) & ~kept[across], self.parts.index(TRUNCATION), self.facet_parts)
        shapes = {name: getattr(self, name) for name in ("edge_surfaces", "face_surfaces", "bulges")}
        shapes = {name: each[kept] for name, each in shapes.items() if each is not None}
        return replace(self, cells=self.cells[kept], facet_parts=parts[kept], **shapes)

    @property
    def box(self) -> Array:
        """Around the vertices. Its faces follow the domain's surfaces in their numbering."""
        return np.array([self.vertices.min(axis=0), self.vertices.max(axis=0)])

    def place(self, surfaces: Surfaces, cells: Indices, weights: Array, highest: int = 2) -> Array:
        """The points with barycentric coordinates `weights` (cells, points, n + 1), once cells are curved.

        The displacement of each edge, then of each face, is carried into the cell by a smooth blend.
        So any refinement of valid cells is valid, and keeps the full order. Only the entities up to the
        dimension `highest` count.
        """
        points = weights @ self.vertices[self.cells[cells]]
        if self.bulges is not None:
            return points + bulged(weights, self.bulges[cells])
        kinds = (self.edge_surfaces, local_edges(points.shape[-1])), (self.face_surfaces, local_facets(3))
        for lower, (carriers, entities) in enumerate(kinds[:highest]):
            if carriers is None:
                break
            for onto, vertices in zip(carriers[cells].swapaxes(0, 1), entities, strict=True):
                if not len(curved := np.flatnonzero(onto[:, 0] >= 0)):
                    continue
                foot, blend = _blend(weights[curved], vertices)
                placed = self.place(surfaces, cells[curved], foot, lower)
                points[curved] += blend * displacement(surfaces, placed, onto[curved])
        return points

    def cells_near(self, points: Array) -> Indices:
        """For each point, the cell that it is deepest in, or least outside."""
        return barycentric_in(self.vertices[self.cells], points[None]).min(axis=2).argmax(axis=0)

    def touches(self, part: Part) -> bool:
        return part in self.parts and bool((self.facet_parts == self.parts.index(part)).any())

    def corners(self) -> Array:
        """The ends of an interval; in the plane, the points where the boundary kinks or changes its name."""
        owners, opposite = np.nonzero(self.facet_parts != INSIDE)
        if self.vertices.shape[1] == 1:
            return self.vertices[self.cells[owners, 1 - opposite]]
        ends = np.take_along_axis(self.cells[owners], local_facets(2)[opposite], axis=1)
        along = self.vertices[ends[:, ::-1]] - self.vertices[ends]
        along /= np.linalg.norm(along, axis=-1, keepdims=True)
        bends = np.zeros_like(self.vertices)
        np.add.at(bends, ends, along)
        names = np.unique([ends.ravel(), self.facet_parts[owners, opposite].repeat(2)], axis=1)
        renamed = np.bincount(names[0], minlength=len(bends)) > 1
        # Two unit tangents that sum to 0.7 turn by 41°. The threshold is a heuristic.
        return self.vertices[renamed | (np.linalg.norm(bends, axis=1) > 0.7)]


def members(dimension: int) -> Mask:
    """The vertices of each entity of a cell, which are the bits of its number. Entity 0 has none."""
    return (np.arange(2 ** (dimension + 1))[:, None] >> np.arange(dimension + 1)) % 2 == 1


def _blend(weights: Array, vertices: Indices) -> tuple[Array, Array]:
    """The point on an edge or a face that stands for each point of the cell, and its influence there."""
    own = weights[..., vertices]
    shared = own + (1 - own.sum(axis=-1, keepdims=True)) / len(vertices)
    foot = np.zeros_like(weights)
    foot[..., vertices] = shared
    return foot, np.clip(own / np.maximum(shared, TINY), 0, 1).prod(axis=-1, keepdims=True)


def displacement(surfaces: Surfaces, points: Array, onto: Indices) -> Array:
    flat = points.reshape(-1, points.shape[-1])
    return (surfaces.project(flat, onto.repeat(points.shape[1], axis=0)) - flat).reshape(points.shape)
