"""The remedy for the error of the mesh: a higher degree, a new mesh, thinner cells or smaller ones."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._model.meshes.simplex import local_edges
from fpsolve._model.meshes.topology import distinct
from fpsolve._pde.adapt import marking, remeshing, stall
from fpsolve._pde.adapt.outcome import Solve
from fpsolve._pde.adapt.question import Question
from fpsolve._pde.adapt.state import State, Stop
from fpsolve._pde.discretisation import Discretisation, OverBudgetError
from fpsolve._pde.estimate.errors import MEANINGLESS
from fpsolve._supervision import deadline

# After so many solves without a digit, and within this share of the budget, the degree is raised to the last.
_BARRIER_SOLVES, _EARLY, _BARRIER_DEGREE = 6, 0.1, 7
# Work (unknowns times linear solves) after which remeshing pays, if the error is still so many times too
# large. Splitting takes over again after so many idle solves.
_REMESH_AFTER, FAR_OFF, _REMESHING_PATIENCE = 100_000, 30, 3
_WEIGHTED_SOLVES = 4  # without a digit, after which the quasi-potential is taken to be a poor weight
_THICK, _IN_THE_LAYER = 1.0, 0.2  # e-folds in a cell, and the share of the error in such cells at an exit
_PATIENCE = 14  # idle solves. It is generous, since grading into a singularity is slow to show, and cheap.
# Ever fewer cells are marked until the mesh fits the budget. It is not worth a solve for less than this
# growth.
_CAUTIONS, _LEAST_GROWTH = (1, 4, 16, 64), 1.15
_BLIND_PATIENCE = 4  # idle solves without a digit, once they are dear
_OF_THE_TIME = 0.8  # that is left, for which a mesh is planned, since a solve that overruns is lost


def finer(question: Question, state: State, solve: Solve, pursued: Mask, targets: Array) -> State:
    errors, budget, coarse = solve.errors, question.budget, state.discretisation
    if question.settings.mesh_size:
        raise Stop("the mesh size is fixed (--mesh-size)")
    # Mesh after mesh gives no digit at a high barrier. Its steep exponential is cheaper at a high degree.
    state = replace(
        state, blind_solves=(state.blind_solves + 1) * (state.worst(errors, errors.mesh) > MEANINGLESS)
    )
    if _is_hopeless(question, state):
        raise Stop(
            f"{state.blind_solves} meshes in a row, of up to {coarse.high.unknowns:,} unknowns, gave no "
            "digit, and refinement has stopped helping. Use --method paths, or give --max-unknowns to go on"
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
    most = min(budget.unknowns, _OF_THE_TIME * state.unknowns_in_time())
    rises = None if idle else _rises_in_a_curved_layer(coarse, by_cell)
    if rises is None and _is_worth_remeshing(state, budget.tol, excess, idle):
        kept = pursued | state.decisive(errors)
        if other := remeshing.remeshed(coarse, solve, kept, targets, most, state.remeshings):
            return replace(state.on(other), remeshings=state.remeshings + 1)
    for caution in _CAUTIONS:
        if (mesh := marking.refined(coarse.mesh, by_cell, caution, rises, question.grades_corners)) is None:
            raise Stop("the cells cannot be made smaller")
        if (fine := coarse.on(mesh, coarse.degree)).high.unknowns <= most:
            break
    is_futile = caution > 1 and fine.high.unknowns < _LEAST_GROWTH * coarse.high.unknowns
    if is_futile or fine.high.unknowns > budget.unknowns:
        if most < budget.unknowns:
            raise deadline.giving_up()
        raise Stop(f"the budget of {budget.limit} is spent")
    return state.on(fine)


def _is_hopeless(question: Question, state: State) -> bool:
    """In space, where the rest of the default budget may take hours. A budget that is given is spent."""
    settings, blind = question.settings, state.errors[len(state.errors) - state.blind_solves :]
    if question.budget.dimension < 3 or settings.max_unknowns or settings.max_memory:
        return False
    idle = stall.idle_solves(state.worst(errors, errors.mesh) for errors in blind)
    return state.work > question.blind_work and idle >= _BLIND_PATIENCE


def _is_worth_remeshing(state: State, tol: float, excess: float, idle: int) -> bool:
    """Not for optional goals alone, since a new mesh may lose what the decisive ones have gained."""
    is_begun = state.discretisation.mesh.coarse.is_adapted
    is_dear = state.work > _REMESH_AFTER and excess > FAR_OFF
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
