"""Answers to standard output, everything else to standard error, and each once under MPI."""

from __future__ import annotations

import json
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, TextIO

from fpsolve._parallel import launched_world, on_root

if TYPE_CHECKING:
    from mpi4py import MPI
    from rich.live import Live

    from fpsolve._results.result import Result
    from fpsolve._sweep.table import Sweep

_QUIET_SECONDS = 2.0  # quicker work shows no progress


class Console:
    def __init__(self, output: TextIO, errors: TextIO, as_json: bool = False) -> None:
        self.output, self.errors, self.as_json = output, errors, as_json
        self.quiet = False
        self._answered = False
        self._began = time.monotonic()
        self._next_progress = self._began + _QUIET_SECONDS
        self._doing = ""
        self._live: Live | None = None
        self._lock = threading.RLock()

    @classmethod
    def of_process(cls, as_json: bool) -> Console:
        """Keep standard output for the answer. Whatever a library prints there goes to standard error."""
        output = open(os.dup(1), "w", encoding=sys.stdout.encoding, errors="backslashreplace")  # noqa: SIM115
        os.dup2(2, 1)
        return cls(output, sys.stderr, as_json)

    @cached_property
    def world(self) -> MPI.Intracomm | None:
        return launched_world()

    @property
    def is_root(self) -> bool:
        return self.world is None or self.world.rank == 0

    def on_root[T](self, function: Callable[[], T]) -> T:
        return on_root(self.world, function) if self.world else function()

    def print(self, text: str) -> None:
        """The answer."""
        self._answered = True
        if self.is_root:
            self._write(self.output, text)

    def say(self, message: str) -> None:
        """A remark beside the answer."""
        if message and self.is_root:
            self._write(self.errors, message)

    def progress(self, line: str) -> None:
        """Any thread may call it."""
        with self._lock:
            self._doing, now = line, time.monotonic()
            if not self.quiet and now >= self._next_progress and self.is_root:
                self._show_progress(line, now)

    def _show_progress(self, line: str, now: float) -> None:
        if not self.errors.isatty() or os.environ.get("TERM") == "dumb":
            self._next_progress = now + 1  # a log gets a line a second at most
            self._write(self.errors, f"[{now - self._began:.0f} s] {line}")
        elif self._live is None:
            self._live = _live_line(
                self.errors, lambda: f"[{time.monotonic() - self._began:.0f} s] {self._doing}"
            )

    def fail(self, status: int, message: str) -> None:
        """Report that there is no answer. The caller sees to it that one rank does."""
        if self.as_json and not self._answered:
            refusal = {"format": 1, "status": status, "message": message, "quantities": {}}
            with suppress(OSError):
                self._write(self.output, json.dumps(refusal, indent=1))
        self._write(self.errors, f"fpsolve: {message}")

    def show(self, result: Result | Sweep) -> None:
        self.print(result.to_json() if self.as_json else result._text())
        self.say(result.message)

    def clear(self) -> None:
        """Take the live line off the terminal."""
        if self._live is not None:
            self._live.stop()
            self._live = None

    def _write(self, stream: TextIO, text: str) -> None:
        with self._lock:
            self.clear()
            try:
                print(text, file=stream, flush=True)
            except BrokenPipeError:  # the reader has seen enough, as `head` does
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _live_line(terminal: TextIO, text: Callable[[], str]) -> Live:
    """One line, which a thread redraws so that its clock runs between reports, and which leaves no trace."""
    from rich.console import Console as Screen
    from rich.live import Live
    from rich.text import Text

    line = Live(
        console=Screen(file=terminal, force_terminal=True),
        get_renderable=lambda: Text(text(), no_wrap=True, overflow="crop"),
        transient=True,
    )
    line.start(refresh=True)
    line.console.show_cursor()  # Ctrl-C ends the process at once, and would leave the cursor hidden
    return line
