"""The error of truncating an unbounded domain at a box B: ∫_∂B z (|D∇u·n| + (β·n)₊ |u - g|) dS.

The true u leaves this residual in the condition on ∂B, where paths reflect or, if they flow out, get the
value g. Weighted with the measure z it is the error, as in `dual_weighted_residual`. The computed u obeys the
false condition, so its slope and value are taken from the inner side of a layer of cells, and carried across
it.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fpsolve._arrays import TINY, Array, Indices, Mask
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._dynamics.flow.streamlines import overshoots
from fpsolve._pde.discretisation import Discretisation
from fpsolve._pde.estimate.cancellation import share_left
from fpsolve._pde.estimate.indicators import Indicators
from fpsolve._pde.fem.coefficients import Coefficients, Fluxes
from fpsolve._pde.jumps.transfers import Transfers
from fpsolve._pde.solvers.pinned import Solution

# These margins were found by trial, and the coverage in docs/accuracy.md checks them. A larger one costs a
# wider box, but little more, since the error falls exponentially with the width.
_SAFETY = 4.0
_OSCILLATION_SHARE = 0.3  # a real tail that hides under oscillations is smaller than they are
# So many times the rough part of a measure may be oscillation. More may, in a cell where it turns negative.
_ROUGH, _ROUGH_IF_NEGATIVE = 3, 100
_MIXED = 0.2  # a measure whose one sign has this share of the other's weight on a face is all oscillation
_AGREED = 0.3  # of the sum of the sizes, which a sum of oscillations does not reach at both degrees
_SLOWEST_DECAY = 0.9  # from one layer to the next, which limits their geometric series to ten terms
_WEAKEST_NOISE = 0.1  # against that at the inner side. With less, the drift sets the pace.
# A path that overshoots r times as far moves a variance by r², for r times as long. Up to this r, `_SAFETY`
# has it.
_COVERED_OVERSHOOT = 1.5
_APART = 1e3  # in solver coordinates, as far as two regimes count as being from each other
_MOST_INNER_FACETS, _FACETS_AT_ONCE = 4000, 1000  # their table of distances takes 32 MB


class Layer:
    """The cells along the truncation. Its outer side is the truncation, and its inner side faces the rest."""

    def __init__(self, discretisation: Discretisation, coefficients: Coefficients) -> None:
        self._discretisation, self._coefficients = discretisation, coefficients
        space, cells = discretisation.low, discretisation.layer
        marks = np.broadcast_to(cells[:, None, None], (*space.dofs.shape, 1)).astype(float)
        touched = space.spread(space.gather(marks))[..., 0] > 0
        inner = (touched[:, None] | ~space.element.on_facet).all(axis=2) & ~cells[:, None]
        self._inner = coefficients.across(space, inner & (space.mesh.facet_parts == INSIDE))
        self._outer = coefficients.across(space, discretisation.truncation)
        tabulate = discretisation.high.element.tabulate
        self._tables = np.array([tabulate(points)[0] for points in space.element.facet_points])
        self._stride = 1 + int(space.total(len(self._inner.flow))) // _MOST_INNER_FACETS
        self._opposite, self._distances = self._find_opposite()

    def residual(self, solution: Solution, loads: Array, lost: Array | float, measure: Array) -> Indicators:
        """For each column of a solution of the lower degree, whose g is `lost`."""
        outer, inner = self._outer, self._inner.facets
        gradients = self._discretisation.low.element.facet_gradients[inner.sides]
        slopes = inner.inverse_jacobians @ (gradients @ solution.variation[inner.cells, None])
        slopes = self._from_inside(np.abs(slopes).mean(axis=1))
        levels = self._from_inside(solution.level[inner.cells, 0])
        variations = self._from_inside(inner.trace(solution.variation).mean(axis=1))
        rises = solution.level[outer.facets.cells, 0] - levels
        rises += outer.facets.trace(solution.variation).mean(axis=1) - variations
        growth, series = self._growth(loads, measure)
        # A u that levels off at the truncation, as a parabola, would have had twice its mean slope.
        fluxes = np.maximum(
            np.abs(outer.conormals) @ slopes * growth[:, None],
            np.abs(outer.noise)[..., None] * (2 * np.abs(rises) / self._distances[:, None])[:, None],
        )
        # Where the stretch weakens the noise, u grows by that much more than its load.
        slowing = 1 / np.clip(self._noise_growth, _WEAKEST_NOISE, 1)[:, None]
        values = (np.abs(levels + variations - lost) + np.abs(rises)) * growth * slowing
        leaks = outer.outflow[..., None] * (values * series)[:, None]
        # Oscillations make no detours.
        further = self._weighted(leaks * (self._detours[:, None, None] - 1), measure)
        further = Indicators.of(truncation=further.truncation - further.oscillation)
        # The ratios of oscillations say nothing of a tail, and a cover ends where no path was seen.
        inflation = growth * series if self._discretisation.box.ends_beyond_paths else None
        return self._weighted(fluxes * series[:, None] + leaks, measure, inflation) + further

    def spilled(self, solution: Solution, lost: Array | float, measure: Array, rates: Array) -> Indicators:
        """From the paths that jump beyond each face at these `rates`, and are lost there.

        They would have had about the value that u has along that face.
        """
        facets = self._outer.facets
        gaps = np.abs(solution.level[facets.cells] + facets.trace(solution.variation) - lost)
        return self._spread(rates, measure, gaps)

    def spilled_in_time(self, transfers: Transfers | None, measure: Array, harms: Array) -> Indicators:
        """The same without a u. A path that is lost next to a cell does its `harms` (cells, columns)."""
        if transfers is None:
            return Indicators.of(truncation=np.zeros(harms.shape))
        rates = np.abs(transfers.space.total(np.einsum("ci,cif->f", measure[..., 0], transfers.spills)))
        return self._spread(rates, measure, harms[self._outer.facets.cells, None])

    def _spread(self, by_face: Array, measure: Array, factors: Array) -> Indicators:
        """Along each face as the measure is, times the `factors` at the points of the outer facets."""
        facets, faces = self._outer.facets, self._discretisation.nearest_faces[self._outer.facets.cells]
        masses = facets.areas[..., None] * (np.abs(self._trace(self._outer, measure)) + TINY**0.5)
        shares = masses / self._by_face(self._outer, masses)[faces, None]
        errors = np.zeros((len(measure), factors.shape[2]))
        np.add.at(errors, facets.cells, _SAFETY * by_face[faces, None] * (shares * factors).sum(axis=1))
        return Indicators.of(truncation=errors)

    def arrivals(self, occupation: Array) -> Indicators:
        """The probability of reaching the truncation at all."""
        return self._weighted(_speeds(self._outer), occupation).column(0)

    def leaving(self, occupation: Array, rates: Array, depth: float) -> Indicators:
        """Of leaving at these `rates` (facet, column) within that depth beyond. No more leave than arrive."""
        areas, speeds = self._outer.facets.areas[..., None], _speeds(self._outer)
        return self._weighted(
            areas * depth * np.minimum(rates[:, None], speeds / areas / depth) / _SAFETY, occupation
        )

    def diverted(self, solution: Solution, values: Array, beyond: Mask, measures: Array) -> Indicators:
        """For each column, from the ways out that lie `beyond` each face (face, way).

        A path that reaches the face may end there with its `values` (way, column), of which no slope within
        the box shows anything. A face counts if the `measures` of both degrees agree on either side of its
        layer. Arrivals that are too rare for that may be 1e-30 of the measure, and are left to the first box.
        """
        facets, is_seen = self._outer.facets, np.zeros(len(beyond), dtype=bool)
        for side in (self._outer, self._inner):
            arrivals = self._trace(side, measures) * _speeds(side)
            signed, unsigned = self._by_face(side, arrivals), self._by_face(side, np.abs(arrivals))
            is_seen |= signed.min(axis=1) > _AGREED * unsigned.max(axis=1)
        ways = (beyond & is_seen[:, None])[self._discretisation.nearest_faces[facets.cells]]
        own = solution.level[facets.cells] + facets.trace(solution.variation)
        gaps = (np.abs(own[:, :, None] - values) * ways[:, None, :, None]).max(axis=2)
        return self._weighted(_speeds(self._outer) * gaps / _SAFETY, measures[..., :1])

    def mass_beyond(self, density: Array) -> Indicators:
        """The mass that a density would have outside, if it went on for a unit of the solver coordinates."""
        return self._weighted(self._outer.facets.areas[..., None] / _SAFETY, density).column(0)

    @cached_property
    def _detours(self) -> Array:
        """By facet, how many times more a path that flows out matters, for going far before it turns."""
        outer, box, generator = self._outer, self._discretisation.box, self._coefficients.generator
        leaking, detours = outer.outflow.any(axis=1), np.ones(len(outer.flow))
        # Along a log axis every flow seems to go far.
        is_plain = not generator.chart.logarithmic.any() and not (
            generator.problem.jumps or generator.problem.periodic
        )
        if leaking.any() and generator.dimension > 1 and is_plain:
            points = self._discretisation.chart.stretch(outer.facets.points[leaking].mean(axis=1))
            ratios = overshoots(generator, points, box.centre, box.scale)
            detours[leaking] = np.maximum(ratios / _COVERED_OVERSHOOT, 1) ** 3
        return detours

    @cached_property
    def _noise_growth(self) -> Array:
        """By facet, how many times larger the noise across it is than at the inner side."""
        outer, normals = self._outer, self._outer.facets.normals.mean(axis=1)
        regimes = self._discretisation.mesh.regimes
        inside, outside = (
            self._coefficients.at(facets.points.mean(axis=1), regimes[facets.cells])[0]
            for facets in (self._inner.facets, outer.facets)
        )
        inside = self._from_inside(inside)
        ratios = _ratio(*(np.einsum("fi,fij,fj->f", normals, each, normals) for each in (outside, inside)))
        return np.where(ratios > 0, np.nan_to_num(ratios), 1)

    def _find_opposite(self) -> tuple[Indices, Array]:
        """For each outer facet, the inner one that faces it, and how far off that is."""
        centres, comm = self._outer.facets.points.mean(axis=1), self._discretisation.low.comm
        inner = np.vstack(comm.allgather(self._inner.facets.points.mean(axis=1)[:: self._stride]))
        if not len(inner):
            return np.zeros(len(centres), dtype=np.int64), np.ones(len(centres))
        feet, places = np.clip(centres, *self._discretisation.inner_bounds), inner
        if self._coefficients.problem.discrete:
            regimes = self._discretisation.mesh.regimes * _APART
            others = np.concatenate(comm.allgather(regimes[self._inner.facets.cells][:: self._stride]))
            feet, places = np.c_[feet, regimes[self._outer.facets.cells]], np.c_[inner, others]
        squares, chunks = (places**2).sum(axis=1), np.array_split(feet, 1 + len(feet) // _FACETS_AT_ONCE)
        nearest = np.concatenate([(squares - 2 * chunk @ places.T).argmin(axis=1) for chunk in chunks])
        return nearest, np.linalg.norm(centres - inner[nearest], axis=1)

    def _from_inside(self, by_inner_facet: Array) -> Array:
        shared = self._discretisation.low.comm.allgather(by_inner_facet[:: self._stride])
        return np.concatenate([*shared, np.zeros((1, *by_inner_facet.shape[1:]))])[self._opposite]

    def _growth(self, loads: Array, measure: Array) -> tuple[Array, Array]:
        """By facet and column: how u's slope grows across the layer, and the sum over all further layers.

        The flux D∇u·n grows as the load does, so a noise that grows outward takes that much off the slope.
        """
        space = self._discretisation.low
        running = space.by_chunks(lambda c: np.abs(loads[c]).sum(axis=1)) / space.weights.sum(axis=1)[:, None]
        sizes, fluxes = [], []
        for side in (self._outer, self._inner):
            density = np.abs(self._trace(side, measure))
            masses = side.facets.areas[..., None] * density
            gathered = self._by_face(side, masses * running[side.facets.cells, None])
            sizes.append(_ratio(gathered, self._by_face(side, masses)))
            fluxes.append(self._by_face(side, density * _speeds(side)))
        cells = self._outer.facets.cells
        faces = self._discretisation.nearest_faces[cells]
        # A zero of the load spoils the local ratio, and an oscillation of the measure that of the whole face.
        local = _ratio(running[cells], self._from_inside(running[self._inner.facets.cells]))
        growth = np.maximum(
            np.minimum(_ratio(*sizes)[faces], local) / np.maximum(self._noise_growth, 1)[:, None], 1
        )
        return growth, 1 / (1 - np.minimum(growth * _ratio(*fluxes)[faces], _SLOWEST_DECAY))

    def _weighted(self, residuals: Array, measure: Array, inflation: Array | None = None) -> Indicators:
        """`residuals` are at the points of the outer facets, and include their areas.

        Along a cover, oscillations of both signs count without the `inflation` (facet, column) in them. What
        keeps its sign along a face counts in full, since on those large cells a heavy tail looks rough too.
        """
        cells, signed = self._outer.facets.cells, self._trace(self._outer, measure)
        rough = np.abs(self._discretisation.rough_part(measure[cells])).mean(axis=1, keepdims=True)
        rough *= np.where(measure[cells].min(axis=1, keepdims=True) < 0, _ROUGH_IF_NEGATIVE, _ROUGH)
        whole, oscillation = np.zeros((2, len(measure), residuals.shape[2]))
        np.add.at(whole, cells, _SAFETY * (np.abs(signed) * residuals).sum(axis=1))
        np.add.at(oscillation, cells, _SAFETY * (np.minimum(np.abs(signed), rough) * residuals).sum(axis=1))
        signs = np.array([self._by_face(self._outer, np.maximum(s * signed, 0) * residuals) for s in (1, -1)])
        mixed = (signs.min(axis=0) > _MIXED * signs.max(axis=0))[self._discretisation.nearest_faces]
        oscillation = np.where(mixed, whole, oscillation)
        fluxes, sizes = np.zeros((2, *whole.shape))
        plain = signed * (residuals if inflation is None else residuals / inflation[:, None])
        np.add.at(fluxes, cells, plain.sum(axis=1))
        np.add.at(sizes, cells, _SAFETY * np.abs(plain).sum(axis=1))
        counted = np.minimum(_OSCILLATION_SHARE, share_left(self._discretisation.low, fluxes))
        if inflation is not None:
            counted = np.where(mixed, counted * np.nan_to_num(_ratio(sizes, whole)), 1)
        counted = counted * oscillation
        return Indicators.of(truncation=whole - oscillation + counted, oscillation=counted)

    def _trace(self, side: Fluxes, measure: Array) -> Array:
        """A function of the higher degree, at the lower degree's points."""
        return self._tables[side.facets.sides] @ measure[side.facets.cells]

    def _by_face(self, side: Fluxes, at_points: Array) -> Array:
        return self._discretisation.sum_by_face(at_points.sum(axis=1), side.facets.cells)


def _speeds(side: Fluxes) -> Array:
    """How fast drift and noise carry paths across, times the area."""
    return (np.abs(side.flow) + np.linalg.norm(side.conormals, axis=-1))[..., None]


def _ratio(above: Array, below: Array) -> Array:
    return above / np.where(below > 0, below, np.inf)
