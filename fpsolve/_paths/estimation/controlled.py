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
from fpsolve._paths.estimation.controls import Controls
from fpsolve._paths.estimation.estimator import Estimator

_APART = 1.5  # times the two errors, which is five standard errors or more


class Controlled(Estimator):
    """The plain estimator's first quantities are controlled, and follow again at the end without controls."""

    def __init__(self, plain: Estimator, controls: Controls, size: int) -> None:
        """`size` is the number of the plain features."""
        self.plain, self.controls, self._size, self._count = plain, controls, size, len(controls.weights)
        self.scale, self.stops, self.cost, self.starts = plain.scale, plain.stops, plain.cost, plain.starts
        self.burden = controls.burden
        self.reported, self._rows = plain.reported, plain.leading[: self._count]
        self.kept_paths = self.fewest_paths = plain.kept_paths
        self.leading = np.concatenate([plain.leading, size + np.arange(self._count)])
        self.is_probability = self._again(plain.is_probability)

    def _again(self, each: Array) -> Array:
        return np.concatenate([each, each[: self._count]])

    def features(self, ends: Ends) -> Array:
        plain, controls = self.plain.features(ends), self.controls.basis.averages(ends.points)
        controls[:, np.isnan(ends.points[:, -1, 0])] = 0.0  # a lost path makes the errors infinite
        features = np.concatenate([plain, plain[self._rows]])
        features[self._rows] -= self.controls.weights @ controls
        return features

    def summed(self, ends: Ends, edges: Indices) -> tuple[Array, Array]:
        sums, largest = super().summed(ends, edges)
        largest[:, self._rows] = np.maximum(largest[:, self._rows], largest[:, self._size :])
        return sums, largest

    def values(self, means: Array) -> Array:
        uncontrolled = means[..., : self._size].copy()
        uncontrolled[..., self._rows] = means[..., self._size :]
        parts = (
            self.plain.values(means[..., : self._size]),
            self.plain.values(uncontrolled)[..., : self._count],
        )
        return np.concatenate(parts, axis=-1)

    def rarest(self) -> Array:
        rarest = self._again(self.plain.rarest())
        rarest[: self._count] = np.fmax(rarest[: self._count], self.controls.deviations)
        return rarest

    def scales(self, means: Array) -> Array:
        return np.concatenate([self.plain.scales(means[: self._size]), np.full(self._count, math.inf)])

    def keep(self, ends: Ends) -> dict[str, Array]:
        return self.plain.keep(ends)

    def has_failed(self, found: Assessment) -> bool:
        """Whether a mean that has a bound without its controls has none with them, or lies beyond that."""
        values, errors = (
            np.array([each[: self._count], each[-self._count :]]) for each in (found.values, found.errors)
        )
        with np.errstate(invalid="ignore"):
            holds = np.isfinite(errors[0]) & (abs(values[0] - values[1]) <= _APART * errors.sum(axis=0))
        return bool((np.isfinite(errors[1]) & ~holds).any())
