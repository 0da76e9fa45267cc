"""Medit's formats. The text has many sections that say nothing of the domain, and meshio knows only some."""

from __future__ import annotations

import re
from pathlib import Path

import meshio
import numpy as np

from fpsolve._arrays import Array
from fpsolve._model.meshes.formats.common import MeshFile, as_text, from_meshio, read_copy

# The kind of each section's cells, their dimension and their nodes.
_CELLS = {
    "edges": ("line", 1, 2),
    "edgesp2": ("line3", 1, 3),
    "triangles": ("triangle", 2, 3),
    "trianglesp2": ("triangle6", 2, 6),
    "quadrilaterals": ("quad", 2, 4),
    "quadrilateralsq2": ("quad9", 2, 9),
    "tetrahedra": ("tetra", 3, 4),
    "tetrahedrap2": ("tetra10", 3, 10),
    "pyramids": ("pyramid", 3, 5),
    "prisms": ("wedge", 3, 6),
    "hexahedra": ("hexahedron", 3, 8),
    "hexaedra": ("hexahedron", 3, 8),
}


def read(path: Path) -> MeshFile:
    data = path.read_bytes()
    if path.suffix.lower() == ".meshb":
        return from_meshio([read_copy(meshio.medit.read, data, ".meshb")])
    _, *parts = re.split(r"(?<!\S)([A-Za-z]\w{2,})(?!\S)", re.sub(r'#.*|"[^"]*"', "", as_text(data) or ""))
    sections = [(name.lower(), body) for name, body in zip(parts[::2], parts[1::2], strict=True)]
    if not (first := dict(reversed(sections))).keys() >= {"dimension", "vertices"}:
        raise ValueError("it has no Dimension or no Vertices")
    file = MeshFile(_table("vertices", first["vertices"], int(first["dimension"]) + 1)[:, :-1])
    for name, body in sections:
        if name in _CELLS:
            kind, dimension, nodes = _CELLS[name]
            rows = _table(name, body, nodes + 1)
            if (rows % 1).any():
                raise ValueError(f"its {name} are not whole numbers")
            file.add(kind, dimension, rows[:, :-1] - 1, {"medit:ref": rows[:, -1].astype(int)})
        elif re.fullmatch(r"(triangles|quadrilaterals|tetrahedra|pyramids|prisms|hexahedra)[pq]\d", name):
            raise ValueError(f"it has {name}")
    return file


def _table(name: str, body: str, width: int) -> Array:
    numbers = np.array(body.lower().replace("d", "e").split(), dtype=float)
    if not len(numbers) or len(numbers) != 1 + numbers[0] * width:
        raise ValueError(f"its {name} do not number what it says")
    return numbers[1:].reshape(-1, width)
