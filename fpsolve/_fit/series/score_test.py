"""Whether a series has errors of measurement that the fit did not allow for.

With a further variance v of measurement, each term of the likelihood has the score u_i = ∂l_i/∂v at v = 0.
What the free parameters' scores explain of it is taken off, and z = Σ u_i / √(Σ u_i²) is then standard normal
if the model is right. That is Neyman's C(α) test (J. Neyman, Optimal asymptotic tests of composite
statistical hypotheses, 1959). An error enters one transition and leaves by the next, so z is much like a test
for residuals that alternate, and also sees scatter in a direction without noise.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri

from fpsolve._arrays import TINY, Array
from fpsolve._fit.newton import scores_of
from fpsolve._fit.refine import differences_for
from fpsolve._fit.series.quasi_likelihood import QuasiLikelihood
from fpsolve._fit.series.residuals import DEVIATIONS, FEWEST, reached_by_noise
from fpsolve._fit.series.two_level import TwoLevelLikelihood
from fpsolve._model.parse.names import in_words

_FALSE_ALARMS = 0.01  # of a mere warning, over all the states
_TRIFLE = 0.02  # in z per root of a term: a long series makes anything significant


class ScoreTest:
    """At a `theta` near the maximum, where the `scores` may be known already. Collective."""

    def __init__(
        self, likelihood: QuasiLikelihood | TwoLevelLikelihood, theta: Array, scores: Array | None = None
    ) -> None:
        moments = likelihood.coarse if isinstance(likelihood, TwoLevelLikelihood) else likelihood
        self._family, self._series, self._terms, self._theta = (
            moments.family,
            moments.series,
            likelihood.terms,
            theta,
        )
        widths = differences_for(self._family, likelihood.smooth).widths(theta, None)
        self._scores = scores_of(self._terms, theta, widths) if scores is None else scores
        predicted, errors = moments.predict(theta), self._family.errors_at(theta)
        with np.errstate(all="ignore"):
            relative = moments.predictor.as_x & ~self._series.absolute
            deviations = predicted.deviations / np.where(relative, abs(predicted.means), 1)
        noisy, counts = reached_by_noise(self._family.generic), np.isfinite(predicted.residuals).sum(axis=0)
        tested = [
            i for i, e in enumerate(errors) if e.state in noisy and not e.is_free and counts[i] >= FEWEST
        ]
        self._base = self._terms(self._theta, np.zeros(len(errors))) if tested else np.zeros(1)
        z = self.statistics = {errors[i].state: self._statistic(i, deviations[:, i]) for i in tested}
        # With errors of measurement the filter is not exact, which alone gives z a slight drift.
        slight = _TRIFLE * math.sqrt(len(self._base)) * 2 * any(errors)
        large = max(DEVIATIONS, _TRIFLE * math.sqrt(len(self._base)), slight)
        self.is_conclusive = any(value > large for value in z.values())
        rough = [state for state in z if z[state] > max(-ndtri(_FALSE_ALARMS / len(z)), slight)]
        smooth = [state for state in z if z[state] < -large]
        self.findings = [self._too_rough(rough)] if rough else [_too_smooth(smooth)] if smooth else []

    def _statistic(self, i: int, deviations: Array) -> float:
        # Small enough to act linearly. In a direction without noise that may be far smaller still.
        further = 1e-7 * np.nanmedian(deviations) ** 2 * np.eye(len(self._series.absolute))[i]
        with np.errstate(all="ignore"):
            change = self._terms(self._theta, further) - self._base
            if (size := math.sqrt(np.mean(change**2))) > 1e-3:
                change = self._terms(self._theta, further * 1e-4 / size) - self._base
        if not (np.isfinite(change).all() and np.isfinite(self._scores).all()):
            return 0.0
        unit = self._scores / (np.linalg.norm(self._scores, axis=0) + TINY)
        rest = change - unit @ np.linalg.lstsq(unit, change, rcond=1e-5)[0]
        return float(rest.sum() / (np.linalg.norm(rest) + 1e-3 * np.linalg.norm(change) + TINY))

    def _too_rough(self, states: list[str]) -> str:
        errors, signs = self._family.errors_at(self._theta), self._series.flow.signs
        own = [
            (e, e.is_relative if e else bool(sign))
            for e, sign in zip(errors, signs, strict=True)
            if e.state in states
        ]
        option = ",".join(f"{error.state}=fit{'%' * is_relative}" for error, is_relative in own)
        opening = "The model does not describe these data:" if self.is_conclusive else "Warning:"
        beyond = " beyond those given" * any(error for error, _ in own)
        return (
            f"{opening} the residuals of {in_words(states)} call for errors of measurement{beyond}, which "
            f"pass for noise and bias the estimates. Estimate them with --measurement-error {option}, or "
            "give their size."
        )


def _too_smooth(states: list[str]) -> str:
    return (
        f"Warning: the rows of {in_words(states)} follow one another more smoothly than the model's paths, "
        "so the intervals may mislead. Averaged data do this, as do a cycle or a trend that the model lacks, "
        "and too large a noise or error of measurement."
    )
