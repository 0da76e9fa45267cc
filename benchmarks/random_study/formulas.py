"""The symbols of the models, exact random numbers, and formulas evaluated in extended precision."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp
from numpy.random import Generator

Z = sp.symbols("u v w")
# 1 - z has a symbol of its own, so that it keeps its digits where z is near 1.
COMPLEMENT = dict(zip(Z, sp.symbols("u_c v_c w_c"), strict=True))
TIME = sp.Symbol("s")
HALF = sp.Rational(1, 2)

LINE, POSITIVE, UNIT = "line", "positive", "unit"
LIMITS = {LINE: (-sp.oo, sp.oo), POSITIVE: (sp.S.Zero, sp.oo), UNIT: (sp.S.Zero, sp.S.One)}


class Redraw(Exception):
    """The draw is ambiguous, not of the kind wanted, or beyond its oracle. fpsolve has no say in this."""


def require(condition: Any) -> None:
    if not condition:
        raise Redraw


def until_found[T](draw: Callable[..., T], *arguments: Any) -> T:
    while True:
        with suppress(Redraw):
            return draw(*arguments)


def pick[T](rng: Generator, options: Sequence[T]) -> T:
    return options[rng.integers(len(options))]


def fraction(rng: Generator, options: str) -> sp.Rational:
    return sp.Rational(pick(rng, options.split()))


def uniform(rng: Generator, low: float, high: float) -> sp.Rational:
    """With two decimals, so that the problem file holds exactly the number that the oracle used."""
    return sp.Rational(round(100 * rng.uniform(float(low), float(high))), 100)


def size(rng: Generator, low: float, high: float) -> sp.Rational:
    """Uniform in the logarithm, with two digits."""
    return sp.Rational(f"{np.exp(rng.uniform(np.log(float(low)), np.log(float(high)))):.1e}")


def signed(rng: Generator, low: float, high: float) -> sp.Rational:
    return pick(rng, (-1, 1)) * size(rng, low, high)


def matrix(rng: Generator, rows: int, columns: int, bound: float) -> sp.Matrix:
    return sp.Matrix(rows, columns, [uniform(rng, -bound, bound) for _ in range(rows * columns)])


def times(factor: sp.Expr, terms: sp.Expr) -> sp.Expr:
    """The product multiplied out once, so that powers combine as they would on paper."""
    return sp.Add(*(factor * term for term in sp.Add.make_args(terms)))


def derivative(formula: sp.Expr, z: sp.Symbol) -> sp.Expr:
    return formula.diff(z) - formula.diff(COMPLEMENT[z])


def generator(drift: sp.Matrix, noise: sp.Matrix, f: sp.Expr) -> sp.Expr:
    """Lf = b·∇f + tr(σσᵀ ∇∇f)/2."""
    covariance, slopes = noise * noise.T, [derivative(f, z) for z in Z[: len(drift)]]
    return sp.Add(
        *(b * slope for b, slope in zip(drift, slopes, strict=True)),
        *(covariance[i, j] * derivative(slopes[i], Z[j]) / 2 for i, j in np.ndindex(covariance.shape)),
    )


def stratonovich_correction(noise: sp.Matrix) -> sp.Matrix:
    """The Itô drift less the Stratonovich one: Σ_jk σ_jk ∂_j σ_ik / 2."""
    return sp.Matrix(
        [
            sp.Add(
                *(times(noise[j, k] / 2, derivative(noise[i, k], Z[j])) for j, k in np.ndindex(noise.shape))
            )
            for i in range(noise.rows)
        ]
    )


OPERATIONS = {
    sp.Add: lambda *terms: reduce(np.add, terms),
    sp.Mul: lambda *factors: reduce(np.multiply, factors),
    sp.Pow: np.power,
    sp.exp: np.exp,
    sp.log: np.log,
    sp.sin: np.sin,
    sp.cos: np.cos,
    sp.sinh: np.sinh,
    sp.tanh: np.tanh,
    sp.asinh: np.arcsinh,
    sp.StrictLessThan: np.less,
}


def evaluate(formula: sp.Basic, values: Mapping[sp.Symbol, Any]) -> Any:
    """Long doubles reach 1e±4932, so powers stay finite hundreds of e-folds out."""
    if formula.is_Symbol:
        return values[formula]
    if formula.is_Rational:
        return np.longdouble(formula.p) / formula.q
    return OPERATIONS[formula.func](*(evaluate(argument, values) for argument in formula.args))
