"""Loose segments put in order along the curves that they form."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from fpsolve._answer import Array
from fpsolve._fields.linear import vertex_numbers


def chained(segments: Array) -> Array:
    """The segments (count, 2 ends, 2), each starting where the last ended, one curve after another.

    A curve starts at its leftmost loose end, or if it is closed at its leftmost point.
    """
    ends = vertex_numbers(segments)
    unused: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for (segment, side), vertex in np.ndenumerate(ends):
        unused[vertex].append((segment, side))
    order = []
    for vertex in sorted(unused, key=lambda v: (len(unused[v]) != 1, *segments[unused[v][0]])):
        while unused[vertex]:
            segment, side = unused[vertex].pop()
            order.append(segments[segment, [side, 1 - side]])
            vertex = ends[segment, 1 - side]
            unused[vertex].remove((segment, 1 - side))
    return np.array(order)
