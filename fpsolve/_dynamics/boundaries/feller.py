"""What paths do at a value of a state where its noise vanishes: the one classification of a boundary.

At a distance d from the value, let the inward drift be like c d^a and the variance like s² d^p.

| Kind        | Test                         | Paths                                                    |
|-------------|------------------------------|----------------------------------------------------------|
| unreachable | a >= 1 and p >= 2            | never arrive, since log d has bounded coefficients       |
| absorbing   | a > 0 otherwise              | stay if they arrive                                      |
| absorbing   | c <= 0, undefined beyond     | arrive, and can go nowhere                               |
| open        | c >= 0                       | are turned back if they arrive                           |
| open        | c has both signs, undefined beyond | are turned back in places                          |
| permeable   | c < 0 somewhere, defined beyond | are carried across by the drift                       |
| undecided   | no noise nearby either       |                                                          |

This is the part of Feller's classification that needs no integral (W. Feller, 1952, The parabolic
differential equations and the associated semi-groups of transformations, Annals of Mathematics 55).
It does not decide whether paths do arrive at an absorbing or an open value, which takes the scale and
speed integrals. Only "unreachable" at zero is shown by algebra. The rest is judged at sampled points.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum, auto
from functools import lru_cache

import numpy as np
import sympy as sp

from fpsolve._arrays import Array
from fpsolve._dynamics.boundaries.zeros import candidate_zeros
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.evaluate import constant_value, vectorised
from fpsolve._model.symbolic.quotients import quotient

Row = tuple[sp.Expr, ...]  # the drift of one state, then its row of the noise

# A value counts as zero below this share of its size elsewhere: rounding, after a few thousand operations.
_ROUNDING = 1e-12
# The other states are sampled up to these shares away from their start. Wider samples see more of the
# drift's signs, but also places where no path goes. The near ones are taken at a later time, which is
# no round number, so that a forcing such as sin(t) is not seen only where it vanishes.
NEAR_START = np.arange(10) >= 5
_SPREADS = np.where(NEAR_START, 0.05, 0.3)[:, None]
_LATER = 0.371
# Shares of the way to the start. The powers are slopes over the decade from 1e-5 to 1e-6: near enough for
# the leading term to rule, and far enough to keep ten digits of d where the boundary is not zero.
# Then a point of the problem's own size that is no round number, and one just beyond the boundary.
_SHARES = np.array([0, 1e-5, 1e-6, 0.37, -1e-5])[:, None]
# The least slopes that count as a = 1 and p = 2. The slack admits the next term of an expansion, as in
# d + d^1.25. With much more, a noise like d^0.9, which does reach zero, would pass.
_LINEAR, _QUADRATIC = math.log10(9), math.log10(95)
# Each is the square of the one before, so that a logarithm changes twice as much in the second step.
_TOWARDS_ZERO = np.array([1e-25, 1e-50, 1e-100])
_LOGARITHMIC_GROWTH = 2.00001


class BoundaryKind(StrEnum):
    UNREACHABLE = auto()
    ABSORBING = auto()
    OPEN = auto()
    PERMEABLE = auto()
    UNDECIDED = auto()


@dataclass(frozen=True)
class Boundary:
    """A value of one state at which its noise vanishes, whatever the other states are, with the evidence.

    With `per_capita`, the state divides its coefficients exactly, and the powers are lower bounds up to
    a logarithm. Without it they are the least slopes measured, and infinite for a coefficient that is zero.
    """

    symbol: sp.Symbol  # of the state
    root: sp.Expr  # in the parameters
    value: float
    side: int  # -1 below the start, and 1 above it
    kind: BoundaryKind
    drift_power: float = 1.0  # a
    variance_power: float = 2.0  # p
    confines: bool = True  # near the start, the coefficients on it are defined and do not lead out
    per_capita: Row | None = None


Ends = tuple[Boundary | None, Boundary | None]  # the lower and the upper


@lru_cache(maxsize=16)
def boundaries(problem: Problem) -> tuple[tuple[Boundary, ...], ...]:
    """Those of each state, as seen from the start."""
    rows = enumerate(zip(problem.drift, problem.noise.tolist(), strict=True))
    return tuple(tuple(_of_state(problem, i, (drift, *noise))) for i, (drift, noise) in rows)


def nearest(found: Iterable[Boundary]) -> Ends:
    """The nearest of a state's boundaries below the start, and the nearest above."""
    outwards = sorted(found, key=lambda boundary: boundary.side * boundary.value)
    lower, upper = (next((each for each in outwards if each.side == side), None) for side in (-1, 1))
    return lower, upper


def ends(problem: Problem, state: int) -> Ends:
    """The interval that the state cannot leave."""
    passable = (BoundaryKind.PERMEABLE, BoundaryKind.UNDECIDED)
    return nearest(boundary for boundary in boundaries(problem)[state] if boundary.kind not in passable)


def samples(problem: Problem, state: int, values: Array | float) -> Array:
    """Points (..., sample, n) around the start, with one state at the given values (..., 1)."""
    start = np.array(list(problem.start.values()))
    phases = np.outer(range(len(_SPREADS)), 1.7 + np.arange(len(start)))  # any that do not repeat
    # A state that starts at zero has no size to go by, and may have to stay positive.
    others = np.where(start == 0, _SPREADS**2, start) * (1 + _SPREADS * np.sin(phases))
    return np.where(np.arange(len(start)) == state, np.expand_dims(values, -1), others)


