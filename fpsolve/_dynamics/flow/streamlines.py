"""Streamlines of the flow β: dz/dl = β/|β| in the arc length l, by the explicit midpoint rule.

They show flows that go far out before they come back, as a spike of an excitable system does. In arc
length neither a fast nor a stiff flow limits the step, so many lines advance together. A single line that
must be right is followed by LSODA.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np

from fpsolve._arrays import TINY, Array
from fpsolve._dynamics.flow.stepping import steps
from fpsolve._dynamics.generator import Generator

# A step is this share of the distance from the centre plus `_CORE` scales. Longer ones cut corners.
_STEP, _CORE = 0.06, 3
_RUNAWAY = 200.0  # times its first distance: a line that gets further, and has not turned, never will
_MOST_STEPS = 130  # 1.06^130 = 1,900, so a line may wind a little and still get that far
_TURNED = 0.9  # of the greatest distance: more than one step back, which a zigzag could be
_ACCURATE_STEPS, _ACCURACY = 1500, 1e-6  # a fraction of a second
_OVERFLOW = 1e100  # scales, beyond which a cubic term does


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


def followed(generator: Generator, origin: Array, centre: Array, scale: Array) -> tuple[bool | None, Array]:
    """Whether the flow goes on until it overflows (True), turns back (False) or is lost; and its points."""
    is_overflowing, points = False, [origin]

    def heading(_: float, w: Array) -> Array:
        """In w = asinh(z), where a straight escape takes few steps."""
        nonlocal is_overflowing
        flow = generator.flow(centre + scale * np.sinh(w)) / scale / np.cosh(w)
        is_overflowing = not (speed := np.hypot.reduce(flow)) < np.inf
        return np.zeros_like(w) if is_overflowing else flow / (speed + slowest)

    with np.errstate(all="ignore"):
        w = np.arcsinh((origin - centre) / scale)
        first = farthest = np.abs(np.sinh(w)).max()
        slowest = np.nanmax(np.abs(generator.flow(centre + np.diag(scale)) / scale), initial=TINY)
        # No step multiplies the distance by more than e, so that some point lies near any horizon.
        line = steps(heading, w, np.inf, rtol=_ACCURACY, atol=_ACCURACY, max_step=1.0)
        for step in islice(line, _ACCURATE_STEPS):
            points.append(centre + scale * np.sinh(step.y))
            farthest = max(farthest, distance := np.abs(np.sinh(step.y)).max())
            if distance < farthest / 2 and (farthest > _RUNAWAY * first or distance < _CORE):
                return False, np.array(points)
            if distance > _OVERFLOW or (is_overflowing and distance > _RUNAWAY * first):
                return True, np.array(points)
    return False if distance < first / 2 else None, np.array(points)
