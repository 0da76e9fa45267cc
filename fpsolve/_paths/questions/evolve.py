"""Moments given no exit so far, survival, and the share of each exit, at a list of times.

    E[f(X(t)) | τ > t] = E[f(X(t)) 1(τ > t)] / P(τ > t)

Both are means over independent paths. The q-quantile of the exit time τ lies between the order statistics at
the levels q ± z √(q (1 - q) / N), whatever its law: David and Nagaraja (2003), Order Statistics, section 7.1.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike
from sympy import Expr

from fpsolve._answer import Answer, curve_arrays
from fpsolve._arrays import Array, Indices
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import SURVIVAL, ExitProbability, Moment
from fpsolve._paths.driver.event_loop import Ends
from fpsolve._paths.estimation.batch_means import DEVIATIONS
from fpsolve._paths.estimation.estimator import SAMPLES, Estimator
from fpsolve._paths.estimation.moments import Moments
from fpsolve._paths.estimation.refinement import Outcome, estimate
from fpsolve._paths.estimation.report import lost_share, report
from fpsolve._paths.pilots.noiseless import noiseless_states
from fpsolve._paths.pilots.transient import PILOT_PATHS, stops_for, transient_pilot
from fpsolve._paths.questions.exit_points import exit_arrays, kept_paths
from fpsolve._paths.questions.initial import InitialDensity
from fpsolve._paths.questions.rare_exit import add_rare_exits_by
from fpsolve._paths.sampler import Expected, Sampler
from fpsolve._paths.splitting.wells import Cloud
from fpsolve._settings import Settings

_QUANTILES = (0.1, 0.5, 0.9)
_MOST_CROSSED = 128  # states whose covariances have curves, which then take about a gigabyte
_FEWEST_SURVIVORS = 30  # for moments to have a meaningful standard error


class _Span:
    """Some of the times. For each in turn, the features of the moments and then each exit's indicator."""

    def __init__(
        self, sampler: Sampler, moments: Moments, times: Array, asked: Indices, centres: Array
    ) -> None:
        self.sampler, self.moments, self.times, self.asked, self.centres = (
            sampler,
            moments,
            times,
            asked,
            centres,
        )
        exits = [ExitProbability(name) for name in sampler.problem.exit_names]
        self.exits, self.quantities = len(exits), [*moments.quantities, SURVIVAL, *exits]
        self.shape = len(times), moments.size + self.exits  # of the features
        leading = [*moments.leading, 0, *(moments.size + np.arange(self.exits))]
        self.leading = np.add.outer(np.arange(len(times)) * self.shape[1], leading).ravel()
        uncertain = [q.is_probability and (q is not SURVIVAL or bool(exits)) for q in self.quantities]
        self.is_probability = np.tile(uncertain, len(times))
        self.listed = len(times), self.shape[1] - moments.deferred  # of those that each path gives

    def points(self, ends: Ends) -> Array:
        return self.sampler.coordinates.to_user(ends.points[:, self.asked])

    def fill(self, features: Array, ends: Ends) -> None:
        x, first = self.points(ends), 0
        features = features.reshape(*self.listed, len(x))
        for block in self.moments.features(x, self.centres, self.times):
            features[:, first : (first := first + len(block))] = np.moveaxis(block, -1, 0)
        for k in range(self.exits):
            features[:, first + k] = (features[:, 0] == 0) & (ends.outcomes == k)

    def values(self, means: Array) -> Array:
        by_time = means.reshape(*means.shape[:-1], *self.shape)
        moments = self.moments.values(by_time, self.centres)
        parts = [moments, by_time[..., :1], by_time[..., self.moments.size :]]
        return np.concatenate(parts, axis=-1).reshape(*means.shape[:-1], len(self.leading))

    def rounding(self, means: Array) -> Array:
        of_moments = self.moments.rounding(means.reshape(self.shape), self.centres)
        return np.pad(of_moments, ((0, 0), (0, 1 + self.exits))).ravel()


