"""fpsolve sweep."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import Any

import fpsolve
from fpsolve._cli import shared
from fpsolve._cli.console import Console
from fpsolve._errors import InputError

_MOST_VALUES = 1_000_000
# The questions, each with the arguments that only it takes.
_OWN = {
    "density": ("method",),
    "exit": ("method",),
    "evolve": ("method", "until", "times", "initial"),
    "simulate": ("until", "times"),
    "stability": ("method",),
    "fit": ("method", "data", "free", "decimal"),
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("question", choices=_OWN, metavar="QUESTION", help=", ".join(_OWN))
    shared.add_problem(parser)
    add = parser.add_argument
    add(
        "--over",
        action="append",
        required=True,
        type=_axis,
        metavar="NAME=VALUES",
        help="a=0.5,0.7,1 or a=LOW:HIGH:COUNT or a=LOW:HIGH:COUNT:log; repeat it for a grid",
    )
    add("--ranks-per-point", type=shared.count, metavar="N", help="for points too large for one rank")
    shared.add_times(parser)
    add("--initial", metavar="FORMULA", help="for evolve: a density to start from")
    add("--data", metavar="CSV", help="for fit: the observations")
    add("--free", metavar="NAME,...", help="for fit: the parameters to estimate")
    add("--decimal", choices=("point", "comma"), help="for fit: the decimal mark of the observations")
    shared.add_method(parser)
    parser.set_defaults(out="results")


def _axis(text: str) -> tuple[str, list[float]]:
    name, _, values = text.partition("=")
    parts = values.split(":")
    if values and len(parts) == 1:
        return name, shared.numbers(values)
    if len(parts) < 3 or parts[3:] not in ([], ["log"]) or not parts[2].strip().isdecimal():
        raise ArgumentTypeError(
            f"{text!r} is not understood. Write a=0.5,0.7,1 or a=0.5:1:6 or a=0.01:1:5:log"
        )
    low, high, count = shared.number(parts[0]), shared.number(parts[1]), shared.number(parts[2])
    if not 2 <= count <= _MOST_VALUES:
        raise ArgumentTypeError(f"{text!r}: a range takes from 2 to {_MOST_VALUES:,} values")
    shares = [k / (count - 1) for k in range(int(count))]
    if not parts[3:]:
        values_at = [low * (1 - share) + high * share for share in shares]
        return name, [0.0 if abs(v) < 1e-14 * min(abs(low), abs(high)) else v for v in values_at]
    if not (low > 0 and high > 0):
        raise ArgumentTypeError(f"{text!r}: both ends of a logarithmic range must be positive")
    return name, [low ** (1 - share) * high**share for share in shares]


def _own_keywords(arguments: Namespace) -> dict[str, Any]:
    given = {name: getattr(arguments, name) for names in _OWN.values() for name in names}
    for name, value in given.items():
        if value is not None and name not in _OWN[arguments.question]:
            raise InputError(f"--{name} has no meaning for {arguments.question}. Leave it out.")
    return given


def run(arguments: Namespace, console: Console) -> int:
    over = dict(arguments.over)
    if len(over) < len(arguments.over):
        raise InputError("--over: a name is given twice. Put all its values in one list.")
    keywords = _own_keywords(arguments) | shared.keywords(arguments, console)
    problem = shared.read_problem(arguments, console)
    result = fpsolve.sweep(
        arguments.question,
        problem,
        over,
        out=arguments.out,
        ranks_per_point=arguments.ranks_per_point,
        **keywords,
    )
    console.print(result.to_json() if console.as_json else str(result))
    console.say(result.message)
    return result.status
