"""The tails of a state that others act on, by Feller's test with those held at sampled values.

A power tail may begin beyond any box and any path, and a cut-off may come after both. The formulas show
either. That is no theorem, since the others move.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from fpsolve._dynamics.boundaries.faces import Face, near_start, stops_of
from fpsolve._dynamics.boundaries.feller import BoundaryKind, end_faces
from fpsolve._dynamics.boundaries.integrals import FellerTest
from fpsolve._dynamics.claims import access
from fpsolve._dynamics.claims.claim import Cause, Claim
from fpsolve._model.asymptotics.series import ONE, Indeterminate, Order
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import Covariance, Mean, QuantityOfInterest

_SAMPLES = 24


def _infinities(problem: Problem) -> Iterator[Face]:
    for i, x in enumerate(() if problem.mesh or problem.delays or problem.jumps else problem.symbols):
        if x.name not in problem.periodic and not any(wall.has(x) for wall in problem.walls.values()):
            yield from (face for end, face in end_faces(problem, i) if not end)


def _tests(face: Face) -> Iterator[FellerTest]:
    """The first is near the start. Raises `Indeterminate`."""
    yield face.test(*face.series(near_start(face.problem)[0]))
    for sample in access.samples(face.problem)[:_SAMPLES]:
        yield face.test(*face.series(sample))


def are_cut_off(problem: Problem) -> bool:
    """Whether every state with noise is pulled back from infinity faster than any power tail allows."""
    try:
        faces = [face for face in _infinities(problem) if not face.is_noiseless]
        return bool(faces) and all(
            test.is_steep and not test.attracts for face in faces for test in _tests(face)
        )
    except Indeterminate:
        return False


def times_are_cut_off(problem: Problem) -> bool:
    """Whether every remote end that no boundary hides sends paths, or their logarithms, steadily back.

    The exit time then has an exponential tail, however late that sets in.
    """
    stops = stops_of(problem)
    faces = [
        face
        for i in range(0 if problem.mesh or problem.jumps else len(problem.states))
        for end, face in end_faces(problem, i)
        if (not end or end.kind == BoundaryKind.UNREACHABLE) and problem.states[i] not in problem.periodic
    ]
    try:
        faces = [
            f
            for f in faces
            if not f.is_noiseless and not any(map(f.expansion(near_start(problem)[0]).holds, stops))
        ]
        tests = (test for face in faces for test in _tests(face))
        return bool(faces) and all(
            test.lets_paths_settle and (test.is_steep or test.return_time.a == 0) for test in tests
        )
    except Indeterminate:
        return False


def heavy_tails(problem: Problem) -> Iterator[Claim]:
    """Of the states whose power tail is the same whatever the others are, and that leave those bounded."""
    claimed = set()
    for face in (face for face in _infinities(problem) if face.is_coupled and not face.is_noiseless):
        state, others = problem.states[face.state], np.arange(len(problem.states)) != face.state
        rows = [
            f for k in np.flatnonzero(others).tolist() for f in (problem.drift[k], problem.covariance[k, k])
        ]
        with suppress(Indeterminate):
            first, expansion = next(tests := _tests(face)), face.expansion(near_start(problem)[0])
            if state in claimed or not first.has_mean() or first.has_mean(Order(a=-2.0)):
                continue
            if all(expansion(f).bound >= ONE for f in rows) and all(
                test.speed == first.speed for test in tests
            ):
                quantities: dict[QuantityOfInterest, float] = {Covariance(state, state): math.inf}
                quantities |= {} if first.has_mean(Order(a=-1.0)) else {Mean(state): face.value}
                reason, grounds = (
                    f"the density's tail in {state} is too heavy",
                    "Feller's test with the other states held",
                )
                claimed.add(state)
                yield Claim(Cause.HEAVY_TAIL, [state], reason, grounds, quantities=quantities)
