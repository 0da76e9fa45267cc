"""The box in natural coordinates at which an unbounded domain is truncated, and how it grows.

A box comes with a chart, s = centre + scale · knee · sinh(u / knee) on each axis. It is linear up to the knee
and logarithmic beyond, so that a heavy tail takes few cells. All here is a heuristic of how to compute: the
error of a poor box is estimated like any other.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._dynamics.domain.rays import FARTHEST_LOG
from fpsolve._dynamics.generator import Generator
from fpsolve._model.symbolic.chart import AxisKind, Chart
from fpsolve._pde.truncation.barrier import Barrier
from fpsolve._pde.truncation.cover import Cover
from fpsolve._pde.truncation.quasi_potential import LevelSet

# By the number of states, in solver coordinates, whose unit is about a standard deviation: the size of the
# first cells, and the half-width past which the knee is tightened in place of adding cells. Both bound the
# first mesh.
SPACING, _WIDEST = {1: 1.0, 2: 1.6, 3: 2.2}, {1: 60.0, 2: 14.0, 3: 11.0}
_KNEES = np.array([[5.0], [3.0], [2.0], [1.4], [1.0]])
# A face's successive moves. A light tail is done after one or two, and a power law needs many decades.
_GROWTH = np.array([1.5, 2.2, 6.0, 30.0, 1e3, 1e5, 1e8, 1e12, 1e20])
_LIGHT_GROWTHS = 2
# The fourth powers of states, which the error of a variance takes, stay finite within 1e60 scales or e^100.
# Towards zero nothing overflows, and a logarithm may go as far as it keeps ten digits.
_FARTHEST, _HIGHEST_LOG, _LOWEST_LOG = 1e60, 100.0, 1e6


@dataclass(frozen=True)
class Box:
    centre: Array
    scale: Array
    bounds: Array  # (2, n)
    stretched: Mask  # which axes have a knee
    level_sets: tuple[LevelSet, ...]  # where the paths are expected
    pins: Array  # a point in each metastable well
    seed: Array  # a point of the domain
    growths: Array  # (2, n): how often each face has been moved out
    # Whether powers of the states are integrated, which limits how far a log axis goes up.
    has_moments: bool = True
    cover: Cover | None = None  # of the density, which truncates further and shapes the first cells
    barrier: Barrier | None = None  # of a deep well, which weights the test functions and shapes the cells

    @property
    def radii(self) -> Array:
        return np.abs(self.bounds - self.centre) / self.scale

    def chart(self, generator: Generator) -> Chart:
        fits = _KNEES * np.arcsinh(self.radii.max(axis=0) / _KNEES) <= _WIDEST[len(self.scale)]
        knee = np.where(fits.any(axis=0), _KNEES[fits.argmax(axis=0), 0], _KNEES[-1])
        return generator.stretched(self.centre, self.scale, knee * self.stretched)

    def limits(self, natural: Chart) -> Array:
        """How far the faces may go before floating point gives out."""
        far = np.where(natural.logarithmic, _LOWEST_LOG, _FARTHEST * self.scale)
        highest = np.where(
            exponential(natural) & self.has_moments,
            np.maximum(_HIGHEST_LOG, self.bounds[1]),
            self.centre + far,
        )
        return np.array([self.centre - far, highest])

    def scaled(self, factors: Array) -> Array:
        return self.centre + (self.bounds - self.centre) * factors

    @property
    def ends_beyond_paths(self) -> bool:
        """Whether it is still as a cover drew it, far from any path. Growth shows a heavier tail."""
        return bool(self.cover) and not self.growths.any()

    @property
    def shows_heavy_tail(self) -> bool:
        return bool(self.growths.max() > _LIGHT_GROWTHS)

    @property
    def has_windows(self) -> bool:
        return bool(self.cover and self.cover.level_set and self.cover.instants is not None)

    def untrimmed(self) -> Box:
        return replace(self, cover=replace(self.cover, level_set=None)) if self.cover else self

    def grown(self, natural: Chart, faces: Mask) -> Box:
        factors, logs = _GROWTH[np.minimum(self.growths, len(_GROWTH) - 1).astype(int)], natural.logarithmic
        # Going up a log axis multiplies the state, so a step at most squares it.
        is_resolved = self.has_moments | (self.bounds[1] < _HIGHEST_LOG)
        factors[1] = np.where(logs & is_resolved, np.minimum(np.sqrt(factors[1]), 2), factors[1])
        # A face halts once where the state is last resolved, so that a moment's divergence gets its chance.
        limits = self.limits(natural)
        limits[0] = np.where(logs & (self.bounds[0] > 1 - FARTHEST_LOG), -FARTHEST_LOG, limits[0])
        bounds = np.clip(self.scaled(np.where(faces, factors, 1)), *limits)
        return replace(
            self, bounds=bounds, stretched=self.stretched | faces.any(axis=0), growths=self.growths + faces
        )


def exponential(chart: Chart) -> Mask:
    """The axes up which a state grows exponentially. There the moments magnify whatever the density does."""
    return np.array([axis.kind == AxisKind.LOG for axis in chart.axes])
