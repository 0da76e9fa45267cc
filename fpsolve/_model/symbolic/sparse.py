"""The entries of a matrix of formulas that are not zero.

SymPy visits every entry of a row, so a pass over the noise of n states would cost n² however sparse it is.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache

import sympy
from sympy import Expr, ImmutableMatrix

type Entries = Mapping[int, Expr]  # of a vector, in the order of their places


class _Identical:
    """A key for one matrix, whose own hash would visit every entry."""

    def __init__(self, matrix: ImmutableMatrix) -> None:
        self.matrix = matrix

    def __hash__(self) -> int:
        return id(self.matrix)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identical) and self.matrix is other.matrix


@lru_cache(maxsize=64)
def _entries(key: _Identical) -> tuple[tuple[Entries, ...], tuple[Entries, ...], tuple[Expr, ...]]:
    rows: tuple[dict[int, Expr], ...] = tuple({} for _ in range(key.matrix.rows))
    columns: tuple[dict[int, Expr], ...] = tuple({} for _ in range(key.matrix.cols))
    for (i, k), entry in sorted(key.matrix.todok().items(), key=lambda item: item[0]):
        rows[i][k] = columns[k][i] = entry
    return rows, columns, tuple(entry for row in rows for entry in row.values())


def sparse_rows(matrix: ImmutableMatrix) -> tuple[Entries, ...]:
    return _entries(_Identical(matrix))[0]


def sparse_columns(matrix: ImmutableMatrix) -> tuple[Entries, ...]:
    return _entries(_Identical(matrix))[1]


def nonzero(matrix: ImmutableMatrix) -> tuple[Expr, ...]:
    """Row by row."""
    return _entries(_Identical(matrix))[2]


def dense(entries: Entries, size: int) -> tuple[Expr, ...]:
    vector = [sympy.S.Zero] * size
    for place, entry in entries.items():
        vector[place] = entry
    return tuple(vector)


def matrix_of(rows: int, columns: int, entries: Mapping[tuple[int, int], Expr]) -> ImmutableMatrix:
    return ImmutableMatrix.from_dok(rows, columns, {place: f for place, f in entries.items() if f != 0})
