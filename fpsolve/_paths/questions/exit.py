"""The exit time τ, the probability of each exit, and integrals until then, as means over independent paths.

    E[τ],    (E[τ²] - E[τ]²)^½,    P(X(τ) in exit k),    E[∫₀^τ f(X(t)) dt]

By Dynkin's formula these solve the boundary value problems that the finite elements take: Øksendal (2003),
Stochastic Differential Equations, chapters 7 and 9. A path that is still running at the time limit counts
with that time, and the errors that it could alter are widened.
"""

from __future__ import annotations

import math

import numpy as np
import sympy

from fpsolve._answer import Answer, Estimate
from fpsolve._arrays import TINY, Array, Mask
from fpsolve._dynamics.claims.claim import Cause, Claim, Evidence, Finding, Observation
from fpsolve._errors import SolverError
from fpsolve._model.parse.namespace import is_condition
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import (
    MEAN_TIME,
    STD_TIME,
    ExitProbability,
    Integral,
    MeanTimeGiven,
    QuantityOfInterest,
    scales,
)
from fpsolve._paths.driver.event_loop import Ends
from fpsolve._paths.estimation.estimator import PATH_ROUNDING, SUM_ROUNDING, Estimator
from fpsolve._paths.estimation.refinement import Outcome, estimate
from fpsolve._paths.estimation.report import inconclusive, lost_share, report
from fpsolve._paths.kernel.layout import BLOWN_UP, RUNNING
from fpsolve._paths.pilots.escape import has_escaped
from fpsolve._paths.pilots.exit_time import ExitPilot, exit_pilot, trap
from fpsolve._paths.pilots.noiseless import has_fixed_exit_time
from fpsolve._paths.pilots.transient import stops_for
from fpsolve._paths.questions import rare_exit as rare
from fpsolve._paths.questions.exit_points import exit_arrays, kept_paths
from fpsolve._paths.sampler import Expected, Sampler
from fpsolve._settings import Settings

_NO_SPLITTING = "Splitting sees rarer exits, but takes no delay, no t and no --paths."
_FEWEST = 30  # paths that take an exit, for their mean time to have a meaningful standard error


def _quantities(problem: Problem) -> list[QuantityOfInterest]:
    probabilities = map(ExitProbability, problem.exit_names)
    return [MEAN_TIME, STD_TIME, *probabilities, *map(Integral, problem.observables)]


