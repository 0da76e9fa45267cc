"""Moments given no exit so far, survival, and the share of each exit, at a list of times."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike
from sympy import Expr

from fpsolve._answer import PATHS_PROBABILITY_FLOOR, Answer
from fpsolve._arrays import Array
from fpsolve._model.problem import Problem
from fpsolve._paths.driver.pack import Ends
from fpsolve._paths.estimation.experiment import Experiment
from fpsolve._paths.estimation.ladder import Outcome, estimate
from fpsolve._paths.estimation.moments import Moments
from fpsolve._paths.estimation.report import lost_share, report
from fpsolve._paths.estimation.tally import DEVIATIONS
from fpsolve._paths.pilots.course import PILOT_PATHS, checked_times, stops_for, survey
from fpsolve._paths.questions.density import SAMPLES
from fpsolve._paths.questions.exit_points import exit_arrays, kept_paths
from fpsolve._paths.questions.initial import InitialDensity
from fpsolve._paths.study import Study
from fpsolve._settings import Settings

_QUANTILES = (0.1, 0.5, 0.9)
_FEWEST_SURVIVORS = 30  # for moments to have a meaningful standard error


class _Evolution(Experiment):
    """For each time in turn, the features of the moments and then each exit's indicator."""

    def __init__(self, study: Study, times: Array, initial: Expr | None) -> None:
        self.study, self.times, self.moments = study, times, Moments(study.problem)
        self.stops, self.asked = stops_for(study, times)
        self.starts = None if initial is None else InitialDensity(study, initial)
        course = survey(study, self.stops, self.starts(PILOT_PATHS, (0,)) if self.starts else PILOT_PATHS)
        self.scale, self.cost = course.scale, course.cost
        x = np.ma.masked_invalid(study.coordinates.to_user(course.points[:, self.asked]))
        self.centres = np.where(x.mask.all(axis=0), study.start, np.ma.median(x, axis=0).filled(0))

        self.exits = len(study.problem.exit_names)
        shares = [f"probability[{name}]" for name in study.problem.exit_names]
        self.names = [*self.moments.names, "survival", *shares]
        leading = [*self.moments.leading, 0, *(self.moments.size + np.arange(self.exits))]
        self.leading = np.add.outer(np.arange(len(times)) * (self.moments.size + self.exits), leading).ravel()
        certain = not self.exits  # without exits, survival is 1
        self.is_probability = np.tile(
            [*self.moments.is_probability, not certain, *[True] * self.exits], len(times)
        )
        self.kept_paths = kept_paths(study) if self.exits else SAMPLES

    def features(self, ends: Ends) -> Array:
        x = self.study.coordinates.to_user(ends.points[:, self.asked])
        features = np.empty((len(self.times), self.moments.size + self.exits, len(x)))
        for k, row in enumerate(self.moments.rows(x, self.centres, self.times)):
            features[:, k] = row.T
        for k in range(self.exits):
            features[:, self.moments.size + k] = (features[:, 0] == 0) & (ends.outcomes == k)
        return features.reshape(-1, len(x))

    def quantities(self, means: Array) -> Array:
        by_time = means.reshape(*means.shape[:-1], len(self.times), -1)
        parts = [
            self.moments.quantities(by_time, self.centres),
            by_time[..., :1],
            by_time[..., self.moments.size :],
        ]
        return np.concatenate(parts, axis=-1).reshape(*means.shape[:-1], -1)

    def scales(self, means: Array) -> Array:
        """Only the last time binds."""
        last = means.reshape(len(self.times), -1)[-1]
        scales = np.full((len(self.times), len(self.names)), math.inf)
        shares = np.maximum([last[0], *last[self.moments.size :]], PATHS_PROBABILITY_FLOOR)
        scales[-1] = [*self.moments.scales(last, self.centres[-1]), *shares]
        # A state that no noise reaches has a variance of zero, up to rounding.
        return np.where(scales > 0, scales, math.inf).ravel()

    def keep(self, ends: Ends) -> dict[str, Array]:
        last = ends.points[:, -1]
        samples = {"samples": self.study.coordinates.to_user(last[~np.isnan(last[:, 0])])}
        return samples | (exit_arrays(self.study, ends) if self.exits else {})


def evolve(
    problem: Problem,
    times: ArrayLike,
    settings: Settings,
    initial: Expr | None = None,
    is_check: bool = False,
) -> Answer:
    study = Study(problem, settings, is_check=is_check)
    experiment = _Evolution(study, checked_times(times), initial)
    outcome = estimate(study, experiment)
    shape, names = (len(experiment.times), len(experiment.names)), experiment.names
    values, survival = outcome.assessment.values.reshape(shape), names.index("survival")

    # A path that was lost matters only from then on.
    lost = np.maximum(1 - values[:, survival:].sum(axis=1), 0) if lost_share(outcome) else np.zeros(shape[0])
    survivors = np.rint(values[:, survival] * outcome.tally.paths)
    scarce = survivors < min(_FEWEST_SURVIVORS, outcome.tally.paths)
    doubt = np.tile(lost[:, None], shape[1])
    doubt[(lost > 0.5 / outcome.tally.paths) | scarce, :survival] = math.inf
    reasons = []
    if scarce[-1]:
        reasons.append(
            f"Only {survivors[-1]:.0f} of {outcome.tally.paths:,} paths lasted: too few for moments."
        )
    last = (shape[0] - 1) * shape[1]
    answer = report(study, outcome, {name: last + k for k, name in enumerate(names)}, doubt.ravel(), reasons)

    errors = outcome.assessment.errors.reshape(shape) + doubt
    answer.arrays = outcome.tally.kept() | {"times": experiment.times}
    answer.arrays["samples"] = answer.arrays["samples"][:SAMPLES]
    for k, name in enumerate(names):
        answer.arrays |= {f"curve:{name}": values[:, k], f"curve_error:{name}": errors[:, k]}
    if experiment.exits:
        answer.arrays["exit_quantiles"] = _exit_quantiles(outcome)
    return answer


def _exit_quantiles(outcome: Outcome) -> Array:
    """Rows of level, time and error, for the levels that are surely reached."""
    rows = []
    for level in _QUANTILES:
        time, error = _quantile(outcome.tally.kept(), level)
        if outcome.coarser is not None:
            other, other_error = _quantile(outcome.coarser.kept(), level)
            is_coarser = outcome.coarser.stepping.longest > outcome.tally.stepping.longest
            gap = abs(other - time)
            error = (
                gap / 3 + math.hypot(4 * error, other_error) / 3 if is_coarser else gap + 1.5 * other_error
            )
        if math.isfinite(time + error):
            rows.append((level, time, error))
    return np.array(rows).reshape(-1, 3)


def _quantile(kept: dict[str, Array], level: float) -> tuple[float, float]:
    """Order statistics bracket a quantile, whatever the law."""
    times = np.sort(np.where(kept["exit_indices"] >= 0, kept["exit_times"], math.inf))
    margin = DEVIATIONS * math.sqrt(level * (1 - level) / len(times)) + 2 / len(times)
    if not margin < min(level, 1 - level):
        return math.nan, math.inf
    low, middle, high = (float(times[int((level + side * margin) * len(times))]) for side in (-1, 0, 1))
    return middle, max(high - middle, middle - low)
