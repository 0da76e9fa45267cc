"""Lines of progress: what is being done, and the best value and error so far.

Work reports when it begins something. A thread repeats the line whenever it has been quiet for a while, so
a long call needs only to let go of the interpreter's lock.
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# The longest silence. With the second for which the command holds lines back, it stays well within five.
PULSE_SECONDS = 2.0


class _Reporter:
    def __init__(self, listener: Callable[[str], None], activity: str) -> None:
        self.labels: tuple[str, ...] = ()
        self.activity, self.best, self.muted = activity, "", False
        self.finished = threading.Event()
        self._listener, self._lock = listener, threading.RLock()
        self._last = time.monotonic()
        self._failure: Exception | None = None

    def emit(self) -> None:
        with self._lock:
            if self._failure is not None:
                raise self._failure
            self._last = time.monotonic()
            self._listener("; ".join(filter(None, (*self.labels, self.activity, self.best))))

    def pulse(self) -> None:
        """What the listener raises here is raised in the working thread, at its next report."""
        while not self.finished.wait(self._last + PULSE_SECONDS - time.monotonic()):
            try:
                if time.monotonic() >= self._last + PULSE_SECONDS:
                    self.emit()
            except Exception as error:
                self._failure = error
                return


_REPORTER: ContextVar[_Reporter | None] = ContextVar("reporter", default=None)


@contextmanager
def reporting(listener: Callable[[str], None] | None, activity: str) -> Iterator[None]:
    """Send the block's progress to a listener. With none, it goes where that of the caller does."""
    if listener is None:
        note(activity)
        yield
        return
    reporter = _Reporter(listener, activity)
    token, thread = _REPORTER.set(reporter), threading.Thread(target=reporter.pulse, daemon=True)
    thread.start()
    try:
        yield
    finally:
        _REPORTER.reset(token)
        reporter.finished.set()
        thread.join()


def report(activity: str) -> None:
    """Say at once what is being done."""
    if reporter := _REPORTER.get():
        reporter.activity = activity
        if not reporter.muted:
            reporter.emit()


def note(activity: str) -> None:
    """The same, for what is worth a line only if it lasts."""
    if reporter := _REPORTER.get():
        reporter.activity = activity


@contextmanager
def meanwhile(activity: str) -> Iterator[None]:
    """A `note` for the block, after which the earlier activity goes on."""
    before = reporter.activity if (reporter := _REPORTER.get()) else ""
    note(activity)
    try:
        yield
    finally:
        note(before)


def best(values: Iterable[tuple[str, float, float]]) -> None:
    """The names, values and errors that all further lines show. An error that is NaN is not known yet."""
    if reporter := _REPORTER.get():
        shown = [
            f"{name} = {value:.7g}" + ("" if math.isnan(error) else f" ± {error:.1e}")
            for name, value, error in values
        ]
        reporter.best = "so far " + ", ".join(shown) if shown else ""


@contextmanager
def within(label: str, is_brief: bool = False) -> Iterator[None]:
    """A part that is made of whole solves. Their lines follow its label, and show only if they last."""
    if (reporter := _REPORTER.get()) is None:
        yield
        return
    before = reporter.labels, reporter.activity, reporter.muted
    reporter.labels = (*reporter.labels, label)
    try:
        (note if is_brief else report)("")
        reporter.muted = True
        yield
    finally:
        reporter.labels, reporter.activity, reporter.muted = before
