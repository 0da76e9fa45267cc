"""The exits as sets that paths visit: points in them, and the refusal of sets that meet or lie nowhere.

A point where all g_j of a clause are >= 0 is sought by Gauss-Newton steps on Σ min(g_j, 0)² / |∇g_j|², each
the shortest that would mend the violated ones (Dennis, El-Alem and Williamson 1999, SIAM J. Optim. 9, 291).
It works in the user's coordinates and for any number of states. What it finds is certain, and it starts from
many points so as to miss little.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, product

import numpy as np
import sympy as sp

from fpsolve._arrays import ROUNDING, TINY, Array, Mask
from fpsolve._dynamics.boundaries.feller import NEVER_REACHED, ends, interval
from fpsolve._dynamics.boundaries.zeros import oblique_limits
from fpsolve._dynamics.domain.hazard_search import HazardSearch
from fpsolve._errors import InputError
from fpsolve._model.parse.names import point_text, quoted
from fpsolve._model.problem import Problem
from fpsolve._model.regimes import regimes
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.periodic import lifted
from fpsolve._model.symbolic.regions import clauses

_STEPS = 60  # two surfaces that just touch halve the distance in each, down to rounding
_ON = 1e-11  # of the size of its terms: a function so near to zero is on its surface, but for rounding
_TOWARDS_AN_END = 0.9  # of the way, in one step, to an end that paths never reach
_ORIGINS = 48  # more would find more, but every question waits for this search


def check_sets(problem: Problem) -> None:
    """Refuse two sets that share a point, and a set that has none where paths can be."""
    found, search = regimes(problem, False), HazardSearch(problem, with_exits=False)
    origins = search.cast(search.start[None]).reshape(-1, len(problem.states))
    sizes = np.where(search.start == 0, 1, np.abs(search.start))
    origins = origins[np.abs(np.log10(np.abs((origins - search.start) / sizes).max(axis=1) + TINY)) < 2]
    origins = np.vstack([search.start, np.random.default_rng(0).permutation(origins)[:_ORIGINS]])
    origins = np.tile(origins, (len(found.values), 1, 1))
    origins[..., np.isin(problem.states, problem.discrete)] = found.table[:, None]

    def points(*names: str) -> Array:
        x = points_in(problem, names, origins.reshape(-1, len(sizes)), sizes, bool(found.endless))
        return x[~search.hazards.at(x).astype(bool)] if len(x) else x

    for first, second in combinations(problem.exits, 2):
        if len(shared := points(first, second)):
            raise InputError(
                f"[exits]: the sets {quoted(first)} and {quoted(second)} overlap or touch, as at "
                f"{point_text(shared[0], problem.states)}. Leave a gap between them."
            )
    for name in () if found.endless else problem.exits:
        if not len(points(name)):
            raise unvisited(name)


def unvisited(name: str) -> InputError:
    return InputError(
        f"[exits] {name}: paths never visit this set, as far as can be seen, or it has no width. "
        "Check its inequalities against the walls and the ranges of the states, or leave it out."
    )


def points_in(
    problem: Problem, names: Sequence[str], origins: Array, sizes: Array, counts: bool = False
) -> Array:
    """Points (k, states) in all these sets and behind no wall, each near one of the `origins`.

    Distances are in units of `sizes`. Discrete states stay as they are, unless they are `counts`.
    """
    conditions = [clauses(lifted(problem, problem.exits[name], is_near=True), problem) for name in names]
    found = [
        _descended(problem, [g for clause in choice for g in clause], origins, sizes, counts)
        for choice in product(*conditions)
    ]
    x = np.vstack([origins[:0], *found])
    barriers = [c for wall in problem.walls.values() for c in clauses(wall, problem)]
    for clause in (*barriers, *((g,) for g in oblique_limits(problem))):
        values, _, margins = _jets(problem, clause, x)
        x = x[~(values > margins).all(axis=1)]
    return x


def _descended(problem: Problem, clause: list[sp.Expr], x: Array, sizes: Array, counts: bool) -> Array:
    """Those of the points that arrive where the clause holds."""
    bounds, is_open = _ranges(problem)
    origins, is_discrete = x, np.isin(problem.states, problem.discrete)
    units = np.where(is_discrete & (not counts), 0.0, sizes)
    with np.errstate(all="ignore"):
        x = np.clip(x, *bounds)
        for _ in range(_STEPS):
            values, slopes, margins = _jets(problem, clause, x)
            slopes = np.nan_to_num(slopes * units, posinf=0, neginf=0)
            if not (is_short := (values < -margins) & slopes.any(axis=2)).any():
                break
            lengths = np.linalg.norm(slopes, axis=2) + TINY
            normals = np.nan_to_num(slopes / lengths[..., None]) * (values <= margins)[..., None]
            gaps = np.nan_to_num(np.where(is_short, -values / lengths, 0.0), posinf=0)
            steps = units * (np.linalg.pinv(normals) @ gaps[..., None])[..., 0]
            limits = np.where(is_open[:, None], x + _TOWARDS_AN_END * (bounds[:, None] - x), bounds[:, None])
            x = np.clip(x + steps, *limits)
        x = np.where(is_discrete, origins + np.rint(x - origins), x)
        values, _, margins = _jets(problem, clause, x)
        is_at_an_end = is_open[:, None] & (np.abs(x - bounds[:, None]) <= 10 * _ON * np.abs(x))
    return x[(values >= -margins).all(axis=1) & ~is_at_an_end.any(axis=(0, 2)) & np.isfinite(x).all(axis=1)]


def _jets(problem: Problem, clause: Sequence[sp.Expr], x: Array) -> tuple[Array, Array, Array]:
    """The functions (k, j), their gradients, and by how much they may miss zero on their surfaces."""
    slopes = [derivative(g, state) for g in clause for state in problem.symbols]
    values, gradients = np.split(vectorised(problem, [*clause, *slopes])(x), [len(clause)], axis=1)
    gradients = gradients.reshape(len(x), len(clause), x.shape[1])
    # A state that only jumps has its exact values.
    shares = np.where(np.isin(problem.states, problem.discrete), ROUNDING, _ON)
    with np.errstate(all="ignore"):
        return values, gradients, np.nan_to_num(np.abs(gradients * x[:, None]), posinf=0) @ shares


def _ranges(problem: Problem) -> tuple[Array, Mask]:
    """The ends (2, states) of the states' intervals, and which of them paths never reach."""
    pairs = [ends(problem, i) for i in range(len(problem.states))]
    bounds = [
        problem.periodic.get(x) or interval(pair) for x, pair in zip(problem.states, pairs, strict=True)
    ]
    is_open = [[bool(end and end.kind in NEVER_REACHED) for end in pair] for pair in pairs]
    return np.array(bounds, dtype=float).T, np.array(is_open).T
