"""Solving with the operator when paths linger in wells for 1e30 units of time.

Rounding in a row sum acts as a killing rate of 1e-16, which would swamp a rarer escape. So one
unknown is pinned in each well. That leaves a tame system, and a small Markov chain between the
pins, whose rates are tiny but accurate and which is solved without a subtraction (Grassmann,
Taksar and Heyman).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpsolve._arrays import Array
from fpsolve._errors import SolverError
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.solvers.linear import LinearSolver


@dataclass(frozen=True)
class Solution:
    """Functions by cell, each as a constant plus what varies, which would be lost in their sum."""

    level: Array  # (cells, 1, columns)
    variation: Array  # (cells, nodes, columns)

    @property
    def values(self) -> Array:
        return self.level + self.variation

    def columns(self, chosen: slice | list[int]) -> Solution:
        return Solution(self.level[..., chosen], self.variation[..., chosen])


class Inverse:
    """The inverse of the operator. The solver holds the columns of `pins`, and the prescribed unknowns."""

    def __init__(self, operator: Operator, solver: LinearSolver, pins: Array) -> None:
        self.operator, self.solver, self.pins = operator, solver, pins
        self.space = operator.space
        self.boundary = solver.held & ~pins.any(axis=1)

    def solve(self, loads: Array, prescribed: Array | None = None) -> Solution:
        """u with A u = loads (by cell), equal to `prescribed` (by unknown) on the boundary."""
        space, operator = self.space, self.operator
        loads = space.gather(loads)
        if prescribed is None:
            direct = self.solver.solve(loads)
        else:
            direct = prescribed + self.solver.solve(loads - operator.times(prescribed))
        variation = space.spread(direct)
        if not self.pins.shape[1]:
            return Solution(np.zeros_like(variation[:, :1]), variation)
        differences = self._chain.solve(space.dot(self.pins, loads - operator.times(direct)))
        committors = space.spread(self._committors)
        home = committors.mean(axis=1).argmax(axis=1)
        return Solution(differences[home, -1][:, None], variation - committors @ differences[home])

    def solve_transposed(self, sources: Array) -> Array:
        """p with A' p = sources off the boundary and zero on it, both by unknown."""
        direct = self.solver.solve(sources, transposed=True)
        if not self.pins.shape[1]:
            return direct
        arrivals = self.space.dot(self._committors[:, :-1], np.where(self.boundary[:, None], 0.0, sources))
        return direct + self._local_laws @ self._chain.solve_transposed(arrivals)

    @cached_property
    def _loss(self) -> Array:
        return self.space.gather(self.operator.leaks(np.ones((len(self.space.mesh.parts), 1))))

    @cached_property
    def _committors(self) -> Array:
        """The probability of reaching each pin first; the last column is that of being lost first."""
        targets = np.column_stack([self.pins, self.boundary])
        loads = -self.operator.times(targets)
        loads[:, -1:] += self._loss
        return targets + self.solver.solve(loads)

    @cached_property
    def _local_laws(self) -> Array:
        return self.pins + self.solver.solve(
            -self.operator.times(self.pins, transposed=True), transposed=True
        )

    @cached_property
    def _chain(self) -> Chain:
        rates = -self.operator.times(self._committors)
        rates[:, -1:] += self._loss
        return Chain(self.space.dot(self.pins, rates))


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
            if not abs(total) > 1e-290:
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
