"""Finite element functions, cell by cell."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from fpsolve._answer import Array
from fpsolve._model.chart import Chart

if TYPE_CHECKING:
    from mpi4py import MPI


@dataclass
class Fields:
    """This rank's share of the fields of one solution, on curved simplices in solver coordinates.

    Within a cell, position and values are polynomials of the given degree in the reference
    coordinates, known by their values at the points of `reference`.
    """

    comm: MPI.Intracomm
    chart: Chart
    degree: int
    reference: Array  # (points, dimension), on the unit simplex, vertices first
    nodes: Array  # (cells, points, dimension)
    values: dict[str, Array]  # (cells, points)
    # The names of those values that are densities per unit volume of solver coordinates.
    densities: frozenset[str] = frozenset()
    # Rows of (cell, the local vertex opposite the facet), by the name of the exit or wall.
    boundaries: dict[str, Any] = field(default_factory=dict)
    # The same fields one degree lower: what is derived from both shows its error.
    coarser: Fields | None = None
    # The DOLFINx functions, in solver coordinates. A loaded result has none.
    functions: dict[str, Any] = field(default_factory=dict)
