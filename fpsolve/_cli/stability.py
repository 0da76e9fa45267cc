"""fpsolve stability."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace

import fpsolve
from fpsolve._cli import shared
from fpsolve._cli.console import Console


def add_arguments(parser: ArgumentParser) -> None:
    shared.add_problem(parser)
    parser.add_argument(
        "--function",
        action="append",
        default=[],
        metavar="[NAME=]V",
        help="analyse a formula too, or one of volterra, quadratic, noisy_quadratic, monomial, power_sum",
    )
    parser.add_argument(
        "--vary", type=_span, metavar="NAME=LOW:HIGH", help="find where in this range a verdict changes"
    )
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


def run(arguments: Namespace, console: Console) -> int:
    functions = dict(map(_named, arguments.function))
    return shared.answer(fpsolve.stability, arguments, console, functions=functions, vary=arguments.vary)
