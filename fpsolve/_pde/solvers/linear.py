"""Linear systems with the operator or its transpose, some unknowns being held at zero."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import Self

import numpy as np
from petsc4py import PETSc

from fpsolve._arrays import Array, Mask
from fpsolve._errors import SolverError
from fpsolve._pde.fem.element import interpolation
from fpsolve._pde.fem.space import Space

_DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": "100",
}
_MINIMUM_FILL = {"mat_mumps_icntl_7": "2"}  # in the plane it orders faster than dissection, and as well
# Multigrid over the degree. Its levels are Galerkin products, so they inherit the stabilisation.
_MULTIGRID = {
    "ksp_type": "fgmres",
    "ksp_atol": "0",
    "ksp_max_it": "150",
    "ksp_gmres_restart": "50",
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "gmres",
    "mg_levels_ksp_max_it": "2",
    "mg_levels_pc_type": "bjacobi",
    **{f"mg_coarse_{option}": value for option, value in _DIRECT.items()},
}
_ALGEBRAIC_COARSE = {"mg_coarse_ksp_type": "gmres", "mg_coarse_ksp_max_it": "4", "mg_coarse_pc_type": "gamg"}
_LARGEST_DIRECT_COARSE = 100_000
_CELLS_AT_ONCE = 4096
_prefixes = count()


class LinearSolver:
    """Solves with the sum of `matrices` (cells, n, n). Close it, since PETSc frees memory collectively."""

    def __init__(
        self,
        space: Space,
        matrices: Array,
        held: Mask,
        options: Mapping[str, str],
        direct: bool,
        tol: float,
    ) -> None:
        self.space, self.held, self.direct = space, held, direct
        self.iterations = self.solves = 0
        self._matrices, self._options, self._tol = matrices, options, tol
        self._ksp: PETSc.KSP | None = None
        self._transposed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *rest: object) -> None:
        # After a failure on this rank alone, a collective call would wait for ever.
        if kind is None or issubclass(kind, SolverError):
            self.close()

    def close(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
            self._ksp = None

    def solve(self, loads: Array, transposed: bool = False) -> Array:
        solutions = np.zeros(loads.shape)
        if not loads.shape[1]:
            return solutions
        if not self.direct and transposed != self._transposed:
            self.close()
            self._transposed = transposed
        ksp = self._ksp = self._ksp or self._prepare()
        self.solves += loads.shape[1]
        x, b = ksp.getOperators()[0].createVecs()
        for k in range(loads.shape[1]):
            b.array[:] = np.where(self.held, 0.0, loads[:, k])
            (ksp.solve if transposed == self._transposed else ksp.solveTranspose)(b, x)
            self.iterations = max(self.iterations, ksp.getIterationNumber())
            solutions[:, k] = x.array_r
            if ksp.getConvergedReason() <= 0:
                break
        finite = np.isfinite(x.norm(PETSc.NormType.INFINITY))
        x.destroy(), b.destroy()
        if ksp.getConvergedReason() <= 0 or not finite:
            reasons = {
                value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
            }
            raise SolverError(
                f"The linear solver failed on {self.space.unknowns:,} unknowns "
                f"({reasons.get(ksp.getConvergedReason()) if finite else 'a singular matrix'})."
            )
        solutions[self.held] = 0
        return solutions

    def _prepare(self) -> PETSc.KSP:
        space = self.space
        matrices = self._matrices.mT if self._transposed else self._matrices
        matrix = _assemble(space, matrices, self.held)
        ksp = PETSc.KSP().create(space.comm)
        ksp.setOptionsPrefix(f"fpsolve{next(_prefixes)}_")
        options = _DIRECT | (_MINIMUM_FILL if space.mesh.dimension < 3 and space.comm.size == 1 else {})
        if not self.direct:
            coarsest = _set_levels(ksp.getPC(), space, self.held)
            options = _MULTIGRID | (_ALGEBRAIC_COARSE if coarsest > _LARGEST_DIRECT_COARSE else {})
            # Densities are needed far into their tails.
            options["ksp_rtol"] = str(max(self._tol * (1e-6 if self._transposed else 1e-3), 1e-12))
        ksp.setOperators(matrix)
        with _given(ksp, {**options, **self._options}):
            try:
                ksp.setFromOptions()
                ksp.setUp()
                ksp.getPC().setUpOnBlocks()
            except PETSc.Error as error:
                cause = str(error).splitlines()[-1]
                raise SolverError(f"PETSc could not set up its solver: {cause}") from None
        matrix.destroy()
        return ksp


@contextmanager
def _given(ksp: PETSc.KSP, options: Mapping[str, str]) -> Iterator[None]:
    database = PETSc.Options(ksp.getOptionsPrefix())
    for option, value in options.items():
        database[option] = value
    try:
        yield
    finally:
        for option in options:
            del database[option]


def _numbers(space: Space, held: Mask) -> Array:
    """The global number of each cell's unknowns; PETSc skips the held ones, which are -1."""
    numbers = np.where(held, -1, np.arange(*space.index_map.local_range))
    return space.spread(numbers[:, None].astype(float))[..., 0].astype(PETSc.IntType)


