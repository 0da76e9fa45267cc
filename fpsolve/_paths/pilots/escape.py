"""Whether a path that has not left never will: it is absorbed elsewhere, or outruns its noise."""

from __future__ import annotations

import functools
import math

import numpy as np
from sympy import Add

from fpsolve._arrays import Array, Mask
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._paths.driver.event_loop import Ends
from fpsolve._paths.sampler import Sampler

# A path that keeps its mean speed returns with probability exp(-2 reach / age).
_REACH_OVER_AGE = 6.0
_FEWEST_PATHS = 8
_ROUNDS = 4


class Escape:
    """Watches ever longer pilot runs. `since` is the length from which all their survivors were gone."""

    def __init__(self, sampler: Sampler) -> None:
        self.sampler, self.since = sampler, math.inf
        self._rounds, self._reach, self._overflowed = 0, 0.0, False

    @property
    def is_certain(self) -> bool:
        """Growth may yet level off, so it must last through several runs, or to the largest number."""
        return self._rounds >= _ROUNDS or self._overflowed

    def watch(self, ends: Ends, horizon: float) -> None:
        stayed = ends.outcomes < 0
        recedes = stayed.sum() >= _FEWEST_PATHS and self.gone(ends)[stayed].all()
        reach = float(np.median(self._reaches(ends.positions[stayed]))) if recedes else 0.0
        self._overflowed = bool(recedes and (ends.times[stayed] < horizon).all() and self._rounds)
        if recedes and (reach >= 4 * self._reach or self._overflowed):
            self._rounds, self.since = self._rounds + 1, min(self.since, horizon)
        else:
            self._rounds, self.since = 0, math.inf
        self._reach = reach

    def gone(self, ends: Ends) -> Mask:
        gone = (ends.outcomes < 0) & (not self.sampler.problem.delays and not self.sampler.problem.mesh)
        if gone.any():
            gone[gone] = self._reaches(ends.positions[gone]) > _REACH_OVER_AGE * ends.times[gone]
        return gone

    def _reaches(self, u: Array) -> Array:
        """The time in which the noise or the drift, as they are at each point, would reach an exit."""
        x = self.sampler.coordinates.to_user(u)
        with np.errstate(all="ignore"):
            times = [
                np.max([self._reach_of(k, x) for k in c], axis=0) for _, c in self.sampler.dynamics.exits
            ]
        return functools.reduce(np.minimum, times, np.full(len(x), math.inf))

    def _reach_of(self, surface: int, x: Array) -> Array:
        dynamics, coordinates = self.sampler.dynamics, self.sampler.coordinates
        g = dynamics.surfaces[surface]
        normal = [dynamics.derivative(g, i) for i in range(x.shape[1])]
        rates = [
            Add(*[a * b for a, b in zip(normal, vector, strict=True)])
            for vector in (dynamics.drift, *dynamics.columns)
        ]
        values = vectorised(self.sampler.problem, [g, *rates])(x)
        gap, speed, noise = -values[:, 0], values[:, 1], np.linalg.norm(values[:, 2:], axis=1)
        times = np.minimum((gap / noise) ** 2, np.where(speed > 0, gap / speed, math.inf))
        # Noise that does not cross the surface may still reach it by way of other states.
        on_bound = (x == coordinates.low) | (x == coordinates.high)
        is_absorbed = on_bound[:, [g.has(symbol) for symbol in dynamics.symbols]].all(axis=1) & (speed == 0)
        return np.where(gap > 0, np.where(noise > 0, times, np.where(is_absorbed, math.inf, 0)), 0)
