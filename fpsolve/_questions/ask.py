"""Putting a question to finite elements, to paths, or to both."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

from fpsolve._answer import Answer
from fpsolve._errors import InputError
from fpsolve._model.parse.names import blame, quoted
from fpsolve._model.problem import Problem
from fpsolve._parallel import limited_blas
from fpsolve._questions.methods import answered
from fpsolve._questions.options import Options, make_settings, unused
from fpsolve._questions.suitability import REMEDY, check_suitable
from fpsolve._questions.supervised import mark_if_cut_short
from fpsolve._questions.supplements.negative_rates import Clipped
from fpsolve._results.result import Result
from fpsolve._settings import Settings
from fpsolve._supervision import deadline


def recorded_times(until: float | None, times: Iterable[float] | None, steps: int) -> list[float]:
    try:
        wanted = [float(time) for time in (() if times is None else times)]
        wanted += [] if until is None else [float(until)]
    except (TypeError, ValueError):
        raise InputError(
            f"--until {quoted(until)}, --times {quoted(times)}: give a number and a list of them."
        ) from None
    if not wanted:
        raise InputError("there is no time to stop at. Give --until, or --times.")
    if not all(0 <= time < math.inf for time in wanted) or max(wanted) == 0:
        raise InputError("--until, --times: a time is out of range. Give positive, finite times.")
    if until is not None and max(wanted) > wanted[-1]:
        raise InputError(f"--times: {max(wanted):g} is after --until. Drop it, or leave out --until.")
    if times is None:
        return [wanted[0] * k / steps for k in range(steps)] + wanted
    return sorted(set(wanted))


def ask(
    kind: type[Result],
    problem: Problem,
    method: str,
    options: Options,
    remedy: str = REMEDY,
    then: Callable[[Problem, dict[str, Answer], Settings], None] | None = None,
    **arguments: Any,
) -> Result:
    """Call the methods' functions that have the question's name, with the arguments. `then` adds to them."""
    clipped, with_exits = None, not kind._ignores_exits
    with deadline.interruptible():
        try:
            warnings = check_suitable(problem, method, with_exits, remedy)
        except InputError:
            if not (clipped := Clipped.of(problem, with_exits)):
                raise
            warnings = check_suitable(clipped.problem, method, with_exits, remedy)
        warnings += unused(options, method)
    settings = make_settings(options)
    with limited_blas(settings.comm), blame(problem.source):
        answers = answered(
            kind.question, clipped.problem if clipped else problem, method, settings, arguments
        )
        warnings += [clipped.checked(answers, settings)] if clipped else []
        if then:
            then(clipped.problem if clipped else problem, answers, settings)
        first = next(iter(answers.values()))
        mark_if_cut_short(first)
        first.notes += [w for w in warnings if not any(note.startswith(w) for note in first.notes)]
        if settings.tol is not None:
            first.details["tolerance"] = settings.tol
        return kind(problem, answers, settings.comm)
