"""The error of truncating an unbounded domain, read from the band of cells along the truncation.

The true u leaves a residual on the truncation: its flux D∇u·n, and its value where paths flow out.
That residual, weighted with the measure p, is the error. The computed u obeys the false condition
there, so its slope and value are taken from the band's inner rim and carried across the band.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._dynamics.flow.streamlines import overshoots
from fpsolve._pde.fem.operator import Crossings, Operator
from fpsolve._pde.fem.space import Space
from fpsolve._pde.solvers.pinned import Solution
from fpsolve._pde.truncation.box import Site, stretched

_SAFETY = 4.0
_WIGGLE_SHARE = 0.3  # a real tail that hides under wiggles is smaller than they are, so needs no more margin
_MOST_RIM_FACETS = 4000
_FACETS_AT_ONCE = 1000


class Band:
    def __init__(self, site: Site, high: Space, low: Operator) -> None:
        self._low = space = low.space
        mesh, inner = site.mesh, site.inner_box
        self._face_count = inner.size
        centres = mesh.corners.mean(axis=1)
        beyond = np.stack([inner[0] - centres, centres - inner[1]], axis=1).reshape(len(mesh), inner.size)
        wall = mesh.facet_parts == len(mesh.parts) - 1
        self.cells: Mask = (beyond > 0).any(axis=1) | wall.any(axis=1)
        self.faces: Indices = beyond.argmax(axis=1)  # the nearest face of the box to each cell
        marks = np.broadcast_to(self.cells[:, None, None], (*space.dofs.shape, 1)).astype(float)
        touched = space.spread(space.gather(marks))[..., 0] > 0
        rim = (touched[:, None] | ~space.element.on_facet).all(axis=2)
        self._rim = low.crossings(rim & ~self.cells[:, None] & (mesh.facet_parts == INSIDE))
        self._wall = low.crossings(wall)
        self._tables = np.array([high.element.tabulate(points)[0] for points in space.element.facet_points])
        self._stride = 1 + int(space.total(len(self._rim.outflow))) // _MOST_RIM_FACETS
        self._inner, self._site, self._generator = inner, site, low.generator

    def tails(
        self, solution: Solution, loads: Array, lost: Array | float, measure: Array, roughness: Array
    ) -> tuple[Array, Array]:
        """Each cell's part (cells, columns) of the error, and the part of that which may be mere wiggles.

        `lost` is each column's value where a path is lost at the truncation.
        """
        wall, rim = self._wall, self._rim.facets
        nearest, distances = self._nearest_on_rim()
        derivatives = self._low.element.facet_gradients[rim.sides] @ solution.variation[rim.cells, None]
        slopes = self._from_rim(np.abs(rim.inverse_jacobians @ derivatives).mean(axis=1), nearest)
        levels, variations = (
            self._from_rim(part, nearest)
            for part in (solution.level[rim.cells, 0], _mean_on(self._rim, solution.variation))
        )
        rises = (
            solution.level[wall.facets.cells, 0] - levels + (_mean_on(wall, solution.variation) - variations)
        )
        growth, series = self._growth(loads, measure, nearest)
        across = np.abs((wall.conormals * _directions(wall)).sum(axis=-1))
        fluxes = np.maximum(
            np.abs(wall.conormals) @ slopes * growth[:, None],
            across[..., None] * (2 * np.abs(rises) / distances[:, None])[:, None],
        )
        values = (np.abs(levels + variations - lost) + np.abs(rises)) * growth
        leaks = np.maximum(wall.outflow, 0)[..., None] * (values * series)[:, None]
        tails, doubts = self._weighted(fluxes * series[:, None] + leaks, measure, roughness)
        # Ripples make no detours.
        further, ripples = self._weighted(leaks * (self._detours[:, None, None] - 1), measure, roughness)
        return tails + further - ripples, doubts

    def arrivals(self, measure: Array, roughness: Array) -> tuple[Array, Array]:
        """The same for the probability of reaching the truncation at all."""
        return self._weighted(_speeds(self._wall), measure, roughness)

    def overhang(self, density: Array, roughness: Array) -> tuple[Array, Array]:
        """The same for the mass that a density would have beyond the truncation."""
        return self._weighted(_areas(self._wall) / _SAFETY, density, roughness)

    @cached_property
    def _detours(self) -> Array:
        """By facet, how many times more a path that flows out matters, for going far before it turns."""
        wall, site, detours = self._wall, self._site, np.ones(len(self._wall.outflow))
        leaking = (wall.outflow > 0).any(axis=1)
        # Along a log axis every flow seems to go far.
        if leaking.any() and site.mesh.dimension > 1 and not self._generator.chart.logarithmic.any():
            points = stretched(site.chart, wall.facets.points[leaking].mean(axis=1))
            ratios = overshoots(self._generator, points, site.layout.centre, site.layout.scale)
            detours[leaking] = np.maximum(ratios / 1.5, 1) ** 3
        return detours

    def _nearest_on_rim(self) -> tuple[Indices, Array]:
        """For each facet of the truncation, the facet of the rim that faces it, and how far off that is."""
        centres = self._wall.facets.points.mean(axis=1)
        rim = np.vstack(self._low.comm.allgather(self._rim.facets.points.mean(axis=1)[:: self._stride]))
        if not len(rim):
            return np.zeros(len(centres), dtype=np.int64), np.ones(len(centres))
        feet, squares = np.clip(centres, *self._inner), (rim**2).sum(axis=1)
        chunks = np.array_split(feet, 1 + len(feet) // _FACETS_AT_ONCE)
        nearest = np.concatenate([(squares - 2 * chunk @ rim.T).argmin(axis=1) for chunk in chunks])
        return nearest, np.linalg.norm(centres - rim[nearest], axis=1)

    def _from_rim(self, by_facet: Array, nearest: Indices) -> Array:
        shared = self._low.comm.allgather(by_facet[:: self._stride])
        return np.concatenate([*shared, np.zeros((1, *by_facet.shape[1:]))])[nearest]

    def _growth(self, loads: Array, measure: Array, nearest: Indices) -> tuple[Array, Array]:
        """By facet and column: how the load grows across the band, and the sum over all further bands."""
        running = np.abs(loads).sum(axis=1) / self._low.weights.sum(axis=1)[:, None]
        sizes, fluxes = [], []
        for crossings in (self._wall, self._rim):
            density = np.abs(self._on(crossings, measure))
            masses = _areas(crossings) * density
            gathered = self._by_face(crossings, masses * running[crossings.facets.cells, None])
            sizes.append(_ratio(gathered, self._by_face(crossings, masses)))
            fluxes.append(self._by_face(crossings, density * _speeds(crossings)))
        cells = self._wall.facets.cells
        # A zero of the load spoils the local ratio, and a wiggle of the measure that of the whole face.
        local = _ratio(running[cells], self._from_rim(running[self._rim.facets.cells], nearest))
        growth = np.maximum(np.minimum(_ratio(*sizes)[self.faces[cells]], local), 1)
        return growth, 1 / (1 - np.minimum(growth * _ratio(*fluxes)[self.faces[cells]], 0.9))

    def _weighted(self, residuals: Array, measure: Array, roughness: Array) -> tuple[Array, Array]:
        """`residuals` are at the points of the truncation's facets, and include their areas."""
        cells = self._wall.facets.cells
        signed = self._on(self._wall, measure)
        density, rough = np.abs(signed), np.abs(roughness[cells]).mean(axis=1, keepdims=True)
        # A measure that is negative in a cell is not resolved there, unless it is very smooth.
        wiggles = np.minimum(density, np.where(measure[cells].min(axis=1, keepdims=True) < 0, 100, 3) * rough)
        sums = np.zeros((2, len(measure), residuals.shape[2]))
        for total, weights in zip(sums, (density, wiggles), strict=True):
            np.add.at(total, cells, _SAFETY * (weights * residuals).sum(axis=1))
        # A measure that is as much negative as positive over a face is all wiggle.
        positive, negative = (
            self._by_face(self._wall, np.maximum(s * signed, 0) * residuals) for s in (1, -1)
        )
        mixed = np.minimum(positive, negative) > 0.2 * np.maximum(positive, negative)
        doubts = np.where(mixed[self.faces], sums[0], sums[1])
        return sums[0] - doubts + _WIGGLE_SHARE * doubts, _WIGGLE_SHARE * doubts

    def _on(self, crossings: Crossings, measure: Array) -> Array:
        return self._tables[crossings.facets.sides] @ measure[crossings.facets.cells]

    def _by_face(self, crossings: Crossings, at_points: Array) -> Array:
        sums = np.zeros((self._face_count, at_points.shape[-1]))
        np.add.at(sums, self.faces[crossings.facets.cells], at_points.sum(axis=1))
        return self._low.total(sums)


def _mean_on(crossings: Crossings, by_cell: Array) -> Array:
    return (crossings.facets.values @ by_cell[crossings.facets.cells]).mean(axis=1)


def _areas(crossings: Crossings) -> Array:
    return np.linalg.norm(crossings.facets.normals, axis=-1, keepdims=True)


def _directions(crossings: Crossings) -> Array:
    return crossings.facets.normals / _areas(crossings)


def _speeds(crossings: Crossings) -> Array:
    """How fast drift and noise carry paths across, times the area."""
    return (np.abs(crossings.outflow) + np.linalg.norm(crossings.conormals, axis=-1))[..., None]


def _ratio(above: Array, below: Array) -> Array:
    return above / np.where(below > 0, below, np.inf)
