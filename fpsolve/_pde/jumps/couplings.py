"""The part of a matrix that tests on one cell what a function is on another: Σ P_c' B_cd P_d.

Cells are numbered through all ranks. Those of other ranks are borrowed for each product.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from fpsolve._arrays import Array, Indices, Mask


class Halo:
    """The cells that this rank wants, from whichever rank has them."""

    def __init__(self, comm: MPI.Intracomm, cells: int, wanted: Indices) -> None:
        """`wanted` is sorted, and `cells` is how many this rank has."""
        firsts = np.cumsum([0, *comm.allgather(cells)])
        self._comm, self._cells, self._edges = comm, cells, np.searchsorted(wanted, firsts[1:-1])
        self._lent = [asked - firsts[comm.rank] for asked in comm.alltoall(np.split(wanted, self._edges))]

    def borrowed[T: (Array, Indices)](self, by_cell: T) -> T:
        return np.concatenate(self._exchanged([by_cell[cells] for cells in self._lent]))

    def returned(self, values: Array) -> Array:
        """The transpose of that."""
        by_cell = np.zeros((self._cells, *values.shape[1:]))
        for cells, part in zip(self._lent, self._exchanged(np.split(values, self._edges)), strict=True):
            by_cell[cells] += part
        return by_cell

    def _exchanged(self, parcels: list[Array]) -> list[Array]:
        return self._comm.alltoall(parcels) if self._comm.size > 1 else parcels


@dataclass(frozen=True)
class Couplings:
    """A block for each pair of cells, in the order of the rows."""

    halo: Halo
    rows: Indices  # this rank's cells
    columns: Indices  # among the borrowed ones
    blocks: Array  # (pairs, test function, trial function)
    shape: tuple[int, int]  # the numbers of both

    @staticmethod
    def of(comm: MPI.Intracomm, cells: int, rows: Indices, columns: Indices, blocks: Array) -> Couplings:
        """From pairs that may repeat, whose columns are numbered through all ranks."""
        wanted, columns = np.unique(columns, return_inverse=True)
        pairs, places = np.unique(rows * len(wanted) + columns, return_inverse=True)
        sums = np.zeros((len(pairs), *blocks.shape[1:]))
        np.add.at(sums, places, blocks)
        rows, columns = np.divmod(pairs, max(len(wanted), 1))
        return Couplings(Halo(comm, cells, wanted), rows, columns, sums, (cells, len(wanted)))

    @cached_property
    def _sums(self) -> tuple[Any, Any]:
        """The matrices that add the pairs' products by row, and by column."""
        from scipy.sparse import csr_array

        ones, pairs = np.ones(len(self.rows)), np.arange(len(self.rows))
        sides = zip((self.rows, self.columns), self.shape, strict=True)
        by_row, by_column = (csr_array((ones, (cells, pairs)), (size, len(pairs))) for cells, size in sides)
        return by_row, by_column

    def _summed(self, products: Array, side: int) -> Array:
        _, nodes, columns = products.shape
        return (self._sums[side] @ products.reshape(-1, nodes * columns)).reshape(-1, nodes, columns)

    def apply(self, by_cell: Array, transposed: bool = False) -> Array:
        if not by_cell.shape[2]:
            return by_cell
        if transposed:
            return self.halo.returned(self._summed(self.blocks.mT @ by_cell[self.rows], 1))
        return self._summed(self.blocks @ self.halo.borrowed(by_cell)[self.columns], 0)

    def beside(self, variation: Array, level: Array) -> Array:
        """Applied to a function less the `level` of the cell that tests, without adding the two parts."""
        rises = self.halo.borrowed(level)[self.columns] - level[self.rows]
        return self.apply(variation) + self._summed(self.blocks.sum(axis=2, keepdims=True) * rises, 0)

    def only(self, kept: Mask) -> Couplings:
        return replace(self, rows=self.rows[kept], columns=self.columns[kept], blocks=self.blocks[kept])

    def with_blocks(self, blocks: Array) -> Couplings:
        return replace(self, blocks=blocks)
