"""Points, segments and triangles in space. Vectors are tuples, which compiled code keeps in registers."""

from __future__ import annotations

import math

from fpsolve._arrays import Array
from fpsolve._paths.driver.compiled import inner

Triple = tuple[float, float, float]
# Neighbouring facets overlap by this much, so that rounding lets no path slip between them.
_OVERLAP = 1e-9


@inner
def plus(a: Triple, b: Triple, factor: float) -> Triple:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inner
def dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inner
def squared_distance(a: Triple, b: Triple) -> float:
    gap = plus(a, b, -1.0)
    return dot(gap, gap)


@inner
def part(facets: Array, facet: int, k: int) -> Triple:
    """A facet's rows: three corners, the unit normal, and the gradients of two barycentric coordinates."""
    return facets[facet, k, 0], facets[facet, k, 1], facets[facet, k, 2]


@inner
def _covers(facets: Array, facet: int, point: Triple) -> bool:
    offset = plus(point, part(facets, facet, 0), -1.0)
    second, third = dot(offset, part(facets, facet, 4)), dot(offset, part(facets, facet, 5))
    return second >= -_OVERLAP and third >= -_OVERLAP and second + third <= 1 + _OVERLAP


@inner
def closest_point(facets: Array, facet: int, point: Triple) -> Triple:
    best, normal = part(facets, facet, 0), part(facets, facet, 3)
    if _covers(facets, facet, point):
        return plus(point, normal, dot(plus(best, point, -1.0), normal))
    for k in range(3):
        corner = part(facets, facet, k)
        edge = plus(part(facets, facet, (k + 1) % 3), corner, -1.0)
        share = dot(plus(point, corner, -1.0), edge) / dot(edge, edge)
        candidate = plus(corner, edge, min(max(share, 0.0), 1.0))
        if squared_distance(candidate, point) < squared_distance(best, point):
            best = candidate
    return best


@inner
def leaving_share(facets: Array, facet: int, begin: Triple, move: Triple) -> float:
    """The share of a move after which it leaves through the facet; infinite if it does not."""
    normal = part(facets, facet, 3)
    height, rise = dot(plus(part(facets, facet, 0), begin, -1.0), normal), dot(move, normal)
    if rise <= 0 or height < -_OVERLAP or height > rise:
        return math.inf
    share = max(height / rise, 0.0)
    return share if _covers(facets, facet, plus(begin, move, share)) else math.inf
