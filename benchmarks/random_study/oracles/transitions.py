"""Laws at a time, in closed form."""

from itertools import combinations_with_replacement

import numpy as np
import sympy as sp
from scipy.linalg import expm
from scipy.special import gammainc, gammaincc, ive

from ..formulas import Z, generator, require
from .asymptotics import approach
from .feller import Tail
from .laws import Law
from .panels import RESOLUTIONS, Array, Panels


def linear_covariance(slopes: Array, noise: Array, until: float) -> Array:
    """Of dz = slopes·z dt + noise dW from a point: C' = AC + CAᵀ + σσᵀ."""
    n = len(slopes)
    system = np.zeros((n * n + 1, n * n + 1))
    system[:-1, :-1] = np.kron(slopes, np.eye(n)) + np.kron(np.eye(n), slopes)
    system[:-1, -1] = (noise @ noise.T).ravel()
    return expm(system * until)[:-1, -1].reshape(n, n)


def linear_mean(slopes: Array, offset: Array, wave: Array, pace: float, start: Array, until: float) -> Array:
    """Of any model with the drift slopes·z + offset + wave·sin(pace·t)."""
    n = len(start)
    system = np.zeros((n + 3, n + 3))
    system[:n, : n + 2] = np.column_stack([slopes, offset, wave])
    system[n + 1, n + 2], system[n + 2, n + 1] = pace, -pace
    return (expm(system * until) @ [*start, 1, 0, 1])[:n]


def square_root(
    z: sp.Symbol,
    inflow: sp.Expr,
    growth: sp.Expr,
    variance: sp.Expr,
    start: float,
    until: float,
    killed: bool,
) -> tuple[Law, float, float]:
    """dz = (inflow + growth·z) dt + √(variance·z) dW (Feller 1951), reflected or killed at zero.

    Gives the law of the survivors, their share, and the share of the rest.
    """
    index, rate = 2 * inflow / variance - 1, float(growth)
    unit = float(variance) / 2 * (np.expm1(rate * until) / rate if rate else until)
    centre, order = start * np.exp(rate * until) / unit, float(-index if killed else index)
    rules = []
    for resolution in RESOLUTIONS:
        below, above = Panels(np.inf, resolution), Panels(6, resolution)
        y = (1 + centre + abs(order)) * np.exp(np.concatenate([-below.points, above.points]))
        bessel = ive(order, 2 * np.sqrt(centre * y).astype(float))
        density = y ** (1 + float(index) / 2) * np.exp(-((np.sqrt(y) - np.sqrt(centre)) ** 2)) * bessel
        rules.append(({z: unit * y}, density * np.concatenate([below.weights, above.weights])))
    tails = [Tail(approach(z, sp.S.Zero), sp.S.One if killed else index + 1)]
    return Law(rules, tails), *((gammainc(order, centre), gammaincc(order, centre)) if killed else (1, 0))


def brownian(
    z: sp.Symbol, drift: float, start: float, width: float, until: float
) -> tuple[Law, Array, list[Array]]:
    """dz = drift dt + dW, killed at 0 and at `width`, which may be infinite, by the method of images.

    Gives the law of the survivors, their share, and the share of each end.
    """
    bounded = np.isfinite(width)
    shifts = 2 * width * np.arange(-30, 31) if bounded else np.zeros(1)
    rules, shares = [], []
    for resolution in RESOLUTIONS:
        spread = np.sqrt(until)
        space = Panels(min(width, start + abs(drift) * until + 16 * spread) / spread, resolution)
        y = space.points * spread
        images = y[..., None] + shifts
        free = np.exp(-((images - start) ** 2) / (2 * until)) - np.exp(-((images + start) ** 2) / (2 * until))
        tilt = np.exp(drift * (y - start) - drift**2 * until / 2)
        rules.append(({z: y}, space.weights * tilt * free.sum(axis=-1) / np.sqrt(2 * np.pi)))
        past = Panels(12, resolution)
        t, row = until * np.exp(-past.points)[..., None], []
        for distance, towards in [(start, -drift), (width - start, drift)][: 1 + bounded]:
            passage = (
                (distance + shifts) * np.exp(-((distance + shifts) ** 2) / (2 * t)) / np.sqrt(2 * np.pi * t)
            )
            row.append(past.total((passage * np.exp(towards * distance - drift**2 * t / 2)).sum(axis=-1)))
        shares.append(row)
    return Law(rules), np.array([weights.sum() for _, weights in rules]), list(np.array(shares).T)


class Quadratics:
    """The means of quadratics, where the generator maps them to quadratics. `until` may be infinite."""

    def __init__(self, drift: sp.Matrix, noise: sp.Matrix, start: list[sp.Expr], until: float) -> None:
        self._states = Z[: len(start)]
        self._basis = [a * b for a, b in combinations_with_replacement([sp.S.One, *self._states], 2)]
        system = np.array([self._coefficients(generator(drift, noise, f)) for f in self._basis])
        if np.isfinite(until):
            first = [float(f.subs(dict(zip(Z, start, strict=False)))) for f in self._basis]
            steps = [np.linalg.matrix_power(expm(system * until / k), k) for k in (3, 1)]
            self._means = np.array(steps) @ first
        else:
            require(np.linalg.eigvals(system[1:, 1:]).real.max() < -0.05)
            self._means = np.tile([1, *np.linalg.solve(system[1:, 1:], -system[1:, 0])], (2, 1))

    def _coefficients(self, formula: sp.Expr) -> list[float]:
        polynomial = sp.Poly(sp.expand(formula), *self._states)
        assert polynomial.total_degree() <= 2
        return [float(polynomial.coeff_monomial(f)) for f in self._basis]

    def mean(self, formula: sp.Expr) -> Array:
        return self._means @ self._coefficients(formula)
