"""y = Σ Q_c' A_c P_c x in one compiled pass over the cells, where P_c and Q_c pick a cell's unknowns.

NumPy needs three passes, and between them arrays by cell that no cache holds. For several columns its matrix
products make up for that, and a small mesh does not repay the compiler.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from fpsolve._arrays import Array, Indices
from fpsolve._pde.fem.space import Space

_COMPILED = 250_000  # unknowns, in space. The plane has direct solvers, and so few products.
# Sums may be reordered, so that they are vectorised. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_ONE = np.ones(1, np.float32)


def is_quicker(space: Space, owned: Array) -> bool:
    return owned.shape[1] == 1 and space.mesh.dimension == 3 and space.unknowns > _COMPILED


def summed(space: Space, blocks: NDArray, owned: Array, transposed: bool, units: NDArray = _ONE) -> Array:
    """With each cell's matrix times its unit. Matrices of integers are multiplied in single precision."""
    return _product(space, space, blocks, units, owned, transposed)


def transferred(fine: Space, lower: Space, table: Array, owned: Array, is_upward: bool) -> Array:
    """With the same `table` (fine, lower) in every cell, or downward with its transpose."""
    if is_upward:
        return _product(fine, lower, table.T[None], _ONE, owned, transposed=True)
    return _product(lower, fine, table[None], _ONE, owned, transposed=True)


def _product(
    target: Space, source: Space, blocks: NDArray, units: NDArray, owned: Array, transposed: bool
) -> Array:
    x = np.ascontiguousarray(source.ghosts.extended(owned)[:, 0])
    y = np.zeros(target.size + target.index_map.num_ghosts)
    kernel = _kernel(target.element.size, source.element.size, transposed, blocks.dtype.kind == "i")
    kernel(np.ascontiguousarray(blocks), units, target.dofs, source.dofs, x, y)
    return target.ghosts.summed(y[:, None])


@cache
def _kernel(height: int, width: int, transposed: bool, is_single: bool) -> Callable[..., None]:
    """With the sizes as constants, the loops within a cell are unrolled."""
    import numba

    from fpsolve._numba_cache import cached

    real = np.float32 if is_single else np.float64

    def add(blocks: NDArray, units: NDArray, rows: Indices, columns: Indices, x: Array, y: Array) -> None:
        given, found = np.empty(width, real), np.empty(height, real)
        for cell in range(len(rows)):
            block, unit = min(cell, len(blocks) - 1), units[min(cell, len(units) - 1)]
            for j in range(width):
                given[j] = x[columns[cell, j]]
            if transposed:
                found[:] = 0
                for j in range(width):
                    for i in range(height):
                        found[i] += real(blocks[block, j, i]) * given[j]
            else:
                for i in range(height):
                    total = real(0)
                    for j in range(width):
                        total += real(blocks[block, i, j]) * given[j]
                    found[i] = total
            for i in range(height):
                y[rows[cell, i]] += unit * found[i]

    inputs = (
        ("int16" if is_single else "float64", 3),
        ("float32", 1),
        ("int32", 2),
        ("int32", 2),
        ("float64", 1),
    )
    read = (numba.types.Array(getattr(numba, kind), axes, "C", readonly=True) for kind, axes in inputs)
    return cached(add, _OPTIONS, signature=numba.void(*read, numba.float64[::1]))
