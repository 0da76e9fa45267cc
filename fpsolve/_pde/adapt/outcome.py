"""One solve's quantities and errors, and the answer that the best of them makes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fpsolve._answer import Answer, Estimate
from fpsolve._pde.adapt.goals import MEANINGLESS, Goals
from fpsolve._pde.estimate.assessment import DEPTHS, PICTURE, Assessment, Errors


@dataclass(frozen=True)
class Outcome:
    assessment: Assessment
    errors: Errors
    worst: float  # the largest relative error of a quantity that counts

    def answer(self, goals: Goals, reason: str) -> Answer:
        """`reason` says why refinement stopped, should the tolerance be missed."""
        question, errors, pair = goals.question, self.errors, self.assessment.pair
        relative, worst = errors.relative(errors.total), goals.worst(errors)
        rows = zip(errors.names, errors.values, errors.total, relative, strict=True)
        estimates = {
            name: Estimate(float(value), float(error) if share < MEANINGLESS else math.inf)
            for name, value, error, share in rows
            if name not in (PICTURE, DEPTHS, *question.auxiliary)
        }
        estimates |= {name: Estimate(math.inf, 0.0) for name in question.infinite if name in estimates}
        answer = Answer("pde", estimates, worst <= goals.tol)
        if not answer.converged:
            name = errors.names[int(np.where(goals.counting(errors), relative, -1).argmax())]
            size = f"a relative error of {worst:.1g}" if worst < MEANINGLESS else "no reliable digit"
            if DEPTHS in errors.names and relative[errors.names.index(DEPTHS)] > goals.tol:
                name, size = DEPTHS.capitalize(), "no reliable digit, so the wells may be wrongly weighted"
            answer.notes.append(f"The tolerance {goals.tol:g} was not reached: {reason}. {name} has {size}.")
        answer.arrays, answer.fields = self.assessment.arrays, self.assessment.fields()
        answer.details = {
            "degree": pair.high.space.element.degree,
            "unknowns": pair.high.space.unknowns,
            "cells": int(pair.high.space.total(len(pair.site.mesh))),
            "coordinates": [axis.kind for axis in pair.site.chart.axes],
            "truncated": bool(pair.site.cut.any()),
            "iterations": question.iterations,
        }
        return answer
