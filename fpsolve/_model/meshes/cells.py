"""The cells of a mesh file to sound, oriented simplices and their boundary."""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._errors import InputError
from fpsolve._model.meshes.simplex import signed_volumes, turn_over
from fpsolve._model.meshes.topology import connected_piece, distinct, neighbours
from fpsolve._model.parse.names import point_text

_CORNERS = {"line": 2, "triangle": 3, "quad": 4, "tetra": 4}
# Of a positive simplex, the facets in the order that makes their normals point out.
_FACETS = {2: [[0, 1], [1, 2], [2, 0]], 3: [[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]]}


def flattened(points: Array, used: Indices, dimension: int) -> Array:
    """The points with one coordinate for each state."""
    if points.shape[1] < dimension or not np.isfinite(points[used]).all():
        raise InputError(f"its points are not {dimension} finite coordinates each. Write the mesh again.")
    spans = np.ptp(points[used], axis=0)
    # The margins in this file allow for coordinates that were rounded, as in printing them.
    if spans[dimension:].max(initial=0) > 1e-10 * spans[:dimension].min():
        raise InputError("a mesh for two states must lie in a plane z = constant. Turn it into the xy-plane.")
    return points[:, :dimension]


def simplices(kind: str, nodes: Indices, points: Array) -> Indices:
    shape = "triangle" if kind == "VTK_LAGRANGE_TRIANGLE" else kind.rstrip("0123456789")
    if shape not in _CORNERS:
        raise InputError(f"it has {kind} cells. Mesh with triangles, quadrilaterals or tetrahedra.")
    corners = nodes[:, : _CORNERS[shape]]
    if nodes.shape[1] > _CORNERS[shape] and not _is_straight(corners, nodes, points):
        raise InputError(
            f"it has curved {kind} cells, and straightening them would change the answer. "
            "Give a first-order mesh (gmsh -order 1), fine along the boundary, or use inequalities."
        )
    if shape != "quad":
        return corners
    # A quadrilateral that is not convex must be cut at its inner corner.
    halves = [signed_volumes(points[corners[:, half], :2]) for half in ([0, 1, 2], [0, 2, 3])]
    corners = np.where((halves[0] * halves[1] > 0)[:, None], corners, np.roll(corners, 1, axis=1))
    return np.concatenate([corners[:, [0, 1, 2]], corners[:, [0, 2, 3]]])


def _is_straight(corners: Indices, nodes: Indices, points: Array) -> bool:
    """Whether each further node is the midpoint of two corners, or the centre."""
    ends = points[corners]
    middles = ((ends[:, :, None] + ends[:, None]) / 2).reshape(len(ends), -1, ends.shape[2])
    middles = np.concatenate([middles, ends.mean(axis=1, keepdims=True)], axis=1)
    slack = 1e-8 * np.ptp(ends, axis=1).max(axis=1)
    extra = nodes[:, corners.shape[1] :].T
    return all((abs(middles - points[node, None]).max(axis=2).min(axis=1) <= slack).all() for node in extra)


def oriented(points: Array, cells: Indices) -> Indices:
    """Each cell once, with positive volume. Gmsh 2 repeats a cell that is in two groups."""
    cells = cells[np.sort(distinct(np.sort(cells))[0])]
    volumes = signed_volumes(points[cells])
    flat = abs(volumes) <= 1e-13 * np.ptp(points[cells], axis=1).prod(axis=1)
    _refuse_any(flat, points, cells, "a cell has no volume")
    turn_over(cells, volumes < 0)
    return cells


def boundary(points: Array, cells: Indices) -> Indices:
    """The facets that belong to one cell only, of a mesh that must be in one piece."""
    facets = cells[:, _FACETS[points.shape[1]]].reshape(-1, points.shape[1])
    _, which, counts = np.unique(np.sort(facets), axis=0, return_inverse=True, return_counts=True)
    swaps = np.triu(facets[:, :, None] > facets[:, None, :]).sum(axis=(1, 2))
    same_side = abs(np.bincount(which, weights=(-1.0) ** swaps)) > 1
    _refuse_any(((counts > 2) | same_side)[which], points, facets, "cells overlap")
    outer = facets[counts[which] == 1]
    places = np.unique(points, axis=0, return_inverse=True)[1]
    _, twin, twins = np.unique(np.sort(places[outer]), axis=0, return_inverse=True, return_counts=True)
    _refuse_any(twins[twin] > 1, points, outer, "cells touch without sharing their points")
    joined = connected_piece(neighbours(cells), np.ones(len(cells), dtype=bool), 0)
    _refuse_any(~joined, points, cells, "a piece is not joined to the rest")
    return outer


def _refuse_any(faulty: np.ndarray, points: Array, members: Indices, cause: str) -> None:
    if faulty.any():
        place = point_text(points[members[np.argmax(faulty)]].mean(axis=0))
        raise InputError(f"{cause}, near {place}. Mend the geometry there and mesh it again.")
