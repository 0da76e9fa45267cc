"""Cutting the domain out of a background mesh.

Each edge on which a surface's g changes sign is split at the root, one surface after another, so that every
cell lies to one side of each. See C. Dapogny, C. Dobrzynski and P. Frey, Three-dimensional adaptive domain
remeshing, implicit domain meshing, and applications to free and moving boundary problems, Journal of
Computational Physics 262, 2014.

A cut leaves a polygon in place of a curved surface. So each vertex also has a foot on the exact surfaces that
it stands for, and later surfaces are evaluated there. Any number of them through one point, or one line, then
meet in the same vertices.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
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
_PAST = 1e-4  # a step well beyond that, which is still short for the cell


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


def cut(domain: Domain, surfaces: Surfaces, vertices: Array, cells: Indices, seed: Array | None) -> CutMesh:
    """The piece of the domain around the seed, or all pieces. `surfaces` ends with the faces of the box."""
    sizes = np.full(len(vertices), np.inf)
    np.minimum.at(sizes, cells, edge_lengths(vertices[cells]).mean(axis=1, keepdims=True))
    signs, feet = _signs(surfaces, vertices, sizes), vertices
    order = _planes_first(surfaces, vertices)
    for turn, surface in enumerate(order):
        is_cut = np.isin(np.arange(len(order)), order[:turn])
        if signs[:, surface].min() * signs[:, surface].max() >= 0:
            continue
        edges, _ = number(cells[:, local_edges(vertices.shape[1])])
        edges = edges[signs[edges, surface].prod(axis=1) < 0]
        if not len(edges):
            continue
        along = (signs[edges] == 0).all(axis=1) & is_cut
        shares, new_feet = _roots(surfaces, surface, feet[edges], signs[edges[:, 0], surface], along)
        new_sizes = sizes[edges].mean(axis=1)
        # Earlier cuts made polygons of their surfaces, and it is the polygons that have sides now.
        new_signs = np.where(is_cut, np.sign(signs[edges].sum(axis=1)), _signs(surfaces, new_feet, new_sizes))
        new_signs[:, surface] = 0
        roots = vertices[edges[:, 0]] + shares * (vertices[edges[:, 1]] - vertices[edges[:, 0]])
        cells = split(cells, edges, len(vertices))
        vertices, sizes = np.concatenate([vertices, roots]), np.concatenate([sizes, new_sizes])
        signs, feet = np.concatenate([signs, new_signs]), np.concatenate([feet, new_feet])
    return _extract(domain, surfaces, vertices, sizes, cells, signs, seed)


def _planes_first(surfaces: Surfaces, points: Array) -> Indices:
    """The surfaces in the order of cutting. A plane is its own polygon, and spoils no later cut."""
    with np.errstate(all="ignore"):
        gradients = surfaces.gradients(points)
        normals = gradients / np.linalg.norm(gradients, axis=-1, keepdims=True)
    return np.argsort(~(np.ptp(normals, axis=0).max(axis=1) < _TOUCHING), kind="stable")


def _signs(surfaces: Surfaces, points: Array, sizes: Array) -> Array:
    values = surfaces.values(points)
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(np.linalg.norm(gradients := surfaces.gradients(points), axis=-1), posinf=0.0)
    touching = np.abs(values) <= _TOUCHING * sizes[:, None] * slopes
    # Newton's step is as short beside a pole as beside a zero. Further on, only the pole's g is smaller.
    if len((near := np.nonzero(touching & (values != 0) & np.isfinite(values)))[0]):
        steps = (_PAST * sizes[near[0]] * np.sign(values[near]) / slopes[near])[:, None] * gradients[near]
        further = surfaces.values(points[near[0]] - steps)[np.arange(len(steps)), near[1]]
        touching[near] = np.abs(further) >= np.abs(values[near])
    return np.where(touching, 0.0, np.sign(values))


def _roots(
    surfaces: Surfaces, surface: int, ends: Array, first_signs: Array, along: Mask
) -> tuple[Array, Array]:
    """The share of each edge at which it meets a surface, and the point. Edges bend `along` some surfaces."""
    onto = surfaces.independent(ends.mean(axis=1), np.where(along, 0.0, np.inf), ends.shape[2] - 1)

    def point(shares: Array) -> Array:
        return surfaces.project(ends[:, 0] + shares * (ends[:, 1] - ends[:, 0]), onto)

    shares = np.zeros((len(ends), 1))
    for step in 0.5 ** np.arange(1, 43):  # to 2e-13 of the edge, far within _TOUCHING
        shares += step * (surfaces.values(point(shares + step))[:, [surface]] * first_signs[:, None] > 0)
    return shares, point(shares)


def _extract(
    domain: Domain,
    surfaces: Surfaces,
    vertices: Array,
    sizes: Array,
    cells: Indices,
    signs: Array,
    seed: Array | None,
) -> CutMesh:
    sides = np.sign(signs[cells].sum(axis=1))
    sides = np.where(sides == 0, np.sign(surfaces.values(vertices[cells].mean(axis=1))), sides)
    holding = domain.part_holding(sides)
    inside = np.flatnonzero((holding == INSIDE) & (signed_volumes(vertices[cells]) != 0))
    if not len(inside):
        raise SolverError("The domain is too thin to mesh. Widen it, or use --method paths.")
    if seed is not None:
        inside = inside[barycentric_in(vertices[cells[inside]], seed[None, None]).min(axis=(1, 2)).argmax()]
    across = neighbours(cells)
    kept = connected_piece(across, holding == INSIDE, inside)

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
