"""What a question must say about itself to be answered by splitting."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import deepcopy

import numpy as np

from fpsolve._arrays import Array
from fpsolve._errors import SolverError
from fpsolve._model.quantities import Duration, MeanTimeGiven, QuantityOfInterest
from fpsolve._paths.driver.tallies import Tallies
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.splitting.design import Design

type Means = Sequence[Tallies]  # of one root of each ensemble
SETTLED = slice(1, 3)  # the windows after the burn-in
_ROUNDING = 1e-10  # of an elasticity, as for the probability of a sole exit


class Question(ABC):
    quantities: Sequence[QuantityOfInterest]

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler

    @abstractmethod
    def solve(self, design: Design, means: Means, windows: slice) -> Array:
        """The quantities, from what the wells' paths do in these windows."""

    @abstractmethod
    def scales(self, design: Design, means: Means, values: Array) -> Array:
        """What each quantity's tolerance is relative to; infinite where none applies."""

    @abstractmethod
    def add_arrivals(self, design: Design, tallies: Tallies, origin: int, target: int, weight: float) -> None:
        """As if so many more paths from the origin had come to the target."""

    def values(self, design: Design, means: Means, windows: slice = SETTLED) -> Array:
        """NaN where the paths that were seen never leave some well."""
        try:
            with np.errstate(all="ignore"):
                return self.solve(design, means, windows)
        except SolverError:
            return np.full(len(self.quantities), math.nan)

    def with_arrivals(self, design: Design, means: Means, weights: Array) -> Means:
        """`weights` are by ensemble and target."""
        means = deepcopy(means)
        for origin, target in np.argwhere(weights > 0):
            self.add_arrivals(design, means[origin], origin, target, weights[origin, target])
        return means

    def changes(self, design: Design, means: Means, weights: Array) -> Array:
        """(ensembles, targets, quantities): how far each of those weights alone would move each quantity."""
        values, changes = self.values(design, means), np.zeros((*weights.shape, len(self.quantities)))
        for place in map(tuple, np.argwhere(weights > 0)):
            alone = np.zeros(weights.shape)
            alone[place] = weights[place]
            changes[place] = abs(self.values(design, self.with_arrivals(design, means, alone)) - values)
        return changes

    def unseen(self, design: Design, means: Means, weights: Array) -> Array:
        """What all those weights together may add to each quantity's error."""
        return self.changes(design, means, weights).sum(axis=(0, 1))

    def is_reported(self, quantity: QuantityOfInterest, value: float, error: float) -> bool:
        """A mean over the paths that take one way is left out unless enough of them did."""
        return not isinstance(quantity, MeanTimeGiven | Duration) or math.isfinite(value + error)

    def elasticities(self, design: Design, means: Means, flows: Array) -> Array:
        """In the same layout, the relative change of each quantity over that of each flow."""
        with np.errstate(all="ignore"):
            scales = self.scales(design, means, self.values(design, means))
            relative = self.changes(design, means, flows / 16) * 16 / scales
        is_moot = np.isinf(scales) | (relative < _ROUNDING)
        return np.where(is_moot, 0.0, np.nan_to_num(relative, nan=1.0, posinf=1.0))

    def shortest_time(self, design: Design, means: Means) -> float:
        """That the steps must resolve, besides the model's own scale."""
        return math.inf

    def integral_weights(self, design: Design, means: Means) -> Array:
        """(ensembles, integrands, quantities): the relative change of each quantity for a unit of each."""
        return np.zeros((len(means), len(self.sampler.dynamics.integrands), len(self.quantities)))

    def sensitivities(self, design: Design, elasticities: Array) -> Array:
        """By ensemble and target, the relative accuracy that its flow needs, inversely."""
        return elasticities.max(axis=2)


def add_late_ends(tallies: Tallies, target: int, weight: float, unknown: float) -> None:
    """At twice the mean time of those that were seen, or else at the `unknown` one."""
    seen, times, _ = tallies.ends[:, target].sum(axis=0)
    tallies.ends[1, target] += weight * (2 * times / seen if seen > 0 else unknown) ** np.arange(3)
