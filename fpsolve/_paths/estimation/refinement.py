"""Add paths and shorten the step until every error is within its tolerance, or the budget ends.

    error = 3.29 s / √N + tails + c h^p,    at a cost of N / h

The cost is least when the bias has the share 1 / (2p + 1) of the error, and so N ~ h^(-2p), as in Duffie and
Glynn (1995), "Efficient Monte Carlo simulation of security prices", Annals of Applied Probability 5. So h is
halved until the bias has about a third of the tolerance, and then N grows by (noise / (tolerance - bias))².

The sizes of the first runs and the factors by which they grow are tuned. They trade the number of rounds
against steps that prove needless, and are no part of the formula for the error.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fpsolve._arrays import Array
from fpsolve._errors import SolverError
from fpsolve._parallel import serial_blas
from fpsolve._paths.estimation.batch_means import UNSEEN, Assessment, growth_for
from fpsolve._paths.estimation.bias import against, with_bias
from fpsolve._paths.estimation.estimator import Estimator
from fpsolve._paths.estimation.run import Run
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.simulator import Stepping
from fpsolve._supervision import deadline, progress

# A step is 2^-level of the time scale. At the first level, the coarsest run steps by the whole of it.
_FIRST_LEVEL, _LAST_LEVEL = 4, 20
_FIRST_PATHS, _FEWEST_PATHS = 2048, 64  # 16 to each group; the fewest leave half of the groups empty
_FIRST_STEPS = 2e7  # of all those paths, beyond which fewer of them begin
_BIAS_SHARE = 0.35  # of the tolerance: a third, for p = 1
_OVERHEAD = 1.3  # 1 + 1/4 + 1/16, with the coarser runs
_ROUNDINGS = 10  # of these is the least error that is asked for, since no step and no path can reduce one
_OF_THE_TIME = 0.5  # that is left, for which a round is planned, since one that overruns is lost


@dataclass
class Outcome:
    assessment: Assessment
    run: Run  # the run that gave the values
    compared: Run | None  # the run with the next step, which is finer if the user gave the step
    targets: Array  # the errors that the tolerance allows
    history: list[dict[str, float]]
    error: float = math.inf  # the worst relative one
    is_cut_short: bool = False  # by the time limit


def estimate(sampler: Sampler, estimator: Estimator, attempt: int = 0) -> Outcome:
    """Each attempt at a question has streams of its own."""
    with serial_blas(), np.errstate(all="ignore"):
        outcome = Refinement(sampler, estimator, attempt).refine()
    if not sampler.settings.is_nested:
        deadline.secure()
    return outcome


class Refinement:
    def __init__(self, sampler: Sampler, estimator: Estimator, attempt: int) -> None:
        self.sampler, self.estimator, self.attempt = sampler, estimator, attempt
        self.dt = None if sampler.dynamics.is_exact else sampler.settings.dt
        self.fixed_paths = sampler.settings.paths
        self.runs: dict[int, Run] = {}
        self.history: list[dict[str, float]] = []
        self.began = time.perf_counter()
        self.failures = 0.0
        self.pace = 0.0  # seconds for each step in the last round, by this rank's clock

    def run(self, level: int) -> Run:
        """With a step given by hand, that step is level 0."""
        if level not in self.runs:
            stepping = Stepping(self.estimator.scale, 2.0**-level)
            if self.dt:
                stepping = Stepping(self.dt * 2.0**-level, adaptive=False)
            # The 8 keeps the stream's number positive, since coarser runs have levels down to -4.
            self.runs[level] = self.new_run(stepping, (1, self.attempt, level + 8))
        return self.runs[level]

    def new_run(self, stepping: Stepping, stream: tuple[int, ...]) -> Run:
        return Run(self.sampler, self.estimator, stepping, stream)

    def refine(self) -> Outcome:
        best = None
        try:
            for outcome in self._rounds():
                if best is None or not best.error < outcome.error:
                    best = outcome
                    self._show(best)
        except deadline.OutOfTime:
            if best is None:
                raise
            return replace(best, is_cut_short=True)
        return outcome

    def _rounds(self) -> Iterator[Outcome]:
        level, paths = self._first_round()
        following: tuple[int, int] | None = level, paths
        while following:
            level, wanted = following
            paths = self._in_time(level, wanted)
            yield (outcome := self._run(level, paths))
            if paths < wanted and self.fixed_paths:
                continue
            following = None if self.sampler.is_manual else self._plan(outcome, level, paths)

    def _first_round(self) -> tuple[int, int]:
        level = 0 if self.sampler.is_manual else _FIRST_LEVEL
        if self.dt and not self.sampler.is_manual:
            shortest_gap = np.diff(self.estimator.stops, prepend=0)[-1]
            # The coarsest run must still step within the time scale, and between stops.
            level = max(0, math.ceil(math.log2(16 * self.dt / min(self.estimator.scale, shortest_gap))))
        paths = self._first_paths(level)
        if self.fixed_paths and self.sampler.settings.max_steps:  # the default budget yields to --paths
            paths = self.fixed_paths = min(paths, self._affordable(level))
        if not paths:
            raise SolverError(
                f"one path takes about {self.run(level).steps_per_path:.1e} steps, too many for the "
                f"budget of {self.sampler.budget:.1e}. Raise --max-steps, or ask about a shorter time."
            )
        return level, paths

    def _in_time(self, level: int, wanted: int) -> int:
        """The paths for a round that the time limit lets finish. The first is small, to learn the pace."""
        if not deadline.is_set():
            return wanted
        if not self.history:
            return min(wanted, _FIRST_PATHS)
        done = self.run(level).paths
        more = _OF_THE_TIME * deadline.affordable(self.pace * _OVERHEAD * self._steps_per_path(level))
        if done + more >= wanted:
            return wanted
        if more < max(0.1 * done, _FEWEST_PATHS):
            raise deadline.giving_up()
        return done + int(more)

    def _show(self, outcome: Outcome) -> None:
        """The first quantity, and the one that is furthest from its tolerance."""
        found, names = outcome.assessment, {k: q.name for q, k in self.estimator.reported.items()}
        if self.sampler.settings.is_nested or self.sampler.is_check or not names:
            return
        excess = np.nan_to_num(found.errors / outcome.targets)
        errors = np.where(outcome.run.blown_up + outcome.run.unfinished, math.inf, found.errors)
        shown = dict.fromkeys([next(iter(names)), max(names, key=excess.__getitem__)])
        progress.best((names[k], found.values[k], errors[k]) for k in shown)

    def _steps_per_path(self, level: int) -> float:
        run = self.run(level)
        if not run.paths and (known := [k for k, other in self.runs.items() if other.paths and k < level]):
            # Halving the fraction doubles the steps, and lowers the floors near boundaries too.
            return self.runs[max(known)].steps_per_path * 2.5 ** (level - max(known))
        return run.steps_per_path

    def _affordable(self, level: int, share: float = 1.0) -> int:
        """The most paths that a level can have, within a share of the budget."""
        run, steps = self.run(level), self._steps_per_path(level)
        steps *= 1 if self.sampler.settings.max_steps else self.estimator.burden
        return run.paths + int(max(share * self.sampler.budget - self.sampler.spent, 0) / (_OVERHEAD * steps))

    def _first_paths(self, level: int) -> int:
        """Zero if the level is beyond the budget."""
        if self.fixed_paths:
            return self.fixed_paths if not self.history or self._affordable(level) >= self.fixed_paths else 0
        most = self._affordable(level)
        usual = int(np.clip(_FIRST_STEPS / self.run(level).steps_per_path, _FIRST_PATHS / 4, _FIRST_PATHS))
        paths = max(min(usual, most // 4), _FEWEST_PATHS, self.run(level).paths)
        return paths if most >= _FEWEST_PATHS else 0

    def _run(self, level: int, paths: int) -> Outcome:
        fine = self.run(level)
        progress.report(f"paths: {paths:,} {self.sampler.pace(fine.stepping)}")
        began, spent = deadline.clock(), self.sampler.spent
        outcome = self._sampled(level, paths)
        self.pace = (deadline.clock() - began) / max(self.sampler.spent - spent, 1)
        return outcome

    def _sampled(self, level: int, paths: int) -> Outcome:
        (fine := self.run(level)).grow(paths)
        if self.sampler.is_manual or self.sampler.dynamics.is_exact:
            return self._outcome(fine.sampled(), fine, None)
        (coarse := self.run(level - 2)).grow(
            max(int(paths * self.estimator.coarse_share), min(paths, _FIRST_PATHS))
        )
        order = self.sampler.dynamics.least_order(fine.stepping.adaptive)
        coarsest, farthest = self.coarsest(level, paths, order)
        assessment = with_bias(
            fine.sampled(), coarse.sampled(), farthest, order, len(self.estimator.reported)
        )
        if not fine.blown_up and (coarse.blown_up or coarsest.blown_up > coarsest.paths / 100):
            assessment = replace(assessment, bias=assessment.bias + math.inf)
        if self.dt and level:
            self.run(0).grow(paths)
            return self._outcome(against(self.run(0).sampled(), assessment), self.run(0), fine)
        return self._outcome(assessment, fine, coarse)

    def coarsest(self, level: int, paths: int, order: float) -> tuple[Run, Assessment]:
        """With a step 16 times as long."""
        run = self.run(level - 4)
        run.grow(max(paths // 8, min(paths, _FIRST_PATHS)))  # its change counts for a 48th at order 1
        return run, run.sampled()

    def _outcome(self, assessment: Assessment, run: Run, compared: Run | None) -> Outcome:
        # A probability is uncertain even if no path, or every path, met its event.
        unseen = self.estimator.rarest() * UNSEEN / run.paths
        rounding = self.estimator.rounding(run.means)
        assessment = replace(assessment, tails=np.maximum(assessment.tails, unseen) + rounding)
        scales = np.maximum(self.estimator.scales(run.means), _ROUNDINGS * rounding / self.sampler.tolerance)
        relative = np.nan_to_num(assessment.errors / scales, nan=0.0, posinf=math.inf)
        seconds = time.perf_counter() - self.began
        worst = float(relative.max())
        self.history.append({"work": self.sampler.spent, "seconds": seconds, "error": worst})
        targets = np.where(self.sampler.tolerance < math.inf, scales * self.sampler.tolerance, math.inf)
        return Outcome(
            assessment, run.snapshot(), compared and compared.snapshot(), targets, self.history, worst
        )

    def _plan(self, outcome: Outcome, level: int, paths: int) -> tuple[int, int] | None:
        """The next level and number of paths, or None to stop."""
        found, run, targets = outcome.assessment, outcome.run, outcome.targets
        binding = np.isfinite(targets) & np.isfinite(found.values) & ~(found.errors <= targets)
        if run.blown_up or (binding & np.isinf(found.bias)).any():
            # Twice, or four times if only a coarser run failed, try a step a quarter as long.
            self.failures += 1 if run.blown_up else 0.5
            return self._finer(level, 2) if self.failures <= 2 else None
        if run.unfinished and not self.estimator.expects_unfinished:
            return None
        if not binding.any():
            fewest = min(self.estimator.fewest_paths, self._affordable(level, 0.2))
            return (level, fewest) if fewest > paths and not self.fixed_paths else None
        visible = binding & np.isfinite(found.errors)
        bias, targets = (found.certain_bias + 0 * binding)[visible], targets[visible]
        noise = found.errors[visible] - bias
        allowed = _BIAS_SHARE * (np.maximum(targets, noise) if self.fixed_paths else targets)
        excess = (bias / allowed).max(initial=0)
        # At the default scheme's order, each halving gains a factor of 4.
        if excess > 1 and (finer := self._finer(level, max(int(min(math.log(excess, 4), 3)), 1))):
            return finer
        if self.fixed_paths:
            return None
        # Where the bias takes most of the tolerance or all of it, there is little use in less noise than
        # that.
        room = np.maximum(targets - bias, np.where(bias < targets, 0.3 * targets, bias))
        rare = np.minimum(self.estimator.rarest() * UNSEEN / paths, found.tails)[visible]
        # A variance from 128 groups is off by 13%.
        growth: float = 1.15 * growth_for(noise - rare, rare, room).max(initial=0)
        if growth < 1 and (bias >= targets).any():
            return None
        # What is hopeless gets only part of the budget, and a tail that looks heavy still less.
        most = self._affordable(level, 1.0 if growth * paths <= self._affordable(level) else 0.2)
        if not visible.any():
            growth, most = 8, min(self._affordable(level, 0.05), 1 << 23)
        # A large growth is taken in stages, since more paths may first show a bias.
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
