"""Which quantities are still worth working for, and where their errors lie."""

from __future__ import annotations

import math

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._pde.adapt.question import Question
from fpsolve._pde.estimate.assessment import PICTURE, Assessment, Errors

MEANINGLESS = 0.3  # an estimate of a larger relative error is itself unreliable
_SETTLED = 0.05
_MOST_IDLE_SOLVES = 3


class Goals:
    def __init__(self, question: Question) -> None:
        self.question, self.tol = question, question.budget.tol
        self._extra_solves = 0
        # For each optional goal, its smallest error and the solves since that fell.
        self._records: dict[str, tuple[float, int]] = {}

    def counting(self, errors: Errors) -> Mask:
        """The quantities that decide the status."""
        question = self.question
        return ~np.isin(errors.names, [*question.optional, *question.auxiliary, *question.infinite])

    def worst(self, errors: Errors) -> float:
        return float(errors.relative(errors.total)[self.counting(errors)].max(initial=0))

    def pursued(self, errors: Errors, unknowns: int) -> Mask:
        """The goals that are not met and still worth working for. Call it once for each solve."""
        question, mesh, counting = self.question, errors.relative(errors.mesh), self.counting(errors)
        self._extra_solves += self.worst(errors) <= self.tol
        if mesh[counting].max(initial=0) < _SETTLED:
            self._abandon_the_idle(errors)
        shares = np.array([question.optional.get(name, 0.0) for name in errors.names])
        # Ever smaller cells for a picture must not cost the numbers their digits.
        precise = errors.relative(errors.rounding)[counting].max(initial=0) < 0.01 * self.tol
        worthwhile = (
            (unknowns < shares * min(question.budget.unknowns, 1e6))
            & (self._extra_solves <= 40 * shares + 6)
            & (errors.relative(errors.extra + errors.rounding) <= np.maximum(self.tol, mesh))
            & ((mesh < MEANINGLESS) | (mesh[counting].max(initial=0) < _SETTLED))
            & ((np.array(errors.names) != PICTURE) | precise)
            & ~np.isin(errors.names, list(question.abandoned))
        )
        return (counting | worthwhile) & (errors.relative(errors.total) > self.tol)

    def restart(self) -> None:
        """The mesh is coarse again."""
        self._records.clear()

    def _abandon_the_idle(self, errors: Errors) -> None:
        for name, error in zip(errors.names, errors.relative(errors.mesh + errors.extra), strict=True):
            if name in self.question.optional and error > self.tol:
                record, idle = self._records.get(name, (math.inf, 0))
                self._records[name] = (
                    (error, 0) if error < (0.2 if error > _SETTLED else 0.7) * record else (record, idle + 1)
                )
                if self._records[name][1] >= _MOST_IDLE_SOLVES:
                    self.question.abandoned.add(name)


def indicators(assessment: Assessment, errors: Errors, pursued: Mask, targets: Array, stalled: bool) -> Array:
    """Errors (cells, goals) that refinement can reduce, in units of the relative `targets`.

    Wiggles along the truncation are goals of their own, and wait until the inside is roughly right.
    """
    terms, total = assessment.terms, assessment.pair.high.space.total
    mesh, doubt = errors.relative(errors.mesh), errors.relative(errors.doubt)
    chosen = np.concatenate([pursued & (mesh > 0.2 * targets), pursued & (doubt > 0.2 * targets)])
    chosen[len(mesh) :] &= mesh < _SETTLED
    # Ripples that come from afar must be stopped where they are made.
    doubts = terms.unsigned if assessment.ripples_travel or stalled else terms.doubts
    by_cell = np.hstack([terms.unsigned, doubts])[:, chosen]
    excess = np.minimum(np.concatenate([mesh / targets, doubt / targets])[chosen], 1e30)
    with np.errstate(all="ignore"):
        return by_cell / total(by_cell.sum(axis=0)) * excess
