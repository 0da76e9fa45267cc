"""Linear systems A x = b and A' x = b, some unknowns being held at zero, and the choice of their solver.

MUMPS factorises (Amestoy, Duff, L'Excellent and Koster 2001, SIAM J. Matrix Anal. Appl. 23, 15). Where
that is too dear, flexible GMRES (Saad 1993, SIAM J. Sci. Comput. 14, 461) runs with `multigrid`.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count

import numpy as np
from petsc4py import PETSc

from fpsolve._arrays import Array, Mask
from fpsolve._errors import SolverError
from fpsolve._pde.budget import Budget
from fpsolve._pde.fem.matrix import CellMatrix
from fpsolve._pde.solvers import unlocked
from fpsolve._pde.solvers.multigrid import set_levels
from fpsolve._supervision import deadline

_DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": "100",  # per cent of spare memory, for the pivots that drift delays
}
_MINIMUM_FILL = {"mat_mumps_icntl_7": "2"}  # in the plane it orders faster than dissection, and as well
# A healthy solve takes 10 to 130 iterations, so one that needs more has stalled.
_ITERATIVE = {"ksp_type": "fgmres", "ksp_atol": "0", "ksp_max_it": "150", "ksp_gmres_restart": "50"}
# The residual that GMRES leaves, as a share of the tolerance. Densities are needed far into their tails.
# Rounding keeps it from going below the last.
_RESIDUAL, _RESIDUAL_TRANSPOSED, _LEAST_RESIDUAL = 1e-3, 1e-6, 1e-12
# The unknowns up to which factorising is the quicker. In space it takes N² operations against multigrid's N
# for each right-hand side, so the limit rises by the middle figure with each of those.
_DIRECT_IN_THE_PLANE = 3_000_000
_DIRECT_IN_SPACE, _DIRECT_PER_SOLVE, _MOST_DIRECT_IN_SPACE = 30_000, 10_000, 150_000
# In space the factors of N unknowns fill the memory of N (N / 5000)^(1/3). That of the second is always
# there.
_FILL_ONSET, _ALWAYS_AFFORDABLE = 5e3, 1e5
_prefixes = count()


@dataclass
class Solvers:
    """Makes the linear solvers for one mesh, and counts their work."""

    budget: Budget
    options: Mapping[str, str]
    force_direct: bool = False
    iterative: bool = False  # whether a Krylov solver ran
    iterations: int = 0  # the most that one took
    work: int = 0  # unknowns times right-hand sides

    def prefers_direct(self, unknowns: int, solves: int) -> bool:
        if self.budget.dimension < 3:
            return unknowns < _DIRECT_IN_THE_PLANE
        limit = min(_DIRECT_IN_SPACE + _DIRECT_PER_SOLVE * solves, _MOST_DIRECT_IN_SPACE)
        return unknowns < limit and self.can_afford_direct(unknowns)

    def can_afford_direct(self, unknowns: int) -> bool:
        size = unknowns * (unknowns / _FILL_ONSET) ** (1 / 3)
        return self.budget.dimension < 3 or size <= max(self.budget.unknowns, _ALWAYS_AFFORDABLE)

    @contextmanager
    def solver(self, matrix: CellMatrix, held: Mask, solves: int) -> Iterator[LinearSolver]:
        """`solves` is about how many right-hand sides there will be."""
        direct = self.force_direct or self.prefers_direct(matrix.space.unknowns, solves)
        self.iterative |= not direct
        solver = LinearSolver(matrix, held, self.options, direct, self.budget.tol)
        # PETSc frees memory collectively. After any other failure, perhaps of one rank, that would hang.
        try:
            yield solver
        except (SolverError, deadline.OutOfTime):
            solver.close()
            raise
        solver.close()
        self.iterations = max(self.iterations, solver.iterations)
        self.work += solver.solves * matrix.space.unknowns


class LinearSolver:
    def __init__(
        self, matrix: CellMatrix, held: Mask, options: Mapping[str, str], direct: bool, tol: float
    ) -> None:
        self.matrix, self.held, self.direct = matrix, held, direct
        self.iterations = self.solves = 0
        self._options, self._tol = options, tol
        self._ksp: PETSc.KSP | None = None
        self._transposed = False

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
        deadline.check()
        ksp = self._ksp = self._ksp or self._prepare()
        self.solves += loads.shape[1]
        x, b = ksp.getOperators()[0].createVecs()
        for k in range(loads.shape[1]):
            b.array[:] = np.where(self.held, 0.0, loads[:, k])
            unlocked.call("KSPSolve" if transposed == self._transposed else "KSPSolveTranspose", ksp, b, x)
            self.iterations = max(self.iterations, ksp.getIterationNumber())
            solutions[:, k] = x.array_r
            if ksp.getConvergedReason() <= 0:
                break
        finite = np.isfinite(x.norm(PETSc.NormType.INFINITY))
        x.destroy(), b.destroy()
        if ksp.getConvergedReason() <= 0 or not finite:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
            cause = names.get(ksp.getConvergedReason()) if finite else "a singular matrix"
            raise SolverError(
                f"The linear solver failed on {self.matrix.space.unknowns:,} unknowns ({cause})."
            )
        solutions[self.held] = 0
        return solutions

    def _prepare(self) -> PETSc.KSP:
        space, matrix = self.matrix.space, self.matrix.assembled(self.held, self._transposed)
        ksp = PETSc.KSP().create(space.comm)
        ksp.setOptionsPrefix(f"fpsolve{next(_prefixes)}_")
        options = _DIRECT | (_MINIMUM_FILL if space.mesh.dimension < 3 and space.comm.size == 1 else {})
        if not self.direct:
            residual = self._tol * (_RESIDUAL_TRANSPOSED if self._transposed else _RESIDUAL)
            options = _ITERATIVE | set_levels(ksp.getPC(), space, self.held, _DIRECT)
            options["ksp_rtol"] = str(max(residual, _LEAST_RESIDUAL))
        ksp.setOperators(matrix)
        database, options = PETSc.Options(ksp.getOptionsPrefix()), {**options, **self._options}
        for option, value in options.items():
            database[option] = value
        try:
            ksp.setFromOptions()
            unlocked.call("KSPSetUp", ksp)
            unlocked.call("KSPSetUpOnBlocks", ksp)
        except PETSc.Error as error:
            raise SolverError(f"PETSc could not set up its solver: {str(error).splitlines()[-1]}") from None
        finally:
            for option in options:
                del database[option]
        matrix.destroy()
        return ksp
