"""PETSc's long calls, made without the interpreter's lock.

petsc4py keeps the lock for a whole factorisation, which would stop the thread that reports progress.
ctypes lets go of it.
"""

from __future__ import annotations

import ctypes
import gc

from petsc4py import PETSc

LIBRARY = ctypes.CDLL(PETSc.__file__)  # its symbols include those of the PETSc that it is linked to


def call(function: str, *objects: PETSc.Object) -> None:
    # PETSc is not thread safe, so no other thread may collect its objects meanwhile.
    collecting = gc.isenabled()
    gc.disable()
    try:
        code = getattr(LIBRARY, function)(*(ctypes.c_void_p(each.handle) for each in objects))
    finally:
        if collecting:
            gc.enable()
    if code:
        raise PETSc.Error(code)


def explanation(error: PETSc.Error) -> str:
    """PETSc's own words for its latest error. petsc4py has them only for the calls that it made."""
    general, specific = ctypes.c_char_p(), ctypes.c_char_p()
    LIBRARY.PetscErrorMessage(error.ierr, ctypes.byref(general), ctypes.byref(specific))
    return (specific.value or general.value or b"").decode(errors="replace").strip() or str(error)
