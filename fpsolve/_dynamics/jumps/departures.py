"""Samples of the points from which a jump may be made, and where it lands from them.

A sample is a row of the states, the delayed states and the time, as in `boundaries.faces`.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._dynamics.boundaries.faces import scattered, stops_of
from fpsolve._model.model import Jump
from fpsolve._model.problem import Problem
from fpsolve._model.regimes import InRegime, diffusing, regimes
from fpsolve._model.symbolic.chart import NEAREST
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.periodic import wrap

_HALVINGS = 80  # of a way of eight decades, to the rounding of its end


def landed(problem: Problem, jump: Jump, x: Array, t: Array | float = 0.0) -> Array:
    """The states (..., n) after the jump, before they are wrapped."""
    return vectorised(problem, [jump.to.get(each.name, each) for each in problem.symbols])(x, t)


def may_change(problem: Problem, state: str, x: Array) -> Mask:
    """The points (k, n) from which a jump may change that state. Any that has a set may be made."""
    i, found = problem.states.index(state), np.zeros(len(x), dtype=bool)
    for jump in (jump for jump in problem.jumps.values() if state in jump.to):
        rate, target = vectorised(problem, [1 if jump.rate is None else jump.rate, jump.to[state]])(x).T
        found |= (rate > 0) & (np.abs(target - x[:, i]) > NEAREST)
    return found


def landings(problem: Problem, jump: Jump, samples: Array) -> Array:
    return wrap(problem, landed(problem, jump, samples[:, :-1], samples[:, -1]))[0]


def departures(problem: Problem, jump: Jump, samples: Array, with_exits: bool = False) -> Array:
    """Those samples in the domain that have a positive rate, or points between them on the jump's set."""
    stops = vectorised(problem, stops_of(problem, with_exits))

    def is_inside(rows: Array) -> Mask:
        return ~stops(rows[:, :-1], rows[:, -1]).any(axis=1)

    inside, cause = samples[is_inside(samples)], vectorised(problem, jump.formulas[:1])
    if jump.when is None:
        return inside[cause(inside[:, :-1], inside[:, -1])[:, 0] > 0]
    # Each pair is in one regime and at one time, since only the diffusion can reach the set.
    beyond, moving = np.resize(samples[::-1], inside.shape), diffusing(problem)
    beyond = np.where(np.isin(np.arange(inside.shape[1]), moving), beyond, inside)
    inside, beyond = (rows[~is_inside(beyond)] for rows in (inside, beyond))
    for _ in range(_HALVINGS):
        holds = is_inside(middles := (inside + beyond) / 2)[:, None]
        inside, beyond = np.where(holds, middles, inside), np.where(holds, beyond, middles)
    exits = stops(beyond[:, :-1], beyond[:, -1])[:, : len(problem.exits) * with_exits].any(axis=1)
    return beyond[(cause(beyond[:, :-1], beyond[:, -1])[:, 0] > 0) & ~exits]


@lru_cache(maxsize=16)
def in_each_regime(problem: Problem, with_exits: bool) -> tuple[InRegime, ...]:
    """Each has the problem's start, or if that is outside its domain a sample from well inside."""
    found: list[InRegime] = []
    for regime in regimes(problem, with_exits).values:
        own = InRegime(problem, regime)
        stops, start = vectorised(own, stops_of(own, with_exits)), np.array(list(own.start.values()))
        if found and stops(start).any():
            samples = scattered(own, np.outer([-1, 1], np.full(len(start), np.inf)))[:, : len(start)]
            if len(samples := samples[~stops(samples).any(axis=1)]):
                order = np.argsort(np.abs(samples - start).max(axis=1))
                point = samples[order[len(order) // 4]]
                own = InRegime(problem, regime, dict(zip(own.states, point.tolist(), strict=True)))
        found.append(own)
    return tuple(found)