class _Exit(Estimator):
    """The features are the time less a centre, its square, each exit's indicator, and the integrals.

    Those of the observables' sizes follow, and then the time on the paths that take each exit.
    """

    ends_at_last_stop = False

    def __init__(self, sampler: Sampler, pilot: ExitPilot) -> None:
        self.sampler, self.quantities, self.scale = sampler, _quantities(sampler.problem), pilot.scale
        times = pilot.ends.times
        self.escape = pilot.escape if pilot.escape.is_certain else None
        self.expects_unfinished = bool(self.escape) or not pilot.all_left
        # The time limit is a tuned multiple of what the pilot saw. Where all paths leave, a long one is free.
        if self.escape:
            limit = max(2 * self.escape.since, 4 * times[pilot.ends.outcomes >= 0].max(initial=0))
        elif pilot.all_left:
            limit = max(50 * times.max(), 1e5 * self.scale)
        else:
            limit = min(8 * max(times[pilot.ends.outcomes >= 0].max(), self.scale), pilot.horizon)
        # Steps end where a coefficient jumps, for as long as many paths last.
        early = stops_for(sampler, np.array([min(4 * times.max(), limit)]))[0][:-1]
        self.stops = np.append(early, limit)
        self.centre = float(np.minimum(times, limit).mean())
        self.cost = 2 * self.centre / self.scale
        self.exits, count = len(sampler.problem.exit_names), len(self.quantities)
        self.leading = np.r_[:count, count + len(sampler.problem.observables) + np.arange(self.exits)]
        self.is_probability = np.pad(
            [quantity.is_probability for quantity in self.quantities], (0, self.exits)
        )
        # Where paths escape, the times are infinite and the integrals unknown.
        self.reported = {q: k for k, q in enumerate(self.quantities) if q.is_probability or not self.escape}
        self.kept_paths = kept_paths(sampler)

    def fates(self, ends: Ends) -> tuple[Mask, Mask]:
        unknown = ~has_escaped(self.sampler, ends) if self.escape else True
        return (ends.outcomes == BLOWN_UP) & unknown, (ends.outcomes == RUNNING) & unknown

    def features(self, ends: Ends) -> Array:
        offsets = ends.times - self.centre
        exits = [ends.outcomes == k for k in range(len(self.sampler.problem.exit_names))]
        return np.array([offsets, offsets * offsets, *exits, *ends.integrals.T, *ends.times * exits])

    def values(self, means: Array) -> Array:
        offset, square, *others = np.moveaxis(means[..., : len(self.quantities)], -1, 0)
        own = np.stack([offset + self.centre, np.sqrt(np.maximum(square - offset**2, 0)), *others], axis=-1)
        return np.concatenate([own, means[..., -self.exits :] / own[..., 2 : 2 + self.exits]], axis=-1)

    def rounding(self, means: Array) -> Array:
        """If the time has no spread, all that is seen of one is an error."""
        mean, spread = self.values(means)[:2]
        blur = math.sqrt(SUM_ROUNDING) * abs(means[0]) + PATH_ROUNDING * mean
        error = spread if has_fixed_exit_time(self.sampler.problem) else blur**2 / max(spread, blur, TINY)
        return np.pad([error * (quantity == STD_TIME) for quantity in self.quantities], (0, self.exits))

    def scales(self, means: Array) -> Array:
        values = zip(self.quantities, self.values(means), strict=False)
        integrals = map(Integral, self.sampler.problem.observables)
        magnitudes = zip(integrals, means[len(self.quantities) : -self.exits], strict=True)
        sizes = scales(dict(values), dict(magnitudes), self.sampler.exit_floor)
        if has_fixed_exit_time(self.sampler.problem):
            sizes[STD_TIME] = sizes[MEAN_TIME]
        return np.where(
            self.expects_unfinished & ~self.is_probability,
            math.inf,
            [*sizes.values(), *[math.inf] * self.exits],
        )

    def keep(self, ends: Ends) -> dict[str, Array]:
        return exit_arrays(self.sampler, ends)


def exit(
    problem: Problem, settings: Settings, expected: Expected | None = None, evidence: Evidence | None = None
) -> Answer:
    """That some paths never leave is entered in `evidence`, for the caller to weigh."""
    observables = problem.observables.values()
    sizes = [o if is_condition(o) else sympy.Abs(o, evaluate=False) for o in observables]
    sampler = Sampler(problem, settings, integrands=(*observables, *sizes), is_check=expected is not None)
    expected_time = expected[MEAN_TIME].value if expected and MEAN_TIME in expected else 0.0
    longest = rare.longest_plain(sampler) if expected_time < math.inf else math.inf
    pilot, failures = exit_pilot(sampler, expected_time, longest), []
    caught = trap(sampler, pilot) if pilot.all_left and not sampler.is_manual else pilot.cloud[:0]
    is_rare = len(caught) or not pilot.all_left or pilot.lifetime > longest
    if is_rare and longest < math.inf and not pilot.escape.is_certain:
        try:
            return rare.first_exit(sampler, pilot, caught)
        except SolverError as error:
            failures.append(str(error)[0].upper() + str(error)[1:])
        if not pilot.all_left:
            pilot = exit_pilot(sampler, expected_time)
            caught = trap(sampler, pilot) if pilot.all_left else caught
    if not (pilot.ends.outcomes >= 0).any() and not pilot.escape.is_certain:
        answer = _none_left(sampler, pilot)
        failures = failures or [_NO_SPLITTING]
    elif (estimator := _Exit(sampler, pilot)).escape:
        answer = _with_escape(sampler, estimator, pilot, evidence or Evidence())
        rare.add_rare_exits(sampler, answer, pilot, estimator.stops)
    else:
        answer = _without_escape(sampler, estimator, caught)
        rare.add_rare_exits(sampler, answer, pilot, estimator.stops)
    answer.notes += [] if answer.converged else failures
    return answer


