"""A sparse matrix as the sum of its cells' dense ones: A = Σ P_c' A_c P_c, where P_c picks a cell's unknowns.

Kept apart, the cells' matrices also give each cell's residual. PETSc gets their sum to solve with.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fpsolve._arrays import Array, Mask
from fpsolve._pde.fem import products
from fpsolve._pde.fem.space import Space
from fpsolve._pde.jumps.couplings import Couplings


@dataclass
class CellMatrix:
    space: Space
    blocks: Array  # (cells, test function, trial function)
    damping: Array | None = None  # of the stabilisation in them, which a lower degree needs anew
    couplings: Couplings | None = None

    def apply(self, by_cell: Array, transposed: bool = False) -> Array:
        own = (self.blocks.mT if transposed else self.blocks) @ by_cell
        return own + self.couplings.apply(by_cell, transposed) if self.couplings else own

    def times(self, owned: Array, transposed: bool = False) -> Array:
        if products.is_quicker(self.space, owned) and not self.couplings:
            return products.summed(self.space, self.blocks, owned, transposed)
        return self.space.gather(self.apply(self.space.spread(owned), transposed))

    def assembled(self, held: Mask) -> PETSc.Mat:
        """With the rows and columns of the identity for the `held` unknowns."""
        space, first = self.space, self.space.index_map.local_range[0]
        matrix = _preallocated(space, self.couplings)
        numbers = np.where(held, -1.0, first + np.arange(space.size))  # PETSc skips a negative one
        numbers = space.spread(numbers[:, None])[..., 0].astype(PETSc.IntType)
        for cells in space.chunks():
            values = self.blocks[cells].reshape(-1, space.element.size**2)
            matrix.setValuesRCV(numbers[cells], numbers[cells], values, addv=True)
        if pairs := self.couplings:
            tested, tried = numbers[pairs.rows], pairs.halo.borrowed(numbers)[pairs.columns]
            if len(tested):
                matrix.setValuesRCV(tested, tried, pairs.blocks.reshape(len(tested), -1), addv=True)
        if len(rows := (first + np.flatnonzero(held)).astype(PETSc.IntType)[:, None]):
            matrix.setValuesRCV(rows, rows, np.ones(rows.shape), addv=True)
        matrix.assemble()
        return matrix


def _preallocated(space: Space, couplings: Couplings | None) -> PETSc.Mat:
    """An empty matrix with room enough. Counting by cells is quicker than DOLFINx's sparsity pattern."""
    # Each further cell around an unknown shares a facet with an earlier one.
    lengths = space.element.size + (space.multiplicity[:, 0] - 1) * (~space.element.on_facet[0]).sum()
    owners = space.spread(np.full((space.size, 1), float(space.comm.rank)))
    foreign = np.broadcast_to((owners != space.comm.rank).any(axis=1, keepdims=True), owners.shape)
    near_others = space.gather(foreign.astype(float))[:, 0] > 0
    near_others |= space.multiplicity[:, 0] != np.bincount(space.dofs.ravel(), None, space.size)[: space.size]
    pairs = np.bincount(couplings.rows if couplings else np.zeros(0, dtype=int), minlength=len(space.mesh))
    more = space.gather(0 * owners + space.element.size * pairs[:, None, None])[:, 0] if couplings else 0
    room = (
        np.minimum(lengths + more, space.size),
        np.minimum(lengths * near_others + more, space.unknowns - space.size),
    )
    sizes = (space.size, space.unknowns)
    matrix = PETSc.Mat().createAIJ(
        (sizes, sizes), nnz=tuple(counts.astype(PETSc.IntType) for counts in room), comm=space.comm
    )
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    return matrix
