"""Regions as boxes cut by inequalities, and branch and bound over them.

On a box X with a point c, f(X) lies in f(c) + ∇f(X)·(X - c), the mean value form. A box is dropped once that
bound is under the best value found, and cut in two otherwise (Moore, Kearfott and Cloud 2009, Introduction to
Interval Analysis).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np
import sympy as sp

from fpsolve._arrays import Array, Mask
from fpsolve._intervals.enclosure import at_points, enclose, slopes
from fpsolve._intervals.interval import Interval

Test = Callable[[Interval], Mask]

_BUDGET = 150_000  # boxes examined in one search: more prove more, and delay a proof that must fail
_MOST_SPLITS = 60  # of each coordinate; a double has only 53 bits


@dataclass(frozen=True)
class Region:
    """The points of `boxes` (k, n) where each of `limits` has a member that is <= 0."""

    symbols: tuple[sp.Symbol, ...]
    boxes: Interval
    scales: Array  # a typical size of each state, for cutting infinite boxes
    limits: tuple[tuple[sp.Expr, ...], ...] = ()

    @property
    def hull(self) -> Interval:
        return Interval(self.boxes.lo.min(axis=0), self.boxes.hi.max(axis=0))

    def where(self, *formulas: sp.Expr) -> Region:
        """The part where each formula is <= 0."""
        return replace(self, limits=(*self.limits, *((g,) for g in formulas)))

    def may_meet(self, boxes: Interval) -> Mask:
        """False for the boxes that surely break a limit."""
        meets = np.ones(boxes.lo.shape[:-1], dtype=bool)
        for limit in self.limits:
            meets &= ~(enclose(limit, self.symbols, boxes).lo > 0).all(axis=-1)
        return meets

    def holds(self, boxes: Interval) -> Mask:
        """True for the boxes that surely keep every limit, with room to spare."""
        inside = np.ones(boxes.lo.shape[:-1], dtype=bool)
        for limit in self.limits:
            inside &= (enclose(limit, self.symbols, boxes).hi < 0).any(axis=-1)
        return inside

    def centres(self, boxes: Interval) -> Array:
        """A point in each box, at which to cut it: halfway in ratio where the box spans decades."""
        lo, hi = boxes.lo, boxes.hi
        with np.errstate(all="ignore"):
            # Any point would be valid. These factors only decide how fast the cuts reach zero and infinity.
            ratio = hi / lo
            wide = (ratio > 16) | ((ratio > 0) & (ratio < 1 / 16))
            centre = np.where(wide & (lo * hi > 0), np.sign(lo) * np.sqrt(lo * hi), boxes.middle)
            centre = np.where((lo == 0) | (hi == 0), (lo + hi) / 4, centre)
            centre = np.where(np.isinf(hi), np.maximum(8 * lo, 0) + self.scales, centre)
            centre = np.where(np.isinf(lo), np.minimum(8 * hi, 0) - self.scales, centre)
        return np.where(np.isinf(lo) & np.isinf(hi), 0.0, centre)


def unsettled(region: Region, settle: Test, formulas: Sequence[sp.Expr], budget: int = _BUDGET) -> Interval:
    """Cut up the region until `settle` accepts each box. Returns those left when the budget ends."""
    used = set().union(*(g.free_symbols for limit in (formulas, *region.limits) for g in limit))
    axes = [i for i, x in enumerate(region.symbols) if x in used] or [0]
    boxes = region.boxes
    for step, axis in enumerate(cycle(axes)):
        budget -= len(boxes.lo)
        boxes = boxes[region.may_meet(boxes)]
        if len(boxes.lo):
            with np.errstate(all="ignore"):
                boxes = boxes[~settle(boxes)]
        if not 0 < 2 * len(boxes.lo) <= budget or step >= _MOST_SPLITS * len(axes):
            break
        below, above = boxes.hi.copy(), boxes.lo.copy()
        below[:, axis] = above[:, axis] = region.centres(boxes)[:, axis]
        boxes = Interval(np.vstack([boxes.lo, above]), np.vstack([below, boxes.hi]))
    return boxes


@dataclass
class Supremum:
    """What is known of a supremum: a value reached at a point, and a ceiling."""

    reached: float = -np.inf
    point: Array | None = None
    ceiling: float = -np.inf


def supremum(
    f: sp.Expr,
    region: Region,
    *,
    tol: float = 0.0,
    goal: float | None = None,
    tests: Sequence[Test] = (),
    budget: int = _BUDGET,
) -> Supremum:
    """Bracket sup f to a relative tolerance, or only until it is known to be above or below `goal`.

    `tests` are further ways to show f <= goal on a box.
    """
    found = Supremum()
    ceilings = Ceilings(f, region)

    def settle(boxes: Interval) -> Mask:
        centres = region.centres(boxes)
        values = np.nan_to_num(at_points(f, region.symbols, centres).lo, nan=-np.inf, neginf=-np.inf)
        values[~region.holds(Interval.point(centres))] = -np.inf
        if values.max() > found.reached:
            found.reached, found.point = float(values.max()), centres[values.argmax()]
        upper = ceilings(boxes)
        enough = goal if goal is not None else found.reached + tol * min(abs(found.reached), 1e300)
        if found.reached > enough:
            enough = np.inf
        for test in tests:
            left = np.flatnonzero(upper > enough)
            if len(left):
                upper[left[test(boxes[left])]] = enough
        done = upper <= enough
        found.ceiling = max(found.ceiling, float(upper[done].max(initial=-np.inf)))
        return done

    rest = unsettled(region, settle, [f], budget)
    if len(rest.lo):
        with np.errstate(all="ignore"):
            found.ceiling = max(found.ceiling, float(ceilings(rest).max()))
    return found


class Ceilings:
    """Upper bounds of f on the parts of boxes that lie in a region.

    Where g <= 0, f <= f - k g for any k >= 0. With k the Lagrange multiplier, the mean value form of
    f - k g is second-order accurate also on boxes that the boundary g = 0 cuts.
    """

    def __init__(self, f: sp.Expr, region: Region) -> None:
        self._region = region
        self._formulas = [f, *(limit[0] for limit in region.limits if len(limit) == 1)]
        self._gradients = [slopes(g, region.symbols) for g in self._formulas]

    def __call__(self, boxes: Interval) -> Array:
        symbols = self._region.symbols
        ranges = enclose(self._formulas, symbols, boxes)
        centres = Interval.point(self._region.centres(boxes))
        values, steps = enclose(self._formulas, symbols, centres), boxes - centres
        slope = enclose(self._gradients[0], symbols, boxes)
        upper = np.fmin(ranges.hi[:, 0], (values[:, 0] + (slope * steps).total()).hi)
        for k in range(1, len(self._formulas)):
            cut = np.flatnonzero(ranges.hi[:, k] > 0)
            normal = enclose(self._gradients[k], symbols, boxes[cut])
            a, b = slope[cut].middle * steps[cut].magnitude, normal.middle * steps[cut].magnitude
            multiplier = Interval.point(np.clip((a * b).sum(axis=1) / (b * b).sum(axis=1), 0.0, 1e300))
            change = ((slope[cut] - multiplier[:, None] * normal) * steps[cut]).total()
            upper[cut] = np.fmin(upper[cut], (values[cut, 0] - multiplier * values[cut, k] + change).hi)
            upper[cut[(values[cut, k] + (normal * steps[cut]).total()).lo > 0]] = -np.inf
        return np.where(np.isnan(ranges.hi[:, 0]), np.inf, upper)
