"""The transition density of one state, from a birth-and-death chain on a grid.

With phi = integral of 2b/a, the generator is L = (d/dM)(d/dR), for the speed measure dM = 2 e^phi / a dx
and the scale dR = e^-phi dx. Cells with their exact masses, joined by their exact resistances, give a
symmetric tridiagonal matrix. Its eigenvectors give p(t, x, y) for all times and points at once:

    p(t, x, y) = M'(y) Σ_k exp(-λ_k t) v_k(x) v_k(y),    with -L v_k = λ_k v_k and ∫ v_k² dM = 1.

See S. Karlin and H. Taylor, A Second Course in Stochastic Processes, 1981, chapter 15.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal

from fpsolve._arrays import TINY, Array
from fpsolve._fit.series.line import Line
from fpsolve._model.problem import Problem
from fpsolve._paths.driver.compiled import entry, inner

_STENCIL = 6  # points. This and Gauss's rule have order 6, above the 4 of the extrapolated density
_GAUSS, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_DECAYED = 36  # a mode with e^-36 left is below rounding
_CANCELLED = 1e-8  # a sum this much smaller than its terms has too few digits


@dataclass(frozen=True)
class Chain:
    """Serves the transitions from x to y (in the line's coordinate) over `spans`."""

    line: Line
    grid: Callable[[Array], Array]  # from [0, 1], in steps that take the noise equal times
    cells: int
    x: Array
    y: Array
    places: Array  # of x and of y in [0, 1]: (2, transitions)
    spans: Array

    def log_density(self, problem: Problem, cells: int) -> Array:
        """To second order in 1 / cells, per unit of the user's state; NaN where rounding hides it."""
        v = self.grid(np.linspace(0, 1, 2 * cells + 1))  # faces and centres in turn
        potential = np.append(0, np.cumsum(self._phi_between(problem, v[:-1], v[1:])))
        speed = potential + self.line.coefficients(problem, v)[1]
        halves = _log_integrals(v, speed)
        for end, beside in ((0, 1), (-1, -2)):
            if self.line.is_singular(v[end]):  # the power law goes on to the end; infinite mass absorbs
                slope = max((speed[beside] - speed[end]) / abs(v[beside] - v[end]), 1e-9)
                halves[end] = np.logaddexp(halves[end], speed[end] - np.log(slope))
        masses = np.logaddexp(halves[::2], halves[1::2])
        halves = _log_integrals(v, np.log(self.line.axis.slope(v)) - potential)
        resistances = np.logaddexp(halves[1:-1:2], halves[2::2])
        up, down = np.exp(-resistances - masses[:-1]), np.exp(-resistances - masses[1:])  # the chain's rates
        diagonal = np.append(up, 0) + np.append(0, down)
        if not (np.isfinite(diagonal).all() and np.isfinite(masses).all()):
            return np.full(len(self.x), np.nan)
        off = -np.exp(-resistances - (masses[:-1] + masses[1:]) / 2)
        slow = (-1e300, _DECAYED / self.spans.min())
        rates, modes = eigh_tridiagonal(diagonal, off, select="v", select_range=slow, lapack_driver="stemr")
        points, nodes = (
            np.array([self.x, self.y]),
            np.clip(np.rint(2 * cells * self.places).astype(int), 1, 2 * cells - 1),
        )
        phi = potential[nodes] + self._phi_between(problem, v[nodes], points)
        speeds = phi + self.line.coefficients(problem, points)[1]
        total, work = np.empty(len(self.x)), np.empty((3, len(rates)))
        indices = np.ascontiguousarray(cells * self.places - 0.5)
        _sum_modes(
            np.maximum(rates, 0),
            np.ascontiguousarray(modes),
            masses,
            indices,
            speeds,
            self.spans,
            work,
            total,
        )
        return np.log(total / self.line.axis.slope(self.y)) + (speeds[1] - speeds[0]) / 2

    def _phi_between(self, problem: Problem, low: Array, high: Array) -> Array:
        """The change of phi from each low to each high."""
        points = (low + high)[..., None] / 2 + (high - low)[..., None] / 2 * _GAUSS
        return self.line.coefficients(problem, points)[0] @ _WEIGHTS * (high - low) / 2


def _log_integrals(v: Array, logs: Array) -> Array:
    """log of the integral of e^logs between neighbours, exact where `logs` is linear."""
    rise = abs(np.diff(logs)) + TINY
    return np.maximum(logs[:-1], logs[1:]) + np.log(np.diff(v) * -np.expm1(-rise) / rise)


@entry
def _sum_modes(
    rates: Array,
    modes: Array,
    masses: Array,
    indices: Array,
    speeds: Array,
    spans: Array,
    work: Array,
    total: Array,
) -> None:
    """Σ_k exp(-λ_k t) v_k(x) v_k(y) for each transition, times the roots of the speed density at x and y."""
    decays, count = work[2], len(rates)
    for row in range(len(spans)):
        if row == 0 or spans[row] != spans[row - 1]:
            for k in range(count):
                decays[k] = math.exp(-min(rates[k] * spans[row], 600.0))  # subnormals would be slow
        for end in range(2):
            _interpolate(modes, masses, indices[end, row], speeds[end, row], work[end])
        value = size = 0.0
        for k in range(count):
            part = work[0, k] * work[1, k] * decays[k]
            value, size = value + part, size + abs(part)
        total[row] = value if value > _CANCELLED * size else math.nan


@inner
def _interpolate(modes: Array, masses: Array, index: float, speed: float, values: Array) -> None:
    """The modes of the backward equation at a fractional index, by Lagrange's formula."""
    first = min(max(math.floor(index) - 2, 0), len(masses) - _STENCIL)
    for k in range(len(values)):
        values[k] = 0.0
    for node in range(_STENCIL):
        above = below = 1.0
        for other in range(_STENCIL):
            if other != node:
                above, below = above * (index - first - other), below * (node - other)
        weight, row = above / below * math.exp((speed - masses[first + node]) / 2), modes[first + node]
        for k in range(len(values)):
            values[k] += weight * row[k]
