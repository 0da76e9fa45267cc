"""The 99.9% intervals, from the profile likelihood, and what the data leave undetermined.

The interval of θ_k is where 2 (max l - max of l with θ_k held) ≤ t², with Student's quantile t (S. Wilks, The
large-sample distribution of the likelihood ratio for testing composite hypotheses, Annals of Mathematical
Statistics 9, 1938). The root of the left side is nearly linear in θ_k, so the secant method finds each end
from Wald's, θ_k ± t · standard error. Wald's interval is stretched to the further end, and never shrunk.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy.special import stdtrit

from fpsolve._arrays import Array, Mask
from fpsolve._fit.likelihood import Terms
from fpsolve._fit.newton import ROUGHLY, NoLikelihoodError, Quadratic, maximise
from fpsolve._fit.refine import Fit
from fpsolve._model.parse.names import listed
from fpsolve._supervision import deadline, progress

_SIDES = {"above": 1, "below": -1}
_MANY = 10_000  # terms, from which the information hardly changes across an interval
_WIDENINGS = 4  # each at most triples the distance, so "unbounded" means up to 81 of Wald's half widths


@dataclass(frozen=True)
class Intervals:
    """Both are infinite for an undetermined parameter, and the width alone for an unbounded one."""

    standard_errors: Array
    half_widths: Array
    notes: list[str]
    unfinished: list[str]  # the parameters whose intervals the time limit left unknown


def _deviations(quadratic: Quadratic) -> float:
    """Student's quantile, since the standard errors are themselves estimated."""
    return float(stdtrit(max(len(quadratic.terms) - len(quadratic.point), 1), 1 - 1e-3 / 2))


def wald_intervals(fit: Fit) -> tuple[Array, Array]:
    """The standard errors, and the half widths that they give if the log likelihood is a parabola."""
    quadratic = fit.maximum.quadratic
    spread = np.where(quadratic.undetermined, np.inf, quadratic.standard_errors)
    return spread, _deviations(quadratic) * spread


def intervals(fit: Fit, names: Sequence[str], is_even: Mask | None = None) -> Intervals:
    """A parameter `is_even` if its sign makes no difference."""
    quadratic = fit.maximum.quadratic
    spread, widths = wald_intervals(fit)
    deviations, notes = _deviations(quadratic), _flat_notes(quadratic, names)
    # At 0 such a parameter has no gradient, so a search from near there would never try it.
    is_near = (abs(fit.maximum.theta) < widths) & (False if is_even is None else is_even)
    restart = np.where(is_near, np.minimum(widths / 2, quadratic.sizes), 0)
    unbounded: dict[str, list[str]] = {}
    unfinished = []
    for index in np.flatnonzero(~quadratic.undetermined).tolist():
        try:
            deadline.check()
            with deadline.interruptible(), progress.within(f"fit: the interval of {names[index]}"):
                sides = {
                    side: _stretch(fit, index, sign, deviations, restart) for side, sign in _SIDES.items()
                }
        except deadline.OutOfTime:
            unfinished.append(index)
            continue
        widths[index] *= max(sides.values())
        if open_sides := " or ".join(side for side, stretch in sides.items() if math.isinf(stretch)):
            unbounded.setdefault(open_sides, []).append(names[index])
    notes += [
        f"The data do not bound {listed(group)} from {side}: values far from the estimate "
        "fit nearly as well. Fit fewer parameters, or use more or closer observations."
        for side, group in unbounded.items()
    ]
    widths[unfinished] = np.inf  # Wald's may be far too short
    return Intervals(spread, widths, notes, [names[index] for index in unfinished])


