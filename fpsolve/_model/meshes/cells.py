"""The cells of a mesh file to sound, oriented simplices and their boundary."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._errors import InputError
from fpsolve._model.meshes.formats.common import Block
from fpsolve._model.meshes.region import MeshRegion
from fpsolve._model.meshes.simplex import (
    VTK_EDGES,
    barycentric,
    bulged_slopes,
    determinants,
    signed_volumes,
    turn_over,
)
from fpsolve._model.meshes.topology import connected_piece, distinct, neighbours
from fpsolve._model.parse.names import point_text

_CORNERS = {"line": 2, "triangle": 3, "quad": 4, "tetra": 4}
_SECOND_ORDER = {"triangle": (6, 7), "quad": (8, 9), "tetra": (10,)}  # nodes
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


def _shape(kind: str) -> str:
    if (shape := kind.rstrip("0123456789")) not in _CORNERS:
        raise InputError(f"it has {kind} cells. Mesh with triangles, quadrilaterals or tetrahedra.")
    return shape


def simplices(kind: str, nodes: Indices, points: Array) -> Indices:
    corners = nodes[:, : _CORNERS[_shape(kind)]]
    if _shape(kind) != "quad":
        return corners
    corners = _from_diagonal(corners, points)
    return np.concatenate([corners[:, [0, 1, 2]], corners[:, [0, 2, 3]]])


def _from_diagonal(corners: Indices, points: Array) -> Indices:
    """Quadrilaterals to be cut from corner 0 to 2. One that is not convex must be cut at its inner corner."""
    halves = [signed_volumes(points[corners[:, half], :2]) for half in ([0, 1, 2], [0, 2, 3])]
    return np.where((halves[0] * halves[1] > 0)[:, None], corners, np.roll(corners, 1, axis=1))


def curved_edges(blocks: Sequence[Block], points: Array) -> tuple[Indices, Array]:
    """The edges whose middle nodes lie off their chords' middles, and by how much."""
    found = [
        _bulges(kind, nodes, points) for kind, nodes in blocks if nodes.shape[1] > _CORNERS[_shape(kind)]
    ]
    if not (found := [pair for pair in found if len(pair[0])]):
        return np.zeros((0, 2), dtype=np.int64), np.zeros((0, points.shape[1]))
    pairs, bulges = map(np.concatenate, zip(*found, strict=True))
    first, which = distinct(np.sort(pairs))
    slack = 1e-8 * np.ptp(points[pairs], axis=1).max(axis=1)
    _refuse_any(
        abs(bulges - bulges[first[which]]).max(axis=1) > slack,
        points,
        pairs,
        "cells curve one edge in two ways",
    )
    curved = first[abs(bulges[first]).max(axis=1) > slack[first]]
    return pairs[curved], bulges[curved]


def _bulges(kind: str, nodes: Indices, points: Array) -> tuple[Indices, Array]:
    shape, size = _shape(kind), nodes.shape[1]
    corners = nodes[:, : _CORNERS[shape]]
    if size not in _SECOND_ORDER[shape]:
        if shape == "quad" or not _is_straight(corners, nodes, points):
            raise InputError(
                f"its {shape} cells have {size} nodes, and curved ones are read up to the second order. "
                "Mesh it again, as with gmsh -order 2."
            )
        return corners[:0, :2], points[:0]
    edges = corners[:, [[0, 1], [1, 2], [2, 3], [3, 0]] if shape == "quad" else VTK_EDGES[corners.shape[1]]]
    bulges = points[nodes[:, corners.shape[1] :][:, : edges.shape[1]]] - points[edges].mean(axis=2)
    if shape == "quad":  # the diagonal moves as the centre does in the serendipity element
        edges = np.concatenate([edges, _from_diagonal(corners, points)[:, None, [0, 2]]], axis=1)
        bulges = np.concatenate([bulges, bulges.sum(axis=1, keepdims=True) / 2], axis=1)
    return edges.reshape(-1, 2), bulges.reshape(-1, points.shape[1])


def _is_straight(corners: Indices, nodes: Indices, points: Array) -> bool:
    """Whether the nodes lie on the even lattice of some order."""
    weights = barycentric(
        (points[nodes] - points[corners[:, :1]])
        @ np.linalg.pinv(points[corners[:, 1:]] - points[corners[:, :1]])
    )
    return any(abs(order * weights - np.rint(order * weights)).max() < 1e-6 for order in range(3, 11))


def check_curved(region: MeshRegion) -> None:
    """The Jacobian must be positive. It is tested on a lattice, which is no proof."""
    corners, bulges = region.cells.shape[1], region.bulges_of(region.cells)
    curved = bulges.any(axis=(1, 2))
    lattice = np.array([point for point in product(range(5), repeat=corners) if sum(point) == 4]) / 4
    slopes = bulged_slopes(region.vertices[region.cells[curved]], lattice[None], bulges[curved])
    is_folded = ~(determinants(slopes) > 0).all(axis=1)
    remedy = "Mesh it more finely there, or with gmsh -optimize_ho."
    _refuse_any(is_folded, region.vertices, region.cells[curved], "a curved cell folds over", remedy)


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


def _refuse_any(
    faulty: np.ndarray,
    points: Array,
    members: Indices,
    cause: str,
    remedy: str = "Mend the geometry there and mesh it again.",
) -> None:
    if faulty.any():
        place = point_text(points[members[np.argmax(faulty)]].mean(axis=0))
        raise InputError(f"{cause}, near {place}. {remedy}")
