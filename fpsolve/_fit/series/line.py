"""The interval in which a single state lives, with a coordinate that puts its singular ends at infinity.

For the drift b and the variance a it gives φ = ∫ 2b/a dx, the speed density 2 e^φ / a, and Lamperti's
coordinate ∫ dx / √a (S. Karlin and H. Taylor, A Second Course in Stochastic Processes, 1981, chapter 15).
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy.integrate import cumulative_trapezoid

from fpsolve._arrays import Array, Mask
from fpsolve._dynamics.boundaries.feller import ends
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.chart import Axis, AxisKind
from fpsolve._model.symbolic.evaluate import vectorised

_DEPTH = 20.0  # how far towards a singular end the coordinate goes, in powers of e
_TABLE = 2000  # points across the data and on either side; they only place the grids


class Line:
    """`v` tabulates the coordinate from well below the data to well above."""

    def __init__(self, problem: Problem, x: Array) -> None:
        span = float(np.ptp(x)) or abs(x[0]) or 1.0
        (low, low_wall), (high, high_wall) = _end(problem, x.min(), -span), _end(problem, x.max(), span)
        self._singular = (math.isfinite(low) and not low_wall, math.isfinite(high) and not high_wall)
        self.axis = {
            (True, True): Axis(AxisKind.LOGIT, origin=low, width=high - low),
            (True, False): Axis(AxisKind.LOG, origin=low),
            (False, True): Axis(AxisKind.LOG, origin=high, width=-1.0, scale=-1.0),
            (False, False): Axis(AxisKind.LINEAR, origin=float(x.mean()), width=span),
        }[self._singular]
        v = self.axis.to_solver(x)
        margin = np.expm1(np.linspace(0, math.log1p(_DEPTH * 20), _TABLE)[1:]) / 20
        table = np.r_[v.min() - margin[::-1], np.linspace(v.min(), v.max(), _TABLE), v.max() + margin]
        walls = self.axis.to_solver(np.array([low, high]))
        self.v = np.unique(np.clip(table, *np.where([low_wall, high_wall], walls, [-np.inf, np.inf])))
        for end in itertools.compress((low, high), self._singular):
            # Rounding hides the distance to an end that is not zero.
            self.v = self.v[abs(self.axis.to_user(self.v) - end) > 1e-10 * abs(end)]
        self._middle = int(np.clip(np.searchsorted(self.v, np.median(v)), 1, len(self.v) - 2))

    def is_singular(self, v: float) -> bool:
        low, high = self._singular
        return bool(low and v <= self.v[0] + 1e-6 or high and v >= self.v[-1] - 1e-6)

    def coefficients(self, problem: Problem, v: Array) -> tuple[Array, Array, Array]:
        """Per unit of v: phi = integral of 2b/a; the speed measure, as its log less phi; and 1 / noise."""
        x = self.axis.to_user(v)[..., None]
        values = vectorised(problem, [problem.drift[0], problem.covariance[0, 0]])(x)
        slope, variance = self.axis.slope(v), values[..., 1]
        return 2 * values[..., 0] * slope / variance, np.log(2 * slope / variance), slope / np.sqrt(variance)

    def lamperti(self, problem: Problem) -> tuple[Array, Array]:
        """At `v`: Lamperti's coordinate, in which the noise is 1, and the log stationary density in it."""
        phi_slope, speed, stride = self.coefficients(problem, self.v)
        middle = self._middle

        def integral(f: Array) -> Array:  # from the middle, since the far ends may be huge
            up = cumulative_trapezoid(f[middle:], self.v[middle:], initial=0)
            return np.append(cumulative_trapezoid(f[middle::-1], self.v[middle::-1])[::-1], up)

        return integral(stride), integral(phi_slope) + speed - np.log(stride)


def _end(problem: Problem, edge: float, step: float) -> tuple[float, bool]:
    """The first point beyond the data where a wall stands or the noise ends, and whether it is a wall.

    The search also finds the ends that algebra does not, where a variance such as cos x turns negative.
    """
    evaluate = vectorised(problem, [problem.covariance[0, 0], *problem.walls.values()])
    limits = [end.value for end in ends(problem, 0) if end and step * (end.value - edge) >= 0]

    def closed(x: Array) -> Mask:
        values = evaluate(x[:, None])
        past_a_limit = (step * (x[:, None] - limits) > 0).any(axis=1)
        return ~(values[:, 0] > 0) | values[:, 1:].any(axis=1) | past_a_limit

    points = edge + step * np.append(0, np.geomspace(1e-6, 1e3, 200))
    if not closed(points)[1:].any():
        return math.copysign(math.inf, step), False
    for _ in range(10):  # 64^10 = 2^60, which reaches rounding
        first = closed(points)[1:].argmax() + 1
        points = np.linspace(points[first - 1], points[first], 65)
    end = float(points[-1])
    if evaluate([[end]])[0, 0] > 1e-10 * evaluate([[edge]])[0, 0] and evaluate([[end]])[0, 1:].any():
        return end, True
    return (0.0 if abs(end) < 1e-12 * abs(step) else end), False
