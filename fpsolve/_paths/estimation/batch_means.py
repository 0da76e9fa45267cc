"""Batch means: the sampling error of a function of means, from the sums of G groups of paths.

Paths are independent, so the scatter between groups of them shows that error, whatever the correlation
along each path. With f_g the function's value when group g is left out, the jackknife gives

    standard error² = (G - 1) / G × Σ_g (f_g - mean f)²

as in Efron (1982), The Jackknife, the Bootstrap and Other Resampling Plans. No scatter shows what was too
rare to be drawn. For that there is a heuristic allowance, from the index of a tail P(y > s) ~ s^(-1/γ),

    γ = mean over i <= k of log(y_i / y_(k+1)),    y_1 >= y_2 >= ... the groups' maxima

of Hill (1975), "A simple general approach to inference about the tail of a distribution", Annals of
Statistics 3.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from fpsolve._arrays import Array, Indices

GROUPS = 128  # a standard error is then good to 6%
_TAIL_GROUPS = GROUPS // 4  # Hill's k: more reach into the bulk, and fewer are noisier
DEVIATIONS = NormalDist().inv_cdf(1 - 1e-3 / 2)  # errors hold with 99.9% confidence
# An event that was never seen may still have this many occurrences expected, at the same confidence.
UNSEEN = -math.log(1e-3 / 2)


@dataclass(frozen=True)
class Assessment:
    """Estimates, and the parts of their errors."""

    values: Array
    standard_errors: Array
    tails: Array  # allowance for what is too rare to have been sampled; infinite for a heavy tail
    bias: Array | float = 0.0  # a bound, which also holds some noise
    certain_bias: Array | float = 0.0  # the part of it that noise does not explain

    @property
    def errors(self) -> Array:
        errors = DEVIATIONS * self.standard_errors + self.tails + self.bias
        return np.where(np.isnan(errors) | ~np.isfinite(self.values), math.inf, errors)


def jackknife(
    sizes: Array, sums: Array, largest: Array, function: Callable[[Array], Array], leading: Indices, few: bool
) -> Assessment:
    """From each group's number of paths, and its features' sums and largest sizes, (groups, features).

    Each value takes the tail of its `leading` feature, in proportion to their standard errors.
    """
    values, paths, groups = function(sums.sum(axis=0) / sizes.sum()), sizes.sum(), len(sizes)
    if groups < 8:  # Student's factor is already 1.64 there, and its expansion 0.7% short
        return Assessment(values, np.full_like(values, math.inf), np.zeros_like(values))
    without_one = (sums.sum(axis=0) - sums) / (paths - sizes)[:, None]
    errors = function(without_one).std(axis=0) * math.sqrt(groups - 1)
    feature_errors = without_one.std(axis=0)[leading] * math.sqrt(groups - 1)
    slopes = np.where(feature_errors > 0, errors / feature_errors, 1.0)
    allowance = _beyond_the_largest(largest, few)[leading] / paths
    tails = np.where(np.isinf(allowance), math.inf, allowance * slopes)
    return Assessment(values, errors * _student_factor(groups - 1), tails)


def growth_for(noise: Array, rare: Array, room: Array) -> Array:
    """The factor g on the number of paths for which noise / √g + rare / g fills the room."""
    half = noise / room / 2
    return (half + np.sqrt(half * half + rare / room)) ** 2


def _beyond_the_largest(largest: Array, few: bool) -> Array:
    """What values above the largest so far could add to each feature's sum.

    The tail adds about γ / (1 - γ) times the largest value, and has no mean if γ >= 1. Hill's estimate is
    raised by two standard errors, and the result by a safety factor of 3.
    """
    top = np.sort(largest, axis=0)[-(len(largest) // 4) - 1 :]
    heaviness = np.log(top[1:] / top[0]).mean(axis=0) * (1 + 2 / math.sqrt(_TAIL_GROUPS))
    if few:  # the maxima are still of the bulk, and look heavy; the cap and its limit are tuned
        heaviness = np.where(heaviness < 4, np.minimum(heaviness, 0.6), heaviness)
    factor = np.where(heaviness < 1, 3 * heaviness / (1 - heaviness), math.inf)
    return np.where(top[0] > 0, factor, UNSEEN) * top[-1]


def _student_factor(freedom: int) -> float:
    """Student's 99.9% quantile over the normal one, by Abramowitz and Stegun (1964), 26.7.5."""
    z2 = DEVIATIONS**2
    terms = [(z2 + 1) / 4, (5 * z2**2 + 16 * z2 + 3) / 96, (3 * z2**3 + 19 * z2**2 + 17 * z2 - 15) / 384]
    return 1 + sum(term / freedom ** (k + 1) for k, term in enumerate(terms))
