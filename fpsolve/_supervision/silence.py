"""Keeping the libraries' warnings from users, who can do nothing about them.

Overflow and 0/0 are routine where tails are probed, and what they do to an answer shows in its errors. The
variable FPSOLVE_WARNINGS takes one of Python's actions in place of "ignore". The tests set it to "error".
"""

from __future__ import annotations

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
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
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


FILTER = _Filter()


@contextmanager
def silenced() -> Iterator[None]:
    """Also a decorator. A caller's np.seterr(all="raise") does not reach in either."""
    import numpy as np

    with FILTER, np.errstate(all="warn", under="ignore"):
        yield
