"""Signs that a series is not the model's, under which residuals r are uncorrelated and of unit variance.

The statistic is the mean of r² (on such checks of a filter's innovations see A. Harvey, Forecasting,
Structural Time Series Models and the Kalman Filter, 1989).
The thresholds are heuristics. They ask for a misfit that is large as well as significant, since the
residuals of a true model need not be Gaussian, and a long series makes any trifle significant.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array
from fpsolve._fit.series.time_series import TimeSeries
from fpsolve._model.problem import Problem

DEVIATIONS = 4.5  # beyond which a statistic is not put down to chance: 3e-6 on one side, if Gaussian
FEWEST = 20  # residuals, for the normal approximation to be of any use


def residual_checks(problem: Problem, series: TimeSeries, residuals: Array) -> list[str]:
    """A sentence on the first sign that is found."""
    noisy = reached_by_noise(problem)
    # Errors of measurement take up the scatter in a direction without noise.
    is_thin = series.degenerate and not (series.absolute | series.relative).any()
    for test in (_too_wide, _too_narrow) if is_thin else (_too_wide,):
        for state, column in zip(problem.states, residuals.T, strict=True):
            seen = column[np.isfinite(column)]
            applies = len(seen) > 0 if test is _too_wide else len(seen) >= FEWEST and state in noisy
            if applies and (sign := test(seen)):
                return [f"The model does not describe these data: {state} {sign}"]
    return []


def _too_wide(residuals: Array) -> str:
    if (spread := np.sqrt(np.mean(residuals**2))) <= 2 + 10 / np.sqrt(len(residuals)):
        return ""
    return (
        f"strays {spread:.2g} times as far from its predictions as the noise allows, so the intervals may "
        "mislead. Free the noise's parameters, look for outliers, or allow for errors of measurement "
        "with --measurement-error."
    )


def _too_narrow(residuals: Array) -> str:
    """Scatter in a direction without noise can be explained only by too much noise in the others."""
    variance = np.mean(residuals**2) + 1e-100
    chance = np.sqrt(max(np.var(residuals**2 / variance), 2) / len(residuals))
    if np.log(variance) >= -max(DEVIATIONS * chance, 0.2):
        return ""
    return (
        f"strays only {np.sqrt(variance):.2g} times as far from its predictions as the noise implies, so the "
        "estimates may be biased. With fewer noises than states, even slight errors of measurement do this. "
        "Allow for them with --measurement-error, or give each state a noise of its own."
    )


def reached_by_noise(problem: Problem) -> set[str]:
    """The states that have noise, or whose drift depends on one that has."""
    reached = {problem.symbols[i] for i, _ in problem.noise.todok()}
    for _ in problem.states:
        reached |= {x for x, b in zip(problem.symbols, problem.drift, strict=True) if b.has(*reached)}
    return {state for state, x in zip(problem.states, problem.symbols, strict=True) if x in reached}
