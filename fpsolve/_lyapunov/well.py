"""A function around its minimum, and which points lie in the same piece of a level set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from fpsolve._arrays import Array, Mask
from fpsolve._dynamics.flow.equilibria import Equilibrium
from fpsolve._dynamics.flow.roots import all_roots, distinct, scattered
from fpsolve._dynamics.flow.system import System
from fpsolve._intervals import algebra
from fpsolve._intervals.boxes import Region
from fpsolve._intervals.cover import cover
from fpsolve._intervals.enclosure import at_points

_ALONG = np.r_[np.geomspace(1e-9, 1e-2, 60), np.linspace(0.01, 1, 150)]  # shares of the way from the bottom


class Well:
    """V around `bottom`, in coordinates s that are zero there and in which it rises about equally all round.

    A state with a sign is measured in logarithms, unless it is zero at the bottom.
    """

    def __init__(self, system: System, function: sp.Expr, bottom: Array) -> None:
        self.system, self.function, self.bottom = system, function, bottom
        self.logs = (system.signs != 0) & (bottom != 0)
        self.on_face = (system.signs != 0) & (bottom == 0)
        self._value = system.function([function])
        self.floor = float(self.height(bottom))
        self.units = np.where(self.logs, bottom, system.scales)
        curvature = system.jacobian(system.gradient(function), bottom) * np.outer(self.units, self.units)
        self.curvature = np.nan_to_num(curvature, posinf=0.0, neginf=0.0)
        sizes, axes = np.linalg.eigh(self.curvature)
        self.is_round = bool(sizes[0] > 1e-12 * sizes[-1])
        self._axes = axes
        self._shape = np.eye(len(bottom))
        if self.is_round and not self.on_face.any():
            self._shape = axes * np.sqrt(sizes[0] / sizes)

    def height(self, points: Array) -> Array:
        return self._value(points)[..., 0]

    def at(self, s: Array) -> Array:
        u = s @ self._shape.T
        plain = np.where(self.on_face, self.system.signs * np.abs(u), u) * self.units + self.bottom
        return np.where(self.logs, self.bottom * np.exp(np.clip(u, -300, 300)), plain)

    def coordinates(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            ratios = np.log(np.maximum(points / self.units, 1e-130))
        return np.where(self.logs, ratios, (points - self.bottom) / self.units) @ np.linalg.inv(self._shape).T

    def directions(self, count: int) -> Array:
        n = len(self.bottom)
        special = np.vstack([np.eye(n), self._axes.T]) @ np.linalg.inv(self._shape).T
        angles = np.linspace(0, 2 * np.pi, count, endpoint=False) + 0.1
        spread = np.random.default_rng(0).normal(size=(count * (n - 1), n))
        rays = np.vstack([special, -special, np.c_[np.cos(angles), np.sin(angles)] if n == 2 else spread])
        return rays / np.linalg.norm(rays, axis=1, keepdims=True)

    def is_minimum(self) -> bool:
        """Whether V is higher on a small ring all round, and lower nowhere on the rings within it."""
        rings = self.at(np.array([1e-6, 1e-4, 1e-2])[:, None, None] * self.directions(64))
        around, there = (at_points(self.function, self.system.symbols, p) for p in (rings, self.bottom))
        lower = np.logical_or.accumulate((around.hi < there.lo).any(axis=1))
        return bool(((self.height(rings) > self.floor).all(axis=1) & ~lower).any())

    def exact_bottom(self, of_flow_too: bool = True) -> tuple[sp.Expr, ...] | None:
        """The minimum in exact numbers, if they can be found and it is exactly an equilibrium."""
        system = self.system
        slopes = zip(system.gradient(self.function), self.on_face, strict=True)
        formulas = [*(slope for slope, skip in slopes if not skip), *system.flow * of_flow_too]
        return algebra.exact_root(formulas, system.symbols, self.bottom, np.abs(self.units))

    def reach(self, rays: Array) -> Array:
        """How far each ray can go before a state under- or overflows."""
        return 300 / (np.abs(rays @ self._shape.T)[:, self.logs].max(axis=1, initial=0) + 1e-30)

    def joins(self, points: Array) -> Mask:
        """Which points lead down to the bottom without rising above their own level."""
        levels, joined = self.height(points), np.zeros(len(points), dtype=bool)
        ceilings = levels + 1e-9 * (levels - self.floor) + 1e-14 * np.abs(levels)
        left, shares = np.arange(len(points)), np.ones(len(points))
        for _ in range(15):
            line = self.height(self.at(_ALONG[:, None, None] * self.coordinates(points)))
            joined[left] = (line <= ceilings[left]).all(axis=0)
            going = ~joined[left] & (shares > 1e-6)
            left, points, shares = left[going], points[going], shares[going]
            if not len(left):
                break
            for _ in range(12):
                points, shares = self._downhill(points, shares)
        return joined

    def _downhill(self, points: Array, shares: Array) -> tuple[Array, Array]:
        """A share of Newton's step, turned downhill, and too short to jump a ridge."""
        system, gradient = self.system, self.system.gradient(self.function)
        units = np.where(self.logs, points, self.units)
        slope = np.nan_to_num(system.function(gradient)(points) * units, posinf=0, neginf=0)
        with np.errstate(all="ignore"):
            curvature = system.jacobian(gradient, points) * units[:, None] * units[:, :, None]
            sizes, axes = np.linalg.eigh(np.nan_to_num(curvature, posinf=0, neginf=0))
            floor = (
                1e-9 * np.abs(sizes).max(axis=1, keepdims=True) + 1e-9 * np.abs(slope).max(axis=1)[:, None]
            )
            step = -np.einsum(
                "kij,kj->ki", axes, np.einsum("kij,ki->kj", axes, slope) / (np.abs(sizes) + floor)
            )
            longest = 0.1 * np.linalg.norm(self.coordinates(points) @ self._shape.T, axis=1)
            step *= (shares * np.minimum(1, longest / np.linalg.norm(step, axis=1)))[:, None]
            trial = np.where(self.logs, points * np.exp(step), points + step * units)
        trial = np.where(self.on_face & (trial * system.signs < 0), 0.0, trial)
        way = self.height(points + np.linspace(0, 1, 5)[:, None, None] * (trial - points))
        better = (way[1:] < way[0]).all(axis=0)
        return np.where(better[:, None], trial, points), np.where(
            better, np.minimum(2 * shares, 1), shares / 3
        )

    def below(self, level: float) -> Region:
        """Every piece of V <= level."""
        return replace(self.system.space, scales=np.abs(self.units)).where(self.function - sp.Rational(level))

    def piece(self, level: float, cuts: Sequence[Array] = ()) -> Region | None:
        """A cover of the piece of V <= level around the bottom, if that is seen to be bounded."""
        return cover(self.below(level), self.bottom, self.logs, cuts)


