"""Sums over the paths of one step size, in memory that does not grow with their number.

Paths are independent, so the scatter between groups of them shows the sampling error, whatever the
correlation along each path. Tasks depend on counts alone and are added in order: sums are the same
to the last bit on any number of threads and ranks.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._paths.estimation.estimator import Estimator
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.simulator import Stepping

_GROUPS = 128
_TAIL_GROUPS = 32
_ENOUGH_FOR_A_TAIL = 5000  # with fewer paths the largest values are still of the bulk, and look heavy
DEVIATIONS = NormalDist().inv_cdf(1 - 1e-3 / 2)
# An event that was never seen may still have this many occurrences expected, at the same confidence.
_UNSEEN = -math.log(1e-3 / 2)


@dataclass(frozen=True)
class _Part:
    """One task's batches of paths."""

    sizes: Indices
    sums: Array  # (batches, features)
    largest: Array
    steps: int
    blown_up: int
    unfinished: int
    kept: dict[str, Array]


@dataclass(frozen=True)
class Sampled:
    values: Array
    standard_errors: Array
    tails: Array  # allowance for what is too rare to have been sampled; infinite for a heavy tail


class Run:
    def __init__(
        self, sampler: Sampler, estimator: Estimator, stepping: Stepping, stream: tuple[int, ...]
    ) -> None:
        self.sampler, self.estimator, self.stepping, self.stream = sampler, estimator, stepping, stream
        self.paths = self.steps = self.blown_up = self.unfinished = self._batches = 0
        self._expected_steps = estimator.cost * estimator.scale / stepping.longest + len(estimator.stops)
        # Only a path whose adaptive steps shrink without end should meet this limit.
        limit = max(1e7, 2000 * self._expected_steps) if stepping.adaptive else math.inf
        self.simulator = sampler.simulator(
            stepping, estimator.stops, stream, step_limit=limit, from_start=estimator.starts is None
        )
        self._sizes = np.zeros(_GROUPS)
        self._sums = self._largest = np.zeros((_GROUPS, 0))
        self._kept: list[dict[str, Array]] = []

    @property
    def steps_per_path(self) -> float:
        return self.steps / self.paths + 1 if self.paths else self._expected_steps

    @property
    def means(self) -> Array:
        return self._sums.sum(axis=0) / self.paths

    def kept(self) -> dict[str, Array]:
        return {name: np.concatenate([part[name] for part in self._kept]) for name in self._kept[0]}

    def grow(self, total: int) -> None:
        """Run more paths, to have `total`."""
        count = total - self.paths
        numbers = len(self.estimator.stops) * len(self.sampler.start) + len(self.estimator.leading)
        size = min(
            max(count // 32, 256), max(int(2**23 / self.steps_per_path), 256), max(2**19 // numbers, 32)
        )
        size = min(size, max(count // 8, 32))
        firsts = range(self.paths, total, size)
        batches = -(-2 * _GROUPS // max(len(firsts), 1))

        def work(first: int, halt: Indices) -> _Part:
            return self._run(first, min(size, total - first), batches, halt)

        for part in self.sampler.workers.map(work, firsts):
            self._add(part)

    def _run(self, first: int, count: int, batches: int, halt: Indices) -> _Part:
        estimator = self.estimator
        starts = estimator.starts and estimator.starts(count, (*self.stream, first))
        ends = self.simulator.run(first, count, starts, halt)
        features = estimator.features(ends)
        edges = np.unique(np.arange(batches + 1) * count // batches)
        blown_up, unfinished = estimator.fates(ends)
        return _Part(
            sizes=np.diff(edges),
            sums=np.add.reduceat(features, edges[:-1], axis=1).T,
            largest=np.maximum.reduceat(abs(features), edges[:-1], axis=1).T,
            steps=int(ends.steps.sum()),
            blown_up=int(blown_up.sum()),
            unfinished=int(unfinished.sum()),
            kept=estimator.keep(ends) if first < estimator.kept_paths else {},
        )

    def _add(self, part: _Part) -> None:
        if not self.paths:
            self._sums, self._largest = np.zeros((2, _GROUPS, part.sums.shape[1]))
        groups = (self._batches + np.arange(len(part.sizes))) % _GROUPS
        with np.errstate(all="ignore"):
            for lap in range(0, len(groups), _GROUPS):
                some = slice(lap, lap + _GROUPS)
                self._sizes[groups[some]] += part.sizes[some]
                self._sums[groups[some]] += part.sums[some]
                self._largest[groups[some]] = np.maximum(self._largest[groups[some]], part.largest[some])
        self._batches += len(groups)
        self.paths += int(part.sizes.sum())
        self.steps += part.steps
        self.sampler.spent += part.steps
        self.blown_up += part.blown_up
        self.unfinished += part.unfinished
        self._kept += [part.kept] if part.kept else []

    def sampled(self) -> Sampled:
        """Standard errors are by the jackknife over the groups, widened as Student's law demands."""
        used = self._sizes > 0
        groups, sums = int(used.sum()), self._sums[used]
        with np.errstate(all="ignore"):
            values = self.estimator.values(self.means)
            if groups < 8:
                return Sampled(values, np.full_like(values, math.inf), np.zeros_like(values))
            without_one = (sums.sum(axis=0) - sums) / (self.paths - self._sizes[used])[:, None]
            errors = self.estimator.values(without_one).std(axis=0) * math.sqrt(groups - 1)
            leading = self.estimator.leading
            feature_errors = without_one.std(axis=0)[leading] * math.sqrt(groups - 1)
            slopes = np.where(feature_errors > 0, errors / feature_errors, 1.0)
            allowance = self._beyond_the_largest(self._largest[used])[leading] / self.paths
            tails = np.where(np.isinf(allowance), math.inf, allowance * slopes)
        return Sampled(values, errors * _student_factor(groups - 1), tails)

    def _beyond_the_largest(self, largest: Array) -> Array:
        """What values above the largest so far could add to each feature's sum.

        A tail P(y > s) ~ s^(-1/g) adds about g / (1 - g) times the largest value, and has no mean
        if g >= 1. Hill's estimate of g, from the groups' maxima, is raised by two standard errors.
        """
        count = min(_TAIL_GROUPS, len(largest) // 4)
        top = np.sort(largest, axis=0)[-count - 1 :]
        heaviness = np.log(top[1:] / top[0]).mean(axis=0) * (1 + 2 / math.sqrt(_TAIL_GROUPS))
        if self.sampler.settings.paths and self.paths < _ENOUGH_FOR_A_TAIL:
            heaviness = np.where(heaviness < 4, np.minimum(heaviness, 0.6), heaviness)
        factor = np.where(heaviness < 1, 3 * heaviness / (1 - heaviness), math.inf)
        return np.where(top[0] > 0, factor, _UNSEEN) * top[-1]

    def unseen(self) -> float:
        """The probability that an event may have although no path met it."""
        return _UNSEEN / self.paths


def _student_factor(freedom: int) -> float:
    """Student's 99.9% quantile over the normal one, by its expansion in 1 / freedom."""
    z2 = DEVIATIONS**2
    terms = [(z2 + 1) / 4, (5 * z2**2 + 16 * z2 + 3) / 96, (3 * z2**3 + 19 * z2**2 + 17 * z2 - 15) / 384]
    return 1 + sum(term / freedom ** (k + 1) for k, term in enumerate(terms))