def _matrix(rows: Space, columns: Space, lengths: Array) -> PETSc.Mat:
    """An empty matrix with room for `lengths` entries in each row, on this rank and near others."""
    owners = rows.spread(np.full((rows.size, 1), float(rows.comm.rank)))
    foreign = (owners != rows.comm.rank).any(axis=1, keepdims=True)
    near_others = rows.gather(np.broadcast_to(foreign, owners.shape).astype(float))[:, 0] > 0
    near_others |= rows.multiplicity[:, 0] != np.bincount(rows.dofs.ravel(), minlength=rows.size)[: rows.size]
    room = (
        np.minimum(lengths, columns.size),
        np.minimum(lengths * near_others, columns.unknowns - columns.size),
    )
    matrix = PETSc.Mat().createAIJ(
        ((rows.size, rows.unknowns), (columns.size, columns.unknowns)),
        nnz=tuple(counts.astype(PETSc.IntType) for counts in room),
        comm=rows.comm,
    )
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    return matrix


def _assemble(space: Space, matrices: Array, held: Mask) -> PETSc.Mat:
    # Each further cell around an unknown shares a facet with an earlier one.
    size, fresh = space.element.size, (~space.element.on_facet[0]).sum()
    matrix = _matrix(space, space, size + (space.multiplicity[:, 0] - 1) * fresh)
    numbers = _numbers(space, held)
    for first in range(0, len(numbers), _CELLS_AT_ONCE):
        cells = slice(first, first + _CELLS_AT_ONCE)
        values = matrices[cells].reshape(-1, size**2)
        matrix.setValuesRCV(numbers[cells], numbers[cells], values, addv=True)
    rows = (space.index_map.local_range[0] + np.flatnonzero(held)).astype(PETSc.IntType)[:, None]
    if len(rows):
        matrix.setValuesRCV(rows, rows, np.ones(rows.shape), addv=True)
    matrix.assemble()
    return matrix


def _set_levels(preconditioner: PETSc.PC, space: Space, held: Mask) -> int:
    """Set up multigrid from the space's degree down to 1, and return the size of the coarsest level."""
    degree = space.element.degree
    spaces = [
        space,
        *(Space(space.mesh, lower) for lower in ([2, 1] if degree > 3 else [1])),
    ]
    preconditioner.setType("mg")
    preconditioner.setMGLevels(len(spaces))
    for level, (fine, coarse) in enumerate(zip(spaces, spaces[1:], strict=False)):
        prolongation, held = _prolongation(fine, coarse, held)
        preconditioner.setMGInterpolation(len(spaces) - 1 - level, prolongation)
        prolongation.destroy()
    return spaces[-1].unknowns


def _prolongation(fine: Space, coarse: Space, held: Mask) -> tuple[PETSc.Mat, Mask]:
    """Interpolation between the free unknowns. A held coarse unknown maps to one held fine one."""
    nearest = np.linalg.norm(coarse.element.nodes[:, None] - fine.element.nodes, axis=-1).argmin(axis=1)
    held_by_cell = fine.spread(held[:, None].astype(float))
    coarse_held = coarse.gather(held_by_cell[:, nearest])[:, 0] > 0
    table = interpolation(coarse.element, fine.element)
    matrix = _matrix(fine, coarse, np.full(fine.size, coarse.element.size))
    matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
    rows, columns = _numbers(fine, held), _numbers(coarse, coarse_held)
    for first in range(0, len(rows), _CELLS_AT_ONCE):
        cells = slice(first, first + _CELLS_AT_ONCE)
        matrix.setValuesRCV(rows[cells], columns[cells], np.tile(table.ravel(), (len(rows[cells]), 1)))
    rows, columns = _numbers(fine, ~held)[:, nearest], _numbers(coarse, ~coarse_held)
    both = (rows >= 0) & (columns >= 0)
    if both.any():
        matrix.setValuesRCV(rows[both][:, None], columns[both][:, None], np.ones((both.sum(), 1)))
    matrix.assemble()
    return matrix, coarse_held
