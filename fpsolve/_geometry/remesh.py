"""Turning the slivers that a cut leaves into well-shaped cells, with Mmg (see the source in `cut`)."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._geometry.cut import CutMesh
from fpsolve._geometry.metric import cells_for, logarithm, on_eigenvalues
from fpsolve._model.meshes.simplex import signed_volumes, turn_over

# The ratio of neighbouring edges, by dimension. A steeper one gives fewer cells, of worse shape.
_GRADING = {2: 1.8, 3: 2.2}
_MEGABYTES, _MEGABYTES_PER_CELL = 60, 2e-3  # the second is about ten times what a cell takes
_MOST_CELLS = 5e6  # that a metric may ask for, since Mmg cannot be interrupted


def remeshed(mesh: CutMesh) -> CutMesh:
    """A mesh of the same patches, with their corners and ridges. Its `sizes` are no longer meaningful."""
    if (dimension := mesh.vertices.shape[1]) == 1:
        return _merge_intervals(mesh)
    mmg, smallest, largest = _given(mesh), float(mesh.sizes.min()), float(mesh.sizes.max())
    mmg["metric"] = mesh.sizes[:, None]
    # The sizes already follow the curvature, which Mmg could only guess from the facets.
    mmg.remesh(hmin=0.1 * smallest, hmax=largest, hausd=largest, hgrad=_GRADING[dimension], verbose=-1)
    return _taken(mmg, mesh)


def to_metric(mesh: CutMesh, metric: Array, kept: Mask | None = None) -> tuple[CutMesh, Array]:
    """The same for the logarithm of a metric at the vertices, and that at the new ones. `kept` cells stay."""
    if not (expected := cells_for(mesh.vertices, mesh.cells, metric)) < _MOST_CELLS:
        raise RuntimeError(f"the metric asks for {expected:.2g} cells")  # as Mmg does when it fails
    dimension, mmg = mesh.vertices.shape[1], _given(mesh, expected)
    upper, extent = np.triu_indices(dimension), float(np.ptp(mesh.vertices, axis=0).max())
    if kept is not None and kept.any():
        keep = mmg.set_required_triangles if dimension == 2 else mmg.set_required_tetrahedra
        keep(np.flatnonzero(kept).astype(np.int32))
    # The binding does not read an array's strides.
    mmg["tensor"] = np.ascontiguousarray(on_eigenvalues(np.exp, metric)[:, *upper])
    smallest = float(np.exp(-np.linalg.eigvalsh(metric).max() / 2))
    # Its own grading would spread each thin direction into the others, and triple the cells.
    mmg.remesh(hmin=0.1 * smallest, hmax=extent / 2, hausd=extent, hgrad=-1, verbose=-1)
    mesh = _taken(mmg, mesh)
    matrices = np.empty((len(mesh.vertices), dimension, dimension))
    matrices[:, *upper] = matrices.mT[:, *upper] = mmg["tensor"]
    return mesh, logarithm(matrices)


def _merge_intervals(mesh: CutMesh) -> CutMesh:
    x, marked = mesh.vertices[:, 0], mesh.facets[:, 0]
    # A nearer vertex would leave a sliver.
    keep = np.abs(x[:, None] - x[marked]).min(axis=1) > 0.3 * mesh.sizes
    keep[marked] = True
    points = np.sort(x[keep])
    cells = np.column_stack([np.arange(len(points) - 1), np.arange(1, len(points))])
    facets, (lows, highs) = np.searchsorted(points, x[mesh.facets]), np.sort(x[mesh.cells], axis=1).T
    middles = points[cells].mean(axis=1, keepdims=True)
    cells = cells[((lows <= middles) & (middles <= highs)).any(axis=1)]  # not the gaps between pieces
    return replace(mesh, vertices=points[:, None], cells=cells, facets=facets)


def _given(mesh: CutMesh, expected: float = 0) -> Any:
    import mmgpy

    dimension = mesh.vertices.shape[1]
    cells = mesh.cells.astype(np.int32)
    turn_over(cells, signed_volumes(mesh.vertices[cells]) < 0)
    mmg = mmgpy.MmgMesh2D() if dimension == 2 else mmgpy.MmgMesh3D()
    # Mmg would prepare room for six million cells, which takes a second. It heeds a limit only if that is set
    # before the mesh is, and the binding sets options only on the way to remeshing.
    with suppress(RuntimeError):
        mmg.remesh(mem=_MEGABYTES + int(_MEGABYTES_PER_CELL * max(expected, len(cells))), verbose=-1)
    if dimension == 2:
        mmg.set_mesh_size(vertices=len(mesh.vertices), triangles=len(cells), edges=len(mesh.facets))
        set_cells, set_facets = mmg.set_triangles, mmg.set_edges
    else:
        mmg.set_mesh_size(vertices=len(mesh.vertices), tetrahedra=len(cells), triangles=len(mesh.facets))
        set_cells, set_facets = mmg.set_tetrahedra, mmg.set_triangles
    mmg.set_vertices(mesh.vertices)
    set_cells(cells, mesh.regions + 1)
    set_facets(mesh.facets.astype(np.int32), mesh.facet_patches + 1)

    meetings = np.unique(np.column_stack([mesh.facets.ravel(), mesh.facet_patches.repeat(dimension)]), axis=0)
    corners = np.flatnonzero(np.bincount(meetings[:, 0]) >= dimension).astype(np.int32)
    if len(corners):
        mmg.set_corners(corners)
        mmg.set_required_vertices(corners)
    return mmg


def _taken(mmg: Any, mesh: CutMesh) -> CutMesh:
    if mesh.vertices.shape[1] == 2:
        (new_cells, regions), (facets, patches) = mmg.get_triangles_with_refs(), mmg.get_edges_with_refs()
    else:
        (new_cells, regions), (facets, patches) = (
            mmg.get_tetrahedra_with_refs(),
            mmg.get_triangles_with_refs(),
        )
    return replace(
        mesh,
        vertices=mmg.get_vertices(),
        cells=new_cells.astype(np.int64),
        regions=regions - 1,
        facets=facets[patches > 0].astype(np.int64),
        facet_patches=patches[patches > 0].astype(np.int64) - 1,
    )
