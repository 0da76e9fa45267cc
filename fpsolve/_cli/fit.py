"""fpsolve fit."""

from argparse import ArgumentParser, Namespace

import fpsolve
from fpsolve._cli import shared
from fpsolve._cli.console import Console


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_problem(parser)
    add = parser.add_argument
    add("data", metavar="DATA", help="a CSV file: a column per state, and for a time series a column t")
    add("--free", action="append", required=True, metavar="NAME,...", help="the parameters to estimate")
    add(
        "--decimal",
        type=str.lower,
        choices=("point", "comma"),
        help="the decimal mark, where DATA is ambiguous",
    )
    shared.add_method(parser)


def run(arguments: Namespace, console: Console) -> int:
    data = {"data": arguments.data, "free": ",".join(arguments.free), "decimal": arguments.decimal}
    return shared.answer(fpsolve.fit, arguments, console, **data)
