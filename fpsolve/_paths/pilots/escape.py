"""Whether a path that has not left never will: it is absorbed elsewhere, or outruns its noise.

Brownian motion with the variance rate σ² that recedes from a plane at the speed v, from the distance g, ever
meets it with probability exp(-2 v g / σ²): Karatzas and Shreve (1991), Brownian Motion and Stochastic
Calculus, section 3.5. With the mean speed so far, v = g / t, that is

    exp(-2 d / t),    d = g² / σ², the time in which the noise would reach the exit.

It is a heuristic, since the coefficients may change further out.
"""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass

import numpy as np
from sympy import Add

from fpsolve._arrays import Array, Mask
from fpsolve._dynamics.boundaries.faces import near_start
from fpsolve._dynamics.jumps.departures import may_change
from fpsolve._model.problem import TIME
from fpsolve._model.regimes import diffusing
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._paths.driver.event_loop import Ends
from fpsolve._paths.sampler import Sampler

_AT_REST = 1e-12  # of a coefficient's size at the start


@dataclass(frozen=True)
class Escape:
    """The evidence of ever longer pilot runs."""

    since: float = math.inf  # the length from which all their survivors had escaped
    runs: int = 0  # how many such runs there were in a row
    distance: float = 0.0  # the survivors' median d in the last run
    overflowed: bool = False

    @property
    def is_certain(self) -> bool:
        """Growth may yet level off, so it must last through several runs, or to the largest number.

        Four runs span a factor of 512 in time. More would cost eight times as much each.
        """
        return self.runs >= 4 or self.overflowed

    def after(self, sampler: Sampler, ends: Ends, horizon: float) -> Escape:
        """With one more run, eight times as long as the last."""
        stayed = ends.outcomes < 0
        if stayed.sum() < 8 or not has_escaped(sampler, ends)[stayed].all():  # a few may be far out by chance
            return Escape()
        distance = float(np.median(_distances(sampler, ends.positions[stayed], ends.times[stayed])))
        overflowed = bool(self.runs and (ends.times[stayed] < horizon).all())
        if distance >= 4 * self.distance or overflowed:  # a steady speed gives 64 times, and a well once
            return Escape(min(self.since, horizon), self.runs + 1, distance, overflowed)
        return Escape(distance=distance)


def has_escaped(sampler: Sampler, ends: Ends) -> Mask:
    """The paths that have not left, and return with a probability below exp(-12) = 6e-6."""
    escaped = (ends.outcomes < 0) & (not sampler.problem.delays and not sampler.problem.mesh)
    if escaped.any():
        times = ends.times[escaped]
        escaped[escaped] = _distances(sampler, ends.positions[escaped], times) > 6 * times
    return escaped


def _distances(sampler: Sampler, u: Array, t: Array) -> Array:
    """The time in which the noise or the drift, as they are at each point, would reach an exit.

    A jump, an exit at a rate or a way round a circle may get there from any distance.
    """
    x = sampler.coordinates.to_user(u)
    with np.errstate(all="ignore"):
        times = [np.max([_distance(sampler, k, x, t) for k in c], axis=0) for _, c in sampler.dynamics.exits]
    longest = np.full(len(x), 0.0 if sampler.dynamics.has_jumps else math.inf)
    return np.where(_is_at_rest(sampler, x), math.inf, np.min([longest, *times], axis=0))


def _is_at_rest(sampler: Sampler, x: Array) -> Mask:
    """Whether a path is on a bound, and has neither noise nor drift there, but for rounding."""
    problem, faces = sampler.problem, [g for g, _ in sampler.dynamics.faces]
    on_bound = ((x == sampler.coordinates.low) | (x == sampler.coordinates.high)).any(axis=1)
    on_bound |= (vectorised(problem, faces)(x) >= 0).any(axis=1)
    on_bound |= not diffusing(problem)
    if problem.depends_on_time or not on_bound.any():
        return np.zeros(len(x), dtype=bool)
    rates = vectorised(
        problem, [*problem.drift, *problem.covariance.diagonal(), *problem.exit_rates.values()]
    )
    usual = np.abs(rates(near_start(problem)[:, :-1])).max(axis=0)
    may_jump = np.any([may_change(problem, state, x) for state in problem.states], axis=0)
    return on_bound & (np.abs(rates(x)) <= _AT_REST * usual).all(axis=1) & ~may_jump


def _distance(sampler: Sampler, surface: int, x: Array, t: Array) -> Array:
    dynamics, g = sampler.dynamics, sampler.dynamics.surfaces[surface]
    normal = [dynamics.derivative(g, i) for i in range(x.shape[1])]
    rates = [Add(*map(operator.mul, normal, vector)) for vector in (dynamics.drift, *dynamics.columns)]
    values = vectorised(sampler.problem, [g, rates[0] + derivative(g, TIME), *rates[1:]])(x, t)
    gap, speed, noise = -values[:, 0], values[:, 1], np.linalg.norm(values[:, 2:], axis=1)
    times = np.minimum((gap / noise) ** 2, np.where(speed > 0, gap / speed, math.inf))
    # Noise that does not cross the surface may still reach it by way of other states.
    on_bound = (x == sampler.coordinates.low) | (x == sampler.coordinates.high)
    is_absorbed = on_bound[:, [g.has(symbol) for symbol in dynamics.symbols]].all(axis=1) & (speed == 0)
    return np.where(gap > 0, np.where(noise > 0, times, np.where(is_absorbed, math.inf, 0)), 0)
