"""The stationary law, from time averages along many independent paths.

    E[f] = lim (1/T) ∫ f(X(t)) dt

That is the ergodic theorem: Khasminskii (2012), Stochastic Stability of Differential Equations, chapter 4.
The average begins after the burn-in of `pilots.burn_in`. If its two halves differ, the law had not settled,
as in the test of Geweke (1992), "Evaluating the accuracy of sampling-based approaches to the calculation of
posterior moments", Bayesian Statistics 4. At tight tolerances f has the control variates of
`estimation.controls` subtracted.
"""

from __future__ import annotations

import math
from dataclasses import astuple, replace

import numpy as np

from fpsolve._answer import Answer
from fpsolve._arrays import Array, Indices
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import Velocity, tallies
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.periodic import wrap
from fpsolve._paths.driver.event_loop import Ends
from fpsolve._paths.estimation.controlled import Controlled
from fpsolve._paths.estimation.estimator import SAMPLES, Estimator
from fpsolve._paths.estimation.moments import Moments
from fpsolve._paths.estimation.refinement import Outcome, estimate
from fpsolve._paths.estimation.report import inconclusive, lost_share, report
from fpsolve._paths.pilots.burn_in import BurnIn, find_burn_in, standardiser
from fpsolve._paths.pilots.clocks import Clocks
from fpsolve._paths.pilots.regression import fit_controls
from fpsolve._paths.pilots.time_scales import recut
from fpsolve._paths.sampler import Expected, Sampler
from fpsolve._settings import PATHS_TOLERANCE, Settings

# The fewest looks at a path, and the most numbers kept of one: they trade variance against memory.
_STOPS, _MOST_STOPS = 64, 4096
_TREND = 5.0  # standard errors between the two halves of the run; noise gives that once in a million
_NO_TREND = 1e-6  # deviations, which is all that a clock's rounding leaves
_ATTEMPTS = 3  # each with four times the burn-in, while four fifths of the budget are left


