"""Exchanging the unknowns that a rank uses but another owns. In an array they follow the owned ones."""

from __future__ import annotations

import dolfinx
import numpy as np
from mpi4py import MPI

from fpsolve._arrays import Array, Indices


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


def copied(
    index_map: dolfinx.common.IndexMap, dofs: Indices, copies: Indices, comm: MPI.Intracomm
) -> tuple[dolfinx.common.IndexMap, Indices]:
    """The numbering in which each copy of a mesh has its own unknowns: those that its cells use."""
    size, count = index_map.size_local, comm.allreduce(int(copies.max(initial=0)), MPI.MAX) + 1
    ghosts = Ghosts(index_map if comm.size > 1 else None)
    uses = np.zeros((size + index_map.num_ghosts, count))
    uses[dofs, copies[:, None]] = 1
    is_owned, is_ghost = ghosts.summed(uses) > 0, uses[size:] > 0
    places, owned = np.cumsum(np.vstack([is_owned, is_ghost])).reshape(uses.shape) - 1, int(is_owned.sum())
    numbers = ghosts.extended((places[:size] + (comm.exscan(owned) or 0)).astype(float))[size:][is_ghost]
    owners = np.broadcast_to(index_map.owners[:, None], is_ghost.shape)[is_ghost].astype(np.int32)
    numbering = dolfinx.common.IndexMap(comm, owned, numbers.astype(np.int64), owners, 0)
    return numbering, places[dofs, copies[:, None]].astype(np.int32)
