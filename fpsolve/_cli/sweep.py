"""fpsolve sweep."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace

import fpsolve
from fpsolve._cli import questions, shared
from fpsolve._cli.console import Console
from fpsolve._errors import InputError
from fpsolve._sweep import MOST_POINTS, QUESTIONS

# Each is for some questions only.
_OWN = "exact", "method", "until", "times", "initial", "data", "free"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("question", choices=QUESTIONS, metavar="QUESTION", help=", ".join(QUESTIONS))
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
    add("--data", metavar="FILE", help="for fit: the observations")
    add("--free", metavar="NAME,...", help="for fit: the parameters to estimate")
    own = [*_OWN, *questions.add_data(parser)]
    shared.add_exact(parser)
    shared.add_method(parser)
    parser.set_defaults(out="results", run=run, own=own)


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
    if not 2 <= count <= MOST_POINTS:
        raise ArgumentTypeError(f"{text!r}: a range takes from 2 to {MOST_POINTS:,} values")
    shares = [k / (count - 1) for k in range(int(count))]
    if not parts[3:]:
        values_at = [low * (1 - share) + high * share for share in shares]
        return name, [0.0 if abs(v) < 1e-14 * min(abs(low), abs(high)) else v for v in values_at]
    if not (low > 0 and high > 0):
        raise ArgumentTypeError(f"{text!r}: both ends of a logarithmic range must be positive")
    return name, [low ** (1 - share) * high**share for share in shares]


def run(arguments: Namespace, console: Console) -> int:
    over = dict(arguments.over)
    if len(over) < len(arguments.over):
        raise InputError("--over: a name is given twice. Put all its values in one list.")
    keywords = shared.keywords(arguments)
    for name in arguments.own:
        if getattr(arguments, name) is not None and name not in keywords:
            flag = name.replace("_", "-").replace("columns", "column")
            raise InputError(f"--{flag} has no meaning for {arguments.question}. Leave it out.")
    keywords |= {"out": arguments.out, "ranks_per_point": arguments.ranks_per_point}
    result = fpsolve.sweep(arguments.question, shared.read_problem(arguments, console), over, **keywords)
    console.show(result)
    return 0 if arguments.lenient and result._is_complete else result.status
