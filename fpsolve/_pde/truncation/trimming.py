"""Truncating on a level set: the mesh fills the box, and the cells outside the set are left out.

The boundary is then ragged. That costs nothing, since the density is negligible along it, and it leaves the
mesher free to turn and stretch its cells there.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._dynamics.domain.surfaces import TRUNCATION
from fpsolve._geometry.coarse import CoarseMesh
from fpsolve._geometry.metric import logarithm, on_eigenvalues
from fpsolve._model.meshes.simplex import local_edges
from fpsolve._model.meshes.topology import connected_piece, neighbours
from fpsolve._model.symbolic.chart import Chart
from fpsolve._pde.truncation.barrier import Barrier
from fpsolve._pde.truncation.box import Box
from fpsolve._pde.truncation.cover import Cover

_INWARD = 0.3  # of the way to its middle, by which a cell must enter the set


def first_metric(guide: Cover | Barrier, chart: Chart, coarsening: float, points: Array) -> Array:
    """The guide's, in solver coordinates."""
    slopes = np.stack([axis.stretch(u)[1] for axis, u in zip(chart.axes, points.T, strict=True)], axis=-1)
    slopes, metric = (
        slopes / guide.scale,
        on_eigenvalues(np.exp, guide.metric(chart.stretch(points), coarsening)),
    )
    return logarithm(slopes[:, :, None] * metric * slopes[:, None])


def entering(cover: Cover, chart: Chart, corners: Array) -> Mask:
    """The cells that reach into the level set."""
    middles = corners.mean(axis=1, keepdims=True)
    inside = cover.holds(chart.stretch(middles[:, 0]))
    probes = np.hstack([corners, corners[:, local_edges(corners.shape[2])].mean(axis=2)])
    probes += _INWARD * (middles - probes)
    inside[~inside] = cover.holds(chart.stretch(probes[~inside])).any(axis=1)
    return inside


def trimmed(coarse: CoarseMesh, box: Box, chart: Chart) -> CoarseMesh:
    """The whole mesh stays if the level set is in several pieces, since paths must get between them."""
    if not (box.cover and box.cover.level_set):
        return coarse
    inside, across = entering(box.cover, chart, coarse.vertices[coarse.cells]), neighbours(coarse.cells)
    homes = coarse.cells_near(chart.unstretch(box.pins if len(box.pins) else box.cover.centre[None]))
    inside[homes] = True
    kept = connected_piece(across, inside, homes[0])
    outermost = (coarse.facet_parts == coarse.parts.index(TRUNCATION)).any(axis=1) & ~kept
    if not kept[homes].all() or kept.sum() < inside.sum() / 2 or not outermost.any():
        return coarse
    # A hole would save few cells, and lose paths.
    return coarse.only(~connected_piece(across, ~kept, np.flatnonzero(outermost)))