class _Evolution(Estimator):
    """The earlier times, and then the last. With many states, only the last has their covariances."""

    def __init__(self, sampler: Sampler, times: Array, initial: Expr | None) -> None:
        self.sampler, self.times, problem = sampler, times, sampler.problem
        self.stops, asked = stops_for(sampler, times)
        self.starts = None if initial is None else InitialDensity(sampler, initial)
        starts = self.starts(PILOT_PATHS, (0,)) if self.starts else PILOT_PATHS
        pilot = transient_pilot(sampler, self.stops, starts)
        self.scale, self.cost = pilot.scale, pilot.cost
        x = np.ma.masked_invalid(sampler.coordinates.to_user(pilot.points[:, asked]))
        centres = np.where(x.mask.all(axis=0), sampler.start, np.ma.median(x, axis=0).filled(0))

        self.cloud = Cloud.of_the_start(sampler, pilot.points, self.scale, self.stops[-1])
        noiseless = noiseless_states(problem) if initial is None else ()
        earlier = Moments(problem, noiseless, len(problem.states) <= _MOST_CROSSED, may_defer=False)
        self.earlier, self.last = self.spans = [
            _Span(sampler, moments, times[some], asked[some], centres[some])
            for some, moments in ((slice(-1), earlier), (slice(-1, None), Moments(problem, noiseless)))
        ]
        self.exits, self._split = self.last.exits, math.prod(self.earlier.shape)
        self.reported = self._columns = {
            q: k for k, q in enumerate(self.last.quantities, len(self.earlier.leading))
        }
        self.leading = np.concatenate([self.earlier.leading, self._split + self.last.leading])
        self.is_probability = np.concatenate([span.is_probability for span in self.spans])
        self.kept_paths = kept_paths(sampler) if self.exits else SAMPLES

    def features(self, ends: Ends) -> Array:
        features = np.empty((self._split + self.last.listed[1], len(ends.times)))
        self.earlier.fill(features[: self._split], ends)
        self.last.fill(features[self._split :], ends)
        return features

    def summed(self, ends: Ends, edges: Indices) -> tuple[Array, Array]:
        last, found = self.last, super().summed(ends, edges)
        return last.moments.with_deferred(
            *found, self._split, lambda: last.points(ends) - last.centres, edges
        )

    def values(self, means: Array) -> Array:
        earlier, last = np.split(means, [self._split], axis=-1)
        return np.concatenate([self.earlier.values(earlier), self.last.values(last)], axis=-1)

    def rounding(self, means: Array) -> Array:
        earlier, last = np.split(means, [self._split])
        return np.concatenate([self.earlier.rounding(earlier), self.last.rounding(last)])

    def scales(self, means: Array) -> Array:
        """Only the last time binds."""
        last, moments, floor = means[self._split :], self.last.moments, self.sampler.floor
        shares = [max(last[0], floor), *np.maximum(last[moments.size :], self.sampler.exit_floor)]
        free = np.full(len(self.earlier.leading), math.inf)
        scales = np.concatenate([free, moments.scales(last, self.last.centres[0], floor), shares])
        # A state that no noise reaches has a variance of zero.
        return np.where(scales > 0, scales, math.inf)

    def tables(self, flat: Array) -> list[Array]:
        """From a number for each quantity, a table (times, quantities) for each span."""
        parts = np.split(flat, [len(self.earlier.leading)])
        return [part.reshape(-1, len(span.quantities)) for part, span in zip(parts, self.spans, strict=True)]

    def curves(self, flat: Array) -> Array:
        """The table over all times, of the quantities that the earlier ones have."""
        (earlier, _), columns = self.tables(flat), [self._columns[q] for q in self.earlier.quantities]
        return np.vstack([earlier, flat[columns]])

    def keep(self, ends: Ends) -> dict[str, Array]:
        last = ends.points[:, -1]
        samples = {"samples": self.sampler.coordinates.to_user(last[~np.isnan(last[:, 0])])}
        return samples | (exit_arrays(self.sampler, ends) if self.exits else {})


