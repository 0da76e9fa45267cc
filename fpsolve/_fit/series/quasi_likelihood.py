"""The Gaussian likelihood of a series, with the true mean and covariance of each transition.

    log L = -1/2 sum of (y - m)' C^-1 (y - m) + log det(2 pi C)

Its score has mean zero whenever m and C are right, whatever the shape of the transition's law, so
the estimate is consistent at any spacing. C is regular even for noise of rank one, because the drift
spreads the noise during the transition. For a linear model it is the exact likelihood. See B. Bibby and M.
Sørensen, Martingale estimation functions for discretely observed diffusion processes, Bernoulli 1, 1995, and
T. Bollerslev and J. Wooldridge, Quasi-maximum likelihood estimation and inference in dynamic models with
time-varying covariances, Econometric Reviews 11, 1992.

The first numbers of steps and paths are heuristics, whose errors are estimated and refined.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._errors import InputError
from fpsolve._fit.likelihood import Family, Shifts
from fpsolve._fit.series.filtering.arrays import Predictions
from fpsolve._fit.series.filtering.prediction import Predictor
from fpsolve._fit.series.quasi_monte_carlo import SETS
from fpsolve._fit.series.time_series import TimeSeries
from fpsolve._settings import Settings

_SECONDS_PER_PATH, _SECONDS_PER_CELL, _SECONDS_PER_PASS = 2e-8, 4e-7, 1e-3  # the first for a step of a state
_MOST_SECONDS = 1.0  # that a new rate may cost
_MOST_STEPS = 1024


@dataclass(frozen=True)
class QuasiLikelihood:
    family: Family
    series: TimeSeries
    settings: Settings
    rate: float  # the steps are about 1 / rate long, before they are halved
    smooth: bool = True
    in_logs: bool = True  # whether the observed values are compared as u or as x
    halvings: int = 0
    doublings: int = 0  # of the number of paths

    description = "Gaussian, with the mean and covariance of each transition from paths"

    def terms(self, theta: Array, further: Array | None = None) -> Array:
        try:
            return self.predict(theta, further).terms
        except InputError:  # a start that is a formula of the parameters has no value
            return np.full(len(self.series.blocks.first), np.nan)

    def errors(self, shifts: Shifts) -> dict[str, Array]:
        # The rougher steps have at least four times the error; twice, beside a wall or a jump.
        rougher = shifts(replace(self, halvings=self.halvings - 1).terms)
        steps = abs(rougher.sum(axis=0)) / (3 if self.smooth else 1)
        # Half as many other paths have at least twice the variance, and twice the bias.
        moved = shifts(replace(self, doublings=self.doublings - 1).terms)
        by_set = np.array([moved[k::SETS].sum(axis=0) for k in range(SETS)])
        paths = np.maximum(abs(by_set.sum(axis=0)), 2 * np.linalg.norm(by_set, axis=0))
        return {"steps": steps, "paths": paths}

    def refined(self, cause: str, theta: Array) -> QuasiLikelihood:
        if cause == "paths":
            return replace(self, doublings=self.doublings + 2)
        # Twice the steps have twice the noises, whose covariance takes more paths to match.
        finer = replace(self, halvings=self.halvings + 1)
        return replace(finer, doublings=self.doublings + bool((self._paths < 4 * finer._dimension(0)).any()))

    def suited(self, theta: Array) -> QuasiLikelihood:
        try:
            rate = self.series.rate(self.family.at(theta))
        except InputError:
            return self
        finer = replace(self, rate=rate)
        if rate < 1.5 * self.rate or (finer._steps == self._steps).all() or finer.cost > _MOST_SECONDS:
            return self
        return finer

    def predict(self, theta: Array, further: Array | None = None) -> Predictions:
        """`further` are variances of measurement beyond the family's, for each state."""
        return self.predictor.run(
            self.family.at(theta), self.family.errors_at(theta), further, self.settings.comm
        )

    @cached_property
    def predictor(self) -> Predictor:
        return Predictor(self.series, self._steps, self._paths, self.in_logs, self.settings.seed)

    @cached_property
    def cost(self) -> float:
        work = _SECONDS_PER_PATH * self._steps * self._paths + _SECONDS_PER_CELL
        return _SECONDS_PER_PASS + float(work @ self.series.blocks.length) * self.series.x.shape[1]

    @cached_property
    def _steps(self) -> Indices:
        """The steps between two rows of each block, a power of two."""
        blocks, gaps = self.series.blocks, np.diff(self.series.times)
        within = [gaps[blocks.first + np.minimum(k, blocks.length - 1)] for k in range(blocks.length.max())]
        needed = np.clip(self.rate * np.max(within, axis=0), 2, _MOST_STEPS)
        return 2 ** np.maximum(np.ceil(np.log2(needed)).astype(int) + self.halvings, 0)

    @cached_property
    def _paths(self) -> Indices:
        """Enough to match the covariance of the start and of the unrefined noise."""
        return 2 ** (np.ceil(np.log2(4 * self._dimension(self.halvings))).astype(int) + self.doublings)

    def _dimension(self, undone: int) -> Array:
        """Of each block's random numbers, with so many halvings undone. Past 64 they shape only details."""
        n, length = self.series.x.shape[1], self.series.blocks.length
        noises = 2 * self._steps * 2.0**-undone * length * self.series.flow.noises
        return np.maximum(np.minimum(n + noises, 64), np.maximum(n * (length + 1), 8))
