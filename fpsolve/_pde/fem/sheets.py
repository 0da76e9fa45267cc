"""Quadrature on the faces, edges and corners that absorb paths: ∫ f v / ω dS, with the ω of `stratified`.

Their cells are entities of the mesh's cells, and carry the Lagrange element of their own dimension, whose
nodes are among those of the cell.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpsolve._arrays import TINY, Array, Indices, Mask
from fpsolve._dynamics.domain.limits import snapped
from fpsolve._geometry.strata import Strata
from fpsolve._model.meshes.simplex import barycentric
from fpsolve._model.symbolic.chart import Chart
from fpsolve._pde.fem.element import Element

# Shares of the way to the middle of the cell. A formula is read at the first at which it is defined. That one
# lies just beyond an oblique face, so that a condition which holds from there on does so despite rounding.
_INWARD = -1e-12, 1e-12, 1e-9, 1e-6


def tilt(off: Mask, points: Array) -> tuple[Array, Array]:
    """ω and ∇ω/ω at reference points, from which vertices lie `off` each limit (cell, vertex, limit)."""
    factors = barycentric(points) @ off
    slopes = (off[:, 1:].astype(float) - off[:, :1]).mT
    return factors.prod(axis=-1), (1 / np.maximum(factors, TINY)) @ slopes


@dataclass(frozen=True)
class Sheet:
    """The cells of all strata of one dimension, each an entity of one of the mesh's cells."""

    element: Element | None  # a corner has none
    cells: Indices
    nodes: Indices  # (sheet's cell, its node) among those of the mesh's cell
    tested: Mask  # which of these lie in the stratum itself
    positions: Array  # of the nodes
    middles: Array  # of the mesh's cells
    on: Mask  # (..., limit)
    off: Mask  # as for `tilt`
    shares: Array  # an edge is in several cells of the mesh
    facet_parts: Indices
    strata: Strata

    @property
    def values(self) -> Array:
        return self.element.values if self.element else np.ones((1, 1))

    @cached_property
    def points(self) -> Array:
        """On the exact limits, which the polynomial cells only approach."""
        points, oblique = self.values @ self.positions, [limit.end is None for limit in self.strata.limits]
        if not (self.on & oblique).any():
            return points
        numbers = np.where(self.on, [limit.surface for limit in self.strata.limits], -1)
        onto = numbers.repeat(points.shape[1], axis=0)
        return self.strata.surfaces.project(points.reshape(len(onto), -1), onto).reshape(points.shape)

    @cached_property
    def frames(self) -> tuple[Array, Array]:
        """The area of the reference cell's image, per unit, and ∂ξ_a/∂u_i along it (cell, point, a, i)."""
        assert self.element
        tangents = self.element.gradients @ (self.positions - self.positions[:, :1])[:, None]
        metric = tangents @ tangents.mT
        return self.shares[:, None] * np.sqrt(np.linalg.det(metric)), np.linalg.solve(metric, tangents)

    @cached_property
    def tilts(self) -> Array:
        return tilt(self.off, self.element.points)[0] if self.element else np.ones((len(self.cells), 1))

    @cached_property
    def weights(self) -> Array:
        return self.frames[0] * self.element.weights / self.tilts if self.element else self.shares[:, None]

    def read(self, function: Callable[[Array], Array]) -> Array:
        """A function (..., k) of solver coordinates at the points, where its formula may be about to end."""
        values = function(self.points + _INWARD[0] * (self.middles - self.points))
        for share in _INWARD[1:]:
            if np.isnan(values).any():
                values = np.where(
                    np.isnan(values), function(self.points + share * (self.middles - self.points)), values
                )
        return values

    def evaluated(self, chart: Chart, function: Callable[[Array], Array]) -> Array:
        """The same for a function of the user's states, which are exact on a face where one is constant."""
        return self.read(lambda u: function(snapped(chart.to_user(u), self.strata.limits, self.on[:, None])))

    def trace(self, by_cell: Array) -> Array:
        """The values of functions at the points."""
        return self.values @ by_cell[self.cells[:, None], self.nodes]

    def density(self, by_cell: Array) -> Array:
        """The same for the part of a density that lies in the stratum, times ω."""
        return self.values @ (self.tested[..., None] * by_cell[self.cells[:, None], self.nodes])

    def add_load(self, loads: Array, at_points: Array, tests: bool = True) -> None:
        """Add ∫ f v to loads by cell, with the test functions or else the trial functions."""
        own = self.values.T @ (self.weights[..., None] * at_points)
        np.add.at(loads, (self.cells[:, None], self.nodes), own * self.tested[..., None] if tests else own)

    def add_matrices(self, blocks: Array, matrices: Array) -> None:
        where = self.cells[:, None, None], self.nodes[:, :, None], self.nodes[:, None]
        np.add.at(blocks, where, matrices * self.tested[..., None])
