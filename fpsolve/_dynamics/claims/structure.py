"""Claims that there is no stationary density, from the formulas alone and for any number of states."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import sympy as sp

from fpsolve._arrays import Array
from fpsolve._dynamics.boundaries.faces import Face, stops_of
from fpsolve._dynamics.boundaries.feller import Boundary, BoundaryKind, ends
from fpsolve._dynamics.boundaries.signs import kept_signs, log_coefficients, stuck_at_zero
from fpsolve._dynamics.claims import access, on_a_line, switching
from fpsolve._dynamics.claims.claim import Cause, Claim
from fpsolve._dynamics.claims.on_a_line import ASK_EXIT
from fpsolve._dynamics.flow.orbits import Undecided
from fpsolve._dynamics.flow.system import System
from fpsolve._dynamics.invasion.averages import RATE_TOLERANCE, Solver
from fpsolve._dynamics.invasion.face import Restriction
from fpsolve._dynamics.jumps.departures import may_change
from fpsolve._errors import FpsolveError
from fpsolve._intervals.algebra import exact
from fpsolve._model.asymptotics.expansion import period
from fpsolve._model.asymptotics.series import Indeterminate
from fpsolve._model.parse.names import in_words
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import Average
from fpsolve._model.regimes import diffusing
from fpsolve._model.symbolic.calculus import derivative, symbols_in
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.sparse import nonzero

_FORMULAS = "the formulas"
_BESIDE = 1e-6  # of the way from a face to the start, for paths that are to show that it absorbs


def obstructions(problem: Problem, solver: Solver) -> Iterator[Claim]:
    """`solver` is for problems with fewer states."""
    for claim in _obstructions(problem, solver):
        angles = [s for s in claim.states if claim.cause == Cause.TRANSIENCE and _repeats(problem, s)]
        advice = "".join(
            f"If {state} wraps round, as an angle does, list it under [periodic]. " for state in angles
        )
        yield replace(claim, advice=advice + claim.advice)


def _obstructions(problem: Problem, solver: Solver) -> Iterator[Claim]:
    for state in stuck_at_zero(problem):
        reason, advice = f"{state} starts at zero and stays there", "Start it above zero."
        yield Claim(Cause.ABSORPTION, [state], reason, _FORMULAS, True, advice, limits={state: 0.0})
    is_clock = len(problem.states) == 1 and _turns(problem, 0)
    variances = (exact(problem, problem.covariance[i, i]) for i in range(len(problem.states)))
    if not any(variances) and not problem.jumps and not is_clock:
        reason = f"there is no noise on {in_words(problem.states)}, so the law stays a point"
        yield Claim(Cause.DEGENERATE_NOISE, problem.states, reason, _FORMULAS, True)
    if problem.mesh:
        return
    yield from on_a_line.obstructions(problem)
    yield from switching.closed_regimes(problem)
    for i in diffusing(problem) if len(problem.states) > 1 or problem.delays or problem.jumps else ():
        yield from filter(None, (absorbing_face(problem, i, end) for end in ends(problem, i) if end))
        yield from filter(None, [unrestrained(problem, i, solver) or noiseless(problem, i)])
    if problem.jumps or problem.periodic:
        yield from switching.extinction(problem, solver)
    yield from switching.growth(problem)


def _turns(problem: Problem, i: int) -> bool:
    """Whether a periodic state goes round for ever. Its law is then the average over time."""
    return problem.states[i] in problem.periodic and access.never_vanishes(problem, problem.drift[i])


def _samples(problem: Problem) -> Array:
    return access.samples(problem)[:, : len(problem.states)]


def absorbing_face(problem: Problem, i: int, end: Boundary, with_exits: bool = False) -> Claim | None:
    """Proved if the face is invariant, is reached opposite the start, and paths can get near it there."""
    face, state = Face(problem, i, end.value, end.side), problem.states[i]
    if end.kind != BoundaryKind.ABSORBING or problem.delays or face.is_noiseless:
        return None
    start, values = np.array(list(problem.start.values())), access.way(problem.start[state], end.value)
    others = np.vstack([start, _samples(problem)[::10]])
    ways = np.where(np.arange(len(start)) == i, values[:, None], others[:, None])
    stops = stops_of(problem, with_exits)
    if vectorised(problem, stops)(ways).any(axis=(1, 2)).all():
        return None
    if may_change(problem, state, np.where(np.arange(len(start)) == i, end.value, others)).any():
        return None
    is_near, is_reached = access.is_passable(problem, ways[0], stops), False
    with suppress(Indeterminate):
        is_reached = face.test(*face.series(np.append(start, 0.0))).is_reached
    there = [exact(problem, f).xreplace({end.symbol: exact(problem, end.root)}) for f in face.coefficients]
    reason, advice = on_a_line.absorption(state, end.value)
    origin = np.where(np.arange(len(start)) == i, end.value + _BESIDE * (start - end.value), start)
    is_proved = is_near and is_reached and not problem.jumps and all(sp.expand(f) == 0 for f in there)
    grounds = f"Feller's test at {end.value:.6g}"
    return Claim(
        Cause.ABSORPTION,
        [state],
        reason,
        grounds,
        is_proved,
        advice,
        limits={state: end.value},
        origin=origin if is_near else None,
    )


def noiseless(problem: Problem, i: int) -> Claim | None:
    """A state without noise has no density if it follows no other, or if it only ever moves one way."""
    face, state = Face(problem, i, 0.0, 1), problem.states[i]
    if exact(problem, face.coefficients[1]) != 0 or _turns(problem, i):
        return None
    if any(state in jump.to for jump in problem.jumps.values()):
        return None
    if not face.is_coupled:
        reason = f"the noise never reaches {state}, so the law lies on a set of lower dimension"
        return Claim(Cause.DEGENERATE_NOISE, [state], reason, _FORMULAS, True, "Eliminate that state.")
    signs = np.sign(vectorised(problem, [problem.drift[i]])(_samples(problem)))
    is_one_way = not ((signs > 0).any() and (signs < 0).any()) and state not in problem.periodic
    if is_one_way and access.never_vanishes(problem, problem.drift[i]):
        reason = f"{state} has no noise, and can only {'grow' if (signs > 0).any() else 'fall'}"
        return Claim(Cause.TRANSIENCE, [state], reason, "the sign of its drift", True, ASK_EXIT)
    return None


def unrestrained(problem: Problem, i: int, solver: Solver) -> Claim | None:
    """If a shift of a state or its logarithm changes no coefficient, no one law can be finite.

    A shift by a period does as well, provided that paths can pass from one period to the next.
    """
    state = problem.states[i]
    if any(delay.state == i for delay in problem.delays) or state in problem.periodic:
        return None
    if not _formulas_of(problem, i):
        return Claim(
            Cause.TRANSIENCE,
            [state],
            _motion(problem, i, solver),
            f"the formulas, none of which {state} changes",
            True,
            ASK_EXIT,
        )
    if not _repeats(problem, state) or any(ends(problem, i)):
        return None
    # Its own noise carries it across, or that of a state which is its velocity.
    velocities = [
        k
        for k, v in enumerate(problem.symbols)
        if (problem.drift[i] / v).free_symbols <= set(problem.parameter_symbols)
    ]
    movers = [i, *(k for k in velocities if not any(ends(problem, k)) and not problem.walls)]
    is_proved = any(access.never_vanishes(problem, problem.covariance[k, k]) for k in movers)
    reason = f"the model is periodic in {state}, so nothing holds {state} back"
    return Claim(Cause.TRANSIENCE, [state], reason, "that symmetry", is_proved, ASK_EXIT)


def _formulas_of(problem: Problem, i: int) -> list[sp.Basic]:
    """All that a shift of a state, or of its logarithm, may change."""
    x, sign, (drift, noise) = problem.symbols[i], kept_signs(problem)[i], log_coefficients(problem)
    formulas = [*drift, *nonzero(noise), *problem.walls.values()]
    for jump in problem.jumps.values():
        moves = {state: target for state, target in jump.to.items() if state != x.name}
        own = jump.to.get(x.name, x)
        formulas += [jump.formulas[0], *moves.values(), own / x if sign else own - x]
    return [f for f in formulas if x in symbols_in(f)]


def _repeats(problem: Problem, state: str) -> bool:
    """Whether the model holds a state only within sines and cosines that have a common period."""
    i = problem.states.index(state)
    x, formulas = problem.symbols[i], _formulas_of(problem, i)
    waves = (w for f in formulas for w in f.atoms(sp.sin, sp.cos))
    plain = {w: sp.Dummy() for w in waves if not derivative(w.args[0], x).has(*problem.symbols)}
    if kept_signs(problem)[i] or state in problem.periodic or any(f.xreplace(plain).has(x) for f in formulas):
        return False
    is_walled = any(wall.has(x) for wall in problem.walls.values())
    return bool(formulas) and not is_walled and bool(period(formulas, x, problem.parameters))


def _motion(problem: Problem, i: int, solver: Solver) -> str:
    """Of a state that nothing depends on, at the mean of its drift."""
    state, is_log = problem.states[i], kept_signs(problem)[i]
    speed = exact(problem, log_coefficients(problem)[0][i])
    if problem.jumps or (problem.periodic and not speed.is_number):
        return f"nothing holds {state} back, since a {'factor' if is_log else 'shift'} changes no formula"
    if not speed.is_number:
        try:
            rest = [k for k in range(len(problem.states)) if k != i]
            others = Restriction(System(problem), []).problem(rest, {"its drift": speed})
            mean = solver(others, RATE_TOLERANCE)[Average("its drift")]
        except (FpsolveError, Undecided):
            return f"nothing holds {state} back"
        speed = mean.value if abs(mean.value) > mean.error else 0.0
    if speed == 0:
        return f"{state} escapes to infinity on ever longer excursions, unless the other states determine it"
    if is_log:
        fate = "grows without bound" if speed > 0 else "dies out"
        return f"{state} {fate}, exponentially, at the rate {abs(float(speed)):.4g}"
    return (
        f"{state} escapes to {'+' if speed > 0 else '-'}infinity, at the mean speed {abs(float(speed)):.4g}"
    )
