"""A calibrated design as an estimator: one root of each ensemble, with all their branches, is one sample.

Samples are independent, so the jackknife, the allowance for heavy tails and the bound on the step's bias are
those of plain paths. Two things join the error: the arrivals that may have gone unseen at each target, and
what rates may do that no root has shown (`splitting.hazards`).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fpsolve._answer import Answer
from fpsolve._arrays import Array, Indices
from fpsolve._paths.driver.event_loop import Ends
from fpsolve._paths.estimation.batch_means import UNSEEN, Assessment
from fpsolve._paths.estimation.estimator import Estimator
from fpsolve._paths.estimation.refinement import Outcome, Refinement
from fpsolve._paths.estimation.report import lost_share, report
from fpsolve._paths.estimation.run import Part, Run
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.simulator import Stepping
from fpsolve._paths.splitting.calibration import Calibration
from fpsolve._paths.splitting.design import WINDOWS, Design
from fpsolve._paths.splitting.hazards import exit_chances, unsampled_jumps
from fpsolve._paths.splitting.levels import Pilot
from fpsolve._paths.splitting.question import Means, Question
from fpsolve._paths.splitting.splitter import Splitter, Trees, flattened, tally_shapes, unflattened
from fpsolve._supervision import deadline

_FIRST_FRACTION = 1 / 16  # with which refinement begins
# The mean square of the levels that its first step is to pass. The coarsest run passes 8 times as much.
_CHANGE = 0.7
_RESOLVING = 16  # first steps in a time that the question wants resolved
_RUNAWAY = 1000  # times the usual steps, after which a root splits no further
_TREND = 4.5  # standard errors between the two windows; noise gives that once in 100,000
_ATTEMPTS = 3
_KEPT = 4096  # roots, whose exits are drawn from


class _Splitting(Estimator):
    """The tallies are followed by each quantity's share of the arrivals and integrals, which has its tail.

    The quantities are followed by their changes from one window to the next.
    """

    def __init__(self, question: Question, design: Design, pilot: Pilot) -> None:
        self.question, self.design, self.pilot, count = question, design, pilot, len(question.quantities)
        is_exact = question.sampler.dynamics.is_exact
        wanted = pilot.fraction * _CHANGE / pilot.change if pilot.change and not is_exact else 1.0
        scales = [ensemble.cloud.scale for ensemble in design.ensembles]
        if not is_exact:
            wanted = min(wanted, question.shortest_time(design, pilot.means) / max(scales) / _RESOLVING)
        self.shortening = min(wanted / _FIRST_FRACTION, 1.0)
        self.scale = self.shortening * min(scales)
        repeats = [ensemble.repeats for ensemble in design.ensembles]
        self.cost = float(pilot.steps @ repeats) * (
            _FIRST_FRACTION if is_exact else pilot.fraction / self.shortening
        )
        self.stops = design.stops(0)[0][-1:]
        self._shapes = tally_shapes(question.sampler, design)
        self._size = len(design.ensembles) * sum(map(math.prod, self._shapes))
        self.leading = self._size + np.tile(np.arange(count), 2)
        self.is_probability = np.zeros(2 * count, dtype=bool)  # the unseen have another weight than 1
        self.reported = {quantity: k for k, quantity in enumerate(question.quantities)}
        self.kept_paths, self._integral_weights = _KEPT, question.integral_weights(design, pilot.means)

    def of_trees(self, trees: list[Trees]) -> Array:
        arrivals = np.array([each.tallies.climbs[..., 0] for each in trees])
        shares = np.einsum("ert,etq->qr", arrivals, self.pilot.weights)
        integrals = [
            (each.tallies.integrals - mean.integrals).sum(axis=1)
            for each, mean in zip(trees, self.pilot.means, strict=True)
        ]
        shares += np.einsum("eri,eiq->qr", integrals, self._integral_weights)
        return np.vstack([flattened([each.tallies for each in trees]), shares])

    def features(self, ends: Ends) -> Array:
        raise TypeError("splitting has trees for paths")

    def keep(self, ends: Ends) -> dict[str, Array]:
        raise TypeError("splitting has trees for paths")

    def tallies(self, means: Array) -> Means:
        return unflattened(means[: self._size], self._shapes)

    def values(self, means: Array) -> Array:
        if means.ndim > 1:
            return np.array([self.values(row) for row in means])
        tallies, design = self.tallies(means), self.design
        values = self.question.values(design, tallies)
        if not design.wells:
            return np.r_[values, np.zeros(len(values))]
        early, late = (self.question.values(design, tallies, slice(k, k + 1)) for k in (1, 2))
        changes = (late - early) / (abs(late) + abs(early))
        return np.r_[values, np.where(np.isnan(early) & ~np.isnan(late), 1.0, changes)]

    def scales(self, means: Array) -> Array:
        tallies = self.tallies(means)
        scales = self.question.scales(self.design, tallies, self.question.values(self.design, tallies))
        return np.r_[scales, np.full(len(scales), math.inf)]

    def unseen(self, means: Array, roots: int) -> Array:
        """Arrivals come in families, of up to about one for each level."""
        design, tallies = self.design, self.tallies(means)
        sampler, counts = self.question.sampler, roots * np.array([each.repeats for each in design.ensembles])

        def missed(origin: int, level: int) -> float:
            return UNSEEN * (1 + level) * 2.0**-level / counts[origin]

        beyond = np.array(
            [missed(k, e.farthest_level(design.favourite)) for k, e in enumerate(design.ensembles)]
        )
        weights = beyond[:, None] * exit_chances(sampler, design)
        for (origin, target), _ in np.ndenumerate(weights):
            ensemble = design.ensembles[origin]
            if ensemble.own(target) or not tallies[origin].climbs[target, 0]:
                weights[origin, target] = missed(origin, ensemble.last_level(target, design.favourite))
        weights += unsampled_jumps(sampler, design, tallies, counts, beyond)[:, None]  # to any target
        errors = self.question.unseen(design, tallies, weights * design.is_possible)
        return np.r_[np.nan_to_num(errors, nan=math.inf, posinf=math.inf), np.zeros(len(errors))]


class _Run(Run):
    estimator: _Splitting

    def __init__(
        self, sampler: Sampler, estimator: _Splitting, stepping: Stepping, stream: tuple[int, ...]
    ) -> None:
        super().__init__(sampler, estimator, stepping, stream)
        own = (
            replace(stepping, fraction=stepping.fraction * estimator.shortening)
            if stepping.adaptive
            else stepping
        )
        self.splitter = Splitter(sampler, estimator.design, own, stream, _RUNAWAY * self.steps_per_path)

    def _run(self, first: int, count: int, batches: int, halt: Indices) -> Part:
        trees = self.splitter.run(first, count, halt)
        features = self.estimator.of_trees(trees)
        edges = np.unique(np.arange(batches + 1) * count // batches)
        strays = np.vstack([each.findings.strays for each in trees])
        exits = np.stack([each.findings.exits for each in trees], axis=1)
        return Part(
            sizes=np.diff(edges),
            sums=np.add.reduceat(features, edges[:-1], axis=1).T,
            largest=np.maximum.reduceat(abs(features), edges[:-1], axis=1).T,
            steps=sum(int(each.steps.sum()) for each in trees),
            blown_up=int(np.any([each.blown_up for each in trees], axis=0).sum()),
            unfinished=int(np.any([each.stalled for each in trees], axis=0).sum()),
            kept={"strays": strays[strays[:, -1] > 0][:8], "exits": exits[: count * (first < _KEPT)]},
        )


class _Refinement(Refinement):
    estimator: _Splitting

    def new_run(self, stepping: Stepping, stream: tuple[int, ...]) -> Run:
        return _Run(self.sampler, self.estimator, stepping, stream)

    def coarsest(self, level: int, paths: int, order: float) -> tuple[Run, Assessment]:
        """So long a step would pass too many levels at once. It is extrapolated from one half as long."""
        (run := self.run(level - 3)).grow(paths // 2)
        near, far, factor = self.run(level - 2).sampled(), run.sampled(), 2**order + 1
        values = near.values + factor * (far.values - near.values)
        return run, replace(far, values=values, standard_errors=factor * far.standard_errors)

    def _outcome(self, assessment: Assessment, run: Run, compared: Run | None) -> Outcome:
        tails = np.where(assessment.values == 0, 0, assessment.tails) + self.estimator.unseen(
            run.means, run.paths
        )
        return super()._outcome(replace(assessment, tails=tails), run, compared)


@dataclass(frozen=True)
class Estimated:
    answer: Answer
    design: Design
    means: Means
    exits: Array  # (roots, ensembles, columns), as in `Findings`


def by_splitting(calibration: Calibration) -> Estimated:
    """It begins again if paths stray into another well, and with a longer burn-in if the windows differ."""
    question, sampler, count = calibration.question, calibration.sampler, len(calibration.question.quantities)
    for attempt in range(_ATTEMPTS):
        pilot, design = calibration.tuned(calibration.calibrated()), calibration.design
        estimator = _Splitting(
            question, replace(design, start_stops=design.start_stops * (64 if design.wells else 1)), pilot
        )
        with np.errstate(all="ignore"):
            outcome = _Refinement(sampler, estimator, _ATTEMPTS + attempt).refine()
        found, means, reason = outcome.run.sampled(), estimator.tallies(outcome.run.means), None
        is_bound = np.isfinite(outcome.targets[:count])
        if (is_bound & (abs(found.values) > _TREND * found.standard_errors + 1e-6)[count:]).any():
            reason = f"The rates were still changing at t = {design.burn_in * WINDOWS[-1]:.3g}."
            design.burn_in *= 4
        if not outcome.is_cut_short and calibration.take_in(outcome.run.kept()["strays"]):
            reason = "Some paths found a further well, which may hold them for long."
        elif design.wells and len(means) > len(design.wells) and means[-1].survivors:
            reason = "Some paths from the start neither left nor came to a well."
        if not reason or outcome.is_cut_short or sampler.spent > sampler.budget / 2:
            break
    if not sampler.settings.is_nested:
        deadline.secure()
    return _reported(estimator, outcome, means, reason)


def _reported(estimator: _Splitting, outcome: Outcome, means: Means, reason: str | None) -> Estimated:
    question, design, found = estimator.question, estimator.design, outcome.assessment
    estimator.reported = {
        q: k
        for q, k in estimator.reported.items()
        if question.is_reported(q, found.values[k], found.errors[k])
    }
    extra_errors = np.full(len(found.values), math.inf if reason or lost_share(outcome) else 0.0)
    answer = report(question.sampler, outcome, extra_errors, [reason] if reason else [])
    exits, answer.arrays = answer.arrays["exits"], {}
    answer.details["splitting"] = {
        "wells": [question.sampler.coordinates.to_user(well.heart).tolist() for well in design.wells],
        "routes": sum(len(c.nodes) for ensemble in design.ensembles for c in ensemble.coordinates),
        "levels": max(int(e.levels(c, design.favourite)[-1]) for e in design.ensembles for c in e.coordinates)
        if any(e.coordinates for e in design.ensembles)
        else 0,
    }
    answer.details |= {"burn_in": float(design.burn_in)} if design.wells else {}
    return Estimated(answer, estimator.design, means, exits)
