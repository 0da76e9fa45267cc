"""The coarse mesh, which every rank holds, and the exact map from its straight cells to curved ones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._dynamics.domain.surfaces import INSIDE, Domain, Part, Surfaces
from fpsolve._errors import SolverError
from fpsolve._geometry import simplices
from fpsolve._geometry.background import Sizing, background
from fpsolve._geometry.cut import Patchwork, cut
from fpsolve._geometry.improve import improve

_FINENESS = (1.5, 1.0, 0.7, 0.45, 0.3)  # tried in turn; the first only in space, where cells are dear


@dataclass(frozen=True)
class CoarseMesh:
    vertices: Array
    cells: Indices
    parts: tuple[Part, ...]
    facet_parts: Indices  # (cells, n + 1), INSIDE off the boundary
    # The surfaces on which curved edges (cells, edges, 2) and faces (cells, 4, 1) lie, or -1.
    edge_surfaces: Indices | None = None
    face_surfaces: Indices | None = None

    def place(self, surfaces: Surfaces, cells: Indices, weights: Array) -> Array:
        """The points with barycentric coordinates `weights` (cells, points, n + 1), once cells are curved.

        The displacement of each edge, then of each face, is carried into the cell by a smooth blend
        (Szabó and Babuška). So any refinement of valid cells is valid, and keeps the full order.
        """
        points = self._place_edges(surfaces, cells, weights)
        if self.face_surfaces is not None:
            for face, vertices in enumerate(simplices.local_facets(3)):
                onto = self.face_surfaces[cells, face]
                curved = np.flatnonzero(onto[:, 0] >= 0)
                shadow, blend = _shadow(weights[curved], vertices)
                feet = self._place_edges(surfaces, cells[curved], shadow)
                points[curved] += blend * _displacement(surfaces, feet, onto[curved])
        return points

    def _place_edges(self, surfaces: Surfaces, cells: Indices, weights: Array) -> Array:
        corners = self.vertices[self.cells[cells]]
        points = weights @ corners
        if self.edge_surfaces is not None:
            for edge, vertices in enumerate(simplices.local_edges(corners.shape[-1])):
                onto = self.edge_surfaces[cells, edge]
                curved = np.flatnonzero(onto[:, 0] >= 0)
                shadow, blend = _shadow(weights[curved], vertices)
                points[curved] += blend * _displacement(surfaces, shadow @ corners[curved], onto[curved])
        return points

    def touches(self, part: Part) -> bool:
        return part in self.parts and bool((self.facet_parts == self.parts.index(part)).any())

    def corners(self) -> Array:
        """The ends of an interval; in the plane, the points where the boundary kinks or changes its name."""
        owners, opposite = np.nonzero(self.facet_parts != INSIDE)
        if self.vertices.shape[1] == 1:
            return self.vertices[self.cells[owners, 1 - opposite]]
        ends = np.take_along_axis(self.cells[owners], simplices.local_facets(2)[opposite], axis=1)
        along = self.vertices[ends[:, ::-1]] - self.vertices[ends]
        along /= np.linalg.norm(along, axis=-1, keepdims=True)
        bends = np.zeros_like(self.vertices)
        np.add.at(bends, ends, along)
        names = np.unique([ends.ravel(), self.facet_parts[owners, opposite].repeat(2)], axis=1)
        renamed = np.bincount(names[0], minlength=len(bends)) > 1
        return self.vertices[renamed | (np.linalg.norm(bends, axis=1) > 0.7)]


def _shadow(weights: Array, vertices: Indices) -> tuple[Array, Array]:
    """The point on an edge or a face that stands for each point of the cell, and its influence there."""
    own = weights[..., vertices]
    shared = own + (1 - own.sum(axis=-1, keepdims=True)) / len(vertices)
    shadow = np.zeros_like(weights)
    shadow[..., vertices] = shared
    return shadow, np.clip(own / np.maximum(shared, 1e-300), 0, 1).prod(axis=-1, keepdims=True)


def _displacement(surfaces: Surfaces, points: Array, onto: Indices) -> Array:
    flat = points.reshape(-1, points.shape[-1])
    return (surfaces.project(flat, onto.repeat(points.shape[1], axis=0)) - flat).reshape(points.shape)


def coarse_mesh(domain: Domain, surfaces: Surfaces, box: Array, sizing: Sizing, seed: Array) -> CoarseMesh:
    """Mesh the piece of the domain around the seed that lies in a box."""
    boxed = surfaces.with_box(box)
    for fineness in _FINENESS if box.shape[1] == 3 else _FINENESS[1:]:
        vertices, cells = background(domain, surfaces, box, sizing, fineness)
        mesh = cut(domain, boxed, vertices, cells, seed)
        if (mesh.patches[:, 1] < domain.surfaces).any():
            try:
                mesh = improve(_relaxed(mesh, domain, sizing))
            except RuntimeError:
                continue
        curved = _fit_to_surfaces(mesh, boxed, domain.parts)
        if _is_valid(curved, mesh, boxed):
            return curved
        sizing = Sizing(0.85 * sizing.spacing, sizing.points, sizing.sizes)
    raise SolverError(
        "The domain could not be meshed: its boundary may have a cusp, or two surfaces that just touch. "
        "Move them apart or let them overlap, or use --method paths."
    )


def _relaxed(mesh: Patchwork, domain: Domain, sizing: Sizing) -> Patchwork:
    """Only the surfaces keep their small sizes, since bisection grades more slowly than it need."""
    sizes = np.maximum(mesh.sizes, sizing.at(mesh.vertices))
    on_surfaces = mesh.facets[mesh.patches[mesh.facet_patches, 1] < domain.surfaces]
    sizes[on_surfaces] = mesh.sizes[on_surfaces]
    return replace(mesh, sizes=sizes) if mesh.vertices.shape[1] == 3 else mesh


def _fit_to_surfaces(mesh: Patchwork, surfaces: Surfaces, parts: tuple[Part, ...]) -> CoarseMesh:
    dimension = mesh.vertices.shape[1]
    facets = mesh.cells[:, simplices.local_facets(dimension)]
    patches = np.vstack([mesh.patches, [INSIDE, -1]])
    facet_patches = patches[simplices.look_up(facets, mesh.facets, mesh.facet_patches, -1)]
    marked, onto = _carriers(mesh, surfaces, mesh.facets[..., None], dimension)
    vertices = mesh.vertices.copy()
    vertices[marked[:, 0]] = surfaces.project(vertices[marked[:, 0]], onto)
    if dimension == 1:
        return CoarseMesh(vertices, mesh.cells, parts, facet_patches[..., 0])

    edges, onto = _carriers(
        mesh, surfaces, mesh.facets[:, simplices.local_edges(dimension - 1)], dimension - 1
    )
    onto[_is_flat(surfaces, vertices[edges], onto)] = -1
    numbers = simplices.look_up(
        mesh.cells[:, simplices.local_edges(dimension)], edges, np.arange(len(edges)), -1
    )
    edge_surfaces = np.vstack([onto, np.full(dimension - 1, -1)])[numbers]
    face_surfaces = None
    if dimension == 3:
        face_surfaces = facet_patches[..., 1:].copy()
        flat = _is_flat(surfaces, vertices[facets].reshape(-1, 3, 3), face_surfaces.reshape(-1, 1))
        face_surfaces[flat.reshape(-1, 4)] = -1
    return CoarseMesh(vertices, mesh.cells, parts, facet_patches[..., 0], edge_surfaces, face_surfaces)


def _carriers(mesh: Patchwork, surfaces: Surfaces, entities: Indices, most: int) -> tuple[Indices, Indices]:
    """The distinct vertices or edges of marked facets, and up to `most` surfaces through each."""
    distinct, numbers = simplices.number(entities)
    in_patch = np.zeros((len(distinct), len(mesh.patches)), dtype=bool)
    in_patch[numbers, mesh.facet_patches[:, None]] = True
    points = mesh.vertices[distinct]
    with np.errstate(all="ignore"):
        distances = np.abs(surfaces.values(points)) / np.linalg.norm(surfaces.gradients(points), axis=-1)
    distances = np.nan_to_num(distances, nan=np.inf).max(axis=1)
    entity, patch = np.nonzero(in_patch)
    distances[entity, mesh.patches[patch, 1]] = -1
    # Where two patches of one surface meet, a second surface divides them: the nearest.
    order = np.argsort(distances, axis=1, kind="stable")[:, :most]
    return distinct, np.where(np.arange(most) < in_patch.sum(axis=1, keepdims=True), order, -1)


def _is_flat(surfaces: Surfaces, corners: Array, onto: Indices) -> Mask:
    samples = (corners + corners.sum(axis=1, keepdims=True)) / (corners.shape[1] + 1)
    return np.abs(_displacement(surfaces, samples, onto)).max(axis=(1, 2)) < 1e-13


def _is_valid(curved: CoarseMesh, straight: Patchwork, surfaces: Surfaces) -> bool:
    """Whether the boundary is whole and named, and no cell has folded or nearly so."""
    if ((simplices.neighbours(curved.cells) < 0) != (curved.facet_parts != INSIDE)).any():
        return False
    volumes = simplices.signed_volumes(straight.vertices[straight.cells])
    if not (simplices.signed_volumes(curved.vertices[curved.cells]) / volumes > 0.1).all():
        return False
    if curved.edge_surfaces is None:
        return True
    corners = curved.cells.shape[1]
    cells = np.flatnonzero((curved.edge_surfaces >= 0).any(axis=(1, 2)))
    lattice = np.array([point for point in product(range(3), repeat=corners) if sum(point) == 2]) / 2
    step = 1e-3
    probes = ((1 - step) * lattice[:, None] + step * np.eye(corners)).reshape(-1, corners)
    placed = curved.place(surfaces, cells, np.broadcast_to(probes, (len(cells), *probes.shape)))
    small = simplices.signed_volumes(placed.reshape(-1, corners, corners - 1)) / step ** (corners - 1)
    return bool((small / volumes[cells].repeat(len(lattice)) > 0.05).all())
