"""Means, variances, covariances and observables, as features and as quantities."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from fpsolve._answer import PATHS_PROBABILITY_FLOOR
from fpsolve._arrays import Array
from fpsolve._model.parse.namespace import is_condition
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import tolerance_scales
from fpsolve._model.symbolic.evaluate import vectorised


class Moments:
    """The features are: 1, x - centre, their products, the observables, and the observables' sizes.

    All are zero where a path has ended, so that dividing by the first gives means over the rest.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        states, n = problem.states, len(problem.states)
        self.pairs = [*((i, i) for i in range(n)), *itertools.combinations(range(n), 2)]
        self.observables = [f"mean[{name}]" for name in problem.observables]
        self.names = [
            *(f"mean[{state}]" for state in states),
            *(f"var[{states[i]}]" if i == j else f"cov[{states[i]},{states[j]}]" for i, j in self.pairs),
            *self.observables,
        ]
        self.size = 1 + len(self.names) + len(self.observables)
        self.leading = 1 + np.arange(len(self.names))
        conditions = [is_condition(observable) for observable in problem.observables.values()]
        self.is_probability = np.array([False] * (n + len(self.pairs)) + conditions)
        self._observe = vectorised(problem, problem.observables.values())

    def rows(self, x: Array, centres: Array, times: Array | float = 0.0) -> Iterator[Array]:
        """One (paths, stops) array for each feature, from x of shape (paths, stops, states)."""
        present = ~np.isnan(x[..., 0])
        complete = present.all()

        def zeroed(values: Array) -> Array:
            return values if complete else np.where(present, values, 0.0)

        yield present.astype(float)
        offsets = [zeroed(x[..., i] - centres[..., i]) for i in range(x.shape[-1])]
        yield from offsets
        yield from (offsets[i] * offsets[j] for i, j in self.pairs)
        if self.observables:
            observed = [zeroed(values) for values in np.moveaxis(self._observe(x, times), -1, 0)]
            yield from observed
            yield from map(abs, observed)

    def quantities(self, means: Array, centres: Array) -> Array:
        n = len(self.problem.states)
        values = means[..., 1 : 1 + len(self.names)] / means[..., :1]
        left, right = np.array(self.pairs).T
        values[..., n : n + len(self.pairs)] -= values[..., left] * values[..., right]
        values[..., n : 2 * n] = np.maximum(values[..., n : 2 * n], 0)
        values[..., :n] += centres
        return values

    def scales(self, means: Array, centres: Array) -> Array:
        values = dict(zip(self.names, self.quantities(means, centres), strict=True))
        sizes = dict(zip(self.observables, means[1 + len(self.names) : self.size] / means[0], strict=True))
        return np.array(list(tolerance_scales(self.problem, values, sizes, PATHS_PROBABILITY_FLOOR).values()))
