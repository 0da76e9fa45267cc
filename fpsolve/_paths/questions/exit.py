"""The exit time, the probability of each exit, and integrals until then."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import sympy

from fpsolve._answer import PATHS_PROBABILITY_FLOOR, Answer, Estimate
from fpsolve._arrays import Array, Mask
from fpsolve._model.parse.namespace import is_condition
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import tolerance_scales
from fpsolve._paths.driver.pack import Ends
from fpsolve._paths.estimation.experiment import Experiment
from fpsolve._paths.estimation.ladder import estimate
from fpsolve._paths.estimation.report import blind, lost_share, report
from fpsolve._paths.kernel.layout import BLOWN_UP, RUNNING
from fpsolve._paths.pilots.leaving import Leaving, leave, trap
from fpsolve._paths.questions.exit_points import exit_arrays, kept_paths
from fpsolve._paths.study import Study
from fpsolve._settings import Settings


def _names(problem: Problem) -> list[str]:
    probabilities = [f"probability[{name}]" for name in problem.exit_names]
    return ["mean_time", "std_time", *probabilities, *(f"integral[{name}]" for name in problem.observables)]


class _Exit(Experiment):
    """The features are the time less a centre, its square, each exit's indicator, and the integrals."""

    ends_at_last_stop = False

    def __init__(self, study: Study, leaving: Leaving) -> None:
        self.study, self.names, self.scale = study, _names(study.problem), leaving.scale
        times = leaving.ends.times
        self.escape = leaving.escape if leaving.escape.is_certain else None
        self.expects_unfinished = bool(self.escape) or not leaving.all_left
        if self.escape:
            limit = max(2 * self.escape.since, 4 * times[leaving.ends.outcomes >= 0].max(initial=0))
        elif leaving.all_left:
            limit = max(50 * times.max(), 1e5 * self.scale)
        else:
            limit = min(8 * max(times[leaving.ends.outcomes >= 0].max(), self.scale), leaving.horizon)
        self.stops = np.array([limit])
        self.centre = float(np.minimum(times, limit).mean())
        self.cost = 2 * self.centre / self.scale
        self.leading = np.arange(len(self.names))
        self.is_probability = np.array([name.startswith("probability[") for name in self.names])
        self.kept_paths = kept_paths(study)

    def fates(self, ends: Ends) -> tuple[Mask, Mask]:
        unknown = ~self.escape.gone(ends) if self.escape else True
        return (ends.outcomes == BLOWN_UP) & unknown, (ends.outcomes == RUNNING) & unknown

    def features(self, ends: Ends) -> Array:
        offsets = ends.times - self.centre
        exits = [ends.outcomes == k for k in range(len(self.study.problem.exit_names))]
        return np.array([offsets, offsets * offsets, *exits, *ends.integrals.T])

    def quantities(self, means: Array) -> Array:
        values = means[..., : len(self.names)].copy()
        values[..., 1] = np.sqrt(np.maximum(means[..., 1] - means[..., 0] ** 2, 0))
        values[..., 0] += self.centre
        return values

    def scales(self, means: Array) -> Array:
        values = dict(zip(self.names, self.quantities(means), strict=True))
        sizes = dict(zip(self.names[::-1], means[len(self.names) :][::-1], strict=False))
        scales = np.array(
            list(tolerance_scales(self.study.problem, values, sizes, PATHS_PROBABILITY_FLOOR).values())
        )
        if not self.study.dynamics.columns:
            scales[1] = scales[0]
        return np.where(self.expects_unfinished & ~self.is_probability, math.inf, scales)

    def keep(self, ends: Ends) -> dict[str, Array]:
        return exit_arrays(self.study, ends)


def exit(
    problem: Problem,
    settings: Settings,
    is_check: bool = False,
    expected: Mapping[str, Estimate] | None = None,
) -> Answer:
    observables = problem.observables.values()
    sizes = [o if is_condition(o) else sympy.Abs(o, evaluate=False) for o in observables]
    study = Study(problem, settings, integrands=(*observables, *sizes), is_check=is_check)
    unknown = dict.fromkeys(_names(problem), math.nan)
    expected_time = expected["mean_time"].value if expected and "mean_time" in expected else 0.0
    leaving = leave(study, expected_time)
    if not (leaving.ends.outcomes >= 0).any() and not leaving.escape.is_certain:
        return _none_left(study, leaving, unknown)

    experiment = _Exit(study, leaving)
    if experiment.escape:
        return _with_escape(study, experiment)
    if expected_time == math.inf:
        return blind(study, unknown, "The paths cannot tell whether the mean time is infinite.")
    place = trap(study, leaving) if leaving.all_left and not study.by_hand else None
    outcome = estimate(study, experiment)
    tally, reasons = outcome.tally, []
    if tally.unfinished:
        reasons.append(
            f"{tally.unfinished:,} of {tally.paths:,} paths were still running "
            f"at t = {experiment.stops[0]:.3g}, so mean_time is only a lower bound, and may be infinite."
        )
    elif place:
        reasons.append(
            f"Every path left, but one that noise carries to {place} stays far longer, perhaps for ever. "
            "That is too rare to sample, and may dominate mean_time."
        )
    lost = lost_share(outcome)
    doubt = np.where(experiment.is_probability, lost, math.inf if lost or reasons else 0.0)
    answer = report(study, outcome, {name: k for k, name in enumerate(experiment.names)}, doubt, reasons)
    answer.arrays = tally.kept()
    return answer


def _with_escape(study: Study, experiment: _Exit) -> Answer:
    outcome = estimate(study, experiment)
    tally, lost = outcome.tally, lost_share(outcome)
    shares = {name: k for k, name in enumerate(experiment.names) if experiment.is_probability[k]}
    reasons = []
    if any(outcome.assessment.errors[k] + lost > outcome.targets[k] for k in shares.values()) and lost:
        reasons.append(
            f"{tally.unfinished:,} of {tally.paths:,} paths were still running, and may yet leave."
        )
    if study.problem.observables:
        reasons.append("The paths cannot integrate an observable over an infinite time.")
    answer = report(study, outcome, shares, np.full(len(experiment.names), lost), reasons)
    answer.estimates = (
        dict.fromkeys(experiment.names, Estimate(math.nan, math.inf))
        | dict.fromkeys(["mean_time", "std_time"], Estimate(math.inf, 0.0))
        | answer.estimates
    )
    never = max(1 - sum(answer.estimates[name].value for name in shares) - lost, 0)
    answer.notes.append(f"{never:.1%} of the paths were absorbed or ran away, and never leave.")
    answer.arrays = tally.kept()
    return answer


def _none_left(study: Study, leaving: Leaving, unknown: dict[str, float]) -> Answer:
    ends = leaving.ends
    blown_up = int((ends.outcomes == BLOWN_UP).sum())
    values = {name: 0.0 if name.startswith("probability[") else value for name, value in unknown.items()}
    answer = blind(
        study,
        values | {"mean_time": ends.times.mean()},
        f"None of {len(ends.times):,} paths had left by t = {leaving.horizon:.3g}"
        + (f", and {blown_up:,} blew up" if blown_up else "")
        + ", so mean_time is only a lower bound. Exits this rare need --method pde.",
    )
    answer.arrays = exit_arrays(study, ends)
    answer.details |= {
        "paths": len(ends.times),
        "blown_up": blown_up,
        "still_running": len(ends.times) - blown_up,
    }
    return answer
