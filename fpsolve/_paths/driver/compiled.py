"""How the driver is compiled, and how it calls a kernel that did not exist when it was."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

from fpsolve._numba_cache import cached

# The driver allocates nothing, and counting references to shared arrays would make threads contend.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def inner[F: Callable[..., Any]](function: F) -> F:
    """A function that only compiled code calls."""
    return numba.njit(**_OPTIONS, no_cpython_wrapper=True, forceinline=True)(function)


def entry[F: Callable[..., Any]](function: F) -> F:
    """A function that Python calls, cached on disk with all that it calls."""
    folders = Path(__file__).parent, Path(inspect.getfile(function)).parent
    sources = sorted({path for folder in folders for path in folder.glob("*.py")})
    return cached(function, _OPTIONS, [*sources, folders[0].parent / "kernel/layout.py"])


@intrinsic
def call_kernel(_: Any, address: Any, table: Any, constants: Any, active: Any, repeats: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, pointer = ir.IntType(32), ir.DoubleType().as_pointer()
        function = builder.inttoptr(
            arguments[0], ir.FunctionType(word, [pointer, pointer, word, word]).as_pointer()
        )
        arrays = [context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in (1, 2)]
        events = builder.call(function, [*arrays, *(builder.trunc(value, word) for value in arguments[3:])])
        return builder.zext(events, ir.IntType(64))

    return numba.int64(numba.int64, table, constants, numba.int64, numba.int64), generate
