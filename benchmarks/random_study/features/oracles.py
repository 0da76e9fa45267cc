"""Spectral solutions on a line or a torus, and the moments of linear models that switch and jump.

None shares anything with finite elements. Each that has a resolution is run at two, for its own error.
"""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.interpolate import BarycentricInterpolator

from ..formulas import TIME, Z, require
from .spec import REGIME, Spec


def function(formula: Any, *symbols: sp.Symbol) -> Any:
    compiled = sp.lambdify(symbols, formula)
    return lambda *values: compiled(*values) + 0 * values[0]


def chebyshev(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points in [0, 1], rising, and the matrix that differentiates there (Trefethen 2000, chapter 6)."""
    points = (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    weights = (-1.0) ** np.arange(count) * np.r_[2, np.ones(count - 2), 2]
    matrix = np.outer(weights, 1 / weights) / (points[:, None] - points + np.eye(count))
    return points, matrix - np.diag(matrix.sum(axis=1))


class Line:
    """-L u + κ u = f between two ends, at each of which u is given, or its slope is zero."""

    def __init__(self, drift: Any, variance: Any, killing: Any, ends: Any, walls: Any, count: int) -> None:
        unit, slope = chebyshev(count)
        self.x, slope = float(ends[0]) + float(ends[1] - ends[0]) * unit, slope / float(ends[1] - ends[0])
        b, a, self.killing = (function(f, Z[0])(self.x) for f in (drift, variance, killing))
        self._matrix = np.diag(self.killing) - b[:, None] * slope - a[:, None] / 2 * slope @ slope
        for end, is_wall in zip((0, -1), walls, strict=True):
            self._matrix[end] = (slope if is_wall else np.eye(count))[end]

    def solve(self, load: Any, values: tuple[float, float] = (0, 0)) -> np.ndarray:
        return np.linalg.solve(self._matrix, np.r_[values[0], (load + 0 * self.x)[1:-1], values[1]])

    def at(self, u: np.ndarray, place: Any) -> float:
        return float(BarycentricInterpolator(self.x, u, rng=0)(float(place)))


def on_a_torus(spec: Spec, count: int) -> tuple[list[np.ndarray], np.ndarray]:
    """The points of an even grid over periods of 2π, and the stationary law's masses there, by Fourier."""
    n, steps = len(spec.drift), np.arange(count)
    waves = np.fft.fftfreq(count, 1 / count)
    slope = np.fft.ifft(1j * waves[:, None] * np.fft.fft(np.eye(count), axis=0), axis=0).real
    slopes = [slope] if n == 1 else [np.kron(slope, np.eye(count)), np.kron(np.eye(count), slope)]
    points = [each.ravel() for each in np.meshgrid(*[2 * np.pi * steps / count] * n, indexing="ij")]
    covariance, forward = spec.noise * spec.noise.T, 0
    for i in range(n):
        flux = np.diag(function(spec.drift[i], *Z[:n])(*points))
        flux -= sum(slopes[j] * function(covariance[i, j] / 2, *Z[:n])(*points) for j in range(n))
        forward = forward - slopes[i] @ flux
    forward[0] = 1
    return points, np.linalg.solve(forward, np.eye(len(forward))[0])


def between_bounds(spec: Spec, horizon: float, count: int) -> dict[str, float]:
    """The exit from two bounds that move, by the backward equations from a horizon that no path lasts to."""
    (lower, (*_, low)), (upper, (*_, high)) = spec.exits.items()
    y, slope = chebyshev(count)
    place, second = low + (high - low) * Z[0], slope @ slope
    drift = (spec.drift[0].subs(Z[0], place) - place.diff(TIME)) / (high - low)
    b, a = (function(f, Z[0], TIME) for f in (drift, (spec.noise[0].subs(Z[0], place) / (high - low)) ** 2))
    # The columns are the upper exit's probability, the mean time left, its second moment, and E[τ; upper].
    sources = np.zeros((4, 4))
    sources[2, 1], sources[3, 0] = 2, 1
    coupling, inner = np.kron(sources, np.eye(count - 2)), slice(1, -1)

    def generator(t: float) -> np.ndarray:
        return (b(y, t)[:, None] * slope + a(y, t)[:, None] / 2 * second)[inner]

    def jacobian(t: float, _: np.ndarray) -> np.ndarray:
        return -np.kron(np.eye(4), generator(t)[:, inner]) - coupling

    def change(t: float, u: np.ndarray) -> np.ndarray:
        rows, columns = generator(t), u.reshape(4, -1)
        return -(
            columns @ rows[:, inner].T + sources @ columns + [rows[:, -1], 1 + 0 * y[inner], *0 * columns[2:]]
        ).ravel()

    last = np.r_[y[inner], np.zeros(3 * (count - 2))]
    found = solve_ivp(change, (horizon, 0), last, "Radau", [0], jac=jacobian, rtol=1e-10, atol=1e-12)
    require(found.success)
    columns = np.c_[np.zeros(4), found.y[:, 0].reshape(4, -1), np.eye(4)[0]]
    start = float(((spec.start[Z[0]] - low) / (high - low)).subs(TIME, 0))
    share, mean, square, timed = BarycentricInterpolator(y, columns.T, rng=0)(start)
    return {
        "mean_time": mean,
        "std_time": np.sqrt(square - mean**2),
        f"probability[{upper}]": share,
        f"probability[{lower}]": 1 - share,
        f"mean_time[{upper}]": timed / share,
        f"mean_time[{lower}]": (mean - timed) / (1 - share),
    }


class LinearMoments:
    """The generator on the polynomials up to a degree in each regime, which a linear model keeps closed."""

    def __init__(self, spec: Spec, regimes: int, degree: int = 2) -> None:
        self._states, covariance = Z[: len(spec.drift)], spec.noise * spec.noise.T
        self._regimes = regimes
        self._monomials = [sp.Mul(*c) for c in combinations_with_replacement([1, *self._states], degree)]
        killing, columns = sp.Add(*spec.exits.values()), []
        for regime in range(regimes):
            for monomial in self._monomials:
                slopes = [monomial.diff(z) for z in self._states]
                own = sum(b * g for b, g in zip(spec.drift, slopes, strict=True)) - killing * monomial
                own += sum(
                    a / 2 * slopes[i].diff(self._states[j]) for (i, j), a in covariance.todok().items()
                )
                own -= sum(rate for rate, _ in spec.jumps.values()) * monomial
                rows = [own.subs(REGIME, k) * int(k == regime) for k in range(regimes)]
                for rate, to in spec.jumps.values():
                    for k in (
                        k for k in range(regimes) if sp.sympify(to.get(REGIME, k)).subs(REGIME, k) == regime
                    ):
                        rows[k] += (rate * monomial.xreplace(to)).subs(REGIME, k)
                columns.append(np.concatenate([self._coefficients(row) for row in rows]))
        self.generator = np.array(columns).T
        self.start = np.zeros((regimes, len(self._monomials)))
        self.start[int(spec.start.get(REGIME, 0))] = [float(m.xreplace(spec.start)) for m in self._monomials]
        self.start = self.start.ravel()

    def _coefficients(self, polynomial: sp.Expr) -> list[float]:
        form = sp.Poly(polynomial, *self._states)
        return [float(form.coeff_monomial(monomial)) for monomial in self._monomials]

    def of(self, formula: Any) -> np.ndarray:
        """A polynomial, whose product with a law's moments is its mean."""
        return np.concatenate(
            [self._coefficients(sp.sympify(formula).subs(REGIME, k)) for k in range(self._regimes)]
        )

    def stationary(self) -> np.ndarray:
        system = np.vstack([self.generator.T, self.of(1)])
        return np.linalg.lstsq(system, np.eye(len(system))[-1])[0]

    @property
    def slowest_decay(self) -> float:
        """Of the moments, but for the mass."""
        return float(-np.sort(np.linalg.eigvals(self.generator).real)[-2])
