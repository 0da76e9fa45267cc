"""Boxes that surely cover the connected component of a region around a point.

On a grid, the cells that may meet the region are labelled by connectivity. If the point's component stays
clear of the sides of the window, it holds that of the region. Otherwise the window grows. Its factors and the
size of the grid trade time against how often a cover is found, and no cover is wrong for them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from fpsolve._arrays import Array, Mask
from fpsolve._intervals.boxes import Ceilings, Region
from fpsolve._intervals.interval import Interval

_CELLS_ACROSS = {1: 256, 2: 64, 3: 20, 4: 10, 5: 7, 6: 5}  # from three states on, about 10,000 cells
_MOST_CELLS = 70_000  # with those that the cuts add
MOST_STATES = max(_CELLS_ACROSS)


def cover(region: Region, inside: Array, logs: Mask, cuts: Sequence[Array] = ()) -> Region | None:
    """None unless the component is shown to be bounded, and away from zero in the states marked in `logs`.

    `region` has one box. Planes through each of `cuts` may part components that nearly touch there.
    """
    if len(inside) > MOST_STATES:
        return None
    grid = _Grid(region, inside, logs, cuts)
    reach = np.full((2, len(inside)), 0.25)
    while reach.max() < 1e12 and reach[:, logs].max(initial=0) < 600:  # exp overflows at 709
        window = grid.window(reach)
        found = grid.component(window)
        leaks = np.array([found.hull.lo <= window.lo, found.hull.hi >= window.hi]) & grid.is_open(window)
        if not leaks.any():
            return _fitted(grid, found, window)
        reach[leaks] *= 2.5
    return None


def _fitted(grid: _Grid, component: Region, window: Interval) -> Region:
    """Zoom in while the component fills little of the window."""
    for _ in range(20):
        hull = component.hull
        if (hull.hi - hull.lo >= 0.7 * (window.hi - window.lo)).all():
            break
        window, component = hull, grid.component(hull)
    return component


class _Grid:
    def __init__(self, region: Region, inside: Array, logs: Mask, cuts: Sequence[Array]) -> None:
        # Each cut adds two cells along every axis.
        room = int(_MOST_CELLS ** (1 / len(inside)) - _CELLS_ACROSS[len(inside)]) // 2
        self.region, self.inside, self.logs, self.cuts = region, inside, logs, cuts[:room]
        whole = replace(region, limits=())
        self.ceilings = [[Ceilings(-g, whole) for g in limit] for limit in region.limits]

    def window(self, reach: Array) -> Interval:
        steps = reach * [[-1], [1]]
        grown = self.inside * np.exp(np.clip(np.sign(self.inside) * steps, -600, 600))
        ends = np.where(self.logs, grown, self.inside + steps * self.region.scales)
        return Interval(*np.clip(ends, self.region.hull.lo, self.region.hull.hi))

    def is_open(self, window: Interval) -> Mask:
        """Which sides of the window have more of the space beyond them."""
        return np.array([window.lo > self.region.hull.lo, window.hi < self.region.hull.hi])

    def _edges(self, i: int, lo: float, hi: float) -> Array:
        edges = (np.geomspace if self.logs[i] else np.linspace)(lo, hi, _CELLS_ACROSS[len(self.inside)] + 1)
        # An edge that is there twice makes a cell without width.
        return np.sort([*edges, *2 * [cut[i] for cut in self.cuts if lo < cut[i] < hi]])

    def component(self, window: Interval) -> Region:
        """The cells that may meet the region and are linked to the point by others that may."""
        edges = [self._edges(i, lo, hi) for i, (lo, hi) in enumerate(zip(window.lo, window.hi, strict=True))]
        lo, hi = (
            np.stack(np.meshgrid(*[e[part] for e in edges], indexing="ij"), axis=-1)
            for part in (slice(-1), slice(1, None))
        )
        cells = Interval(lo, hi).reshape(-1, len(edges))
        meets = np.ones(len(cells.lo), dtype=bool)
        with np.errstate(all="ignore"):
            for limit in self.ceilings:
                meets[meets] = np.any([ceiling(cells[meets]) >= 0 for ceiling in limit], axis=0)
        home = ((cells.lo <= self.inside) & (self.inside <= cells.hi)).all(axis=1).argmax()
        meets[home] = True
        labels = ndimage.label(meets.reshape(lo.shape[:-1]))[0].ravel()
        # A cell without width is a side of its neighbours.
        return replace(self.region, boxes=cells[(labels == labels[home]) & (cells.hi > cells.lo).all(axis=1)])
