"""Means, variances, covariances and observables' means, over the paths that have not ended.

    mean = c + E[x - c],    cov = E[(x - c)(y - d)] - E[x - c] E[y - d]

With centres c and d near the means the difference does not cancel: the shifted sums of Chan, Golub and
LeVeque (1983), "Algorithms for computing the sample variance", The American Statistician 37.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator

import numpy as np

from fpsolve._arrays import Array
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import Average, Covariance, Mean, moments, scales
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._paths.estimation.estimator import PATH_ROUNDING, SUM_ROUNDING


class Moments:
    """The features are 1, each moment's integrand at x - centre, and the observables' absolute values.

    All are zero where a path has ended, so that dividing by the first gives means over the rest.
    """

    def __init__(self, problem: Problem, noiseless: Collection[str] = ()) -> None:
        """The `noiseless` states have no variance, whatever spread their steps give them."""
        self._noiseless = set(noiseless)
        self.problem, self.quantities = problem, moments(problem)
        self._averages = [moment for moment in self.quantities if isinstance(moment, Average)]
        self.size = 1 + len(self.quantities) + len(self._averages)
        self.leading = 1 + np.arange(len(self.quantities))
        self._observe = vectorised(problem, problem.observables.values())

    def features(self, x: Array, centres: Array, times: Array | float = 0.0) -> Iterator[Array]:
        """One (paths, stops) array for each feature, from x of shape (paths, stops, states)."""
        present = ~np.isnan(x[..., 0])
        complete = present.all()
        states = {state: x[..., i] - centres[..., i] for i, state in enumerate(self.problem.states)}
        values = np.moveaxis(self._observe(x, times), -1, 0) if self.problem.observables else ()
        at = [states, dict(zip(self.problem.observables, values, strict=True))]
        if not complete:
            at = [{name: np.where(present, column, 0.0) for name, column in each.items()} for each in at]
        origin = dict.fromkeys(self.problem.states, 0.0)
        yield present.astype(float)
        yield from (moment.integrand(at[0], at[1], origin) for moment in self.quantities)
        yield from (abs(average.integrand(at[0], at[1], origin)) for average in self._averages)

    def values(self, means: Array, centres: Array) -> Array:
        """From the features' means (..., features) to (..., quantities)."""
        values = means[..., 1 : 1 + len(self.quantities)] / means[..., :1]
        column = {moment: values[..., k] for k, moment in enumerate(self.quantities)}
        for moment, value in column.items():
            if isinstance(moment, Covariance):
                value -= column[Mean(moment.first)] * column[Mean(moment.second)]
                value *= not self._noiseless & {moment.first, moment.second}
            if moment.is_nonnegative:
                np.maximum(value, 0, out=value)
        for i, state in enumerate(self.problem.states):
            column[Mean(state)] += centres[..., i]
        return values

    def rounding(self, means: Array, centres: Array) -> Array:
        """Of the covariances, which are differences. The arguments are as for `values`."""
        offsets = abs(means[..., 1 : 1 + len(self.problem.states)] / means[..., :1])
        blurs = np.nan_to_num(math.sqrt(SUM_ROUNDING) * offsets + PATH_ROUNDING * abs(centres))
        of = dict(zip(self.problem.states, np.moveaxis(blurs, -1, 0), strict=True))
        none = np.zeros(means.shape[:-1])
        columns = [of[q.first] * of[q.second] if isinstance(q, Covariance) else none for q in self.quantities]
        return np.stack(columns, axis=-1)

    def scales(self, means: Array, centres: Array, floor: float) -> Array:
        values = zip(self.quantities, self.values(means, centres), strict=True)
        magnitudes = zip(self._averages, means[1 + len(self.quantities) :] / means[0], strict=False)
        return np.array([*scales(dict(values), dict(magnitudes), floor).values()])
