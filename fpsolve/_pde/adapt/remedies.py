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
from fpsolve._model.meshes.simplex import local_edges
from fpsolve._model.meshes.topology import distinct
from fpsolve._pde.adapt import box_growth, goals, marking, remeshing, stall
from fpsolve._pde.adapt.outcome import Solve
from fpsolve._pde.adapt.question import Question
from fpsolve._pde.adapt.state import State
from fpsolve._pde.discretisation import Discretisation, OverBudgetError
from fpsolve._pde.estimate.errors import MEANINGLESS
from fpsolve._supervision import deadline

# The linear solves are at fault if they make these shares of the tolerance and of the mesh's error.
_ALGEBRAIC_OF_TOLERANCE, _ALGEBRAIC_OF_MESH = 0.3, 0.5
# The same for rounding, which grows as the cells shrink and so is met early. No pin brings it below the last.
_ROUNDING_OF_TOLERANCE, _ROUNDING_OF_MESH, _LEAST_ROUNDING = 0.1, 0.01, 1e-11
_MOST_PINS, _SAME_WELL = 60, 0.3  # each pin costs two linear solves; nearer than so many scales, two are one
# After so many solves without a digit, and within this share of the budget, the degree is raised to the last.
_BARRIER_SOLVES, _EARLY, _BARRIER_DEGREE = 6, 0.1, 7
# Work (unknowns times linear solves) after which a pilot run pays, and remeshing does, if the error is still
# so many times too large. Splitting takes over again after so many idle solves.
_PILOT_AFTER, _REMESH_AFTER, _FAR_OFF, _REMESHING_PATIENCE = 50_000, 100_000, 30, 3
_WEIGHTED_SOLVES = 4  # without a digit, after which the quasi-potential is taken to be a poor weight
_THICK, _IN_THE_LAYER = 1.0, 0.2  # e-folds in a cell, and the share of the error in such cells at an exit
_PATIENCE = 14  # idle solves. It is generous, since grading into a singularity is slow to show, and cheap.
# Ever fewer cells are marked until the mesh fits the budget. It is not worth a solve for less than this
# growth.
_CAUTIONS, _LEAST_GROWTH = (1, 4, 16, 64), 1.15
_OF_THE_TIME = 0.8  # that is left, for which a mesh is planned, since a solve that overruns is lost


class Stop(Exception):
    """Refinement can go no further. The message says why."""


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
    if not state.is_piloted and state.work > _PILOT_AFTER and state.worst(errors) > _FAR_OFF * tol:
        state = replace(state, is_piloted=True)
        if not state.infinite and (box := question.covered(discretisation.box)):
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
        following = _finer(question, judged, solve, pursued, targets)
    if following is None:
        raise Stop(f"the budget of {question.budget.limit} is spent")
    if following.discretisation.high.unknowns > _in_time(state):
        raise deadline.giving_up()
    return following


def _untrimmed(question: Question, state: State, solve: Solve, pursued: Mask) -> Discretisation:
    """The level set has proved too small, so the whole box takes its place."""
    whole, budget = replace(state.discretisation, box=state.discretisation.box.untrimmed()), question.budget
    kept, targets = pursued | state.decisive(solve.errors), np.full(len(pursued), budget.tol)
    same = remeshing.remeshed(whole, solve, kept, targets, budget.unknowns)
    return same or question.discretise(whole.box, whole.degree)


def _in_time(state: State) -> float:
    """The unknowns of the largest solve that may yet finish. A larger one costs no less for each."""
    return deadline.affordable(min(state.paces, default=0.0))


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


def _is_worth_remeshing(state: State, tol: float, excess: float, idle: int) -> bool:
    """Not for optional goals alone, since a new mesh may lose what the decisive ones have gained."""
    is_begun = state.discretisation.mesh.coarse.is_adapted
    is_dear = state.work > _REMESH_AFTER and excess > _FAR_OFF
    return (is_begun or is_dear) and idle < _REMESHING_PATIENCE and state.worst(state.errors[-1]) > tol


