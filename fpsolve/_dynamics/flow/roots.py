"""Common zeros of formulas, from many points at once: x ← x - J⁺ f(x), the Gauss-Newton method.

Steps are relative to each state's size, so units do not matter (Deuflhard 2004, Newton Methods for Nonlinear
Problems). A point counts as a zero only if an interval enclosure of each formula around it holds zero.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import sympy as sp

from fpsolve._arrays import ROUNDING, TINY, Array, Mask
from fpsolve._dynamics.flow.system import System

_STEPS = 120  # a double root is approached by halves, and a far seed by fifths
# The relative limits of a step: a state with a sign keeps it, and changes at most tenfold.
_SIGNED_STEP, _FREE_STEP = (-0.8, 9), (-3, 3)
_NEGLIGIBLE = 1e-13  # of a state or its scale: a few hundred roundings
_LOST = 1e20  # a seed that gets this many times above or below the scale is heading for no zero


def scattered(system: System, count: int) -> Array:
    """The start, and points around it at distances that scatter by 0.3, 1 or 3 decades."""
    random = np.random.default_rng(0)
    shape = (count, len(system.symbols))
    sizes = system.scales * 10 ** (random.normal(size=shape) * random.choice([0.3, 1, 3], size=(count, 1)))
    points = np.where(system.signs, system.signs, random.choice([-1, 1], size=shape)) * sizes
    return np.vstack([np.where(system.signs, system.signs * system.scales, system.start), points])


def roots(system: System, formulas: Sequence[sp.Expr], seeds: Array) -> Array:
    """The distinct zeros that the seeds lead to. A state with a sign keeps it, or stays at zero."""
    points = _iterate(system, formulas, seeds) if formulas else seeds
    floor = np.where(system.signs, 0.0, _NEGLIGIBLE * system.scales)
    points = np.where(np.abs(points) < floor, 0.0, points)
    return distinct(system, points[system.vanish(formulas, points, floor).all(axis=1)])


def all_roots(system: System, formulas: Sequence[sp.Expr], seeds: Array) -> Array:
    """With a second search between and beyond the five nearest zeros, whose spacing the start cannot tell."""
    found = roots(system, formulas, seeds)
    if len(found) < 2:
        return found
    near = found[np.argsort(system.distance(found))[:5]]
    further = np.vstack([p + share * (near - p) for p in near for share in (-1, 0.5)])
    further = further[(further * system.signs >= 0).all(axis=1)]
    return distinct(system, np.vstack([found, roots(system, formulas, further)]))


def thinned(points: Array, same: Callable[[Array, Array], Mask], most: float = np.inf) -> list[int]:
    """The indices of the points, in order, that are not the `same` as an earlier one that is kept."""
    kept: list[int] = []
    left = np.arange(len(points))
    while len(left) and len(kept) < most:
        kept.append(left[0])
        left = left[1:][~same(points[left[1:]], points[left[0]])]
    return kept


def distinct(system: System, points: Array) -> Array:
    return points[thinned(points, partial(coincide, system))]


def coincide(system: System, points: Array, point: Array, within: float = 1e-6) -> Mask:
    """A double root keeps only half of its digits. Near zero a state without a sign has only its scale."""
    size = np.abs(point) + np.where(system.signs, 0.0, 1e-5 * system.scales)
    return (np.abs(points - point) <= within * size).all(axis=-1)


def _iterate(system: System, formulas: Sequence[sp.Expr], seeds: Array) -> Array:
    """The points at which Gauss-Newton steps come to rest."""
    evaluate = system.function([*formulas, *system.gradient(*formulas)])
    m, signed = len(formulas), system.signs != 0
    floor, sides = np.where(signed, 0.0, system.scales), np.where(signed, system.signs, 1)
    least, most = np.where(signed[:, None], _SIGNED_STEP, _FREE_STEP).T
    points, rested = seeds, []
    for _ in range(_STEPS):
        size = np.abs(points) + floor
        values = evaluate(points)
        with np.errstate(all="ignore"):
            slopes = values[:, m:].reshape(len(points), m, -1) * size[:, None]
            slopes = np.where(size[:, None] == 0, 0.0, slopes)
            norms = np.abs(slopes).max(axis=2) + TINY
            slopes, residuals = slopes / norms[..., None], values[:, :m] / norms
        lost = (size > _LOST * system.scales) | ((size < system.scales / _LOST) & (size > 0))
        sound = np.isfinite(slopes).all(axis=(1, 2)) & (np.abs(residuals) < 1e100).all(axis=1)
        sound &= ~lost.any(axis=1)
        steps = -(np.linalg.pinv(slopes[sound], ROUNDING) @ residuals[sound, :, None])[..., 0]
        steps = np.clip(steps * sides, least, most) * sides
        points, moved = points[sound] + steps * size[sound], np.abs(steps) * size[sound]
        still = (moved <= _NEGLIGIBLE * (np.abs(points) + floor / 100)).all(axis=1)
        rested.append(points[still])
        if not len(points := points[~still]):
            break
    return np.vstack([*rested, points])