def _of_state(problem: Problem, state: int, row: Row) -> Iterator[Boundary]:
    x, start = problem.symbols[state], problem.start[problem.states[state]]
    noise = tuple(entry for entry in row[1:] if entry.has(x))
    candidates = candidate_zeros(noise, x, problem.parameter_symbols) if noise else ()
    roots = {constant_value(root, problem.parameters): root for root in candidates}
    sign = -1 if start < 0 else 1
    if per_capita := _per_capita(problem, state, row, sign):
        roots.pop(0.0, None)
        yield Boundary(x, sp.S.Zero, 0.0, -sign, BoundaryKind.UNREACHABLE, per_capita=per_capita)
    for value, root in roots.items():
        for side in (-1, 1):
            if 0 <= side * (value - start) < math.inf and (
                found := _classify(problem, state, root, value, side)
            ):
                yield found


def _classify(problem: Problem, state: int, root: sp.Expr, value: float, side: int) -> Boundary | None:
    """By the module's table. None if the noise does not vanish there."""
    distance = abs(problem.start[problem.states[state]] - value) or abs(value) or 1.0
    coefficients = vectorised(problem, [problem.drift[state], problem.covariance[state, state]])
    values = coefficients(samples(problem, state, value - side * distance * _SHARES), _LATER * NEAR_START)
    drift, drift_near, drift_nearer, drift_inside, _ = -side * values[..., 0]
    variance, variance_near, variance_nearer, variance_inside, variance_beyond = values[..., 1]
    noisy = variance_nearer > 0
    if (abs(variance) > _ROUNDING * abs(variance_inside))[noisy].any():
        return None
    if not noisy.any() and variance_nearer.any():  # this side is undefined, and the start is on the value
        return None

    slack = _ROUNDING * np.fmax.reduce(abs(drift_inside) + abs(variance_inside) / distance)
    confines = bool(((drift >= -slack) & ~np.isnan(variance))[NEAR_START].all())
    drift = np.where(np.isnan(drift), drift_nearer, drift)
    still, inward = abs(drift) <= slack, drift > slack
    a, p = _power(drift_near, drift_nearer), _power(variance_near, variance_nearer)
    if not noisy.any():
        kind = BoundaryKind.UNDECIDED
    elif still.all():
        kind = BoundaryKind.UNREACHABLE if a >= _LINEAR and p > _QUADRATIC else BoundaryKind.ABSORBING
    elif (still | inward).all():
        kind = BoundaryKind.OPEN
    elif (variance_beyond >= 0).all():
        kind = BoundaryKind.PERMEABLE
    else:
        kind = BoundaryKind.OPEN if inward.any() else BoundaryKind.ABSORBING
    return Boundary(problem.symbols[state], root, value, side, kind, a, p, confines)


def _power(near: Array, nearer: Array) -> float:
    """The least slope of log|f| against log d, from values a decade apart."""
    with np.errstate(all="ignore"):
        return float(np.fmin.reduce(np.log10(abs(near / nearer)), initial=math.inf))


def _per_capita(problem: Problem, state: int, row: Row, sign: int) -> Row | None:
    """The row divided by its state, if that is bounded near zero up to a logarithm."""
    values = zip(problem.parameter_symbols, problem.parameters.values(), strict=True)
    zeros = tuple(symbol for symbol, value in values if value == 0)
    for absent in dict.fromkeys([(), zeros]):
        divided = _divided(row, problem.symbols[state], sign, absent)
        if divided and _is_bounded(problem, divided, state, sign):
            return divided
    return None


@lru_cache(maxsize=4096)
def _divided(row: Row, x: sp.Symbol, sign: int, zeros: tuple[sp.Symbol, ...]) -> Row | None:
    """`zeros` are parameters that switch a term off, such as a rate of immigration."""
    parts = []
    for entry in row:
        try:
            part = quotient(entry.xreplace(dict.fromkeys(zeros, sp.S.Zero)), x, sign)
        except (TypeError, ValueError):  # a zero parameter made a comparison undefined
            return None
        if part is None:
            return None
        parts.append(part)
    return tuple(parts)


def _is_bounded(problem: Problem, row: Row, state: int, sign: int) -> bool:
    """Whether the row grows no faster than log|x| towards zero, so that log|x| cannot blow up."""
    start = np.array([value or 1.0 for value in problem.start.values()])
    start = np.concatenate([start, [start[delay.state] for delay in problem.delays]])
    start[state] = sign * abs(start[state])
    # Near the start, but off any coincidence that holds there.
    points = np.tile(start * (1 + 1e-3 * np.sin(1 + np.arange(len(start)))), (len(_TOWARDS_ZERO), 1))
    points[:, state] *= _TOWARDS_ZERO
    far, near, nearer = vectorised(problem, [entry for entry in row if entry != 0])(points, _LATER)
    with np.errstate(invalid="ignore"):
        slow = abs(nearer - near) <= _LOGARITHMIC_GROWTH * abs(near - far) + _ROUNDING * abs(far)
    return bool((slow & np.isfinite(nearer)).all())
