"""fpsolve simulate."""

from argparse import SUPPRESS, ArgumentParser, Namespace

import fpsolve
from fpsolve._cli import shared
from fpsolve._cli.console import Console


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_problem(parser, out="results/paths")
    shared.add_times(parser)
    shared.add_tolerance(parser)
    shared.add_paths(parser)
    parser.add_argument("--method", choices=["paths"], dest="only_method", help=SUPPRESS)


def run(arguments: Namespace, console: Console) -> int:
    return shared.answer(fpsolve.simulate, arguments, console, until=arguments.until, times=arguments.times)
