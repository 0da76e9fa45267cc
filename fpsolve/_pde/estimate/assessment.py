"""The values and errors of the quantities on one mesh."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fpsolve._arrays import Array
from fpsolve._fields import Fields
from fpsolve._pde.estimate.dual_weighted_residual import Pair, Terms

# Goals that are no quantities of the answer.
PICTURE = "the fields"
DEPTHS = "the time to leave a well"
_FIRST_SAFETY, _LEAST_SAFETY, _MOST_SAFETY = 2.5, 1.0, 15.0
_SMOOTH_SHARE = 0.4


@dataclass
class Assessment:
    """What a question found. The columns of `terms` follow `values`."""

    pair: Pair
    values: dict[str, float]
    lower: dict[str, float]  # the values at the lower degree
    scales: dict[str, float]  # what the tolerance is relative to
    terms: Terms
    fields: Callable[[], Fields]
    # The integral of the absolute value, where that differs from the size of the value.
    magnitudes: dict[str, float] = field(default_factory=dict)
    # Errors that the terms do not show.
    extra: dict[str, float] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)

    ripples_travel: bool = False
    smooth: bool = False  # whether nothing in the problem can cause a singularity

    def magnitude(self, name: str) -> float:
        return self.magnitudes.get(name, abs(self.values[name]))


class Errors:
    """The parts of each quantity's error, as arrays in the order of `names`."""

    def __init__(self, assessment: Assessment, previous: Errors | None) -> None:
        terms, total = assessment.terms, assessment.pair.high.space.total
        self.names = list(assessment.values)
        self.values = np.array(list(assessment.values.values()))
        self.scales = np.array([assessment.scales[name] for name in self.names])
        change = self.values - np.array([assessment.lower[name] for name in self.names])
        parts = (terms.changes, terms.unsigned, terms.tails, terms.doubts, terms.rounding)
        signed, self.unsigned, tails, doubts, rounding = total(np.array([part.sum(axis=0) for part in parts]))
        self.safety = self._calibrated(previous, _SMOOTH_SHARE if assessment.smooth else 1.0)
        # The terms add up to the change exactly, but for the errors of the linear solves.
        self.algebraic = np.abs(change - signed) * (change != 0)
        self.mesh = self.safety * self.unsigned + self.algebraic
        self.rounding = rounding + 2e-14 * np.abs(self.values)
        self.tail, self.doubt = tails, doubts
        self.extra = np.array([assessment.extra.get(name, 0.0) for name in self.names])
        self.total = np.nan_to_num(
            self.mesh + self.tail + self.rounding + self.extra, nan=math.inf, posinf=math.inf
        )

    def _calibrated(self, previous: Errors | None, share: float) -> Array:
        """The ratio of the error that is left to the change with the degree, with a margin.

        It is far below 1 for smooth solutions, but not at a strong singularity. The last refinement
        shows it: the values moved by that ratio times the fall in the estimate.
        """
        if previous is None or previous.names != self.names:
            return np.full(len(self.names), share * _FIRST_SAFETY)
        with np.errstate(all="ignore"):
            fall = previous.unsigned - self.unsigned
            seen = 2.5 * np.abs(self.values - previous.values) / fall
        telling = (fall > 0.25 * previous.unsigned) & (previous.unsigned < 0.2 * previous.scales)
        return np.where(
            telling,
            np.clip(np.maximum(seen, previous.safety / 3), share * _LEAST_SAFETY, _MOST_SAFETY),
            previous.safety,
        )

    def relative(self, errors: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(
                np.where(errors == 0, 0.0, errors / self.scales), nan=math.inf, posinf=math.inf
            )

    def of(self, name: str) -> float:
        return float(self.total[self.names.index(name)])
