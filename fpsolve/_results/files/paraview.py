"""Fields and boundaries as VTK files. Each rank writes its own share."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from fpsolve._model.parse.names import printable
from fpsolve._results.core.solution import Solution
from fpsolve._results.core.views import boundary_grid, grid
from fpsolve._results.files.folder import Stage

if TYPE_CHECKING:
    import pyvista
    from mpi4py import MPI


def write_paraview(result: Solution, stage: Stage) -> None:
    """fields.vtu and boundary.vtu; on several ranks, .pvtu files that list the pieces. Collective."""
    mesh, nodes = result._linear_mesh, {_title(result, name): array for name, array in result.nodes.items()}
    values = {name: array for name, array in nodes.items() if name not in ("points", "cells")}
    components = {name: 3 if array.ndim == 2 else 1 for name, array in values.items()}
    _write(stage, result.comm, "fields" if components else "mesh", grid(nodes), "PPointData", components)
    boundary, names = boundary_grid(mesh.fields, mesh.parts)
    if names:
        _write(stage, result.comm, "boundary", boundary, "PCellData", dict.fromkeys(names, 1))


def _title(result: Solution, name: str) -> str:
    time = result._field_times.get(name)
    return printable(name) if time is None else f"{name} at t = {time:.6g}"


def _write(
    stage: Stage,
    comm: MPI.Intracomm,
    stem: str,
    piece: pyvista.UnstructuredGrid,
    section: str,
    components: Mapping[str, int],
) -> None:
    name = f"{stem}.vtu" if comm.size == 1 else f"{stem}-{comm.rank}.vtu"
    if piece.n_cells:
        stage.write(name, _vtu(piece))
    files = comm.gather(stage.name(name) if piece.n_cells else "")
    if files and comm.size > 1:
        stage.write(f"{stem}.pvtu", _index([file for file in files if file], section, components))


def _vtu(piece: pyvista.UnstructuredGrid) -> str:
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    # VTK writes names without escaping them, so it gets stand-ins.
    names = []
    for data in (piece.GetPointData(), piece.GetCellData()):
        for array in map(data.GetAbstractArray, range(data.GetNumberOfArrays())):
            names.append(array.GetName())
            array.SetName(f"stand-in {len(names) - 1}")
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(piece)
    writer.SetDataModeToBinary()
    writer.SetCompressionLevel(1)
    writer.WriteToOutputStringOn()  # VTK would not raise on a full disk
    writer.Write()
    return re.sub(
        r'"stand-in (\d+)"', lambda match: quoteattr(names[int(match[1])]), writer.GetOutputString()
    )


def _index(pieces: list[str], section: str, components: Mapping[str, int]) -> bytes:
    add = ElementTree.SubElement
    root = ElementTree.Element("VTKFile", type="PUnstructuredGrid", version="0.1")
    body = add(root, "PUnstructuredGrid", GhostLevel="0")
    arrays = add(body, section)
    for name, count in components.items():
        add(arrays, "PDataArray", type="Float64", Name=name, NumberOfComponents=str(count))
    add(add(body, "PPoints"), "PDataArray", type="Float64", NumberOfComponents="3")
    for piece in pieces:
        add(body, "Piece", Source=piece)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)
