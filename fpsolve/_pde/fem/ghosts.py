"""Exchanging the unknowns that a rank uses but another owns. In an array they follow the owned ones."""

from __future__ import annotations

import dolfinx

from fpsolve._arrays import Array


class Ghosts:
    def __init__(self, index_map: dolfinx.common.IndexMap | None) -> None:
        """On one rank there is no need of an `index_map`."""
        self._index_map = index_map
        self._buffers: dict[int, dolfinx.la.Vector] = {}

    def extended(self, owned: Array) -> Array:
        """With the values of the ghosts. The result is valid until the next exchange."""
        if self._index_map is None:
            return owned
        rows, columns = self._index_map.size_local + self._index_map.num_ghosts, owned.shape[1]
        if not columns:
            return owned.reshape(rows, 0)
        buffer = self._buffer(columns)
        buffer.array[: owned.size] = owned.ravel()
        buffer.scatter_forward()
        return buffer.array.reshape(rows, columns)

    def summed(self, extended: Array) -> Array:
        """The owned values, with what other ranks hold for them added."""
        if self._index_map is None:
            return extended
        if not extended.shape[1]:
            return extended[: self._index_map.size_local]
        buffer = self._buffer(extended.shape[1])
        buffer.array[:] = extended.ravel()
        buffer.scatter_reverse(dolfinx.la.InsertMode.add)
        return buffer.array.reshape(extended.shape)[: self._index_map.size_local].copy()

    def _buffer(self, columns: int) -> dolfinx.la.Vector:
        if columns not in self._buffers:
            self._buffers[columns] = dolfinx.la.vector(self._index_map, columns)
        return self._buffers[columns]
