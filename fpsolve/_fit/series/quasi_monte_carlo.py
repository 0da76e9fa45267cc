"""Gaussian point sets that stand in for Brownian motion, with its first three moments exactly.

Scrambled Sobol points go through Φ⁻¹, are whitened, and are joined by their mirror images. The Brownian
bridge gives the evenest coordinates to the coarsest features of a path (P. Glasserman, Monte Carlo Methods in
Financial Engineering, 2004, chapters 3 to 5).
"""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from fpsolve._arrays import Array

SETS = 16  # independent ones at least, so that their errors average out and can be estimated
_SOBOL_DIMENSIONS = 256  # later ones shape only fine detail, and are pseudo-random


@functools.lru_cache(maxsize=8)
def normals(dimension: int, count: int, seed: int, sets: int = SETS) -> Array:
    """(sets, count, dimension): scrambled Sobol points and their mirror images, with unit covariance.

    Only half of `count` columns at a time can be made exactly uncorrelated. The leading
    columns are the most evenly spread.
    """
    random = np.random.default_rng([seed, count, dimension])
    half, even = count // 2, min(dimension, _SOBOL_DIMENSIONS)
    points = random.standard_normal((sets, half, dimension))
    for one in points if even else ():
        # Sobol points are multiples of 2^-30. Half of that keeps them off 0.
        one[:, :even] = ndtri(qmc.Sobol(even, seed=random).random(half) + 2.0**-31)
    for begin in range(0, dimension, half):
        q, r = np.linalg.qr(points[..., begin : begin + half])
        signs = np.sign(r.diagonal(axis1=1, axis2=2))[:, None]  # so that each column stays near its own
        points[..., begin : begin + half] = q * signs * math.sqrt(half)
    return np.concatenate([points, -points], axis=1)


def increments(coefficients: Array, steps: int) -> Array:
    """The increments of W over the 2 * steps half steps of a unit of time, by Lévy's midpoint construction.

    The first axis of `coefficients` holds standard normals, coarse levels first, and becomes time.
    The midpoints of the steps get twice their true variance. That makes the ODE which is driven
    by the broken line a scheme of weak order 2 for any noise (Ninomiya and Ninomiya, 2009).
    """
    pieces = coefficients[:1]
    while (count := len(pieces)) < 2 * steps:
        kinks = coefficients[count : 2 * count] * math.sqrt((2 if count == steps else 1) / (4 * count))
        halves = np.stack([pieces / 2 + kinks, pieces / 2 - kinks], axis=1)
        pieces = halves.reshape(2 * count, *pieces.shape[1:])
    return pieces
