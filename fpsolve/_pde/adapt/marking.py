"""Choosing the cells to refine."""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array
from fpsolve._geometry.mesh import Mesh

_SMALLEST_CELL = 1e-11
_BINS = np.r_[0, 2.0 ** np.arange(-60, 0.25, 0.25)]


def refine(mesh: Mesh, indicators: Array, caution: float = 1.0) -> Mesh | None:
    """A finer mesh, from the errors (cells, goals) in units of the error wanted; None if no cell can split.

    For each goal the largest errors are taken until what is left is well within its target, or a small
    share of the whole (Dörfler). A `caution` above 1 leaves more.
    """
    splittable = mesh.diameters[:, None] > _SMALLEST_CELL
    indicators = np.where(splittable, np.minimum(np.nan_to_num(indicators), 1e200), 0.0)
    totals = mesh.comm.allreduce(indicators.sum(axis=0))
    if not (totals > 0).any():
        return None
    shares, totals = indicators[:, totals > 0] / totals[totals > 0], totals[totals > 0]
    histograms = np.array([np.histogram(share, _BINS, weights=share)[0] for share in shares.T])
    below = np.cumsum(mesh.comm.allreduce(histograms), axis=1)
    left = np.minimum(np.maximum(0.25 / totals, 0.02) * caution, 0.7)
    thresholds = np.maximum(_BINS[(below < left[:, None]).sum(axis=1)], _BINS[1])
    urgency = (shares / thresholds).max(axis=1)
    quartered = urgency > caution * (10 if mesh.dimension == 2 else 100)
    return mesh.refined(urgency > 1 - 1e-12, quartered, grading=2 if totals.max() > 10 else 1)
