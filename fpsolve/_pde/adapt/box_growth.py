"""When to move a face of the box outward, and when a quantity that follows it is infinite.

A face moves once a goal's truncation error there is both too large and known better than the mesh's own error
could fake. Growing restarts from a coarse mesh, so it is not done on a suspicion.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np

from fpsolve._arrays import TINY, Array, Mask
from fpsolve._pde.adapt.question import Assessment, Quantities, Question
from fpsolve._pde.adapt.state import State
from fpsolve._pde.estimate.divergence import ACCURACY, diverges
from fpsolve._pde.truncation.box import exponential

_TOO_LARGE = 0.3  # of the tolerance, for a truncation error
_AIM = 0.7  # of the error wanted, which leaves the rest to the truncation
# Oscillations count 0.3 towards a truncation error. About the whole of them is taken off one in doubt.
_OSCILLATIONS = 3
_RESOLVED = 0.1  # a mesh's error below this share of the truncation's, or of the value, cannot be faking it
_FAKED = 50  # nor can a stalled one that is not so many times larger
# A quantity may be infinite if the truncation holds the first share of it, and then the mesh is to measure
# its growth well. It is tested for that from the second, once the mesh is within the third times the
# accuracy.
_SUSPECT, _TESTED, _NEARLY = 0.03, 0.01, 3
# A face moves for these shares of the tolerance or of the truncation error, but never for less than the last.
_OF_TOLERANCE, _OF_ERROR, _LEAST_SHARE = 0.05, 0.1, 1e-3
_OPTIONAL_GROWTHS = 2  # for the sake of optional goals alone, since each restarts the refinement
_OF_THE_GAP = 0.3  # in time, a smooth tail with this share of the error is believed before any refinement
_PATIENCE = 2  # idle solves, after which an error is taken not to be the mesh's


def judged(
    question: Question, state: State, assessment: Assessment, pursued: Mask
) -> tuple[State, Mask, Array]:
    """The state with what was found, the faces (2, n) to move, and the relative errors to refine to."""
    errors, box, tol = state.errors[-1], state.discretisation.box, question.budget.tol
    tail, mesh = errors.relative(errors.truncation), errors.relative(errors.mesh)
    by_face = _real_tails(state, assessment, mesh > np.maximum(_RESOLVED * tail, tol))
    real = errors.relative(by_face.sum(axis=0))
    large = pursued & (real > _TOO_LARGE * tol)
    suspect = (tail > _SUSPECT) & (bool(state.boxes) and question.may_diverge)
    needed = np.maximum(np.where(suspect, ACCURACY[len(box.scale)], np.minimum(tail / 2, _RESOLVED)), tol)
    stalled = state.idle_solves(lambda each: each.mesh, state.errors) >= _PATIENCE
    stalled &= mesh < np.minimum(
        _FAKED * tail, np.maximum(_RESOLVED, tail if question.oscillations_travel else 0)
    )
    # In time the lower degree absorbs at the truncation, so the tail itself shows as an error of the mesh.
    if question.oscillations_travel:
        is_smooth = errors.oscillation < _RESOLVED * errors.truncation
        stalled |= is_smooth & (real > (_RESOLVED if state.errors[1:] else _OF_THE_GAP) * mesh)
        large |= pursued & stalled & (real > _RESOLVED * mesh)
    believed = large & (bool(question.settings.mesh_size) | stalled | (mesh <= needed))
    if (pursued & ~errors.optional).any():
        believed &= ~errors.optional
    if not (believed & ~errors.optional).any():
        if state.optional_growths >= _OPTIONAL_GROWTHS:
            given_up = compress(errors.quantities, large & errors.optional)
            state, believed = replace(state, abandoned=state.abandoned.union(given_up)), believed & False
        state = replace(state, optional_growths=state.optional_growths + bool(believed.any()))
    if believed.any():
        magnitudes = {
            quantity: goal.magnitude or abs(goal.value) for quantity, goal in assessment.goals.items()
        }
        later = replace(state, boxes=(*state.boxes, (box, magnitudes)))
        infinite = _infinite(question, later, assessment, by_face)
        state = later if infinite == state.infinite else replace(state, infinite=infinite)
    shares, real = by_face[:, believed] / np.maximum(by_face[:, believed].sum(axis=0), TINY), real[believed]
    faces = (shares * real > np.minimum(_OF_TOLERANCE * tol, _OF_ERROR * real)) & (shares > _LEAST_SHARE)
    free = box.bounds != box.limits(question.region.generator.chart)
    return state, faces.any(axis=1).reshape(2, -1) & free, _AIM * np.where(large, needed, tol)


def _real_tails(state: State, assessment: Assessment, unresolved: Mask) -> Array:
    """The truncation errors (faces, goals), less the oscillations where those are in doubt."""
    discretisation, indicators = state.discretisation, [goal.indicators for goal in assessment.goals.values()]
    parts = np.array([(each.truncation, each.oscillation) for each in indicators]).T
    tails, oscillations = discretisation.sum_by_face(parts).swapaxes(0, 1) * discretisation.cut.reshape(-1, 1)
    # A tail that refinement does not reduce is real, however much it oscillates.
    doubted = unresolved | (state.idle_solves(lambda each: each.truncation, state.errors) < _PATIENCE)
    # But further up a log axis the moments magnify oscillations, so there a wider box makes them worse.
    upward = np.outer([False, True], exponential(discretisation.chart)).reshape(-1, 1)
    return np.maximum(tails - _OSCILLATIONS * oscillations * (doubted | upward), 0)


def _infinite(question: Question, state: State, assessment: Assessment, by_face: Array) -> Quantities:
    errors, infinite, n = state.errors[-1], state.infinite, len(by_face) // 2
    measured = errors.mesh <= _NEARLY * ACCURACY[n] * np.array(list(state.boxes[-1][1].values()))
    for k in np.flatnonzero((errors.relative(errors.truncation) > _TESTED) & measured & ~errors.optional):
        quantity, face = errors.quantities[k], divmod(int(by_face[:, k].argmax()), n)
        magnitudes = [(box, row[quantity]) for box, row in state.boxes if quantity in row]
        if quantity not in infinite and diverges(question.region.generator.chart, face, magnitudes):
            infinite |= question.diverging(quantity, face, assessment)
    return infinite