def critical_points(system: System, function: sp.Expr) -> Array:
    return all_roots(system, system.gradient(function), scattered(system, 60 * min(len(system.symbols), 5)))


def confined(system: System, function: sp.Expr) -> System:
    """With a sign for each state that V keeps from zero, as log(S) does the susceptible."""
    signs = system.signs.copy()
    for i in np.flatnonzero(signs == 0).tolist():
        side = -1 if system.start[i] < 0 else 1
        points = np.repeat(np.abs(scattered(system, 5))[None], 4, axis=0) * np.where(system.start < 0, -1, 1)
        points[..., i] = side * system.scales[i] * np.array([[1e-20], [1e-40], [1e-60], [0]])
        near, nearer, nearest, there = system.function([function])(points)[..., 0]
        rises = (near < nearer) & (nearer < nearest) & ~np.isfinite(there)
        signs[i] = side * (rises.any() and (rises | ~np.isfinite(nearest)).all())
    return system.altered(signs=signs)


def find_well(system: System, function: sp.Expr, equilibria: list[Equilibrium]) -> Well | None:
    """The nearest strict minimum that the start leads down to, or else the nearest of all."""
    points = distinct(system, np.vstack([critical_points(system, function), *(e.point for e in equilibria)]))
    points = points[np.isfinite(system.function([function])(points)[:, 0])]
    points = points[(points * system.signs >= 0).all(axis=1)]
    points = points[np.argsort(np.linalg.norm((points - system.start) / system.scales, axis=1))]
    wells = [well for point in points[:100] if (well := Well(system, function, point)).is_minimum()]
    if len(wells) <= 1:
        return wells[0] if wells else None
    return next((well for well in wells if well.joins(system.start[None])[0]), wells[0])
