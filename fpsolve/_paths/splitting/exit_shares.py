"""The probability of each exit within a time, as the weight that takes it: P = E[Σ 2⁻ⁿ 1(exit k)]."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from fpsolve._arrays import Array
from fpsolve._model.quantities import ExitProbability, MeanTimeGiven
from fpsolve._paths.driver.tallies import Tallies
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.splitting.design import Design
from fpsolve._paths.splitting.question import Means, Question, add_late_ends


class ExitShares(Question):
    def __init__(
        self, sampler: Sampler, wanted: Sequence[ExitProbability], is_endless: bool, may_escape: bool = False
    ) -> None:
        """If `is_endless`, the last stop stands for all time. Paths that last until then `may_escape`."""
        super().__init__(sampler)
        self._exits = [sampler.problem.exit_names.index(share.exit) for share in wanted]
        self._is_endless, self._may_escape = is_endless, may_escape
        self.quantities = [*wanted, *(MeanTimeGiven(share.exit) for share in wanted if is_endless)]

    def solve(self, design: Design, means: Means, windows: slice) -> Array:
        shares, times, _ = means[0].ends.sum(axis=0)[self._exits].T
        return np.r_[shares, times / shares][: len(self.quantities)]

    def scales(self, design: Design, means: Means, values: Array) -> Array:
        is_share = [quantity.is_probability for quantity in self.quantities]
        return np.where(is_share, np.maximum(values, self.sampler.floor), math.inf)

    def add_arrivals(self, design: Design, tallies: Tallies, origin: int, target: int, weight: float) -> None:
        add_late_ends(tallies, target, weight, design.start_stops[-1])

    def later(self, means: Means) -> Array:
        """By wanted exit, the weight that takes it after the last stop.

        If each doubling of the time adds at most 2/3 of what the last one did, as under any drift away
        from the exit, that is at most twice the weight in the last. Paths that have not got away may be
        held in a well, and count in full.
        """
        held = means[0].lingering if self._may_escape else means[0].survivors
        return (2 * means[0].ends[-1, self._exits, 0] + held) * self._is_endless

    def unseen(self, design: Design, means: Means, weights: Array) -> Array:
        later, shares = self.later(means), means[0].ends[:, self._exits, 0].sum(axis=0)
        beyond = np.r_[later, 4 * design.start_stops[-1] * later / shares][: len(self.quantities)]
        return super().unseen(design, means, weights) + beyond
