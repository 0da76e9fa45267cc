"""An event's rate that is negative only where paths hardly go counts as zero there.

The model is solved with max(rate, 0), and with one more observable: 2 where a rate is negative, and 1
elsewhere. Its mean less 1 is the share of the time that paths spend there. It is not 0 elsewhere, or the
tolerance would ask for digits of a share that only has to be small.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from fpsolve._answer import Answer, curve_arrays
from fpsolve._dynamics.domain.checks import check_domain
from fpsolve._dynamics.domain.hazards import NegativeRate
from fpsolve._errors import InputError
from fpsolve._model.parse.names import in_words, quoted
from fpsolve._model.problem import Problem, with_events_clipped
from fpsolve._model.quantities import MEAN_TIME, Average, Integral
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._parallel import on_root
from fpsolve._settings import PATHS_TOLERANCE, PDE_TOLERANCE, Settings

_OBSERVABLE = "one_plus_negative_rates"
_QUANTITIES = Average(_OBSERVABLE), Integral(_OBSERVABLE)
_OF_THE_TOLERANCE = 0.1  # a share below this changes no digit that was asked for


@dataclass(frozen=True)
class Clipped:
    """`problem` is the one to solve."""

    problem: Problem
    refusals: list[NegativeRate]

    @staticmethod
    def of(problem: Problem, with_exits: bool) -> Clipped | None:
        """None unless the first thing wrong with the problem is a negative rate."""
        refusals: list[NegativeRate] = []
        clipped = problem
        while problem.rates:
            try:
                check_domain(clipped, with_exits)
                break
            except NegativeRate as refusal:
                refusals.append(refusal)
                clipped = with_events_clipped(problem, [each.event for each in refusals], _OBSERVABLE)
            except InputError:
                break
        return Clipped(clipped, refusals) if refusals else None

    def checked(self, answers: dict[str, Answer], settings: Settings) -> str:
        """Take the observable out of the answers, and refuse if it mattered. Returns a note."""
        first = next(iter(answers.values()))
        share = on_root(settings.comm, lambda: self._share(first))  # which has all paths
        tol = settings.tol or (PDE_TOLERANCE if first.method == "pde" else PATHS_TOLERANCE)
        if math.isnan(share) and first.estimates:
            raise self.refusals[0]
        if share > _OF_THE_TOLERANCE * tol:
            raise InputError(
                f"{self.refusals[0]} Paths spend {share:.1g} of their time where a rate is negative."
            )
        for answer in answers.values():
            _forget(answer)
        events = in_words([quoted(each.event) for each in self.refusals])
        note = f"The rate of {events} counts as zero where it is negative, as at {self.refusals[0].place}."
        return note + " Paths go there too rarely to change a digit." * (not math.isnan(share))

    def _share(self, answer: Answer) -> float:
        """NaN if the answer does not tell."""
        average, integral = _QUANTITIES
        if "paths" in answer.arrays:
            points = answer.arrays["paths"][~np.isnan(answer.arrays["paths"]).any(axis=-1)]
            return float(vectorised(self.problem, [self.problem.observables[_OBSERVABLE]])(points).mean() - 1)
        if curve := answer.curve(average):
            return float(np.fmax.reduce(curve[0]) - 1)
        with contextlib.suppress(KeyError):
            return answer.estimates[average].value - 1
        with contextlib.suppress(KeyError):
            return answer.estimates[integral].value / answer.estimates[MEAN_TIME].value - 1
        return math.nan


def _forget(answer: Answer) -> None:
    tables = [answer.arrays, *(each for each in answer.details.values() if isinstance(each, dict))]
    for fields in filter(None, [answer.fields, answer.fields and answer.fields.coarser]):
        tables.append(fields.values)
    keys = [*(q.name for q in _QUANTITIES), *curve_arrays(_QUANTITIES, np.eye(2), np.eye(2))]
    for table in tables:
        for key in keys:
            table.pop(key, None)
    for quantity in _QUANTITIES:
        answer.estimates.pop(quantity, None)
    answer.notes = [note for note in answer.notes if not note.startswith(tuple(keys))]
