"""The goal of drawing the fields well, beside that of getting the numbers right.

A density's L¹ error is taken to be half the distance between the two degrees, ½ ∫ |p_p - p_{p-1}|. Its
negative part ∫ |min(p, 0)| counts twice, since it is cut off and the rest is scaled down.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import TINY, Array, Mask
from fpsolve._model.quantities import Scalar
from fpsolve._pde.discretisation import Discretisation
from fpsolve._pde.estimate.errors import Goal
from fpsolve._pde.estimate.indicators import Indicators

FIELDS = Scalar("the fields")
# Fields converge at half the order of their integrals, so a hundred times the tolerance is asked of them. The
# bounds are what the eye can tell, and what rounding allows.
_LOOSER, _ACCURACIES = 100, (1e-7, 0.02)
_EFFORT = 0.05  # of the budget, so that a picture never makes an answer slow
_LARGEST_OVER_MEAN = 10  # what a function's roughness is taken to reach, where it is worst
_LEAST_SIZE = 1e-12  # a function that stays below this is drawn as zero


def fields_goal(undershoot: float, errors: Array, tol: float, effort: float = _EFFORT) -> Goal:
    """From the errors by cell."""
    scale = float(np.clip(_LOOSER * tol, *_ACCURACIES)) / tol
    return Goal(undershoot, undershoot, scale, Indicators.of(errors), effort=effort)


def density_errors(discretisation: Discretisation, fine: Array, coarse: Array) -> tuple[Array, Array]:
    """The errors from the mesh and from undershoots, for each column of densities at both degrees."""
    high, low = discretisation.high, discretisation.low
    distances = high.total(high.norms(fine - high.interpolate(coarse, low)).sum(axis=0))
    return distances / 2, 2 * high.total(high.norms(np.minimum(fine, 0)).sum(axis=0))


def roughness(discretisation: Discretisation, functions: Array, cells: Mask) -> Array:
    """By cell, the error of the roughest of some functions over those cells, against its largest value."""
    space = discretisation.high
    sizes = space.comm.allgather(np.abs(functions[cells]).max(axis=(0, 1), initial=_LEAST_SIZE))
    rough = (space.norms(discretisation.rough_part(functions)) / np.max(sizes, axis=0)).max(axis=1) * cells
    return _LARGEST_OVER_MEAN * rough / max(float(space.total(space.weights[cells].sum())), TINY)
