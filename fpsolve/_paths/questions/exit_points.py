"""Where and when paths left, as arrays for the user.

A point on a step's chord is moved on to the surface g = 0 by Newton's method, x ← x - g γ / (γ·∇g), along the
conormal γ = σσᵀ∇g: the mean direction in which a Brownian bridge leaves its chord.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.periodic import wrap
from fpsolve._paths.driver.event_loop import Ends
from fpsolve._paths.sampler import Sampler


def kept_paths(sampler: Sampler) -> int:
    """As many as fill 4 MB, or the number that the user gave, up to 256 MB."""
    numbers = len(sampler.start) + 2
    return min(sampler.settings.paths or 2**19 // numbers, 2**25 // numbers)


def exit_arrays(sampler: Sampler, ends: Ends) -> dict[str, Array]:
    """A path that has not left has its last time and point, and a negative index."""
    return on_surfaces(sampler, ends.positions, ends.times, ends.outcomes, ends.surfaces)


def on_surfaces(
    sampler: Sampler, u: Array, times: Array, exits: Indices, surfaces: Indices
) -> dict[str, Array]:
    x = sampler.coordinates.to_user(u)
    for surface in np.unique(surfaces[(exits >= 0) & (surfaces >= 0)]):
        through = (surfaces == surface) & (exits >= 0)
        x[through] = _projected(sampler, x[through], times[through], surface)
    x = wrap(sampler.problem, x)[0]
    return {"exit_times": times, "exit_points": x, "exit_indices": exits}  # type: ignore[dict-item]


def _projected(sampler: Sampler, x: Array, t: Array, surface: int) -> Array:
    problem, n = sampler.problem, x.shape[1]
    g = sampler.dynamics.surfaces[surface]
    geometry = vectorised(problem, [g, *(derivative(g, symbol) for symbol in problem.symbols)])
    entries = problem.covariance.todok()
    covariances = vectorised(problem, entries.values())(x, t)
    with np.errstate(all="ignore"):
        for _ in range(4):  # each doubles the digits, from within a step's length
            values = geometry(x, t)
            level, normal, direction = values[:, :1], values[:, 1:], np.zeros((len(x), n))
            for k, (i, j) in enumerate(entries):
                direction[:, i] += covariances[:, k] * normal[:, j]
            direction = np.where((direction * normal).sum(axis=1, keepdims=True) > 0, direction, normal)
            moved = x - direction * (level / (direction * normal).sum(axis=1, keepdims=True))
            x = np.where(abs(geometry(moved, t)[:, :1]) < abs(level), moved, x)
    return x
