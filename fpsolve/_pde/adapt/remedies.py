"""What to change after a solve that missed a goal.

Each cause of error has its remedy, and they are tried in this order: a direct solver for the algebraic error,
another pin for rounding, a wider box for the truncation, and a higher degree or other cells for the mesh. A
solve that proves dear starts again, once, from the cover that a pilot run gives.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._pde.adapt import box_growth, goals, remeshing
from fpsolve._pde.adapt.finer import FAR_OFF, finer
from fpsolve._pde.adapt.outcome import Solve
from fpsolve._pde.adapt.question import Question
from fpsolve._pde.adapt.state import State, Stop
from fpsolve._pde.discretisation import Discretisation, OverBudgetError
from fpsolve._supervision import deadline

# The linear solves are at fault if they make these shares of the tolerance and of the mesh's error.
_ALGEBRAIC_OF_TOLERANCE, _ALGEBRAIC_OF_MESH = 0.3, 0.5
# The same for rounding, which grows as the cells shrink and so is met early. No pin brings it below the last.
_ROUNDING_OF_TOLERANCE, _ROUNDING_OF_MESH, _LEAST_ROUNDING = 0.1, 0.01, 1e-11
_MOST_PINS, _SAME_WELL = 60, 0.3  # each pin costs two linear solves; nearer than so many scales, two are one
# Work (unknowns times linear solves) after which a pilot run pays, if the error is still far off.
_PILOT_AFTER = 50_000


def remedied(question: Question, state: State, solve: Solve) -> State | None:
    """The state to solve on next, or None when every goal is met or given up."""
    errors, tol, discretisation = solve.errors, question.budget.tol, state.discretisation
    state = replace(
        state,
        optional_solves=state.optional_solves + (state.worst(errors) <= tol),
        abandoned=state.abandoned | goals.idle(state, tol, state.work > question.optional_work),
    )
    if not (pursued := goals.pursued(state, question.budget)).any():
        return None
    least = np.maximum(_ALGEBRAIC_OF_TOLERANCE * tol, _ALGEBRAIC_OF_MESH * errors.relative(errors.mesh))
    if solve.solvers.iterative and (errors.relative(errors.algebraic) > least)[pursued].any():
        if not solve.solvers.can_afford_direct(discretisation.high.unknowns):
            raise Stop("the Krylov solver cannot give so many digits; --max-memory would let MUMPS do it")
        return replace(state, direct=True)
    if (pin := _another_pin(solve, pursued, tol)) is not None:
        return state.on(discretisation.with_pins(np.vstack([discretisation.box.pins, pin])))
    if not state.is_piloted and state.work > _PILOT_AFTER and state.worst(errors) > FAR_OFF * tol:
        state = replace(state, is_piloted=True)
        # No pilot's paths go as far as a heavy tail counts, so their cover would undo the growth.
        is_light = not (state.infinite or discretisation.box.shows_heavy_tail)
        if is_light and (box := question.covered(discretisation.box)):
            with suppress(OverBudgetError):
                return State(question.discretise(box), is_piloted=True)
    judged, faces, targets = box_growth.judged(question, state, solve.assessment, pursued)
    if judged.infinite != state.infinite and discretisation.mesh.coarse.is_whole:
        return judged
    if not (pursued := pursued & ~errors.among(judged.abandoned)).any():
        return None
    following = None
    if faces.any() and (discretisation.box.has_windows or not discretisation.mesh.coarse.is_whole):
        with suppress(OverBudgetError):
            following = state.in_new_box(_untrimmed(question, state, solve, pursued))
    elif faces.any():
        grown = discretisation.box.untrimmed().grown(question.region.generator.chart, faces)
        question.check_growth(discretisation.box, grown)
        with suppress(OverBudgetError):
            following = judged.in_new_box(question.discretise(grown, discretisation.degree))
    else:
        following = finer(question, judged, solve, pursued, targets)
    if following is None:
        raise Stop(f"the budget of {question.budget.limit} is spent")
    if following.discretisation.high.unknowns > state.unknowns_in_time():
        raise deadline.giving_up()
    return following


def _untrimmed(question: Question, state: State, solve: Solve, pursued: Mask) -> Discretisation:
    """The level set has proved too small, so the whole box takes its place."""
    whole, budget = replace(state.discretisation, box=state.discretisation.box.untrimmed()), question.budget
    kept, targets = pursued | state.decisive(solve.errors), np.full(len(pursued), budget.tol)
    same = remeshing.remeshed(whole, solve, kept, targets, budget.unknowns)
    return same or question.discretise(whole.box, whole.degree)


def _another_pin(solve: Solve, pursued: Mask, tol: float) -> Array | None:
    """Rounding errors gather in a well that has no pin."""
    errors, discretisation = solve.errors, solve.assessment.discretisation
    mesh, box, rounding = discretisation.mesh, discretisation.box, errors.relative(errors.rounding)
    rounding = np.where(pursued & (rounding > _ROUNDING_OF_MESH * errors.relative(errors.mesh)), rounding, 0)
    if rounding.max() < max(_ROUNDING_OF_TOLERANCE * tol, _LEAST_ROUNDING) or len(box.pins) >= _MOST_PINS:
        return None
    by_cell = solve.assessment.goals[errors.quantities[rounding.argmax()]].indicators.rounding
    centre = mesh.corners[by_cell.argmax()].mean(axis=0).tolist() if len(by_cell) else []
    pin = discretisation.chart.stretch(
        np.array(max(mesh.comm.allgather((by_cell.max(initial=-1), centre)))[1])
    )
    return None if (np.abs(box.pins - pin) < _SAME_WELL * box.scale).all(axis=1).any() else pin
