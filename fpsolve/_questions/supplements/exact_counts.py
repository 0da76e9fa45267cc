"""Events counted one by one, beside their diffusion approximation, to show how good that is."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

from fpsolve._answer import Answer
from fpsolve._errors import FpsolveError
from fpsolve._model.problem import Problem
from fpsolve._questions.options import Options, make_settings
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
    for_counts = ("paths", "max_steps") if method == "pde" else ()
    result = answer(problem, method, {key: value for key, value in options.items() if key not in for_counts})
    dropped = {*_OF_FINITE_ELEMENTS, "dt", *["tol"] * (method != "paths")}
    own = {key: value for key, value in options.items() if key not in dropped}
    try:
        if method != "paths" and not own.get("paths"):  # then they are a second opinion, with its budget
            from fpsolve._paths.sampler import Sampler

            own["max_steps"] = int(Sampler(counted, make_settings(own), with_exits, is_check=True).budget)
        exact = answer(counted, "paths", own)
    except FpsolveError as error:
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
        size = abs(counted.value) or math.nan
        share = (
            f"{gap / size:+.1%}"
            if abs(gap) > doubt
            else f"at most {max((abs(gap) + doubt) / size, 1e-3):.1%}"
        )
        share = share if counted.value else ""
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
    if exact.estimates.keys() - shared.keys():
        diffusion.notes += [f"With exact counts: {n}" for n in exact.notes if n not in diffusion.notes]
    elif not exact.converged:
        diffusion.notes.append("For a closer comparison with the exact counts, give more --paths.")
