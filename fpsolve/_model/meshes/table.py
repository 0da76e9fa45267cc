"""The [mesh] table to a region whose whole boundary has names."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fpsolve._arrays import Indices
from fpsolve._errors import InputError
from fpsolve._model.meshes import cells as mesh_cells
from fpsolve._model.meshes.files import boundary_groups, read_mesh
from fpsolve._model.meshes.formats.common import Block, MeshFile
from fpsolve._model.meshes.region import MeshRegion
from fpsolve._model.parse.names import blame, listed, point_text, quoted, suggestion
from fpsolve._model.parse.tables import keyed, label

_REST = "*"
_FORM = 'Write file = "NAME.msh", and list its boundary groups as exits = [...] and walls = [...].'
Groups = dict[str, list[str | int]]  # for each exit or wall, the groups of the file that make it up


def mesh_table(entry: Any, folder: Path) -> dict[str, Any]:
    """The table in one spelling, with paths that hold from any folder."""
    if not isinstance(entry, Mapping):
        raise InputError(f"{quoted(entry)} is not a table. Under a line [mesh]: {_FORM}")
    table = keyed(entry, ("file", "facets", "tags", "exits", "walls"))
    for key in table.keys() & {"file", "facets"} | {"file"}:
        if not isinstance(table.get(key), str | os.PathLike) or "\0" in str(table[key]):
            raise InputError(f"{key} must be a path. {_FORM}")
        table[key] = os.path.abspath(folder / os.path.expanduser(os.fspath(table[key]).replace("\\", "/")))
    if "tags" in table:
        table["tags"] = str(table["tags"])
    table |= {key: _groups(table.get(key, {})) for key in ("exits", "walls")}
    for name in table["exits"].keys() & table["walls"].keys():
        raise InputError(f"{quoted(name)} is both an exit and a wall. Remove one.")
    return table


def _groups(entry: Any) -> Groups:
    def as_list(value: Any) -> list[str | int]:
        keys = list(value) if isinstance(value, list | tuple) else [value]
        if not all(isinstance(key, str | int) and not isinstance(key, bool) for key in keys):
            raise InputError(f"{quoted(value)} is not a group's name or number, or a list of them. {_FORM}")
        return keys

    if isinstance(entry, Mapping):
        return {label(str(name)): as_list(keys) for name, keys in entry.items()}
    return {"rest" if key == _REST else label(str(key)): [key] for key in as_list(entry)}


def read_region(table: Mapping[str, Any], dimension: int) -> MeshRegion:
    if dimension not in (2, 3):
        raise InputError(
            f"a mesh serves two or three states, and there are {dimension}. Use [exits] and [walls]."
        )
    wanted = table["exits"] | table["walls"]
    with blame(quoted(table["file"], 200)):
        file = read_mesh(Path(table["file"]))
        points, cells = _cells(file, dimension)
        facets = mesh_cells.boundary(points, cells)
        edges, bulges = mesh_cells.curved_edges(file.blocks[dimension], points)
    with blame(quoted(table.get("facets", table["file"]), 200)):
        is_one_piece = list(wanted.values()) == [[_REST]]
        groups = {} if is_one_piece else _groups_in(table, file, dimension)
    names = _names(wanted, groups, facets, points)
    used = np.unique(cells)
    arrays = points[used], *(np.searchsorted(used, members) for members in (cells, facets, edges)), bulges
    for array in arrays:
        array.flags.writeable = False
    exits, walls = (tuple(name for name in table[key] if name in names) for key in ("exits", "walls"))
    region = MeshRegion(arrays[0], arrays[1], arrays[2], names, exits, walls, arrays[3], bulges)
    if region.is_curved:
        with blame(quoted(table["file"], 200)):
            mesh_cells.check_curved(region)
    return region


def _cells(file: MeshFile, dimension: int) -> tuple[np.ndarray, Indices]:
    if (highest := max(file.blocks, default=0)) != dimension:
        remedy = " In Gmsh, give the domain itself a physical group." if highest < dimension else ""
        raise InputError(
            f"its cells have dimension {highest}, and the problem has {dimension} states.{remedy}"
        )
    blocks = file.blocks[dimension]
    used = np.unique(np.concatenate([nodes.ravel() for _, nodes in blocks]))
    points = mesh_cells.flattened(file.points, used, dimension)
    return points, mesh_cells.oriented(points, _simplices(blocks, points))


def _simplices(blocks: list[Block], points: np.ndarray) -> Indices:
    return np.concatenate([mesh_cells.simplices(kind, nodes, points) for kind, nodes in blocks])


def _groups_in(table: Mapping[str, Any], file: MeshFile, dimension: int) -> dict[str | int, list[Block]]:
    other = read_mesh(Path(table["facets"])) if "facets" in table else file
    if not np.array_equal(other.points[:, :dimension], file.points[:, :dimension], equal_nan=True):
        raise InputError("its points are not those of the mesh. Write both files from one set of points.")
    return boundary_groups(other, dimension, table.get("tags"))


def _names(
    wanted: Groups, groups: Mapping[str | int, list[Block]], facets: Indices, points: np.ndarray
) -> tuple[str, ...]:
    """The name of each facet: the first exit or wall that claims it."""
    numbers = {tuple(facet): k for k, facet in enumerate(np.sort(facets).tolist())}
    names: dict[int, str] = {}
    for name, keys in wanted.items():
        before = len(names)
        for key in (key for key in keys if key != _REST):
            for facet in np.sort(_simplices(_group(key, groups), points)).tolist():
                if tuple(facet) not in numbers:
                    place = point_text(points[facet].mean(axis=0))
                    raise InputError(
                        f"the group {quoted(key)} is not on the boundary at {place}. Take that part out."
                    )
                names.setdefault(numbers[tuple(facet)], name)
        if len(names) == before and _REST not in keys:
            raise InputError(
                f"{quoted(name)} has no facets that an earlier exit or wall has not taken. Remove it."
            )
    rest = next((name for name, keys in wanted.items() if _REST in keys), "")
    if not rest and len(names) < len(facets):
        place = point_text(points[facets[min(set(numbers.values()) - names.keys())]].mean(axis=0))
        raise InputError(
            f"{len(facets) - len(names)} boundary facets, one at {place}, are neither exits nor walls. "
            f'List their group, or "{_REST}" for all the rest. {_on_offer(groups)}'
        )
    return tuple(names.get(k, rest) for k in range(len(facets)))


def _group(key: str | int, groups: Mapping[str | int, list[Block]]) -> list[Block]:
    if isinstance(key, str) and key not in groups and key.isdecimal():
        key = int(key)
    if key not in groups:
        hint = suggestion(str(key), [name for name in groups if isinstance(name, str)])
        raise InputError(f"the file has no boundary group {quoted(key)}.{hint} {_on_offer(groups)}")
    return groups[key]


def _on_offer(groups: Mapping[str | int, list[Block]]) -> str:
    keys = sorted(groups, key=lambda key: isinstance(key, int))
    if set(keys) <= {0}:
        return "The file has no groups of facets. In Gmsh, name physical groups, and save without -save_all."
    return f"The file's groups are {listed([str(key) for key in keys], 20)}."
