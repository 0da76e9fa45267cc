"""The smoother S = Σ_v R_v' W_v (R_v A R_v')⁻¹ R_v, which solves exactly on the cells around each vertex v.

R_v picks the unknowns inside that star, and the weights W_v are the hat function of v. Such an additive
Schwarz method does not mind the degree (Schöberl, Melenk, Pechstein and Zaglmayr 2008, IMA J. Numer. Anal.
28, 1). Where drift dominates, a star's own problem is nearly singular, so it gets streamline diffusion. The
smoother is the same on any number of ranks.
"""

from __future__ import annotations

from dataclasses import dataclass

import dolfinx
import numpy as np

from fpsolve._arrays import TINY, Array, Indices, Mask
from fpsolve._model.meshes.simplex import barycentric
from fpsolve._pde.fem.ghosts import Ghosts
from fpsolve._pde.fem.matrix import CellMatrix
from fpsolve._pde.fem.terms import streamline_diffusion

_ENTRIES_AT_ONCE = 150_000  # of the cells' matrices, which keeps a batch of stars near the cache
# Times the stabilisation's τ. A chaotic food chain's solves stall below 1, and milder ones hardly mind 2.
_DAMPING = 2
_PIVOTED = 24  # the size up to which LAPACK inverts a block. Larger ones are quicker by products.


@dataclass(frozen=True)
class _Stars:
    """Some stars, padded to one size with an unknown that is always zero."""

    unknowns: Indices
    inverses: Array  # W_v (R_v A R_v')⁻¹ in single precision, which halves the memory and the time


