"""How the driver is compiled, and how it calls a kernel that did not exist when it was."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic

# The driver allocates nothing, and counting references to shared arrays would make threads contend.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def inner[F: Callable[..., Any]](function: F) -> F:
    """A function that only compiled code calls."""
    return numba.njit(**_OPTIONS, no_cpython_wrapper=True, forceinline=True)(function)


def entry[F: Callable[..., Any]](function: F) -> F:
    """A function that Python calls, cached on disk with all that it calls."""
    # Numba watches only the function's own file, so the name carries the state of the others.
    folder = Path(__file__).parent
    sources = b"".join(
        path.read_bytes() for path in [*sorted(folder.glob("*.py")), folder.parent / "kernel/layout.py"]
    )
    function.__qualname__ += "_" + hashlib.sha256(sources).hexdigest()[:12]
    try:
        return numba.njit(**_OPTIONS, cache=True)(function)
    except RuntimeError:  # no folder to write to
        return numba.njit(**_OPTIONS)(function)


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
