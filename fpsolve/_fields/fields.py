"""Finite element functions, cell by cell."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._fields.cells import Cells
from fpsolve._model.symbolic.chart import Chart
from fpsolve._parallel import all_reduce

if TYPE_CHECKING:
    from mpi4py import MPI


WRAPS = " wraps down", " wraps up"  # after a periodic state, in the names of its two ends
GIVEN = " | "  # in the name of a field within one regime, as in "density | wet=1"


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
    # Each cell's vertices, numbered through all ranks, from which DOLFINx can make the mesh again. Its own
    # objects hold MPI communicators, which are too few to keep. A loaded result has no numbers.
    vertices: Indices | None = None
    # Where bounds move, the charts of the fields that belong to other times than `chart` does.
    charts: dict[str, Chart] = field(default_factory=dict)

    def of(self, name: str) -> Fields:
        """With the chart of that field."""
        if name not in self.charts:
            return self
        return replace(
            self, chart=self.charts[name], charts={}, coarser=self.coarser and self.coarser.of(name)
        )

    def drop(self, names: Iterable[str]) -> None:
        for name in (names := list(names)):
            self.values.pop(name, None)
        self.densities = self.densities.difference(names)
        if self.coarser:
            self.coarser.drop(names)

    @property
    def dimension(self) -> int:
        return self.reference.shape[1]

    @cached_property
    def cells(self) -> Cells:
        return Cells(self.nodes, self.reference, self.degree)

    def solver_bounds(self) -> Array:
        """The lowest and highest value of each solver coordinate on the whole mesh: (2, dimension)."""
        low = all_reduce(self.comm, self.nodes.min(axis=(0, 1), initial=np.inf), "min")
        return np.array([low, all_reduce(self.comm, self.nodes.max(axis=(0, 1), initial=-np.inf), "max")])

    def bounds(self) -> Array:
        """The same for each state."""
        return np.sort(self.chart.to_user(self.solver_bounds()), axis=0)
