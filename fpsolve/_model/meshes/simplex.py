"""The geometry of intervals, triangles and tetrahedra, many at a time.

The unit simplex has the vertices 0, e_1, ..., e_n. Its point ξ has the barycentric coordinates
λ = (1 - Σξ, ξ), and stands for x = Σ λ_k v_k in the simplex with the vertices v_k.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from fpsolve._arrays import Array, Indices, Mask

CELL_NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}  # as Basix calls them
# By the corners of a cell, the edges whose middles are its next nodes in VTK's order.
VTK_EDGES = {2: [[0, 1]], 3: [[0, 1], [1, 2], [2, 0]], 4: [[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]]}


def unit_vertices(dimension: int) -> Array:
    return np.vstack([np.zeros(dimension), np.eye(dimension)])


def local_edges(dimension: int) -> Indices:
    return np.array(list(combinations(range(dimension + 1), 2)))


def local_facets(dimension: int) -> Indices:
    """The vertices of each facet; facet k lies opposite vertex k."""
    return np.array([[v for v in range(dimension + 1) if v != k] for k in range(dimension + 1)])


def barycentric(reference: Array) -> Array:
    """The coordinates λ of points (..., n) of the unit simplex."""
    return np.concatenate([1 - reference.sum(axis=-1, keepdims=True), reference], axis=-1)


def barycentric_in(corners: Array, points: Array) -> Array:
    """The coordinates λ of points (cells, points, n) in cells (cells, n + 1, n), however thin."""
    return barycentric((points - corners[:, :1]) @ np.linalg.inv(corners[:, 1:] - corners[:, :1]))


def bulged(weights: Array, bulges: Array) -> Array:
    """Σ 4 λ_i λ_j b_ij at the coordinates (cells, points, corners), for the b (cells, `local_edges`, n)."""
    return 4 * weights[..., local_edges(weights.shape[-1] - 1)].prod(axis=-1) @ bulges


def bulged_slopes(corners: Array, weights: Array, bulges: Array) -> Array:
    """The rows dx/dξ_k (cells, points, n, n) of cells with bulges. Central differences are exact for them."""
    steps = np.eye(corners.shape[1])[1:] - np.eye(corners.shape[1])[0]
    rises = [(bulged(weights + step, bulges) - bulged(weights - step, bulges)) / 2 for step in steps]
    return (steps @ corners)[:, None] + np.stack(rises, axis=2)


def signed_volumes(corners: Array) -> Array:
    """n! times the volumes of cells (cells, n + 1, n), however thin."""
    return np.linalg.det(corners[:, 1:] - corners[:, :1])


def turn_over(cells: np.ndarray, chosen: Mask) -> None:
    """Change the sign of the chosen cells' volumes, in place."""
    cells[chosen, :2] = cells[chosen, 1::-1]


def edge_lengths(corners: Array) -> Array:
    pairs = local_edges(corners.shape[-1])
    return np.linalg.norm(corners[:, pairs[:, 0]] - corners[:, pairs[:, 1]], axis=-1)


def determinants(matrices: Array) -> Array:
    """Of matrices (..., n, n) with n ≤ 3, by Laplace's expansion. See `inverted`."""
    n = matrices.shape[-1]
    return np.asarray(sum(matrices[..., 0, j] * _cofactors(matrices, 0, j) for j in range(n)))


def inverted(matrices: Array) -> tuple[Array, Array]:
    """Inverses and determinants of matrices (..., n, n) with n ≤ 3, by Cramer's rule.

    That spares a call of LAPACK for each. It does not pivot, and so loses twice the digits on a needle:
    it suits the Jacobians of finite elements, and not the slivers of a cut.
    """
    n, adjugate = matrices.shape[-1], np.empty_like(matrices)
    for i, j in np.ndindex(n, n):
        adjugate[..., j, i] = _cofactors(matrices, i, j)
    determinant = np.asarray(sum(matrices[..., 0, j] * adjugate[..., j, 0] for j in range(n)))
    return adjugate / determinant[..., None, None], determinant


def _cofactors(m: Array, i: int, j: int) -> Array | float:
    if m.shape[-1] == 3:
        return m[..., i - 2, j - 2] * m[..., i - 1, j - 1] - m[..., i - 2, j - 1] * m[..., i - 1, j - 2]
    if m.shape[-1] == 2:
        return m[..., 1 - i, 1 - j] if i == j else -m[..., 1 - i, 1 - j]
    return 1.0
