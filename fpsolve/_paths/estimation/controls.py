"""Control variates from the generator: functions Lφ, whose mean under the stationary law is zero.

    Lφ = b·∇φ + ½ Σ a_ij ∂²φ/∂u_i∂u_j,    φ = Π w_i^α_i,    w = tanh(A (u - centre))

Adding them to f leaves its mean. Where Lφ cancels f - E[f], it also removes the variance and the step's bias:
Henderson (1997), Variance Reduction via an Approximating Markov Process; Assaraf and Caffarel (1999),
"Zero-variance principle for Monte Carlo algorithms", Physical Review Letters 83.

By Itô's formula φ(X) - ∫ Lφ dt is a local martingale. Since φ is bounded it is a true one if Lφ has a mean at
all, so E[Lφ] = 0 asks nothing of the law's tails. A polynomial in u would: under a law without a variance it
cancels x² exactly, and gives it a finite value.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse
from sympy import Add

from fpsolve._arrays import Array
from fpsolve._dynamics.boundaries.feller import NEVER_REACHED
from fpsolve._intervals.enclosure import is_continuous
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.periodic import wrapped
from fpsolve._paths.kernel.dynamics import clipping
from fpsolve._paths.sampler import Sampler

_REACH = 4.0  # deviations, at which w is tanh 1. It is tuned, and affects only the variance.
_THIN = 0.3  # the least eigenvalue of the correlations, below which φ takes the cloud's own axes
_IN_CACHE = 1 << 17  # values of monomials at a time

type Averages = Callable[[Array], Array]  # from u (paths, stops, states) to (features, paths)


def free_states(sampler: Sampler) -> list[int]:
    """Those that nothing but their Itô equation moves, and on which φ may therefore depend.

    A wall or a reset may move any state, and L at a point does not know a delayed one. A jump, a period's end
    or a bound that paths reach concerns only its own state, which may still appear in the coefficients.
    So does a coefficient that jumps: a path may slide along its edge, at a speed that neither side has.
    """
    problem, dynamics = sampler.problem, sampler.dynamics
    if problem.walls or problem.delays or dynamics.surfaces or dynamics.faces or dynamics.meshed:
        return []
    moved = {i for targets in dynamics.targets for i, _, _ in targets} | {i for i, _, _ in dynamics.periods}

    def is_free(i: int) -> bool:
        coefficients = (wrapped(problem, f) for f in (problem.drift[i], problem.covariance[i, i]))
        is_inside = all(end is None or end.kind in NEVER_REACHED for end in clipping(problem, i))
        return is_inside and all(map(is_continuous, coefficients))

    return [i for i in range(len(dynamics.symbols)) if i not in moved and is_free(i)]


def basis_size(states: int, degree: int) -> int:
    """The monomials up to that degree, without the constant."""
    return math.comb(states + degree, degree) - 1


class Basis:
    """Lφ for the monomials up to a degree, which is at least 2."""

    def __init__(self, sampler: Sampler, states: list[int], cloud: Array, degree: int) -> None:
        self._coordinates, self._states, self.degree = sampler.coordinates, states, degree
        self._centre, self._axes = _standard_axes(cloud[:, states])
        rows, n = [sampler.dynamics.noise_rows[i] for i in states], len(states)
        places = [(i, j) for i, j in combinations_with_replacement(range(n), 2) if rows[i].keys() & rows[j]]
        entries = [Add(*[f * rows[j][k] for k, f in rows[i].items() if k in rows[j]]) for i, j in places]
        drift = [sampler.dynamics.drift[i] for i in states]
        self._coefficients = vectorised(sampler.problem, [*drift, *entries])
        # The entries of A a Aᵀ, as sums of those of a.
        left, right = np.array(places, dtype=int).reshape(-1, 2).T
        turned = self._axes[:, None, left] * self._axes[None, :, right]
        turned = turned + turned.transpose(1, 0, 2) * (left != right)
        pairs = [(i, j) for i in range(n) for j in range(i + 1, n) if turned[i, j].any()]
        self._left, self._right = np.array([*((i, i) for i in range(n)), *pairs]).T
        self._turned = turned[self._left, self._right]
        self._terms = _terms(n, degree, list(zip(self._left.tolist(), self._right.tolist(), strict=True)))

    def averages(self, u: Array, weights: Array | None = None) -> Array:
        """Along each path, from u (paths, stops, states): a row for each Lφ, or for each sum of them."""
        terms = self._terms if weights is None else weights @ self._terms
        (paths, stops, _), n = u.shape, len(self._states)
        w, first, second = self._motion(u.reshape(paths * stops, -1))
        counts = [basis_size(n, self.degree - order) + 1 for order in (1, 2)]
        size = max(_IN_CACHE // (counts[0] * stops), 1)
        room, sums = np.empty((counts[0], size * stops)), np.empty((terms.shape[0], paths))
        for begin in range(0, paths, size):
            some = slice(begin * stops, (begin + size) * stops)
            monomials = _monomials(w[:, some], self.degree - 1, room)
            products = [
                _by_path(factors[:, some], stops) @ _by_path(monomials[:count], stops).transpose(0, 2, 1)
                for factors, count in zip((first, second), counts, strict=True)
            ]
            sums[:, begin : begin + size] = terms @ np.hstack([p.reshape(len(p), -1) for p in products]).T
        return sums / stops

    def _motion(self, u: Array) -> tuple[Array, Array, Array]:
        """w, its drift, and the entries of its covariance, with a column for each point."""
        x, n = self._coordinates.to_user(u), len(self._states)
        coefficients = self._coefficients(x).T
        # A clipped state counts where its coefficients are read, and not by its overshoot.
        w = np.array([(u if self._coordinates.signs[i] else x)[:, i] for i in self._states])
        w -= self._centre[:, None]
        w = np.tanh(self._axes @ w, out=w)
        slopes, covariance, drift = 1 - w * w, self._turned @ coefficients[n:], self._axes @ coefficients[:n]
        drift -= w * covariance[:n]
        drift *= slopes
        for entry, i, j in zip(covariance, self._left, self._right, strict=True):
            entry *= slopes[i] * slopes[j]
        return w, drift, covariance


@dataclass(frozen=True)
class Controls:
    basis: Basis
    weights: Array  # (features, controls)
    deviations: Array  # of each feature's function under the law, without its controls
    burden: float  # what a path costs with them, over what it does without


def _standard_axes(u: Array) -> tuple[Array, Array]:
    """The centre and the matrix A. The outer percentiles are cut, so that no heavy tail sets a width."""
    u = np.clip(u, *np.quantile(u, [0.005, 0.995], axis=0))
    centre, widths = u.mean(axis=0), u.std(axis=0)
    z = (u - centre) / widths
    sizes, directions = np.linalg.eigh(z.T @ z / len(z))
    # The floor is for a cloud that is flat.
    axes = (
        np.eye(len(sizes)) if sizes[0] > _THIN else directions.T / np.sqrt(np.maximum(sizes, 1e-8))[:, None]
    )
    return centre, axes / (_REACH * widths)


def _by_path(rows: Array, stops: int) -> Array:
    return rows.reshape(len(rows), rows.shape[1] // stops, stops).transpose(1, 0, 2)


def _monomials(w: Array, degree: int, room: Array) -> Array:
    """In the order of `_exponents`: each is a state times a monomial of that state and later ones."""
    values, end = room[:, : w.shape[1]], 1
    values[0] = 1.0
    for lower in range(degree):
        top = end
        for i, factor in enumerate(w):
            count = math.comb(len(w) - i + lower - 1, lower)
            np.multiply(values[top - count : top], factor, out=values[end : end + count])
            end += count
    return values


def _exponents(states: int, degree: int) -> list[tuple[int, ...]]:
    """Each monomial as the list of its factors, from the constant on."""
    return [each for d in range(degree + 1) for each in combinations_with_replacement(range(states), d)]


def _terms(states: int, degree: int, pairs: list[tuple[int, int]]) -> scipy.sparse.csr_array:
    """Each Lφ as a sum of the products of w's drifts, and then its covariances, with monomials."""
    place = {factors: k for k, factors in enumerate(_exponents(states, degree))}
    once, twice = (len(_exponents(states, degree - order)) for order in (1, 2))
    numbers, entries = {pair: k for k, pair in enumerate(pairs)}, []
    for factors, row in place.items():
        for a, i in enumerate(factors):  # the product rule, of which equal terms add up
            rest = factors[:a] + factors[a + 1 :]
            entries.append((row - 1, i * once + place[rest]))
            for b, j in enumerate(rest[a:], a):
                if (i, j) in numbers:
                    entries.append(
                        (row - 1, states * once + numbers[i, j] * twice + place[rest[:b] + rest[b + 1 :]])
                    )
    shape = len(place) - 1, states * once + len(pairs) * twice
    return scipy.sparse.csr_array((np.ones(len(entries)), tuple(np.transpose(entries))), shape=shape)
