"""Where refinement ended, and the answer that this makes."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from fpsolve._answer import Answer, Estimate
from fpsolve._model.quantities import QuantityOfInterest
from fpsolve._pde.adapt.question import Assessment
from fpsolve._pde.adapt.state import State
from fpsolve._pde.estimate.barriers import ESCAPE_TIMES
from fpsolve._pde.estimate.errors import MEANINGLESS, Errors
from fpsolve._pde.solvers.linear import Solvers


@dataclass(frozen=True)
class Solve:
    assessment: Assessment
    errors: Errors
    solvers: Solvers

    def error(self, quantity: QuantityOfInterest) -> float:
        return self.errors.named(self.errors.total)[quantity]


@dataclass(frozen=True)
class Outcome:
    best: Solve
    state: State  # the last
    history: list[dict[str, float]]
    reason: str  # why refinement stopped, should the tolerance be missed

    def answer(self, quantities: Iterable[QuantityOfInterest], omitted: Collection[str] = ()) -> Answer:
        """With these quantities, and all fields but the `omitted`."""
        assessment, errors, tol = self.best.assessment, self.best.errors, self.best.solvers.budget.tol
        relative, discretisation = errors.relative(errors.total), assessment.discretisation
        values = errors.named(errors.values)
        bars = errors.named(np.where(relative < MEANINGLESS, errors.total, np.inf))
        estimates = {quantity: Estimate(values[quantity], bars[quantity]) for quantity in quantities}
        estimates |= {quantity: Estimate(math.inf, 0.0) for quantity in self.state.infinite & set(estimates)}
        worst = self.state.worst(errors)
        answer = Answer("pde", estimates, worst <= tol, arrays=dict(assessment.arrays), history=self.history)
        if not answer.converged:
            name = errors.quantities[np.where(self.state.decisive(errors), relative, -1).argmax()].name
            size = f"a relative error of {worst:.1g}" if worst < MEANINGLESS else "no reliable digit"
            if errors.named(relative).get(ESCAPE_TIMES, 0) > tol:
                name = ESCAPE_TIMES.name.capitalize()
                size = "no reliable digit, so the wells may be wrongly weighted"
            answer.notes.append(f"The tolerance {tol:g} was not reached: {self.reason}. {name} has {size}.")
        answer.fields, coarser = (
            discretisation.fields(
                space, {k: v for k, v in fields.items() if k not in omitted}, assessment.densities
            )
            for space, fields in (
                (discretisation.high, assessment.fields),
                (discretisation.low, assessment.coarser),
            )
        )
        answer.fields.coarser = coarser
        answer.details = {
            "degree": discretisation.degree,
            "unknowns": discretisation.high.unknowns,
            "cells": int(discretisation.high.total(len(discretisation.mesh))),
            "coordinates": [axis.kind.value for axis in discretisation.chart.axes],
            "truncated": bool(discretisation.cut.any()),
            "iterations": self.best.solvers.iterations,
        }
        return answer
