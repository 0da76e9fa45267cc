"""The density in time."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property, partial
from typing import Unpack

import numpy as np
from sympy import Expr

from fpsolve._dynamics.domain.checks import check_initial
from fpsolve._errors import InputError
from fpsolve._fields.field import Field
from fpsolve._model.parse.names import blame
from fpsolve._model.parse.printing import formula_text
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import SURVIVAL, ExitProbability, Mean, QuantityOfInterest, moments
from fpsolve._model.regimes import diffusing
from fpsolve._questions.ask import ask, recorded_times
from fpsolve._questions.figures.evolve import pictures
from fpsolve._questions.options import Options
from fpsolve._questions.suitability import ProblemOrFile, as_problem
from fpsolve._questions.supervised import supervised
from fpsolve._questions.supplements.exact_counts import compared
from fpsolve._results.core.laws import Law
from fpsolve._results.core.solution import Which
from fpsolve._results.files import sheets
from fpsolve._results.report import distributions
from fpsolve._results.report.tables import Table, with_error
from fpsolve._results.result import Result

_CURVE_POINTS = 20


@supervised
def evolve(
    problem: ProblemOrFile,
    until: float | None = None,
    *,
    times: Iterable[float] | None = None,
    initial: str | Expr | None = None,
    method: str = "pde",
    exact: bool = False,
    **options: Unpack[Options],
) -> Result:
    """The density in time, dp/dt = L*p, from the start or from the unnormalised density `initial`.

    Quantities, at the last time: survival, and those of `density` given no exit so far.
    Densities and curves are kept at `times`, by default twenty even steps up to `until`.
    `exact` is as for `density`.
    """
    problem = as_problem(problem)
    times = [time for time in recorded_times(until, times, _CURVE_POINTS) if time > 0]
    with blame("--initial"):
        if initial is not None and (not diffusing(problem) or exact):
            raise InputError("counts have no density to start from. Leave it out, and they begin at [start].")
        formula = None if initial is None else check_initial(problem, problem.formula(initial))
    answer = partial(ask, EvolveResult, times=times, initial=formula)
    result = compared(problem, method, options, answer, True) if exact else answer(problem, method, options)
    if formula is not None:
        result._main.details["initial"] = formula_text(formula)
    return result


class EvolveResult(Result):
    question, _heading, _default_field = "evolve", "Evolution in time", -1
    _pictures = pictures

    @staticmethod
    def _possible_quantities(problem: Problem) -> list[QuantityOfInterest]:
        return [SURVIVAL, *map(ExitProbability, problem.exit_names), *moments(problem)]

    @cached_property
    def _field_times(self) -> dict[str, float]:
        return dict(zip(self.field_names, self.arrays["times"].tolist(), strict=False))

    @property
    def _has_survivors(self) -> bool:
        return Mean(self.problem.states[0]) in self._main.estimates

    def _distributions(self) -> distributions.Tables:
        return super()._distributions() if self._has_survivors else ([], {})

    def marginal(self, state: str, field: Which = None) -> Law:
        self._require_survivors(field)
        return super().marginal(state, field)

    def _field(self, name: Which = None) -> Field:
        self._require_survivors(name)
        return super()._field(name)

    def _require_survivors(self, field: Which) -> None:
        """The default is the law at the last time, and never an earlier one in its place."""
        if field is None and not self._has_survivors:
            raise InputError("There are no survivors at the last time, so no density. Name an earlier time.")

    def _accuracy(self, name: str) -> float:
        return float(self.arrays["density_errors"][self.field_names.index(name)])

    def _own_tables(self) -> list[Table]:
        found = [
            {level: with_error(*rest) for level, *rest in answer.arrays.get("exit_quantiles", ())}
            for answer in self._answers.values()
        ]
        rows = [
            [f"{level:g}", *(cell for method in found for cell in method.get(level, ["", ""]))]
            for level in sorted(set().union(*found))
        ]
        columns = ["PDE", "error", "paths", "error"] if self._compared else ["time", "error"]
        return [Table("Quantiles of the exit time", ["level", *columns], rows)]

    def _sheets(self) -> dict[str, Table]:
        known = [q for q in self._possible_quantities(self.problem) if self._main.curve(q)]
        curves = sheets.curves(self._main, "t", self.arrays.get("times", np.zeros(0)), known)
        quantiles = np.reshape(self.arrays.get("exit_quantiles", ()), (-1, 3)).tolist()
        own = {"curves": curves, "exit_quantiles": Table("", ["level", "time", "error"], quantiles)}
        return super()._sheets() | own
