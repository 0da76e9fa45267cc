"""What every reader gives, and what several of them need."""

from __future__ import annotations

import codecs
import contextlib
import io
import re
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._errors import InputError
from fpsolve._model.parse.encoding import decode

type Block = tuple[str, Indices]  # meshio's name for a type of cell, and the nodes of each in VTK's order
type Groups = dict[str | int, list[Block]]  # by name and by number

_NOT_GROUPS = ("gmsh:geometrical", "gmsh:bounding_entities", "vtkOriginalCellIds", "vtkGhostType")


@dataclass
class MeshFile:
    points: Array
    blocks: dict[int, list[Block]] = field(default_factory=lambda: defaultdict(list))  # by dimension
    # By dimension, the groups that each cell array would make; and the arrays that may as well be fields.
    groups: dict[int, dict[str, Groups]] = field(default_factory=lambda: defaultdict(dict))
    fields: set[str] = field(default_factory=set)

    def add(self, kind: str, dimension: int, cells: Any, arrays: Mapping[str, Any]) -> None:
        """Cells of one kind, with the arrays on them."""
        nodes = np.asarray(cells, dtype=np.int64)
        if not nodes.size:
            return
        if not 0 <= nodes.min() <= nodes.max() < len(self.points):
            raise InputError("a cell uses a point that the file does not have. Write the mesh again.")
        self.blocks[dimension].append((kind, nodes))
        for name, array in arrays.items():
            labels = np.ravel(array)
            if name in _NOT_GROUPS or len(labels) != len(nodes):
                continue
            if labels.dtype.kind == "f":
                if not (abs(labels) < 2**53).all() or (labels % 1).any():
                    continue
                self.fields.add(name)
            if labels.dtype.kind in "fiub":  # Gmsh's sign only says which way a curve runs
                labels = (
                    abs(labels.astype(int))
                    if name in ("gmsh:physical", "CellEntityIds")
                    else labels.astype(int)
                )
            groups = self.groups[dimension].setdefault(name, {})
            keys, which = np.unique(labels, return_inverse=True)
            members = np.split(nodes[np.argsort(which, kind="stable")], np.cumsum(np.bincount(which))[:-1])
            for key, own in zip(keys.tolist(), members, strict=True):
                groups.setdefault(key, []).append((kind, own))

    def name(self, name: str, entry: Sequence[Any]) -> None:
        """Call a group so. `entry` is its number, and perhaps its dimension."""
        for dimension, arrays in self.groups.items():
            for groups in arrays.values() if 1 <= len(entry) <= 2 and entry[1:] in ([], [dimension]) else ():
                if entry[0] in groups:
                    groups[name] = [*groups.get(name, ()), *groups[entry[0]]]


def from_meshio(grids: Sequence[Any]) -> MeshFile:
    """Grids on one set of points."""
    file = MeshFile(np.asarray(grids[0].points, dtype=float))
    for grid in grids:
        for k, block in enumerate(grid.cells):
            file.add(
                block.type, block.dim, block.data, {name: own[k] for name, own in grid.cell_data.items()}
            )
    for name, entry in {name: entry for grid in grids for name, entry in grid.field_data.items()}.items():
        file.name(name, np.ravel(entry).tolist())
    return file


def as_text(data: bytes) -> str | None:
    """Without the marks, line ends and empty lines of editors. None for a file with binary parts."""
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or 0 in data[:2]
    if (0 in data and not is_wide) or b'encoding="raw"' in data:
        return None
    return re.sub(r"\n\s*\n", "\n", re.sub(r"^<\?xml[^>]*>", "", decode(data).strip()).lstrip() + "\n")


def read_copy[T](reader: Callable[[str], T], content: bytes, suffix: str) -> T:
    """The libraries read only from disk, and talk as they do."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        Path(folder, f"mesh{suffix}").write_bytes(content)
        with warnings.catch_warnings(action="ignore"):
            return reader(str(Path(folder, f"mesh{suffix}")))
