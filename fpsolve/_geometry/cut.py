"""Cutting the domain out of a background mesh.

Each edge on which a surface's g changes sign is split at the root, one surface after another, so that every
cell lies to one side of each. See C. Dapogny, C. Dobrzynski and P. Frey, Three-dimensional adaptive domain
remeshing, implicit domain meshing, and applications to free and moving boundary problems, Journal of
Computational Physics 262, 2014.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._dynamics.domain.surfaces import INSIDE, Domain, Surfaces
from fpsolve._errors import SolverError
from fpsolve._geometry.bisection import split
from fpsolve._model.meshes.simplex import (
    barycentric_in,
    edge_lengths,
    local_edges,
    local_facets,
    signed_volumes,
)
from fpsolve._model.meshes.topology import connected_piece, neighbours, number

_TOUCHING = 1e-8  # a vertex this close to a surface, for its cell's size, lies on it


@dataclass(frozen=True)
class CutMesh:
    """A straight mesh whose marked facets each belong to a patch: one part, on one surface."""

    vertices: Array
    sizes: Array  # the edge length wanted at each vertex
    cells: Indices
    regions: Indices  # of cells; they differ across a seam
    facets: Indices
    facet_patches: Indices
    patches: Indices  # rows of (part, surface); a seam's part is INSIDE


def cut(domain: Domain, surfaces: Surfaces, vertices: Array, cells: Indices, seed: Array) -> CutMesh:
    """The piece of the domain around the seed. `surfaces` ends with the faces of the mesh's box."""
    sizes = np.full(len(vertices), np.inf)
    np.minimum.at(sizes, cells, edge_lengths(vertices[cells]).mean(axis=1, keepdims=True))
    signs = _signs(surfaces, vertices, sizes)
    for surface in range(domain.surfaces):
        edges, _ = number(cells[:, local_edges(vertices.shape[1])])
        edges = edges[signs[edges, surface].prod(axis=1) < 0]
        if not len(edges):
            continue
        roots = _roots(surfaces, surface, vertices[edges], signs[edges[:, 0], surface])
        new_sizes = sizes[edges].mean(axis=1)
        new_signs = _signs(surfaces, roots, new_sizes)
        # Earlier cuts made polygons of their surfaces, and it is the polygons that have sides now.
        new_signs[:, :surface] = np.sign(signs[edges, :surface].sum(axis=1))
        new_signs[:, surface] = 0
        cells = split(cells, edges, len(vertices))
        vertices, sizes = np.concatenate([vertices, roots]), np.concatenate([sizes, new_sizes])
        signs = np.concatenate([signs, new_signs])
    return _extract(domain, surfaces, vertices, sizes, cells, signs, seed)


def _signs(surfaces: Surfaces, points: Array, sizes: Array) -> Array:
    values = surfaces.values(points)
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(np.linalg.norm(surfaces.gradients(points), axis=-1), posinf=0.0)
    return np.where(np.abs(values) <= _TOUCHING * sizes[:, None] * slopes, 0.0, np.sign(values))


def _roots(surfaces: Surfaces, surface: int, ends: Array, first_signs: Array) -> Array:
    near, far = ends[:, 0], ends[:, 1]
    for _ in range(42):  # to 2e-13 of the edge, far within _TOUCHING
        middle = (near + far) / 2
        short = (surfaces.values(middle)[:, surface] * first_signs > 0)[:, None]
        near, far = np.where(short, middle, near), np.where(short, far, middle)
    return near


def _extract(
    domain: Domain,
    surfaces: Surfaces,
    vertices: Array,
    sizes: Array,
    cells: Indices,
    signs: Array,
    seed: Array,
) -> CutMesh:
    sides = np.sign(signs[cells].sum(axis=1))
    sides = np.where(sides == 0, np.sign(surfaces.values(vertices[cells].mean(axis=1))), sides)
    holding = domain.part_holding(sides)
    inside = np.flatnonzero((holding == INSIDE) & (signed_volumes(vertices[cells]) != 0))
    if not len(inside):
        raise SolverError("The domain is too thin to mesh. Widen it, or use --method paths.")
    depths = barycentric_in(vertices[cells[inside]], seed[None, None]).min(axis=(1, 2))
    across = neighbours(cells)
    kept = connected_piece(across, holding == INSIDE, inside[depths.argmax()])

    regions = np.unique(sides[:, domain.seams] > 0, axis=0, return_inverse=True)[1].ravel()
    parts = np.where(across < 0, len(domain.parts) - 1, holding[across])
    owners, opposite = np.nonzero(kept[:, None] & ((parts != INSIDE) | (regions[across] > regions[:, None])))
    facets = np.take_along_axis(cells[owners], local_facets(vertices.shape[1])[opposite], axis=1)
    others = across[owners, opposite]
    carrying = (signs[facets] == 0).all(axis=1)
    separating = np.where(others[:, None] < 0, np.arange(signs.shape[1]) >= domain.surfaces, False)
    separating |= (others[:, None] >= 0) & (sides[others] != sides[owners])
    labels = np.column_stack([parts[owners, opposite], (2 * separating * carrying + carrying).argmax(axis=1)])
    patches, facet_patches = np.unique(labels, axis=0, return_inverse=True)

    used, renumbered = np.unique(cells[kept], return_inverse=True)
    return CutMesh(
        vertices[used],
        sizes[used],
        renumbered.reshape(-1, cells.shape[1]),
        regions[kept],
        np.searchsorted(used, facets),
        facet_patches.ravel(),
        patches,
    )
