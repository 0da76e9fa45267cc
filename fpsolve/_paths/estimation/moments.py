"""Means, variances, covariances and observables' means, over the paths that have not ended.

    mean = c + E[x - c],    cov = E[(x - c)(y - d)] - E[x - c] E[y - d]

With centres c and d near the means the difference does not cancel: the shifted sums of Chan, Golub and
LeVeque (1983), "Algorithms for computing the sample variance", The American Statistician 37.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Iterator

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import Average, moments, scales
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._paths.estimation.estimator import PATH_ROUNDING, SUM_ROUNDING

# Beyond so many states their products outweigh the steps, and are summed as matrices and not path by path.
_FEW_STATES = 32


class Moments:
    """The features are 1, each moment's integrand at x - centre, and the observables' absolute values.

    All are zero where a path has ended, so that dividing by the first gives means over the rest.
    """

    def __init__(
        self, problem: Problem, noiseless: Collection[str] = (), crossed: bool = True, may_defer: bool = True
    ) -> None:
        """The `noiseless` states have no variance, whatever spread their steps give them.

        Unless `crossed`, the covariances of two states are left out. If they `may_defer`, and the
        states are many, they come from `with_deferred`.
        """
        self.problem, self.quantities, n = problem, moments(problem, crossed), len(problem.states)
        self._averages = [moment for moment in self.quantities if isinstance(moment, Average)]
        self.size = 1 + len(self.quantities) + len(self._averages)
        self.leading = 1 + np.arange(len(self.quantities))
        self._observe = vectorised(problem, [problem.observables[each.observable] for each in self._averages])
        pairs = np.triu_indices(n if crossed else 0, 1)
        # The features that `features` leaves out.
        self.deferred = len(pairs[0]) if may_defer and n > _FEW_STATES else 0
        self._listed = n - 1 if crossed and not self.deferred else 0
        self._first, self._second = (np.concatenate([np.arange(n), each]) for each in pairs)
        self._covariances = slice(n, n + len(self._first))
        is_noisy = np.array([state not in noiseless for state in problem.states])
        self._has_spread = is_noisy[self._first] & is_noisy[self._second]

    def features(self, x: Array, centres: Array, times: Array | float = 0.0) -> Iterator[Array]:
        """Blocks (features, paths, stops) in turn, from x of shape (paths, stops, states)."""
        present = ~np.isnan(x[..., 0])
        states, observed = (
            np.ascontiguousarray(np.moveaxis(each, -1, 0)) for each in (x - centres, self._observe(x, times))
        )
        if not present.all():
            states[:, ~present] = observed[:, ~present] = 0.0
        yield from (present[None].astype(float), states, states * states)
        yield from (states[i] * states[i + 1 :] for i in range(self._listed))
        yield from (observed, abs(observed))

    def with_deferred(
        self, sums: Array, largest: Array, first: int, centred: Callable[[], Array], edges: Indices
    ) -> tuple[Array, Array]:
        """The batches' sums and largest sizes, completed. The moments' features begin at `first`.

        `centred` gives x - centre for (paths, stops, states), and a path's feature is its mean over the
        stops. By Cauchy and Schwarz, a product's is at most the geometric mean of the squares'.
        """
        if not self.deferred:
            return sums, largest
        x, n = centred(), len(self.problem.states)
        x[np.isnan(x)] = 0.0
        left, right, at = self._first[n:], self._second[n:], first + 1 + 2 * n
        batches = (x[begin:end].reshape(-1, n) for begin, end in itertools.pairwise(edges))
        products = np.array([(batch.T @ batch).take(left * n + right) for batch in batches]) / x.shape[1]
        roots = np.sqrt(largest[:, at - n : at])
        bounds = roots.take(left, axis=1) * roots.take(right, axis=1)
        return np.hstack([sums[:, :at], products, sums[:, at:]]), np.hstack(
            [largest[:, :at], bounds, largest[:, at:]]
        )

    def values(self, means: Array, centres: Array) -> Array:
        """From the features' means (..., features) to (..., quantities)."""
        values, n = means[..., 1 : 1 + len(self.quantities)] / means[..., :1], len(self.problem.states)
        covariances = values[..., self._covariances]
        covariances -= values[..., self._first] * values[..., self._second]
        covariances *= self._has_spread
        np.maximum(covariances[..., :n], 0, out=covariances[..., :n])
        values[..., :n] += centres
        return values

    def rounding(self, means: Array, centres: Array) -> Array:
        """Of the covariances, which are differences. The arguments are as for `values`."""
        offsets = abs(means[..., 1 : 1 + len(self.problem.states)] / means[..., :1])
        blurs = np.nan_to_num(math.sqrt(SUM_ROUNDING) * offsets + PATH_ROUNDING * abs(centres))
        rounding = np.zeros((*means.shape[:-1], len(self.quantities)))
        rounding[..., self._covariances] = blurs[..., self._first] * blurs[..., self._second]
        return rounding

    def scales(self, means: Array, centres: Array, floor: float) -> Array:
        values = zip(self.quantities, self.values(means, centres), strict=True)
        magnitudes = zip(self._averages, means[1 + len(self.quantities) :] / means[0], strict=False)
        return np.array([*scales(dict(values), dict(magnitudes), floor).values()])
