"""The public question `fit`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Unpack

import numpy as np

from fpsolve._answer import Answer
from fpsolve._fit.data.observations import read_observations
from fpsolve._fit.estimation import Estimation, estimation
from fpsolve._fit.figures import pictures
from fpsolve._fit.likelihood import Family
from fpsolve._fit.suitability import check_fit, free_names
from fpsolve._model.parse.names import blame
from fpsolve._parallel import limited_blas, on_root
from fpsolve._questions.options import Options, make_settings
from fpsolve._questions.suitability import ProblemOrFile, as_problem, check_method
from fpsolve._results.files.document import plain
from fpsolve._results.result import Result


def fit(
    problem: ProblemOrFile,
    data: Any,
    free: str | Iterable[str],
    *,
    method: str = "pde",
    decimal: str | None = None,
    **options: Unpack[Options],
) -> Result:
    """The values of the `free` parameters that maximise the likelihood of the data.

    `data` is a CSV file, or named columns such as a dict of arrays, with a column for each state.
    With a column `t` it is a time series; without, independent draws from the stationary density.
    Each quantity's error is its 99.9% interval. The result's `problem` has the fitted values.
    """
    problem = as_problem(problem)
    check_method(method)
    with blame(problem.source):
        family = Family(problem, free_names(problem, free))
    settings = make_settings(options)
    observations = on_root(settings.comm, lambda: read_observations(data, problem.states, decimal))
    warnings = check_fit(family, observations, method)

    with limited_blas(settings.comm), blame(problem.source):
        found = estimation(family, observations, method, settings)
        answer, fitted = _answer(found, family), family.at(found.theta)
        answer.notes += warnings
        if method != "both":
            return FitResult(fitted, {"fit": answer}, settings.comm)
        from fpsolve._fit.parameter_recovery import parameter_recovery

        settings.progress("fitting data simulated from the estimate")
        errors = np.array([estimate.error for estimate in answer.estimates.values()])
        check = parameter_recovery(Family(fitted, family.names), errors, observations, settings)
        return FitResult(fitted, {"pde": answer, "paths": check}, settings.comm)


class FitResult(Result):
    question, _heading, _is_solved = "fit", "Fit", False
    _pictures = pictures

    def _document(self) -> dict[str, Any]:
        content = super()._document()
        for name, spread in self.details["standard_error"].items():
            content["quantities"][name]["standard_error"] = plain(spread)
        return content


def _answer(found: Estimation, family: Family) -> Answer:
    from fpsolve._fit.profile_likelihood import intervals

    fit, names = found.fit, family.names
    spread = intervals(fit, names)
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
