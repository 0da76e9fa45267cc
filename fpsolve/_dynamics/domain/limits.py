"""The natural limits of a domain, and how paths move across a surface g = 0 near them.

By Itô's formula g has the drift L g and the variance 2 ∇g·D∇g. Where several square-root noises vanish
together, each distance d_k is a squared Bessel process of the dimension 2 d_k b_k / D_k, with its inward
drift b_k. Such processes add, and the sum reaches zero if its dimension is below 2 (Revuz and Yor 1999,
Continuous Martingales and Brownian Motion, chapter XI). For one limit that is Feller's condition.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp

from fpsolve._arrays import Array, Mask
from fpsolve._dynamics.boundaries.feller import Boundary
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.chart import Chart
from fpsolve._model.symbolic.evaluate import Vectorised, vectorised


@dataclass(frozen=True)
class Limit:
    """A surface of the domain beyond which the model is not defined, and at which paths may arrive."""

    surface: int
    state: int | None = None  # the one that is constant on it, unless it is oblique
    end: Boundary | None = None
    fades: bool = True  # whether the noise across it vanishes in the solver's coordinates too


def motion(problem: Problem, functions: Sequence[sp.Expr]) -> Vectorised:
    """Each function's value, then each one's drift L g, and then each ∇g·D∇g."""
    rows = [_motion(g, problem.symbols, problem.drift, problem.covariance) for g in functions]
    return vectorised(problem, [row[k] for k in range(3) for row in rows])


@lru_cache(maxsize=1024)
def _motion(
    g: sp.Expr, states: tuple[sp.Symbol, ...], drift: tuple[sp.Expr, ...], covariance: sp.ImmutableMatrix
) -> tuple[sp.Expr, ...]:
    slopes, entries = [derivative(g, x) for x in states], covariance.todok().items()
    bend = sp.Add(*[entry * derivative(slopes[i], states[j]) for (i, j), entry in entries])
    variance = sp.Add(*[entry * slopes[i] * slopes[j] for (i, j), entry in entries])
    return g, sp.Add(*[b * slope for b, slope in zip(drift, slopes, strict=True)]) + bend / 2, variance / 2


def snapped(x: Array, limits: Sequence[Limit], on: Mask) -> Array:
    """States (..., n), with the exact values that they have `on` (..., limits) the limits."""
    x = x.copy()
    for k, limit in enumerate(limits):
        if limit.end:
            x[..., limit.state] = np.where(on[..., k], limit.end.value, x[..., limit.state])
    return x


def held_levels(limits: Sequence[Limit], on: Mask, natural: Chart) -> Array:
    """The natural coordinates (..., n) that being `on` the limits fixes, and NaN for the others."""
    return natural.to_solver(snapped(np.full((*on.shape[:-1], len(natural.axes)), np.nan), limits, on))
