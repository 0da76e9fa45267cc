"""The arguments that the subcommands share, and the steps from them to a printed result."""

from __future__ import annotations

import inspect
import shlex
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import TYPE_CHECKING, Any

import fpsolve
from fpsolve._cli.console import Console
from fpsolve._errors import InputError
from fpsolve._model.parse.names import blame, quoted
from fpsolve._paths.kernel.schemes import DEFAULT_SCHEME, SCHEMES
from fpsolve._supervision import progress

if TYPE_CHECKING:
    from fpsolve._model.problem import Problem


_DRAWN_TIMES = 60  # for the figure of the exit time's density


def number(text: str) -> float:
    """An argument such as 1e-3, 1/3 or 2*pi."""
    try:
        return float(text)
    except ValueError:
        from fpsolve._model.model import plain_number

        try:
            return plain_number(text)
        except InputError as error:
            raise ArgumentTypeError(str(error).rstrip(".")) from None


def count(text: str) -> float:
    """An argument such as 1000 or 1e6. Whether it is whole is checked with its range."""
    return int(text) if text.isdecimal() else number(text)


def numbers(text: str) -> list[float]:
    return [number(part) for part in text.split(",")]


def add_problem(parser: ArgumentParser, out: str | None = None) -> None:
    """FILE, --set, --json, --quiet, --max-time, --lenient, and --out with its default."""
    add = parser.add_argument
    add("file", metavar="FILE", help="the problem file")
    add("--set", action="append", metavar="NAME=VALUE", help="override a parameter or a start value")
    add("--json", action="store_true", help="print one JSON object and nothing else")
    saves = "save the numbers, fields, figures and report there" + f" (default {out})" * bool(out)
    add("--out", metavar="DIR", default=out, help=saves)
    add("--quiet", action="store_true", help="show no progress")
    add("--max-time", type=number, metavar="SECONDS", help="end the work then, with the best answer so far")
    add(
        "--lenient", action="store_true", help="exit with status 0 for any answer, even one that misses --tol"
    )


def add_tolerance(parser: ArgumentParser) -> None:
    parser.add_argument("--tol", type=number, help="wanted relative error (default 1e-4; 1e-2 for paths)")


def add_method(parser: ArgumentParser) -> None:
    """--method, --tol, --floor, and the options of both methods."""
    parser.add_argument(
        "--method",
        type=str.lower,
        choices=("pde", "paths", "both"),
        help="finite elements (default), Monte Carlo, or both with a verdict",
    )
    add_tolerance(parser)
    floor = "probabilities are wanted relative to at least P (default 1e-12; 0.1 for paths)"
    parser.add_argument("--floor", type=number, metavar="P", help=floor)
    add_pde(parser)
    add_paths(parser)


def add_pde(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("finite elements").add_argument
    add("--degree", type=count, metavar="P", help="fix the polynomial degree")
    add("--mesh-size", type=number, metavar="H", help="fix the size of cells, as a fraction of the domain's")
    add("--max-unknowns", type=count, metavar="N", help="stop refining at this many unknowns")
    add("--max-memory", type=number, metavar="GB", help="stop refining at this much memory, over all ranks")
    add("--petsc", action="append", metavar="NAME=VALUE", help="a PETSc option, such as ksp_type=gmres")


def add_paths(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("paths").add_argument
    add("--paths", type=count, metavar="N", help="fix the number of paths")
    add("--dt", type=number, metavar="H", help="fix the time step")
    schemes = ", ".join(name for name in SCHEMES if name != DEFAULT_SCHEME) + f" or {DEFAULT_SCHEME}"
    add("--scheme", type=str.lower, metavar="NAME", help=f"{schemes} (default, weak order 2)")
    add("--threads", type=count, metavar="N", help="threads per rank (default: the free cores)")
    add("--seed", type=count, metavar="N", help="seed of the paths (default 0, so runs repeat)")
    add("--max-steps", type=count, metavar="N", help="stop at this many steps, over all paths")


def add_exact(parser: ArgumentParser, what: str = "also count the [events] one by one, and compare") -> None:
    parser.add_argument("--exact", action="store_true", default=None, help=what)


def add_times(parser: ArgumentParser) -> None:
    parser.add_argument("--until", type=number, metavar="T", help="the last time")
    parser.add_argument("--times", type=numbers, metavar="T1,T2,...", help="the times to record")


def read_problem(arguments: Namespace, console: Console) -> Problem:
    """The problem in FILE, with --set applied. Rank 0 reads it, so the others need not see the file."""
    from fpsolve._model.problem import Problem

    problem = console.on_root(lambda: Problem.from_file(arguments.file))
    with blame(f"{arguments.file}: --set"):
        for assignment in arguments.set or ():
            name, equals, value = assignment.partition("=")
            if not equals:
                raise InputError(f"{quoted(assignment)} has no value. Write NAME=VALUE, without spaces.")
            problem = problem.replace(**{name: value})
    return problem


def time_limit(arguments: Namespace) -> float | None:
    if (seconds := getattr(arguments, "max_time", None)) is None:
        return None
    from fpsolve._questions.options import checked

    return checked({"max_time": seconds})["max_time"]


def keywords(arguments: Namespace) -> dict[str, Any]:
    """The options that were given, as the keywords of a question."""
    from fpsolve._questions.options import Options, checked

    given = checked({name: getattr(arguments, name, None) for name in Options.__annotations__})
    if petsc := getattr(arguments, "petsc", None):
        given["petsc_options"] = _petsc_options(petsc)
    for name in inspect.signature(getattr(fpsolve, arguments.question)).parameters:
        if getattr(arguments, name, None) is not None:
            given[name] = getattr(arguments, name)
    return given


def _petsc_options(texts: list[str]) -> dict[str, str]:
    """From `ksp_type=gmres`, or PETSc's own `-ksp_type gmres -ksp_monitor`."""
    options: dict[str, str] = {}
    for text in texts:
        try:
            words = shlex.split(text)
        except ValueError as error:
            raise InputError(f"--petsc: {quoted(text)}: {error}. Write NAME=VALUE.") from None
        awaiting = None
        for word in words:
            dashed = word.startswith("-") and word.lstrip("-")[:1].isalpha()
            if awaiting and not dashed:
                options[awaiting], awaiting = word, None
            else:
                name, equals, value = word.lstrip("-").partition("=")
                options[name], awaiting = value, name if dashed and not equals else None
    return options


def answer(arguments: Namespace, console: Console) -> int:
    """Read the problem, ask the question, print and save the result, and return the status."""
    from fpsolve._results.files.folder import check_destination

    options, problem = keywords(arguments), read_problem(arguments, console)
    if arguments.out is not None:
        check_destination(arguments.out, console.world)
        # Elsewhere that figure may take far longer than the answer, as it does round a period in the plane.
        size = len(problem.states) - len(problem.discrete) + len(problem.periodic)
        if arguments.question == "exit" and size < 3:
            options.setdefault("times", _DRAWN_TIMES)
    result = getattr(fpsolve, arguments.question)(problem, **options)
    # If printing or saving fails, the other keeps the numbers.
    try:
        console.show(result)
    finally:
        if arguments.out is not None:
            progress.best(())
            progress.report(f"saving to {arguments.out}")
            for sentence in [*result.save(arguments.out), f"Saved in {arguments.out}"]:
                console.say(sentence)
    return 0 if arguments.lenient else int(result.status)
