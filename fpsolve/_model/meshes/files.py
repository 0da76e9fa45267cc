"""Mesh files to points, cells and the groups of the boundary."""

from __future__ import annotations

from importlib import import_module
from pathlib import Path

from fpsolve._errors import InputError
from fpsolve._model.meshes.formats.common import Groups, MeshFile
from fpsolve._model.parse.names import listed, quoted

_FORMATS = {
    ".msh": "Gmsh",
    ".xdmf": "XDMF",
    ".xmf": "XDMF",
    ".vtu": "VTK",
    ".pvtu": "VTK",
    ".vtp": "VTK",
    ".vtk": "VTK",
    ".mesh": "Medit",
    ".meshb": "Medit",
}
_OF_GMSH = "gmsh:physical"


def read_mesh(path: Path) -> MeshFile:
    if (kind := _FORMATS.get(suffix := path.suffix.lower())) is None:
        raise InputError(f"the type {quoted(suffix)} is not read. Use one of {listed(_FORMATS)}.")
    if not path.is_file():
        raise InputError("there is no such file. Give its path from the folder of the problem file.")
    reader = import_module(f"fpsolve._model.meshes.formats.{kind.lower()}")
    try:
        return reader.read(path)  # type: ignore[no-any-return]
    except InputError:
        raise
    except Exception as error:  # the libraries raise whatever they trip over
        cause = f" ({quoted(error, 160)[1:-1]})" * bool(str(error))
        plain = "format 4.1 or 2.2, without -part or -save_parametric" if kind == "Gmsh" else "another format"
        raise InputError(
            f"fpsolve could not read it as {kind}{cause}. The file may be valid, with a feature that fpsolve "
            f"lacks: if other programs open it, save the mesh alone, or in {plain}."
        ) from None


def boundary_groups(file: MeshFile, dimension: int, tags: str | None) -> Groups:
    """`tags` names the cell array that holds them, where there are several."""
    arrays = file.groups.get(dimension - 1, {})
    likely = [name for name in arrays if name not in file.fields] or list(arrays)
    if tags is None and (len(likely) <= 1 or _OF_GMSH in arrays):
        return arrays.get(_OF_GMSH) or next((arrays[name] for name in likely), {})
    if tags not in arrays:
        raise InputError(
            f'say which cell array holds the groups, with tags = "NAME". It has: {listed(arrays) or "none"}.'
        )
    return arrays[tags]
