"""The wells of a model: places where paths forget how they came long before they leave.

A well is known by a cloud of points, so it may be an equilibrium, a cycle or a strange attractor. Its core
is the inner half of the cloud by Mahalanobis's distance. The search is a heuristic. A well that it misses
shows later, as paths that neither come back nor leave.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from fpsolve._arrays import Array, Mask
from fpsolve._errors import SolverError
from fpsolve._paths.kernel.layout import RUNNING
from fpsolve._paths.pilots import time_scales
from fpsolve._paths.pilots.burn_in import PILOT_SHARE
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.simulator import Stepping

_PATHS, _STOPS = 256, 32  # the noise of a correlation is then about 0.03
_FRACTION = 1 / 8  # of the time scale: long, since no accuracy is needed, yet stable
_FORGOTTEN = 0.2  # a mean correlation, which an exponential one reaches in 1.1 of its times
MEMORIES = 6  # of those leave about 1e-3 of the way in which paths came
FAR = 100  # deviations from the first well, within which others are looked for
_STAYING = 0.3  # the least share of the paths that a well holds for so long
_SHARED = 0.2  # of a cloud, in the core of another. For the same well it is a half.
_OUTLYING = 5  # deviations, beyond which a path has gone to another well
_MOST_DOUBLINGS, _MOST_SEARCHES, _MOST_WELLS = 24, 6, 8
_MOST_CORRELATED = 16  # states. With more, a full metric would cost more than a step.
_MODERATE = 1e100  # a size whose square can be summed
_STEPS = 1e5  # of one path. More than the whole search should take end only those that stall.


class UnsuitableError(SolverError):
    """Splitting cannot answer. The message is a sentence that says why."""


@dataclass(frozen=True)
class Cloud:
    """Points as u, and the metric in which they are round."""

    points: Array
    periods: Array  # of each state, or 0
    scale: float  # the time scale among them
    memory: float = 0.0  # the time in which correlations fall to a third

    @staticmethod
    def of(sampler: Sampler, points: Array, scale: float, memory: float = 0.0) -> Cloud:
        periods = np.zeros(points.shape[1])
        for i, low, high in sampler.dynamics.periods:
            periods[i] = high - low
        return Cloud(time_scales.recut(sampler, points, points), periods, scale, memory)

    @staticmethod
    def of_the_start(sampler: Sampler, points: Array, scale: float, duration: float) -> Cloud:
        """From any points (..., states) that its paths have visited. They last for about that `duration`."""
        points = np.vstack(
            [sampler.coordinates.from_user(sampler.start), points.reshape(-1, len(sampler.start))]
        )
        return Cloud.of(sampler, points[(abs(points) < _MODERATE).all(axis=1)], scale, duration)

    @cached_property
    def centre(self) -> Array:
        return self.points.mean(axis=0)

    @cached_property
    def whitening(self) -> Array:
        """Lower triangular. A cloud that is flat gets a little thickness."""
        spread = np.maximum(self.points.std(axis=0), 1e-9 * abs(self.centre) + 1e-100)
        if len(spread) > _MOST_CORRELATED:
            return np.diag(1 / spread)
        z = (self.points - self.centre) / spread
        factor = np.linalg.cholesky(0.999 * z.T @ z / len(z) + 1e-3 * np.eye(len(spread)))
        return np.tril(np.linalg.inv(factor)) / spread

    @property
    def bands(self) -> Array:
        """The whitening by its diagonals."""
        count = len(self.centre) if len(self.centre) <= _MOST_CORRELATED else 1
        return np.column_stack([np.pad(np.diagonal(self.whitening, -k), (k, 0)) for k in range(count)])

    def distances(self, u: Array) -> Array:
        offsets = u - self.centre
        turns = np.rint(offsets / np.where(self.periods, self.periods, math.inf))
        return np.linalg.norm((offsets - turns * self.periods) @ self.whitening.T, axis=-1)

    @cached_property
    def core(self) -> tuple[float, float]:
        """It is hollow if the cloud is, since a cycle may enclose another well."""
        least, middle = np.quantile(self.distances(self.points), [0, 0.5])
        return 0.8 * least * (least > 0.3 * middle), middle

    def holds(self, u: Array) -> Mask:
        distances = self.distances(u)
        return (self.core[0] <= distances) & (distances <= self.core[1])

    @property
    def heart(self) -> Array:
        """The centre, unless the cloud keeps away from it as one of so many states would not."""
        distances = self.distances(self.points)
        is_hollow = distances.min() ** 2 > 2 * scipy.stats.chi2.ppf(0.01, len(self.centre))
        return self.points[distances.argmin()] if is_hollow else self.centre


def with_wells_from(sampler: Sampler, wells: Sequence[Cloud], points: Array, scale: float) -> list[Cloud]:
    """The wells, and any further ones that paths from these points come to. `scale` is a first guess."""
    found, searches = list(wells), 0
    patience = 2 * MEMORIES * max((well.memory for well in found), default=scale)
    while len(points := _astray(sampler, found, points, scale, patience)):
        well = _settled(sampler, points[:1], scale)
        if well and not any(_overlap(well, other) for other in found):
            for k, other in enumerate(found):
                found[k], well = _apart(other, well), _apart(well, other)
            found.append(well)
            patience = max(patience, 2 * MEMORIES * well.memory)
        else:
            searches, patience = searches + 1, 4 * patience
        if searches > _MOST_SEARCHES:
            raise _unsettled(sampler, points[0])
        if len(found) > _MOST_WELLS:
            raise UnsuitableError(f"Splitting takes up to {_MOST_WELLS} wells, and there are more.")
    return found


def _overlap(first: Cloud, second: Cloud) -> bool:
    return bool(max(first.holds(second.points).mean(), second.holds(first.points).mean()) > _SHARED)


def _apart(cloud: Cloud, other: Cloud) -> Cloud:
    """Without the few points that had gone over to the other well."""
    if not other.holds(cloud.points).any():
        return cloud
    return replace(cloud, points=cloud.points[cloud.distances(cloud.points) < other.distances(cloud.points)])


def _unsettled(sampler: Sampler, point: Array) -> UnsuitableError:
    return UnsuitableError(
        f"Splitting needs paths to settle or to leave, and those near {sampler.describe(point)} do neither."
    )


def _astray(sampler: Sampler, wells: Sequence[Cloud], points: Array, scale: float, patience: float) -> Array:
    """Where those paths from the points end that neither leave nor pass through a core."""
    if not len(points):
        return points
    stops = np.linspace(0, patience, 2 * _STOPS + 1)[1:]
    scale = min(scale, stops[0], *(well.scale for well in wells))
    ends = sampler.pilot(Stepping(scale, _FRACTION), stops, points, step_limit=_STEPS)
    with np.errstate(all="ignore"):
        is_back = np.any([well.holds(ends.points).any(axis=1) for well in wells], axis=0)
    is_running = ends.outcomes == RUNNING
    # A few may blow up by the fault of a long step.
    if (is_lost := (ends.outcomes < 0) & ~is_running & ~is_back).sum() > max(0.02 * len(points), 1):
        raise _unsettled(sampler, points[is_lost][0])
    return ends.positions[is_running & ~is_back]


def _settled(sampler: Sampler, points: Array, scale: float) -> Cloud | None:
    """The well that most paths from the points come to. None if they leave too soon for that."""
    horizon, spent = 8 * scale, sampler.spent
    for _ in range(_MOST_DOUBLINGS):
        stops, starts = np.linspace(0, horizon, _STOPS + 1)[1:], np.resize(points, (_PATHS, points.shape[1]))
        ends = sampler.pilot(Stepping(min(scale, stops[0]), _FRACTION), stops, starts, step_limit=_STEPS)
        paths = ends.points[~np.isnan(ends.points[:, -1, 0])]
        if len(paths) < _STAYING**2 * _PATHS:
            if (ends.outcomes >= 0).mean() > 1 / 2:
                return None
            break
        paths = time_scales.recut(sampler, paths, paths[:, _STOPS // 2 :])
        late = paths[:, _STOPS // 2 :]
        is_staying = _is_near(late, late.reshape(-1, paths.shape[2])).all(axis=1)
        paths = paths[is_staying] if is_staying.mean() > 1 / 2 else paths
        cloud, points = paths[:, _STOPS // 2 :].reshape(-1, paths.shape[2]), paths[:, -1]
        scale = min(time_scales.among(sampler, cloud, np.zeros(len(cloud))), horizon)
        if lag := _memory(paths[:, _STOPS // 4 :]):
            is_lasting = (len(paths) / _PATHS) ** (MEMORIES * lag / _STOPS) > _STAYING
            memory = lag * stops[0]
            return _cloud(sampler, points, cloud, min(scale, memory), memory) if is_lasting else None
        if sampler.spent - spent > PILOT_SHARE * sampler.budget:
            break
        horizon *= 2
    raise _unsettled(sampler, points[0])


def _is_near(u: Array, cloud: Array) -> Mask:
    """To the majority of the cloud."""
    low, middle, high = np.quantile(cloud, [0.25, 0.5, 0.75], axis=0)
    deviations = np.where(high > low, (high - low) / 1.35, math.inf)  # as for a normal law
    return (abs(u - middle) < _OUTLYING * deviations).all(axis=-1)


def _memory(paths: Array) -> int:
    """The lag from which the ranks of each state, and their squares, stay uncorrelated. Zero if none is.

    A correlation counts by its mean up to twice the lag, since what only oscillates averages out.
    """
    ranks = scipy.stats.rankdata(paths.reshape(-1, paths.shape[2]), axis=0).reshape(paths.shape)
    ranks -= ranks.mean(axis=(0, 1))
    z = np.concatenate([ranks, ranks**2 - (ranks**2).mean(axis=(0, 1))], axis=2)
    z /= np.maximum(z.std(axis=(0, 1)), 1)
    half = z.shape[1] // 2
    if abs(z[:, :half].mean(axis=(0, 1)) - z[:, half:].mean(axis=(0, 1))).max() > _FORGOTTEN:
        return 0
    correlations = np.array([(z[:, lag:] * z[:, :-lag]).mean(axis=(0, 1)) for lag in range(1, half + 1)])
    lags = range(1, half // 2 + 1)
    kept = [lag for lag in lags if abs(correlations[lag - 1 : 2 * lag].mean(axis=0)).max() > _FORGOTTEN]
    return 0 if max(kept, default=0) + 2 > lags[-1] else max(kept, default=0) + 1


def _cloud(sampler: Sampler, points: Array, known: Array, scale: float, memory: float) -> Cloud:
    """At times of a smooth law, so that it spreads evenly round a cycle on which the paths keep in step."""
    shares = (np.arange(8 * _STOPS) + 0.5) / (8 * _STOPS)
    stops = 4 * MEMORIES * memory * scipy.special.betaincinv(4, 4, shares)
    ends = sampler.pilot(Stepping(scale, _FRACTION), stops, points, step_limit=_STEPS, compared=False)
    paths = time_scales.recut(sampler, ends.points, known)
    chosen = sampler.generator(4).permutation(8 * len(paths)) * len(stops) // (8 * len(paths))
    drawn = paths[np.arange(len(chosen)) % len(paths), chosen]
    drawn = drawn[~np.isnan(drawn[:, 0])]
    return Cloud.of(sampler, drawn[_is_near(drawn, known)], scale, memory)
