"""Short simulations that test a claim of the analysis: the second line of evidence.

Paths run in `stages`. Only the last are judged, since any law spreads at first.

| Claim                         | Paths agree if                                                        |
|-------------------------------|-----------------------------------------------------------------------|
| a state escapes or dies out   | some overflow or arrive, or they still go further with each stage     |
| the law is degenerate         | their cloud is flat                                                   |
| a stationary mean is infinite | the tail of its integrand has an index of at most 1                   |
| a moment k of the exit time is | the survivors fall no faster than t^-k, and recede or have come to rest |
| an exit is out of reach       | none takes it                                                         |
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy

from fpsolve._arrays import TINY, Array, Mask
from fpsolve._dynamics.claims.claim import Cause, Claim, Observation
from fpsolve._errors import InputError, SolverError
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import (
    STD_TIME,
    ExitProbability,
    Integral,
    Moment,
    QuantityOfInterest,
)
from fpsolve._model.symbolic.chart import NEAREST
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._paths.kernel.layout import LARGEST
from fpsolve._paths.pilots import time_scales
from fpsolve._paths.pilots.overdispersed import amplified
from fpsolve._paths.pilots.stages import PATHS, SOME, STOPS, Stage, in_stages
from fpsolve._paths.sampler import Sampler
from fpsolve._settings import Settings

_JUDGED = 3  # stages, a factor of 64 in time
# Diffusion doubles a distance in a stage, and chance moves a quantile of so many paths by under a tenth.
_RECEDING = 1.3
_DEVIATIONS = 3.3  # for 99.9%
_TAIL = 0.02  # the share of the samples in Hill's estimate
_NEIGHBOURS, _FLAT = 16, 0.02  # a patch of the cloud, and its thickness


def experiment(settings: Settings, problem: Problem, claim: Claim) -> Observation:
    with_exits = claim.cause in (Cause.LONG_SURVIVAL, Cause.UNREACHABLE_EXIT)
    sampler = Sampler(problem, replace(settings.nested(None), max_steps=None), with_exits)
    sampler.settings.progress(f"paths: testing whether {claim.reason.partition('.')[0][:80]}")
    try:
        stages = list(in_stages(sampler, _starts(sampler, claim), cloned=with_exits))
    except (InputError, SolverError) as error:
        return Observation(None, f"they could not be run ({str(error).rstrip('.')})")
    if not stages:
        return Observation(None, "their steps shrink without end")
    judge = {
        Cause.DEGENERATE_NOISE: _flatness,
        Cause.HEAVY_TAIL: _tail,
        Cause.LONG_SURVIVAL: _survival,
        Cause.UNREACHABLE_EXIT: _arrivals,
    }.get(claim.cause, _escape)
    with np.errstate(all="ignore"):
        return judge(sampler, claim, stages)


def _starts(sampler: Sampler, claim: Claim) -> Array:
    origin = start = sampler.coordinates.from_user(sampler.start)
    if claim.origin is not None and claim.cause != Cause.HEAVY_TAIL:
        origin = sampler.coordinates.from_user(claim.origin)
    if claim.is_origin_reachable:
        return np.tile(origin, (PATHS, 1))
    # Stronger noise goes where the true noise can, only sooner. The points nearest the origin are taken.
    found = np.vstack([start, *amplified(sampler, time_scales.at_start(sampler))])
    units = np.maximum(abs(origin - start), np.quantile(abs(found - start), 0.25, axis=0) + TINY)
    return np.resize(
        found[np.argsort(np.linalg.norm((found - origin) / units, axis=1))[:PATHS]], (PATHS, len(start))
    )


def _distances(sampler: Sampler, claim: Claim, u: Array) -> Array:
    """How far each state has gone: from the start, or in e-folds towards its limit. Infinite once there."""
    coordinates, states = sampler.coordinates, sampler.problem.states
    distances, x = abs(u - coordinates.from_user(sampler.start)), coordinates.to_user(u)
    for i, limit in ((states.index(state), limit) for state, limit in claim.limits.items()):
        if limit or not coordinates.signs[i]:
            gaps, first = abs(x[..., i] - limit), abs(sampler.start[i] - limit) or 1.0
            is_apart = gaps > 1e-13 * abs(limit) + NEAREST * first  # some hundred roundings
            distances[..., i] = np.where(is_apart, np.log1p(first / gaps), np.inf)
    return distances


def _reach(sampler: Sampler, claim: Claim, stages: list[Stage]) -> Array:
    """By stage and state, the distance that a tenth of the paths exceed."""
    rows = [_distances(sampler, claim, stage.points).mean(axis=1) for stage in stages if len(stage.points)]
    return np.reshape(
        [np.quantile(row, 0.9, axis=0, method="lower") for row in rows], (-1, len(sampler.start))
    )


def _recedes(reach: Array) -> Mask:
    """By state."""
    last = reach[-_JUDGED - 1 :]
    return (last[1:] > _RECEDING * last[:-1]).all(axis=0) & (len(reach) > _JUDGED)


def _overflow(sampler: Sampler, stages: list[Stage]) -> Observation | None:
    counts = np.sum([stage.overflowed.sum(axis=0) for stage in stages], axis=0)
    if counts.max() < SOME * PATHS:
        return None
    state = sampler.problem.states[counts.argmax()]
    return Observation(True, f"on {min(counts.max(), PATHS)} of {PATHS}, {state} passed {LARGEST:g}")


def _escape(sampler: Sampler, claim: Claim, stages: list[Stage]) -> Observation:
    if claim.cause != Cause.ABSORPTION and (found := _overflow(sampler, stages)):
        return found
    last, own = stages[-1], np.isin(sampler.problem.states, claim.states)
    arrived = np.isinf(_distances(sampler, claim, last.points[:, STOPS // 2 :])[..., own]).all(axis=(1, 2))
    if arrived.sum() >= SOME * PATHS:
        return Observation(True, f"{arrived.sum()} of {PATHS} got there and stayed")
    reach = _reach(sampler, claim, stages)
    receding = _recedes(reach)[own]
    if receding.all() if claim.cause == Cause.ABSORPTION else receding.any():
        return Observation(True, f"they were still on their way at t = {last.time:.3g}")
    if (
        len(reach) <= _JUDGED
        or len(last.points) < (1 - SOME) * PATHS
        or (reach[-1] > _RECEDING * reach[-_JUDGED]).any()
    ):
        return Observation(None, f"by t = {last.time:.3g} they had neither left nor settled")
    # From an origin they must have moved, or the time was too short to tell.
    moved = (abs(np.log(reach[-1] / reach[0])) > math.log(_RECEDING))[own].any()
    refutes = claim.origin is not None and moved
    return Observation(
        False if refutes else None, f"they stayed within bounds until t = {last.time:.3g}", settled=True
    )


def _survival(sampler: Sampler, claim: Claim, stages: list[Stage]) -> Observation:
    """∫ f dt over the survivors diverges unless each stage adds less than the one before."""
    if found := _overflow(sampler, stages):
        return found
    last, judged = stages[-1], stages[-_JUDGED:]
    if len(last.points) < SOME * PATHS and len(last.exits) > (1 - 2 * SOME) * PATHS:
        return Observation(
            None if claim.origin is None else False, f"next to none was left by t = {last.time:.3g}"
        )
    if len(stages) <= _JUDGED or not len(last.points):
        return Observation(None, f"they could be followed only to t = {last.time:.3g}")
    shares, span = (
        np.array([len(each.points) / each.paths for each in judged]),
        math.log(last.time / stages[-_JUDGED - 1].time),
    )
    index, error = -np.log(shares).sum() / span, np.sqrt((1 / shares - 1).sum() / PATHS) / span
    resting = (np.ptp(sampler.coordinates.to_user(last.points), axis=1) == 0).any(axis=1).mean() > 1 / 2
    first = stages[-_JUDGED - 1]
    growth = (
        np.min([np.log(_rate(sampler, q, last) / _rate(sampler, q, first)) for q in claim.quantities]) / span
    )
    # The last term allows for a tail that is not yet a pure power.
    diverges = index <= 1 + growth + _DEVIATIONS * error + 0.1
    if diverges and (resting or _recedes(_reach(sampler, claim, stages)).any()):
        how = f"fell like t^-{index:.2g}" if index > 0.01 else "no longer fell"
        return Observation(True, f"by t = {last.time:.3g} the number of survivors {how}")
    return Observation(None, f"some were still near at t = {last.time:.3g}")


def _rate(sampler: Sampler, quantity: QuantityOfInterest, stage: Stage) -> float:
    """The size of what a survivor adds to the quantity in a unit of time; NaN if that is nothing."""
    if not isinstance(quantity, Integral):
        return stage.time if quantity == STD_TIME else 1.0
    f = vectorised(sampler.problem, [sampler.problem.observables[quantity.observable]])
    return float(abs(f(sampler.coordinates.to_user(stage.points))).mean()) or math.nan


def _arrivals(sampler: Sampler, claim: Claim, stages: list[Stage]) -> Observation:
    names = sampler.problem.exit_names
    claimed = [names.index(q.exit) for q in claim.quantities if isinstance(q, ExitProbability)]
    if count := sum(np.isin(stage.exits, claimed).sum() for stage in stages):
        return Observation(False, f"{count} of them took it")
    return Observation(True, f"none had taken it by t = {stages[-1].time:.3g}")


def _tail(sampler: Sampler, claim: Claim, stages: list[Stage]) -> Observation:
    """By B. Hill's estimate (1975, Annals of Statistics 3). The tail may begin beyond the samples."""
    problem = sampler.problem
    x = sampler.coordinates.to_user(stages[-1].points.reshape(-1, len(problem.states)))
    if (count := int(_TAIL * len(x))) < STOPS:
        return Observation(None, "too few of them lasted")
    states = dict(zip(problem.states, (x - np.median(x, axis=0)).T, strict=True))
    observed = dict(
        zip(problem.observables, vectorised(problem, problem.observables.values())(x).T, strict=True)
    )
    integrands = [
        q.integrand(states, observed, dict.fromkeys(states, 0.0))
        for q in claim.quantities
        if isinstance(q, Moment)
    ]
    largest = np.log(np.sort(np.abs(integrands), axis=1)[:, -count - 1 :])
    index = (1 / (largest[:, 1:] - largest[:, :1]).mean(axis=1)).max()
    if math.isnan(index):
        return Observation(None, "their tail lies beyond floating point")
    agrees = index * (1 - _DEVIATIONS / math.sqrt(count)) <= 1
    return Observation(True if agrees else None, f"their tail has the index {index:.2g}")


def _flatness(sampler: Sampler, claim: Claim, stages: list[Stage]) -> Observation:
    """At the last stage, since any cloud is flat at first. By then the step may have bent a curved one."""
    thickness = math.inf
    for cloud in (stage.points[:, -1] for stage in stages[-1:] if len(stage.points) > _NEIGHBOURS):
        cloud = np.nan_to_num(
            (cloud - cloud.mean(axis=0)) / (cloud.std(axis=0) + 1e-12 * abs(cloud).max(axis=0) + TINY)
        )
        patches = cloud[scipy.spatial.KDTree(cloud).query(cloud, _NEIGHBOURS)[1]]
        sizes = np.linalg.svd(patches - patches.mean(axis=1, keepdims=True), compute_uv=False)
        thickness = min(thickness, float(np.median(sizes[:, -1] / (sizes[:, 0] + TINY))))
    if thickness < _FLAT:
        return Observation(True, "their cloud is flat")
    return Observation(None, "their cloud is not flat, which the step may cause")
