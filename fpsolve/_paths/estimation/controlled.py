"""An estimator whose moments have their control variates subtracted: E[f] = E[f - Σ_k c_k Lφ_k].

The weights are fixed beforehand and are the same at every step size, so the jackknife and the bound on the
step's bias apply as they are. But the controls are known to cancel only where paths have been, and far fewer
paths now run. So the allowance for rare values stays that of f, and a path of a kind that was not drawn may
be off by a whole standard deviation of f. That error falls as 1/N. The plain means are kept, as a check.
"""

from __future__ import annotations

import math

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._paths.driver.event_loop import Ends
from fpsolve._paths.estimation.batch_means import Assessment
from fpsolve._paths.estimation.controls import Averages, Controls
from fpsolve._paths.estimation.estimator import Estimator

_APART = 1.5  # times the two errors, which is five standard errors or more
_HARMLESS = 0.2  # of a mean's error: a trend that its margins absorb


class Controlled(Estimator):
    """The plain estimator's first quantities are controlled. They follow again without controls, and then
    as the change of their controlled features from the first half of the stops to the second.
    """

    coarse_share = 0.5  # its looks cost as much as the finer run's, and its noise counts a quarter as much

    def __init__(self, plain: Estimator, controls: Controls, averages: Averages, size: int) -> None:
        """`averages` gives the features that are controlled, and `size` is the number of all plain ones."""
        self.plain, self.controls, self._averages, self._size = plain, controls, averages, size
        self.scale, self.stops, self.cost, self.starts = plain.scale, plain.stops, plain.cost, plain.starts
        self.burden, self.reported = controls.burden, plain.reported
        self.kept_paths = self.fewest_paths = plain.kept_paths
        count = self._count = len(controls.weights)
        self._rows, self._uncontrolled = plain.leading[:count], slice(size, size + count)
        self.leading = np.concatenate([plain.leading, size + np.arange(2 * count)])
        self.is_probability = np.pad(plain.is_probability, (0, 2 * count))

    def features(self, ends: Ends) -> Array:
        paths, _, states = ends.points.shape
        plain, halves = self.plain.features(ends), ends.points.reshape(2 * paths, -1, states)
        controls = self.controls.basis.averages(halves, self.controls.weights)
        controls[:, np.isnan(halves[:, -1, 0])] = 0.0  # a lost path makes the errors infinite
        first, second, whole = controls[:, ::2], controls[:, 1::2], plain[self._rows]
        changes = 2 * (whole - self._averages(halves[::2])) - (second - first)
        features = np.concatenate([plain, whole, changes])
        features[self._rows] -= (first + second) / 2
        return features

    def summed(self, ends: Ends, edges: Indices) -> tuple[Array, Array]:
        sums, largest = super().summed(ends, edges)
        largest[:, self._rows] = np.maximum(largest[:, self._rows], largest[:, self._uncontrolled])
        return sums, largest

    def values(self, means: Array) -> Array:
        own, other = means[..., : self._size], means[..., : self._size].copy()
        other[..., self._rows] = means[..., self._uncontrolled]
        uncontrolled = self.plain.values(other)[..., : self._count]
        return np.concatenate([self.plain.values(own), uncontrolled, means[..., -self._count :]], axis=-1)

    def rarest(self) -> Array:
        rarest = self.plain.rarest()
        own = rarest[: self._count]
        return np.concatenate([np.fmax(own, self.controls.deviations), rarest[self._count :], own, 0 * own])

    def scales(self, means: Array) -> Array:
        return np.concatenate([self.plain.scales(means[: self._size]), np.full(2 * self._count, math.inf)])

    def keep(self, ends: Ends) -> dict[str, Array]:
        return self.plain.keep(ends)

    def _with_and_without(self, each: Array) -> Array:
        return np.array([each[: self._count], each[-2 * self._count : -self._count]])

    def has_failed(self, found: Assessment) -> bool:
        """Whether a mean that has a bound without its controls has none with them, or lies beyond that."""
        values, errors = map(self._with_and_without, (found.values, found.errors))
        with np.errstate(invalid="ignore"):
            holds = np.isfinite(errors[0]) & (abs(values[0] - values[1]) <= _APART * errors.sum(axis=0))
        return bool((np.isfinite(errors[1]) & ~holds).any())

    def unsettled(self, sampled: Assessment, errors: Array, deviations: float) -> Indices:
        """The means whose halves differ by so many standard errors. The plain test has too few paths now."""
        trends, noise = sampled.values[-self._count :], sampled.standard_errors[-self._count :]
        return np.flatnonzero(abs(trends) > deviations * noise + _HARMLESS * errors[: self._count])
