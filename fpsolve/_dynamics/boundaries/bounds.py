"""Values of a state that the exact paths never pass, although a finite step could."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np
import sympy
from sympy import Expr, Symbol

from fpsolve._arrays import Array
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.evaluate import constant_value, vectorised

Bounds = tuple[Expr | None, ...]  # the lower and the upper


def root_if_linear(g: Expr, x: Symbol, problem: Problem) -> Expr | None:
    """The zero of g, if g is linear in x and holds nothing else but parameters."""
    parameters = set(problem.parameter_symbols)
    if g.free_symbols - parameters != {x} or not (slope := derivative(g, x)).free_symbols <= parameters:
        return None
    return -g.xreplace({x: sympy.S.Zero}) / slope if slope != 0 else None


def _factors(formula: Expr) -> Iterator[Expr]:
    for factor in sympy.Mul.make_args(formula):
        yield factor.base if factor.is_Pow else factor


def _radicands(formulas: Iterable[Expr]) -> list[Expr]:
    powers = {power for formula in formulas for power in formula.atoms(sympy.Pow)}
    return sorted({power.base for power in powers if not power.exp.is_Integer}, key=sympy.default_sort_key)


def points_on(problem: Problem, i: int, value: float) -> Array:
    """A few points around the start, with state i at the given value."""
    start = np.array(list(problem.start.values()))
    wobble = 0.05 * np.sin(np.outer(np.arange(1, 6), np.arange(1, len(start) + 1)))
    points = np.where(start == 0, 1e-3 * abs(wobble), start * (1 + wobble))
    points[:, i] = value
    return points


def quiet_bounds(problem: Problem, i: int) -> Bounds:
    """The nearest values below and above the start where a root in the state's noise vanishes,
    and the drift does not lead out: zero for sqrt(x), and both ends for sqrt(x (1 - x))."""
    x, start = problem.symbols[i], problem.start[problem.states[i]]
    radicands = [radicand for radicand in _radicands(problem.noise.row(i)) if radicand.has(x)]
    if not radicands:
        return None, None
    factors = [factor for radicand in radicands for factor in _factors(sympy.factor_terms(radicand))]
    roots = [sympy.S.Zero, *(root_if_linear(factor, x, problem) for factor in factors)]
    values = {root: constant_value(root, problem.parameters) for root in roots if root is not None}
    coefficients = vectorised(problem, [problem.drift[i], problem.covariance[i, i]])

    def holds(value: float, inward: float) -> bool:
        inside = value + inward * 1e-3 * (abs(start - value) or abs(value) or 1)
        drift, variance = coefficients(points_on(problem, i, value), 0.371).T
        near_drift, near_variance = coefficients(points_on(problem, i, inside), 0.371).T
        quiet = (abs(variance) <= 1e-9 * near_variance) & (inward * drift >= -1e-9 * abs(near_drift))
        return bool(quiet.all())

    def nearest(inward: float) -> Expr | None:
        behind = [root for root, v in values.items() if math.isfinite(v) and inward * (start - v) >= 0]
        found = [root for root in behind if holds(values[root], inward)]
        return max(found, key=lambda root: inward * values[root], default=None)

    return nearest(1.0), nearest(-1.0)


def _just_inside(problem: Problem, i: int, value: float) -> Array:
    return points_on(problem, i, value + 1e-9 * (problem.start[problem.states[i]] - value))


def absorbs(problem: Problem, i: int, bound: Expr) -> bool:
    """Whether the drift vanishes on a quiet bound too."""
    value, drift = constant_value(bound, problem.parameters), vectorised(problem, [problem.drift[i]])
    on, near = drift(points_on(problem, i, value)), drift(_just_inside(problem, i, value))
    return bool((abs(on) <= 1e-3 * abs(near)).all())


def is_walled_off(problem: Problem, i: int, bound: Expr) -> bool:
    near = _just_inside(problem, i, constant_value(bound, problem.parameters))
    return bool(problem.mesh or vectorised(problem, problem.walls.values())(near).any())


def denominators(formulas: Iterable[Expr]) -> list[Expr]:
    """The factors whose zeros are poles of the formulas."""
    powers = {power for formula in formulas for power in formula.atoms(sympy.Pow) if power.exp.is_negative}
    return sorted({factor for power in powers for factor in _factors(power.base)}, key=sympy.default_sort_key)


def silencers(problem: Problem) -> list[Expr]:
    """The factors of all of a state's noise that hold no other state: noise cannot cross their zeros."""
    found: list[Expr] = []
    for x, row in zip(problem.symbols, problem.noise.tolist(), strict=True):
        entries = [set(_factors(sympy.factor_terms(entry))) for entry in row if entry != 0] or [set()]
        found += [f for f in set.intersection(*entries) if root_if_linear(f, x, problem) is not None]
    return found


def poles(problem: Problem, i: int) -> list[Expr]:
    """For each pole of the state's drift in that state alone, as in 1/x, a g that is positive behind it."""
    x, start = problem.symbols[i], problem.start[problem.states[i]]
    drift = vectorised(problem, [problem.drift[i]])
    found = []
    for factor in denominators([problem.drift[i]]):
        if (root := root_if_linear(factor, x, problem)) is None:
            continue
        value = constant_value(root, problem.parameters)
        near, nearer = (drift(points_on(problem, i, value + k * (start - value)))[0, 0] for k in (1e-6, 1e-9))
        if abs(nearer) > 10 * abs(near) and nearer * (start - value) > 0:
            found.append(root - x if start > value else x - root)
    return found
