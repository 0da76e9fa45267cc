"""Events counted one by one, beside their diffusion approximation, to show how good that is."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

from fpsolve._answer import Answer
from fpsolve._errors import DoesNotExistError, SolverError
from fpsolve._model.problem import Problem
from fpsolve._questions.options import Options
from fpsolve._questions.suitability import check_suitable
from fpsolve._results.report.tables import with_error
from fpsolve._results.result import Result

_OF_FINITE_ELEMENTS = "degree", "mesh_size", "max_unknowns", "max_memory", "petsc_options"


def compared[R: Result](
    problem: Problem,
    method: str,
    options: Options,
    answer: Callable[[Problem, str, Any], R],
    with_exits: bool,
) -> R:
    """`answer` puts the question to a problem, by a method and with options. The counts decide no status."""
    counted = problem.with_exact_events()
    check_suitable(counted, "paths", with_exits)
    result = answer(problem, method, options)
    dropped = {*_OF_FINITE_ELEMENTS, "dt", *["tol"] * (method != "paths")}
    try:
        exact = answer(counted, "paths", {key: value for key, value in options.items() if key not in dropped})
    except (DoesNotExistError, SolverError) as error:
        result._main.notes.append(f"Counted exactly, the events give no answer. {error}")
        return result
    _enter(result._main, exact._main)
    return type(result)(problem, result._answers, result.comm)


def _enter(diffusion: Answer, exact: Answer) -> None:
    shared = {
        q: e
        for q in diffusion.estimates
        if (e := exact.estimates.get(q)) and math.isfinite(e.value + e.error)
    }
    rows: list[list[str]] = []
    for quantity, counted in shared.items():
        own = diffusion.estimates[quantity]
        gap, doubt = own.value - counted.value, own.error + counted.error
        share = (
            f"{gap / abs(counted.value):+.1%}" if abs(gap) > doubt and counted.value else "within the errors"
        )
        rows.append(
            [quantity.name, *with_error(counted.value, counted.error), *with_error(gap, doubt), share]
        )
    columns = ["quantity", "exact counts", "error", "diffusion - exact", "error", "the diffusion is off by"]
    section: Mapping[str, Any] = {
        "title": "With the events counted exactly",
        "columns": columns,
        "rows": rows,
    }
    diffusion.details.setdefault("sections", []).append(section)
    diffusion.details["exact_counts"] = {q.name: vars(estimate) for q, estimate in shared.items()}
    diffusion.notes += [f"With exact counts: {note}" for note in exact.notes if note not in diffusion.notes]
