"""A lighter smoother than `schwarz`: it solves on each cell, with only the diagonals of its neighbours.

It takes a quarter of the memory at degree 4 and a seventh at degree 5, and twice the iterations. It fails
where drift dominates.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import TINY, Array, Mask
from fpsolve._pde.fem.matrix import CellMatrix
from fpsolve._pde.solvers.schwarz import damped_blocks, inverses_of, row_scales

_RELAXATION = 0.7  # since the cells overlap. At 1 the smoother diverges.


class Cellwise:
    def __init__(self, matrix: CellMatrix, held: Mask) -> None:
        self._space = space = matrix.space
        self._scales, self._inverses = row_scales(matrix), np.empty(matrix.blocks.shape, np.float32)
        own = np.empty(space.dofs.shape)
        for cells in space.chunks():
            own[cells] = np.einsum("cii->ci", damped_blocks(matrix, cells))
        diagonals, scales, weights = (
            space.spread(each)
            for each in (space.gather(own[..., None]), self._scales * ~held[:, None], 1 / space.multiplicity)
        )
        for cells in space.chunks():
            blocks = damped_blocks(matrix, cells)
            np.einsum("cii->ci", blocks)[:] = diagonals[cells, :, 0]
            blocks *= scales[cells] * scales[cells].mT
            self._inverses[cells] = inverses_of(blocks) * (_RELAXATION * weights[cells] * (scales[cells] > 0))

    def __call__(self, residuals: Array, transposed: bool) -> Array:
        by_cell = self._space.spread(residuals * self._scales)
        sizes = np.maximum(by_cell.max(axis=(0, 1), initial=TINY), -by_cell.min(axis=(0, 1), initial=0))
        single = np.divide(by_cell, sizes, out=np.empty(by_cell.shape, np.float32), casting="same_kind")
        np.multiply((self._inverses.mT if transposed else self._inverses) @ single, sizes, out=by_cell)
        return self._space.gather(by_cell) * self._scales
