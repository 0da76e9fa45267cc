"""Derivatives of real formulas, and the generator LV = b·∇V + ½ Σ a_ik ∂²V/∂x_i∂x_k, with a = σσ'.

See B. Øksendal, Stochastic Differential Equations, chapter 7.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Protocol

import sympy
from sympy import Basic, Expr, ImmutableMatrix, Symbol

from fpsolve._model.parse.functions import compare, where


class Diffusion(Protocol):
    """The states and Itô coefficients of a problem."""

    symbols: tuple[Symbol, ...]
    drift: tuple[Expr, ...]

    @property
    def covariance(self) -> ImmutableMatrix: ...


@functools.lru_cache(maxsize=1 << 17)
def symbols_in(f: Basic) -> frozenset[Symbol]:
    """Its free symbols, which SymPy would gather anew at each call."""
    return frozenset([f]) if f.is_Symbol else frozenset().union(*map(symbols_in, f.args))


@functools.lru_cache(maxsize=1 << 17)
def derivative(f: Expr, x: Symbol) -> Expr:
    """df/dx away from kinks and jumps.

    Unlike sympy.diff it takes every subexpression as real, so it gives no re, im or DiracDelta.
    """
    if f.is_Atom:
        return sympy.S.One if f == x else sympy.S.Zero
    if isinstance(f, sympy.sign | sympy.floor | sympy.Heaviside) or x not in symbols_in(f):
        return sympy.S.Zero
    if f.is_Piecewise:
        return sympy.Piecewise(*[(derivative(value, x), when) for value, when in f.args], evaluate=False)
    if f.is_Add:
        return sympy.Add(*[derivative(term, x) for term in _terms_with(f)[x]])
    slopes = [derivative(argument, x) for argument in f.args]
    if isinstance(f, sympy.Min | sympy.Max):
        rest = f.func(*f.args[1:], evaluate=False)
        first_counts = compare(">=" if isinstance(f, sympy.Max) else "<=", f.args[0], rest)
        return where(first_counts, slopes[0], derivative(rest, x))
    return sympy.Add(*[partial(f, k) * slope for k, slope in enumerate(slopes) if slope != 0])


def by_symbol[F: Basic](formulas: Iterable[F]) -> dict[Symbol, tuple[F, ...]]:
    """For each symbol, the formulas that hold it."""
    found: dict[Symbol, list[F]] = {}
    for formula in formulas:
        for x in symbols_in(formula):
            found.setdefault(x, []).append(formula)
    return {x: tuple(each) for x, each in found.items()}


@functools.lru_cache(maxsize=4096)
def _terms_with(total: Expr) -> dict[Symbol, tuple[Expr, ...]]:
    """So that the whole gradient of a long sum takes one pass over it."""
    return by_symbol(total.args)


def partial(f: Expr, k: int) -> Expr:
    """The derivative of a product, a power or a function by its k-th argument."""
    if f.is_Mul:
        return sympy.Mul(*f.args[:k], *f.args[k + 1 :])
    if f.is_Pow:
        return f * sympy.log(f.base, evaluate=False) if k else f.exp * f.base ** (f.exp - 1)
    if isinstance(f, sympy.Abs):
        return sympy.sign(f.args[0], evaluate=False)
    return f.fdiff(k + 1)


def generator(problem: Diffusion, function: Expr) -> Expr:
    """LV = sum of drift_i dV/dx_i + 1/2 sum of covariance_ik d2V/dx_i dx_k."""
    gradient = [derivative(function, x) for x in problem.symbols]
    transport = [b * slope for b, slope in zip(problem.drift, gradient, strict=True)]
    entries = problem.covariance.todok().items()
    diffusion = [a * derivative(gradient[i], problem.symbols[k]) / 2 for (i, k), a in entries]
    return sympy.Add(*transport, *diffusion)
