"""Finding the cell around a point on any rank. Each rank keeps the shapes of all cells for that."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._bulk import bulk
from fpsolve._fields.cells import Cells
from fpsolve._pde.fem.space import Space

_ATLASES = WeakKeyDictionary[Space, "Atlas"]()


class Atlas:
    """Cells are numbered through all ranks."""

    def __init__(self, space: Space) -> None:
        comm, mesh, element = space.comm, space.mesh, space.element
        is_curved = bool(space.total(float(mesh.is_curved.any())))
        kept = slice(None if is_curved else mesh.dimension + 1)
        self._shape = element.nodes[kept], element.degree if is_curved else 1
        nodes, regimes = zip(*bulk(comm).allgather((space.nodes[:, kept], mesh.regimes)), strict=True)
        self.first = sum(map(len, regimes[: comm.rank]))
        self._nodes, self._regimes = np.concatenate(nodes), np.concatenate(regimes)
        self._cells: dict[int, Cells] = {}

    @staticmethod
    def of(space: Space) -> Atlas:
        if space not in _ATLASES:
            _ATLASES[space] = Atlas(space)
        return _ATLASES[space]

    def find(self, points: Array, regimes: Indices) -> tuple[Indices, Array]:
        """Each point's cell, which is -1 if there is none, and its reference coordinates."""
        cells, references = np.full(regimes.shape, -1), np.zeros(points.shape)
        for regime in np.intersect1d(regimes, self._regimes).tolist():
            chosen, own = regimes == regime, np.flatnonzero(self._regimes == regime)
            found, references[chosen], depths = self._in(regime).find(points[chosen])
            cells[chosen] = np.where(depths > -np.inf, own[found], -1)
        return cells, references

    def inverse_jacobians(self, cells: Indices, references: Array) -> Array:
        """∂ξ_a/∂u_i (..., i, a) at points that were found."""
        inverses = np.zeros((*references.shape, references.shape[-1]))
        regimes = np.where(cells < 0, -1, self._regimes[cells])
        for regime in np.unique(regimes[cells >= 0]).tolist():
            chosen = regimes == regime
            own = np.searchsorted(np.flatnonzero(self._regimes == regime), cells[chosen])
            inverses[chosen] = np.linalg.inv(self._in(regime).jacobians(own, references[chosen])).mT
        return inverses

    def _in(self, regime: int) -> Cells:
        if regime not in self._cells:
            self._cells[regime] = Cells(self._nodes[self._regimes == regime], *self._shape)
        return self._cells[regime]