class _Stationary(Estimator):
    """After a burn-in of half the horizon, each path is averaged over twice the horizon.

    It gives four samples, as far apart as the burn-in is long. Further features compare the two
    halves of that time: a sharper test of settling than the pilot's. The last are the tallies.
    """

    def __init__(self, sampler: Sampler, burn_in: BurnIn) -> None:
        self.sampler, self.moments = sampler, Moments(sampler.problem)
        # Where the slowest change takes many steps, more frequent looks cost little and average the rest.
        most = min(burn_in.horizon / burn_in.scale / 2, _MOST_STOPS / len(sampler.start))
        self.thinning = max(int(most) // 4, _STOPS // 4)
        gap = burn_in.horizon / (2 * self.thinning)
        self.scale = gap / math.ceil(gap / burn_in.scale)
        if dt := sampler.settings.dt:
            gap = dt * math.ceil(gap / dt)
        self.stops = gap * np.arange(self.thinning, 5 * self.thinning, dtype=float)
        self.cost = max(burn_in.cost, 1 / self.scale) * self.stops[-1]
        self.centre = np.median(wrap(sampler.problem, sampler.coordinates.to_user(burn_in.cloud))[0], axis=0)
        self.cloud, self.standardised = burn_in.cloud, standardiser(burn_in.cloud)
        self.reported = {moment: k for k, moment in enumerate(self.moments.quantities)}
        self.trends = 2 * len(sampler.start)  # they follow the moments, as features and as quantities
        self.tallies, count = tallies(sampler.problem), len(self.reported)
        others = self.trends + len(self.tallies)
        self._others = slice(self.moments.size, self.moments.size + others)
        self.leading = np.concatenate([self.moments.leading, self.moments.size + np.arange(others)])
        self.is_probability = np.pad([moment.is_probability for moment in self.reported], (0, others))
        self.reported |= {tally: k for k, tally in enumerate(self.tallies, count + self.trends)}
        self.kept_paths = SAMPLES // 4
        self.starts = clocks if (clocks := Clocks(sampler)).states else None
        self.kept_paths *= 4 if self.starts else 1
        problem, self._periodic = sampler.problem, [i for i, _, _ in sampler.dynamics.periods]
        motion = [f for i in self._periodic for f in (problem.drift[i], problem.covariance[i, i] / 2)]
        self._motion, self.size = vectorised(problem, motion), self._others.stop + len(motion)

    def features(self, ends: Ends) -> Array:
        looks = recut(self.sampler, ends.points[:, :: self.thinning // 8], self.cloud)
        z = np.nan_to_num(self.standardised(looks))
        half = z.shape[1] // 2
        features = [self._moment_features(ends.points), (z[:, -half:] - z[:, :half]).mean(axis=1).T]
        if self.tallies:
            x, counts = self.sampler.coordinates.to_user(ends.points), ends.tallies.copy()
            counts[:, : len(self._periodic)] += np.nan_to_num(x[:, -1] - x[:, 0])[:, self._periodic]
            sizes = np.abs(np.nan_to_num(self._motion(x[:, :: self.thinning // 8]))).mean(axis=1)
            features += [counts.T / np.ptp(self.stops), sizes.T]
        return np.concatenate(features)

    def _moment_features(self, u: Array) -> Array:
        x = self.sampler.coordinates.to_user(u)
        return np.concatenate([block.mean(axis=2) for block in self.moments.features(x, self.centre)])

    def averages(self, u: Array) -> Array:
        """Of each moment's integrand along each path, from u (paths, stops, states)."""
        return self._moment_features(u)[self.moments.leading]

    def sizes(self, u: Array) -> Array:
        """What each moment's tolerance is relative to, as far as these paths show."""
        return self.moments.scales(self._moment_features(u).mean(axis=1), self.centre, self.sampler.floor)

    def summed(self, ends: Ends, edges: Indices) -> tuple[Array, Array]:
        to_user, found = self.sampler.coordinates.to_user, super().summed(ends, edges)
        return self.moments.with_deferred(*found, 0, lambda: to_user(ends.points) - self.centre, edges)

    def rarest(self) -> Array:
        rarest = super().rarest()
        rarest[len(rarest) - len(self.sampler.problem.jumps) :] = 1 / np.ptp(self.stops)
        return rarest

    def values(self, means: Array) -> Array:
        return np.concatenate([self.moments.values(means, self.centre), means[..., self._others]], axis=-1)

    def scales(self, means: Array) -> Array:
        sizes, motion = np.abs(means[self._others][self.trends :]), means[self._others.stop :].reshape(-1, 2)
        for k, (_, low, high) in enumerate(self.sampler.dynamics.periods):
            sizes[k] = max(sizes[k], Velocity.magnitude(motion[k, 0], motion[k, 1], high - low))
        # A jump that was never seen has a bound on its rate, and no digits to ask for.
        others = [*[math.inf] * self.trends, *np.where(sizes > 0, sizes, math.inf)]
        own = self.moments.scales(means[: self.moments.size], self.centre, self.sampler.floor)
        return np.concatenate([own, others])

    def keep(self, ends: Ends) -> dict[str, Array]:
        # A path's clocks tie its samples together, so it then gives only the last.
        u = ends.points[:, -1 if self.starts else self.thinning - 1 :: self.thinning].reshape(
            -1, ends.points.shape[2]
        )
        return {"samples": self.sampler.coordinates.to_user(u[~np.isnan(u[:, 0])])}

    def drifting_state(self, outcome: Outcome) -> str | None:
        found = outcome.run.sampled()
        drifting = (abs(found.values) > _TREND * found.standard_errors + _NO_TREND)[
            len(self.moments.quantities) :
        ][: self.trends]
        states = self.sampler.problem.states
        if drifting.any():
            return states[drifting.argmax() % len(states)]
        if isinstance(used := outcome.run.estimator, Controlled):
            for k in used.unsettled(found, outcome.assessment.errors, _TREND):
                return str(astuple(self.moments.quantities[k])[0])  # its first state, or its observable
        return None


def density(problem: Problem, settings: Settings, expected: Expected | None = None) -> Answer:
    sampler = Sampler(problem, settings, with_exits=False, is_check=expected is not None)
    burn_in = find_burn_in(sampler)
    if burn_in.failure:
        return _not_stationary(sampler, burn_in, burn_in.failure)
    for attempt in range(_ATTEMPTS):
        estimator = _Stationary(sampler, burn_in)
        outcome = _estimate(sampler, estimator, attempt)
        state = estimator.drifting_state(outcome)
        if state is None or lost_share(outcome) or sampler.spent > sampler.budget / 5:
            break
        burn_in = replace(burn_in, horizon=4 * burn_in.horizon)
    reasons = []
    if state and not lost_share(outcome):
        reasons.append(
            f"The law of {state} was still changing at t = {estimator.stops[-1]:.3g}, and may never settle."
        )
    extra_errors = np.full(len(outcome.targets), math.inf if reasons or lost_share(outcome) else 0.0)
    answer = report(sampler, outcome, extra_errors, reasons)
    answer.details["burn_in"] = float(estimator.stops[0])
    if isinstance(used := outcome.run.estimator, Controlled):
        answer.details["control_variates"] = used.controls.weights.shape[1]
    answer.arrays = {} if extra_errors.any() else {"samples": answer.arrays["samples"][:SAMPLES]}
    return answer


def _estimate(sampler: Sampler, plain: _Stationary, attempt: int) -> Outcome:
    """With control variates, at a tolerance tight enough to pay for their fit, and if they bear checking."""
    is_worthwhile = sampler.tolerance < PATHS_TOLERANCE and not (sampler.is_manual or plain.moments.deferred)
    if is_worthwhile and (controls := fit_controls(sampler, plain, plain.averages, plain.sizes)):
        controlled = Controlled(plain, controls, plain.averages, plain.size)
        outcome = estimate(sampler, controlled, attempt)
        if not controlled.has_failed(outcome.assessment):
            return outcome
    return estimate(sampler, plain, attempt)


def _not_stationary(sampler: Sampler, burn_in: BurnIn, reason: str) -> Answer:
    """The moments of the pilot's paths, with no claim to accuracy."""
    moments, x = Moments(sampler.problem), sampler.coordinates.to_user(burn_in.cloud)
    with np.errstate(all="ignore"):
        means = np.concatenate([block.mean(axis=(1, 2)) for block in moments.features(x[None], x[0])])[None]
        means = moments.with_deferred(means, means, 0, lambda: x[None] - x[0], np.arange(2))[0][0]
        values = zip(moments.quantities, moments.values(means, x[0]), strict=True)
    return inconclusive(sampler, dict(values) | dict.fromkeys(tallies(sampler.problem), math.nan), reason)
