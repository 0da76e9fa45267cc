"""The kernel's share of exits and walls g >= 0: noticing them, slowing down near them, and reflecting.

A step that ends at u inside a wall is mirrored along the conormal γ = σσᵀ∇g:

    u ← u - 2 g(u) γ / (γ·∇g)

That is the symmetrised scheme, of weak order 1: Bossy, Gobet and Talay (2004), "A symmetrized Euler scheme
for an efficient approximation of reflected diffusions", Journal of Applied Probability 41. The test for a
step over a thin wall is a heuristic.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable

from fpsolve._paths.kernel.coefficients import Point
from fpsolve._paths.kernel.dynamics import Clause
from fpsolve._paths.vector.lanes import (
    Bits,
    Mask,
    Real,
    Vector,
    all_of,
    along,
    any_of,
    at_least,
    at_most,
    dot,
    total,
    where,
)

# A path rests this far beyond a face, for the size of its terms, where no rounding gives it noise again.
_BEYOND = 1e-14


def nearest(clauses: Iterable[Clause], levels: Vector, distances: Vector) -> Real:
    """A lower bound on the time that the noise needs to reach any of the clauses."""
    result = Real.of(math.inf)
    for clause in clauses:
        gaps = [where(levels[k] < 0, distances[k], 0) if len(clause) > 1 else distances[k] for k in clause]
        result = at_most(result, functools.reduce(at_least, gaps, Real.of(0)) if len(gaps) != 1 else gaps[0])
    return result


def may_hold(clauses: Iterable[Clause], touched: list[Mask]) -> Mask:
    """Whether a step touched every surface of some clause. The driver finds if it did so at one time."""
    return any_of(all_of(touched[k] for k in clause) for clause in clauses)


def jumps_over_walls(begin: Point, end: Point) -> list[Mask]:
    """For each curved surface of a wall, whether a step passed a ridge of g on which the wall holds.

    No reflection would see that. The sign is a tangent that reaches zero although g does not. Steps that
    only graze a wall may show it too, but as often in either direction, so refusing them shifts no mass.
    """
    surfaces, move, jumps = begin.dynamics.surfaces, along(end.u, begin.u, -1), []
    for clause in begin.dynamics.walls:
        for g in (surfaces[k] for k in clause if begin.bend(surfaces[k]).constant != 0):
            rise, fall = dot(begin.gradient(g), move), -dot(end.gradient(g), move)
            old, new = begin.value(g), end.value(g)
            over = (new < 0) & ((old + rise > 0) | (new + fall > 0))
            ridge = (old < 0) & (over | ((new >= 0) & (fall > 0)))
            others = [surfaces[k] for k in clause if surfaces[k] != g]
            jumps.append(ridge & all_of((begin.value(o) >= 0) & (end.value(o) >= 0) for o in others))
    return jumps


def reflected(here: Point, surface: Bits) -> Vector:
    """The mirror image in the given surface of a wall, along the conormal, as zero flux demands.

    The direction is taken on the wall itself: taken at the overshoot, it would leave a bias of
    order sqrt(h) where it turns.
    """
    walls = here.dynamics.walls
    level, normal = _selected(here, surface, walls)
    direction = _conormal(here, normal)
    wall = projected(here, surface, walls)
    _, normal = _selected(wall, surface, walls)
    turned = _conormal(wall, normal)
    # From near a ridge of g, the wall that was found may be another one. The driver then undoes the step.
    length = where(dot(normal, direction) > 0, -2 * level / dot(normal, turned), 0)
    return along(here.u, turned, length)


def projected(here: Point, surface: Bits, among: Iterable[Clause]) -> Point:
    """One step of Newton's method along the conormal, towards each lane's own surface."""
    level, normal = _selected(here, surface, among)
    direction = _conormal(here, normal)
    return here.moved(direction, -level / dot(normal, direction))


def absorbed(begin: Point, u: Vector) -> Vector:
    """The end of a step, put back on each oblique face that absorbs, if it lies beyond.

    Each state gives way in proportion to its variance, so that one which is absorbed itself stays so.
    """
    for g in (g for g, absorbs in begin.dynamics.faces if absorbs):
        end = begin.at(u, begin.t)
        normal, shares = end.gradient(g), []
        for i, slope in enumerate(normal):
            is_clipped = Mask.of(0) if begin.dynamics.signs[i] else ~end.x[i].equals(u[i])
            shares.append(where(is_clipped, 0, begin.variance(i) * slope))
        size = total(
            abs(a if sign else a * x) for a, x, sign in zip(normal, end.x, begin.dynamics.signs, strict=True)
        )
        excess, rate = end.value(g) - _BEYOND * size, dot(shares, normal)
        u = along(u, shares, where((excess > -2 * _BEYOND * size) & (rate > 0), -excess / rate, 0))
    return u


def _selected(point: Point, surface: Bits, among: Iterable[Clause]) -> tuple[Real, Vector]:
    """The level and the gradient of each lane's own surface."""
    first, *others = sorted({k for clause in among for k in clause})
    surfaces = point.dynamics.surfaces
    chosen = [point.value(surfaces[first]), *point.gradient(surfaces[first])]
    for k in others:
        candidate = [point.value(surfaces[k]), *point.gradient(surfaces[k])]
        chosen = [where(surface.equals(k), new, old) for new, old in zip(candidate, chosen, strict=True)]
    return chosen[0], chosen[1:]


def _conormal(point: Point, normal: Vector) -> Vector:
    """The covariance times the normal, or the normal itself where no noise crosses."""
    shocks = point.shocks(normal)
    crosses = dot(shocks, shocks) > 0
    return [where(crosses, a, b) for a, b in zip(point.combined(shocks), normal, strict=True)]
