"""Growth rates of the linear equation dX = F X dt + sum of G_k X dW_k.

In mean square the rate is the largest real part of an eigenvalue of I ⊗ F + F ⊗ I + sum of G_k ⊗ G_k. Almost
surely it is the Lyapunov exponent, by Khasminskii's formula: the mean, over the law of s = X/|X|, of

    Q(s) = s·F s + sum of (|G_k s|² / 2 - (s·G_k s)²).

See Khasminskii (2012), Stochastic Stability of Differential Equations, 2nd edition, chapter 6.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import comb

import numpy as np
import scipy

from fpsolve._answer import Estimate
from fpsolve._arrays import ROUNDING, Array

_MOST_FUNCTIONS = 500  # in the least squares of `_brackets`, whose cost is the cube of this
# A bracket is of no use if it is wider than this share of the coefficients, and a simulation does better.
_WIDE = 0.02


def abscissa(matrix: Array) -> Estimate:
    """The largest real part of an eigenvalue. Its error is how far a small change of the entries moves it."""
    if not matrix.size:
        return Estimate(-np.inf, 0.0)
    jolts = 1 + 1e-13 * np.random.default_rng(0).normal(size=(3, *matrix.shape))
    spectra = np.linalg.eigvals(np.concatenate([matrix[None], matrix * jolts]))
    value, *others = spectra.real.max(axis=1)
    return Estimate(float(value), float(3 * np.abs(others - value).max() + 1e-13 * np.abs(spectra).max()))


def second_moments(drift: Array, noises: Array) -> Array:
    """The matrix of d E[X X'] / dt."""
    one = np.eye(len(drift))
    return np.kron(one, drift) + np.kron(drift, one) + sum(np.kron(g, g) for g in noises)


def mean_square(drift: Array, noises: Array) -> Estimate:
    """The limit of log E|X|^2 / t."""
    return abscissa(second_moments(drift, noises))


def almost_sure(drift: Array, noises: Array, tol: float = 1e-6) -> Estimate:
    """The limit of log |X| / t. In a block triangular equation it is that of the fastest diagonal block."""
    coupled = (drift != 0) | (noises != 0).any(axis=0)
    count, labels = scipy.sparse.csgraph.connected_components(coupled, connection="strong")
    blocks = [np.flatnonzero(labels == k) for k in range(count)]
    rates = [_of_block(drift[np.ix_(b, b)], noises[:, b[:, None], b], tol) for b in blocks]
    value = max((rate.value for rate in rates), default=-np.inf)
    return Estimate(value, max((rate.value - value + rate.error for rate in rates), default=0.0))


def _of_block(drift: Array, noises: Array, tol: float) -> Estimate:
    sizes = np.abs(drift) + (noises**2).sum(axis=0)
    _, (units, _) = scipy.linalg.matrix_balance(sizes, permute=False, separate=True)
    drift, noises = drift * units / units[:, None], noises * units / units[:, None]
    stratonovich = drift - (noises @ noises).sum(axis=0) / 2
    norm = np.linalg.norm
    if all(norm(a @ g - g @ a) <= ROUNDING * norm(a) * norm(g) for g in noises for a in (drift, *noises)):
        # Then X = exp(stratonovich t + sum of G_k W_k) X(0).
        rate = abscissa(stratonovich)
        return Estimate(rate.value, rate.error + 1e-13 * float(norm(drift)))
    # Volumes grow no faster than lengths allow, and Jensen's inequality bounds the other side.
    lo, hi = np.trace(stratonovich) / len(drift), mean_square(drift, noises).value / 2
    drift, noises = _made_round(drift, noises)
    for least, most in _brackets(drift, noises):
        lo, hi = max(lo, least), min(hi, most)
        if hi - lo <= tol * abs(hi + lo):
            break
    if hi - lo > _WIDE * (norm(drift, 2) + norm(noises) ** 2):
        rate = _simulated(drift, noises)
        lo, hi = np.clip([rate.value - rate.error, rate.value + rate.error], lo, hi)
    return Estimate(float(lo + hi) / 2, float(abs(hi - lo) / 2 + 1e-12 * norm(drift)))


def _made_round(drift: Array, noises: Array) -> tuple[Array, Array]:
    """The equation in coordinates where X points every way about equally, by a step of inverse iteration."""
    n = len(drift)
    moments = second_moments(drift, noises)
    rates = np.linalg.eigvals(moments)
    shift = rates.real.max() + 1e-2 * np.abs(rates).max() + 1e-2 * np.linalg.norm(noises) ** 2
    shape = np.linalg.solve(shift * np.eye(n * n) - moments, np.eye(n).ravel()).reshape(n, n)
    root = np.linalg.cholesky((shape + shape.T) / 2)
    return np.linalg.solve(root, drift @ root), np.linalg.solve(root, noises @ root)


def _brackets(drift: Array, noises: Array) -> Iterator[tuple[float, float]]:
    """Bounds on the mean of Q, from polynomials u of rising degree on the sphere.

    Every Lu has mean zero, so the rate lies within the range of Q + Lu. Least squares makes that flat.
    """
    n = len(drift)
    for degree in (2, 4, 8, 16, 28, 96, 256):
        degrees = [d for d in range(2, degree + 1, 2) for _ in range(_harmonics(n, d))]
        if len(degrees) > _MOST_FUNCTIONS:
            return
        random = np.random.default_rng(0)
        # Half of the points fit, at least eight for each function, and all of them test the fit.
        s, axes = (
            _stretched(random.normal(size=(k, n)))[0] for k in (2000 + 16 * len(degrees), len(degrees))
        )
        pushes = s @ noises.transpose(0, 2, 1)
        radial = (pushes * s).sum(axis=2, keepdims=True)
        pull, power = s @ drift.T, (pushes**2).sum(axis=(0, 2))[:, None] / 2
        growth = (pull * s).sum(axis=1, keepdims=True) + power - (radial**2).sum(axis=0)
        velocity = pull - (radial * pushes).sum(axis=0) + ((radial**2).sum(axis=0) / 2 - growth) * s
        # u = cos(d angle), with the angle measured from an axis.
        d, z = np.array(degrees), np.clip(s @ axes.T, -1 + 1e-9, 1 - 1e-9)
        first = d * np.sin(d * np.arccos(z)) / np.sqrt(1 - z**2)
        second = (z * first - d**2 * np.cos(d * np.arccos(z))) / (1 - z**2)
        spread = (((pushes - radial * s) @ axes.T) ** 2).sum(axis=0)
        images = first * (velocity @ axes.T) + second * spread / 2
        fitted = slice(len(s) // 2)
        columns = np.column_stack([images[fitted], np.ones(len(s) // 2)])
        flat = growth[:, 0] + images @ np.linalg.lstsq(columns, -growth[fitted, 0], rcond=1e-11)[0][:-1]
        # The range is sampled, so it gets a margin.
        yield flat.min() - np.ptp(flat) / 4, flat.max() + np.ptp(flat) / 4


def _simulated(drift: Array, noises: Array, paths: int = 1000, steps: int = 2100) -> Estimate:
    """Products of random matrices. The error covers 99.9% of chance, the step, and the start."""
    random, stratonovich = np.random.default_rng(0), drift - (noises @ noises).sum(axis=0) / 2
    # Longer steps average over more time, and have more bias, which the run at twice the step shows.
    step = 0.2 / (np.linalg.norm(stratonovich, 2) / 4 + sum(np.linalg.norm(g, 2) ** 2 for g in noises))
    runs = []
    for h in (step, 2 * step):
        flow = scipy.linalg.expm(stratonovich.T * h)
        kicks = [scipy.linalg.expm(np.array([g.T, -g.T]) * h**0.5) for g in noises]
        x, logs = random.normal(size=(paths, len(drift))), np.zeros((3, paths))
        for k in range(steps):
            x, growth = _stretched(x @ flow)
            for (up, down), coin in zip(kicks, random.random((len(kicks), paths, 1)) < 0.5, strict=True):
                # Counting the mean growth over both sides of the coin takes most of the chance out.
                (heads, gain), (tails, loss) = _stretched(x @ up), _stretched(x @ down)
                x, growth = np.where(coin, heads, tails), growth + (gain + loss) / 2
            logs[3 * k // steps] += growth
        runs.append(logs[1:] / (h * steps / 3))
    fine, coarse = runs
    chance = 3.3 * fine.mean(axis=0).std() / paths**0.5  # the normal law's quantile
    bias = abs(fine.mean() - coarse.mean()) + abs(np.ptp(fine.mean(axis=1)))
    return Estimate(float(fine.mean()), float(chance + bias))


def _stretched(vectors: Array) -> tuple[Array, Array]:
    """Their directions, and the logarithms of their lengths."""
    lengths = np.sqrt(np.einsum("ki,ki->k", vectors, vectors))
    return vectors / lengths[:, None], np.log(lengths)


def _harmonics(n: int, degree: int) -> int:
    """One more than the number of spherical harmonics of a degree."""
    return comb(n + degree - 1, degree) - comb(n + degree - 3, degree - 2) + 1
