"""Heuristics for which goals are still worth working for. One that is given up keeps its error bar."""

from __future__ import annotations

from itertools import compress

import numpy as np

from fpsolve._arrays import Mask
from fpsolve._pde.adapt.question import Quantities
from fpsolve._pde.adapt.state import State
from fpsolve._pde.budget import Budget
from fpsolve._pde.estimate.errors import MEANINGLESS
from fpsolve._pde.estimate.fields import FIELDS

SETTLED = 0.05  # below this relative error a solution is roughly right, so that lesser matters can be judged
_PATIENCE = 3  # idle solves, for an optional goal
# An optional goal gets its share of so many unknowns at most, and of so many solves beyond a few for any.
_UNKNOWNS, _SOLVES, _SOLVES_FOR_ANY = 1e6, 40, 6
_ROUNDING_SHARE = 0.01  # of the tolerance. Ever smaller cells for a picture must not cost the numbers more.


def idle(state: State, tol: float, spent: bool) -> Quantities:
    """The optional goals that have stalled since the decisive ones settled; all, if their work is `spent`."""
    settled = [each for each in state.errors if state.worst(each, each.mesh) < SETTLED]
    # An error that has not settled itself shows no progress by falling.
    idle = state.idle_solves(lambda each: np.minimum(each.relative(each.mesh + each.other), SETTLED), settled)
    errors = state.errors[-1]
    stalled = spent | (idle >= _PATIENCE) & (errors.relative(errors.mesh + errors.other) > tol)
    return frozenset(compress(errors.quantities, stalled & errors.optional))


def pursued(state: State, budget: Budget) -> Mask:
    """The goals that are not met, and are decisive or worth their cost."""
    errors, tol = state.errors[-1], budget.tol
    mesh = errors.relative(errors.mesh)
    worthwhile = (
        errors.optional
        & (state.discretisation.high.unknowns < errors.efforts * min(budget.unknowns, _UNKNOWNS))
        & (state.optional_solves <= _SOLVES * errors.efforts + _SOLVES_FOR_ANY)
        & (errors.relative(errors.other + errors.rounding) <= np.maximum(tol, mesh))
        & ((mesh < MEANINGLESS) | (state.worst(errors, errors.mesh) < SETTLED))
        & (~errors.among([FIELDS]) | (state.worst(errors, errors.rounding) < _ROUNDING_SHARE * tol))
        & ~errors.among(state.abandoned)
    )
    return (state.decisive(errors) | worthwhile) & (errors.relative(errors.total) > tol)
