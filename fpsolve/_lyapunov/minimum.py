"""A function V around a strict local minimum, and the components of its sublevel sets {V <= level}.

A point lies in the minimum's component of its own sublevel set if a path leads down from it without rising.
The path is sought by Newton's method with the Hessian's eigenvalues made positive (Nocedal and Wright 2006,
Numerical Optimization, section 3.4), and checked at sampled points. Only `component` proves anything.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from fpsolve._arrays import ROUNDING, Array, Mask
from fpsolve._dynamics.flow.equilibria import Equilibrium
from fpsolve._dynamics.flow.roots import all_roots, distinct, scattered
from fpsolve._dynamics.flow.system import System
from fpsolve._intervals import algebra
from fpsolve._intervals.boxes import Region
from fpsolve._intervals.cover import cover
from fpsolve._intervals.enclosure import at_points

NEAREST = 1e-5  # in the coordinates s: this close, V has risen by 1e-10, and the point counts as the minimum
_ALONG = np.r_[np.geomspace(1e-9, 1e-2, 60), np.linspace(0.01, 1, 150)]  # shares of a segment


class Minimum:
    """V around `point`, in coordinates s that are zero there and in which it rises about equally all round.

    A state with a sign is measured in logarithms, unless it is zero at the minimum.
    """

    def __init__(self, system: System, function: sp.Expr, point: Array) -> None:
        self.system, self.function, self.point = system, function, point
        self.logs = (system.signs != 0) & (point != 0)
        self.on_face = (system.signs != 0) & (point == 0)
        self._value = system.function([function])
        self.level = float(self.V(point))
        self.units = np.where(self.logs, point, system.scales)
        curvature = system.jacobian(system.gradient(function), point) * np.outer(self.units, self.units)
        self.curvature = np.nan_to_num(curvature, posinf=0.0, neginf=0.0)
        sizes, self._axes = np.linalg.eigh(self.curvature)
        is_regular = sizes[0] > 1e-12 * sizes[-1] and not self.on_face.any()  # beyond rounding
        self._shape = self._axes * np.sqrt(sizes[0] / sizes) if is_regular else np.eye(len(point))

    def describe(self) -> str:
        return f"the minimum, at {self.system.describe(self.point)}"

    def V(self, points: Array) -> Array:
        return self._value(points)[..., 0]

    def at(self, s: Array) -> Array:
        u = s @ self._shape.T
        plain = np.where(self.on_face, self.system.signs * np.abs(u), u) * self.units + self.point
        return np.where(self.logs, self.point * np.exp(np.clip(u, -300, 300)), plain)

    def coordinates(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            ratios = np.log(np.maximum(points / self.units, 1e-130))
        return np.where(self.logs, ratios, (points - self.point) / self.units) @ np.linalg.inv(self._shape).T

    def directions(self, count: int) -> Array:
        n = len(self.point)
        special = np.vstack([np.eye(n), self._axes.T]) @ np.linalg.inv(self._shape).T
        # Off the axes, which are there already.
        angles = np.linspace(0, 2 * np.pi, count, endpoint=False) + 0.1
        spread = np.random.default_rng(0).normal(size=(count * (n - 1), n))
        rays = np.vstack([special, -special, np.c_[np.cos(angles), np.sin(angles)] if n == 2 else spread])
        return rays / np.linalg.norm(rays, axis=1, keepdims=True)

    def is_strict(self) -> bool:
        """Whether V is higher on a small ring all round, and lower nowhere on the rings within it."""
        rings = self.at(np.array([1e-6, 1e-4, 1e-2])[:, None, None] * self.directions(64))
        around, there = (at_points(self.function, self.system.symbols, p) for p in (rings, self.point))
        lower = np.logical_or.accumulate((around.hi < there.lo).any(axis=1))
        return bool(((self.V(rings) > self.level).all(axis=1) & ~lower).any())

    def exact_point(self, of_flow_too: bool = True) -> tuple[sp.Expr, ...] | None:
        """The minimum in exact numbers, if they can be found and it is exactly an equilibrium."""
        system = self.system
        slopes = zip(system.gradient(self.function), self.on_face, strict=True)
        formulas = [*(slope for slope, skip in slopes if not skip), *system.flow * of_flow_too]
        return algebra.exact_root(formulas, system.symbols, self.point, np.abs(self.units))

    def reach(self, rays: Array) -> Array:
        """How far each ray can go before a state under- or overflows."""
        return 300 / (np.abs(rays @ self._shape.T)[:, self.logs].max(axis=1, initial=0) + 1e-30)

    def descends(self, points: Array) -> Mask:
        """Which points lead down to the minimum without rising above their own level."""
        levels, connected = self.V(points), np.zeros(len(points), dtype=bool)
        ceilings = levels + 1e-9 * (levels - self.level) + ROUNDING * np.abs(levels)
        left, shares = np.arange(len(points)), np.ones(len(points))
        for _ in range(15):  # try the straight line, and if that rises, go further down
            line = self.V(self.at(_ALONG[:, None, None] * self.coordinates(points)))
            connected[left] = (line <= ceilings[left]).all(axis=0)
            going = ~connected[left] & (shares > 1e-6)
            left, points, shares = left[going], points[going], shares[going]
            if not len(left):
                break
            for _ in range(12):
                points, shares = self._downhill(points, shares)
        return connected

    def _downhill(self, points: Array, shares: Array) -> tuple[Array, Array]:
        """A share of Newton's step, turned downhill. To jump no ridge, it is at most a tenth of the way."""
        system, gradient = self.system, self.system.gradient(self.function)
        units = np.where(self.logs, points, self.units)
        slope = np.nan_to_num(system.function(gradient)(points) * units, posinf=0, neginf=0)
        with np.errstate(all="ignore"):
            curvature = system.jacobian(gradient, points) * units[:, None] * units[:, :, None]
            sizes, axes = np.linalg.eigh(np.nan_to_num(curvature, posinf=0, neginf=0))
            least = 1e-9 * np.abs(sizes).max(axis=1) + 1e-9 * np.abs(slope).max(axis=1)  # if V is flat
            along = np.einsum("kij,ki->kj", axes, slope) / (np.abs(sizes) + least[:, None])
            step = -np.einsum("kij,kj->ki", axes, along)
            longest = 0.1 * np.linalg.norm(self.coordinates(points) @ self._shape.T, axis=1)
            step *= (shares * np.minimum(1, longest / np.linalg.norm(step, axis=1)))[:, None]
            trial = np.where(self.logs, points * np.exp(step), points + step * units)
        trial = np.where(self.on_face & (trial * system.signs < 0), 0.0, trial)
        way = self.V(points + np.linspace(0, 1, 5)[:, None, None] * (trial - points))
        better = (way[1:] < way[0]).all(axis=0)
        shares = np.where(better, np.minimum(2 * shares, 1), shares / 3)
        return np.where(better[:, None], trial, points), shares

    def sublevel_set(self, level: float) -> Region:
        """All of {V <= level}."""
        return replace(self.system.space, scales=np.abs(self.units)).where(self.function - sp.Rational(level))

    def component(self, level: float, cuts: Sequence[Array] = ()) -> Region | None:
        """A cover of its component around the minimum, if that is seen to be bounded."""
        return cover(self.sublevel_set(level), self.point, self.logs, cuts)


