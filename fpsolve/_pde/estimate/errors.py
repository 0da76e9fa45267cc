"""The error bar of each goal on one mesh: safety · Σ|η_c| + algebraic + truncation + rounding + other.

The indicators η_c sum to the change of the value from degree p - 1 to p. That change bounds the error at
degree p if the higher degree at least halves the error (the saturation assumption; Bank and Weiser 1985,
Math. Comp. 44, 283). It need not at a singularity, so the safety factor is measured from one mesh to the
next.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from fpsolve._arrays import ROUNDING, TINY, Array, Mask
from fpsolve._model.quantities import QuantityOfInterest
from fpsolve._pde.estimate.cancellation import share_left
from fpsolve._pde.estimate.indicators import Indicators
from fpsolve._pde.fem.space import Space

MEANINGLESS = 0.3  # an estimate of a larger relative error is itself unreliable
# The factor before any is measured, which covers a degree that removes only 2/7 of the error. It is also the
# margin on a measured one. These four are checked by the coverage in docs/accuracy.md.
SAFETY = 2.5
SAFETIES, _WHEN_SMOOTH = (1.0, 15.0), 0.4
_FASTEST_FALL = 3  # of the factor in one refinement, since the values may agree by chance
# A refinement measures the factor if it removed this share of the estimate, which was below that of the
# scale.
_REMOVED, _ASYMPTOTIC = 0.25, 0.2


@dataclass(frozen=True)
class Goal:
    """A quantity as one mesh gives it."""

    value: float
    lower: float  # the value at the lower degree
    scale: float  # what the tolerance is relative to
    indicators: Indicators
    magnitude: float = 0.0  # the integral of the absolute value, where that is not the size of the value
    other: float = 0.0  # an error that the indicators do not show
    # The share of the budget that may be spent on it. At 1 it decides the status, and at 0 it is only
    # watched.
    effort: float = 1.0
    least_safety: float = 0.0  # for a change that is known only as a whole, where parts may have cancelled
    solution: Array | None = None  # by cell, the backward solution of the lower degree that the error is of


@dataclass(frozen=True)
class Errors:
    """Arrays in the order of `quantities`. The errors are absolute."""

    quantities: list[QuantityOfInterest]
    values: Array
    scales: Array
    efforts: Array
    unsigned: Array
    safety: Array
    algebraic: Array  # of the linear solves
    truncation: Array
    oscillation: Array
    rounding: Array
    other: Array
    widening: Array | float = 1.0  # the factor that `after` put on the truncation error
    leap: Array | float = 0.0  # from the value in the box before, until a second mesh has confirmed it
    is_disputed: Mask | bool = False  # whether the box before gave quite another value, and an error for it

    @staticmethod
    def of(
        goals: Mapping[QuantityOfInterest, Goal],
        space: Space,
        last: Errors | None,
        smooth: bool,
        ends: Mask | None = None,
    ) -> Errors:
        """`last` are those of the mesh before. `smooth` says that nothing can cause a singularity.

        `ends` are the cells of a line that may hold one, of any strength.
        """
        rows = [(goal.value, goal.lower, goal.scale, goal.other, goal.effort) for goal in goals.values()]
        values, lower, scales, other, efforts = np.array(rows).T
        sums = [
            [
                part.sum()
                for part in (each.changes, each.unsigned, each.truncation, each.oscillation, each.rounding)
            ]
            for each in (goal.indicators for goal in goals.values())
        ]
        signed, unsigned, truncation, oscillation, rounding = space.total(np.array(sums)).T
        changes = np.array([goal.indicators.changes for goal in goals.values()]).T
        unsigned -= (1 - share_left(space, changes)) * np.nan_to_num(space.total(np.abs(changes).sum(axis=0)))
        share = _WHEN_SMOOTH if smooth else 1.0
        safety = np.full(len(goals), share * SAFETY)
        if last and last.quantities == list(goals):
            # A new mesh moves a ragged truncation too, which has its own error.
            moved = np.abs(values - last.values) - space.mesh.coarse.is_adapted * last.truncation
            safety = last.measured_safety(np.maximum(moved, 0), unsigned, share)
        safety = np.maximum(safety, [goal.least_safety for goal in goals.values()])
        if space.mesh.dimension == 1:  # a refinement measures a cell or two, and another may then matter most
            at_ends = 0 if ends is None else space.total(np.abs(changes[ends]).sum(axis=0))
            weight = np.nan_to_num(at_ends / np.maximum(unsigned, TINY))
            safety = np.maximum(safety, SAFETY + (SAFETIES[1] - SAFETY) * weight)
        # The indicators add up to the change exactly, but for the errors of the linear solves.
        algebraic = np.abs(values - lower - signed) * (values != lower)
        rounding += 2 * ROUNDING * np.abs(values)
        parts = algebraic, truncation, oscillation, rounding, other
        return Errors(list(goals), values, scales, efforts, unsigned, safety, *parts)

    def after(self, former: Errors | None, is_first: bool) -> Errors:
        """With the truncation error scaled by how the values moved since the `former` box.

        It has a margin of its own where a tail is light, and none where that falls as a power. The first mesh
        of a box is coarse, and both degrees may lose the same slow motion on it, so it alone proves no leap.
        """
        if former is None or former.quantities != self.quantities:
            return self
        with np.errstate(all="ignore"):
            change = np.abs(self.values - former.values)
            moved = change - self.mesh - former.mesh
            seen = np.nan_to_num(SAFETY * moved / (former.truncation / former.widening - self.truncation))
        widening = np.clip(seen, 1, SAFETY)
        leaps = self.is_meaningful & (change > MEANINGLESS * self.scales) & (self.efforts == 1)
        return replace(
            self,
            truncation=self.truncation * widening,
            widening=widening,
            leap=np.where(leaps & is_first, change, 0.0),
            is_disputed=leaps & former.is_meaningful & (change > self.total + former.total),
        )

    def measured_safety(self, moved: Array, unsigned: Array, share: float) -> Array:
        """If the error is κ Σ|η_c| on this mesh and the next, the values move by κ times the sum's fall."""
        with np.errstate(all="ignore"):
            fall = self.unsigned - unsigned
            seen = np.maximum(SAFETY * moved / fall, self.safety / _FASTEST_FALL)
        telling = (fall > _REMOVED * self.unsigned) & (self.unsigned < _ASYMPTOTIC * self.scales)
        return np.where(telling, np.clip(seen, share * SAFETIES[0], SAFETIES[1]), self.safety)

    @property
    def mesh(self) -> Array:
        return self.safety * self.unsigned + self.algebraic + self.leap

    @property
    def total(self) -> Array:
        return np.nan_to_num(
            self.mesh + self.truncation + self.rounding + self.other, nan=math.inf, posinf=math.inf
        )

    @property
    def is_meaningful(self) -> Mask:
        return self.relative(self.total) < MEANINGLESS

    @property
    def optional(self) -> Mask:
        return (self.efforts > 0) & (self.efforts < 1)

    def relative(self, errors: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(
                np.where(errors == 0, 0.0, errors / self.scales), nan=math.inf, posinf=math.inf
            )

    def among(self, quantities: Collection[QuantityOfInterest]) -> Mask:
        return np.array([quantity in quantities for quantity in self.quantities])

    def named(self, column: Array) -> dict[QuantityOfInterest, float]:
        return dict(zip(self.quantities, column.tolist(), strict=True))
