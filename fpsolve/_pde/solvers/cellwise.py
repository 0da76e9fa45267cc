"""A lighter smoother than `schwarz`: it solves on each cell, with only the diagonals of its neighbours.

It takes an eighth of the memory at degree 4, less at degree 5, and twice the iterations. It fails where drift
dominates. The inverses are kept as 16-bit integers, in units of their own for each cell.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import TINY, Array, Mask
from fpsolve._pde.fem import products
from fpsolve._pde.fem.matrix import CellMatrix
from fpsolve._pde.solvers.schwarz import damped_blocks, inverses_of, row_scales

_RELAXATION = 0.7  # since the cells overlap. At 1 the smoother diverges.
_ENTRIES_AT_ONCE = 100_000  # that are unpacked, and stay in the cache


class Cellwise:
    def __init__(self, matrix: CellMatrix, held: Mask) -> None:
        self._space = space = matrix.space
        self._scales, self._weights = row_scales(matrix), _RELAXATION * ~held[:, None] / space.multiplicity
        self._inverses = np.empty(matrix.blocks.shape, np.int16)
        self._units = np.empty((len(space.mesh), 1, 1), np.float32)
        own = space.by_chunks(lambda cells: np.einsum("cii->ci", damped_blocks(matrix, cells))[..., None])
        diagonals, scales = space.spread(space.gather(own)), space.spread(self._scales * ~held[:, None])
        for cells in space.chunks():
            blocks = damped_blocks(matrix, cells)
            np.einsum("cii->ci", blocks)[:] = diagonals[cells, :, 0]
            blocks *= scales[cells] * scales[cells].mT
            inverses = inverses_of(blocks)
            largest = np.abs(inverses).max(axis=(1, 2), keepdims=True, initial=1)
            self._units[cells] = largest / (np.iinfo(np.int16).max - 1)
            self._inverses[cells] = np.rint(inverses / self._units[cells])

    def __call__(self, residuals: Array, transposed: bool) -> Array:
        scaled = residuals * self._scales * (self._weights if transposed else 1)
        sizes = np.max(self._space.comm.allgather(np.abs(scaled).max(axis=0, initial=TINY)), axis=0)
        scaled /= sizes
        sums = self._summed(scaled, transposed)
        sums *= self._scales
        sums *= self._weights > 0 if transposed else self._weights
        return np.multiply(sums, sizes, out=sums)

    def _summed(self, scaled: Array, transposed: bool) -> Array:
        if products.is_quicker(self._space, scaled):
            return products.summed(self._space, self._inverses, scaled, transposed, self._units.ravel())
        by_cell, step = self._space.spread(scaled), _ENTRIES_AT_ONCE // self._space.element.size**2
        for first in range(0, len(by_cell), step):
            inverses = self._inverses[cells := slice(first, first + step)].astype(np.float32)
            single = np.multiply(by_cell[cells], self._units[cells], dtype=np.float32)
            by_cell[cells] = (inverses.mT if transposed else inverses) @ single
        return self._space.gather(by_cell)
