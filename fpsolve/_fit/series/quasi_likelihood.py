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

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._errors import InputError
from fpsolve._fit.likelihood import Family, Likelihood, Shifts
from fpsolve._fit.series.prediction import Batch, Predictions, Predictor
from fpsolve._fit.series.quasi_monte_carlo import SETS
from fpsolve._fit.series.time_series import TimeSeries
from fpsolve._model.problem import Problem
from fpsolve._settings import Settings

_BATCH = 8192  # points at a time, to stay in the cache
_SECONDS_PER_PATH, _SECONDS_PER_BATCH = 3e-7, 6e-4  # for one step of one state, and for one step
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

    def terms(self, theta: Array) -> Array:
        try:
            return self.predict(self.family.at(theta)).terms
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

    def refined(self, cause: str, theta: Array) -> Likelihood:
        if cause == "steps":
            return replace(self, halvings=self.halvings + 1)
        return replace(self, doublings=self.doublings + 2)

    def suited(self, theta: Array) -> QuasiLikelihood:
        try:
            rate = self.series.rate(self.family.at(theta))
        except InputError:
            return self
        finer = replace(self, rate=rate)
        if rate < 1.5 * self.rate or (finer._steps == self._steps).all() or finer.cost > _MOST_SECONDS:
            return self
        return finer

    def predict(self, problem: Problem) -> Predictions:
        predictor = Predictor(problem, self.series, self.in_logs, self.settings.seed)
        return predictor.run(self._batches, self.settings.comm)

    @property
    def cost(self) -> float:
        per_path = _SECONDS_PER_PATH * self.series.x.shape[1]
        return sum(
            b.steps * b.length * (_SECONDS_PER_BATCH + per_path * len(b.blocks) * b.paths)
            for b in self._batches
        )

    @property
    def _steps(self) -> Indices:
        """The steps between two rows of each block, a power of two."""
        blocks, gaps = self.series.blocks, np.diff(self.series.times)
        within = [gaps[blocks.first + np.minimum(k, blocks.length - 1)] for k in range(blocks.length.max())]
        needed = np.clip(self.rate * np.max(within, axis=0), 2, _MOST_STEPS)
        return 2 ** (np.ceil(np.log2(needed)).astype(int) + self.halvings)

    def _paths(self, length: int, steps: int) -> int:
        """Enough to match the covariance of the start and of the unrefined noise, up to 64 dimensions."""
        n = self.series.x.shape[1]
        noises = 2 * steps * 2.0**-self.halvings * length * self.series.flow.noises
        dimension = max(min(n + noises, 64), n * (length + 1), 8)
        return 2 ** (math.ceil(math.log2(4 * dimension)) + self.doublings)

    @cached_property
    def _batches(self) -> list[Batch]:
        blocks, batches = self.series.blocks, []
        keys = np.column_stack([blocks.depth, blocks.length, self._steps])
        kinds, which = np.unique(keys, axis=0, return_inverse=True)
        members = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
        for (depth, length, steps), alike in zip(kinds.tolist(), members, strict=True):
            paths = self._paths(length, steps)
            parts = np.array_split(alike, min(math.ceil(len(alike) * paths / _BATCH), len(alike)))
            batches += [Batch(part, depth, length, steps, paths) for part in parts]
        return batches
