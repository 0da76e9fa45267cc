"""The solver's mesh as a Gmsh file with named boundaries, which a problem's [mesh] can name."""

from __future__ import annotations

import re
import tempfile
from pathlib import Path

import numpy as np

from fpsolve._arrays import Array
from fpsolve._bulk import bulk
from fpsolve._fields.linear import LinearMesh, boundary_facets, boundary_names
from fpsolve._model.symbolic.chart import Chart
from fpsolve._parallel import together
from fpsolve._results.core.views import boundary_title, padded, welded
from fpsolve._results.files.folder import Stage

_CELL_TYPES = ("vertex", "line", "triangle", "tetra")


def write_gmsh(mesh: LinearMesh, stage: Stage) -> None:
    """mesh.msh, written by rank 0. Collective."""
    fields, names = mesh.fields, boundary_names(mesh.fields)
    mine = [mesh.u[mesh.simplices], *(boundary_facets(fields, name, mesh.parts) for name in names)]
    shares = bulk(fields.comm).gather(mine)
    with together(fields.comm):
        if shares:
            titles = [re.sub(r'["\\]', "_", boundary_title(name)) for name in names]
            cells, *facets = (np.concatenate(block) for block in zip(*shares, strict=True))
            stage.write("mesh.msh", _gmsh(fields.chart, cells, facets, titles))


def _gmsh(chart: Chart, cells: Array, facets: list[Array], titles: list[str]) -> bytes:
    """From the corners of the cells, and of the facets of each title, which are the groups 1, 2, ..."""
    import meshio

    dimension = cells.shape[-1]
    points, numbers = welded(np.concatenate([block.reshape(-1, dimension) for block in (cells, *facets)]))
    inner, outer = np.split(numbers, [len(cells) * (dimension + 1)])
    tags = [np.repeat(np.arange(1, len(facets) + 1), list(map(len, facets))), np.ones(len(cells), dtype=int)]
    groups = {title: [k, dimension - 1] for k, title in enumerate(titles, start=1)}
    grid = meshio.Mesh(
        padded(chart.to_user(points)),
        [
            (_CELL_TYPES[corners - 1], n.reshape(-1, corners))
            for corners, n in enumerate([outer, inner], dimension)
        ],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"domain": [1, dimension], **groups},
    )
    with tempfile.TemporaryDirectory() as folder:
        meshio.gmsh.write(Path(folder, "mesh.msh"), grid, fmt_version="2.2", binary=True)
        return Path(folder, "mesh.msh").read_bytes()
