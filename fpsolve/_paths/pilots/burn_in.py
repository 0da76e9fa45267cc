"""How long paths take to forget their start, and whether they ever do.

A pilot run is lengthened until, over its horizon T and for each standardised state z and its square,

    |corr(z(t), z(t + s))| < 0.07    for lags s from T/8 to T/4,

and the mean of z shows no trend. A correlation exp(-s/τ) passes once T > 21 τ, so the burn-in T/2 leaves
exp(-10) of the start. Paths from overdispersed starts must then come back, as Gelman and Rubin (1992) ask:
"Inference from iterative simulation using multiple sequences", Statistical Science 7.

It is a heuristic. The factors by which runs grow and the limits on their steps are tuned: they trade the
pilot's cost against a horizon that is longer than needed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fpsolve._arrays import TINY, Array, Mask
from fpsolve._errors import SolverError
from fpsolve._paths.kernel.layout import BLOWN_UP
from fpsolve._paths.pilots import existence, time_scales
from fpsolve._paths.pilots.clocks import Clocks
from fpsolve._paths.pilots.overdispersed import overdispersed_starts
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.simulator import Stepping

STOPS, _PATHS = 64, 512  # the noise of a correlation is then about 0.01
_UNCORRELATED = 0.07  # the largest correlation that counts as none: well above that noise
_FRACTION = 1 / 8  # of the time scale: long, since a pilot needs no accuracy, yet stable
_MOST_ROUNDS = 48  # growing fourfold, enough to pass _LONGEST
_LONGEST = 1e24  # times the time scale at the start; no model's own time scale is taken to be longer
_NO_ROUND_SHARE = 1.0618  # of a clock's period, so that the stops do not all see one phase
PILOT_SHARE = 0.05  # of the budget


@dataclass(frozen=True)
class BurnIn:
    """Half the horizon is four times what paths take to forget. `failure` says why they did not."""

    horizon: float
    scale: float
    cloud: Array  # points of the second half, as u
    cost: float  # steps per unit of time, were each a whole time scale
    failure: str | None = None


def standardiser(cloud: Array) -> Callable[[Array], Array]:
    """Bounded stand-ins for each state and its square, so that heavy tails do not drown the tests."""
    low, centre, high = np.quantile(cloud, [0.1, 0.5, 0.9], axis=0)
    # The deciles of a normal law lie 2.56 deviations apart. Six deviations clip nothing of one.
    width = np.where(high > low, (high - low) / 2.56, np.ptp(cloud, axis=0) + TINY)

    def standardised(u: Array) -> Array:
        with np.errstate(over="ignore"):
            z = np.clip((u - centre) / width, -6, 6)
        return np.concatenate([z, z * z], axis=-1)

    return standardised


def _autocorrelation(points: Array, cloud: Array, clocks: list[int]) -> Array:
    """For each state, the largest correlation over an eighth to a quarter of the run, or its trend.

    With `clocks`, paths come in pairs that share them, and whose difference has lost what they force.
    """
    z = standardiser(cloud)(points[:, STOPS // 8 :])
    z -= z.mean(axis=(0, 1))
    own = (z[:-1:2] - z[1::2]) * ~np.tile(np.isin(range(cloud.shape[1]), clocks), 2) if clocks else z
    lagged = [abs((own[:, lag:] * own[:, :-lag]).mean(axis=(0, 1))) for lag in (8, 9, 11, 13, 16)]
    trend = abs(z[:, : STOPS // 4].mean(axis=(0, 1)) - z[:, -STOPS // 4 :].mean(axis=(0, 1)))
    variance, own_variance = ((each * each).mean(axis=(0, 1)) for each in (z, own))
    with np.errstate(all="ignore"):
        correlation = np.maximum(np.max(lagged, axis=0) / own_variance, trend / np.sqrt(variance) / 2)
    return np.nan_to_num(correlation, nan=0.0).reshape(2, -1).max(axis=0)


def find_burn_in(sampler: Sampler) -> BurnIn:
    burn_in = _decorrelated(sampler)
    existence.check_conservation(sampler, burn_in.cloud)
    return burn_in if burn_in.failure else _with_overdispersed_starts(sampler, burn_in)


def _decorrelated(sampler: Sampler) -> BurnIn:
    """Lengthen a run until its correlations are gone."""
    scale = time_scales.at_start(sampler)
    clocks = Clocks(sampler)
    starts = clocks(_PATHS // 2, (0,)).repeat(2, axis=0) if clocks.states else _PATHS
    shortest = 4 * max([*time_scales.lags(sampler.problem), _NO_ROUND_SHARE * clocks.period])
    horizon, fraction, limit = max(4 * scale, shortest), _FRACTION, 2e4
    widest, was_correlated, burn_in, rests = np.zeros(len(sampler.start)), False, None, 0
    for _ in range(_MOST_ROUNDS):
        stops = np.linspace(0, horizon, STOPS + 1)[1:]
        scale = min(scale, stops[0])
        sampler.settings.progress(f"paths: looking for a stationary law, up to t = {horizon:.3g}")
        ends = sampler.pilot(Stepping(scale, fraction), stops, starts, step_limit=limit)
        complete = ~np.isnan(ends.points[:, -1, 0])
        complete = (complete[::2] & complete[1::2]).repeat(2) if clocks.states else complete
        if (ends.outcomes == BLOWN_UP).any():
            if fraction == _FRACTION:
                fraction, limit = fraction / 4, limit * 4
                continue
            existence.check_blow_up(sampler, ends)
            where = sampler.describe(np.nan_to_num(ends.points[ends.outcomes == BLOWN_UP][0, 0], nan=0.0))
            raise SolverError(
                f"paths from near {where} reach points where the model is undefined. Add a wall."
            )
        if complete.mean() < 0.9:  # too many met the limit on steps
            if burn_in is not None:
                break
            horizon = max(float(np.quantile(ends.times, 0.05)) / 4, horizon * 1e-9)
            continue
        points = time_scales.recut(sampler, ends.points[complete], ends.points[complete, STOPS // 2 :])
        cloud = points[:, STOPS // 2 :: 4].reshape(-1, points.shape[2])
        existence.check_extinction(sampler, points, horizon)
        widest = np.maximum(widest, np.ptp(points, axis=(0, 1)))
        resting = existence.collapsed(sampler, points, widest)
        rests = rests + 1 if resting and not existence.may_yet_jump(sampler, cloud, resting) else 0
        existence.check_point(sampler, points, resting if rests >= 4 else [])
        correlation = _autocorrelation(points, cloud, clocks.states)
        if not resting:  # or the spread is only rounding
            scale = time_scales.among(sampler, cloud, np.zeros(len(cloud)))
        burn_in = BurnIn(horizon, min(scale, stops[0]), cloud, ends.steps.mean() * fraction / horizon)
        if correlation.max() < _UNCORRELATED and not resting:
            if was_correlated or horizon <= shortest:
                return burn_in
            horizon = max(horizon / 64, shortest)  # the first guess may have been far too long
            continue
        was_correlated = True
        # Growth by g raises an exponential correlation to the power g: 0.5⁴ and 0.2² both pass.
        growth = 4 if correlation.max() > 0.5 or resting else 2 if correlation.max() > 0.2 else 1.5
        if sampler.spent + growth * ends.steps.sum() > PILOT_SHARE * sampler.budget:
            break
        horizon, limit = horizon * growth, 2e4 + 64 * growth * ends.steps.mean()
    if burn_in is None:
        raise SolverError("the paths' steps shrink without end. Check the model for a singular drift.")
    # With the budget spent, less evidence must do: a fall by 4e-18, or two runs at rest.
    existence.check_extinction(sampler, points, burn_in.horizon, fall=40.0)
    existence.check_point(sampler, points, resting if rests >= 2 else [])
    if burn_in.horizon > _LONGEST * time_scales.at_start(sampler):
        existence.check_spreading(sampler, points, burn_in.horizon)
    state = sampler.problem.states[correlation.argmax()]
    return replace(
        burn_in,
        failure=f"By t = {burn_in.horizon:.3g} the paths had not settled in {state}. There may be no "
        "stationary density; if there is, it mixes too slowly for the budget (--max-steps).",
    )


def _with_overdispersed_starts(sampler: Sampler, burn_in: BurnIn) -> BurnIn:
    """Lengthen the horizon to cover any place where paths linger, such as a second well."""
    starts = overdispersed_starts(sampler, burn_in.cloud, burn_in.scale, spreads=100)
    horizon = burn_in.horizon
    while len(starts):
        stops = np.linspace(0, 2 * horizon, 2 * STOPS + 1)[1:]
        limit = 64 * burn_in.cost * stops[-1] / _FRACTION
        ends = sampler.pilot(Stepping(burn_in.scale, _FRACTION), stops, starts, step_limit=limit)
        stalls, returned = _stalls(time_scales.recut(sampler, ends.points, burn_in.cloud), burn_in.cloud)
        escaped = (ends.outcomes == BLOWN_UP) & ~returned
        lingering = ~returned & ~escaped
        if escaped.mean() > 0.02:  # a few may be the fault of a long step
            where = sampler.describe(starts[escaped][0])
            failure = f"Paths that noise carries to {where} blow up, so the law may not last."
            return replace(burn_in, failure=failure)
        if not lingering.any():
            # The longest of some hundred stays is about five times their mean.
            longest = stalls[returned].max(initial=0) * stops[0]
            return replace(burn_in, horizon=max(burn_in.horizon, 2 * longest))
        is_affordable = sampler.spent + 4 * ends.steps.sum() <= PILOT_SHARE * sampler.budget
        if not is_affordable or horizon > 200 * burn_in.horizon:  # five rounds
            where = sampler.describe(ends.positions[lingering][0])
            return replace(
                burn_in,
                failure=f"The paths do not mix: one that noise carries to {where} had not come back after "
                f"t = {stops[-1]:.3g}, so the weight of that region is unknown.",
            )
        starts, horizon = starts[~escaped & (lingering | (stalls > 4))], 4 * horizon
    return burn_in


def _stalls(points: Array, cloud: Array) -> tuple[Array, Mask]:
    """For each path, the most stops in which it got no tenth nearer the cloud, and whether it got there.

    Distances are to the ninth nearest member, so that stray members do not count. A path has arrived once it
    is as near as nine tenths of the cloud's own points are, or within a quarter of a deviation.
    """
    from scipy.spatial.distance import cdist

    spread = cloud.std(axis=0) + TINY

    def distances(u: Array) -> Array:
        return np.sort(cdist(u / spread, cloud[::8] / spread), axis=1)[:, :9][:, -1]

    radius = max(float(np.quantile(distances(cloud[4::8]), 0.9)), 0.25)
    record, since = np.full(len(points), math.inf), np.zeros(len(points))
    stalls, returned = np.zeros(len(points)), np.zeros(len(points), dtype=bool)
    for stop in range(points.shape[1]):
        (away,) = np.nonzero(~returned & ~np.isnan(points[:, stop, 0]))
        if not len(away):
            break
        distance = distances(points[away, stop])
        nearer = distance < 0.9 * record[away]
        record[away[nearer]] = distance[nearer]
        since[away] = np.where(nearer, 0, since[away] + 1)
        stalls, returned[away] = np.maximum(stalls, since), distance <= radius
    return stalls, returned
