"""The stationary law, from time averages along many independent paths."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fpsolve._answer import Answer
from fpsolve._arrays import Array
from fpsolve._model.problem import Problem
from fpsolve._paths.driver.pack import Ends
from fpsolve._paths.estimation.experiment import Experiment
from fpsolve._paths.estimation.ladder import Outcome, estimate
from fpsolve._paths.estimation.moments import Moments
from fpsolve._paths.estimation.report import blind, lost_share, report
from fpsolve._paths.pilots.settling import Settled, settle, standardiser
from fpsolve._paths.study import Study
from fpsolve._settings import Settings

SAMPLES = 20_000
_STOPS = 64
_MOST_STOPS = 4096
_TREND = 5.0  # standard errors between the two halves of the run that mean it had not settled
_ATTEMPTS = 3


class _Stationary(Experiment):
    """After a burn-in of half the horizon, each path is averaged over twice the horizon.

    It gives four samples, as far apart as the burn-in is long. Further features compare the two
    halves of that time: a sharper test of settling than the pilot's.
    """

    def __init__(self, study: Study, settled: Settled) -> None:
        self.study, self.moments = study, Moments(study.problem)
        # Where the slowest change takes many steps, more frequent looks cost little and average the rest.
        most = min(settled.horizon / settled.scale / 2, _MOST_STOPS / len(study.start))
        self.thinning = max(int(most) // 4, _STOPS // 4)
        gap = settled.horizon / (2 * self.thinning)
        self.scale = gap / math.ceil(gap / settled.scale)
        if dt := study.settings.dt:
            gap = dt * math.ceil(gap / dt)
        self.stops = gap * np.arange(self.thinning, 5 * self.thinning, dtype=float)
        self.cost = max(settled.cost, 1 / self.scale) * self.stops[-1]
        self.centre = np.median(study.coordinates.to_user(settled.cloud), axis=0)
        self.standardised = standardiser(settled.cloud)
        self.trends = slice(len(self.moments.names), None)
        extra = 2 * len(study.start)
        self.leading = np.concatenate([self.moments.leading, self.moments.size + np.arange(extra)])
        self.is_probability = np.pad(self.moments.is_probability, (0, extra))
        self.kept_paths = SAMPLES // 4

    def features(self, ends: Ends) -> Array:
        x = self.study.coordinates.to_user(ends.points)
        averages = [row.mean(axis=1) for row in self.moments.rows(x, self.centre)]
        z = np.nan_to_num(self.standardised(ends.points[:, :: self.thinning // 8]))
        half = z.shape[1] // 2
        return np.array([*averages, *(z[:, -half:] - z[:, :half]).mean(axis=1).T])

    def quantities(self, means: Array) -> Array:
        return np.concatenate(
            [self.moments.quantities(means, self.centre), means[..., self.moments.size :]], axis=-1
        )

    def scales(self, means: Array) -> Array:
        extra = len(means) - self.moments.size
        return np.pad(self.moments.scales(means, self.centre), (0, extra), constant_values=math.inf)

    def keep(self, ends: Ends) -> dict[str, Array]:
        u = ends.points[:, self.thinning - 1 :: self.thinning].reshape(-1, ends.points.shape[2])
        return {"samples": self.study.coordinates.to_user(u[~np.isnan(u[:, 0])])}

    def drifting_state(self, outcome: Outcome) -> str | None:
        found = outcome.tally.sampled()
        drifting = abs(found.values[self.trends]) > _TREND * found.standard_errors[self.trends]
        states = self.study.problem.states
        return states[drifting.argmax() % len(states)] if drifting.any() else None


def density(problem: Problem, settings: Settings, is_check: bool = False) -> Answer:
    study = Study(problem, settings, with_exits=False, is_check=is_check)
    settled = settle(study)
    if settled.failure:
        return _unsettled(study, settled, settled.failure)
    for attempt in range(_ATTEMPTS):
        experiment = _Stationary(study, settled)
        outcome = estimate(study, experiment, attempt)
        state = experiment.drifting_state(outcome)
        if state is None or lost_share(outcome) or study.spent > study.budget / 5:
            break
        settled = replace(settled, horizon=4 * settled.horizon)
    reasons = []
    if state and not lost_share(outcome):
        reasons.append(
            f"The law of {state} was still changing at t = {experiment.stops[-1]:.3g}, and may never settle."
        )
    doubt = np.full(len(experiment.leading), math.inf if reasons or lost_share(outcome) else 0.0)
    answer = report(
        study, outcome, {name: k for k, name in enumerate(experiment.moments.names)}, doubt, reasons
    )
    answer.details["burn_in"] = float(experiment.stops[0])
    if not doubt.any():
        answer.arrays["samples"] = outcome.tally.kept()["samples"][:SAMPLES]
    return answer


def _unsettled(study: Study, settled: Settled, reason: str) -> Answer:
    """The moments of the pilot's paths, with no claim to accuracy."""
    moments, x = Moments(study.problem), study.coordinates.to_user(settled.cloud)
    with np.errstate(all="ignore"):
        means = np.array([row.mean() for row in moments.rows(x[None], x[0])])
        return blind(study, dict(zip(moments.names, moments.quantities(means, x[0]), strict=True)), reason)
