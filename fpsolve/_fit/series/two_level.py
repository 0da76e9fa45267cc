"""The likelihood of a long series, with a fine discretisation on a sample of its rows alone:

    log L = coarse(all) + w (fine(sample) - coarse(sample)),    w = all / sample

A coarse discretisation hardly adds to the scatter of an estimate. But it biases every term alike, and a long
series shows that. The sample measures the bias, with an error that its stretches show by their spread. That
is multilevel Monte Carlo with two levels (M. Giles, Multilevel Monte Carlo path simulation, Operations
Research 56, 2008).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpsolve._arrays import Array
from fpsolve._fit.likelihood import Likelihood, Shifts, Terms
from fpsolve._fit.series.quasi_likelihood import QuasiLikelihood
from fpsolve._fit.series.time_series import TimeSeries

# Heuristics. A stretch is long enough for a filter to forget its start, and so many show a spread.
_STRETCHES, _FIRST_ROWS = 32, 128
LONG = 4 * _STRETCHES * _FIRST_ROWS  # rows, from which a sample pays


def sample_of(coarse: QuasiLikelihood, theta: Array, rows: int = _FIRST_ROWS) -> TimeSeries:
    """Evenly spread stretches, which begin from the predictions where the data have a gap."""
    series = coarse.series
    firsts = np.linspace(0, len(series.times) - rows, _STRETCHES).astype(int)
    chosen = (firsts[:, None] + np.arange(rows)).ravel()
    predicted = coarse.predictor.in_user_units(coarse.predict(theta).means)
    return series.part(chosen, series.begins[chosen] | np.isin(chosen, firsts), predicted[chosen])


@dataclass(frozen=True)
class TwoLevelLikelihood:
    """Its terms are those of `coarse`, and then the weighted differences on the sample."""

    coarse: QuasiLikelihood
    fine: QuasiLikelihood  # of the sample

    description = QuasiLikelihood.description

    @property
    def smooth(self) -> bool:
        return self.coarse.smooth

    @property
    def weight(self) -> float:
        return self.coarse.series.blocks.length.sum() / self.fine.series.blocks.length.sum()

    @cached_property
    def _twin(self) -> QuasiLikelihood:
        return replace(self.coarse, series=self.fine.series)

    @property
    def cost(self) -> float:
        return self.coarse.cost + self.fine.cost + self._twin.cost

    def terms(self, theta: Array, further: Array | None = None) -> Array:
        difference = self.fine.terms(theta, further) - self._twin.terms(theta, further)
        return np.append(self.coarse.terms(theta, further), self.weight * difference)

    def errors(self, shifts: Shifts) -> dict[str, Array]:
        # The other terms are left out, which shifts their own rows alone.
        count = len(self.coarse.series.blocks.first)

        def of_the_sample(other: Terms) -> Array:
            def terms(theta: Array) -> Array:
                return np.append(np.zeros(count), self.weight * (other(theta) - self._twin.terms(theta)))

            return shifts(terms)[count:]

        def uncertainty(by_row: Array) -> Array:
            sums = [part.sum(axis=0) for part in np.array_split(by_row, _STRETCHES)]
            return 2 * np.sqrt(_STRETCHES) * np.std(sums, axis=0, ddof=1)

        # A few rows outside the sample may hold all the error, as at a pulse. So the sample must
        # foretell how still coarser steps move the estimate, which is then measured on all the rows.
        rougher = (replace(each, halvings=each.halvings - 1) for each in (self.coarse, self._twin))
        whole, part = (each.terms for each in rougher)
        corrections, padding = of_the_sample(self._twin.terms), np.zeros(len(self.fine.series.blocks.first))
        foretold = of_the_sample(part) - corrections
        moved = shifts(lambda theta: np.append(whole(theta), padding))[:count]
        miss = abs(moved.sum(axis=0) - foretold.sum(axis=0))
        unseen = np.where(miss > 2.5 * uncertainty(foretold), miss, 0)  # five standard errors
        return self.fine.errors(of_the_sample) | {"sample": uncertainty(corrections), "unseen": unseen}

    def refined(self, cause: str, theta: Array) -> Likelihood:
        if cause == "unseen":
            return replace(self.coarse, doublings=max(self.coarse.doublings, 0))
        if cause != "sample":
            return replace(self, fine=self.fine.refined(cause, theta))
        coarse, fine = self.coarse, self.fine
        # The differences scatter less with a closer coarse level, or with more rows: whichever is cheaper.
        if fine.cost > 3 * coarse.cost and coarse.doublings < fine.doublings:
            steps = int(fine.halvings > coarse.halvings + 1)
            paths = min(coarse.doublings + 2 - steps, fine.doublings)
            return replace(self, coarse=replace(coarse, halvings=coarse.halvings + steps, doublings=paths))
        if self.weight < 4:
            return replace(fine, series=coarse.series)
        sample = sample_of(coarse, theta, 2 * len(fine.series.times) // _STRETCHES)
        return replace(self, fine=replace(fine, series=sample))

    def suited(self, theta: Array) -> Likelihood:
        fine = self.fine.suited(theta)
        return self if fine is self.fine else TwoLevelLikelihood(self.coarse.suited(theta), fine)
