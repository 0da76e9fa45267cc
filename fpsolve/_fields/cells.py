"""The shapes of one rank's cells: their volumes, and the maps to them and back.

A cell is the isoparametric image F(ξ) = Σ u_k φ_k(ξ) of the unit simplex (P. Ciarlet, The Finite Element
Method for Elliptic Problems, 1978, section 4.3). Newton's method inverts F, from the straight cell's answer.
Its safeguards are heuristics, as is the factor of 2 by which a cell may bulge more between its nodes than at
them.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._fields.boxes import BoxTree
from fpsolve._fields.polynomials import Basis
from fpsolve._model.meshes.simplex import barycentric, determinants

# A point this far outside a cell, in barycentric coordinates, still counts as inside:
# a polynomial boundary strays a little from the true one.
SLACK = 1e-4
_STRAIGHT = 1e-8  # a bulge that is put down to the rounding of a small cell's nodes
_STRONGLY_CURVED = 0.3  # a bulge at which the straight cell gives a poor start
_NEWTON_STEPS = 20  # several times what quadratic convergence needs


class Cells:
    """Curved simplices, each a polynomial image of the unit simplex."""

    def __init__(self, nodes: Array, reference: Array, degree: int) -> None:
        self.basis = Basis(reference, degree)
        self.nodes, self._reference = nodes, reference
        self._last_slopes = np.empty(0), np.empty(0)
        # Relative to the first vertex, so that tiny cells keep their digits.
        self._offsets = nodes - nodes[:, :1]
        edges = self._offsets[:, 1 : self.basis.dimension + 1]
        self._inverse = np.linalg.inv(edges)
        self._volume_ratio = np.abs(np.linalg.det(edges))
        # How far each cell departs from the simplex of its vertices, in barycentric coordinates.
        departure = barycentric(self._offsets @ self._inverse) - barycentric(reference)
        self._bulges = np.abs(departure).max(axis=1)
        self.bulge = self._bulges.max(axis=1)
        self.curved = self.bulge > _STRAIGHT
        self._overhang = 2 * np.abs(self._offsets - reference @ edges).max(axis=1)

    def volume_ratios(self, points: Array, cells: Indices) -> Array:
        """|det| of each cell's map at the reference points: (cells, points)."""
        ratios = np.repeat(self._volume_ratio[cells, None], len(points), axis=1)
        curved = self.curved[cells]
        if curved.any():
            tangents = np.tensordot(self._offsets[cells[curved]], self._slopes(points), axes=(1, 2))
            ratios[curved] = np.abs(determinants(np.moveaxis(tangents, -1, 1)))
        return ratios

    def _slopes(self, points: Array) -> Array:
        """The basis functions' derivatives: (axis, point, function). Batches share their points."""
        if self._last_slopes[0] is not points:
            tables = [self.basis.table(points, axis) for axis in range(self.basis.dimension)]
            self._last_slopes = points, np.array(tables)
        return self._last_slopes[1]

    def jacobians(self, cells: Indices, points: Array) -> Array:
        """du_i/dξ_j at one reference point in each of the cells."""
        return self.basis.gradient(self._coefficients[:, cells], points[:, None])

    def find(self, u: Array) -> tuple[Indices, Array, Array]:
        """For each point its cell, reference coordinates, and least barycentric one (-inf outside)."""
        found, cells = self._tree.search(u)
        offsets = u[found] - self.nodes[cells, 0]
        points = np.einsum("ki,kij->kj", offsets, self._inverse[cells])
        depths = barycentric(points).min(axis=1)
        within_reach = (barycentric(points) > -2 * self._bulges[cells] - SLACK).all(axis=1)
        bent = np.flatnonzero(self.curved[cells] & within_reach)
        points[bent] = self._pull_back(cells[bent], offsets[bent], points[bent])
        depths[bent] = barycentric(points[bent]).min(axis=1)

        near = np.flatnonzero(depths >= -SLACK)
        near = near[np.lexsort((-depths[near], found[near]))]
        best = near[np.diff(found[near], prepend=-1) > 0]
        cell, point, depth = np.zeros(len(u), np.intp), np.zeros_like(u), np.full(len(u), -np.inf)
        cell[found[best]], point[found[best]], depth[found[best]] = cells[best], points[best], depths[best]
        return cell, point, depth

    def _pull_back(self, cells: Indices, offsets: Array, guess: Array) -> Array:
        """Newton's method on the cells' maps; NaN where it does not settle near the cell."""
        points, active = _near_simplex(guess, 0.0), np.arange(len(cells))
        for cell in np.unique(cells[self.bulge[cells] > _STRONGLY_CURVED]):
            points[cells == cell] = self._from_nearest_node(cell, offsets[cells == cell])
        for _ in range(_NEWTON_STEPS):
            if not len(active):
                break
            here, coefficients = points[active], self._coefficients[:, cells[active]]
            miss = offsets[active] - self.basis.evaluate(coefficients, here[:, None])
            step = np.linalg.solve(self.basis.gradient(coefficients, here[:, None]), miss[..., None])[..., 0]
            # Far outside a cell its polynomial map means nothing, so a point that pulls away is let go.
            points[active], length = _near_simplex(here + step, 0.25), np.abs(step).max(axis=1)
            outside = barycentric(here + step).min(axis=1) < -0.25
            lost = outside & (np.abs(points[active] - here).max(axis=1) < 0.2 * length)
            points[active[lost]] = np.nan
            active = active[(length > 1e-8) & ~lost]  # the next step would be its square
        points[active] = np.nan
        return points

    def _from_nearest_node(self, cell: int, offsets: Array) -> Array:
        """The shortest of the Newton steps from the nodes, for a cell bent by more than its thickness."""
        jacobians = self.jacobians(np.full(len(self._reference), cell), self._reference)
        steps = (offsets - self._offsets[cell, :, None]) @ np.linalg.inv(jacobians).mT
        nearest = np.abs(steps).max(axis=-1).argmin(axis=0)
        return _near_simplex(self._reference[nearest] + steps[nearest, np.arange(len(offsets))], 0.25)

    @cached_property
    def _coefficients(self) -> Array:
        return self.basis.coefficients(self._offsets)

    @cached_property
    def _tree(self) -> BoxTree:
        corners = self.nodes[:, : self.basis.dimension + 1]
        low, high = corners.min(axis=1), corners.max(axis=1)
        margin = self._overhang + 2 * SLACK * (high - low)
        return BoxTree(low - margin, high + margin)


def _near_simplex(points: Array, margin: float) -> Array:
    """The points, drawn in to where no barycentric coordinate is much below -margin."""
    weights = np.maximum(barycentric(points), -margin)
    return weights[:, 1:] / weights.sum(axis=1, keepdims=True)
