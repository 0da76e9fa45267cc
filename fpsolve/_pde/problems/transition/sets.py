"""Which cells lie in each of the sets that paths visit, on a mesh that has their surfaces for seams.

It is read off the coarse mesh, which every rank holds, and finer cells inherit it. A set may also touch the
domain from outside: on a wall, or across the ends of a period.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Indices
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import INSIDE, TRUNCATION
from fpsolve._geometry.copies import Copies
from fpsolve._geometry.mesh import Mesh
from fpsolve._model.meshes.topology import connected_piece, neighbours
from fpsolve._model.symbolic.chart import Chart

BETWEEN = INSIDE  # the label of what lies in no set
_BESIDE = 1e-6  # of a cell: far enough from a facet to be clear of rounding


@dataclass(frozen=True)
class Sets:
    """Arrays by cell of this rank. A set's number is its place among the exits."""

    names: tuple[str, ...]
    cells: Indices  # the set that each lies in
    facets: Indices  # (cell, side): the set that a cell between them faces
    pieces: Indices  # a set's number, or a higher one for each connected piece between the sets
    count: int  # of the pieces, on all ranks

    @staticmethod
    def of(regions: Sequence[Region], chart: Chart, mesh: Mesh) -> Sets:
        """`regions` has one for each regime, with the sets for its exits."""
        coarse, names = mesh.coarse, regions[0].whole.exit_names
        corners, across = coarse.cells.shape[1], neighbours(coarse.cells)
        middle, on_facets = np.full((1, corners), 1 / corners), (1 - np.eye(corners)) / (corners - 1)
        weights = np.vstack([middle, *(on_facets + k * _BESIDE * (middle - on_facets) for k in (1, 2))])
        weights = np.broadcast_to(weights, (len(across), *weights.shape))
        points = coarse.place(mesh.surfaces.with_box(coarse.box), np.arange(len(across)), weights)
        cells, facets, pieces, count = [], [], [], len(names)
        for regime, region in enumerate(regions):
            is_live, parts = np.ones(len(across), dtype=bool), coarse.facet_parts
            if isinstance(mesh, Copies):
                is_live, parts = mesh.layout.is_live[regime], mesh.layout.facet_parts[regime]
            values = region.surfaces.values(chart.stretch(points))
            # By extrapolation, since a formula may end on the boundary.
            beyond = 3 * values[:, 1 : corners + 1] - 2 * values[:, corners + 1 :]
            own, outer = (region.domain.part_holding(each) for each in (values[:, 0], beyond))
            own, outer = (np.where(each < len(names), each, BETWEEN) for each in (own, outer))
            outer[parts == coarse.parts.index(TRUNCATION)] = BETWEEN
            faced = np.where(parts == INSIDE, own[across], outer)
            cells.append(own)
            facets.append(np.where(faced == own[:, None], BETWEEN, faced))
            pieces.append(labels := own.copy())
            while (left := is_live & (labels == BETWEEN)).any():
                labels[connected_piece(across, left, int(left.argmax()))], count = count, count + 1
        place = mesh.regimes, mesh.coarse_cells
        inherited = mesh.inherited(np.array(facets)[place])
        return Sets(names, np.array(cells)[place], inherited, np.array(pieces)[place], count)
