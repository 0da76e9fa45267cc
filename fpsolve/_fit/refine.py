"""Refining a likelihood until its discretisation no longer moves the maximum.

To first order, a change of the scores from s_i to s̃_i moves the maximum by J⁻¹ Σ (s̃_i - s_i), which is one
step of Newton's method. Each likelihood takes s̃ from a coarser version of itself, one for each cause of
error, and the largest cause is refined. The budgets, and the shares of the error that each part may have, are
choices: they trade time against meeting the tolerance, and the error is reported either way.
"""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fpsolve._arrays import TINY, Array
from fpsolve._fit.likelihood import Family, Likelihood
from fpsolve._fit.newton import Differences, Maximum, NoLikelihoodError, maximise
from fpsolve._settings import PDE_TOLERANCE, Settings
from fpsolve._supervision import deadline, progress

# Without a tolerance from the user, costly refinement ends at this share of a standard error.
NEGLIGIBLE = 0.1
# The counted seconds of one Newton step: what is costly, and the budget without and with a tolerance.
_COSTLY, _BUDGET, _BUDGET_WITH_TOLERANCE = 0.5, 30.0, 120.0
_LEVELS = 12
_SHOWN = 3.29  # standard errors in a line of progress: Wald's 99.9%, which the profile may yet widen
_OF_THE_TIME = 0.6  # that is left after the first maximum. The rest is for the intervals.


@dataclass(frozen=True)
class Fit:
    likelihood: Likelihood
    maximum: Maximum
    differences: Differences
    numerical_errors: Array
    converged: bool
    history: list[dict[str, float]]
    # The cheapest discretisation that has nearly the same maximum, to explore the surroundings with.
    rough: tuple[Likelihood, Maximum]


def differences_for(family: Family, smooth: bool = True, tol: float | None = None) -> Differences:
    """Differences over a share s of a parameter move its estimate by about s^2 of it."""
    if not smooth:
        return Differences(family.sizes, 0.5, 0.05)  # wide, to stride over the jumps
    # That is a hundredth of the tolerance, but s stays above 1e-5, for fear of rounding.
    return Differences(family.sizes, 0.05, 0.1 * math.sqrt(min(max(tol or 1, 1e-8), PDE_TOLERANCE)))


def refine(
    likelihood: Likelihood,
    family: Family,
    theta: Array,
    settings: Settings,
    negligible: float = NEGLIGIBLE,
    most: int = _LEVELS,
) -> Fit:
    """Through at `most` so many discretisations. `negligible` is in standard errors."""
    differences, began = differences_for(family, likelihood.smooth, settings.tol), time.perf_counter()
    # The first climb stops at about a third of what is negligible.
    levels = [_Level(*_climb(likelihood, family, theta, differences, within=0.03), settings.tol, negligible)]
    history: list[dict[str, float]] = []
    with suppress(NoLikelihoodError, deadline.OutOfTime), deadline.share(_OF_THE_TIME):
        while True:
            level, seconds = levels[-1], time.perf_counter() - began
            history.append({"work": level.likelihood.cost, "seconds": seconds, "error": level.worst})
            top = level.maximum
            family.reach(
                top.theta,
                np.where(top.quadratic.undetermined, np.inf, _SHOWN * level.deviations + level.errors),
            )
            progress.report(f"log likelihood {top.value:.3f}, numerical error {level.worst:.1e}")
            if level.converged or len(levels) == most or (following := level.following()) is None:
                break
            if len(levels) > 1 and following is levels[-2].likelihood:
                break
            found = _climb(following, None, top.theta, differences, level.within, top.quadratic.scores)
            levels.append(_Level(*found, settings.tol, negligible))
    level = levels[-1]
    alike = (
        one for one in levels if (abs(one.maximum.theta - level.maximum.theta) <= level.deviations).all()
    )
    top, rough = level.corrected(), next((one.likelihood, one.maximum) for one in alike)
    return Fit(level.likelihood, top, differences, level.errors, level.converged, history, rough)


class _Level:
    """The maximum of one discretisation, with its numerical errors and those that are wanted."""

    def __init__(
        self, likelihood: Likelihood, maximum: Maximum, tol: float | None, negligible: float
    ) -> None:
        self.likelihood, self.maximum, self._tol = likelihood, maximum, tol
        quadratic = maximum.quadratic
        self.deviations, counts = quadratic.standard_errors, ~quadratic.undetermined
        size = np.maximum(abs(maximum.theta), self.deviations) + TINY
        self._bias = quadratic.widths**2 / size  # of the differences
        causes = {k: np.nan_to_num(e, nan=1e100) for k, e in likelihood.errors(quadratic.shifts).items()}
        self.errors = sum(causes.values(), maximum.distance * self.deviations + counts * self._bias)
        wanted = (tol or PDE_TOLERANCE) * size
        if tol is None and self._step_cost(likelihood) > _COSTLY:
            wanted = np.maximum(wanted, negligible * self.deviations)
        # A parameter that the data leave open has no value to be accurate about.
        self.converged = bool((self.errors <= wanted)[counts].all())
        self.worst = float((self.errors / size)[counts].max(initial=0))
        self.within = float((wanted[counts] / self.deviations[counts]).min(initial=1)) / 4
        self._excess = {name: (e[counts] / wanted[counts]).max(initial=0) for name, e in causes.items()}

    def corrected(self) -> Maximum:
        """Without the bias of the differences, which one parameter passes to those that it is tied to."""
        top, quadratic = self.maximum, self.maximum.quadratic
        passed = abs(quadratic.inverse) @ (abs(quadratic.information.diagonal()) * self._bias)
        if not self.likelihood.smooth or (passed < self.errors / 5).all():
            return top
        return replace(top, theta=top.theta - quadratic.bias(self.likelihood.terms))

    def _step_cost(self, likelihood: Likelihood) -> float:
        return likelihood.cost * (len(self.deviations) + 1) ** 2

    def following(self) -> Likelihood | None:
        """What to climb on next: this again if only the climb fell short, and None past the budget."""
        cause = max(self._excess, key=self._excess.__getitem__)
        if self._excess[cause] <= 0.2:
            return self.likelihood
        finer = self.likelihood.refined(cause, self.maximum.theta)
        budget = _BUDGET_WITH_TOLERANCE if self._tol else _BUDGET
        return finer if finer is not None and self._step_cost(finer) <= budget else None


def _climb(
    likelihood: Likelihood,
    family: Family | None,
    theta: Array,
    differences: Differences,
    within: float,
    scores: Array | None = None,
) -> tuple[Likelihood, Maximum]:
    """The maximum, on a discretisation that suits the place where it lies. A `family` hears of each step."""
    on_step = family.reach if family else None
    for _ in range(3):
        maximum = maximise(likelihood.terms, theta, differences, within, scores, on_step)
        if (suited := likelihood.suited(maximum.theta)) is likelihood:
            return likelihood, maximum
        likelihood, theta, scores = suited, maximum.theta, maximum.quadratic.scores
    return likelihood, maximise(likelihood.terms, theta, differences, within, scores, on_step)
