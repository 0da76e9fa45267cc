"""Periodic states that turn by themselves and without noise, as a season does.

From a fixed start such a clock never mixes, and the law stays periodic. Its average over time is the
stationary law, so each path's clocks start as they would stand after a random time.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._paths.pilots.noiseless import noiseless_states
from fpsolve._paths.sampler import Sampler

_GRID = 1 << 14  # of a period, on which the time to cross is summed
_TURNS = 1e8  # of the slowest clock, within which that time is uniform. The phases keep eight digits.


class Clocks:
    def __init__(self, sampler: Sampler) -> None:
        self._sampler, problem = sampler, sampler.problem
        # For each, values of the state and the times at which it passes them, which fall if it turns back.
        self._passages: dict[int, tuple[Array, Array]] = {}
        jumping = {state for jump in problem.jumps.values() for state in jump.to}
        for state in sorted(noiseless_states(problem) & problem.periodic.keys() - jumping):
            i, values = problem.states.index(state), np.linspace(*problem.periodic[state], _GRID + 1)
            if problem.drift[i].free_symbols <= {problem.symbols[i], *problem.parameter_symbols}:
                middles = np.outer(values[1:] + values[:-1], np.ones(len(problem.states))) / 2
                speeds = vectorised(problem, [problem.drift[i]])(middles)[:, 0]
                if (speeds > 0).all() or (speeds < 0).all():
                    self._passages[i] = values, np.r_[0, np.cumsum(np.diff(values) / speeds)]
        self.states = list(self._passages)
        self.period = max((abs(float(times[-1])) for _, times in self._passages.values()), default=0.0)

    def __call__(self, count: int, stream: tuple[int, ...]) -> Array:
        """Starting points, as u."""
        u = np.tile(self._sampler.coordinates.from_user(self._sampler.start), (count, 1))
        elapsed = self._sampler.generator(2, *stream).uniform(0, _TURNS * self.period, count)
        for i, (values, times) in self._passages.items():
            turns = (np.interp(u[:, i], values, times) + elapsed) / times[-1]
            u[:, i] = np.interp(turns % 1, times / times[-1], values)
        return u
