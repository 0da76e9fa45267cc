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
    add = parser.add_argument
    add(
        "data",
        metavar="DATA",
        help="a CSV or .xlsx file: a column per state, and for a time series its times",
    )
    add(
        "--free",
        action="extend",
        type=lambda text: text.split(","),
        required=True,
        metavar="NAME,...",
        help="the parameters to estimate",
    )
    add_data(parser)
    shared.add_method(parser)


def add_data(parser: ArgumentParser) -> list[str]:
    """How to read the data of a fit. Gives the keywords."""
    add = parser.add_argument_group(
        "the data of a fit (a COLUMN is a heading, a number from 1, or none)"
    ).add_argument
    sizes = "x=0.02 or x=5%% allows for one, and x=fit or x=fit%% estimates it; without x=, for all states"
    options = [
        add("--time", action="append", metavar="COLUMN", help="the time; or several, as in year,month"),
        add("--column", action="append", dest="columns", metavar="STATE=COLUMN", help="where a state is"),
        add("--series", metavar="COLUMN", help="what tells separate runs apart"),
        add("--time-format", metavar="ORDER", help="of a date's parts, as in dmy, mdy, ym or yq; or number"),
        add("--time-unit", metavar="UNIT", help="to count dates in, from second to year (default day)"),
        add(
            "--decimal",
            type=str.lower,
            choices=("point", "comma"),
            help="the decimal mark, if it is ambiguous",
        ),
        add("--missing", action="append", metavar="VALUE", help="what stands for no value, such as -999"),
        add("--sheet", metavar="NAME", help="which sheet of a workbook"),
        add("--measurement-error", action="append", metavar="STATE=SIZE", help=sizes),
    ]
    return [option.dest for option in options]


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
