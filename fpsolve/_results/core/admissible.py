"""What holds of any answer, by whichever method: its ranges, and that the ways to end add up to one.

A time or a variance is not negative, and a probability lies in [0, 1]. A value outside is moved to the
nearest one inside, which brings it no further from the truth. If its error did not reach that far, the error
is refuted, and becomes infinite.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fpsolve._answer import Answer, Estimate
from fpsolve._arrays import ROUNDING, Array
from fpsolve._model.parse.names import listed
from fpsolve._model.quantities import (
    MEAN_TIME,
    SURVIVAL,
    Covariance,
    ExitProbability,
    Mean,
    QuantityOfInterest,
)

_SUM_ROUNDING = 100 * ROUNDING  # of shares that were each gathered over many steps


def make_admissible(answer: Answer, exits: Sequence[str]) -> None:
    refuted = []
    for quantity, estimate in answer.estimates.items():
        value, error = _within_range(answer, quantity, estimate.value, estimate.error)
        if math.isfinite(estimate.error) and not np.isfinite(error) and not math.isnan(estimate.value):
            refuted.append(quantity.name)
        answer.estimates[quantity] = Estimate(float(value), float(error))
        if len(curve := answer.curve(quantity)) == 2:
            answer.set_curve(quantity, *_within_range(answer, quantity, *curve))
    if refuted:
        _fail(answer, f"{listed(refuted)} came out beyond what is possible, and has no reliable digit.")
    if all(ExitProbability(name) in answer.estimates for name in exits):
        _check_sum(answer)


def _within_range(
    answer: Answer, quantity: QuantityOfInterest, values: ArrayLike, errors: ArrayLike
) -> tuple[Array, Array]:
    least = 0.0 if quantity.is_nonnegative or quantity.is_probability else -math.inf
    values, errors = np.asarray(values, dtype=float), np.asarray(errors, dtype=float)
    inside, size = np.clip(values, least, 1.0 if quantity.is_probability else math.inf), 0.0
    if quantity.is_probability:
        size = 1.0
    elif isinstance(quantity, Covariance) and (mean := answer.estimates.get(Mean(quantity.first))):
        size = float(np.nan_to_num(mean.value * mean.value))  # which a variance may be a difference of
    with np.errstate(invalid="ignore"):
        holds = (values == inside) | (np.abs(values - inside) <= errors + ROUNDING * size)
    return inside, np.where(holds & (errors >= 0), errors, math.inf)


def _check_sum(answer: Answer) -> None:
    """A path has survived or has taken one exit. If the mean time is finite, none survives for ever."""
    estimates, time = answer.estimates, answer.estimates.get(MEAN_TIME)
    shares = [q for q in estimates if isinstance(q, ExitProbability) or q == SURVIVAL]
    if not shares or not (SURVIVAL in estimates or (time and math.isfinite(time.value + time.error))):
        return
    total = sum(estimates[q].value for q in shares)
    if abs(total - 1) > sum(estimates[q].error for q in shares) + _SUM_ROUNDING:
        # Nothing tells which share lacks the rest, or how long those paths take.
        for quantity, estimate in estimates.items():
            error = estimate.error + abs(total - 1) if quantity in shares else math.inf
            estimates[quantity] = Estimate(estimate.value, error)
        off = f"{'fall short of' if total < 1 else 'exceed'} 1 by {abs(total - 1):.2g}"
        _fail(answer, f"the probabilities of all ways to end {off}, which their errors did not cover.")


def _fail(answer: Answer, reason: str) -> None:
    answer.converged = False
    answer.notes.append(f"The tolerance was not reached, since a check failed: {reason}")