def critical_points(system: System, function: sp.Expr) -> Array:
    return all_roots(system, system.gradient(function), scattered(system, 60 * min(len(system.symbols), 5)))


def confined(system: System, function: sp.Expr) -> System:
    """With a sign for each state that V keeps from zero, as log(S) does the susceptible."""
    signs = system.signs.copy()
    for i in np.flatnonzero(signs == 0).tolist():
        points = np.repeat(np.abs(scattered(system, 5))[None], 4, axis=0) * system.sides
        points[..., i] = system.sides[i] * system.scales[i] * np.array([[1e-20], [1e-40], [1e-60], [0]])
        near, nearer, nearest, there = system.value(function, points)
        rises = (near < nearer) & (nearer < nearest) & ~np.isfinite(there)
        signs[i] = system.sides[i] * (rises.any() and (rises | ~np.isfinite(nearest)).all())
    return system.altered(signs=signs)


def find_minimum(system: System, function: sp.Expr, equilibria: list[Equilibrium]) -> Minimum | None:
    """The nearest strict minimum that the start leads down to, or else the nearest of all."""
    points = distinct(system, np.vstack([critical_points(system, function), *(e.point for e in equilibria)]))
    points = points[np.isfinite(system.value(function, points))]
    points = points[(points * system.signs >= 0).all(axis=1)]
    points = points[np.argsort(np.linalg.norm((points - system.start) / system.scales, axis=1))]
    minima = [each for point in points[:100] if (each := Minimum(system, function, point)).is_strict()]
    reached = (each for each in minima if len(minima) == 1 or each.descends(system.start[None])[0])
    return next(reached, minima[0]) if minima else None
