"""Sums over the paths of one step size, in memory that does not grow with their number.

Tasks depend on counts alone and are added in order: sums are the same to the last bit on any number of
threads and ranks. So a change in their sizes changes the last bits, and the groups.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._paths.estimation.batch_means import GROUPS, Assessment, jackknife
from fpsolve._paths.estimation.estimator import Estimator
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.simulator import Stepping
from fpsolve._supervision import progress


@dataclass(frozen=True)
class Part:
    """One task's batches of paths."""

    sizes: Indices
    sums: Array  # (batches, features)
    largest: Array
    steps: int
    blown_up: int
    unfinished: int
    kept: dict[str, Array]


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
        self._sizes = np.zeros(GROUPS)
        self._sums = self._largest = np.zeros((GROUPS, 0))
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
        # Many tasks, each of at most 2²³ steps and 2¹⁹ numbers, but enough paths to keep 32 lanes busy.
        size = max(min(count // 32, int(2**23 / self.steps_per_path)), 256)
        size = max(min(size, 2**19 // numbers, count // 8), 32)
        firsts = range(self.paths, total, size)
        batches = -(-2 * GROUPS // max(len(firsts), 1))  # of a task, so that each group gets two

        def work(first: int, halt: Indices) -> Part:
            return self._run(first, min(size, total - first), batches, halt)

        for part in self.sampler.workers.map(work, firsts):
            self._add(part)
            progress.note(f"paths: {self.paths:,} of {total:,} {self.sampler.pace(self.stepping)}")

    def snapshot(self) -> Run:
        """The run as it is now, which its further growth leaves alone."""
        other = copy.copy(self)
        other._sizes, other._sums, other._largest = (
            self._sizes.copy(),
            self._sums.copy(),
            self._largest.copy(),
        )
        other._kept = self._kept.copy()
        return other

    def _run(self, first: int, count: int, batches: int, halt: Indices) -> Part:
        estimator = self.estimator
        starts = estimator.starts and estimator.starts(count, (*self.stream, first))
        ends = self.simulator.run(first, count, starts, halt)
        edges = np.unique(np.arange(batches + 1) * count // batches)
        sums, largest = estimator.summed(ends, edges)
        blown_up, unfinished = estimator.fates(ends)
        return Part(
            sizes=np.diff(edges),
            sums=sums,
            largest=largest,
            steps=int(ends.steps.sum()),
            blown_up=int(blown_up.sum()),
            unfinished=int(unfinished.sum()),
            kept=estimator.keep(ends) if first < estimator.kept_paths else {},
        )

    def _add(self, part: Part) -> None:
        if not self.paths:
            self._sums, self._largest = np.zeros((2, GROUPS, part.sums.shape[1]))
        groups = (self._batches + np.arange(len(part.sizes))) % GROUPS
        with np.errstate(all="ignore"):
            for lap in range(0, len(groups), GROUPS):
                some = slice(lap, lap + GROUPS)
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

    def sampled(self) -> Assessment:
        used, estimator = self._sizes > 0, self.estimator
        groups = self._sizes[used], self._sums[used], self._largest[used]
        # Refinement adds paths if a tail looks heavy, unless the user fixed them: here under 40 to a group.
        few = bool(self.sampler.settings.paths) and self.paths < 5000
        with np.errstate(all="ignore"):
            return jackknife(*groups, estimator.values, estimator.leading, few)
