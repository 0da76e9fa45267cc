"""The law of the true states at the first row of each series, given that row's errors of measurement.

One series begins from N(y, R), with the errors' covariance R. In many short series that would bias the fit,
as errors in a regression's variables do. Their first rows y have a covariance S of their own, which shrinks
each towards their mean m: y - c R S⁻¹ (y - m), with c = (series - states - 2) / (series - 1) (B. Efron and C.
Morris, Empirical Bayes on vector observations, Biometrika 59, 1972).
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import erfcx

from fpsolve._arrays import TINY, Array


def shrunk(values: Array, variances: Array) -> tuple[Array, Array]:
    """The means and variances of the true states, for values (series, states) with NaN in the gaps."""
    states = np.isnan(values).mean(axis=0) < 0.5
    cells = np.ix_(~np.isnan(values[:, states]).any(axis=1), states)
    y, errors = values[cells], variances[cells]
    if (share := len(y) - y.shape[1] - 2) <= 0 or not errors.any() or not np.isfinite(errors).all():
        return values, variances
    noise, misses = np.sqrt(errors.mean(axis=0)), y - y.mean(axis=0)
    scales = np.hypot(misses.std(axis=0), noise) + TINY
    spread = (misses / scales).T @ (misses / scales) / share
    precision = np.linalg.inv(spread + 1e-9 * np.eye(len(noise))) / np.outer(scales, scales)
    # No direction shrinks past the mean. The cap is smooth, since the errors' sizes may be free.
    ratios, axes = np.linalg.eigh(noise[:, None] * precision * noise)
    capped = axes * (1 + np.maximum(ratios, 0) ** 16) ** (-1 / 16) @ axes.T
    gains = noise[:, None] * capped * noise @ precision
    means, variances = values.copy(), variances.copy()
    means[cells] = y - misses @ gains.T
    variances[cells] = errors * (1 - gains.diagonal() * (1 - 1 / len(y)))
    return means, variances


def in_logarithms(mean: Array, deviation: Array) -> tuple[Array, Array]:
    """Of log x, for the lognormal law with the moments of a normal one that is cut off at 0."""
    margin = np.maximum(mean / (deviation + TINY), -25)  # beyond that the differences below cancel
    mills = math.sqrt(2 / math.pi) / erfcx(-np.minimum(margin, 25) / math.sqrt(2)) * (margin < 25)
    mean = np.where(margin < 25, deviation * (margin + mills), mean)
    variance = np.log1p((deviation / mean) ** 2 * (1 - mills * (np.minimum(margin, 25) + mills)))
    return np.log(mean) - variance / 2, np.sqrt(variance)