def _without_escape(sampler: Sampler, estimator: _Exit, caught: Array) -> Answer:
    outcome = estimate(sampler, estimator)
    run, reasons = outcome.run, []
    if run.unfinished:
        reasons.append(
            f"{run.unfinished:,} of {run.paths:,} paths were still running "
            f"at t = {estimator.stops[-1]:.3g}, so mean_time is only a lower bound, and may be infinite."
        )
    elif len(caught):
        reasons.append(
            f"Every path left, but one that noise carries to {sampler.describe(caught[0])} stays far "
            "longer, perhaps for ever. That is too rare to sample, and may dominate mean_time."
        )
    lost = lost_share(outcome)
    extra_errors = np.where(estimator.is_probability, lost, math.inf if lost or reasons else 0.0)
    return _with_times_given(report(sampler, outcome, extra_errors, reasons), outcome, extra_errors)


def _with_times_given(answer: Answer, outcome: Outcome, extra_errors: Array) -> Answer:
    """The mean time given each exit that enough paths took. No tolerance binds these."""
    found, names = outcome.assessment, outcome.run.sampler.problem.exit_names
    for k, quantity in enumerate(map(MeanTimeGiven, names), -len(names)):
        if answer.estimates[ExitProbability(quantity.exit)].value * outcome.run.paths >= _FEWEST:
            answer.estimates[quantity] = Estimate(
                float(found.values[k]), float((found.errors + extra_errors)[k])
            )
            answer.details["standard_error"][quantity.name] = float(found.standard_errors[k])
            answer.details["bias"][quantity.name] = float((found.bias + extra_errors)[k])
    return answer


def _with_escape(sampler: Sampler, estimator: _Exit, pilot: ExitPilot, evidence: Evidence) -> Answer:
    outcome = estimate(sampler, estimator)
    run, lost, reasons = outcome.run, lost_share(outcome), []
    misses = outcome.assessment.errors + lost > outcome.targets
    if lost and misses[estimator.is_probability].any():
        reasons.append(f"{run.unfinished:,} of {run.paths:,} paths were still running, and may yet leave.")
    if sampler.problem.observables:
        reasons.append("The paths cannot integrate an observable over an infinite time.")
    answer = report(sampler, outcome, np.full(len(estimator.leading), lost), reasons)
    never = max(1 - sum(share.value for share in answer.estimates.values()) - lost, 0)
    unknown = dict.fromkeys(estimator.quantities, Estimate(math.nan, math.inf))
    times = dict.fromkeys([MEAN_TIME, STD_TIME], Estimate(math.inf, 0.0))
    answer.estimates = unknown | times | answer.estimates
    ends = sampler.coordinates.to_user(pilot.ends.positions[pilot.ends.outcomes < 0])
    claim = Claim(
        Cause.LONG_SURVIVAL,
        sampler.problem.states,
        "a path may never exit",
        "",
        origin=np.nan_to_num(ends),
        quantities=dict.fromkeys(times, math.inf),
    )
    evidence.findings.append(Finding(claim, Observation(True, f"{never:.1%} were absorbed or ran away")))
    return answer


def _none_left(sampler: Sampler, pilot: ExitPilot) -> Answer:
    ends = pilot.ends
    paths, blown_up = len(ends.times), int((ends.outcomes == BLOWN_UP).sum())
    values = {q: 0.0 if q.is_probability else math.nan for q in _quantities(sampler.problem)}
    answer = inconclusive(
        sampler,
        values | {MEAN_TIME: ends.times.mean()},
        f"None of {paths:,} paths had left by t = {pilot.horizon:.3g}"
        + (f", and {blown_up:,} blew up" if blown_up else "")
        + ", so mean_time is only a lower bound.",
    )
    answer.arrays = exit_arrays(sampler, ends)
    answer.details |= {"paths": paths, "blown_up": blown_up, "still_running": paths - blown_up}
    return answer
