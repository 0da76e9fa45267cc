"""Stacks of Gaussian laws. A law that overflowed, or has no spread, turns into NaN rather than an error.

Let the joint covariance of what is observed, y, and what is hidden, z, have the Cholesky factor
[[A, 0], [B, D]]. Then r = A⁻¹ (y - E y) is standard normal, and z given y is N(E z + B r, D D'). That is
Kalman's update in square-root form (T. Kailath, A. Sayed and B. Hassibi, Linear Estimation, 2000).
"""

from __future__ import annotations

import math

import numpy as np

from fpsolve._arrays import ROUNDING, Array, Mask

type Moments = tuple[Array, Array]  # means (laws, size) and covariances (laws, size, size)

# No direction is taken to be thinner than this share of the variance, which is all that rounding leaves.
_THINNEST = 1e-12


def sample_moments(points: Array, floor: Array) -> Moments:
    """Of points (laws, count, size), blurred by independent noise with the deviations `floor`."""
    mean = points.mean(axis=1)
    centred = points - mean[:, None]
    covariance = centred.mT @ centred / points.shape[1]
    blur = floor**2 + _THINNEST * covariance.diagonal(axis1=1, axis2=2) + (ROUNDING * mean) ** 2 + 1e-280
    return mean, covariance + blur[..., None] * np.eye(mean.shape[1])


def _cholesky(covariance: Array) -> Array:
    sound = np.isfinite(covariance).all(axis=(1, 2), keepdims=True)
    finite = np.where(sound, covariance, np.eye(covariance.shape[1]))
    try:
        return np.where(sound, np.linalg.cholesky(finite), np.nan)
    except np.linalg.LinAlgError:
        return np.full_like(covariance, np.nan)


def _solve(lower: Array, right: Array) -> Array:
    """Forward substitution, which unlike LAPACK's general solver minds neither scales nor NaN."""
    result = np.empty_like(right)
    for i in range(lower.shape[1]):
        result[:, i] = (right[:, i] - (lower[:, i, None, :i] @ result[:, :i])[:, 0]) / lower[:, i, i, None]
    return result


def extrapolated(fine: Moments, coarse: Moments) -> Moments:
    """Richardson's, for order 2. The covariance moves along the geodesic, which keeps it positive."""
    lower = _cholesky(fine[1])
    relative = _solve(lower, _solve(lower, coarse[1]).mT)
    sound = np.isfinite(relative).all(axis=(1, 2), keepdims=True)
    ratios, axes = np.linalg.eigh(np.where(sound, relative, 0))
    # The covariance gets the power -1/3 of the ratios. Past a factor of 100 no expansion holds.
    root = lower @ axes * np.clip(ratios, 1e-2, 1e2)[:, None] ** (-1 / 6)
    return fine[0] + (fine[0] - coarse[0]) / 3, np.where(sound, root @ root.mT, np.nan)


def conditioned(
    mean: Array, covariance: Array, observed: Array, scored: Mask, hidden: Mask
) -> tuple[Array, Array, Array, Array]:
    """The log density and the residuals of the scored entries, and given them the law of the last ones.

    That law is a mean and a root of its covariance, which hold for the entries that are `hidden`.
    """
    size, last = mean.shape[1], hidden.shape[1]
    order, kept = np.r_[:size, size - last : size], np.concatenate([scored, hidden], axis=1)
    joint = np.where(kept[:, :, None] & kept[:, None], covariance[:, order][:, :, order], np.eye(size + last))
    lower = _cholesky(joint)
    residuals = _solve(lower[:, :size, :size], np.where(scored, observed - mean, 0)[..., None])
    spreads = np.log(lower.diagonal(axis1=1, axis2=2)[:, :size]).sum(axis=1)
    density = -(residuals[..., 0] ** 2 + scored * math.log(2 * math.pi)).sum(axis=1) / 2 - spreads
    updated = mean[:, size - last :] + (lower[:, size:, :size] @ residuals)[..., 0]
    return density, np.where(scored, residuals[..., 0], np.nan), updated, lower[:, size:, size:]
