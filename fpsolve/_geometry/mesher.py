"""A domain to its coarse mesh: bisect a box, cut the domain out, remesh it, and curve its boundary.

A mesh is valid if the Jacobian of each curved cell stays above a share of the straight one's, at its vertices
and the midpoints of its edges. That is a test on samples, not a proof. The shares, and the steps by which an
invalid mesh is made finer, are heuristics that trade attempts against cells.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._dynamics.domain.surfaces import INSIDE, Domain, Part, Surfaces
from fpsolve._errors import SolverError
from fpsolve._geometry.background import Sizing, background
from fpsolve._geometry.coarse import CoarseMesh, displacement
from fpsolve._geometry.curvature import within_curvature
from fpsolve._geometry.cut import CutMesh, cut
from fpsolve._geometry.metric import on_eigenvalues
from fpsolve._geometry.remesh import remeshed, to_metric
from fpsolve._model.meshes.simplex import local_edges, local_facets, signed_volumes
from fpsolve._model.meshes.topology import look_up, neighbours, number
from fpsolve._supervision import deadline

_FINENESS = (1.5, 1.0, 0.7, 0.45, 0.3)  # tried in turn; the first only in space, where cells are dear
_ATTEMPTS = 4  # at a mesh for a metric
_MOST_REPEATS, _UNSEEN, _MANY = 8, 2.0, 0.03  # while this share of the vertices ask for edges so much shorter
_ROUNDING = 0.4  # of the logarithm of their aspect, which folded cells lose
_PASSES = 3, 1.8, 1.2, 1  # by which the cells are too large in each


def coarse_mesh(
    domain: Domain, surfaces: Surfaces, box: Array, sizing: Sizing, seed: Array | None
) -> CoarseMesh:
    """Mesh the piece of the domain around the seed that lies in a box, or without a seed all pieces."""
    boxed = surfaces.with_box(box)
    for fineness in _FINENESS if box.shape[1] == 3 else _FINENESS[1:]:
        vertices, cells = background(domain, surfaces, box, sizing, fineness)
        mesh = cut(domain, boxed, vertices, cells, seed)
        if (mesh.patches[:, 1] < domain.surfaces).any():
            try:
                mesh = remeshed(_relaxed(mesh, domain, sizing))
            except RuntimeError:
                continue
        curved = _fit_to_surfaces(mesh, boxed, domain.parts)
        if not _folded(curved, mesh, boxed).any() and not _leaks(mesh, domain, surfaces):
            return curved
        sizing = replace(sizing, spacing=0.85 * sizing.spacing)
    raise SolverError(
        "The domain could not be meshed: its boundary may have a cusp, or two surfaces that just touch. "
        "Move them apart or let them overlap, or use --method paths."
    )


def adapted(
    coarse: CoarseMesh, surfaces: Surfaces, metric_at: Callable[[Array], Array], is_far: bool
) -> CoarseMesh | None:
    """The whole domain again, for the logarithm of a metric. None if no valid mesh is found.

    One that `is_far` from the given mesh's is reached in passes. Mmg reads a metric only at the vertices that
    it is given, and its new vertices stray from a curved surface by more the longer the given facets are.
    """
    boxed, found = surfaces.with_box(coarse.box), None
    for coarsening in _PASSES if is_far else _PASSES[-1:]:
        # The first pass is repeated while it finds more, as it does in closing in on a thin set.
        for _ in range(_MOST_REPEATS if coarsening == _PASSES[0] else 1):
            assert (mesh := (found or coarse).whole)
            metric = metric_at(mesh.vertices) - 2 * np.log(coarsening) * np.eye(mesh.vertices.shape[1])
            if found and coarsening == _PASSES[0] and not _asks_for_more(found, metric):
                break
            if not (finer := _valid_for(mesh, within_curvature(mesh, surfaces, metric), boxed, coarse.parts)):
                return found
            found = finer
    return found


def _asks_for_more(coarse: CoarseMesh, metric: Array) -> bool:
    assert coarse.metric is not None
    return bool((np.linalg.eigvalsh(metric - coarse.metric)[:, -1] > 2 * np.log(_UNSEEN)).mean() > _MANY)


def _valid_for(mesh: CutMesh, metric: Array, boxed: Surfaces, parts: tuple[Part, ...]) -> CoarseMesh | None:
    """Around cells that fold, the next attempt asks for rounder ones, and leaves the rest alone."""
    kept = None
    for _ in range(_ATTEMPTS):
        deadline.check()
        try:
            mesh, metric = to_metric(mesh, metric, kept)
        except RuntimeError:
            return None
        curved = _fit_to_surfaces(mesh, boxed, parts)
        if not (folded := _folded(curved, mesh, boxed)).any():
            return replace(curved, metric=metric)
        around = np.unique(mesh.cells[folded])
        kept = ~np.isin(mesh.cells, mesh.cells[np.isin(mesh.cells, around).any(axis=1)]).any(axis=1)
        metric[around] = on_eigenvalues(
            lambda v: v + _ROUNDING * (v.mean(axis=1, keepdims=True) - v), metric[around]
        )
    return None


def _leaks(mesh: CutMesh, domain: Domain, surfaces: Surfaces) -> bool:
    """Whether the mesh goes on outside the domain. Next to a polygon's vertices it may, by a sliver."""
    inner = mesh.cells[~np.isin(mesh.cells, mesh.facets).any(axis=1)]
    return bool(
        (domain.part_holding(np.sign(surfaces.values(mesh.vertices[inner].mean(axis=1)))) != INSIDE).any()
    )