def evolve(
    problem: Problem,
    times: ArrayLike,
    settings: Settings,
    initial: Expr | None = None,
    expected: Expected | None = None,
) -> Answer:
    sampler = Sampler(problem, settings, is_check=expected is not None)
    estimator = _Evolution(sampler, np.array(times), initial)
    outcome = estimate(sampler, estimator)
    paths, extra = outcome.run.paths, []
    for span, values in zip(estimator.spans, estimator.tables(outcome.assessment.values), strict=True):
        is_moment = np.array([isinstance(quantity, Moment) for quantity in span.quantities])
        # The other quantities share out the paths. One that was lost matters only from then on.
        lost = np.maximum(1 - values.sum(axis=1, where=~is_moment), 0) * bool(lost_share(outcome))
        survivors = np.rint(values[:, span.quantities.index(SURVIVAL)] * paths)
        scarce = survivors < min(_FEWEST_SURVIVORS, paths)
        extra.append(np.where(np.outer((lost > 0.5 / paths) | scarce, is_moment), math.inf, lost[:, None]))
    extra_errors = np.concatenate(extra, axis=None)
    reasons = []
    all_left = not survivors[-1] and not lost[-1]
    if all_left:
        estimator.reported = {q: k for q, k in estimator.reported.items() if not isinstance(q, Moment)}
    elif scarce[-1]:
        reasons.append(f"Only {survivors[-1]:.0f} of {paths:,} paths lasted: too few for moments.")
    answer = report(sampler, outcome, extra_errors, reasons)
    if all_left:
        answer.notes.append(
            f"All {paths:,} paths have left by t = {estimator.times[-1]:g}, "
            "so there are no survivors to average."
        )

    answer.arrays |= {"times": estimator.times, "samples": answer.arrays["samples"][:SAMPLES]}
    if all_left:
        del answer.arrays["samples"]
    tables = map(estimator.curves, (outcome.assessment.values, outcome.assessment.errors + extra_errors))
    answer.arrays |= curve_arrays(estimator.earlier.quantities, *tables)
    if estimator.exits:
        answer.arrays["exit_quantiles"] = _exit_quantiles(outcome)
        add_rare_exits_by(sampler, answer, estimator.stops, estimator.cloud, estimator.starts)
    return answer


def _exit_quantiles(outcome: Outcome) -> Array:
    """Rows of level, time and error, for the levels that are surely reached."""
    rows = []
    for level in _QUANTILES:
        time, error = _quantile(outcome.run.kept(), level)
        if outcome.compared is not None:
            other, other_error = _quantile(outcome.compared.kept(), level)
            gap = abs(other - time)
            if outcome.compared.stepping.longest > outcome.run.stepping.longest:
                error = gap / 3 + math.hypot(4 * error, other_error) / 3  # as in `with_bias`, at order 1
            # The step was given, and the other run is the finer: its error, and half again for its bias.
            else:
                error = gap + 1.5 * other_error
        if math.isfinite(time + error):
            rows.append((level, time, error))
    return np.array(rows).reshape(-1, 3)


def _quantile(kept: dict[str, Array], level: float) -> tuple[float, float]:
    """Order statistics bracket a quantile, whatever the law."""
    times = np.sort(np.where(kept["exit_indices"] >= 0, kept["exit_times"], math.inf))
    margin = DEVIATIONS * math.sqrt(level * (1 - level) / len(times)) + 2 / len(
        times
    )  # and rounding to ranks
    if not margin < min(level, 1 - level):
        return math.nan, math.inf
    low, middle, high = (float(times[int((level + side * margin) * len(times))]) for side in (-1, 0, 1))
    return middle, max(high - middle, middle - low)
