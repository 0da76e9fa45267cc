"""A small Markov chain, solved without a subtraction: Σ_j q_ij (c_i - c_j) = f_i, and its transpose.

Each pivot of the elimination is the sum of the rates out of its state, not the diagonal entry, so rates of
any size keep their digits (Grassmann, Taksar and Heyman 1985, Oper. Res. 33, 1107).
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array
from fpsolve._errors import SolverError

_LEAST_RATE = 1e-290  # its inverse, times a load, must not overflow


class Chain:
    """Jumps between m states at `rates` (m, m + 1), the last column leading out. The diagonal is ignored."""

    def __init__(self, rates: Array) -> None:
        self.size = len(rates)
        self._steps: list[tuple[int, float, Array, Array]] = []
        rates, left = rates.copy(), list(range(self.size))
        while left:
            np.fill_diagonal(rates, 0)
            # The fastest first, so that two pins of one well are compared before their level is known.
            state = left.pop(int(np.abs(rates[left].sum(axis=1)).argmax()))
            total = rates[state].sum()
            if not abs(total) > _LEAST_RATE:
                raise SolverError(
                    "Paths stay in one well for ever, or for longer than floating point can express. "
                    "Raise the noise, or put a wall around the well of interest."
                )
            leaving, arriving = rates[state] / total, rates[:, state].copy()
            self._steps.append((state, total, leaving, arriving))
            rates += np.outer(arriving, leaving)
            rates[state] = rates[:, state] = 0

    def solve(self, loads: Array) -> Array:
        """The differences c_i - c_j (m + 1, m + 1, columns) of the expected load until leaving; c_m = 0."""
        loads = loads.copy()
        for state, total, _, arriving in self._steps:
            loads += np.outer(arriving / total, loads[state])
        differences = np.zeros((self.size + 1, self.size + 1, loads.shape[1]))
        for state, total, leaving, _ in reversed(self._steps):
            differences[state] = loads[state] / total + np.einsum("l,ljk->jk", leaving, differences)
            differences[state, state] = 0
            differences[:, state] = -differences[state]
        return differences

    def solve_transposed(self, sources: Array) -> Array:
        """The expected time in each state."""
        times = sources.copy()
        for state, _, leaving, _ in self._steps:
            times += np.outer(leaving[:-1], times[state])
        for state, total, _, arriving in reversed(self._steps):
            times[state] = (times[state] + arriving @ times) / total
        return times