def _relaxed(mesh: CutMesh, domain: Domain, sizing: Sizing) -> CutMesh:
    """Only the surfaces keep their small sizes, since bisection grades more slowly than it need."""
    sizes = np.maximum(mesh.sizes, sizing.at(mesh.vertices))
    on_surfaces = mesh.facets[mesh.patches[mesh.facet_patches, 1] < domain.surfaces]
    sizes[on_surfaces] = mesh.sizes[on_surfaces]
    return replace(mesh, sizes=sizes) if mesh.vertices.shape[1] == 3 else mesh


def _fit_to_surfaces(mesh: CutMesh, surfaces: Surfaces, parts: tuple[Part, ...]) -> CoarseMesh:
    dimension = mesh.vertices.shape[1]
    facets = mesh.cells[:, local_facets(dimension)]
    patches = np.vstack([mesh.patches, [INSIDE, -1]])
    facet_patches = patches[look_up(facets, mesh.facets, mesh.facet_patches, -1)]
    marked, onto = _carriers(mesh, surfaces, mesh.facets[..., None], dimension)
    vertices = mesh.vertices.copy()
    vertices[marked[:, 0]] = surfaces.project(vertices[marked[:, 0]], onto)
    if dimension == 1:
        return CoarseMesh(vertices, mesh.cells, parts, facet_patches[..., 0])

    edges, onto = _carriers(mesh, surfaces, mesh.facets[:, local_edges(dimension - 1)], dimension - 1)
    onto[_is_flat(surfaces, vertices[edges], onto)] = -1
    numbers = look_up(mesh.cells[:, local_edges(dimension)], edges, np.arange(len(edges)), -1)
    edge_surfaces = np.vstack([onto, np.full(dimension - 1, -1)])[numbers]
    face_surfaces = None
    if dimension == 3:
        face_surfaces = facet_patches[..., 1:].copy()
        flat = _is_flat(surfaces, vertices[facets].reshape(-1, 3, 3), face_surfaces.reshape(-1, 1))
        face_surfaces[flat.reshape(-1, 4)] = -1
    whole = replace(mesh, vertices=vertices)
    return CoarseMesh(vertices, mesh.cells, parts, facet_patches[..., 0], edge_surfaces, face_surfaces, whole)


def _carriers(mesh: CutMesh, surfaces: Surfaces, entities: Indices, most: int) -> tuple[Indices, Indices]:
    """The distinct vertices or edges of marked facets, and up to `most` surfaces through each."""
    unique, numbers = number(entities)
    in_patch = np.zeros((len(unique), len(mesh.patches)), dtype=bool)
    in_patch[numbers, mesh.facet_patches[:, None]] = True
    points = mesh.vertices[unique]
    with np.errstate(all="ignore"):
        distances = np.abs(surfaces.values(points)) / np.linalg.norm(surfaces.gradients(points), axis=-1)
    distances = np.nan_to_num(distances, nan=np.inf).max(axis=1)
    reach = np.zeros(len(unique))
    np.maximum.at(reach, numbers, np.ptp(mesh.vertices[mesh.facets], axis=1).max(axis=1, keepdims=True))
    distances[distances > reach[:, None]] = np.inf
    entity, patch = np.nonzero(in_patch)
    distances[entity, mesh.patches[patch, 1]] = -1
    # Where two patches of one surface meet, a second surface divides them: the nearest.
    order = surfaces.independent(points.mean(axis=1), distances, most)
    return unique, np.where(np.arange(most) < in_patch.sum(axis=1, keepdims=True), order, -1)


def _is_flat(surfaces: Surfaces, corners: Array, onto: Indices) -> Mask:
    samples = (corners + corners.sum(axis=1, keepdims=True)) / (corners.shape[1] + 1)
    return np.abs(displacement(surfaces, samples, onto)).max(axis=(1, 2)) < 1e-13  # rounding


def _folded(curved: CoarseMesh, straight: CutMesh, surfaces: Surfaces) -> Mask:
    """The cells that have folded or nearly so, and those where the boundary is not whole and named."""
    folded = ((neighbours(curved.cells) < 0) != (curved.facet_parts != INSIDE)).any(axis=1)
    volumes = signed_volumes(straight.vertices[straight.cells])
    folded |= ~(signed_volumes(curved.vertices[curved.cells]) / volumes > 0.1)
    if curved.edge_surfaces is None or folded.any():
        return folded
    corners = curved.cells.shape[1]
    cells = np.flatnonzero((curved.edge_surfaces >= 0).any(axis=(1, 2)))
    lattice = np.array([point for point in product(range(3), repeat=corners) if sum(point) == 2]) / 2
    step = 1e-3  # each Jacobian is the volume of a copy of the cell that is so much smaller
    probes = ((1 - step) * lattice[:, None] + step * np.eye(corners)).reshape(-1, corners)
    placed = curved.place(surfaces, cells, np.broadcast_to(probes, (len(cells), *probes.shape)))
    small = signed_volumes(placed.reshape(-1, corners, corners - 1)) / step ** (corners - 1)
    folded[cells] = ~(small.reshape(len(cells), len(lattice)) / volumes[cells, None] > 0.05).all(axis=1)
    return folded
