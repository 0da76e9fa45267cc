"""Choosing the cells to refine."""

from __future__ import annotations

import numpy as np

from fpsolve._answer import Array
from fpsolve._geometry.mesh import Mesh

_SMALLEST_CELL = 1e-11
_BINS = 2.0 ** np.arange(-60, 0.25, 0.25)


def refine(mesh: Mesh, indicators: Array, caution: float = 1.0) -> Mesh | None:
    """A finer mesh, from each cell's error in units of the error wanted; None if no cell can be split.

    The largest errors are taken until what is left is well within the target, or a small share of the
    whole (Dörfler). A `caution` above 1 leaves more.
    """
    comm = mesh.comm
    indicators = np.where(mesh.diameters > _SMALLEST_CELL, np.minimum(indicators, 1e200), 0.0)
    total = comm.allreduce(indicators.sum())
    if not total > 0:
        return None
    below = np.cumsum(
        comm.allreduce(np.histogram(indicators / total, np.r_[0, _BINS], weights=indicators)[0])
    )
    left = min(max(0.25, 0.02 * total) * caution, 0.7 * total)
    threshold = total * np.r_[0, _BINS][np.searchsorted(below, left)]
    halved = indicators > threshold * (1 - 1e-12)
    quartered = indicators > threshold * caution * (10 if mesh.dimension == 2 else 100)
    return mesh.refined(halved, quartered, grading=2 if total > 10 else 1)
