"""Add paths and shorten the step until every error is within its tolerance, or the budget ends."""

from __future__ import annotations

import dataclasses
import math
import time
from dataclasses import dataclass, field

import numpy as np

from fpsolve._arrays import Array
from fpsolve._errors import SolverError
from fpsolve._paths.estimation.batch_means import Run
from fpsolve._paths.estimation.bias import Assessment, against, with_bias, without_bias
from fpsolve._paths.estimation.estimator import Estimator
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.simulator import Stepping

_FIRST_LEVEL = 4  # a step is 2^-level of the time scale
_LAST_LEVEL = 20
_FIRST_PATHS = 2048
_FIRST_STEPS = 2e7  # of all those paths, beyond which fewer of them begin
_FEWEST_PATHS = 64
_BIAS_SHARE = 0.35  # of the tolerance; beyond it a shorter step is cheaper than more paths
_OVERHEAD = 1.3  # of the coarser runs


@dataclass
class Outcome:
    assessment: Assessment
    run: Run  # the run that gave the values
    coarser: Run | None
    targets: Array  # the errors that the tolerance allows
    history: list[dict[str, float]] = field(default_factory=list)


def estimate(sampler: Sampler, estimator: Estimator, attempt: int = 0) -> Outcome:
    """Each attempt at a question has streams of its own."""
    with np.errstate(all="ignore"):
        return _Refinement(sampler, estimator, attempt).refine()


