"""How much of a sum of errors is left when those of neighbouring cells cancel.

On a mesh from Mmg the cells in space have irregular shapes, so most of their errors have random signs. Their
sizes add up to N times one of them, while their sum grows as √N. What counts is then the sum of the sizes of
local means, which keeps every error that has one sign throughout a region, and at least some deviations of a
sum with random signs, which keeps the errors that a few cells hold. Regular meshes are left alone, since
there one degree's errors may cancel by symmetry where the next one's do not.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import TINY, Array
from fpsolve._pde.fem.space import Space

_ROUNDS = 2  # of passing errors to the vertices and back, which reach some hundred cells
_DEVIATIONS = 4
_LEAST_LEFT = 0.1


def share_left(space: Space, signed: Array) -> Array:
    """For each column of errors (cells, columns)."""
    mesh, corners = space.mesh, space.mesh.dimension + 1
    if mesh.dimension < 3 or not mesh.coarse.is_adapted:
        return np.ones(signed.shape[1])
    with np.errstate(all="ignore"):
        signed = pooled = np.nan_to_num(signed / (space.total(np.abs(signed).sum(axis=0)) + TINY))
    for _ in range(_ROUNDS):
        pooled = space.linear.share(space.linear.gather(pooled[:, None].repeat(corners, axis=1))) / corners
    local, squares = space.total(np.array([np.abs(pooled).sum(axis=0), (signed**2).sum(axis=0)]))
    return np.clip(np.maximum(local, _DEVIATIONS * np.sqrt(squares)), _LEAST_LEFT, 1)
