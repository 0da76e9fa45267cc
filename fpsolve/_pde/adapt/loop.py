"""Solve, estimate, mark, refine: until every goal meets the tolerance, or no remedy is left.

The loop keeps the best solve. Each pass takes a `State` and gives the next one.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from fpsolve._errors import InputError, SolverError
from fpsolve._pde.adapt import workspace
from fpsolve._pde.adapt.outcome import Outcome, Solve
from fpsolve._pde.adapt.question import Question
from fpsolve._pde.adapt.remedies import remedied
from fpsolve._pde.adapt.state import State, Stop
from fpsolve._pde.discretisation import Discretisation
from fpsolve._pde.estimate.errors import Errors
from fpsolve._pde.solvers.linear import Solvers
from fpsolve._pde.truncation.box import Box
from fpsolve._supervision import deadline, progress

_MOST_SOLVES = 120  # which ends a hopeless run
_UNSUITED = 30  # tolerances. An earlier mesh that errs by more would cost more to mend than to replace.


def refine(
    question: Question, first_box: Callable[[], Box], earlier: Discretisation | None, frozen: bool = False
) -> Outcome:
    """Start from an `earlier` discretisation if there is one, and if `frozen` stay with the first."""
    # On several ranks, PETSc keeps what an interrupted solve left, and its communicators, until it is told.
    PETSc.garbage_cleanup(question.settings.comm)
    began, tol = time.perf_counter(), question.budget.tol
    if earlier is None or (
        earlier.high.unknowns > question.budget.unknowns and not question.settings.mesh_size
    ):
        earlier = None
        progress.note(f"{question.name}: finding the domain and its first mesh")
    state, best, history = State(earlier) if earlier else _first(question, first_box()), None, []
    reason = "the mesh is frozen" if frozen else f"{_MOST_SOLVES} refinements were not enough"
    try:
        for _ in range(_MOST_SOLVES):
            state, solve = _solved(question, state)
            worst, unknowns = state.worst(solve.errors), state.discretisation.high.unknowns
            history.append({"work": unknowns, "seconds": time.perf_counter() - began, "error": worst})
            if best is None or worst <= max(state.worst(best.errors), tol):
                best = solve
                _show(question, state, solve.errors)
            if frozen:
                break
            if earlier and not worst < _UNSUITED * tol:
                state, earlier, best = _first(question, first_box(), earlier.degree), None, None
            elif following := remedied(question, state, solve):
                state = following
            else:
                best = solve
                break
            del solve  # so that its arrays do not outlive it into the next
    except (Stop, SolverError) as stop:
        if best is None:
            raise
        reason = str(stop).rstrip(".")
    except InputError as error:
        # The formulas have passed their checks, so far out it is mostly floating point that gives way.
        if best is None or not state.boxes:
            raise
        reason = f"in a wider domain {str(error).partition('. ')[0].rstrip('.')}"
    except deadline.OutOfTime:
        if best is None:
            raise
        reason = f"{deadline.name()} allows no more"
    if not question.settings.is_nested:
        deadline.secure()
    assert best is not None
    workspace.keep(question, best.assessment.discretisation)
    return Outcome(best, state, history, reason)


def _first(question: Question, box: Box, degree: int | None = None) -> State:
    """In space even the first mesh of a box costs more than a pilot run."""
    is_piloted = question.budget.dimension > 2
    return State(
        question.discretise(is_piloted and question.covered(box) or box, degree), is_piloted=is_piloted
    )


def _show(question: Question, state: State, errors: Errors) -> None:
    """The first quantity that counts, and the one that is furthest from its tolerance."""
    decisive = np.flatnonzero(state.decisive(errors))
    if question.settings.is_nested or not len(decisive):
        return
    relative = errors.relative(errors.total)
    bars = np.where(errors.is_meaningful, errors.total, np.inf)
    shown = dict.fromkeys([decisive[0], decisive[relative[decisive].argmax()]])
    progress.best((errors.quantities[k].name, errors.values[k], bars[k]) for k in shown)


def _solved(question: Question, state: State) -> tuple[State, Solve]:
    discretisation, unknowns = state.discretisation, state.discretisation.high.unknowns
    progress.report(f"{question.name}: solving with {unknowns:,} unknowns")
    deadline.check()
    began = deadline.clock()
    solvers = Solvers(question.budget, question.settings.petsc_options, state.weakest)
    solvers.force_direct = state.direct and solvers.can_afford_direct(unknowns)
    try:
        assessment = question.assess(discretisation, solvers, state.infinite, state.abandoned)
    except SolverError:
        if not (solvers.iterative and solvers.can_afford_direct(unknowns)):
            raise
        solvers.force_direct, solvers.iterative = True, False
        assessment = question.assess(discretisation, solvers, state.infinite, state.abandoned)
    last = state.errors[-1] if state.errors else None
    errors = Errors.of(
        assessment.goals, discretisation.high, last, question.is_smooth, discretisation.algebraic_ends
    )
    errors = errors.after(state.former, is_first=last is None)
    state = replace(
        state.on(assessment.discretisation),
        direct=solvers.force_direct,
        weakest=solvers.weakest,
        paces=(*state.paces[-1:], (deadline.clock() - began) / unknowns),
        work=state.work + solvers.work,
        infinite=state.infinite | assessment.infinite,
        errors=(*state.errors, errors),
    )
    return state, Solve(assessment, errors, solvers)
