"""The arguments of each question. Those named like a keyword of the question's function are passed to it."""

import re
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError

from fpsolve._cli import shared


def density(parser: ArgumentParser) -> None:
    shared.add_problem(parser)
    shared.add_exact(parser)
    shared.add_method(parser)


def exit(parser: ArgumentParser) -> None:
    shared.add_problem(parser)
    times = "where to give the density of the exit time by each exit; --out picks some where that is quick"
    parser.add_argument("--times", type=shared.numbers, metavar="T1,T2,...", help=times)
    shared.add_exact(parser)
    shared.add_method(parser)


def evolve(parser: ArgumentParser) -> None:
    shared.add_problem(parser)
    shared.add_times(parser)
    parser.add_argument("--initial", metavar="FORMULA", help="a density to start from, up to a constant")
    shared.add_exact(parser)
    shared.add_method(parser)


def transition(parser: ArgumentParser) -> None:
    shared.add_problem(parser)
    shared.add_method(parser)


def action(parser: ArgumentParser) -> None:
    shared.add_problem(parser)
    parser.add_argument("--tol", type=shared.number, help="wanted relative error (default 1e-4)")


def simulate(parser: ArgumentParser) -> None:
    shared.add_problem(parser, out="results/paths")
    shared.add_times(parser)
    shared.add_exact(parser, "count the [events] one by one")
    shared.add_tolerance(parser)
    shared.add_paths(parser)
    parser.add_argument("--method", choices=["paths"], help=SUPPRESS)


def mesh(parser: ArgumentParser) -> None:
    shared.add_problem(parser, out="results/mesh")
    shared.add_pde(parser)


def fit(parser: ArgumentParser) -> None:
    shared.add_problem(parser)
    add, marks = parser.add_argument, ("point", "comma")
    add("data", metavar="DATA", help="a CSV file: a column per state, and for a time series a column t")
    add(
        "--free",
        action="extend",
        type=lambda text: text.split(","),
        required=True,
        metavar="NAME,...",
        help="the parameters to estimate",
    )
    add("--decimal", type=str.lower, choices=marks, help="the decimal mark, where DATA is ambiguous")
    shared.add_method(parser)


def stability(parser: ArgumentParser) -> None:
    shared.add_problem(parser)
    add = parser.add_argument
    kinds = "analyse a formula too, or one of volterra, quadratic, noisy_quadratic, monomial, power_sum"
    add("--function", action="append", type=_named, dest="functions", metavar="[NAME=]V", help=kinds)
    add("--vary", type=_span, metavar="NAME=LOW:HIGH", help="find where in this range a verdict changes")
    shared.add_method(parser)


def _span(text: str) -> tuple[str, float, float]:
    name, _, ends = text.partition("=")
    if ends.count(":") != 1:
        raise ArgumentTypeError(f"{text!r} is not NAME=LOW:HIGH, as in q0=0.5:2")
    low, high = map(shared.number, ends.split(":"))
    return name, low, high


def _named(text: str) -> tuple[str, str]:
    match = re.fullmatch(r"\s*(\w+)\s*=([^=].*)", text)
    return (match[1], match[2].strip()) if match else (text.strip(), text.strip())
