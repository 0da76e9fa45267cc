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
from fpsolve._pde.estimate.fields import FIELDS
from fpsolve._pde.estimate.identities import AMPLIFICATION, IDENTITIES
from fpsolve._pde.solvers.linear import Solvers

_GROSS = 10  # times what a check allows, which the chance of one mesh does not explain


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
        # Of two boxes that contradict each other, the later is believed only once it has converged.
        relative = np.where(errors.is_disputed & (relative > tol), np.inf, relative)
        values = errors.named(errors.values)
        bars = errors.named(np.where(relative < MEANINGLESS, errors.total, np.inf))
        estimates = {q: Estimate(values[q], bars[q]) for q in quantities if q != IDENTITIES}
        estimates |= {quantity: Estimate(math.inf, 0.0) for quantity in self.state.infinite & set(estimates)}
        worst = float(relative[self.state.decisive(errors)].max(initial=0))
        answer = Answer("pde", estimates, worst <= tol, arrays=dict(assessment.arrays), history=self.history)
        residual, allowed = self._check()
        if residual > max(allowed, tol / AMPLIFICATION):
            _distrust(answer, self.state.infinite)
            answer.notes.append(
                f"The tolerance {tol:g} was not reached, since a check failed: the solution misses Dynkin's "
                f"formula by {residual:.1g} of its terms, where the mesh explains {allowed:.1g}. "
                "No error can be given. Compare with --method paths."
            )
        elif min(residual, values.get(FIELDS, 0.0)) > MEANINGLESS:
            # Oscillations that dwarf the density excuse any residual, and can be the same at both degrees.
            reason = "a check failed" if answer.converged else self.reason
            _distrust(answer, self.state.infinite)
            answer.notes.append(
                f"The tolerance {tol:g} was not reached: {reason}. The density is largely negative, so the "
                "mesh does not resolve it, and no error can be given. Compare with --method paths."
            )
        elif not answer.converged:
            name = errors.quantities[np.where(self.state.decisive(errors), relative, -1).argmax()].name
            digits = 1 if worst > 2 * tol else 3  # or it would read as the tolerance itself
            size = f"a relative error of {worst:.{digits}g}" if worst < MEANINGLESS else "no reliable digit"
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
            "check": {"residual": residual, "allowed": allowed, "passed": residual <= allowed},
        }
        return answer

    def _check(self) -> tuple[float, float]:
        """The residual of the identities, and what it may be.

        A mesh that allows much clears no gross failure on another. Only a last mesh that has halved it does.
        """
        best, *others = (
            (errors.named(errors.values)[IDENTITIES], errors.named(errors.other)[IDENTITIES])
            for errors in (self.best.errors, *reversed(self.state.errors))
        )
        last = others[0] if others else best
        standing = (check for check in others if _GROSS * check[1] < check[0] <= 2 * last[0])
        return last if last[0] > last[1] else next(standing, best)


def _distrust(answer: Answer, infinite: Collection[QuantityOfInterest]) -> None:
    answer.converged = False
    for quantity, estimate in answer.estimates.items():
        if quantity not in infinite:
            answer.estimates[quantity] = Estimate(estimate.value, math.inf)
        if curve := answer.curve(quantity):
            answer.set_curve(quantity, curve[0], np.full_like(curve[0], math.inf))
    if "exit_quantiles" in answer.arrays:
        answer.arrays["exit_quantiles"] = answer.arrays["exit_quantiles"] + [0, 0, math.inf]
