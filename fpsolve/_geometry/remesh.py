"""Turning the slivers that a cut leaves into well-shaped cells, with Mmg (see the source in `cut`)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fpsolve._geometry.cut import CutMesh
from fpsolve._model.meshes.simplex import signed_volumes, turn_over

# The ratio of neighbouring edges, by dimension. A steeper one gives fewer cells, of worse shape.
_GRADING = {2: 1.8, 3: 2.2}


def remeshed(mesh: CutMesh) -> CutMesh:
    """A mesh of the same patches, with their corners and ridges. Its `sizes` are no longer meaningful."""
    return _merge_intervals(mesh) if mesh.vertices.shape[1] == 1 else _remesh(mesh)


def _merge_intervals(mesh: CutMesh) -> CutMesh:
    x, marked = mesh.vertices[:, 0], mesh.facets[:, 0]
    # A nearer vertex would leave a sliver.
    keep = np.abs(x[:, None] - x[marked]).min(axis=1) > 0.3 * mesh.sizes
    keep[marked] = True
    points = np.sort(x[keep])
    cells = np.column_stack([np.arange(len(points) - 1), np.arange(1, len(points))])
    facets = np.searchsorted(points, x[mesh.facets])
    return replace(mesh, vertices=points[:, None], cells=cells, facets=facets)


def _remesh(mesh: CutMesh) -> CutMesh:
    import mmgpy

    dimension = mesh.vertices.shape[1]
    cells = mesh.cells.astype(np.int32)
    turn_over(cells, signed_volumes(mesh.vertices[cells]) < 0)
    if dimension == 2:
        mmg = mmgpy.MmgMesh2D()
        mmg.set_mesh_size(vertices=len(mesh.vertices), triangles=len(cells), edges=len(mesh.facets))
        set_cells, set_facets = mmg.set_triangles, mmg.set_edges
        get_cells, get_facets = mmg.get_triangles_with_refs, mmg.get_edges_with_refs
    else:
        mmg = mmgpy.MmgMesh3D()
        mmg.set_mesh_size(vertices=len(mesh.vertices), tetrahedra=len(cells), triangles=len(mesh.facets))
        set_cells, set_facets = mmg.set_tetrahedra, mmg.set_triangles
        get_cells, get_facets = mmg.get_tetrahedra_with_refs, mmg.get_triangles_with_refs
    mmg.set_vertices(mesh.vertices)
    set_cells(cells, mesh.regions + 1)
    set_facets(mesh.facets.astype(np.int32), mesh.facet_patches + 1)

    meetings = np.unique(np.column_stack([mesh.facets.ravel(), mesh.facet_patches.repeat(dimension)]), axis=0)
    corners = np.flatnonzero(np.bincount(meetings[:, 0]) >= dimension).astype(np.int32)
    if len(corners):
        mmg.set_corners(corners)
        mmg.set_required_vertices(corners)
    mmg["metric"] = mesh.sizes[:, None]
    # The sizes already follow the curvature, which Mmg could only guess from the facets.
    smallest, largest = float(mesh.sizes.min()), float(mesh.sizes.max())
    mmg.remesh(hmin=0.1 * smallest, hmax=largest, hausd=largest, hgrad=_GRADING[dimension], verbose=-1)

    (new_cells, regions), (facets, patches) = get_cells(), get_facets()
    return replace(
        mesh,
        vertices=mmg.get_vertices(),
        cells=new_cells.astype(np.int64),
        regions=regions - 1,
        facets=facets[patches > 0].astype(np.int64),
        facet_patches=patches[patches > 0].astype(np.int64) - 1,
    )
