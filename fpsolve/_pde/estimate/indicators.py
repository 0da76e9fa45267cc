"""A quantity's error, split by its cause and by cell."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import TINY, Array
from fpsolve._fields.decay import foretold, legendre_table
from fpsolve._pde.fem.element import Element
from fpsolve._pde.fem.space import Space

ENTRY_ROUNDING = 3 * np.finfo(float).eps  # once each for a matrix's entry, its product and their sum


@dataclass(frozen=True)
class Indicators:
    """Arrays by cell, or by (cell, column). They add and scale as the quantities do."""

    changes: Array  # signed; they sum to the change of the value with the degree
    # The others are bounds.
    truncation: Array
    oscillation: Array  # the part of `truncation` that may be only the mesh's doing
    rounding: Array
    hidden: Array  # of the mesh, where the change may be small by chance

    @staticmethod
    def of(
        changes: Array | float = 0.0, truncation: Array | float = 0.0, oscillation: Array | float = 0.0
    ) -> Indicators:
        return Indicators(*np.broadcast_arrays(changes, truncation, oscillation, 0.0, 0.0))

    @property
    def unsigned(self) -> Array:
        return np.abs(self.changes) + self.hidden

    def column(self, k: int) -> Indicators:
        return Indicators(*(part[:, k] for part in vars(self).values()))

    def __add__(self, other: Indicators) -> Indicators:
        return Indicators(*map(np.add, vars(self).values(), vars(other).values()))

    def __mul__(self, factor: float) -> Indicators:
        changes, *bounds = vars(self).values()
        return Indicators(factor * changes, *(abs(factor) * bound for bound in bounds))


def blurring(space: Space, parts: Array) -> Array:
    """The errors in the parts (cells, columns) of some integrals, from rounding the places of the nodes.

    Those lie about 1/p² of a cell apart. In a tiny cell they keep few digits, and so do its Jacobian and a
    coefficient with a pole. That counts where a singular density has mass. Cells err independently.
    """
    mesh = space.mesh
    shares = ENTRY_ROUNDING * space.element.degree**2 * np.abs(mesh.corners).max(axis=(1, 2)) / mesh.diameters
    errors = shares[:, None] * parts
    weights = errors / np.maximum(space.total(errors.sum(axis=0)), TINY)
    return errors * np.sqrt(space.total((weights**2).sum(axis=0)))


def next_change(high: Element, low: Element, blocks: Array, measure: Array, solution: Array) -> Array:
    """On a line, by (cell, column): the change that one more degree may bring, a(u's next term, z's next).

    The measure and the cells' matrices are of the higher degree, and the solution of the lower. In more
    dimensions a degree has many terms, which do not all vanish by chance.
    """
    table = legendre_table(high.nodes)
    last, earlier = (table[:, k] - table[:, abs(k - 2)] for k in (high.degree, high.degree - 1))
    (z, _), (u, rate) = foretold(high.nodes, measure), foretold(low.nodes, solution)
    rows = last @ blocks
    return z * u * (rate * np.abs(rows @ last)[:, None] + np.abs(rows @ earlier)[:, None])
