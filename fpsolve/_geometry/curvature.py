"""The longest cells that a curved surface allows.

An edge t along a surface with the second fundamental form κ leaves it by t'κt/8, and its normal turns by
|κt|. A cell folds if the surface bulges into it by a fair share of its thickness. The shares are heuristics,
and `mesher` checks the cells.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array
from fpsolve._dynamics.domain.surfaces import Surfaces
from fpsolve._geometry.cut import CutMesh
from fpsolve._geometry.metric import intersection, on_eigenvalues

_TURN = 0.5  # radians along an edge
_INWARD, _OUTWARD = 0.05, 0.5  # the bulges, over the thickness
_STEP = 1e-5  # of central differences, in solver coordinates


def within_curvature(mesh: CutMesh, surfaces: Surfaces, metric: Array) -> Array:
    """The logarithm of a metric at the vertices, made finer where it asks for too long a cell."""
    n, metric = mesh.vertices.shape[1], metric.copy()
    count = surfaces.values(mesh.vertices[:1]).shape[1]
    for surface in np.intersect1d(mesh.patches[:, 1], np.arange(count)):
        on = np.unique(mesh.facets[mesh.patches[mesh.facet_patches, 1] == surface])
        points, own = mesh.vertices[on], on_eigenvalues(np.exp, metric[on])
        with np.errstate(all="ignore"):
            ahead, behind = (
                surfaces.gradients(points[:, None] + step * np.eye(n))[:, :, surface]
                for step in (_STEP, -_STEP)
            )
            slopes = np.linalg.norm(gradients := (ahead + behind).mean(axis=1) / 2, axis=1)[:, None]
            normals = np.nan_to_num(gradients / slopes)
            along = np.eye(n) - normals[:, :, None] * normals[:, None]
            bends = along @ ((ahead - behind) / (2 * _STEP * slopes[..., None])) @ along
        bends = np.nan_to_num(bends + bends.mT, posinf=0, neginf=0) / 2
        # Where the cells lie on both sides of a surface, it bulges into some of them.
        sides = np.sign(surfaces.values(mesh.vertices[mesh.cells].mean(axis=1))[:, surface])
        touching = sides[np.isin(mesh.cells, on).any(axis=1)]
        thickness = np.sqrt(np.einsum("vi,vij,vj->v", normals, np.linalg.inv(own), normals))[:, None] + _STEP
        values, axes = np.linalg.eigh(bends)
        is_inward = np.where(values > 0, (touching > 0).mean(), (touching < 0).mean()) > 0.1
        bulges = 8 * thickness * np.where(is_inward, _INWARD, _OUTWARD)
        least = (axes * np.maximum((values / _TURN) ** 2, np.abs(values) / bulges)[:, None]) @ axes.mT
        metric[on] = intersection(metric[on], least)
    return metric
