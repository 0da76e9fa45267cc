"""The lowest points of a well at which a function that should be <= 0 stops being so."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy as sp
from scipy.optimize import minimize

from fpsolve._arrays import Array, Mask
from fpsolve._intervals.enclosure import at_points
from fpsolve._lyapunov.well import Well, critical_points

_RADII = np.geomspace(1e-5, 1e9, 190)


@dataclass(frozen=True)
class Obstacle:
    level: float
    point: Array
    reason: str
    # Whether the level is located to full accuracy, and not merely met along a ray.
    sharp: bool = True


class Search:
    """Looks for the lowest points where `sign` > 0, which is called `reason`."""

    def __init__(self, well: Well, sign: sp.Expr, reason: str) -> None:
        self.well, self.sign, self.reason = well, sign, reason
        self._values = well.system.function([sign, well.function])

    def _is_bad(self, points: Array) -> Mask:
        values = self._values(points)
        bad = values[..., 0] > 0
        bad[bad] = at_points(self.sign, self.well.system.symbols, points[bad]).lo > 0
        return bad | np.isnan(values).any(axis=-1)

    def along_rays(self) -> list[Obstacle]:
        well, rays = self.well, self.well.directions(256)
        inner, outer = (radii[:, None] * rays for radii in self._first_bad(rays))
        levels, beyond = well.height(well.at(inner)), well.at(outer)
        undefined = np.isnan(self._values(beyond)).any(axis=1)
        positive = self._is_bad(beyond) & ~undefined
        # At the end of a ray, or of V's domain, a V that has levelled off bounds nothing.
        overflowed = np.abs(beyond / well.units).max(axis=1) > 1e30
        earlier = well.height(well.at(np.where(undefined & ~overflowed, 1 - 1e-7, 0.1)[:, None] * inner))
        with np.errstate(invalid="ignore"):
            flat = ~positive & (np.abs(levels - earlier) < 1e-3 * (levels - well.floor))
        met = (np.flatnonzero(flat | positive)[np.argsort(levels[flat | positive])])[:200]
        joined = np.isin(range(len(rays)), met[well.joins(well.at(inner[met]))])
        found = [
            Obstacle(float(levels[k]), beyond[k], "V stops growing", sharp=False)
            for k in _lowest(levels, flat & joined, rays)[:1]
        ]
        for k in _lowest(levels, positive & joined, rays):
            found += [Obstacle(float(levels[k]), beyond[k], self.reason, sharp=False), *self.below(beyond[k])]
        return found

    def _first_bad(self, rays: Array) -> tuple[Array, Array]:
        """Radii on either side of where each ray turns bad, or else twice the radius at which it ends."""
        radii = np.minimum(_RADII[:, None], self.well.reach(rays))
        bad = self._is_bad(self.well.at(radii[..., None] * rays))
        first, hit, each = bad.argmax(axis=0), bad.any(axis=0), np.arange(len(rays))
        inner = np.where(hit, np.where(first > 0, radii[first - 1, each], 0.0), radii[-1])
        outer = np.where(hit, radii[first, each], radii[-1])
        for _ in range(44 if hit.any() else 0):
            middle = (inner + outer) / 2
            stop = self._is_bad(self.well.at(middle[:, None] * rays))
            inner, outer = np.where(stop, inner, middle), np.where(stop, middle, outer)
        return inner, outer

    def below(self, point: Array) -> list[Obstacle]:
        """Minimise V where the sign is wrong, from a point there."""
        well, s = self.well, self.well.coordinates(point)
        size, rise = float(np.linalg.norm(s)), float(well.height(point)) - well.floor
        if size < 1e-5 or not rise > 0:
            return [Obstacle(well.floor, point, self.reason)]
        nearby = self._values(well.at(s + 0.1 * size * np.vstack([np.eye(len(s)), -np.eye(len(s))])))
        typical = np.nanmax(np.abs(nearby[:, 0]), initial=1e-300)

        def height(z: Array) -> float:
            return float(well.height(well.at(size * z)) - well.floor) / rise

        def excess(z: Array) -> float:
            # The margin keeps it off curves on which the sign only touches zero, and off the bottom.
            return float(self._values(well.at(size * z))[0]) / typical / (z @ z + 1e-30) - 1e-10

        with np.errstate(all="ignore"):
            options, wrong = {"ftol": 1e-13, "maxiter": 80}, {"type": "ineq", "fun": excess}
            best = minimize(
                height, s / size, method="SLSQP", jac="3-point", constraints=wrong, options=options
            )
        if not np.isfinite(best.x).all():
            return []
        around = 1e-7 * np.linalg.norm(best.x) * np.vstack([np.zeros(len(s)), well.directions(16)])
        points = well.at(size * (best.x + around))
        if not self._is_bad(points).any() or not well.joins(points[:1])[0]:
            return []
        level = well.floor if size * np.linalg.norm(best.x) < 1e-5 else float(well.height(points[0]))
        return [Obstacle(level, points[0], self.reason, sharp=bool(best.success) or level == well.floor)]

    def passes(self) -> list[Obstacle]:
        """Saddles of V, over which the level set spills into another well or to infinity."""
        well, found = self.well, []
        points = critical_points(well.system, well.function)
        for point in points[np.argsort(well.height(points))][:30]:
            s, level = well.coordinates(point), float(well.height(point))
            around = well.at(s + 1e-3 * np.linalg.norm(s) * well.directions(32))
            lower = around[well.height(around) < level]
            if level > well.floor and self._is_bad(around).any() and well.joins(lower).any():
                found.append(Obstacle(level, point, "V has a saddle or a maximum"))
        return found


def _lowest(levels: Array, chosen: Mask, rays: Array, most: int = 4) -> list[int]:
    """The lowest of the chosen rays, each in a direction of its own."""
    picked: list[int] = []
    left = chosen & np.isfinite(levels)
    while left.any() and len(picked) < most:
        picked.append(int(np.where(left, levels, np.inf).argmin()))
        left &= rays @ rays[picked[-1]] < 0.8
    return picked