def _stretch(fit: Fit, index: int, sign: int, deviations: float, restart: Array) -> float:
    """How much further than a parabola the profile likelihood reaches on one side, and at least 1."""
    likelihood, top = fit.rough
    inverse = top.quadratic.inverse
    if not inverse[index, index] > 0:
        return math.inf
    ridge = sign * deviations * inverse[index] / math.sqrt(inverse[index, index])
    stretch, last, last_depth, theta = 1.0, 0.0, 0.0, top.theta + ridge
    for _ in range(_WIDENINGS + 1):
        try:
            theta, value = _profile(fit, theta, index)
            if (others := np.where(np.arange(len(theta)) == index, 0, restart)).any():
                with suppress(NoLikelihoodError):
                    again = _profile(fit, np.where(others, others, theta), index)
                    theta, value = again if again[1] > value else (theta, value)
        except NoLikelihoodError:
            return stretch  # the model ends here
        depth = math.sqrt(2 * max(top.value - value, 0)) / deviations  # 1 at the end of the interval
        slope = (depth - last_depth) / (stretch - last)
        if depth >= 1:
            return max(1.0, stretch - (depth - 1) / slope)
        # The end is within an eighth, so it is extrapolated. Both this and the next trial overshoot on
        # purpose, since a profile that is no parabola tends to flatten.
        if slope * stretch > 8 * (1 - depth):
            return stretch + 1.2 * (1 - depth) / slope
        further = stretch + (min(1.5 * (1 - depth) / slope, 2 * stretch) if slope > 0 else 2 * stretch)
        theta = top.theta + (theta - top.theta) * further / stretch
        stretch, last, last_depth = further, stretch, depth
    return math.inf


def _profile(fit: Fit, theta: Array, index: int) -> tuple[Array, float]:
    """The best of the likelihood with one parameter held, starting from theta."""
    likelihood, top = fit.rough
    likelihood = likelihood.suited(theta)
    if len(theta) == 1:
        if not math.isfinite(value := float(likelihood.terms(theta).sum())):
            raise NoLikelihoodError
        return theta, value

    def terms(others: Array) -> Array:
        return likelihood.terms(np.insert(others, index, theta[index]))

    others = np.delete(theta, index)
    if not math.isfinite(value := terms(others).sum()):  # the ridge curves away from its tangent
        others = np.delete(top.theta, index)
    elif len(top.quadratic.terms) > _MANY and (
        near := _chord_step(terms, others, value, top.quadratic, index)
    ):
        return np.insert(near[0], index, theta[index]), near[1]
    scores = np.delete(top.quadratic.scores, index, axis=1)
    differences = replace(fit.differences, sizes=np.delete(fit.differences.sizes, index))
    best = maximise(terms, others, differences, ROUGHLY, scores)
    return np.insert(best.theta, index, theta[index]), best.value


def _chord_step(
    terms: Terms, point: Array, value: float, top: Quadratic, held: int
) -> tuple[Array, float] | None:
    """The maximum by one step with the information at the top, if that finds it close by."""
    information, widths = np.delete(np.delete(top.information, held, 0), held, 1), np.delete(top.widths, held)
    rises = np.array([terms(point + step).sum() - value for step in np.diag(widths)])
    gradient, column = rises / widths + information.diagonal() * widths / 2, top.inverse[held]
    step = np.delete(
        (top.inverse - np.outer(column, column) / column[held]) @ np.insert(gradient, held, 0), held
    )
    return (point + step, value + step @ gradient / 2) if step @ gradient <= ROUGHLY**2 else None


def _flat_notes(quadratic: Quadratic, names: Sequence[str]) -> list[str]:
    alone = np.linalg.norm(quadratic.flat, axis=1) > 1 - 1e-9
    inert = list(compress(names, alone))
    tied, notes = list(compress(names, quadratic.undetermined & ~alone)), []
    if inert:
        notes.append(
            f"The data say nothing about {listed(inert)}, on which their likelihood does not depend."
        )
    if tied:
        spare = quadratic.flat.shape[1] - len(inert)
        notes.append(
            f"The data cannot tell {listed(tied)} apart: only a combination of them is determined, and the "
            f"values shown are one of many that fit equally well. Leave {spare} of them out of --free."
        )
    return notes
