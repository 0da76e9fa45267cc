"""A domain given by a mesh in place of inequalities.

A cell of second order is the image of x(λ) = Σ λ_k v_k + Σ 4 λ_i λ_j b_ij. The bulge b_ij of an edge is how
far its middle lies from that of its chord.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from fpsolve._arrays import ROUNDING, Array, Indices
from fpsolve._model.meshes.simplex import (
    VTK_EDGES,
    barycentric,
    barycentric_in,
    bulged,
    bulged_slopes,
    local_edges,
)
from fpsolve._model.meshes.topology import look_up, number

# Radians from one flat piece of a curved facet to the next. It strays by an eighth of their square, in radii.
_TURN = {2: 0.004, 3: 0.025}
_MOST_PIECES = 1_000_000


@dataclass(frozen=True, eq=False)
class MeshRegion:
    """Triangles or tetrahedra in the user's coordinates, one axis for each state.

    Every vertex is used and every cell has positive volume. `facets` is the whole boundary, each
    facet ordered so that its normal points out: (dy, -dx) along an edge, (b - a) x (c - a) on a triangle.
    """

    vertices: Array  # (vertices, dimension)
    cells: Indices  # (cells, dimension + 1)
    facets: Indices  # (facets, dimension)
    facet_names: tuple[str, ...]  # for each facet, one of `exits` or `walls`
    exits: tuple[str, ...]
    walls: tuple[str, ...]
    curved_edges: Indices = field(default_factory=lambda: np.zeros((0, 2), dtype=np.int64))
    bulges: Array = field(default_factory=lambda: np.zeros(0))  # (curved edges, dimension)

    @property
    def is_curved(self) -> bool:
        return bool(len(self.curved_edges))

    def bulges_of(self, simplices: Indices) -> Array:
        """(cells or facets, their `local_edges`, dimension)"""
        return self._bulges(simplices[:, local_edges(simplices.shape[1] - 1)])

    def _bulges(self, edges: Indices) -> Array:
        numbers = look_up(edges, self.curved_edges, np.arange(len(self.curved_edges)), -1)
        return np.append(self.bulges, np.zeros(self.vertices.shape[1])).reshape(-1, self.vertices.shape[1])[
            numbers
        ]

    def quadratic(self) -> tuple[Array, Indices]:
        """The points and the cells, with nodes on the edges in VTK's order if any is curved."""
        if not self.is_curved:
            return self.vertices, self.cells
        edges, numbers = number(self.cells[:, VTK_EDGES[self.cells.shape[1]]])
        middles = self.vertices[edges].mean(axis=1) + self._bulges(edges)
        return np.vstack([self.vertices, middles]), np.hstack([self.cells, len(self.vertices) + numbers])

    def flat_boundary(self) -> tuple[Array, Indices]:
        """The corners of flat pieces that follow the facets closely and face as they do; the facet of each.

        All facets are cut alike, which leaves no crack between them.
        """
        corners, n = self.vertices[self.facets], self.vertices.shape[1]
        if not self.is_curved:
            return corners, np.arange(len(corners))
        bulges, ends = self.bulges_of(self.facets), corners[:, local_edges(n - 1)]
        chords = ends[:, :, 1] - ends[:, :, 0]
        squares = (chords**2).sum(axis=-1, keepdims=True)
        across = bulges - chords * (bulges * chords).sum(axis=-1, keepdims=True) / squares
        turn = 8 * math.sqrt((across**2 / squares).sum(axis=-1).max())
        cuts = max(int(min(turn / _TURN[n] + 1, (_MOST_PIECES / len(corners)) ** (1 / (n - 1)))), 1)
        weights = _pieces(n, cuts)
        points = weights.reshape(-1, n) @ corners + bulged(weights.reshape(1, -1, n), bulges)
        return points.reshape(-1, n, n), np.repeat(np.arange(len(corners)), len(weights))

    def locate(self, point: Array) -> tuple[int, Array]:
        """The cell that the point is deepest in, or least outside, and its coordinates λ there."""
        corners = self.vertices[self.cells]
        weights = barycentric_in(corners, point)[:, 0]
        if self.is_curved and len(near := np.flatnonzero(weights.min(axis=1) > -2)):
            own, bulges, found = corners[near], self.bulges_of(self.cells[near]), weights[near, None]
            for _ in range(30):  # Newton's method
                miss = point - found @ own - bulged(found, bulges)
                step = (miss[:, :, None] @ np.linalg.pinv(bulged_slopes(own, found, bulges)))[:, :, 0]
                found = (found + np.concatenate([-step.sum(axis=-1, keepdims=True), step], axis=-1)).clip(
                    -3, 4
                )
            size = abs(own).max(axis=(1, 2))
            weights[near] = np.where(
                (abs(miss).max(axis=(1, 2)) <= 100 * ROUNDING * size)[:, None], found[:, 0], -3
            )
        cell = int(np.argmax(weights.min(axis=1)))
        return cell, weights[cell]


def _pieces(corners: int, cuts: int) -> Array:
    """The coordinates λ (pieces, corners, corners) of an interval or a triangle cut into like pieces."""
    if corners == 2:
        places = [[[i], [i + 1]] for i in range(cuts)]
    else:
        pairs = list(product(range(cuts), repeat=2))
        places = [[[i, j], [i + 1, j], [i, j + 1]] for i, j in pairs if i + j < cuts]
        places += [[[i + 1, j], [i + 1, j + 1], [i, j + 1]] for i, j in pairs if i + j < cuts - 1]
    return barycentric(np.array(places) / cuts)
