"""Flows that go far out before they come back, as a spike of an excitable system does."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fpsolve._arrays import Array
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._dynamics.generator import Generator
from fpsolve._dynamics.survey import Survey

_MOST_STEPS = 130
_RUNAWAY = 200.0
_STEP = 0.06  # of the distance from the centre


def overshoots(generator: Generator, points: Array, centre: Array, scale: Array) -> Array:
    """How many times further from the centre the flow takes each point; 1 if it runs away for good."""
    first = farthest = np.linalg.norm((points - centre) / scale, axis=1)
    turned = np.zeros(len(points), dtype=bool)
    for moved in _streamlines(generator, points, centre, scale):
        radii = np.linalg.norm((moved - centre) / scale, axis=1)
        farthest = np.where(turned, farthest, np.fmax(farthest, radii))
        turned |= radii < 0.9 * farthest
        if turned.all():
            break
    return np.where(turned | (farthest < _RUNAWAY * first), farthest / first, 1.0)


def way_out(survey: Survey, scale: Array) -> Array:
    """Points along the flow from the start to the boundary; none if it does not get there."""
    start = survey.start[None]
    if len(scale) > 1 and survey.attractors.landing is not None:
        points = np.vstack(list(_streamlines(survey.generator, start, start, scale)))
        outside = survey.region.part_at(points) != INSIDE
        return points[: outside.argmax()]
    return start[:0]


def _streamlines(generator: Generator, points: Array, centre: Array, scale: Array) -> Iterator[Array]:
    """Midpoint steps in arc length, which neither a fast nor a stiff flow can upset."""

    def heading(s: Array) -> Array:
        with np.errstate(all="ignore"):
            flow = generator.flow(s) / scale
            return np.nan_to_num(flow / np.linalg.norm(flow, axis=1, keepdims=True)) * scale

    for _ in range(_MOST_STEPS):
        length = _STEP * (3 + np.linalg.norm((points - centre) / scale, axis=1, keepdims=True))
        points = points + length * heading(points + length / 2 * heading(points))
        yield points
