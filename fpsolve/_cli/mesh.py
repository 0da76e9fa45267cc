"""fpsolve mesh."""

from argparse import ArgumentParser, Namespace

import fpsolve
from fpsolve._cli import shared
from fpsolve._cli.console import Console


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_problem(parser, out="results/mesh")
    shared.add_pde(parser)


def run(arguments: Namespace, console: Console) -> int:
    return shared.answer(fpsolve.mesh, arguments, console)
