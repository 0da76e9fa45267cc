"""Gmsh's formats 2.2 and 4.1. meshio reads the nodes and the elements.

The groups are read here, since meshio keeps only the first of an entity's, and one dimension of a name's.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Callable
from pathlib import Path

import meshio

from fpsolve._errors import InputError
from fpsolve._model.meshes.formats.common import MeshFile, as_text, from_meshio, read_copy
from fpsolve._model.parse.encoding import decode

_SECTION = re.compile(rb"^\$(\w+)[ \t\r]*\n(.*?)\n?\$End\1[ \t\r]*$", re.DOTALL | re.MULTILINE)
_PHYSICAL = "gmsh:physical"


def read(path: Path) -> MeshFile:
    data = path.read_bytes()
    data = text.encode() if (text := as_text(data)) else data
    found = list(_SECTION.finditer(data))
    sections = {match[1].decode(): match[2] for match in found}
    for name in {"MeshFormat", "Nodes", "Elements"} - sections.keys():
        if "ParametricNodes" not in sections:
            raise ValueError(f"it has no whole section ${name}")
    version, is_binary, size = sections["MeshFormat"].split()[:3]
    if "PartitionedEntities" in sections or "ParametricNodes" in sections or version in (b"3", b"4"):
        raise InputError(
            "this is a form of Gmsh's that fpsolve does not read. Save it in format 4.1 or 2.2, and without "
            "-part or -save_parametric."
        )
    # An array on the elements may hold groups, but a field on some of them stops meshio.
    needed = b"MeshFormat", b"Nodes", b"Elements"
    parts = [
        b"".join(m[0] + b"\n" for m in found if m[1] in kept) for kept in ((*needed, b"ElementData"), needed)
    ]
    try:
        grid = read_copy(meshio.gmsh.read, parts[0], ".msh")
    except (ValueError, AssertionError, meshio.ReadError):
        grid = read_copy(meshio.gmsh.read, parts[1], ".msh")
    file = from_meshio([grid])
    if "Entities" in sections and "gmsh:geometrical" in grid.cell_data:
        _add_groups(file, grid, _physical_tags(_numbers(sections["Entities"], is_binary == b"1", int(size))))
    for dimension, tag, name in re.findall(
        r'(?m)^[ \t]*(\d)[ \t]+(\d+)[ \t]+"?(.*?)"?[ \t]*$', decode(sections.get("PhysicalNames", b""))
    ):
        file.name(name, [int(tag), int(dimension)])
    return file


def _add_groups(file: MeshFile, grid: meshio.Mesh, tags: dict[tuple[int, int], set[int]]) -> None:
    entities = zip(grid.cells, grid.cell_data["gmsh:geometrical"], strict=True)
    blocks = [(block, tags.get((block.dim, own[0]), set())) for block, own in entities if len(own)]
    if len({bool(own) for block, own in blocks if block.dim == max(file.blocks)}) > 1:
        raise InputError(
            "only some of its cells are in a physical group, so the domain may be those or all. In Gmsh, "
            "save without -save_all, or put the whole domain in a group."
        )
    for block, own in blocks:
        for tag in own:
            file.groups[block.dim].setdefault(_PHYSICAL, {}).setdefault(tag, []).append(
                (block.type, block.data)
            )


def _numbers(content: bytes, is_binary: bool, size: int) -> Callable[[str], float]:
    """What takes the next number of a section: a count `n`, an integer `i` or a coordinate `d`."""
    words, position = iter(content.split()), 0

    def take(kind: str) -> float:
        nonlocal position
        if not is_binary:
            return float(next(words))
        form = "=" + kind.replace("n", "Q" if size == 8 else "I")
        position += struct.calcsize(form)
        return float(struct.unpack_from(form, content, position - struct.calcsize(form))[0])

    return take


def _physical_tags(take: Callable[[str], float]) -> dict[tuple[int, int], set[int]]:
    """By the dimension and the tag of each entity."""
    tags = {}
    for dimension, count in enumerate([int(take("n")) for _ in range(4)]):
        for _ in range(count):
            entity, *_box = int(take("i")), *(take("d") for _ in range(6 if dimension else 3))
            tags[dimension, entity] = {abs(int(take("i"))) for _ in range(int(take("n")))}
            for _ in range(int(take("n")) if dimension else 0):
                take("i")  # the entities that bound it
    return tags
