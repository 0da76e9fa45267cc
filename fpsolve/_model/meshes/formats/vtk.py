"""VTK's formats, through PyVista, which reads whatever VTK writes."""

from __future__ import annotations

import locale
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from fpsolve._model.meshes.formats.common import MeshFile, as_text, read_copy
from fpsolve._model.meshes.region import MeshRegion

_INTEGERS = {b"8": b"char", b"16": b"short", b"32": b"int"}  # meshio writes names that VTK does not know
_SHAPES = {
    "LINE|EDGE|CURVE": "line",
    "TRIANGLE$": "triangle",
    "QUAD$|QUADRILATERAL|PIXEL": "quad",
    "TETRA": "tetra",
}


def read(path: Path) -> MeshFile:
    suffix, data = path.suffix.lower(), path.read_bytes()
    if suffix == ".vtk":
        data = re.sub(
            rb"(?<= )vtktype(u?)int(8|16|32)(?=\s)",
            lambda m: b"unsigned_" * len(m[1]) + _INTEGERS[m[2]],
            data,
        )
    elif text := as_text(data):
        data = text.encode()
    grid = _grid(str(path)) if suffix == ".pvtu" else read_copy(_grid, data, suffix)
    file, nodes = MeshFile(np.array(grid.points, dtype=float)), np.array(grid.cell_connectivity)
    if suffix == ".pvtu":  # each piece has its own copy of the points that it shares
        _, first, which = np.unique(file.points, axis=0, return_index=True, return_inverse=True)
        nodes = first[which][nodes]
    offsets = np.array(grid.GetCells().GetOffsetsArray())
    for code, size in np.unique(np.column_stack([grid.celltypes, np.diff(offsets)]), axis=0).tolist():
        cells = np.flatnonzero((grid.celltypes == code) & (np.diff(offsets) == size))
        cell, own = grid.get_cell(int(cells[0])), nodes[offsets[cells, None] + np.arange(size)]
        arrays = {name: np.asarray(array)[cells] for name, array in grid.cell_data.items()}
        own = own[:, [0, 1, 3, 2]] if cell.type.name == "PIXEL" else own
        file.add(_kind(cell.type.name, size), cell.dimension, own, arrays)
    for name, entry in grid.field_data.items():
        file.name(name, np.ravel(entry).tolist())
    return file


def _grid(path: str) -> Any:
    import pyvista

    catcher, language = pyvista.VtkErrorCatcher(send_to_logging=False), locale.setlocale(locale.LC_ALL)
    try:
        with catcher, pyvista.vtk_verbosity("off"):
            grid = pyvista.read(path)
    finally:
        locale.setlocale(locale.LC_ALL, language)  # some versions of VTK leave the process in the C locale
    faults = [event.alert for event in catcher.events if event.kind == "ERROR"]
    if faults or not grid.n_cells:
        raise ValueError(faults[0] if faults else "it has no cells")
    return grid.cast_to_unstructured_grid()


def _kind(name: str, size: int) -> str:
    if name in ("POLYGON", "POLY_LINE"):
        return (
            {2: "line"}.get(size, "polyline")
            if name == "POLY_LINE"
            else {3: "triangle", 4: "quad"}.get(size, "polygon")
        )
    shapes = (
        shape for pattern, shape in _SHAPES.items() if re.search(pattern, name) and "BEZIER" not in name
    )
    return next(shapes, name.lower())


def written(region: MeshRegion) -> bytes:
    """As VTU, with the facets tagged 1, 2, ... in the order of the region's exits and then its walls."""
    import meshio

    dimension = region.vertices.shape[1]
    numbers = {name: k for k, name in enumerate((*region.exits, *region.walls), start=1)}
    points, cells = region.quadratic()
    types = ("line", "triangle", "tetra")
    grid = meshio.Mesh(
        np.pad(points, [(0, 0), (0, 3 - dimension)]),
        [
            (types[dimension - 1] + str(cells.shape[1]) * region.is_curved, cells),
            (types[dimension - 2], region.facets),
        ],
        cell_data={"group": [np.zeros(len(cells), int), [numbers[n] for n in region.facet_names]]},
    )
    with tempfile.TemporaryDirectory() as folder:
        meshio.vtu.write(Path(folder, "mesh.vtu"), grid)
        return Path(folder, "mesh.vtu").read_bytes()
