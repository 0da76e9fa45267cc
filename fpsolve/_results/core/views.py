"""A result's fields for other libraries: NumPy and PyVista, both in the user's coordinates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._fields.field import Field
from fpsolve._fields.fields import Fields
from fpsolve._fields.linear import LinearMesh, boundary_facets, boundary_names, vertex_numbers
from fpsolve._model.parse.names import NATURAL_NAME, TRUNCATION_NAME, printable
from fpsolve._parallel import all_reduce

if TYPE_CHECKING:
    import pyvista

UNNAMED = {TRUNCATION_NAME: "(truncation)", NATURAL_NAME: "(natural boundary)"}
_VTK_SIMPLICES = (1, 3, 5, 10)  # vertex, line, triangle, tetrahedron
# Viewers interpolate linearly, so a small mesh is cut finer than its degree, up to so many cells.
_SMOOTH_CELLS = 40_000


def linear_mesh(fields: Fields) -> LinearMesh:
    """Without values, cells are cut only if that is needed to follow their curves."""
    cells, curved = all_reduce(fields.comm, [len(fields.nodes), int(fields.cells.curved.sum())])
    smooth = min(int((_SMOOTH_CELLS / cells) ** (1 / fields.dimension)), 4 * fields.degree)
    if fields.values:
        return LinearMesh(fields, max(fields.degree, smooth))
    bent = curved or any(a.knee or a.is_logarithmic or a.is_algebraic for a in fields.chart.axes)
    return LinearMesh(fields, max(smooth, 1) if bent and fields.dimension > 1 else 1)


def boundary_title(name: str) -> str:
    return UNNAMED.get(name) or printable(name)


def sampled(field: Field, mesh: LinearMesh) -> Array:
    errors = mesh.cell_values(field.cell_errors) if field.is_density else 0.0
    return field.for_users(mesh.sample(field.nodal), mesh.u, errors)


def padded(vectors: Array) -> Array:
    """With three components, as mesh formats have them."""
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def welded(corners: Array) -> tuple[Array, Indices]:
    """The distinct points among the corners (..., dimension), and each corner's number."""
    numbers = vertex_numbers(corners)
    points = np.zeros((numbers.max(initial=-1) + 1, corners.shape[-1]))
    points[numbers] = corners
    return points, numbers


def grid(nodes: Mapping[str, Any]) -> pyvista.UnstructuredGrid:
    """From "points", "cells" and values at the points."""
    import pyvista

    values = dict(nodes)
    points, simplices = values.pop("points"), values.pop("cells")

    if not len(simplices):
        return pyvista.UnstructuredGrid()
    made = pyvista.UnstructuredGrid({_VTK_SIMPLICES[simplices.shape[1] - 1]: simplices}, padded(points))
    for name, array in values.items():
        made.point_data[printable(name)] = padded(array) if array.ndim == 2 else array
    return made


def boundary_grid(fields: Fields, parts: int) -> tuple[pyvista.UnstructuredGrid, list[str]]:
    """This rank's boundary, with a cell array for each name that is 1 on its facets; and those names."""
    names = boundary_names(fields)
    facets = [boundary_facets(fields, name, parts) for name in names]
    points, simplices = welded(np.concatenate([np.zeros((0, fields.dimension, fields.dimension)), *facets]))
    made = grid({"points": fields.chart.to_user(points), "cells": simplices})
    owners = np.repeat(np.arange(len(names)), [len(part) for part in facets])
    titles = [boundary_title(name) for name in names]
    for index, title in enumerate(titles if made.n_cells else ()):
        made.cell_data[title] = (owners == index).astype(float)
    return made, titles
