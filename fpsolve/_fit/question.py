"""The public question `fit`."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Unpack

import numpy as np

from fpsolve._answer import Answer
from fpsolve._arrays import Array
from fpsolve._fit.data.layout import Columns, layout_of
from fpsolve._fit.data.observations import Observations, read_observations
from fpsolve._fit.estimation import Estimation, estimation, with_guessed_signs
from fpsolve._fit.figures import pictures
from fpsolve._fit.likelihood import Family
from fpsolve._fit.measurement import Sizes, guessed, measurement_errors
from fpsolve._fit.suitability import check_fit, free_names
from fpsolve._model.parse.names import blame, in_words, listed
from fpsolve._parallel import limited_blas, on_root
from fpsolve._questions.options import Options, make_settings
from fpsolve._questions.suitability import ProblemOrFile, as_problem, check_method, check_plain
from fpsolve._questions.supervised import mark_if_cut_short, supervised
from fpsolve._results.files.document import plain
from fpsolve._results.result import Result
from fpsolve._settings import Settings
from fpsolve._supervision import deadline, progress


@supervised
def fit(
    problem: ProblemOrFile,
    data: Any,
    free: str | Iterable[str],
    *,
    method: str = "pde",
    decimal: str | None = None,
    measurement_error: Sizes | None = None,
    time: str | int | Iterable[str | int] | None = None,
    columns: Columns | None = None,
    series: str | int | None = None,
    time_format: str | None = None,
    time_unit: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    sheet: str | int | None = None,
    **options: Unpack[Options],
) -> Result:
    """The values of the `free` parameters that maximise the likelihood of the data.

    `data` is a CSV file, an .xlsx workbook, or named columns such as a dict of arrays, with a column for
    each state. With a column of times or dates it is a time series; without, independent draws from the
    stationary density. `time` and `columns={"x": "Lynx"}` name the columns where their headings do not.
    `measurement_error={"x": "5%", "y": 0.02}` allows for such errors, and "fit%" or "fit" estimates one.
    Each quantity's error is its 99.9% interval. The result's `problem` has the fitted values.
    """
    problem = as_problem(problem)
    check_method(method)
    check_plain("fit", problem)
    with blame(problem.source):
        names = free_names(problem, free)
    errors = measurement_errors(measurement_error, problem.states)
    layout = layout_of(problem.states, time, columns, series, time_format, time_unit, decimal, missing, sheet)
    settings = make_settings(options)
    with deadline.interruptible():
        with progress.meanwhile("fit: reading the data"):
            observations = on_root(settings.comm, lambda: read_observations(data, problem.states, layout))
        errors = guessed(errors, observations.values)
        family = Family(problem, (*names, *(error.name for error in errors if error.is_free)), errors)
        warnings = check_fit(family, observations, method)

    with limited_blas(settings.comm), blame(problem.source):
        try:
            with deadline.interruptible(), progress.meanwhile("fit: looking for the maximum"):
                found = estimation(family, observations, method, settings)
        except deadline.OutOfTime:
            if (theta := settings.comm.bcast(family.reached[-1] if family.reached else None)) is None:
                raise
            theta = with_guessed_signs(family, theta, observations)
            answer = _unfinished(family, theta)
        else:
            answer, theta = _answer(found, family, observations), found.theta
        fitted, answers = family.at(theta), {"fit": answer}
        answer.notes += warnings
        if method == "both":
            answers = {
                "pde": answer,
                "paths": _check(family.around(theta), answer, observations, settings),
            }
        mark_if_cut_short(answer)
        return FitResult(fitted, answers, settings.comm)


def _check(fitted: Family, answer: Answer, observations: Observations, settings: Settings) -> Answer:
    from fpsolve._fit.parameter_recovery import parameter_recovery

    errors = np.array([estimate.error for estimate in answer.estimates.values()])
    try:
        deadline.check()
        with deadline.interruptible(), progress.within("fitting data simulated from the estimate"):
            return parameter_recovery(fitted, errors, observations, settings)
    except deadline.OutOfTime:
        return Answer("paths", {}, details={"seed": settings.seed})


def _bias(found: Estimation, data: Observations) -> Array:
    if found.moments is not None and any(found.moments.family.measurement) and not found.caveats:
        from fpsolve._fit.filter_bias import FEWEST_ROWS, filter_bias

        with (
            suppress(deadline.OutOfTime),
            deadline.interruptible(),
            progress.within("fit: the bias of the filter"),
        ):
            if len(data.values) >= FEWEST_ROWS:
                return filter_bias(found.moments, found.fit.maximum, data)
    return np.zeros(len(found.theta))


def _unfinished(family: Family, theta: Array) -> Answer:
    """The last point of a search that had not found the maximum."""
    unknown = np.full(len(theta), np.inf)
    note = (
        f"The tolerance was not reached: {deadline.name()} ended the search, and these are its last values."
    )
    details = {"standard_error": dict.fromkeys(family.names, np.inf)}
    return Answer("fit", family.estimates(theta, unknown), False, [note], details=details)


class FitResult(Result):
    question, _heading, _is_solved = "fit", "Fit", False
    _pictures = pictures

    def _document(self) -> dict[str, Any]:
        content = super()._document()
        for name, spread in self.details["standard_error"].items():
            content["quantities"][name]["standard_error"] = plain(spread)
        return content


def _answer(found: Estimation, family: Family, data: Observations) -> Answer:
    from fpsolve._fit.profile_likelihood import intervals

    fit, names = found.fit, family.names
    spread = intervals(fit, names, found.is_even)
    errors, notes = spread.half_widths + fit.numerical_errors, [*spread.notes, *found.caveats]
    if spread.notes:
        notes.append("No tolerance can be met for such a parameter.")
    elif not fit.converged:
        notes.append(
            "The tolerance was not reached: the numerical error is "
            f"{fit.history[-1]['error']:.1g} of the estimate, and is included in the intervals."
        )
    elif found.caveats:
        notes.append("The tolerance on the numerical error was met.")
    errors, notes = errors + (bias := _bias(found, data)), [*notes, *found.warnings]
    if biased := [f"{name} by about {size:.1g}" for name, size in zip(names, bias, strict=True) if size]:
        notes.append(
            f"On simulated data the filter's approximation moves {in_words(biased)}, which the intervals "
            "include."
        )
    if spread.unfinished:
        notes.append(
            f"The interval of {listed(spread.unfinished)} is not known, since {deadline.name()} ended the "
            "work. The standard error is a guide."
        )
    rows = np.column_stack([spread.standard_errors, fit.numerical_errors]).tolist()
    details = {
        "likelihood": fit.likelihood.description,
        "log_likelihood": float(fit.maximum.value),
        "rows": len(found.arrays["data"]),
        "standard_error": dict(zip(names, spread.standard_errors.tolist(), strict=True)),
        "numerical_error": dict(zip(names, fit.numerical_errors.tolist(), strict=True)),
        "sections": [
            {
                "title": f"Log likelihood {fit.maximum.value:.3f} ({fit.likelihood.description})",
                "columns": ["parameter", "standard error", "numerical error"],
                "rows": [[name, f"{s:.3g}", f"{e:.1e}"] for name, (s, e) in zip(names, rows, strict=True)],
            }
        ],
    }
    estimates = family.estimates(found.theta, errors)
    converged = fit.converged and not spread.notes and not found.caveats
    return Answer("fit", estimates, converged, notes, found.arrays, fit.history, details, found.fields)
