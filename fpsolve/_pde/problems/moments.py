"""The means, variances and covariances of a density."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from fpsolve._arrays import Array
from fpsolve._model.symbolic.chart import Chart
from fpsolve._pde.adapt.question import Question
from fpsolve._pde.fem.space import Space


class Moments:
    """The moments of a density of unit mass, given by cell (cells, nodes, 1)."""

    def __init__(
        self, question: Question, space: Space, chart: Chart, density: Array, t: float = 0.0
    ) -> None:
        problem = question.problem
        states, observables = problem.states, problem.observables
        self._pairs = [(i, i) for i in range(len(states))] + list(combinations(range(len(states)), 2))
        self.names = [f"mean[{state}]" for state in states]
        self.names += [
            f"var[{states[i]}]" if i == j else f"cov[{states[i]},{states[j]}]" for i, j in self._pairs
        ]
        self.names += [f"mean[{name}]" for name in observables]
        self._space = space
        self._states = space.states(chart)
        self._observables = question.evaluated(
            space, chart, {f"observables.{k}": f for k, f in observables.items()}, t
        )
        self.masses = space.weights * (density[..., 0] @ space.element.values.T)
        self.means = space.total(np.einsum("cq,cqi->i", self.masses, self._states))
        sums = np.zeros((2, len(self.names)))
        for cells in space.chunks():
            integrands = self._integrands(self.means, cells).reshape(-1, len(self.names))
            sums += [
                self.masses[cells].ravel() @ integrands,
                np.abs(self.masses[cells]).ravel() @ np.abs(integrands),
            ]
        self.array, absolute = space.total(sums)
        self.values = dict(zip(self.names, self.array.tolist(), strict=True))
        self.magnitudes = dict(zip(self.names, absolute.tolist(), strict=True))

    def loads(self, about: Moments) -> Array:
        """∫ (f - mean f) v by cell, for the function f and the mean that each moment has in `about`."""
        loads = np.empty((*self._space.dofs.shape, len(self.names)))
        for cells in self._space.chunks():
            loads[cells] = self._space.load(self._integrands(about.means, cells) - about.array, cells)
        return loads

    def leverage(self, scales: Array) -> Array:
        """By how many of their scales the moments (cells, moments) would move with all the mass in a cell."""
        pulls = [
            np.abs(self._integrands(self.means, cells) - self.array).max(axis=1)
            for cells in self._space.chunks()
        ]
        return 1 + np.vstack([np.zeros((0, len(scales))), *pulls]) / np.where(scales > 0, scales, np.inf)

    def _integrands(self, means: Array, cells: slice) -> Array:
        centred = self._states[cells] - means
        left, right = np.array(self._pairs).T
        return np.concatenate(
            [self._states[cells], centred[..., left] * centred[..., right], self._observables[cells]], axis=-1
        )


def misfit(space: Space, difference: Array) -> Array:
    """∫ |difference| over each cell, for each column."""
    return np.einsum("cq,cqk->ck", space.weights, np.abs(space.element.values @ difference))
