"""A user's mesh as the coarse mesh."""

from __future__ import annotations

import numpy as np

from fpsolve._dynamics.domain.surfaces import INSIDE, TRUNCATION, Part, PartKind
from fpsolve._geometry.coarse import CoarseMesh
from fpsolve._model.meshes.region import MeshRegion
from fpsolve._model.meshes.simplex import local_facets
from fpsolve._model.meshes.topology import look_up
from fpsolve._model.symbolic.chart import Chart


def imported_mesh(region: MeshRegion, chart: Chart) -> CoarseMesh:
    """The chart must be linear."""
    parts = [
        *(Part(name, PartKind.EXIT) for name in region.exits),
        *(Part(name, PartKind.WALL) for name in region.walls),
    ]
    numbers = {part.name: index for index, part in enumerate(parts)}
    cells = region.cells.astype(np.int64)
    facets = cells[:, local_facets(region.vertices.shape[1])]
    labels = np.array([numbers[name] for name in region.facet_names])
    facet_parts = look_up(facets, region.facets, labels, INSIDE)
    vertices, bulges = chart.to_solver(region.vertices), None
    if region.is_curved:
        bulges = region.bulges_of(cells) / chart.slopes(vertices[0])
    return CoarseMesh(vertices, cells, (*parts, TRUNCATION), facet_parts, bulges=bulges)
