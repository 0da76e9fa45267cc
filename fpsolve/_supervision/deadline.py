"""The time limit, `max_time`.

Work that loops calls `check`, which raises `OutOfTime` on all ranks at once. Whoever holds an answer catches
that and hands it back. Work that has no loop of ours, such as SymPy's, is interrupted as by Ctrl-C, but only
where no other rank can be waiting for it. Without a limit, nothing here communicates.
"""

from __future__ import annotations

import ctypes
import math
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from traceback import walk_stack
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpi4py import MPI

clock = time.monotonic
# The watchdog's period, and the looks for which it lets late work go on, so that `check` may come first.
_WATCH_SECONDS, _GRACE = 0.1, 5
# An import or a compilation that is cut short is left broken, and is never cached for the next run.
_UNINTERRUPTED = ("importlib", "_frozen_importlib", "numba", "llvmlite", "threading", "concurrent", __name__)


class OutOfTime(BaseException):  # noqa: N818
    """Like an interrupt it is no `Exception`, so no handler of a failed solve takes it for a finding."""


@dataclass
class _Limit:
    seconds: float
    end: float = math.inf
    comm: MPI.Intracomm | None = None  # the ranks that are in step; None for one that is on its own
    reached: bool = False  # whether it has cost any work
    is_interruptible: bool = False
    late_looks: int = 0
    lock: threading.Lock = field(default_factory=threading.Lock)

    def watch(self, worker: int, finished: threading.Event) -> None:
        while not finished.wait(_WATCH_SECONDS):
            with self.lock:
                is_late = self.is_interruptible and self.comm is None and clock() > self.end
                self.late_looks = (self.late_looks + 1) * is_late
                if self.late_looks > _GRACE and _may_interrupt(worker):
                    self.reached, self.late_looks = True, 0
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(
                        ctypes.c_ulong(worker), ctypes.py_object(OutOfTime)
                    )


def _may_interrupt(thread: int) -> bool:
    """Judged by the calls below the outermost of ours, since the caller may be any framework."""
    modules = [frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._current_frames()[thread])]
    outermost = max((k for k, name in enumerate(modules) if name.startswith("fpsolve.")), default=0)
    return not any(name.startswith(_UNINTERRUPTED) for name in modules[: outermost + 1])


_LIMIT: ContextVar[_Limit | None] = ContextVar("limit", default=None)


@contextmanager
def _changed(**values: Any) -> Iterator[None]:
    if (limit := _LIMIT.get()) is None:
        yield
        return
    before = {name: getattr(limit, name) for name in values}
    try:
        with limit.lock:
            vars(limit).update(values)
        yield
    finally:
        with limit.lock:
            vars(limit).update(before)


@contextmanager
def limited(seconds: float | None) -> Iterator[None]:
    """Limit the block to so many seconds from now, and to whatever limits the caller."""
    if (limit := _LIMIT.get()) is not None:
        earlier, limit.reached = limit.reached, False
        end = math.inf if seconds is None else clock() + seconds
        try:
            with _changed(**({"seconds": seconds, "end": end} if end < limit.end else {})):
                yield
        finally:
            limit.reached |= earlier
    elif seconds is None:
        yield
    else:
        limit, finished = _Limit(seconds, clock() + seconds), threading.Event()
        watchdog = threading.Thread(target=limit.watch, args=(threading.get_ident(), finished), daemon=True)
        token = _LIMIT.set(limit)
        watchdog.start()
        try:
            yield
        finally:
            _LIMIT.reset(token)
            finished.set()
            watchdog.join()


@contextmanager
def among(comm: MPI.Intracomm | None) -> Iterator[None]:
    """The ranks that do the block in step. None is for work that does not communicate."""
    with _changed(comm=comm if comm is not None and comm.size > 1 else None):
        yield


@contextmanager
def interruptible() -> Iterator[None]:
    """Work that may be abandoned at any point, until `secure` is called."""
    with _changed(is_interruptible=True):
        yield


@contextmanager
def share(fraction: float) -> Iterator[None]:
    """Give the block only part of the time that is left, to keep the rest for what must follow."""
    with _changed(end=clock() + fraction * own_seconds()):
        yield


def secure() -> None:
    """There is an answer now, so the rest of the interruptible block is not interrupted."""
    if limit := _LIMIT.get():
        with limit.lock:
            limit.is_interruptible = False


def is_set() -> bool:
    return _LIMIT.get() is not None


def own_seconds() -> float:
    """The time left by this rank's clock, which decides nothing that others must share."""
    return limit.end - clock() if (limit := _LIMIT.get()) else math.inf


def _least(limit: _Limit, value: float) -> float:
    return value if limit.comm is None else limit.comm.allreduce(value, op=min)


def affordable(seconds_each: float) -> float:
    """How many units of work fit the time that is left. Collective."""
    if (limit := _LIMIT.get()) is None:
        return math.inf
    return _least(limit, max(own_seconds(), 0) / seconds_each if seconds_each > 0 else math.inf)


def check() -> None:
    """Raise if the time is up. Collective."""
    if (limit := _LIMIT.get()) and _least(limit, own_seconds()) <= 0:
        raise giving_up()


def giving_up() -> OutOfTime:
    """To be raised by all ranks in step, when the time is up or what comes next would not fit."""
    if limit := _LIMIT.get():
        limit.reached, limit.late_looks = True, 0
    return OutOfTime()


def was_reached() -> bool:
    """Whether the limit has cost any work within the innermost `limited` block. Collective."""
    return (limit := _LIMIT.get()) is not None and not _least(limit, not limit.reached)


def name() -> str:
    """For messages."""
    limit = _LIMIT.get()
    return f"the time limit of {limit.seconds if limit else math.inf:g} s (--max-time)"
