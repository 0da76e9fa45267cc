"""Mesh files to points, cells and tagged groups, through meshio."""

from __future__ import annotations

import codecs
import contextlib
import io
import re
import tempfile
import warnings
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._errors import InputError
from fpsolve._model.meshes.region import MeshRegion
from fpsolve._model.parse.encoding import decode
from fpsolve._model.parse.names import listed, quoted

# meshio.read would end the process on a bad file.
_FORMATS = {
    ".msh": "gmsh",
    ".xdmf": "xdmf",
    ".xmf": "xdmf",
    ".vtu": "vtu",
    ".vtk": "vtk",
    ".mesh": "medit",
    ".meshb": "medit",
}
_NOT_GROUPS = ("gmsh:geometrical", "gmsh:bounding_entities", "vtkOriginalCellIds", "vtkGhostType")
Block = tuple[str, Indices]  # meshio's name for a type of cell, and the nodes of each


@dataclass
class MeshFile:
    points: Array
    blocks: dict[int, list[Block]]  # by dimension
    groups: dict[str | int, list[Block]]  # those of the boundary's dimension, by name and by number


def read_mesh(path: Path, dimension: int, tags: str | None = None) -> MeshFile:
    """`tags` names the cell array that holds the groups, where there are several."""
    grids = _grids(path)
    blocks, groups = defaultdict(list), defaultdict(list)
    for grid in grids:
        numbers = _tags(grid, dimension, tags)
        for k, block in enumerate(grid.cells):
            nodes = np.asarray(block.data, dtype=np.int64)
            if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(grids[0].points):
                raise InputError("a cell uses a point that the file does not have. Write the mesh again.")
            if nodes.size:
                blocks[block.dim].append((block.type, nodes))
            if block.dim == dimension - 1:
                for key, members in _members(grid, k, numbers, block.dim).items():
                    groups[key].append((block.type, nodes[members]))
    return MeshFile(np.asarray(grids[0].points, dtype=float), dict(blocks), dict(groups))


def _members(grid: meshio.Mesh, k: int, tags: list[Array] | None, dimension: int) -> dict[str | int, Indices]:
    """The cells of the k-th block that are in each group."""
    numbers = np.ravel(tags[k]) if tags else np.array([])
    members: dict[str | int, Indices] = {int(n): np.flatnonzero(numbers == n) for n in np.unique(numbers)}
    for name, entry in grid.field_data.items():
        tag, *its_dimension = np.ravel(entry).tolist() or [None]
        if its_dimension in ([], [dimension]):
            # Gmsh 4 lets a curve be in several groups, and only the sets show more than the first.
            if name in grid.cell_sets and len(grid.cell_sets[name][k]):
                members[tag] = np.asarray(grid.cell_sets[name][k], dtype=np.int64)
            if tag in members:
                members[name] = members[tag]
    return members


def _tags(grid: meshio.Mesh, dimension: int, chosen: str | None) -> list[Array] | None:
    if not any(block.dim == dimension - 1 for block in grid.cells):
        return None
    whole = {
        name: arrays
        for name, arrays in grid.cell_data.items()
        if name not in _NOT_GROUPS and all(a.size == len(a) and np.all(a % 1 == 0) for a in arrays)
    }
    if chosen is None and (len(whole) <= 1 or "gmsh:physical" in whole):
        return whole.get("gmsh:physical") or next(iter(whole.values()), None)
    if chosen not in whole:
        raise InputError(
            f'say which cell array holds the groups, with tags = "NAME". It has: {listed(whole)}.'
        )
    return list(whole[chosen])


def _grids(path: Path) -> list[meshio.Mesh]:
    suffix = path.suffix.lower()
    if suffix not in _FORMATS:
        raise InputError(f"the type {quoted(suffix)} is not read. Use one of {listed(_FORMATS)}.")
    if not path.is_file():
        raise InputError("there is no such file. Give its path from the folder of the problem file.")
    reader = getattr(meshio, _FORMATS[suffix]).read
    try:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
            copies = []
            for k, content in enumerate(_digestible(path, _FORMATS[suffix])):
                copies.append(Path(folder, f"{k}{suffix}"))
                copies[-1].write_bytes(content)
            with warnings.catch_warnings(action="ignore"):
                return [reader(str(copy)) for copy in copies]
    except Exception as error:  # meshio's readers raise whatever they trip over
        remedy = "Check that it is whole, or write it again."
        if "gmsh:physical" in str(error):
            remedy = "In Gmsh, give the domain a physical group too, and save without -save_all."
        elif suffix == ".msh":
            remedy = "Check that it is whole, in format 2.2 or 4.1, and without -part or -save_parametric."
        cause = quoted(error, 120) if str(error) else "it is not in that format"
        raise InputError(f"it cannot be read as a {_FORMATS[suffix]} file ({cause}). {remedy}") from None


def _digestible(path: Path, kind: str) -> list[bytes]:
    """The file in the form that meshio insists on."""
    data = path.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or 0 in data[:2]
    if path.suffix.lower() in (".meshb", ".vtk") or (0 in data and not wide) or b'encoding="raw"' in data:
        return [data]
    text = re.sub(r"^<\?xml[^>]*>", "", decode(data).strip()).lstrip() + "\n"
    if kind == "xdmf":
        return _single_grids(ElementTree.fromstring(text), path.parent.resolve())
    if kind == "medit":
        text = re.sub("#.*", "", text)
        text = re.sub(r"(?m)^[ \t]*(?!MeshVersion|Dimension)([A-Za-z]+)\s+(\d+)[ \t]*$", r"\1\n\2", text)
    return [re.sub(r"\n\s*\n", "\n", text).encode()]


def _single_grids(root: ElementTree.Element, folder: Path) -> list[bytes]:
    """DOLFINx writes the cells and the tagged facets as two grids on one set of points."""
    for item in root.iter("DataItem"):
        if item.get("Format") == "HDF":
            item.text = str(folder / str(item.text).strip())
    for topology in root.iter("Topology"):
        if topology.get("TopologyType") == "PolyLine":
            topology.set("TopologyType", "Polyline")
    documents = []
    for grid in root.findall("Domain/Grid"):
        if grid.find("Geometry") is None:
            grid[:] = [
                *root.findall("Domain/Grid/Geometry")[:1],
                *(c for c in grid if "include" not in c.tag),
            ]
        document = ElementTree.Element("Xdmf", root.attrib)
        ElementTree.SubElement(document, "Domain").append(grid)
        documents.append(ElementTree.tostring(document))
    return documents or [ElementTree.tostring(root)]


def as_vtu(region: MeshRegion) -> bytes:
    """The region with its facets tagged 1, 2, ... in the order of its exits and then its walls."""
    dimension = region.vertices.shape[1]
    numbers = {name: k for k, name in enumerate((*region.exits, *region.walls), start=1)}
    types = ("line", "triangle", "tetra")
    grid = meshio.Mesh(
        np.pad(region.vertices, [(0, 0), (0, 3 - dimension)]),
        [(types[dimension - 1], region.cells), (types[dimension - 2], region.facets)],
        cell_data={"group": [np.zeros(len(region.cells), int), [numbers[n] for n in region.facet_names]]},
    )
    with tempfile.TemporaryDirectory() as folder:
        meshio.vtu.write(Path(folder, "mesh.vtu"), grid)
        return Path(folder, "mesh.vtu").read_bytes()
