"""The entries of a matrix of formulas that are not zero.

SymPy visits every entry of a row, so a pass over the noise of n states would cost n² however sparse it is.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache

import sympy
from sympy import Expr, ImmutableMatrix

type Entries = Mapping[int, Expr]  # of a vector, in the order of their places


@lru_cache(maxsize=64)
def sparse_rows(matrix: ImmutableMatrix) -> tuple[Entries, ...]:
    rows: tuple[dict[int, Expr], ...] = tuple({} for _ in range(matrix.rows))
    for (i, k), entry in sorted(matrix.todok().items(), key=lambda item: item[0]):
        rows[i][k] = entry
    return rows


@lru_cache(maxsize=64)
def nonzero(matrix: ImmutableMatrix) -> tuple[Expr, ...]:
    """Row by row."""
    return tuple(entry for row in sparse_rows(matrix) for entry in row.values())


def dense(entries: Entries, size: int) -> tuple[Expr, ...]:
    vector = [sympy.S.Zero] * size
    for place, entry in entries.items():
        vector[place] = entry
    return tuple(vector)


def matrix_of(rows: int, columns: int, entries: Mapping[tuple[int, int], Expr]) -> ImmutableMatrix:
    return ImmutableMatrix.from_dok(rows, columns, {place: f for place, f in entries.items() if f != 0})
