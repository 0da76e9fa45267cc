"""Putting a public question under its options `progress` and `max_time`."""

from __future__ import annotations

import functools
import os
import sys
from collections.abc import Callable, Mapping
from typing import Any

from fpsolve._answer import Answer
from fpsolve._errors import FpsolveError, SolverError
from fpsolve._parallel import launched_world
from fpsolve._questions.options import checked
from fpsolve._questions.supplements.petsc_options import with_petsc_options
from fpsolve._supervision import deadline, progress
from fpsolve._supervision.silence import silenced


def supervised[**P, R](question: Callable[P, R]) -> Callable[P, R]:
    """Without those options, it is under the progress and the time limit of its caller."""

    @functools.wraps(question)
    def run(*arguments: P.args, **keywords: P.kwargs) -> R:
        given = checked({name: keywords.get(name) for name in ("progress", "max_time", "comm")})
        comm = given["comm"] if "comm" in given else launched_world()
        listener = _listener(given) if comm is None or comm.rank == 0 else None
        with (
            progress.reporting(listener, f"{question.__name__}: examining the model"),
            deadline.limited(given.get("max_time")),
            deadline.among(comm),
        ):
            try:
                if keywords.get("petsc_options"):
                    ask = functools.partial(question, *arguments, **keywords)
                    return with_petsc_options(ask, question.__name__, keywords)
                return question(*arguments, **keywords)
            except deadline.OutOfTime:
                deadline.giving_up()
                raise SolverError(
                    f"there is no answer yet, and {deadline.name()} allows no more. Give it longer."
                ) from None

    return silenced(_without_frames(run))


def _without_frames[**P, R](question: Callable[P, R]) -> Callable[P, R]:
    """A script may keep errors as it keeps results. Their frames would keep meshes, and so communicators."""

    @functools.wraps(question)
    def run(*arguments: P.args, **keywords: P.kwargs) -> R:
        callers = sys.exception()
        try:
            return question(*arguments, **keywords)
        except FpsolveError as error:
            chain: list[BaseException] = [] if os.environ.get("FPSOLVE_DEBUG") else [error]
            for each in chain:
                each.__traceback__ = None
                chain += [e for e in (each.__cause__, each.__context__) if e and e not in (callers, *chain)]
            raise

    return run


def _listener(options: Mapping[str, Any]) -> Callable[[str], None] | None:
    if not (wanted := options.get("progress")):
        return None
    return wanted if callable(wanted) else lambda line: print(line, file=sys.stderr, flush=True)


def mark_if_cut_short(answer: Answer) -> None:
    """Work that the time limit ended has status 1, whatever it had reached. Collective."""
    if not deadline.was_reached():
        return
    if answer.converged:
        answer.notes.append(f"The tolerance was met, but {deadline.name()} ended the work that remained.")
    elif not any(deadline.name() in note for note in answer.notes):
        answer.notes.append(f"The work was ended by {deadline.name()}.")
    answer.converged = False
