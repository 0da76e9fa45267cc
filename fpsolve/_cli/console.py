"""Answers to standard output, everything else to standard error, and each once under MPI."""

from __future__ import annotations

import json
import os
import sys
import time
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    from mpi4py import MPI

    from fpsolve._results.result import Result

# MPICH and its kin, Open MPI, and Slurm's srun set one of these.
_LAUNCHER_VARIABLES = (
    "PMI_RANK",
    "PMI_ID",
    "PMIX_RANK",
    "OMPI_COMM_WORLD_RANK",
    "SLURM_STEP_ID",
    "PALS_RANKID",
)
_QUIET_SECONDS = 2.0  # quicker work shows no progress


class Console:
    def __init__(self, output: TextIO, errors: TextIO, as_json: bool = False) -> None:
        self.output, self.errors, self.as_json = output, errors, as_json
        self.quiet = False
        self._answered = False
        self._began = time.monotonic()
        self._next_progress = self._began + _QUIET_SECONDS
        self._line_open = False

    @classmethod
    def of_process(cls, as_json: bool) -> Console:
        """Keep standard output for the answer. Whatever a library prints there goes to standard error."""
        output = open(os.dup(1), "w", encoding=sys.stdout.encoding, errors="backslashreplace")  # noqa: SIM115
        os.dup2(2, 1)
        return cls(output, sys.stderr, as_json)

    @cached_property
    def world(self) -> MPI.Intracomm | None:
        """The ranks, or None for a process on its own, which need not start MPI to refuse a file."""
        if "mpi4py.MPI" not in sys.modules and not any(name in os.environ for name in _LAUNCHER_VARIABLES):
            return None
        from fpsolve._parallel import communicator

        return communicator()

    @property
    def is_root(self) -> bool:
        return self.world is None or self.world.rank == 0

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
        now = time.monotonic()
        if self.quiet or now < self._next_progress or not self.is_root:
            return
        text, live = f"[{now - self._began:.0f} s] {line}", self.errors.isatty()
        self._next_progress = now + (0.1 if live else 1.0)
        if live:
            width = os.get_terminal_size(self.errors.fileno()).columns or 80
            self._write(self.errors, text[: width - 1], end="")
            self._line_open = True
        else:
            self._write(self.errors, text)

    def fail(self, status: int, message: str) -> None:
        """Report that there is no answer. The caller sees to it that one rank does."""
        if self.as_json and not self._answered:
            refusal = {"format": 1, "status": status, "message": message, "quantities": {}}
            with suppress(OSError):
                self._write(self.output, json.dumps(refusal, indent=1))
        self._write(self.errors, f"fpsolve: {message}")

    def deliver(self, result: Result, out: str | None) -> int:
        """Print a result and save it. If one of the two fails, the other keeps the numbers. Collective."""
        try:
            self.print(result.to_json() if self.as_json else str(result))
            self.say(result.message)
        finally:
            if out is not None:
                self.progress(f"saving to {out}")
                for warning in result.save(out):
                    self.say(warning)
                self.say(f"Saved in {out}")
        return result.status

    def _write(self, stream: TextIO, text: str, end: str = "\n") -> None:
        if self._line_open:
            print("\r\x1b[K", end="", file=self.errors, flush=True)
            self._line_open = False
        try:
            print(text, end=end, file=stream, flush=True)
        except BrokenPipeError:  # the reader has seen enough, as `head` does
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
