"""Which coarse cells belong to each regime's domain, for a problem whose paths jump or wrap round.

One mesh serves all regimes, and has facets along the boundaries of each. A domain may come in several pieces,
since a path can jump over an exit or a wall. Those count that a path can get to from the start, as far as the
centres of the cells and facets show. A jump that is missed here is lost at the truncation, and so is seen.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._dynamics.domain.region import Region, periodic_parts
from fpsolve._dynamics.domain.surfaces import INSIDE, TRUNCATION, Part, PartKind, Surfaces
from fpsolve._dynamics.jumps.landings import Landings
from fpsolve._errors import SolverError
from fpsolve._geometry.coarse import CoarseMesh
from fpsolve._model.meshes.topology import connected_piece, neighbours
from fpsolve._model.regimes import closed_classes, may_happen, reachable
from fpsolve._model.symbolic.chart import Chart

_BEYOND = 1e-6  # of a cell: far enough past a facet to be clear of rounding


@dataclass(frozen=True)
class Layout:
    region: Region
    chart: Chart
    is_live: Mask  # (regime, coarse cell)
    facet_parts: Indices  # (regime, coarse cell, facet)

    @staticmethod
    def of(region: Region, chart: Chart, coarse: CoarseMesh, surfaces: Surfaces) -> Layout:
        corners, cells = coarse.cells.shape[1], np.arange(len(coarse.cells))
        middle, on_facets = np.full((1, corners), 1 / corners), (1 - np.eye(corners)) / (corners - 1)
        weights = np.vstack([middle, on_facets, on_facets + _BEYOND * (middle - on_facets)])
        weights = np.broadcast_to(weights, (len(cells), *weights.shape))
        points = coarse.place(surfaces.with_box(coarse.box), cells, weights)
        centres, facets, beside = points[:, 0], *np.split(points[:, 1:], 2, axis=1)
        across, inside, parts = neighbours(coarse.cells), [], []
        for each in region.by_regime:
            holding = each.part_at(chart.stretch(centres)) if region.whole.discrete else 0 * cells + INSIDE
            beyond = each.part_at(chart.stretch(2 * facets - beside))
            is_own = (beyond != INSIDE) & (coarse.facet_parts != coarse.parts.index(TRUNCATION))
            outer = np.where(is_own & bool(region.whole.discrete), beyond, coarse.facet_parts)
            inside.append(holding == INSIDE)
            parts.append(np.where(across < 0, outer, holding[across]))
        whole = Layout(region, chart, np.array(inside), np.array(parts))
        is_live = _Pieces(whole, coarse, centres, facets).reached()
        return Layout(region, chart, is_live, np.where(is_live[..., None], whole.facet_parts, INSIDE))


class _Pieces:
    """The connected pieces of all regimes' domains, as the nodes of a graph whose edges are jumps."""

    def __init__(self, layout: Layout, coarse: CoarseMesh, centres: Array, facets: Array) -> None:
        self._layout, self._coarse, self._centres, self._facets = layout, coarse, centres, facets
        self._labels, across = np.full(layout.is_live.shape, -1), neighbours(coarse.cells)
        self._regimes: list[int] = []
        for regime, labels in enumerate(self._labels):
            while (left := layout.is_live[regime] & (labels < 0)).any():
                labels[connected_piece(across, left, int(left.argmax()))] = len(self._regimes)
                self._regimes.append(regime)

    def reached(self) -> Mask:
        """Without exits only the pieces that paths end up in, since no others have stationary mass."""
        region, count = self._layout.region, len(self._regimes)
        leads = np.eye(count, dtype=bool)
        for piece in range(count if count > 1 else 0):
            for points, regimes in self._landings(piece):
                leads[piece, self._at(points, regimes)] = True
        start = self._layout.chart.unstretch(region.generator.start)[None]
        kept = reachable(leads)[self._at(start, np.zeros(1, dtype=int))[0]]
        if not region.with_exits:
            kept, *others = (each for each in closed_classes(leads) if (each & kept).any())
            if others:
                raise SolverError(
                    "Paths may end up in one of several regimes or regions that they never leave, so the "
                    "stationary law is not unique. Start in one of them, or ask `evolve`."
                )
        return np.append(kept, False)[self._labels]

    def _landings(self, piece: int) -> Iterator[tuple[Array, Indices]]:
        layout, regime, parts = self._layout, self._regimes[piece], self._coarse.parts
        region, cells = layout.region, self._labels[regime] == piece

        def on(part: Part) -> Array:
            return self._facets[cells][layout.facet_parts[regime, cells] == parts.index(part)]

        for name, jump in region.whole.jumps.items():
            if may_happen(region.whole, jump, region.regimes.values[regime]):
                u = self._centres[cells] if jump.when is None else on(Part(name, PartKind.RESET))
                found = Landings.of(region, layout.chart, jump, u, np.full(len(u), regime))
                yield found.points[found.exits == INSIDE], found.regimes[found.exits == INSIDE]
        for axis, ends in periodic_parts(region.generator.problem).items():
            for side, part in zip((1, -1), ends, strict=True):
                u = on(part)
                u[:, axis] += side * region.period(layout.chart, axis)
                yield u, np.full(len(u), regime)

    def _at(self, points: Array, regimes: Indices) -> Indices:
        """The pieces that hold some of the points, or are nearest to them."""
        found = []
        for regime in np.unique(regimes[regimes >= 0]):
            own, labels = points[regimes == regime], self._labels[regime]
            if len(pieces := np.unique(labels[labels >= 0])) > 1:
                own = np.unique(np.clip(np.nan_to_num(own), *self._coarse.box), axis=0)
                chunks = np.array_split(own, 1 + len(own) * len(labels) // 10**6)
                pieces = np.concatenate([self._coarse.only(labels >= 0).cells_near(u) for u in chunks])
                pieces = labels[labels >= 0][pieces]
            found += pieces.tolist()
        return np.array(found, dtype=int)
