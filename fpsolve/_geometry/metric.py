"""Riemannian metrics M, which ask for cells whose edges e have e'Me = 1: a size, a shape and a direction.

They are held as their logarithms, whose averages are metrics again and do not swell (V. Arsigny, P. Fillard,
X. Pennec and N. Ayache, Log-Euclidean metrics for fast and simple calculus on diffusion tensors, Magnetic
Resonance in Medicine 56, 2006).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from fpsolve._arrays import TINY, Array, Indices


def on_eigenvalues(function: Callable[[Array], Array], matrices: Array) -> Array:
    """A function of symmetric matrices (..., n, n)."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def logarithm(matrices: Array) -> Array:
    # Rounding leaves nothing of a smaller eigenvalue.
    return on_eigenvalues(lambda v: np.log(np.maximum(v, 1e-15 * v[..., -1:] + TINY)), matrices)


@cache
def regular_edges(dimension: int) -> Array:
    """The edges (as rows) from one vertex of a simplex whose edges all have the length 1."""
    return np.linalg.cholesky((np.eye(dimension) + 1) / 2)


def frames(corners: Array) -> Array:
    """F (cells, n, n), such that each cell is the image y F of that simplex. Its own metric is (F'F)⁻¹."""
    return np.linalg.solve(regular_edges(corners.shape[-1]), corners[:, 1:] - corners[:, :1])


def traceless(logarithms: Array) -> Array:
    """The shapes alone."""
    n = logarithms.shape[-1]
    return logarithms - np.einsum("...ii->...", logarithms)[..., None, None] * np.eye(n) / n


def intersection(logarithms: Array, others: Array) -> Array:
    """The finer of two metrics along each axis of a frame in which both are diagonal. `others` are plain."""
    root = on_eigenvalues(lambda v: np.exp(v / 2), logarithms)
    relative = np.linalg.solve(root, np.linalg.solve(root, others).mT)
    return logarithm(root @ on_eigenvalues(lambda v: np.maximum(v, 1), relative) @ root)


def cells_for(vertices: Array, cells: Indices, metric: Array) -> float:
    """How many cells a metric at the vertices asks for."""
    volumes = np.abs(np.linalg.det(frames(vertices[cells])))
    return float(volumes @ np.exp(np.einsum("vii->v", metric)[cells].mean(axis=1) / 2))
