"""What the simulator needs to know of limits that involve several states, since a step may overshoot them.

An exit such as x + y <= 0 holds only where several states are on their bounds. Under square-root noise each
distance d_k is a squared Bessel process of the dimension 4 d_k b_k / σ_k², and paths get there only if these
add up to less than 2 (Revuz and Yor 1999, Continuous Martingales and Brownian Motion, chapter XI).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import sympy
from sympy import Expr

from fpsolve._arrays import ROUNDING, Array
from fpsolve._dynamics.boundaries.faces import near_start
from fpsolve._dynamics.boundaries.feller import NEVER_REACHED, Boundary, BoundaryKind
from fpsolve._dynamics.boundaries.motion import motion
from fpsolve._dynamics.boundaries.zeros import oblique_limits
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.evaluate import vectorised

# The share of the usual floor to which steps shrink at such an exit. Products of distances still exist.
CLOSEST_APPROACH = 1e-100
_UNSEEN = 1e-4  # a share of the paths that no run resolves
_BESIDE, _SLACK = 1e-9, 1e-6  # of the way to the start, and what the next terms may add to a dimension there
_ROUNDING = 1e-9  # of a coefficient, against its size at the start
_NEWTON = 8  # steps, each of which doubles the digits


def required(clause: tuple[Expr, ...], problem: Problem, ends: Sequence[Boundary]) -> list[Boundary]:
    """The bounds that a state is shown to be on wherever a clause holds."""
    values = dict(zip(problem.parameter_symbols, map(sympy.Float, problem.parameters.values()), strict=True))
    within = {end.symbol: end.value - end.side * sympy.Dummy(nonnegative=True) for end in reversed(ends)}
    formulas = [g.xreplace(values) for g in clause if g.is_polynomial(*problem.symbols)]

    def is_required(end: Boundary) -> bool:
        places = within | {end.symbol: end.value - end.side * sympy.Dummy(positive=True)}
        return any(g.has(end.symbol) and g.xreplace(places).is_negative for g in formulas)

    return list(filter(is_required, ends))


def is_out_of_reach(problem: Problem, ends: Sequence[Boundary]) -> bool:
    """Whether paths are never on all these bounds at once, whatever the overshoot of a step suggests."""
    if len(ends) < 2 or any(end.kind in NEVER_REACHED for end in ends):
        return any(end.kind in NEVER_REACHED for end in ends)
    # Where the dimension changes with other states or with time, samples cannot tell.
    powers = _powers(problem, ends)
    return bool(np.ptp(powers) <= _SLACK and powers.max() <= _SLACK)


def order_of_arrival(problem: Problem, ends: Sequence[Boundary]) -> float:
    """Of the bias from paths that come within a last step of these bounds, and would have turned back.

    From a distance d the share d^q does, with q = 1 - dimension / 2. The last step goes as the square of the
    usual one. That bias is of the order 2q, but too small to matter unless the dimension is close to 2.
    """
    if not any(end.kind == BoundaryKind.OPEN for end in ends):
        return 1.0
    power = max(float(np.fmin.reduce(_powers(problem, ends), initial=1.0)), _SLACK)
    nearest = ROUNDING if any(end.value for end in ends) else CLOSEST_APPROACH
    return min(2 * power, 1.0) if nearest**power > _UNSEEN else 1.0


def _powers(problem: Problem, ends: Sequence[Boundary]) -> Array:
    """q, for some values of the other states. It is NaN where a noise is missing."""
    coefficients = motion(problem, [end.side * (end.root - end.symbol) for end in ends])
    samples = near_start(problem).copy()
    for end in ends:
        i = problem.symbols.index(end.symbol)
        samples[:, i] = end.value + _BESIDE * (samples[:, i] - end.value)
    distance, drift, noise = np.split(coefficients(samples[:, :-1], samples[:, -1]), 3, axis=1)
    return 1 - (distance * np.maximum(drift, 0) / np.where(noise > 0, noise, np.nan)).sum(axis=1)


@lru_cache(maxsize=16)
def oblique_faces(problem: Problem) -> tuple[tuple[Expr, bool], ...]:
    """Each g < 0 at whose zeros near the start the noise across vanishes, and whether paths stay there."""
    faces = []
    for g in oblique_limits(problem):
        samples, coefficients = near_start(problem), motion(problem, [g])
        gap, drift, noise = coefficients(samples[:, :-1], samples[:, -1]).T
        _, last_drift, last_noise = coefficients(_feet(problem, g, samples[:, :-1]), samples[:, -1]).T
        if (np.abs(last_noise) <= _ROUNDING * noise).all():
            faces.append((g, bool((last_drift >= -_ROUNDING * (np.abs(drift) - noise / gap)).all())))
    return tuple(faces)


def _feet(problem: Problem, g: Expr, points: Array) -> Array:
    """On g = 0, by Newton's method in each state's own units."""
    n, points = len(problem.states), points.copy()
    geometry, units = (
        vectorised(problem, [g, *(derivative(g, x) for x in problem.symbols)]),
        np.abs(points[:, :n]),
    )
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON):
            level, normal = np.split(geometry(points), [1], axis=1)
            direction = units * np.sign(normal)
            points[:, :n] -= direction * level / (direction * normal).sum(axis=1, keepdims=True)
    return points
