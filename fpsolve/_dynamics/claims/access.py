"""Proofs that paths can get somewhere, by interval arithmetic.

Where the covariance of the states that move along a curve is definite and the drift is bounded, paths stay
near that curve with a positive probability (D. Stroock and S. Varadhan, 1972, On the support of diffusion
processes, Sixth Berkeley Symposium 3). The curve must also keep clear of the walls and exits.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import product

import numpy as np
import scipy
import sympy as sp

from fpsolve._arrays import TINY, Array, Mask
from fpsolve._dynamics.boundaries.faces import scattered
from fpsolve._dynamics.boundaries.feller import NEVER_REACHED, Boundary, ends, ranges
from fpsolve._dynamics.boundaries.zeros import denominators, root_if_linear
from fpsolve._intervals import algebra
from fpsolve._intervals.boxes import Region, unsettled
from fpsolve._intervals.enclosure import enclose
from fpsolve._intervals.interval import Interval
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.chart import APART, NEAREST
from fpsolve._model.symbolic.evaluate import constant_value, vectorised
from fpsolve._model.symbolic.regions import clauses

# A way to an end is followed for so many decades, at this many points in each. Series take over from there.
_DECADES, _PER_DECADE = 30, 12
_RESOLVED = 1e-11  # the least distance from a value, relative to it, that keeps five digits
# More would prove more, and delay a proof that must fail.
_HALVINGS, _MOST_BOXES, _LARGEST_BLOCK = 24, 4000, 4


def way(start: float, end: float) -> Array:
    """Points from just beside the start to just short of an end, which crowd towards both."""
    shares = np.geomspace(10.0**-_DECADES, 1, _DECADES * _PER_DECADE)
    if math.isinf(end):
        points = start + math.copysign(abs(start) or 1.0, end) * np.append(shares, 1 / shares[-2::-1])
    else:
        points = np.append(start + (end - start) * shares / 2, end + (start - end) * shares[-2::-1] / 2)
        points = points[abs(points - end) > _RESOLVED * abs(end)]
    return points[abs(points - start) > _RESOLVED * abs(start)]


def is_passable(
    problem: Problem, points: Array, stops: Iterable[sp.Basic], definite: list[sp.Expr] | None = None
) -> bool:
    """Whether paths are shown to be able to follow the polygon through the points (k, n).

    None of the conditions in `stops` may hold on it. `definite` replaces the determinants of the covariance.
    """
    moving = np.flatnonzero(np.ptp(points, axis=0) > 0).tolist()
    if problem.mesh or problem.delays or (definite := definite or determinants(problem, moving)) is None:
        return False
    drifts = [problem.drift[i] for i in moving]
    nonzero = [g for f in (*definite, *denominators([*drifts, *definite])) for g in _bases(problem, f)]
    defined, barred = ([algebra.exact(problem, f) for f in each] for each in (drifts, stops))

    def is_clear(boxes: Interval) -> Mask:
        clear = enclose(nonzero, problem.symbols, boxes).excludes_zero.all(axis=1)
        clear &= ~np.isnan(enclose(defined, problem.symbols, boxes).lo).any(axis=1)
        return clear & (enclose(barred, problem.symbols, boxes).hi == 0).all(axis=1)

    return len(list(_doubtful(points, is_clear))) < _HALVINGS


def obstacles(problem: Problem, points: Array, stops: Sequence[sp.Basic]) -> Array:
    """Points of the polygon at which one of the conditions holds, in a stretch too short to hold a corner."""
    barred, holding = [algebra.exact(problem, f) for f in stops], vectorised(problem, stops)
    for middles in _doubtful(
        points, lambda boxes: (enclose(barred, problem.symbols, boxes).hi == 0).all(axis=1)
    ):
        if (held := holding(middles).any(axis=1)).any():
            return middles[held]
    return points[:0]


def _doubtful(points: Array, is_clear: Callable[[Interval], Mask]) -> Iterator[Array]:
    """The middles of the polygon's pieces that are not shown to be clear, after each of some halvings."""
    begins, finishes = points[:-1], points[1:]
    for _ in range(_HALVINGS):
        if (clear := is_clear(Interval(np.minimum(begins, finishes), np.maximum(begins, finishes)))).all():
            return
        begins, finishes = begins[~clear], finishes[~clear]
        yield (middles := begins / 2 + finishes / 2)
        if len(middles) <= _MOST_BOXES:
            begins, finishes = np.vstack([begins, middles]), np.vstack([middles, finishes])


