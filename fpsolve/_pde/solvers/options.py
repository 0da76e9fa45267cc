"""The user's PETSc options: refusing wrong values before any work, and telling of those that did nothing.

PETSc has no list of its options. It reads one when some solver wants it, and ignores the rest in silence.
"""

from __future__ import annotations

import ctypes
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from petsc4py import PETSc

from fpsolve._errors import InputError, SolverError
from fpsolve._model.parse.names import quoted, suggestion
from fpsolve._pde.solvers import ksp, unlocked

if TYPE_CHECKING:
    from mpi4py import MPI

_TRIAL_SIZE = 256  # rows: enough for blocks, and for a second level of multigrid
_CHOICES = {
    "ksp_type": PETSc.KSP.Type,
    "pc_type": PETSc.PC.Type,
    "mat_solver_type": PETSc.Mat.SolverType,
    "mat_ordering_type": PETSc.Mat.OrderingType,
}
_PREFIX = re.compile(r"(\w+?_)??(?=(?:ksp|pc|mat)_)")  # of an inner solver, as in sub_pc_type


def reviewed[T](options: ksp.Options, comm: MPI.Intracomm, work: Callable[[], T]) -> tuple[T, list[str]]:
    """What work under those options gives, and a sentence on each that no solver read. Collective."""
    _check_values(options)
    with ksp.noting_reads() as read:
        try:
            result = work()
        except SolverError as error:
            notes = [_misspelling(name) for name in options if name not in read]
            raise SolverError(" ".join(filter(None, [str(error), *notes]))) from error
    read = set().union(*comm.allgather(read))
    unused = "The PETSc option {} had no effect, since no solver read it."
    return result, [_misspelling(name) or unused.format(quoted(name)) for name in options if name not in read]


def _check_values(options: ksp.Options) -> None:
    """By setting up a solver for a small matrix, on this rank alone."""
    for name in options:
        if not re.fullmatch(r"[a-z][\w.:-]*", name, re.ASCII):
            raise InputError(f"--petsc: {quoted(name)} is no name of an option. Write NAME=VALUE.")
    if not (objection := _objection(options)):
        return
    # Options may depend on each other, so the culprit is the last one without which the objection goes.
    culprits = [n for n in options if _objection({k: v for k, v in options.items() if k != n}) != objection]
    named = [name for name in culprits if options[name] and options[name] in objection]
    name = (named or culprits or list(options))[-1]
    kinds = [kind for end, kind in _CHOICES.items() if name.endswith(end)]
    choices = [value for kind in kinds for key, value in vars(kind).items() if key.isupper()]
    hint = "" if options[name] in choices else suggestion(options[name], choices)
    raise InputError(
        f"--petsc: PETSc refuses {quoted(f'{name}={options[name]}')} ({objection})."
        + (hint or " Correct it, or leave it out.")
    )


def _objection(options: ksp.Options) -> str | None:
    matrix = PETSc.Mat().createAIJ(_TRIAL_SIZE, nnz=3, comm=PETSc.COMM_SELF)
    for row in range(_TRIAL_SIZE):
        matrix.setValues(row, [row - 1, row, (row + 1) % _TRIAL_SIZE or -1], [-1, 3, -1])  # -1 is skipped
    matrix.assemble()
    try:
        with ksp.noting_reads():
            ksp.configured(matrix, ksp.for_assembled(options, 1)).destroy()
    except ksp.SetUpError as error:
        return error.cause
    finally:
        matrix.destroy()
    return None


def _misspelling(name: str) -> str:
    """A sentence if PETSc has no such option, with any prefix."""
    known = _vocabulary()
    words = name.split("_")
    if not known or name in known or any("_".join(words[k:]) in _of_solvers() for k in range(len(words))):
        return ""
    prefix = found[0] if (found := _PREFIX.match(name)) else ""
    hint = suggestion(name, known | {prefix + each for each in _of_solvers()})
    return f"PETSc has no option {quoted(name)}, so it was ignored.{hint}"


@cache
def _of_solvers() -> frozenset[str]:
    return frozenset(name for name in _vocabulary() if name.startswith(("ksp_", "pc_", "mat_")))


class _SharedObject(ctypes.Structure):
    """The C library's Dl_info."""

    _fields_ = (("path", ctypes.c_char_p), ("others", ctypes.c_void_p * 3))


@cache
def _vocabulary() -> frozenset[str]:
    """The names that stand in PETSc's own library, as strings such as "-ksp_type". Empty if it is hidden."""
    library = _SharedObject()
    try:
        ctypes.CDLL(None).dladdr(unlocked.LIBRARY.KSPSetFromOptions, ctypes.byref(library))
        code = Path((library.path or b"").decode()).read_bytes()
    except (AttributeError, OSError):
        return frozenset()
    return frozenset(name.decode().lower() for name in re.findall(rb"-([a-z]\w{2,})\0", code))
