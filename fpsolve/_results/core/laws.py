"""A result's distributions, whether they come from a density or from samples.

A share p of n samples is in error by at most √(2cp(1 - p)) + 2c, with c = ln(2/risk)/n. That is Bernstein's
inequality (Boucheron, Lugosi and Massart, Concentration Inequalities, 2013), with its last term enlarged
since p stands in for the true share. A quantile's error is how far it moves when its level moves by that.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from fpsolve._arrays import Array
from fpsolve._supervision.silence import with_silenced_methods

_RISK = 1e-3  # that an error fails to cover


class Law(Protocol):
    """The law of one state. Calling it gives the density."""

    def __call__(self, x: ArrayLike) -> Array: ...
    def error(self, x: ArrayLike) -> Array: ...
    def cdf(self, x: ArrayLike) -> Array: ...
    def cdf_error(self, x: ArrayLike) -> Array: ...
    def quantiles(self, levels: ArrayLike) -> Array: ...
    def quantile_errors(self, levels: ArrayLike) -> Array: ...


@with_silenced_methods
class Sampled:
    """The law of independent samples, each of which the step may have moved by `shift`.

    The density is a histogram. The errors of sampling are at 99.9%.
    """

    def __init__(self, samples: Array, shift: float = 0.0) -> None:
        self._ordered, self._shift = np.sort(samples), shift

    def __call__(self, x: ArrayLike) -> Array:
        counts, widths = self._bins(x)
        return counts / (len(self._ordered) * widths)

    def error(self, x: ArrayLike) -> Array:
        """A density may vary in a bin as it does to the next ones. In the outer bins nothing bounds it."""
        counts, widths = self._bins(x)
        last, heights = len(self._edges) - 1, np.pad(self(self._edges[1:]), 2)
        lower, upper = (np.searchsorted(self._edges, np.add(x, side * self._shift)) for side in (-1, 1))
        variation = np.abs([heights[k + 1] - self(x) for k in (lower - 1, upper + 1)]).max(axis=0)
        errors = self._proportion_error(counts / len(self._ordered)) / widths + variation
        return np.where((lower > 1) & (upper < last), errors, np.inf)[()]

    def cdf(self, x: ArrayLike) -> Array:
        return np.searchsorted(self._ordered, x, "right") / len(self._ordered)

    def cdf_error(self, x: ArrayLike) -> Array:
        below, lower, upper = (self.cdf(np.add(x, side * self._shift)) for side in (0, -1, 1))
        return np.maximum(*(np.abs(each - below) + self._proportion_error(each) for each in (lower, upper)))

    def quantiles(self, levels: ArrayLike) -> Array:
        return np.quantile(self._ordered, np.asarray(levels, dtype=float))

    def quantile_errors(self, levels: ArrayLike) -> Array:
        levels = np.asarray(levels, dtype=float)
        error = self._proportion_error(levels)
        x, low, high = self.quantiles(np.clip([levels, levels - error, levels + error], 0, 1))
        resolved = error < np.minimum(levels, 1 - levels)
        return np.where(resolved, np.maximum(high - x, x - low) + self._shift, np.inf)[()]

    def _proportion_error(self, proportion: Array) -> Array:
        exponent = math.log(2 / _RISK) / len(self._ordered)
        return np.sqrt(2 * exponent * proportion * (1 - proportion)) + 2 * exponent

    @cached_property
    def _edges(self) -> Array:
        """Bins of similar mass, thinner in the tails. Their number, 2n^⅓, is Rice's rule."""
        angles = np.linspace(0, np.pi, 2 + int(2 * len(self._ordered) ** (1 / 3)))
        return np.unique(self.quantiles((1 - np.cos(angles)) / 2))

    def _bins(self, x: ArrayLike) -> tuple[Array, Array]:
        """The count and width of each point's bin."""
        index = np.searchsorted(self._edges, x)
        counts = np.diff(np.searchsorted(self._ordered, self._edges[1:], "right"), prepend=0)
        return np.pad(counts, 1)[index], np.pad(np.diff(self._edges), 1, constant_values=np.inf)[index]


def weighted_quantiles(values: Array, weights: Array, levels: ArrayLike) -> Array:
    """The quantiles of point masses."""
    order = np.argsort(values)
    cumulative = np.maximum.accumulate(np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return np.interp(np.asarray(levels, dtype=float), cumulative, values[order])
