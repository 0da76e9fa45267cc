"""fpsolve evolve."""

from argparse import ArgumentParser, Namespace

import fpsolve
from fpsolve._cli import shared
from fpsolve._cli.console import Console


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_problem(parser)
    shared.add_times(parser)
    parser.add_argument("--initial", metavar="FORMULA", help="a density to start from, up to a constant")
    shared.add_method(parser)


def run(arguments: Namespace, console: Console) -> int:
    journey = {"until": arguments.until, "times": arguments.times, "initial": arguments.initial}
    return shared.answer(fpsolve.evolve, arguments, console, **journey)
