"""Fields and boundaries as VTK files. Each rank writes its own share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from fpsolve._results.folder import Stage
from fpsolve._results.tables import printable
from fpsolve._results.views import boundary_grid

if TYPE_CHECKING:
    import pyvista
    from mpi4py import MPI

    from fpsolve._results.result import Result


def write_paraview(result: Result, stage: Stage) -> None:
    """fields.vtu and boundary.vtu; on several ranks, .pvtu files that list the pieces. Collective."""
    mesh = result._linear_mesh
    values = {name: array for name, array in result.nodes.items() if name not in ("points", "cells")}
    components = {printable(name): 3 if array.ndim == 2 else 1 for name, array in values.items()}
    _write(stage, result.comm, "fields" if components else "mesh", result.grid, "PPointData", components)
    boundary, names = boundary_grid(mesh.fields, mesh.parts)
    if names:
        _write(stage, result.comm, "boundary", boundary, "PCellData", dict.fromkeys(names, 1))


def _write(
    stage: Stage,
    comm: MPI.Intracomm,
    stem: str,
    grid: pyvista.UnstructuredGrid,
    section: str,
    components: Mapping[str, int],
) -> None:
    name = f"{stem}.vtu" if comm.size == 1 else f"{stem}-{comm.rank}.vtu"
    if grid.n_cells:
        stage.write(name, _vtu(grid))
    pieces = comm.gather(stage.name(name) if grid.n_cells else "")
    if pieces and comm.size > 1:
        stage.write(f"{stem}.pvtu", _index([piece for piece in pieces if piece], section, components))


def _vtu(grid: pyvista.UnstructuredGrid) -> str:
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetDataModeToBinary()
    writer.SetCompressionLevel(1)
    writer.WriteToOutputStringOn()  # VTK would not raise on a full disk
    writer.Write()
    return writer.GetOutputString()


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
