"""Numba's cache on disk, made safe to share between unlike processors and simultaneous jobs.

Numba keeps one index for a function and numbers its data files without a lock. Two writers with different
code can thus take the same number, and the index then hands one of them the other's code. Here the files are
named by all that decides their content, so writers of one file write the same code.
"""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache, NullCache


def cached(
    function: Callable[..., Any],
    options: Mapping[str, Any],
    sources: Iterable[Path] = (),
    signature: Any = None,
) -> Any:
    """As `numba.njit(signature, **options, cache=True)`. `sources` are the other files that it draws on."""
    if numba.config.DISABLE_JIT:
        return function
    texts = [path.read_bytes() for path in (Path(inspect.getfile(function)), *sources)]
    # A set's order changes from one process to the next.
    settings = {name: sorted(value) if isinstance(value, set) else value for name, value in options.items()}
    versions = [library.__version__ for library in (numba, llvmlite, np)]
    # The name is also that of the machine code's symbol, in which closures must differ too.
    function.__qualname__ += _suffix(texts, inspect.getclosurevars(function).nonlocals, settings, versions)
    dispatcher = numba.njit(**options)(function)
    dispatcher._cache = _FilesApart(function)
    if signature is not None:
        dispatcher.compile(signature)
        dispatcher.disable_compile()
    return dispatcher


class _FilesApart(NullCache):
    """A cache of numba's for each signature and processor. Where one fails, the code is compiled again."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # unpickling a damaged file can raise anything
            return self._cache(signature, context.codegen()).load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError, RuntimeError):  # no room, or no folder to write to
            cache = self._cache(signature, compiled.codegen)
            cache.flush()  # numba would read the old index, which may be damaged
            cache.save_overload(signature, compiled)

    def _cache(self, signature: Any, codegen: Any) -> FunctionCache:
        function = self._function
        namesake = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
        namesake.__qualname__ = function.__qualname__ + _suffix(signature, codegen.magic_tuple())
        return FunctionCache(namesake)


def _suffix(*identity: object) -> str:
    return "_" + hashlib.sha256(repr(identity).encode()).hexdigest()[:16]
