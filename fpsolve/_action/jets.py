"""Formulas f(x(z)) with their gradients in z and the Hessian of a weighted sum Σ w_f f, for x_i = ±e^z_i or z_i.

Only the derivatives that are distinct and not zero are formed, so a chain of n states needs O(n) formulas and
a mean field O(n²). See A. Griewank and A. Walther, Evaluating Derivatives, 2nd edition, 2008, chapter 7.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy
import sympy as sp

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.evaluate import vectorised


def summing(places: Indices, size: int) -> scipy.sparse.csr_array:
    """The matrix that adds the k-th row of its operand to the row places[k] of the product."""
    count = len(places)
    return scipy.sparse.csr_array((np.ones(count), (places, np.arange(count))), shape=(size, count))


class Jet:
    """It is evaluated at points x, of shape (points, states)."""

    def __init__(self, problem: Problem, formulas: Sequence[sp.Expr], logarithmic: Mask) -> None:
        self._n, self._count = len(problem.symbols), len(formulas)
        place = {x: i for i, x in enumerate(problem.symbols)}

        def gradient(f: sp.Expr, known: dict[sp.Expr, int]) -> list[tuple[int, int]]:
            """Each state on which f depends, with the number of that derivative among the `known`."""
            states = sorted((place[x], x) for x in f.free_symbols if x in place)
            slopes = ((i, derivative(f, x) * (x if logarithmic[i] else 1)) for i, x in states)
            return [(i, known.setdefault(slope, len(known))) for i, slope in slopes if slope != 0]

        firsts: dict[sp.Expr, int] = {}
        seconds: dict[sp.Expr, int] = {}
        entries = [(k, *entry) for k, f in enumerate(formulas) for entry in gradient(f, firsts)]
        self.formula, self.state, self._first = np.array(entries, dtype=int).reshape(-1, 3).T
        # Formulas that have the same derivative by a state share its derivatives too.
        shared, which = np.unique(self._first * self._n + self.state, return_inverse=True)
        further = [gradient(f, seconds) for f in firsts]
        terms = [
            (k, key % self._n * self._n + j, second)
            for k, key in enumerate(shared.tolist())
            for j, second in further[key // self._n]
        ]
        self._shared, places, self._second = np.array(terms, dtype=int).reshape(-1, 3).T
        self._to_shared, self._to_hessian = summing(which, len(shared)), summing(places, self._n**2)
        self.values = vectorised(problem, formulas)
        self._firsts, self._seconds = vectorised(problem, firsts), vectorised(problem, seconds)

    def slopes(self, x: Array) -> Array:
        """The derivative of each `formula` by its `state`."""
        return self._firsts(x)[:, self._first]

    def gradients(self, x: Array) -> Array:
        """Of shape (points, formulas, states)."""
        dense = np.zeros((len(x), self._count, self._n))
        dense[:, self.formula, self.state] = self.slopes(x)
        return dense

    def hessian(self, x: Array, weights: Array) -> Array:
        """It only steers Newton's method, so a term that is not finite is left out."""
        if not len(self._second):
            return np.zeros((len(x), self._n, self._n))
        terms = (self._to_shared @ weights.T[self.formula])[self._shared] * self._seconds(x).T[self._second]
        sums = self._to_hessian @ np.where(np.isfinite(terms), terms, 0.0)
        return sums.T.reshape(len(x), self._n, self._n)