class Schwarz:
    def __init__(self, matrix: CellMatrix, held: Mask) -> None:
        from scipy.sparse import csr_array

        space, n = matrix.space, matrix.space.mesh.dimension
        dofs, borrowed, is_free = self._borrow(matrix, held)
        count, hats = len(is_free), barycentric(space.element.nodes).T
        nodes = np.array([np.flatnonzero(~opposite) for opposite in space.element.on_facet])
        weights = np.take_along_axis(hats, nodes, axis=1)
        self._scales = row_scales(matrix)
        scales = np.append(self._ghosts.extended(self._scales)[:, 0], 0)

        cells, corners = np.nonzero(dofs[:, : n + 1] < space.size)
        vertices = dofs[cells, corners]
        valences = np.bincount(vertices, minlength=space.size)
        order = np.lexsort((vertices, valences[vertices]))
        firsts = np.flatnonzero(np.diff(vertices[order], prepend=-1))
        starts = firsts[np.flatnonzero(np.diff(firsts * nodes.shape[1] ** 2 // _ENTRIES_AT_ONCE, prepend=-1))]
        self._batches, is_ours = [], cells < len(matrix.blocks)
        entries = nodes[:, :, None] * space.element.size + nodes[:, None]
        for pairs in np.split(order, starts[1:]) if len(order) else ():
            cell, own = cells[pairs], nodes[corners[pairs]]
            unknowns, blocks = dofs[cell[:, None], own], np.empty((*own.shape, own.shape[1]))
            for corner, kept in enumerate(entries):
                ours, theirs = (
                    (corners[pairs] == corner) & (is_ours[pairs] == side) for side in (True, False)
                )
                blocks[ours] = _damped(matrix, cell[ours]).take(kept, axis=1)
                blocks[theirs] = borrowed[cell[theirs] - len(matrix.blocks)].take(kept, axis=1)
            unknowns = np.where(is_free[unknowns], unknowns, count)
            blocks *= scales[unknowns][:, :, None] * scales[unknowns][:, None]
            self._batches.append(_stars(vertices[pairs], unknowns, blocks, weights[corners[pairs]], count))
        unknowns = np.concatenate([np.zeros(0, np.int32), *(each.unknowns.ravel() for each in self._batches)])
        ones, places = np.ones(len(unknowns), np.float32), np.arange(len(unknowns), dtype=np.int32)
        self._sum = csr_array((ones, (unknowns, places)), shape=(count + 1, len(unknowns)))

    def __call__(self, residuals: Array, transposed: bool) -> Array:
        columns, first = residuals.shape[1], 0
        extended = self._ghosts.extended(residuals * self._scales)
        sizes = np.abs(extended).max(axis=0, initial=TINY)
        single = np.zeros((len(extended) + 1, columns), np.float32)
        np.divide(extended, sizes, out=single[:-1], casting="same_kind")
        parts = np.empty((self._sum.shape[1], columns), np.float32)
        for stars in self._batches:
            out = parts[first : (first := first + stars.unknowns.size)].reshape(
                *stars.unknowns.shape, columns
            )
            np.matmul(
                stars.inverses.mT if transposed else stars.inverses,
                single.take(stars.unknowns, axis=0),
                out=out,
            )
        return self._ghosts.summed((self._sum @ parts)[:-1] * sizes) * self._scales

    def _borrow(self, matrix: CellMatrix, held: Mask) -> tuple[Indices, Array, Mask]:
        """The cells' unknowns, the matrices of other ranks' cells at our vertices, and which are free."""
        space, comm, nothing = matrix.space, matrix.space.comm, _damped(matrix, np.zeros(0, int))
        self._ghosts = Ghosts(None)
        if comm.size == 1:
            return space.dofs, nothing, ~held
        first, last = space.index_map.local_range
        numbers = np.r_[np.arange(first, last), space.index_map.ghosts][space.dofs]
        ranges = np.array(comm.allgather(last))
        owners = np.searchsorted(ranges, numbers[:, : space.mesh.dimension + 1], side="right")
        parcels: list[tuple[Indices, Array]] = [(numbers[:0], nothing)] * comm.size
        for rank in np.setdiff1d(owners, [comm.rank]):
            wanted = np.flatnonzero((owners == rank).any(axis=1))
            parcels[rank] = numbers[wanted], _damped(matrix, wanted)
        theirs, borrowed = map(np.concatenate, zip(*comm.alltoall(parcels), strict=True))
        numbers = np.vstack([numbers, theirs])
        is_ghost = (numbers < first) | (numbers >= last)
        ghosts, places = np.unique(numbers[is_ghost], return_inverse=True)
        dofs = (numbers - first).astype(np.int32)
        dofs[is_ghost] = space.size + places
        owners = np.searchsorted(ranges, ghosts, side="right").astype(np.int32)
        self._ghosts = Ghosts(dolfinx.common.IndexMap(comm, space.size, ghosts, owners, 0))
        return dofs, borrowed, self._ghosts.extended(held[:, None].astype(float))[:, 0] == 0


def row_scales(matrix: CellMatrix) -> Array:
    """Those that make the diagonal 1, since the rows may differ by more than single precision spans."""
    diagonal = np.abs(matrix.space.gather(np.einsum("cii->ci", matrix.blocks)[..., None]))
    return np.where(diagonal > 0, diagonal + TINY, 1.0) ** -0.5


def damped_blocks(matrix: CellMatrix, cells: Indices | slice) -> Array:
    """A copy of some cells' matrices, with streamline diffusion."""
    if matrix.damping is None:
        return matrix.blocks[cells].copy()
    return matrix.blocks[cells] + streamline_diffusion(_DAMPING * matrix.damping[cells], matrix.space.element)


def inverses_of(matrices: Array) -> Array:
    """In single precision. An empty row gets a 1, and a singular matrix the inverse 0."""
    matrices = matrices.astype(np.float32)
    diagonals = np.einsum("sii->si", matrices)
    diagonals[diagonals == 0] = 1
    with np.errstate(all="ignore"):
        inverses = _inverted(matrices)
        inverses[~np.isfinite(inverses.sum(axis=(1, 2)))] = 0
    return inverses


def _damped(matrix: CellMatrix, cells: Indices) -> Array:
    """Each in one row."""
    return damped_blocks(matrix, cells).reshape(len(cells), matrix.space.element.size**2)


def _stars(vertices: Indices, unknowns: Indices, blocks: Array, weights: Array, nothing: int) -> _Stars:
    """From a row for each cell of each star. The unknown `nothing` stands for the held ones."""
    star = np.cumsum(np.diff(vertices, prepend=vertices[0]) != 0)[:, None]
    keys, places = np.unique(star * (nothing + 1) + unknowns, return_inverse=True)
    firsts = np.searchsorted(keys, np.arange(star[-1, 0] + 2) * (nothing + 1))
    places, size, count = places - firsts[star], np.diff(firsts).max(), len(firsts) - 1
    entries = ((star * size + places) * size)[:, :, None] + places[:, None]
    matrices = np.bincount(entries.ravel(), blocks.ravel(), count * size**2)
    padded, hats = np.full((count, size), nothing, np.int32), np.zeros((count, size, 1), np.float32)
    padded[star, places], hats[star, places, 0] = unknowns, weights
    inverses = inverses_of(matrices.reshape(count, size, size))
    return _Stars(padded, np.multiply(inverses, hats, out=inverses))


def _inverted(matrices: Array) -> Array:
    """By Schur complements. Only the smallest blocks are pivoted, which a smoother can afford."""
    if (size := matrices.shape[1]) <= _PIVOTED:
        try:
            return np.linalg.inv(matrices)
        except np.linalg.LinAlgError:
            return np.linalg.pinv(np.nan_to_num(matrices))
    a, b = slice(size // 2), slice(size // 2, size)
    first, inverses = _inverted(matrices[:, a, a]), np.empty_like(matrices)
    right, below = first @ matrices[:, a, b], matrices[:, b, a] @ first
    inverses[:, b, b] = second = _inverted(matrices[:, b, b] - below @ matrices[:, a, b])
    inverses[:, a, b], inverses[:, b, a] = -(right @ second), -(second @ below)
    inverses[:, a, a] = first - inverses[:, a, b] @ below
    return inverses
