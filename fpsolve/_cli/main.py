"""Choose a subcommand, run it, and turn every failure into a message and a status."""

from __future__ import annotations

import argparse
import difflib
import os
import re
import signal
import sys
import traceback
from collections.abc import Sequence
from functools import partial
from typing import Any, NoReturn

import fpsolve
from fpsolve._cli import examples, questions, shared, sweep
from fpsolve._cli.console import Console
from fpsolve._errors import FpsolveError, InputError
from fpsolve._libraries import LibraryError, import_failure
from fpsolve._parallel import end_all_ranks, end_in_step
from fpsolve._supervision import deadline, progress, silence

# What adds each subcommand's arguments. Unless that sets another `run`, the question of its name is asked.
# Nothing heavy is imported until then.
COMMANDS = {
    "density": (questions.density, "the stationary density and its moments"),
    "exit": (questions.exit, "the exit time and the probability of each exit"),
    "evolve": (questions.evolve, "the density and its moments at a given time"),
    "transition": (questions.transition, "how often, how fast and by which way paths pass between sets"),
    "action": (questions.action, "the most likely way to each exit, and its action"),
    "simulate": (questions.simulate, "sample paths"),
    "stability": (questions.stability, "equilibria, invasion rates, thresholds and Lyapunov functions"),
    "examples": (examples.add_arguments, "list the models that come with fpsolve, or write one out"),
    "fit": (questions.fit, "parameters estimated from data, by maximum likelihood"),
    "sweep": (sweep.add_arguments, "any of these over a range or a grid of parameters"),
    "mesh": (questions.mesh, "the mesh of the domain, with its named boundaries"),
}
_STATUSES = """exit status:
  0  answered to the tolerance
  1  the tolerance was not reached or the two methods disagree (0 with --lenient), or the run failed
  2  input refused
  3  the thing asked for does not exist"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **keywords)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1e-3 is a value, not an option

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")

    def parse_all(self, words: Sequence[str]) -> argparse.Namespace:
        arguments, unknown = self.parse_known_args(words)
        if unknown:
            close = difflib.get_close_matches(unknown[0].split("=")[0], self._option_string_actions, n=1)
            self.error(f"{unknown[0]!r} is not understood" + "".join(f"; try {option}" for option in close))
        return arguments


def main() -> int:
    """The entry point, which owns the process: its signals and its standard output."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        # Python's handler would wait for compiled code to return. Files are written atomically.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    # PETSc would report a closed pipe or a scheduler's SIGTERM as a crash.
    os.environ["PETSC_OPTIONS"] = f"-no_signal_handler {os.environ.get('PETSC_OPTIONS', '')}"
    words = sys.argv[1:]
    return run(words, Console.of_process(as_json="--json" in words))


def run(words: Sequence[str], console: Console) -> int:
    try:
        return _dispatch(words, console)
    except FpsolveError as error:
        report = partial(console.fail, error.status, str(error))
        end_in_step(report, error.status) if _has_ranks(console) else report()
        return error.status
    except Exception as error:
        message = _unexpected(error)
        end_all_ranks(lambda: console.fail(1, message))
        return 1


def _has_ranks(console: Console) -> bool:
    """Where MPI cannot be loaded, each process is on its own."""
    try:
        return console.world is not None
    except LibraryError:
        return False


def _dispatch(words: Sequence[str], console: Console) -> int:
    command = words[0] if words else "--help"
    if command == "--version":
        console.print(f"fpsolve {fpsolve.__version__}")
        return 0
    if command in ("-h", "--help", "help"):
        console.print(_overview())
        return 0 if words else InputError.status
    if command not in COMMANDS:
        close = "".join(map(" Did you mean '{}'?".format, difflib.get_close_matches(command, COMMANDS, n=1)))
        raise InputError(f"{command!r} is not a command.{close} Begin with one of {', '.join(COMMANDS)}.")
    add_arguments, summary = COMMANDS[command]
    parser = _Parser(prog=f"fpsolve {command}", description=summary, epilog=_STATUSES)
    parser.set_defaults(question=command, run=shared.answer)
    add_arguments(parser)
    if {"-h", "--help"} & set(words):
        console.print(parser.format_help().rstrip())
        return 0
    arguments = parser.parse_all(words[1:])
    console.quiet = getattr(arguments, "quiet", False)
    listener = console.progress if console.is_root else None
    try:
        with (
            silence.FILTER,
            progress.reporting(listener, "reading the problem"),
            deadline.limited(shared.time_limit(arguments)),
        ):
            return int(arguments.run(arguments, console))
    finally:
        console.clear()


def _overview() -> str:
    commands = "\n".join(f"  {name:<10} {summary}" for name, (_, summary) in COMMANDS.items())
    return (
        f"usage: fpsolve COMMAND FILE [options]\n\n{fpsolve.__doc__}\n\ncommands:\n{commands}\n\n"
        f"`fpsolve COMMAND --help` lists the options.\n\n{_STATUSES}"
    )


def _unexpected(error: Exception) -> str:
    if os.environ.get("FPSOLVE_DEBUG"):
        return "".join(traceback.format_exception(error))
    if isinstance(error, MemoryError):
        return "out of memory. Loosen --tol, or set --max-memory to what this machine has."
    if isinstance(error, OSError):
        return str(error)
    if isinstance(error, ImportError) and error.name and not error.name.startswith("fpsolve"):
        return f"{import_failure(error.name, error)} Install fpsolve again, with its dependencies."
    return (
        f"internal error, {type(error).__name__}: {error}. "
        "This is a fault in fpsolve; set FPSOLVE_DEBUG=1 to see where."
    )
