"""The lowest level of V at which a condition g <= 0 is violated: the minimum of V subject to g > 0.

Rays from the minimum of V find violations, and sequential quadratic programming lowers them (Kraft 1988, A
software package for sequential quadratic programming). This is a search, which `sublevel_sets` verifies. So
its counts and radii trade time against a miss, and a miss costs a restart or a proof.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy as sp
from scipy.optimize import minimize

from fpsolve._arrays import TINY, Array, Indices, Mask
from fpsolve._dynamics.flow.roots import thinned
from fpsolve._intervals.enclosure import at_points
from fpsolve._lyapunov.minimum import NEAREST, Minimum, critical_points

_RADII = np.geomspace(NEAREST, 1e9, 190)  # 19% apart


@dataclass(frozen=True)
class Violation:
    level: float
    point: Array
    reason: str
    # Whether the level is located to full accuracy, and not merely met along a ray.
    sharp: bool = True


class Search:
    """Looks for the lowest points where `sign` > 0, which is called `reason`."""

    def __init__(self, minimum: Minimum, sign: sp.Expr, reason: str) -> None:
        self.minimum, self.sign, self.reason = minimum, sign, reason
        self._values = minimum.system.function([sign, minimum.function])

    def _violates(self, points: Array) -> Mask:
        values = self._values(points)
        wrong = values[..., 0] > 0
        wrong[wrong] = at_points(self.sign, self.minimum.system.symbols, points[wrong]).lo > 0
        return wrong | np.isnan(values).any(axis=-1)

    def along_rays(self) -> list[Violation]:
        minimum, rays = self.minimum, self.minimum.directions(256)
        inner, outer = (radii[:, None] * rays for radii in self._first_violation(rays))
        levels, beyond = minimum.V(minimum.at(inner)), minimum.at(outer)
        undefined = np.isnan(self._values(beyond)).any(axis=1)
        positive = self._violates(beyond) & ~undefined
        # At the end of a ray, or of V's domain, a V that has levelled off bounds nothing.
        overflowed = np.abs(beyond / minimum.units).max(axis=1) > 1e30
        earlier = minimum.V(minimum.at(np.where(undefined & ~overflowed, 1 - 1e-7, 0.1)[:, None] * inner))
        with np.errstate(invalid="ignore"):
            flat = ~positive & (np.abs(levels - earlier) < 1e-3 * (levels - minimum.level))
        met = (np.flatnonzero(flat | positive)[np.argsort(levels[flat | positive])])[:200]
        connected = np.isin(range(len(rays)), met[minimum.descends(minimum.at(inner[met]))])
        found = [
            Violation(float(levels[k]), beyond[k], "V stops growing", sharp=False)
            for k in _lowest(levels, flat & connected, rays)[:1]
        ]
        for k in _lowest(levels, positive & connected, rays):
            found.append(Violation(float(levels[k]), beyond[k], self.reason, sharp=False))
            found += self.lowered(beyond[k])
        return found

    def _first_violation(self, rays: Array) -> tuple[Array, Array]:
        """Radii on either side of each ray's first violation. Without one, both are where the ray ends."""
        radii = np.minimum(_RADII[:, None], self.minimum.reach(rays))
        wrong = self._violates(self.minimum.at(radii[..., None] * rays))
        first, hit, each = wrong.argmax(axis=0), wrong.any(axis=0), np.arange(len(rays))
        inner = np.where(hit, np.where(first > 0, radii[first - 1, each], 0.0), radii[-1])
        outer = np.where(hit, radii[first, each], radii[-1])
        for _ in range(44 if hit.any() else 0):  # halvings, from 19% down to rounding
            middle = (inner + outer) / 2
            stop = self._violates(self.minimum.at(middle[:, None] * rays))
            inner, outer = np.where(stop, inner, middle), np.where(stop, middle, outer)
        return inner, outer

    def lowered(self, point: Array) -> list[Violation]:
        """Minimise V where the sign is wrong, from a point there."""
        minimum, s = self.minimum, self.minimum.coordinates(point)
        size, rise = float(np.linalg.norm(s)), float(minimum.V(point)) - minimum.level
        if size < NEAREST or not rise > 0:
            return [Violation(minimum.level, point, self.reason)]
        nearby = self._values(minimum.at(s + 0.1 * size * np.vstack([np.eye(len(s)), -np.eye(len(s))])))
        typical = np.nanmax(np.abs(nearby[:, 0]), initial=TINY)

        def height(z: Array) -> float:
            return float(minimum.V(minimum.at(size * z)) - minimum.level) / rise

        def excess(z: Array) -> float:
            # The margin keeps it off curves on which the sign only touches zero, and off the minimum.
            return float(self._values(minimum.at(size * z))[0]) / typical / (z @ z + 1e-30) - 1e-10

        with np.errstate(all="ignore"):
            stop, wrong = {"ftol": 1e-13, "maxiter": 80}, {"type": "ineq", "fun": excess}
            best = minimize(height, s / size, method="SLSQP", jac="3-point", constraints=wrong, options=stop)
        if not np.isfinite(best.x).all():
            return []
        around = 1e-7 * np.linalg.norm(best.x) * np.vstack([np.zeros(len(s)), minimum.directions(16)])
        points = minimum.at(size * (best.x + around))
        if not self._violates(points).any() or not minimum.descends(points[:1])[0]:
            return []
        level = minimum.level if size * np.linalg.norm(best.x) < NEAREST else float(minimum.V(points[0]))
        return [Violation(level, points[0], self.reason, sharp=bool(best.success) or level == minimum.level)]

    def saddles(self) -> list[Violation]:
        """Saddles of V, over which the sublevel set joins another component or runs to infinity."""
        minimum, found = self.minimum, []
        points = critical_points(minimum.system, minimum.function)
        for point in points[np.argsort(minimum.V(points))][:30]:
            s, level = minimum.coordinates(point), float(minimum.V(point))
            around = minimum.at(s + 1e-3 * np.linalg.norm(s) * minimum.directions(32))
            lower = around[minimum.V(around) < level]
            if level > minimum.level and self._violates(around).any() and minimum.descends(lower).any():
                found.append(Violation(level, point, "V has a saddle or a maximum"))
        return found


def _lowest(levels: Array, chosen: Mask, rays: Array) -> Indices:
    """The four lowest of the chosen rays that are at least 37° apart."""
    order = np.argsort(levels, kind="stable")
    order = order[(chosen & np.isfinite(levels))[order]]
    return order[thinned(rays[order], lambda others, ray: others @ ray >= 0.8, 4)]
