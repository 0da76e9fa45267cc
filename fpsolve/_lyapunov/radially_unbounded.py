"""Whether V is radially unbounded: V(x) → ∞ towards the edge of the state space.

Algebra proves it for two forms of V. For the others a heuristic compares the least values on three shells,
and asks that V rise by at least a tenth as much from 10 to 20 decades out as from 5 to 10.
"""

from __future__ import annotations

import numpy as np
import sympy as sp

from fpsolve._arrays import Array, Mask
from fpsolve._dynamics.flow.system import System
from fpsolve._intervals import algebra
from fpsolve._intervals.enclosure import enclose
from fpsolve._intervals.interval import Interval
from fpsolve._intervals.signs import FAILS, PROVED, SAMPLED, Finding


def shell(system: System, logs: Mask, decades: float, count: int = 6000) -> Array:
    """Points that are `decades` out in some state, and anywhere short of that in the others.

    Zero is an edge too for the states marked in `logs`.
    """
    random = np.random.default_rng(0)
    shape = (count, len(logs))
    sizes = random.uniform(-1, 1, shape) * random.choice([1.0, 2.0, decades], shape, p=[0.4, 0.2, 0.4])
    far = random.integers(len(logs), size=count)
    sizes[np.arange(count), far] = np.where(logs[far], random.choice([-1, 1], count), 1) * decades
    sizes[random.random(shape) < 0.1] = decades
    return np.where(system.signs, system.signs, random.choice([-1, 1], shape)) * system.scales * 10**sizes


def is_radially_unbounded(system: System, function: sp.Expr, logs: Mask) -> Finding:
    """Whether every set V <= level is bounded, and away from zero in the states marked in `logs`."""
    if _by_algebra(system, function, logs):
        return Finding(PROVED)
    nearby = shell(system, logs, 1)
    if (undefined := np.isnan(system.value(function, nearby))).any():
        return Finding(FAILS, point=nearby[undefined.argmax()])
    points = [shell(system, logs, decades) for decades in (5, 10, 20)]
    values = [np.nan_to_num(system.value(function, p), nan=np.inf, posinf=1e308) for p in points]
    near, middle, far = (v.min() for v in values)
    if far >= 1e300 or 0 < middle - near < 10 * (far - middle):
        return Finding(SAMPLED)
    return Finding(FAILS, point=points[1][values[1].argmin()])


def _by_algebra(system: System, function: sp.Expr, logs: Mask) -> bool:
    """A positive definite quadratic, or a sum of functions of one state that each tend to infinity."""
    if not algebra.is_tame(function):
        return False
    symbols = system.symbols
    polynomial = function.as_poly(*symbols)
    if polynomial is not None and polynomial.total_degree() == 2 and not logs.any():
        curvature = sp.hessian(polynomial.as_expr(), symbols)
        if polynomial.domain.is_Numerical and curvature.is_positive_definite:
            return True
    terms = sp.Add.make_args(sp.expand_mul(function))
    if any(len(term.free_symbols) > 1 for term in terms):
        return False
    parts = [sp.Add(*(term for term in terms if term.has(x))) for x in symbols]
    return all(_rises(*each) for each in zip(parts, symbols, system.signs.tolist(), logs, strict=True))


def _rises(part: sp.Expr, x: sp.Symbol, sign: int, at_zero_too: bool) -> bool:
    y = sp.Dummy(positive=True)
    ends = [side * y for side in (1, -1) if side != -sign] + ([sign / y] if at_zero_too else [])
    # Between the ends it must have no pole, which is seen on pieces that span a factor of two.
    edges = np.array([*([] if at_zero_too else [0.0]), *2.0 ** np.arange(-60, 61)])[:, None]
    sides = [edges * side for side in (1, -1) if side != -sign]
    pieces = [Interval(np.minimum(e[:-1], e[1:]), np.maximum(e[:-1], e[1:])) for e in sides]
    if not all((enclose([part], [x], piece).lo > -np.inf).all() for piece in pieces):
        return False
    try:
        return all(sp.limit(part.xreplace({x: end}), y, sp.oo) == sp.oo for end in ends)
    except (NotImplementedError, ValueError, TypeError):
        return False
