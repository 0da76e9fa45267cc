"""Keeping the libraries' warnings from users, who can do nothing about them.

Overflow and 0/0 are routine where tails are probed, and what they do to an answer shows in its errors. The
variable FPSOLVE_WARNINGS takes one of Python's actions in place of "ignore". The tests set it to "error".
"""

from __future__ import annotations

import functools
import logging
import os
import threading
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from contextvars import ContextVar
from types import FunctionType
from typing import Any

_ACTIONS: dict[str | None, Any] = {action: action for action in ("error", "always", "default", "once")}


class _Filter:
    """Python's filters belong to the process, so the first thread in sets ours and the last out undoes it."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                action = _ACTIONS.get(os.environ.get("FPSOLVE_WARNINGS"), "ignore")
                self._undo.enter_context(warnings.catch_warnings(action=action))
                # Matplotlib warns through its logger, which prints only if it has no handler at all.
                logger, handler = logging.getLogger("matplotlib"), logging.NullHandler()
                logger.addHandler(handler)
                self._undo.callback(logger.removeHandler, handler)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


FILTER = _Filter()
_IS_INSIDE = ContextVar("silenced", default=False)


def silenced[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """For whatever users call. Their own np.seterr(all="raise") does not reach in either."""

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> R:
        if _IS_INSIDE.get():
            return function(*arguments, **keywords)
        import numpy as np

        token = _IS_INSIDE.set(True)
        try:
            with FILTER, np.errstate(all="warn", under="ignore"):
                return function(*arguments, **keywords)
        finally:
            _IS_INSIDE.reset(token)

    return call


def with_silenced_methods[T: type](kind: T) -> T:
    """For a class that users hold: all of its own that they can call, or that is computed when first read."""
    for name, member in list(vars(kind).items()):
        if name.startswith("_") and name not in ("__init__", "__call__", "_repr_html_"):
            continue
        if isinstance(member, FunctionType):
            setattr(kind, name, silenced(member))
        elif isinstance(member, classmethod):
            setattr(kind, name, classmethod(silenced(member.__func__)))
        elif isinstance(member, functools.cached_property):
            member.func = silenced(member.func)
    return kind