class _Refinement:
    def __init__(self, sampler: Sampler, estimator: Estimator, attempt: int) -> None:
        self.sampler, self.estimator, self.attempt = sampler, estimator, attempt
        self.dt, self.fixed_paths = sampler.settings.dt, sampler.settings.paths
        self.runs: dict[int, Run] = {}
        self.history: list[dict[str, float]] = []
        self.began = time.perf_counter()
        self.failures = 0.0

    def run(self, level: int) -> Run:
        """With a step given by hand, that step is level 0."""
        if level not in self.runs:
            stepping = Stepping(self.estimator.scale, 2.0**-level)
            if self.dt:
                stepping = Stepping(self.dt * 2.0**-level, adaptive=False)
            self.runs[level] = Run(self.sampler, self.estimator, stepping, (1, self.attempt, level + 8))
        return self.runs[level]

    def refine(self) -> Outcome:
        if self.sampler.is_manual and self.fixed_paths:
            self.run(0).grow(self.fixed_paths)
            return self._outcome(without_bias(self.run(0).sampled()), self.run(0), None)
        level = _FIRST_LEVEL
        if self.dt:
            shortest_gap = np.diff(self.estimator.stops, prepend=0)[-1]
            level = max(0, math.ceil(math.log2(16 * self.dt / min(self.estimator.scale, shortest_gap))))
        paths = self._first_paths(level)
        if not paths:
            raise SolverError(
                f"one path takes about {self.run(level).steps_per_path:.1e} steps, too many for the "
                f"budget of {self.sampler.budget:.1e}. Raise --max-steps, or ask about a shorter time."
            )
        while True:
            outcome = self._run(level, paths)
            if (following := self._plan(outcome, level, paths)) is None:
                return outcome
            level, paths = following

    def _affordable(self, level: int, share: float = 1.0) -> int:
        """The most paths that a level can have, within a share of the budget."""
        run = self.run(level)
        steps = run.steps_per_path
        if not run.paths and (known := [k for k, other in self.runs.items() if other.paths and k < level]):
            steps = self.runs[max(known)].steps_per_path * 2.5 ** (level - max(known))
        return run.paths + int(max(share * self.sampler.budget - self.sampler.spent, 0) / (_OVERHEAD * steps))

    def _first_paths(self, level: int) -> int:
        """Zero if the level is beyond the budget."""
        if self.fixed_paths:
            return self.fixed_paths if not self.history or self._affordable(level) >= self.fixed_paths else 0
        most = self._affordable(level)
        usual = int(np.clip(_FIRST_STEPS / self.run(level).steps_per_path, _FIRST_PATHS / 4, _FIRST_PATHS))
        return (
            max(min(usual, most // 4), _FEWEST_PATHS, self.run(level).paths) if most >= _FEWEST_PATHS else 0
        )

    def _run(self, level: int, paths: int) -> Outcome:
        fine, coarse, coarsest = (self.run(level - k) for k in (0, 2, 4))
        self.sampler.settings.progress(f"paths: {paths:,} with steps of up to {fine.stepping.longest:.3g}")
        for run, count in (
            (fine, paths),
            (coarse, paths),
            (coarsest, max(paths // 8, min(paths, _FIRST_PATHS))),
        ):
            run.grow(count)
        order = self.sampler.dynamics.least_order(fine.stepping.adaptive)
        assessment = with_bias(fine.sampled(), coarse.sampled(), coarsest.sampled(), order)
        if not fine.blown_up and (coarse.blown_up or coarsest.blown_up > coarsest.paths / 100):
            assessment = dataclasses.replace(assessment, bias=assessment.bias + math.inf)
        if self.dt and level:
            self.run(0).grow(paths)
            return self._outcome(against(self.run(0).sampled(), assessment), self.run(0), fine)
        return self._outcome(assessment, fine, coarse)

    def _outcome(self, assessment: Assessment, run: Run, coarser: Run | None) -> Outcome:
        # A probability is uncertain even if no path, or every path, met its event.
        unseen = np.where(self.estimator.is_probability, run.unseen(), 0)
        assessment = dataclasses.replace(assessment, tails=np.maximum(assessment.tails, unseen))
        scales = self.estimator.scales(run.means)
        relative = np.nan_to_num(assessment.errors / scales, nan=0.0, posinf=math.inf)
        seconds = time.perf_counter() - self.began
        self.history.append({"work": self.sampler.spent, "seconds": seconds, "error": float(relative.max())})
        targets = (
            scales * self.sampler.tolerance
            if self.sampler.tolerance < math.inf
            else np.full_like(scales, math.inf)
        )
        return Outcome(assessment, run, coarser, targets, self.history)

    def _plan(self, outcome: Outcome, level: int, paths: int) -> tuple[int, int] | None:
        """The next level and number of paths, or None to stop."""
        found, run, targets = outcome.assessment, outcome.run, outcome.targets
        binding = np.isfinite(targets) & np.isfinite(found.values) & ~(found.errors <= targets)
        if run.blown_up or (binding & np.isinf(found.bias)).any():
            self.failures += 1 if run.blown_up else 0.5
            return self._finer(level, 2) if self.failures <= 2 else None
        if not binding.any() or (run.unfinished and not self.estimator.expects_unfinished):
            return None
        visible = binding & np.isfinite(found.errors)
        noise, bias, targets = (
            (found.errors - found.certain_bias)[visible],
            found.certain_bias[visible],
            targets[visible],
        )
        excess = (bias / (_BIAS_SHARE * (np.maximum(targets, noise) if self.fixed_paths else targets))).max(
            initial=0
        )
        if excess > 1 and (finer := self._finer(level, max(int(min(math.log(excess, 4), 3)), 1))):
            return finer
        if self.fixed_paths:
            return None
        growth: float = 1.15 * (
            (noise / np.maximum(targets - bias, np.where(bias < targets, 0.3 * targets, bias))) ** 2
        ).max(initial=0)
        if growth < 1 and (bias >= targets).any():
            return None
        # What is hopeless gets only part of the budget, and a tail that looks heavy still less.
        most = self._affordable(level, 1.0 if growth * paths <= self._affordable(level) else 0.2)
        if not visible.any():
            growth, most = 8, min(self._affordable(level, 0.05), 1 << 23)
        wanted = min(paths * (16 if growth > 64 else growth / 4 if growth > 16 else max(growth, 1.2)), most)
        return (level, int(wanted)) if wanted > 1.1 * paths else None

    def _finer(self, level: int, halvings: int) -> tuple[int, int] | None:
        if self.dt or level + halvings > _LAST_LEVEL:
            return None
        paths = self._first_paths(level + halvings)
        # A shorter step is no gain if too few paths can take it.
        if paths and self._affordable(level + halvings) >= self.run(level).paths:
            return level + halvings, paths
        return None
