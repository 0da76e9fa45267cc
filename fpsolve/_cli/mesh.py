"""fpsolve mesh."""

from argparse import ArgumentParser, Namespace

import fpsolve
from fpsolve._cli import shared
from fpsolve._cli.console import Console


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_problem(parser)
    shared.add_pde(parser)
    parser.set_defaults(out="results/mesh")


def run(arguments: Namespace, console: Console) -> int:
    return shared.answer(fpsolve.mesh, arguments, console)
