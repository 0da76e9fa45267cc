"""Where formulas vanish, by algebra alone. Roots stay formulas, so that all of a sweep shares them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache

import sympy as sp

from fpsolve._intervals.algebra import factors
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.calculus import by_symbol, derivative
from fpsolve._model.symbolic.evaluate import constant_value, vectorised
from fpsolve._model.symbolic.sparse import nonzero, sparse_rows


def root_if_linear(g: sp.Expr, x: sp.Symbol, parameters: Iterable[sp.Symbol]) -> sp.Expr | None:
    """The zero of g, if g is linear in x and holds nothing else but parameters."""
    if g.free_symbols.difference(parameters) != {x} or (slope := derivative(g, x)).has(x) or slope == 0:
        return None
    return -g.xreplace({x: sp.S.Zero}) / slope


def radicands(formulas: Iterable[sp.Expr]) -> list[sp.Expr]:
    """The bases of the fractional powers, which are undefined where these turn negative."""
    bases = {
        power.base for formula in formulas for power in formula.atoms(sp.Pow) if not power.exp.is_Integer
    }
    return sorted(bases, key=sp.default_sort_key)


def denominators(formulas: Iterable[sp.Expr]) -> list[sp.Expr]:
    """The factors whose zeros are poles of the formulas."""
    powers = {power for formula in formulas for power in formula.atoms(sp.Pow) if power.exp.is_negative}
    bases = {f.base if f.is_Pow else f for power in powers for f in sp.Mul.make_args(power.base)}
    return sorted(bases, key=sp.default_sort_key)


@lru_cache(maxsize=64)
def guards(formulas: tuple[sp.Basic, ...]) -> tuple[sp.Expr, ...]:
    """What must not be negative for the formulas to be defined."""
    found = []
    for node in (node for formula in formulas for node in sp.preorder_traversal(formula)):
        if isinstance(node, sp.log) or (node.is_Pow and not node.exp.is_Integer):
            found.append(node.args[0])
        elif isinstance(node, sp.asin | sp.acos | sp.atanh):
            found.append(1 - node.args[0] ** 2)
        elif isinstance(node, sp.acosh):
            found.append(node.args[0] - 1)
    return tuple(dict.fromkeys(found))


def guarded_values(problem: Problem, state: int) -> dict[float, sp.Expr]:
    """The values of a state at which some formula of the model may end, with their roots."""
    x = problem.symbols[state]
    return _valued(problem, _roots(_guards_by_symbol(problem).get(x, ()), x, problem.parameter_symbols))


@lru_cache(maxsize=16)
def _guards_by_symbol(problem: Problem) -> dict[sp.Symbol, tuple[sp.Expr, ...]]:
    return by_symbol(guards((*problem.drift, *nonzero(problem.noise), *problem.observables.values())))


def candidates(problem: Problem, state: int) -> dict[float, sp.Expr]:
    """The values of a state that may be boundaries whatever the other states are, with their roots."""
    x, noise = problem.symbols[state], tuple(sparse_rows(problem.noise)[state].values())
    special = _special(problem.drift[state], noise, problem.covariance[state, state])
    found = _valued(problem, [*_roots(special, x, problem.parameter_symbols), *_nodes(problem, state)])
    return (found if noise else found | guarded_values(problem, state)) | {0.0: sp.S.Zero}


def _nodes(problem: Problem, state: int) -> Iterator[sp.Expr]:
    """The zeros next to the start of each sine and cosine in a state's noise."""
    x, start = problem.symbols[state], problem.start[problem.states[state]]
    waves = sp.Tuple(*sparse_rows(problem.noise)[state].values()).atoms(sp.sin, sp.cos)
    for wave in sorted(waves, key=sp.default_sort_key):
        turns = wave.args[0] / sp.pi - (sp.S.Half if isinstance(wave, sp.cos) else 0)
        if root_if_linear(turns, x, problem.parameter_symbols) is not None:
            below = math.floor(constant_value(turns, {**problem.parameters, x.name: start}))
            yield from (root_if_linear(turns - k, x, problem.parameter_symbols) for k in (below, below + 1))


def possible_poles(problem: Problem, state: int, f: sp.Basic) -> list[float]:
    """The values of a state at which a denominator of f may vanish."""
    if not (below := tuple(denominators([f]))):
        return []
    return list(
        _valued(problem, [*_roots(below, problem.symbols[state], problem.parameter_symbols), sp.S.Zero])
    )


@lru_cache(maxsize=4096)
def _special(drift: sp.Expr, noise: tuple[sp.Expr, ...], variance: sp.Expr) -> tuple[sp.Expr, ...]:
    sums = sorted({part for entry in noise for part in entry.atoms(sp.Add)}, key=sp.default_sort_key)
    return (*noise, *sums, variance, *denominators([drift]))


def _valued(problem: Problem, roots: Iterable[sp.Expr]) -> dict[float, sp.Expr]:
    values = ((constant_value(root, problem.parameters), root) for root in roots)
    # Roots that differ only by rounding are one.
    distinct = {float(f"{value:.12g}"): (value, root) for value, root in values if math.isfinite(value)}
    return dict(distinct.values())


@lru_cache(maxsize=4096)
def _roots(
    formulas: tuple[sp.Expr, ...], x: sp.Symbol, parameters: tuple[sp.Symbol, ...]
) -> tuple[sp.Expr, ...]:
    """Those of the formulas' linear and quadratic factors in x alone, also within a root or a logarithm."""

    def roots(g: sp.Expr) -> set[sp.Expr]:
        if not g.has(x):
            return set()
        if g.is_Add and g.free_symbols.difference(parameters) == {x} and g.is_polynomial(x):
            if (root := root_if_linear(g, x, parameters)) is not None:
                return {root}
            if not derivative(derivative(g, x), x).has(x):
                return set(sp.roots(g, x))
            if len(parts := factors(g)) > 2:
                return set().union(*(roots(part) for part, _ in parts))
        if isinstance(g, sp.log):
            return roots(g.args[0] - 1)
        g = sp.factor_terms(g) if g.is_Add else g
        return set().union(*map(roots, g.args if isinstance(g, sp.Mul | sp.Pow | sp.Abs | sp.Max) else ()))

    return tuple(sorted(set().union(*map(roots, formulas)), key=sp.default_sort_key))


def oblique_limits(problem: Problem) -> list[sp.Expr]:
    """Factors g of several states under a square root of the noise, signed so that g < 0 at the start."""
    squares = {
        power.base for power in sp.Tuple(*nonzero(problem.noise)).atoms(sp.Pow) if power.exp == sp.S.Half
    }
    found = {
        factor
        for square in squares
        for factor, power in square.as_powers_dict().items()
        if power == 1 and factor.is_Add and len(factor.free_symbols & set(problem.symbols)) > 1
        # One that is never negative limits nothing, and the mesher would chase its poles.
        if not all(part.is_nonnegative for part in factor.as_numer_denom())
    }
    ordered = sorted(found, key=sp.default_sort_key)
    values = vectorised(problem, ordered)(list(problem.start.values()))
    return [-g if value > 0 else g for g, value in zip(ordered, values, strict=True) if value]
