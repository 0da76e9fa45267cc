"""A second line of evidence for what the simulator saw, from the formulas and for any number of states.

A slow state feels the mean of its coefficients over the law of the others (R. Khasminskii, 1968, On the
averaging principle for Itô's equations, Kybernetika 4). So Feller's test is made with those means, over the
points where the paths ended. States that escape together show in the flow without noise.
"""

from __future__ import annotations

import math

import numpy as np

from fpsolve._arrays import Array
from fpsolve._dynamics.boundaries.faces import Face
from fpsolve._dynamics.boundaries.feller import BoundaryKind, end_faces
from fpsolve._dynamics.claims.claim import Cause, Claim
from fpsolve._dynamics.flow.orbits import Unbounded, Undecided, follow
from fpsolve._dynamics.flow.system import System
from fpsolve._dynamics.jumps.departures import may_change
from fpsolve._model.asymptotics.series import Indeterminate, mean
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.evaluate import vectorised

_SAMPLES, _STEPS = 128, 2000  # of the points, and of the flow


def second_line(problem: Problem, claim: Claim) -> str | None:
    """Grounds that bear out a claim of the paths, whose `origin` has the points (k, n) where they ended."""
    assert claim.origin is not None
    points, states = claim.origin[:_SAMPLES], [problem.states.index(state) for state in claim.states]
    if claim.cause == Cause.DEGENERATE_NOISE:
        return "the formulas at the points that were visited"
    if problem.depends_on_time and claim.cause == Cause.LONG_SURVIVAL:
        return None
    if problem.jumps or problem.periodic or (problem.exit_rates and claim.cause == Cause.LONG_SURVIVAL):
        return _at_rest(problem, claim, points)
    if claim.cause == Cause.ABSORPTION:
        variances = [problem.covariance[i, i] for i in states]
        there, first = (
            abs(vectorised(problem, variances)(x)) for x in (points, list(problem.start.values()))
        )
        return "the noise, which vanishes there" if (there <= 1e-20 * first).all() else None
    for i in states:
        for end, face in end_faces(problem, i):
            moved = face.side * (points[:, i] - problem.start[problem.states[i]]) > 0
            if end and end.kind == BoundaryKind.ABSORBING and (points[:, i] == face.value).any():
                return f"Feller's test at {face.value:.6g}"
            if moved.any() and _keeps_paths(face, points[moved]):
                return "Feller's test with the mean coefficients"
    return None if problem.delays else _flow(problem)


def _at_rest(problem: Problem, claim: Claim, points: Array) -> str | None:
    """Feller's test knows nothing of jumps. But the formulas still show a point at which nothing happens."""
    rows = [problem.states.index(state) for state in claim.states]
    formulas = [f for i in rows for f in (problem.drift[i], problem.covariance[i, i])]
    formulas += problem.exit_rates.values() if claim.cause == Cause.LONG_SURVIVAL else ()
    moves = [vectorised(problem, formulas)(points).any(axis=1)]
    moves += [may_change(problem, state, points) for state in claim.states]
    return None if np.any(moves, axis=0).all() else "the formulas, by which nothing moves there"


def _keeps_paths(face: Face, points: Array) -> bool:
    """Whether the end attracts, or the speed measure is infinite there."""
    delayed = points[:, [delay.state for delay in face.problem.delays]]
    samples = np.column_stack([points, delayed, np.zeros(len(points))])
    try:
        drift, variance = map(mean, zip(*map(face.series, samples), strict=True))
        if variance.is_zero:
            return drift.sign != -face.side and (math.isinf(face.value) or drift.limit == 0)
        return not face.test(drift, variance).lets_paths_settle
    except Indeterminate:
        return False


def _flow(problem: Problem) -> str | None:
    system = System(problem)
    try:
        follow(system, range(len(system.states)), [], _STEPS)
    except Unbounded:
        return "the flow without noise"
    except Undecided:
        pass
    return None
