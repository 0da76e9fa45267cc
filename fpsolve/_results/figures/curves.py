"""Loose segments put in order along the curves that they form."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from fpsolve._arrays import Array
from fpsolve._fields.linear import vertex_numbers
from fpsolve._results.figures.frame import Span, to_unit


def chained(segments: Array, spans: Sequence[Span]) -> list[Array]:
    """The curves of the segments (count, 2 ends, 2): in each, a segment starts where the last one ended.

    A curve starts at its leftmost loose end, or if it is closed at its leftmost point.
    """
    unit = to_unit(spans, segments)
    ends = vertex_numbers(unit + 100).tolist()  # rounding is judged against the frame, even along x = 0
    unused: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for segment, side in np.ndindex(len(ends), 2):
        unused[ends[segment][side]].append((segment, side))
    curves = []
    for vertex in sorted(unused, key=lambda v: (len(unused[v]) != 1, *unit[unused[v][0]].round(9))):
        curve = []
        while unused[vertex]:
            segment, side = unused[vertex].pop()
            curve.append(segments[segment, [side, 1 - side]])
            vertex = ends[segment][1 - side]
            unused[vertex].remove((segment, 1 - side))
        if curve:
            curves.append(np.array(curve))
    return curves
