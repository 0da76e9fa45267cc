"""The first exit from the domain."""

from __future__ import annotations

from typing import Unpack

import numpy as np

from fpsolve._answer import Answer
from fpsolve._errors import InputError
from fpsolve._model.parse.names import blame, quoted
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import (
    DECAY_RATE,
    MEAN_TIME,
    ExitProbability,
    MeanTimeGiven,
    QuantityOfInterest,
    exit_quantities,
)
from fpsolve._questions.ask import ask
from fpsolve._questions.figures.exit import pictures
from fpsolve._questions.options import Options
from fpsolve._questions.suitability import ProblemOrFile, as_problem
from fpsolve._questions.supervised import supervised
from fpsolve._questions.supplements import exit_times
from fpsolve._questions.supplements.exact_counts import compared
from fpsolve._results.core.laws import Sampled, weighted_quantiles
from fpsolve._results.report import distributions
from fpsolve._results.report.distributions import LEVELS, PERCENTS
from fpsolve._results.report.tables import Table
from fpsolve._results.result import Result
from fpsolve._settings import Settings


@supervised
def exit(
    problem: ProblemOrFile,
    *,
    method: str = "pde",
    times: exit_times.Times = None,
    exact: bool = False,
    **options: Unpack[Options],
) -> Result:
    """When and where a path first leaves the domain. The mean time v solves Lv = -1.

    Quantities, from the start: mean_time, std_time, probability[EXIT], integral[OBSERVABLE], mean_time[EXIT],
    and unless the model depends on t, decay_rate. The density of the exit time by each exit is found at
    `times`: a list, or a number of them that are spread over its bulk. `exact` is as for `density`.
    """
    problem = as_problem(problem)
    with blame(problem.source):
        if not problem.exit_names:
            raise InputError('[exits]: there is no way out. Add one, as in extinct = "x <= 0.01".')
    wanted = exit_times.checked_times(times)

    def densities(solved: Problem, answers: dict[str, Answer], settings: Settings) -> None:
        if wanted is not None:
            exit_times.add_densities(solved, answers, wanted, settings)

    def answer(asked: Problem, method: str, options: Options) -> Result:
        return ask(ExitResult, asked, method, options, then=densities)

    result = compared(problem, method, options, answer, True) if exact else answer(problem, method, options)
    result._main.details |= {} if wanted is None or isinstance(wanted, int) else {"times_were_named": True}
    result._main.notes += _unused_exits(problem, result._main)
    return result


def _unused_exits(problem: Problem, answer: Answer) -> list[str]:
    """Warnings about the exits that turned out to have probability zero, and have none yet."""
    warnings = []
    for name in problem.exit_names:
        estimate = answer.estimates.get(ExitProbability(name))
        is_unused = estimate is not None and estimate.value == 0 and estimate.error < 0.5
        if not is_unused or any(f"exit {quoted(name)}" in n for n in answer.notes):
            continue
        warnings.append(f"Warning: the exit {quoted(name)} is never reached, or too rarely to be seen.")
    return warnings


class ExitResult(Result):
    question, _heading, _default_density = "exit", "Exit from the domain", "quasi_stationary"
    _pictures = pictures

    @staticmethod
    def _possible_quantities(problem: Problem) -> list[QuantityOfInterest]:
        return [*exit_quantities(problem), *map(MeanTimeGiven, problem.exit_names), DECAY_RATE]

    def _own_tables(self) -> list[Table]:
        is_wanted = self.details.get("times_were_named")
        return [exit_times.table(self.problem, self._main, rounded=True)] if is_wanted else []

    def _sheets(self) -> dict[str, Table]:
        return super()._sheets() | {"exit_time_densities": exit_times.table(self.problem, self._main)}

    def _accuracy(self, name: str) -> float:
        rate = self._main.estimates.get(DECAY_RATE)
        if name == self._default_density and rate and rate.value > 0:
            # The iteration that finds them settles more slowly in the shape than in the rate. A heuristic.
            return max(super()._accuracy(name), 10 * rate.error / rate.value)
        return super()._accuracy(name)

    def _distributions(self) -> distributions.Tables:
        shown, full = distributions.tables(self, " of the quasi-stationary density")
        shown.append(self._places())
        arrays = self._answers["paths"].arrays if "paths" in self._answers else {}
        if len(arrays.get("exit_indices", ())) and (arrays["exit_indices"] >= 0).all():
            title = "Quantiles of the exit time, from the paths"
            bias = float(self._answers["paths"].details.get("bias", {}).get(MEAN_TIME.name, 0.0))
            table, sheet = distributions.quantiles({"exit time": Sampled(arrays["exit_times"], bias)}, title)
            shown.append(table)
            full["exit_quantiles"] = Table("", ["level", "time", "error"], [row[1:] for row in sheet.rows])
        return shown, full

    def _places(self) -> Table:
        arrays, rows = self._main.arrays, []
        if "exit_points" in arrays and len(self.problem.states) > 1:
            weights = arrays.get("exit_weights", np.ones(len(arrays["exit_points"])))
            for index, name in enumerate(self.problem.exit_names):
                there = arrays["exit_indices"] == index
                if weights[there].sum() > 0:
                    for state, x in zip(self.problem.states, arrays["exit_points"][there].T, strict=True):
                        quantiles = weighted_quantiles(x, weights[there], LEVELS[1::2])
                        reach = np.abs(quantiles - self.problem.start[state]).max() or 1.0
                        rounded = np.round(quantiles, 1 - int(np.floor(np.log10(reach)))) + 0.0
                        rows.append([name, state, *(f"{q:.10g}" for q in rounded)])
        return Table("Where each exit is taken, roughly", ["exit", "state", *PERCENTS[1::2]], rows)
