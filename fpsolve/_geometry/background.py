"""A mesh of a box, fine enough to see every feature of the surfaces g = 0 in it.

A surface whose normal ∇g/|∇g| turns by θ across a cell of diameter h leaves its chord by hθ/8. A cell is
bisected while θ is large, or while that is a fair share of the gap to another surface. The criterion is that
of S. Plantinga and G. Vegter, Isotopic approximation of implicit curves and surfaces, 2004, but on samples
and so without their guarantee. The thresholds are heuristics that trade cells against attempts: `mesher`
checks the result, and tries again more finely.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._dynamics.domain.surfaces import INSIDE, Domain, Surfaces
from fpsolve._geometry.bisection import bisect, grid
from fpsolve._model.meshes.simplex import edge_lengths, local_edges

_LARGEST_TURN = 0.7  # of a surface's normal across a cell, in radians
_SMALLEST_CELL, _MOST_CELLS = 1e-6, 200_000  # these end the bisection at a cusp, which no size resolves


@dataclass(frozen=True)
class Sizing:
    """Cells of about `spacing` that shrink to `sizes` at some `points`."""

    spacing: float
    points: Array
    sizes: Array

    def at(self, places: Array) -> Array:
        wanted = np.full(len(places), self.spacing)
        for point, size in zip(self.points, self.sizes, strict=True):
            wanted = np.minimum(wanted, np.maximum(size, 0.6 * np.linalg.norm(places - point, axis=1)))
        return wanted


def background(
    domain: Domain, surfaces: Surfaces, box: Array, sizing: Sizing, fineness: float
) -> tuple[Array, Indices]:
    """Vertices and cells. A fineness below 1 follows the surfaces more closely."""
    lines = [np.linspace(low, high, max(2, round((high - low) / sizing.spacing)) + 1) for low, high in box.T]
    vertices, cells = grid(lines)
    known = 0
    while len(cells) < _MOST_CELLS:
        fresh = np.flatnonzero((cells >= known).any(axis=1))
        corners = vertices[cells[fresh]]
        diameters = edge_lengths(corners).max(axis=1)
        # A box of the grid has the diameter √n times its side.
        coarse = diameters > 1.5 * np.sqrt(len(lines)) * sizing.at(corners.mean(axis=1))
        if domain.surfaces:
            coarse |= _hides_a_feature(domain, surfaces, corners, diameters, fineness)
        marked = np.zeros(len(cells), dtype=bool)
        marked[fresh] = coarse & (diameters > _SMALLEST_CELL)
        if not marked.any():
            break
        known = len(vertices)
        vertices, cells = bisect(vertices, cells, marked)
    return vertices, cells


def _hides_a_feature(
    domain: Domain, surfaces: Surfaces, corners: Array, diameters: Array, fineness: float
) -> Mask:
    """Whether a surface bends too much in a cell, either by itself or for the gap to another one.

    Only directions and distances are used, so the form in which an inequality is written hardly matters.
    """
    centres = corners.mean(axis=1, keepdims=True)
    midpoints = corners[:, local_edges(corners.shape[-1])].mean(axis=2)
    samples = np.concatenate([centres, corners, centres + 1.2 * (midpoints - centres)], axis=1)
    values, gradients = surfaces.values(samples), surfaces.gradients(samples)
    with np.errstate(all="ignore"):
        slopes = np.linalg.norm(gradients, axis=-1)
        normals = gradients / slopes[..., None]
        distances = np.fmin.reduce(np.abs(values) / slopes, axis=1)
        turns = 2 * np.nan_to_num(np.fmax.reduce(np.linalg.norm(normals - normals[:, :1], axis=-1), axis=1))
    crossed = (values > 0).any(axis=1) & (values <= 0).any(axis=1)
    # A normal that swings right round may belong to a small closed surface between the samples.
    near = crossed | ((turns > 1.5) & (distances < 0.5 * diameters[:, None]))
    near &= (domain.part_holding(np.where(near, 0.0, values[:, 0])) == INSIDE)[:, None]
    hidden = (near & (turns > _LARGEST_TURN * fineness)).any(axis=1)

    bulges = turns * diameters[:, None] / 8
    for a, b in combinations(range(domain.surfaces), 2):
        both = np.flatnonzero(near[:, a] & near[:, b] & ~hidden & (bulges[:, a] + bulges[:, b] > 0))
        if not len(both):
            continue
        feet = surfaces.project(centres[both, 0], np.full((len(both), 1), a))
        with np.errstate(all="ignore"):
            pair = surfaces.gradients(feet)[:, [a, b]]
            lengths = np.linalg.norm(pair, axis=-1)
            sines = np.sqrt(np.abs(1 - ((pair[:, 0] * pair[:, 1]).sum(axis=1) / lengths.prod(axis=1)) ** 2))
            gaps = np.maximum(np.abs(surfaces.values(feet)[:, b]) / lengths[:, 1], sines * diameters[both])
        apart = gaps > 1e-6 * diameters[both]
        hidden[both] = apart & (bulges[both, a] + bulges[both, b] > 0.2 * fineness * gaps)
    return hidden
