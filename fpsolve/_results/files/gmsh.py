"""The solver's mesh as a Gmsh file with named boundaries, which a problem's [mesh] can name."""

from __future__ import annotations

import re
import tempfile
from pathlib import Path

import numpy as np

from fpsolve._arrays import Array
from fpsolve._fields.linear import LinearMesh, boundary_facets, boundary_names, vertex_numbers
from fpsolve._parallel import together
from fpsolve._results.core.views import boundary_title
from fpsolve._results.files.folder import Stage

_CELL_TYPES = ("vertex", "line", "triangle", "tetra")


def write_gmsh(mesh: LinearMesh, stage: Stage) -> None:
    """mesh.msh, written by rank 0. Collective."""
    fields, names = mesh.fields, boundary_names(mesh.fields)
    mine = [mesh.u[mesh.simplices], *(boundary_facets(fields, name, mesh.parts) for name in names)]
    shares = fields.comm.gather(mine)
    with together(fields.comm):
        if shares:
            blocks = [np.concatenate(block) for block in zip(*shares, strict=True)]
            corners = np.concatenate([block.reshape(-1, fields.dimension) for block in blocks])
            numbers = vertex_numbers(corners)
            points = np.zeros((numbers.max() + 1, fields.dimension))
            points[numbers] = corners
            stops = np.cumsum([len(block) * block.shape[1] for block in blocks])[:-1]
            simplices = [
                n.reshape(b.shape[:2]) for n, b in zip(np.split(numbers, stops), blocks, strict=True)
            ]
            titles = [re.sub(r'["\\]', "_", boundary_title(name)) for name in names]
            stage.write("mesh.msh", _gmsh(fields.chart.to_user(points), simplices, titles))


def _gmsh(points: Array, simplices: list[np.ndarray], titles: list[str]) -> bytes:
    """The cells come first, and then the facets of each title, which are the groups 1, 2, ..."""
    import meshio

    dimension, (cells, *facets) = points.shape[1], simplices
    tags = [np.repeat(np.arange(1, len(facets) + 1), list(map(len, facets))), np.ones(len(cells), dtype=int)]
    groups = {"domain": [1, dimension]} | {
        title: [k, dimension - 1] for k, title in enumerate(titles, start=1)
    }
    grid = meshio.Mesh(
        np.pad(points, ((0, 0), (0, 3 - dimension))),
        [(_CELL_TYPES[dimension - 1], np.concatenate(facets)), (_CELL_TYPES[dimension], cells)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data=groups,
    )
    with tempfile.TemporaryDirectory() as folder:
        meshio.gmsh.write(Path(folder, "mesh.msh"), grid, fmt_version="2.2", binary=True)
        return Path(folder, "mesh.msh").read_bytes()
