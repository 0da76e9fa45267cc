"""Choosing the cells to refine: for each goal, the fewest whose indicators hold most of its error.

That is bulk marking (Dörfler 1996, SIAM J. Numer. Anal. 33, 1106). The threshold is read from a histogram, so
the ranks need not sort their cells together.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._geometry.mesh import Mesh
from fpsolve._pde.adapt.goals import SETTLED
from fpsolve._pde.adapt.question import Assessment
from fpsolve._pde.estimate.errors import Errors

_NEGLIGIBLE = 0.2  # of a target; so small a part of an error is left alone
_LARGEST_EXCESS = 1e30  # stands for an infinite one
_SMALLEST_CELL = 1e-11  # in solver coordinates, where the positions of its nodes keep four digits
_BINS = np.r_[0, 2.0 ** np.arange(-60, 0.25, 0.25)]
# The unmarked cells may hold a quarter of the target. A high degree removes nearly all the error of a marked
# cell, so they may hold as little as the second share of the error, and with every caution no more than the
# third.
_LEFT_OF_TARGET, _LEAST_LEFT, _MOST_LEFT = 0.25, 0.02, 0.7
# A cell so many times over the threshold is halved twice. That makes 64 cells in space, against 16 in the
# plane.
_TWICE = {1: 100, 2: 10, 3: 100}
_STEEP = 0.6  # of the largest rise in a cell
_FAR_OFF = 10  # times the target, from which singular corners get two more levels in place of one


def parts(assessment: Assessment, errors: Errors, targets: Array, at_source: bool = False) -> Array:
    """Errors (cells, kind, goals) that refinement can reduce, in units of the relative `targets`.

    Oscillations along the truncation are goals of their own, and wait until the inside is roughly right. They
    are refined where they show, or `at_source`, where the mesh's error is.
    """
    indicators = [goal.indicators for goal in assessment.goals.values()]
    space = assessment.discretisation.high
    unsigned = [each.unsigned for each in indicators]
    by_cell = np.array(unsigned + (unsigned if at_source else [each.oscillation for each in indicators])).T
    mesh = errors.relative(errors.mesh)
    excess = np.array([mesh, np.where(mesh < SETTLED, errors.relative(errors.oscillation), 0)]) / targets
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(by_cell / space.total(by_cell.sum(axis=0)), posinf=0.0)
    return shares.reshape(len(shares), *excess.shape) * np.minimum(excess, _LARGEST_EXCESS)


def excesses(assessment: Assessment, errors: Errors, pursued: Mask, targets: Array, at_source: bool) -> Array:
    """Those parts (cells, columns) that are worth marking for."""
    by_cell = parts(assessment, errors, targets, at_source)
    return by_cell[:, pursued & (assessment.discretisation.high.total(by_cell.sum(axis=0)) > _NEGLIGIBLE)]


def refined(
    mesh: Mesh, excesses: Array, caution: float, rises: Array | None = None, grades: bool = True
) -> Mesh | None:
    """None if no cell can be split. A `caution` above 1 marks fewer.

    Given the `rises` of some function along the edges (cell, edge), cells are halved only across its levels.
    """
    excesses = np.where(mesh.diameters[:, None] > _SMALLEST_CELL, np.nan_to_num(excesses), 0.0)
    totals = mesh.comm.allreduce(excesses.sum(axis=0))
    if not (totals > 0).any():
        return None
    shares, totals = excesses[:, totals > 0] / totals[totals > 0], totals[totals > 0]
    histograms = np.array([np.histogram(share, _BINS, weights=share)[0] for share in shares.T])
    below = np.cumsum(mesh.comm.allreduce(histograms), axis=1)
    left = np.minimum(np.maximum(_LEFT_OF_TARGET / totals, _LEAST_LEFT) * caution, _MOST_LEFT)
    thresholds = np.maximum(_BINS[(below < left[:, None]).sum(axis=1)], _BINS[1])
    urgency = (shares / thresholds).max(axis=1)
    if rises is not None:
        is_steep = rises > _STEEP * rises.max(axis=1, keepdims=True)
        return mesh.split(rises * is_steep * (urgency[:, None] > 1 - 1e-12))
    twice = urgency > caution * _TWICE[mesh.dimension]
    return mesh.refined(urgency > 1 - 1e-12, twice, grading=grades * (2 if totals.max() > _FAR_OFF else 1))
