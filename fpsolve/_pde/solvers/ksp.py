"""PETSc's solvers for A x = b and A' x = b, on the assembled matrix or on the cells' matrices as they are.

MUMPS factorises (Amestoy, Duff, L'Excellent and Koster 2001, SIAM J. Matrix Anal. Appl. 23, 15). Without a
matrix, flexible GMRES runs (Saad 1993, SIAM J. Sci. Comput. 14, 461). Several loads then make one long
vector, since reading the cells' matrices costs more than multiplying by them.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import chain, count
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from fpsolve._arrays import TINY, Array, Mask
from fpsolve._errors import SolverError
from fpsolve._libraries import check_mumps
from fpsolve._pde.fem.matrix import CellMatrix
from fpsolve._pde.fem.space import Space
from fpsolve._pde.solvers import unlocked

type Options = Mapping[str, str]

_DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": "100",  # per cent of spare memory, for the pivots that drift delays
}
_MINIMUM_FILL = {"mat_mumps_icntl_7": "2"}  # in the plane it orders faster than dissection, and as well
# Around a preconditioner of the user's. `refinement` repeats the solve, so one need not give all digits.
_AROUND = {"ksp_type": "fgmres", "ksp_rtol": "1e-8", "ksp_atol": "0", "ksp_gmres_restart": "150"}
# PETSc takes any pivot below 2e-14 for zero, but behind a barrier whole rows are far smaller.
_AROUND |= dict.fromkeys(["pc_factor_zeropivot", "sub_pc_factor_zeropivot"], str(TINY))
_prefixes = count()
_READ: ContextVar[set[str] | None] = ContextVar("read", default=None)


class SetUpError(SolverError):
    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return f"PETSc could not set up its solver ({self.cause})."


class Solver(Protocol):
    """Loads and solutions are by unknown, and zero on the held ones."""

    def solve(self, loads: Array, transposed: bool) -> Array: ...

    def close(self) -> None: ...


def direct(space: Space) -> Options:
    return _DIRECT | (_MINIMUM_FILL if space.mesh.dimension < 3 and space.comm.size == 1 else {})


def for_assembled(own: Options, ranks: int, factorising: Options = _DIRECT) -> Options:
    """The user's options, over the defaults that suit their preconditioner."""
    kind = own.get("pc_type") or "lu"
    if kind in ("lu", "cholesky"):
        return {**factorising, **own}
    if kind in ("ilu", "icc") and ranks > 1 and "pc_factor_mat_solver_type" not in own:
        # PETSc has these on one rank only. As by its own default, each rank factorises its block.
        inner = {"sub_" * name.startswith(("pc_type", "pc_factor_")) + name: own[name] for name in own}
        return {**_AROUND, **inner, "pc_type": "bjacobi"}
    return {**_AROUND, **own}


@contextmanager
def noting_reads() -> Iterator[set[str]]:
    """The names of the options that solvers read in the block."""
    token = _READ.set(read := set[str]())
    try:
        yield read
    finally:
        _READ.reset(token)


class Assembled:
    def __init__(self, matrix: CellMatrix, held: Mask, options: Options) -> None:
        check_mumps(options)
        self._space, self.iterations = matrix.space, 0
        self._dense: dict[int, list[PETSc.Mat]] = {}
        assembled = matrix.assembled(held)
        try:
            self._ksp = configured(assembled, options)
        finally:
            assembled.destroy()

    def solve(self, loads: Array, transposed: bool) -> Array:
        if (columns := loads.shape[1]) not in self._dense:
            shape = (len(loads), self._space.unknowns), (PETSc.DECIDE, columns)
            self._dense[columns] = [
                PETSc.Mat().createDense(shape, comm=self._space.comm).setUp() for _ in "bx"
            ]
            for matrix in self._dense[columns]:
                matrix.assemble()
        b, x = self._dense[columns]
        b.getDenseArray()[:] = loads
        try:
            unlocked.call("KSPMatSolveTranspose" if transposed else "KSPMatSolve", self._ksp, b, x)
        except PETSc.Error as error:  # as after a factorisation that met an infinite entry
            cause = _cause(error)
            for matrix, mode in ((b, "r"), (x, "w")):  # a column that is left lent would bar their release
                with suppress(PETSc.Error):
                    matrix.restoreDenseColumnVec(0, mode)
            raise failure(self._space, cause) from None
        solutions = x.getDenseArray().copy("C")
        self.iterations = max(self.iterations, _checked(self._ksp, self._space, solutions))
        return solutions

    def close(self) -> None:
        for each in (self._ksp, *chain(*self._dense.values())):
            each.destroy()


