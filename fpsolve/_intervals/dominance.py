"""The sign of a sum of powers near zero and infinity, where intervals give only 0 - 0 and inf - inf.

Write f = sum of c_j(z) z^p_j, with z = x - origin, and let N be the total size of the terms that are surely
negative on a box. Each other term is at most some share of N there. If the shares sum to under 1, f <= 0.
Pairs of negative terms bound mixed ones, as a + b >= (a/w)^w (b/(1-w))^(1-w): the inequality of the weighted
arithmetic and geometric means.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import sympy as sp

from fpsolve._arrays import Array, Mask
from fpsolve._intervals.enclosure import enclose
from fpsolve._intervals.interval import Interval

_MOST_TERMS, _MOST_TERMS_FOR_PAIRS = 120, 24  # the work on a box is their square, and with pairs their cube
_WEIGHTS = (1 / 4, 1 / 3, 1 / 2, 2 / 3, 3 / 4)  # the fractions with denominators up to 4


class Dominance:
    """The test above for one formula. Call it with boxes to learn on which it shows f <= 0."""

    def __init__(self, f: sp.Expr, symbols: Sequence[sp.Symbol], origin: Sequence[sp.Expr]) -> None:
        self._symbols = symbols
        self._offsets = [x - at for x, at in zip(symbols, origin, strict=True)]
        shifted = f.xreplace({x: x + at for x, at in zip(symbols, origin, strict=True)})
        terms = [_split(term, symbols) for term in sp.Add.make_args(sp.expand(shifted, log=False))]
        self._coefficients = [coefficient for coefficient, _ in terms]
        self._monomials = [sp.Mul(*map(sp.Pow, symbols, powers)) for _, powers in terms]
        self._powers = np.array([powers for _, powers in terms], dtype=float)

    def __call__(self, boxes: Interval) -> Mask:
        z = enclose(self._offsets, self._symbols, boxes)
        shown = np.zeros(len(z.lo), dtype=bool)
        # Elsewhere plain intervals do as well, for less.
        wanted = (~z.excludes_zero | np.isinf(z.magnitude)).any(axis=1)
        if len(self._powers) <= _MOST_TERMS and wanted.any():
            with np.errstate(all="ignore"):
                shown[wanted] = self._shares(z[wanted]) < 1 - 1e-9  # the shares are not rounded outward
        return shown

    def _shares(self, z: Interval) -> Array:
        """The sum of the shares on each box."""
        coefficients = enclose(self._coefficients, self._symbols, z)
        terms = coefficients * enclose(self._monomials, self._symbols, z)
        negative = terms.hi <= 0
        size = abs(coefficients)
        minorants, powers = self._minorants(np.where(negative, size.lo, 0.0), negative.any(axis=0))
        singles = int(negative.any(axis=0).sum())
        logs = np.log(abs(z).lo), np.log(z.magnitude)
        total = np.where(np.isnan(terms.hi).any(axis=1), np.inf, 0.0)
        for j in np.flatnonzero(~negative.all(axis=0)):
            # How many times, at least, each minorant holds term j.
            times = np.nan_to_num(minorants * _least_monomial(powers - self._powers[j], *logs), nan=0.0)
            most = np.maximum(times[:, :singles].sum(axis=1), times.max(axis=1, initial=0.0))
            total += np.where(negative[:, j], 0.0, size.hi[:, j] / most)
        return total

    def _minorants(self, sizes: Array, used: Mask) -> tuple[Array, Array]:
        """Monomials below N: each negative term, then weighted geometric means of pairs of them."""
        sizes, powers = sizes[:, used], self._powers[used]
        minorants, exponents = [sizes], [powers]
        if 2 <= len(powers) <= _MOST_TERMS_FOR_PAIRS:
            a, b = np.array(list(combinations(range(len(powers)), 2))).T
            for w in _WEIGHTS:
                minorants.append((sizes[:, a] / w) ** w * (sizes[:, b] / (1 - w)) ** (1 - w))
                exponents.append(w * powers[a] + (1 - w) * powers[b])
        return np.hstack(minorants), np.vstack(exponents)


def _least_monomial(powers: Array, log_lo: Array, log_hi: Array) -> Array:
    """The infimum of each |z|^p over each box."""
    total = np.zeros((len(log_lo), len(powers)))
    for i, p in enumerate(powers.T):
        # Exponents are fractions with small denominators: two that are this close are equal.
        end = np.where(p > 0, log_lo[:, i, None], log_hi[:, i, None])
        total += np.where(np.abs(p) < 1e-12, 0.0, p * end)
    return np.exp(total)


def _split(term: sp.Expr, symbols: Sequence[sp.Symbol]) -> tuple[sp.Expr, list[sp.Rational]]:
    """A term as its coefficient and the power of each state."""
    powers = dict.fromkeys(symbols, sp.S.Zero)
    coefficient = sp.S.One
    for factor in sp.Mul.make_args(term):
        base, exponent = factor.as_base_exp()
        if base in powers and exponent.is_Rational and exponent.q <= 1000 and abs(exponent) < 100:
            powers[base] += exponent
        else:
            coefficient *= factor
    return coefficient, list(powers.values())
