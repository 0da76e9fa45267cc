"""The questions that finite elements and paths both answer, and the mesh and the paths themselves."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from importlib import import_module
from typing import TYPE_CHECKING, Any, Unpack

from fpsolve._answer import Answer
from fpsolve._dynamics.domain.checks import check_initial
from fpsolve._errors import InputError, SolverError
from fpsolve._model.parse.names import blame, quoted
from fpsolve._model.parse.printing import formula_text
from fpsolve._parallel import limited_blas
from fpsolve._questions.options import Options, make_settings, unused
from fpsolve._questions.suitability import ProblemOrFile, as_problem, check_suitable, unused_exits

if TYPE_CHECKING:
    from sympy import Expr

    from fpsolve._fields import Fields
    from fpsolve._model.problem import Problem
    from fpsolve._results import Result
    from fpsolve._settings import Settings

_CURVE_POINTS = 20
_PATH_POINTS = 1000


def density(problem: ProblemOrFile, *, method: str = "pde", **options: Unpack[Options]) -> Result:
    """The stationary density p, which solves L*p = 0, with its moments. Exits are ignored.

    Quantities: mean[x], var[x], cov[x,y], mean[OBSERVABLE].
    """
    return _ask("density", as_problem(problem), method, options)


def exit(problem: ProblemOrFile, *, method: str = "pde", **options: Unpack[Options]) -> Result:
    """When and where a path first leaves the domain. The mean time v solves Lv = -1.

    Quantities, from the start: mean_time, std_time, probability[EXIT], integral[OBSERVABLE], decay_rate.
    """
    return _ask("exit", as_problem(problem), method, options)


def evolve(
    problem: ProblemOrFile,
    until: float | None = None,
    *,
    times: Iterable[float] | None = None,
    initial: str | Expr | None = None,
    method: str = "pde",
    **options: Unpack[Options],
) -> Result:
    """The density in time, dp/dt = L*p, from the start or from the unnormalised density `initial`.

    Quantities, at the last time: survival, and those of `density` given no exit so far.
    Densities and curves are kept at `times`, by default twenty even steps up to `until`.
    """
    problem = as_problem(problem)
    arguments: dict[str, Any] = {
        "times": [time for time in _times(until, times, _CURVE_POINTS) if time > 0],
        "initial": None,
    }
    if initial is not None:
        with blame("--initial"):
            arguments["initial"] = check_initial(problem, problem.formula(initial))
    return _ask("evolve", problem, method, options, **arguments)


def simulate(
    problem: ProblemOrFile,
    until: float | None = None,
    *,
    times: Iterable[float] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Sample paths, recorded at `times`, by default a thousand even steps from 0 to `until`.

    They are in the result's `arrays`: times, paths, exit_times, exit_points and exit_indices.
    """
    return _ask("simulate", as_problem(problem), "paths", options, times=_times(until, times, _PATH_POINTS))


def mesh(problem: ProblemOrFile, **options: Unpack[Options]) -> Result:
    """The first mesh of the domain, with the name of each boundary, to plot or to save."""
    return _ask("mesh", as_problem(problem), "pde", options)


def _times(until: float | None, times: Iterable[float] | None, steps: int) -> list[float]:
    try:
        wanted = [
            float(time) for time in (*(() if times is None else times), *([] if until is None else [until]))
        ]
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


def _ask(question: str, problem: Problem, method: str, options: Options, **arguments: Any) -> Result:
    warnings = check_suitable(question, problem, method) + unused(options, method)
    settings = make_settings(options)
    with limited_blas(settings.comm), blame(problem.source):
        answers = _answers(question, problem, method, settings, arguments)
        first = next(iter(answers.values()))
        first.notes += warnings + unused_exits(question, problem, first, warnings)
        if settings.tol is not None:
            first.details["tolerance"] = settings.tol
        if arguments.get("initial") is not None:
            first.details["initial"] = formula_text(arguments["initial"])
        from fpsolve._results import Result

        return Result(question, problem, answers, settings.comm)


def _answers(
    question: str, problem: Problem, method: str, settings: Settings, arguments: dict[str, Any]
) -> dict[str, Answer]:
    first = "paths" if method == "paths" else "pde"
    answer = getattr(_method(first), question)(problem, settings=settings, **arguments)
    answers = {first: _described(answer) if question == "mesh" else answer}
    if method == "both":
        own_tolerance = dataclasses.replace(settings, tol=None)
        paths = _method("paths")
        answers["paths"] = paths.check(
            getattr(paths, question), problem, own_tolerance, answer.estimates, **arguments
        )
    return answers


def _described(mesh: Fields) -> Answer:
    total = mesh.comm.allreduce
    facets = {name: total(len(rows)) for name, rows in mesh.boundaries.items()}
    details = {"degree": mesh.degree, "cells": total(len(mesh.nodes)), "facets": facets}
    return Answer("pde", {}, details=details, fields=mesh)


def _method(name: str) -> Any:
    try:
        return import_module("fpsolve._paths.method" if name == "paths" else "fpsolve._pde")
    except ModuleNotFoundError as error:
        if str(error.name).startswith("fpsolve"):
            raise
        raise SolverError(
            f"the module {error.name} is not installed. "
            "Install fpsolve[dolfinx], or use an environment with DOLFINx 0.11."
        ) from None