def determinants(problem: Problem, states: Sequence[int]) -> list[sp.Expr] | None:
    """Of the blocks of the covariance that hold these states; None if one is too large to write out."""
    covariance = problem.covariance
    labels = scipy.sparse.csgraph.connected_components(
        np.array([[entry != 0 for entry in row] for row in covariance.tolist()])
    )[1]
    blocks = [np.flatnonzero(labels == label).tolist() for label in sorted(set(labels[list(states)]))]
    if max(map(len, blocks), default=0) > _LARGEST_BLOCK:
        return None
    return [covariance.extract(block, block).det(method="laplace") for block in blocks]


def state_space(problem: Problem) -> Region:
    """The open box between each state's ends, and between the walls on that state alone."""
    lo, hi = ranges(problem)
    planes = [c[0] for wall in problem.walls.values() for c in clauses(wall, problem) if len(c) == 1]
    for (i, x), g in product(enumerate(problem.symbols), planes):
        if (root := root_if_linear(g, x, problem.parameter_symbols)) is not None:
            value, slope = (constant_value(f, problem.parameters) for f in (root, derivative(g, x)))
            lo[i], hi[i] = (lo[i], min(hi[i], value)) if slope > 0 else (max(lo[i], value), hi[i])
    lo, hi = (
        v + side * np.where(np.isinf(v), 0, _RESOLVED * abs(v) + NEAREST) for v, side in ((lo, 1), (hi, -1))
    )
    return _box(problem, lo, hi)


def samples(problem: Problem) -> Array:
    """From all over the state space, as `faces` has them."""
    box = state_space(problem).hull
    return scattered(problem, np.array([box.lo, box.hi]))


def _box(problem: Problem, lo: Array, hi: Array) -> Region:
    start = np.array(list(problem.start.values()))
    return Region(problem.symbols, Interval(lo[None], hi[None]), np.where(start == 0, 1.0, abs(start)))


def _everywhere(space: Region, formulas: list[sp.Basic], test: Callable[[Interval], Mask]) -> bool:
    def settle(boxes: Interval) -> Mask:
        return test(enclose(formulas, space.symbols, boxes)).all(axis=1)

    return not len(unsettled(space, settle, formulas, _MOST_BOXES).lo)


def _bases(problem: Problem, f: sp.Expr) -> list[sp.Expr]:
    """The factors at whose zeros f has a zero or a pole. An exponential has none, but may underflow."""
    written = algebra.exact(problem, f)
    factors = sp.Mul.make_args(algebra.factored(written) if written.is_Add else written)
    return [base for base in (g.base if g.is_Pow else g for g in factors) if not isinstance(base, sp.exp)]


def never_vanishes(problem: Problem, f: sp.Expr) -> bool:
    """Whether f is shown to keep one sign in the state space."""
    bases = _bases(problem, f)
    return not problem.delays and _everywhere(
        state_space(problem), bases, lambda values: values.excludes_zero
    )


def never_holds(problem: Problem, condition: sp.Basic, held: Iterable[Boundary] = ()) -> bool:
    """Whether a condition is shown to fail wherever a path may be, on the ends that paths reach too.

    Only paths that stay on the `held` boundaries count. A threshold within rounding of an end is the end.
    """
    lo, hi = ranges(problem)
    remote = np.array(
        [[bool(e and e.kind in NEVER_REACHED) for e in ends(problem, i)] for i in range(len(lo))]
    ).T
    lo, hi = np.array([lo, hi]) + [[1], [-1]] * np.where(remote, APART * np.abs([lo, hi]) + TINY, 0)
    for end in held:
        lo[problem.symbols.index(end.symbol)] = hi[problem.symbols.index(end.symbol)] = end.value
    space = _box(problem, lo, hi)
    return _everywhere(space, [algebra.exact(problem, condition)], lambda values: values.hi == 0)
