"""Is f <= 0 on a region? Proved by algebra and intervals, only sampled, or false at a point.

Factors of one sign are dropped, and `supremum` bounds the rest. Intervals alone cannot settle a box in which
f touches zero, so there `dominance` and Taylor's theorem take over.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum, auto

import numpy as np
import sympy as sp

from fpsolve._arrays import Array, Mask
from fpsolve._intervals import algebra
from fpsolve._intervals.boxes import Region, Test, supremum
from fpsolve._intervals.dominance import Dominance
from fpsolve._intervals.enclosure import at_points, enclose, exact_box, is_smooth
from fpsolve._intervals.interval import Interval
from fpsolve._model.symbolic.calculus import derivative


class Status(StrEnum):
    """From the strongest to the weakest."""

    PROVED = auto()
    SAMPLED = auto()
    FAILS = auto()


PROVED, SAMPLED, FAILS = Status


@dataclass(frozen=True)
class Finding:
    """How far a statement is established. One that fails has a reason, and a point if there is one."""

    status: Status
    text: str = ""
    point: Array | None = None


def weakest(*statuses: Status) -> Status:
    return max(statuses, key=list(Status).index)


def nonpositive(f: sp.Expr, region: Region, zero: Sequence[sp.Expr] | None = None) -> Finding:
    """Whether f <= 0 wherever it is defined on the region. `zero` is an exact point where f may touch 0."""
    part = sign_carrier(f, region)
    if algebra.is_concave_and_nonpositive(part, region.symbols):
        return Finding(PROVED)
    tests: list[Test] = [lambda boxes: enclose([f], region.symbols, boxes).hi[:, 0] <= 0]
    if algebra.is_tame(part):
        origins = [[sp.S.Zero] * len(region.symbols), *([zero] if zero and any(zero) else [])]
        tests += [Dominance(part, region.symbols, origin) for origin in origins]
    if zero is not None:
        tests += _peak_test(part, region.symbols, zero)
    found = supremum(part, region, goal=0.0, tests=tests)
    if found.ceiling <= 0:
        return Finding(PROVED)
    # The carrier has f's sign except where a dropped factor is zero, which is on a set without volume.
    return Finding(FAILS, point=found.point) if found.reached > 0 else sampled(part, region)


def sign_carrier(f: sp.Expr, region: Region) -> sp.Expr:
    """f without the factors that are never negative on the region."""
    lead, *others = algebra.factors(f)
    carrier = sp.sign(lead[0])
    for g, power in others:
        span = enclose([g], region.symbols, region.hull)[0]
        if power % 2 and not span.lo >= 0:
            carrier *= -1 if span.hi <= 0 else g
    return carrier


def sampled(f: sp.Expr, region: Region, count: int = 20_000) -> Finding:
    """Look for a point of the region where f is surely positive."""
    random = np.random.default_rng(0)
    boxes = region.boxes[random.integers(len(region.boxes.lo), size=count)]
    # Each point leans its own way, so that some go far out or close to a side.
    leaning = random.beta(0.7, 0.7, boxes.lo.shape)
    for _ in range(24):  # cuts, which reach 8^24 scales out, or 4^-24 of the way to zero
        upper, centres = random.random(boxes.lo.shape) < leaning, region.centres(boxes)
        boxes = Interval(np.where(upper, centres, boxes.lo), np.where(upper, boxes.hi, centres))
    points = region.centres(boxes)
    wrong = (at_points(f, region.symbols, points).lo > 0) & region.holds(Interval.point(points))
    return Finding(FAILS, point=points[wrong.argmax()]) if wrong.any() else Finding(SAMPLED)


def _peak_test(f: sp.Expr, symbols: Sequence[sp.Symbol], zero: Sequence[sp.Expr]) -> list[Test]:
    """Taylor's theorem: if f and its gradient vanish at a point, f <= 0 as far as f stays concave."""
    gradient = [derivative(f, x) for x in symbols]
    if not is_smooth(f) or not algebra.vanishes([f, *gradient], symbols, zero):
        return []
    curvature = [-derivative(slope, x) for slope in gradient for x in symbols]
    peak, n = exact_box(zero), len(symbols)
    return [lambda boxes: _definite(enclose(curvature, symbols, boxes.hull(peak)).reshape(-1, n, n))]


def _definite(matrix: Interval) -> Mask:
    """Which interval matrices (k, n, n) hold only positive definite ones, by elimination."""
    definite = np.ones(len(matrix.lo), dtype=bool)
    for _ in range(matrix.lo.shape[1]):
        definite &= matrix.lo[:, 0, 0] > 0
        matrix = matrix[:, 1:, 1:] - matrix[:, 1:, :1] * matrix[:, :1, 1:] * matrix[:, :1, :1].reciprocal()
    return definite