class Krylov:
    def __init__(
        self, matrix: CellMatrix, held: Mask, preconditioner: Solver, options: Callable[[bool], Options]
    ) -> None:
        """The `options` depend on whether the system is the transposed one."""
        self._matrix, self._free, self._preconditioner = matrix, ~held[:, None], preconditioner
        self._options, self.iterations = options, 0

    def solve(self, loads: Array, transposed: bool) -> Array:
        space, columns = self._matrix.space, loads.shape[1]
        sizes = np.sqrt(space.total(np.einsum("ik,ik->k", loads, loads))) + TINY
        product = _Shell(lambda x: self._matrix.times(x, transposed) * self._free, columns)
        shape = loads.size, space.unknowns * columns
        operator = PETSc.Mat().createPython((shape, shape), product, comm=space.comm).setUp()
        cycle = _Shell(lambda r: self._preconditioner.solve(r, transposed), columns)
        ksp, (x, b) = configured(operator, self._options(transposed), cycle), operator.createVecs()
        b.array[:] = (loads / sizes).ravel()
        try:
            ksp.solve(b, x)
        except PETSc.Error as error:
            # An interrupt or a fault in a shell comes out as PETSc's error, with the true one as its cause.
            raise error.__cause__ or failure(space, _cause(error)) from None
        solutions = x.array_r.reshape(loads.shape) * sizes
        try:
            self.iterations = max(self.iterations, _checked(ksp, space, solutions))
        finally:
            x.destroy(), b.destroy(), ksp.destroy(), operator.destroy()
        return solutions

    def close(self) -> None:
        self._preconditioner.close()


class _Shell:
    """A function of columns, as PETSc calls a matrix or a preconditioner."""

    def __init__(self, function: Callable[[Array], Array], columns: int) -> None:
        self._function, self._columns = function, columns

    def apply(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        try:
            with np.errstate(all="ignore"):
                y.array[:] = self._function(x.array_r.reshape(-1, self._columns)).ravel()
        except SolverError:  # of a coarse level. PETSc stops at this value, and an exception would derail it.
            y.set(np.nan)

    mult = apply


def configured(matrix: PETSc.Mat, options: Options, preconditioner: _Shell | None = None) -> PETSc.KSP:
    ksp, prefix = PETSc.KSP().create(matrix.comm), f"fpsolve{next(_prefixes)}_"
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    if preconditioner:
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(preconditioner)
    database = PETSc.Options(prefix)
    for option, value in options.items():
        database[option] = value
    try:
        ksp.setFromOptions()
        unlocked.call("KSPSetUp", ksp)
        unlocked.call("KSPSetUpOnBlocks", ksp)
    except PETSc.Error as error:
        ksp.destroy()
        raise SetUpError(_cause(error)) from None
    finally:
        if (read := _READ.get()) is not None:
            read.update(option for option in options if PETSc.Options().used(prefix + option))
            if options.get("pc_type") == "bjacobi":  # see `for_assembled`
                read.update([option.removeprefix("sub_") for option in read])
        for option in options:
            del database[option]
    return ksp


def _checked(ksp: PETSc.KSP, space: Space, solutions: Array) -> int:
    """The iterations of a solve that succeeded."""
    finite = not space.total(float(not np.isfinite(solutions).all()))
    if ksp.getConvergedReason() <= 0 or not finite:
        names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
        cause = names.get(ksp.getConvergedReason()) if finite else "a singular matrix"
        if (
            ksp.getPC().getType() != "lu"
            and ksp.getConvergedReason() == ksp.ConvergedReason.DIVERGED_PCSETUP_FAILED
        ):
            cause = "the preconditioner broke down, as at a zero pivot"
        raise failure(space, cause)
    return ksp.getIterationNumber()


def _cause(error: PETSc.Error) -> str:
    """In one line, without our prefix."""
    return re.sub(r"fpsolve\d+_", "", unlocked.explanation(error).splitlines()[0]).rstrip(". ")


def failure(space: Space, cause: str | None) -> SolverError:
    return SolverError(f"The linear solver failed on {space.unknowns:,} unknowns ({cause}).")
