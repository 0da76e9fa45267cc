"""Solving with the operator when paths stay in metastable wells for 1e30 units of time.

Rounding in a row sum acts as a killing rate of 1e-16, which would swamp a rarer escape. So one unknown is
pinned in each well, and u = u₀ + Σ c_k q_k, where u₀ vanishes at the pins and q_k is the committor of pin k.
Those solve well conditioned systems. The Schur complement for the c_k is a Markov chain between the pins
(Meyer 1989, SIAM Rev. 31, 240), whose rates are tiny but accurate, and `gth` solves it.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._gth import Chain
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.fem.space import Space
from fpsolve._pde.solvers.linear import LinearSolver, Solvers


@dataclass(frozen=True)
class Solution:
    """Functions by cell, each as a constant plus what varies, which would be lost in their sum."""

    level: Array  # (cells, 1, columns)
    variation: Array  # (cells, nodes, columns)

    @property
    def values(self) -> Array:
        return self.level + self.variation

    def column(self, k: int) -> Solution:
        return self.columns([k])

    def columns(self, chosen: list[int]) -> Solution:
        return Solution(self.level[..., chosen], self.variation[..., chosen])


@dataclass(frozen=True)
class Wells:
    """What the pins' chain is made of, by unknown and with a column for each pin."""

    committors: Array  # and a last one for being lost
    laws: Array  # the time spent between leaving a pin and reaching any, scaled to 1 at the pin
    rates: Array  # of leaving for another pin or being lost, in that scale
    own_rates: Array  # of leaving the pin for any other unknown

    def committor(self, space: Space, k: int) -> Solution:
        committors = space.spread(self.committors)
        is_near = (committors.mean(axis=1).argmax(axis=1) == k)[:, None, None]
        others = np.delete(committors, k, axis=2).sum(axis=2, keepdims=True)
        return Solution(1.0 * is_near, np.where(is_near, -others, committors[..., [k]]))


class Inverse:
    """The inverse of the operator. The solver holds the columns of `pins`, and the prescribed unknowns."""

    def __init__(self, operator: Operator, solver: LinearSolver, pins: Array) -> None:
        self.operator, self.solver, self.pins = operator, solver, pins
        self.space = operator.space
        self.boundary = solver.held & ~pins.any(axis=1)
        self._loss = self.space.gather(operator.losses.sum(axis=2, keepdims=True))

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
        likeliest = committors.mean(axis=1).argmax(axis=1)
        return Solution(differences[likeliest, -1][:, None], variation - committors @ differences[likeliest])

    def solve_transposed(self, sources: Array) -> Array:
        """p with A' p = sources off the boundary and zero on it, both by unknown."""
        direct = self.solver.solve(sources, transposed=True)
        if not self.pins.shape[1]:
            return direct
        arrivals = self.space.dot(self._committors[:, :-1], np.where(self.boundary[:, None], 0.0, sources))
        return direct + self._local_laws @ self._chain.solve_transposed(arrivals)

    def wells(self) -> Wells | None:
        """None unless there are several."""
        if (count := self.pins.shape[1]) < 2:
            return None
        rates = (self._rates * (1 - np.eye(count, count + 1))).sum(axis=1)
        own_rates = np.diagonal(self.space.dot(self.pins, self.operator.times(self.pins)))
        return Wells(self._committors, self._local_laws, rates, own_rates)

    @cached_property
    def _committors(self) -> Array:
        """The probability of reaching each pin first; the last column is that of being lost first."""
        targets = np.column_stack([self.pins, self.boundary])
        loads = -self.operator.times(targets)
        loads[:, -1:] += self._loss
        return targets + self.solver.solve(loads)

    @cached_property
    def _local_laws(self) -> Array:
        """The time spent at each place between leaving a pin and reaching any."""
        return self.pins + self.solver.solve(
            -self.operator.times(self.pins, transposed=True), transposed=True
        )

    @cached_property
    def _rates(self) -> Array:
        rates = -self.operator.times(self._committors)
        rates[:, -1:] += self._loss
        return self.space.dot(self.pins, rates)

    @cached_property
    def _chain(self) -> Chain:
        return Chain(self._rates)


@contextmanager
def inverse_of(
    operator: Operator, solvers: Solvers, held: Mask, wells: Array, solves: int, for_weights: bool = False
) -> Iterator[Inverse]:
    """With a pin at the free vertex nearest to each of the `wells`, which are in natural coordinates.

    `for_weights` is as in `Solvers.solver`, but committors are always solved for accurately.
    """
    space, pins = operator.space, np.zeros((operator.space.size, 0))
    for well in operator.coefficients.chart.unstretch(wells):
        pin = space.nearest_vertex(well, ~held)
        if space.total(pin.sum()):
            held, pins = held | (pin[:, 0] != 0), np.hstack([pins, pin])
    with solvers.solver(operator, held, solves + 2 * len(wells), for_weights and not len(wells)) as solver:
        yield Inverse(operator, solver, pins)
