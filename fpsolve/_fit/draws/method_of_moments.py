"""A first estimate from stationary draws that needs no density: E[Lf] = 0 for every smooth f.

L. Hansen and J. Scheinkman, Back to the future: generating moment implications for continuous-time Markov
processes, Econometrica 63, 1995. It only starts the search, and its numbers are heuristics.
"""

from __future__ import annotations

import itertools

import numpy as np
from scipy.optimize import least_squares

from fpsolve._arrays import TINY, Array
from fpsolve._fit.likelihood import Family
from fpsolve._fit.series.flow import Flow

_DEGREE = 3


def moment_estimate(family: Family, x: Array) -> Array:
    """The method of moments for monomials f in the standardised states, from complete rows x."""
    if len(x) < 30 or family.problem.walls or family.problem.mesh:  # walls add boundary terms
        return family.guess
    flow = Flow(family.generic)
    u = flow.chart.to_solver(x)
    spread = u.std(axis=0) + TINY
    gradients, hessians = _monomials((u - u.mean(axis=0)) / spread)

    def residuals(scaled: Array) -> Array:
        drift, noise = flow.ito(family.at(scaled * family.sizes), u, np.zeros(len(u)))
        noise = noise / spread[:, None]
        transport = np.einsum("ki,kif->kf", drift / spread, gradients)
        lf = transport + np.einsum("kij,kijf->kf", noise @ noise.mT, hessians) / 2
        # Dividing by the spread keeps the search from just slowing time down.
        misfit = np.nan_to_num(lf.mean(axis=0) / np.sqrt((lf**2).mean(axis=0)), nan=1.0)
        # The weak pull keeps at their guesses those parameters that the moments leave open.
        return np.append(misfit, 1e-3 * np.arcsinh(scaled - family.guess / family.sizes))

    with np.errstate(all="ignore"):
        return least_squares(residuals, family.guess / family.sizes, max_nfev=100).x * family.sizes


def _monomials(z: Array) -> tuple[Array, Array]:
    """The gradients (rows, n, f) and Hessians (rows, n, n, f) of the monomials up to a degree."""
    n = z.shape[1]
    powers = np.array([p for p in itertools.product(range(_DEGREE + 1), repeat=n) if 0 < sum(p) <= _DEGREE])

    def derivative(*axes: int) -> Array:
        left, factor = powers.copy(), np.ones(len(powers))
        for axis in axes:
            factor = factor * left[:, axis]
            left[:, axis] = np.maximum(left[:, axis] - 1, 0)
        return factor * (z[:, None] ** left).prod(axis=-1)

    hessians = [np.stack([derivative(i, j) for j in range(n)], axis=1) for i in range(n)]
    return np.stack([derivative(i) for i in range(n)], axis=1), np.stack(hessians, axis=1)
