"""Fields and arrays as NumPy archives, which any number of ranks can read back."""

from __future__ import annotations

import io
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fpsolve._arrays import Array
from fpsolve._fields.fields import Fields
from fpsolve._fields.linear import boundary_names
from fpsolve._model.symbolic.chart import Axis, Chart
from fpsolve._results.files.folder import Stage

if TYPE_CHECKING:
    from mpi4py import MPI

_PIECE_NODES = 2_000_000  # a reader holds one piece at a time, besides its share


def pack(arrays: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def unpack(path: Path) -> dict[str, Array]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        return dict(archive)


def _described(axis: Axis) -> dict[str, Any]:
    """Without exponents where there are none, so that an earlier release reads what it can."""
    return {key: value for key, value in asdict(axis).items() if axis.is_algebraic or "exponent" not in key}


def write_fields(fields: Fields, stage: Stage, stem: str = "cells") -> dict[str, Any]:
    """Stage this rank's cells, and describe the whole for `read_fields`. Collective."""
    names, boundaries = list(fields.values), boundary_names(fields)
    # For each facet of each cell, the index of its boundary, or -1.
    tags = np.full((len(fields.nodes), fields.dimension + 1), -1, dtype=np.int32)
    for index, name in enumerate(boundaries):
        tags[tuple(np.asarray(fields.boundaries.get(name, ()), dtype=np.intp).reshape(-1, 2).T)] = index
    pieces, length = [], _PIECE_NODES // len(fields.reference)
    for number, first in enumerate(range(0, len(tags), length)):
        cells, file = slice(first, first + length), f"{stem}-{fields.comm.rank}-{number}.npz"
        values = {f"values{i}": fields.values[name][cells] for i, name in enumerate(names)}
        stage.write(file, pack({"nodes": fields.nodes[cells], "tags": tags[cells], **values}))
        pieces.append({"file": file, "cells": len(tags[cells])})
    charts = {name: list(map(_described, chart.axes)) for name, chart in fields.charts.items()}
    return {
        "chart": [_described(axis) for axis in fields.chart.axes],
        **({"charts": charts} if charts else {}),
        "degree": fields.degree,
        "reference": fields.reference,
        "values": names,
        "densities": sorted(fields.densities),
        "boundaries": boundaries,
        "pieces": [piece for share in fields.comm.allgather(pieces) for piece in share],
        "coarser": fields.coarser and write_fields(fields.coarser, stage, f"{stem}-coarser"),
    }


def read_fields(description: Mapping[str, Any], find: Callable[[str], Path], comm: MPI.Intracomm) -> Fields:
    """This rank's equal share of the cells. It does not communicate."""
    reference = np.array(description["reference"], dtype=float)
    count, dimension = reference.shape
    parts = {"nodes": [np.zeros((0, count, dimension))], "tags": [np.zeros((0, dimension + 1))]}
    parts |= {f"values{i}": [np.zeros((0, count))] for i in range(len(description["values"]))}
    total = sum(piece["cells"] for piece in description["pieces"])
    first, last = total * comm.rank // comm.size, total * (comm.rank + 1) // comm.size
    for piece in description["pieces"]:
        if first < piece["cells"] and last > 0:
            stored = unpack(find(piece["file"]))
            for key, part in parts.items():
                part.append(stored[key][max(first, 0) : last].copy())
        first, last = first - piece["cells"], last - piece["cells"]
    share = {key: np.concatenate(part) for key, part in parts.items()}
    return Fields(
        comm,
        _chart(description["chart"]),
        description["degree"],
        reference,
        share["nodes"],
        {name: share[f"values{i}"] for i, name in enumerate(description["values"])},
        frozenset(description["densities"]),
        {name: np.argwhere(share["tags"] == i) for i, name in enumerate(description["boundaries"])},
        description["coarser"] and read_fields(description["coarser"], find, comm),
        charts={name: _chart(axes) for name, axes in description.get("charts", {}).items()},
    )


def _chart(axes: list[dict[str, Any]]) -> Chart:
    return Chart(tuple(Axis(**axis) for axis in axes))
