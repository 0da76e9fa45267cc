"""Transition path theory at one degree (E and Vanden-Eijnden 2006, J. Stat. Phys. 123, 503).

    L q_j = 0      with q_j = 1 on set j and 0 on the others: the forward committor
    L* p_i = 0     with p_i = p on set i and 0 on the others: the density of the paths whose last set was i

The backward committor is p_i / p, so time is never reversed and p is never divided by. Every number is a sum
over the paths that leave a set i, of a running cost f and a value g where they end:

    J = p_i' (f - Ã u) + p' S_i u,    with Ã u = f between the sets and u = g on them.

For u = q_j that is the frequency. For f = 1 it is the time between the sets with the last one i, and for
f = q_j the time on the way to j. Errors in p_i and in u enter this form only as their product.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import TINY, Array
from fpsolve._pde.fem.space import Space
from fpsolve._pde.problems.transition.between import Between
from fpsolve._pde.solvers.pinned import Inverse, Solution


@dataclass(frozen=True)
class Reactive:
    """Arrays are by cell, and have a column for each set unless they say otherwise."""

    operator: Between
    density: Array  # one column
    committors: Solution
    labelled: Array  # p_i. Within the sets it is only a continuation.

    @staticmethod
    def of(operator: Between, inverse: Inverse, density: Array) -> Reactive:
        space, count = operator.space, len(operator.sets.names)
        held = operator.shares * space.averaged(density)
        sources = space.gather(
            np.dstack([operator.source(i, density, transposed=True) for i in range(count)])
        )
        labelled = held + inverse.solve_transposed(sources - operator.times(held, transposed=True))
        committors = inverse.solve(operator.arrivals, operator.shares)
        return Reactive(operator, density, committors, space.spread(labelled))

    @property
    def space(self) -> Space:
        return self.operator.space

    def running(self, costs: Array) -> Array:
        """The loads of running costs, which count between the sets."""
        return self.space.mass(costs) * self.operator.is_between

    def within(self, number: int) -> Array:
        """The loads of the `sums` in the set itself: the jumps straight into the others, and the time."""
        leaps, is_within = self.operator.leaps, self.operator.sets.cells == number
        return np.dstack([leaps, self.unit, 0 * leaps]) * is_within[:, None, None]

    @property
    def unit(self) -> Array:
        return (self.space.weights @ self.space.element.values)[..., None]

    def sums(self, number: int) -> Array:
        """Of the paths from a set: the frequency to each, their share of time, and that bound for each."""
        operator, values, in_the_set = self.operator, self.committors.values, self.within(number)
        in_the_set[..., : values.shape[2]] += operator.source(number, values)
        missed = operator.residuals(self.committors, operator.arrivals)
        between = np.dstack([missed, self.unit * operator.is_between, self.running(values)])
        terms = self.labelled[..., [number]] * between + self.density * in_the_set
        return self.space.total(terms.sum(axis=(0, 1)))

    def fields(self) -> tuple[Array, Array, Array]:
        """The forward committors, the densities p_i and the backward committors, exact within the sets."""
        between, sets = self.operator.is_between, self.operator.sets
        within = sets.cells[:, None, None] == np.arange(len(sets.names))
        labelled = np.where(between, self.labelled, within * self.density)
        # Far out in the tails the ratio is noise. It stays within [0, 1], and the two degrees show it.
        sizes = np.abs(self.labelled) + TINY
        backward = np.where(between, sizes / sizes.sum(axis=2, keepdims=True), within)
        return np.where(between, self.committors.values, within), labelled, backward
