"""Paths that run in stages, each four times as long as the last, until a budget of steps is spent.

The survivors of each stage may be copied to make up their number, as in Fleming and Viot's particle system,
so that a survival far below one in a thousand still shows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._model.symbolic.chart import NEAREST
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._paths.kernel.layout import BLOWN_UP, LARGEST, RUNNING
from fpsolve._paths.pilots import time_scales
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.simulator import Stepping

PATHS, STOPS, _GROWTH = 512, 16, 4
_STEPS, _MOST_STAGES = 6e7, 40  # about a second, and 24 decades of time where steps can grow
_FRACTION = 1 / 8  # of the time scale: long, since no accuracy is needed, yet stable
SOME = 0.02  # of the paths; fewer may be the fault of a long step
_NO_RETURN = 12  # an exponent, for a probability of 6e-6


@dataclass(frozen=True)
class Stage:
    time: float  # since the first began
    points: Array  # (paths, stops, states) as u, of the paths that ran to its end
    overflowed: Mask  # (paths, states): in which states the paths that blew up did
    exits: Indices
    paths: int


def in_stages(sampler: Sampler, starts: Array, cloned: bool) -> Iterator[Stage]:
    finest = scale = horizon = time_scales.at_start(sampler)
    time, random = 0.0, sampler.generator()
    for _ in range(_MOST_STAGES):
        stops = np.linspace(0, horizon, STOPS + 1)[1:]
        stepping = Stepping(min(scale, stops[0]), _FRACTION, finest=finest if cloned else math.inf)
        ends = sampler.pilot(stepping, stops, starts, step_limit=2 * _STEPS / PATHS)
        running, complete = ends.outcomes == RUNNING, ~np.isnan(ends.points[:, -1, 0])
        overflowed = (
            abs(x := sampler.coordinates.to_user(ends.positions[ends.outcomes == BLOWN_UP])) >= LARGEST
        )
        if (overflowed & _may_return(sampler, x)).any(axis=1).sum() >= SOME * PATHS:
            return  # the range of floating point ends before anything shows
        overflowed &= ~(overflowed & _is_thrown(sampler, x)).any(axis=1, keepdims=True)
        stalled = (running & ~complete).mean() > 0.1  # on the limit of steps
        if stalled and not overflowed.any():
            return
        time += horizon
        yield Stage(time, ends.points[complete], overflowed, ends.outcomes[ends.outcomes >= 0], len(starts))
        starts, cloud = (
            ends.points[complete, -1],
            ends.points[complete, STOPS // 2 :].reshape(-1, starts.shape[1]),
        )
        if stalled or len(starts) < SOME * PATHS or sampler.spent + ends.steps.sum() > _STEPS:
            return
        starts = np.resize(random.permutation(starts), (PATHS, starts.shape[1])) if cloned else starts
        scale, horizon = time_scales.among(sampler, cloud, np.zeros(len(cloud))), _GROWTH * horizon


def _is_thrown(sampler: Sampler, x: Array) -> Mask:
    """The states of points (k, n) that their drift pulls back. A step too long for it has put them there."""
    x = np.clip(x, -1 / NEAREST, 1 / NEAREST)
    drift = vectorised(sampler.problem, sampler.dynamics.drift)(x)
    return np.sign(drift) * np.sign(sampler.coordinates.from_user(x)) < 0


def _may_return(sampler: Sampler, x: Array) -> Mask:
    """The logarithms of points (k, n) whose drift v is too weak to keep them from coming back the distance g.

    That has the probability exp(-2 v g / σ²), and an overflow is only a few hundred e-folds away.
    """
    dynamics = sampler.dynamics
    drift, variance = (
        vectorised(sampler.problem, f)(np.clip(x, -1 / NEAREST, 1 / NEAREST))
        for f in (dynamics.drift, dynamics.variances)
    )
    with np.errstate(all="ignore"):
        return (sampler.coordinates.signs != 0) & (2 * abs(drift) * math.log(LARGEST) < _NO_RETURN * variance)
