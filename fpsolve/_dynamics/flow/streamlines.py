"""Streamlines of the flow β: dz/dl = β/|β| in the arc length l, by the explicit midpoint rule.

They show flows that go far out before they come back, as a spike of an excitable system does. In arc
length neither a fast nor a stiff flow limits the step, so many lines advance together.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fpsolve._arrays import Array
from fpsolve._dynamics.generator import Generator

# A step is this share of the distance from the centre plus `_CORE` scales. Longer ones cut corners.
_STEP, _CORE = 0.06, 3
_RUNAWAY = 200.0  # times its first distance: a line that gets further, and has not turned, never will
_MOST_STEPS = 130  # 1.06^130 = 1,900, so a line may wind a little and still get that far
_TURNED = 0.9  # of the greatest distance: more than one step back, which a zigzag could be


def streamlines(generator: Generator, points: Array, centre: Array, scale: Array) -> Iterator[Array]:
    """The points (k, n) after each step."""

    def heading(s: Array) -> Array:
        with np.errstate(all="ignore"):
            flow = generator.flow(s) / scale
            return np.nan_to_num(flow / np.linalg.norm(flow, axis=1, keepdims=True)) * scale

    for _ in range(_MOST_STEPS):
        length = _STEP * (_CORE + np.linalg.norm((points - centre) / scale, axis=1, keepdims=True))
        points = points + length * heading(points + length / 2 * heading(points))
        yield points


def overshoots(generator: Generator, points: Array, centre: Array, scale: Array) -> Array:
    """How many times further from the centre the flow takes each point; 1 if it runs away for good."""
    first = farthest = np.linalg.norm((points - centre) / scale, axis=1)
    turned = np.zeros(len(points), dtype=bool)
    for moved in streamlines(generator, points, centre, scale):
        radii = np.linalg.norm((moved - centre) / scale, axis=1)
        farthest = np.where(turned, farthest, np.fmax(farthest, radii))
        turned |= radii < _TURNED * farthest
        if turned.all():
            break
    return np.where(turned | (farthest < _RUNAWAY * first), farthest / first, 1.0)