def _rises_in_a_curved_layer(discretisation: Discretisation, excesses: Array) -> Array | None:
    """Those of the quasi-potential along the edges, if much of the error is in its layer at a curved exit.

    Mmg makes thin cells there only by making them short, and in space that takes too many.
    """
    mesh, barrier = discretisation.mesh, discretisation.box.barrier
    if not barrier or mesh.dimension < 3:
        return None
    corners = discretisation.high.nodes[:, : mesh.dimension + 1].reshape(-1, mesh.dimension)
    first, numbers = distinct(corners)
    levels = barrier.exponent(discretisation.chart.stretch(corners[first]))[numbers]
    rises = np.ptp(levels.reshape(-1, mesh.dimension + 1)[:, local_edges(mesh.dimension)], axis=2)
    in_the_layer = mesh.is_curved & (rises.max(axis=1) > _THICK)
    share = discretisation.high.shares(excesses.sum(axis=1))[in_the_layer].sum()
    return rises if discretisation.high.total(share) > _IN_THE_LAYER else None


def _finer(question: Question, state: State, solve: Solve, pursued: Mask, targets: Array) -> State:
    errors, budget, coarse = solve.errors, question.budget, state.discretisation
    if question.settings.mesh_size:
        raise Stop("the mesh size is fixed (--mesh-size)")
    # Mesh after mesh gives no digit at a high barrier. Its steep exponential is cheaper at a high degree.
    state = replace(
        state, blind_solves=(state.blind_solves + 1) * (state.worst(errors, errors.mesh) > MEANINGLESS)
    )
    if coarse.box.barrier and state.blind_solves >= _WEIGHTED_SOLVES:
        with suppress(OverBudgetError):
            return State(question.discretise(replace(coarse.box, barrier=None)))
    may_rise = question.settings.degree is None and coarse.degree < _BARRIER_DEGREE and budget.dimension == 2
    is_early = coarse.high.unknowns < _EARLY * budget.unknowns
    if may_rise and is_early and len(coarse.box.pins) and state.blind_solves >= _BARRIER_SOLVES:
        return state.on(coarse.on(coarse.mesh, _BARRIER_DEGREE))

    excess = (errors.relative(errors.mesh + errors.oscillation) / targets)[pursued].max()
    state = replace(state, excesses=() if state.worst(errors) > MEANINGLESS else (*state.excesses, excess))
    if (idle := stall.idle_solves(state.excesses)) > _PATIENCE:
        raise Stop("refinement has stopped helping")
    # While the error stalls, the two ways to meet oscillations take turns.
    at_source = question.oscillations_travel or idle % 2 == 1
    by_cell = marking.excesses(solve.assessment, errors, pursued, targets, at_source)
    if not by_cell.shape[1] and (errors.truncation > errors.rounding + errors.other)[pursued].any():
        raise Stop("the tails reach further than floating point can follow")
    if not by_cell.shape[1]:
        raise Stop("rounding errors are larger")
    most = min(budget.unknowns, _OF_THE_TIME * _in_time(state))
    rises = None if idle else _rises_in_a_curved_layer(coarse, by_cell)
    if rises is None and _is_worth_remeshing(state, budget.tol, excess, idle):
        other = remeshing.remeshed(coarse, solve, pursued | state.decisive(errors), targets, most)
        if other:
            return state.on(other)
    for caution in _CAUTIONS:
        if (mesh := marking.refined(coarse.mesh, by_cell, caution, rises)) is None:
            raise Stop("the cells cannot be made smaller")
        if (fine := coarse.on(mesh, coarse.degree)).high.unknowns <= most:
            break
    is_futile = caution > 1 and fine.high.unknowns < _LEAST_GROWTH * coarse.high.unknowns
    if is_futile or fine.high.unknowns > budget.unknowns:
        if most < budget.unknowns:
            raise deadline.giving_up()
        raise Stop(f"the budget of {budget.limit} is spent")
    return state.on(fine)
