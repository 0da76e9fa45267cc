"""Where the noise vanishes, and what a path does there (Feller's classification)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import sympy as sp

from fpsolve._arrays import Array
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.evaluate import constant_value, vectorised


@dataclass(frozen=True)
class End:
    """A value of one state at which its noise vanishes, whatever the other states are.

    It is "unreachable" if drift and noise vanish in proportion to the distance, "absorbing" if a
    path can arrive but not come back, and "open" otherwise.
    """

    root: sp.Expr
    value: float
    kind: str


def ends(problem: Problem, state: int) -> tuple[End | None, End | None]:
    """The nearest end below the start, and the nearest above."""
    x, start = problem.symbols[state], problem.start[problem.states[state]]
    roots = {
        constant_value(root, problem.parameters): root
        for root in _roots(tuple(problem.noise.row(state)), x, problem.symbols)
    }

    def nearest(side: int) -> End | None:
        for value in sorted((v for v in roots if side * (v - start) >= 0), key=lambda v: abs(v - start)):
            if kind := _classify(problem, state, value, side):
                return End(roots[value], value, kind)
        return None

    return nearest(-1), nearest(1)


def oblique_limits(problem: Problem) -> list[sp.Expr]:
    """Factors g of several states under a square root of the noise, signed so that g < 0 at the start."""
    start = np.array(list(problem.start.values()))
    radicands = {p.base for p in problem.noise.atoms(sp.Pow) if p.exp == sp.S.Half}
    found = {
        factor
        for radicand in radicands
        for factor, power in radicand.as_powers_dict().items()
        if power == 1 and factor.is_Add and len(factor.free_symbols & set(problem.symbols)) > 1
    }
    ordered = sorted(found, key=sp.default_sort_key)
    return [
        -g if value > 0 else g
        for g, value in zip(ordered, vectorised(problem, ordered)(start), strict=True)
        if value
    ]


@lru_cache(maxsize=64)
def _roots(entries: tuple[sp.Expr, ...], x: sp.Symbol, states: tuple[sp.Symbol, ...]) -> frozenset[sp.Expr]:
    found = set()
    for entry in entries:
        if not entry.has(x):
            continue
        found.add(sp.S.Zero)
        if entry.is_Add:
            if (
                entry.free_symbols & set(states) == {x}
                and entry.is_polynomial(x)
                and sp.degree(entry, x) <= 2
            ):
                found |= set(sp.roots(entry, x))
                continue
            entry = sp.factor_terms(entry)
        if entry.is_Mul or entry.is_Pow or isinstance(entry, sp.Abs | sp.Max):
            found |= _roots(entry.args, x, states)
    return frozenset(found)


def _classify(problem: Problem, state: int, value: float, side: int) -> str | None:
    start = np.array(list(problem.start.values()))
    distance = abs(start[state] - value) or abs(value) or 1.0
    others = np.where(start == 0, 0.1, start) * (
        1 + 0.3 * np.sin(np.outer(range(5), 1.7 + np.arange(len(start))))
    )
    coefficients = vectorised(problem, [problem.covariance[state, state], -side * problem.drift[state]])

    def at(fraction: float) -> Array:
        others[:, state] = value - side * fraction * distance
        return coefficients(others).T

    (variance, inward), near, nearer, middle = at(0), at(1e-5), at(1e-6), at(0.37)
    variance, inward = np.nan_to_num(variance), np.where(np.isnan(inward), nearer[1], inward)
    usable = nearer[0] > 0
    if not usable.any() or (np.abs(variance) > 1e-12 * np.abs(middle[0]))[usable].any():
        return None
    speed = np.nanmax(np.abs(middle[1]) + np.abs(middle[0]) / distance)
    still = np.abs(inward) <= 1e-12 * speed
    if still.all():
        proportional = (near[0] > 95 * nearer[0]) & (np.abs(near[1]) >= 9 * np.abs(nearer[1]))
        return "unreachable" if proportional[usable].all() else "absorbing"
    defined_beyond = (at(-1e-5)[0] >= 0).all()
    if (still | (inward > 0)).all():
        # A start on the end itself leaves by the one side that is defined or that the drift picks.
        return "open"
    if defined_beyond:
        return None
    return "open" if (inward > 0).any() else "absorbing"
