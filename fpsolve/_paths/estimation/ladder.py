"""Add paths and shorten the step until every error is within its tolerance, or the budget ends."""

from __future__ import annotations

import dataclasses
import math
import time
from dataclasses import dataclass, field

import numpy as np

from fpsolve._arrays import Array
from fpsolve._errors import SolverError
from fpsolve._paths.estimation.bias import Assessment, against, with_bias, without_bias
from fpsolve._paths.estimation.experiment import Experiment
from fpsolve._paths.estimation.tally import Tally
from fpsolve._paths.simulator import Stepping
from fpsolve._paths.study import Study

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
    tally: Tally  # the run that gave the values
    coarser: Tally | None
    targets: Array  # the errors that the tolerance allows
    history: list[dict[str, float]] = field(default_factory=list)


def estimate(study: Study, experiment: Experiment, attempt: int = 0) -> Outcome:
    """Each attempt at a question has streams of its own."""
    with np.errstate(all="ignore"):
        return _Ladder(study, experiment, attempt).climb()


class _Ladder:
    def __init__(self, study: Study, experiment: Experiment, attempt: int) -> None:
        self.study, self.experiment, self.attempt = study, experiment, attempt
        self.dt, self.fixed_paths = study.settings.dt, study.settings.paths
        self.tallies: dict[int, Tally] = {}
        self.history: list[dict[str, float]] = []
        self.began = time.perf_counter()
        self.failures = 0.0

    def tally(self, level: int) -> Tally:
        """With a step given by hand, that step is level 0."""
        if level not in self.tallies:
            stepping = Stepping(self.experiment.scale, 2.0**-level)
            if self.dt:
                stepping = Stepping(self.dt * 2.0**-level, adaptive=False)
            self.tallies[level] = Tally(self.study, self.experiment, stepping, (1, self.attempt, level + 8))
        return self.tallies[level]

    def climb(self) -> Outcome:
        if self.study.by_hand and self.fixed_paths:
            self.tally(0).grow(self.fixed_paths)
            return self._outcome(without_bias(self.tally(0).sampled()), self.tally(0), None)
        level = _FIRST_LEVEL
        if self.dt:
            shortest_gap = np.diff(self.experiment.stops, prepend=0)[-1]
            level = max(0, math.ceil(math.log2(16 * self.dt / min(self.experiment.scale, shortest_gap))))
        paths = self._first_paths(level)
        if not paths:
            raise SolverError(
                f"one path takes about {self.tally(level).steps_per_path:.1e} steps, too many for the "
                f"budget of {self.study.budget:.1e}. Raise --max-steps, or ask about a shorter time."
            )
        while True:
            outcome = self._run(level, paths)
            if (following := self._plan(outcome, level, paths)) is None:
                return outcome
            level, paths = following

    def _affordable(self, level: int, share: float = 1.0) -> int:
        """The most paths that a level can have, within a share of the budget."""
        tally = self.tally(level)
        steps = tally.steps_per_path
        if not tally.paths and (
            known := [k for k, other in self.tallies.items() if other.paths and k < level]
        ):
            steps = self.tallies[max(known)].steps_per_path * 2.5 ** (level - max(known))
        return tally.paths + int(max(share * self.study.budget - self.study.spent, 0) / (_OVERHEAD * steps))

    def _first_paths(self, level: int) -> int:
        """Zero if the level is beyond the budget."""
        if self.fixed_paths:
            return self.fixed_paths if not self.history or self._affordable(level) >= self.fixed_paths else 0
        most = self._affordable(level)
        usual = int(np.clip(_FIRST_STEPS / self.tally(level).steps_per_path, _FIRST_PATHS / 4, _FIRST_PATHS))
        return (
            max(min(usual, most // 4), _FEWEST_PATHS, self.tally(level).paths) if most >= _FEWEST_PATHS else 0
        )

    def _run(self, level: int, paths: int) -> Outcome:
        fine, coarse, coarsest = (self.tally(level - k) for k in (0, 2, 4))
        self.study.settings.progress(f"paths: {paths:,} with steps of up to {fine.stepping.longest:.3g}")
        for tally, count in (
            (fine, paths),
            (coarse, paths),
            (coarsest, max(paths // 8, min(paths, _FIRST_PATHS))),
        ):
            tally.grow(count)
        order = self.study.dynamics.least_order(fine.stepping.adaptive)
        assessment = with_bias(fine.sampled(), coarse.sampled(), coarsest.sampled(), order)
        if not fine.blown_up and (coarse.blown_up or coarsest.blown_up > coarsest.paths / 100):
            assessment = dataclasses.replace(assessment, bias=assessment.bias + math.inf)
        if self.dt and level:
            self.tally(0).grow(paths)
            return self._outcome(against(self.tally(0).sampled(), assessment), self.tally(0), fine)
        return self._outcome(assessment, fine, coarse)

    def _outcome(self, assessment: Assessment, tally: Tally, coarser: Tally | None) -> Outcome:
        # A probability is uncertain even if no path, or every path, met its event.
        unseen = np.where(self.experiment.is_probability, tally.unseen(), 0)
        assessment = dataclasses.replace(assessment, tails=np.maximum(assessment.tails, unseen))
        scales = self.experiment.scales(tally.means)
        relative = np.nan_to_num(assessment.errors / scales, nan=0.0, posinf=math.inf)
        seconds = time.perf_counter() - self.began
        self.history.append({"work": self.study.spent, "seconds": seconds, "error": float(relative.max())})
        targets = (
            scales * self.study.tolerance
            if self.study.tolerance < math.inf
            else np.full_like(scales, math.inf)
        )
        return Outcome(assessment, tally, coarser, targets, self.history)

    def _plan(self, outcome: Outcome, level: int, paths: int) -> tuple[int, int] | None:
        """The next level and number of paths, or None to stop."""
        found, tally, targets = outcome.assessment, outcome.tally, outcome.targets
        binding = np.isfinite(targets) & np.isfinite(found.values) & ~(found.errors <= targets)
        if tally.blown_up or (binding & np.isinf(found.bias)).any():
            self.failures += 1 if tally.blown_up else 0.5
            return self._finer(level, 2) if self.failures <= 2 else None
        if not binding.any() or (tally.unfinished and not self.experiment.expects_unfinished):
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
        if paths and self._affordable(level + halvings) >= self.tally(level).paths:
            return level + halvings, paths
        return None
