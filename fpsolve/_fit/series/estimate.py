"""From a first guess to the fit of a time series, through ever truer likelihoods.

The first is that of one Euler step, u' ~ N(u + b Δt, a Δt), which is biased unless Δt is small (D.
Florens-Zmirou, Approximate discrete-time schemes for statistics of diffusion processes, Statistics 20, 1989).
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fpsolve._arrays import TINY, Array
from fpsolve._errors import InputError
from fpsolve._fit.likelihood import Family
from fpsolve._fit.newton import ROUGHLY, NoLikelihoodError, maximise
from fpsolve._fit.refine import Fit, differences_for, refine
from fpsolve._fit.series.exact import ExactLikelihood
from fpsolve._fit.series.quasi_likelihood import QuasiLikelihood
from fpsolve._fit.series.time_series import TimeSeries
from fpsolve._parallel import on_root
from fpsolve._settings import Settings


def fit_series(
    family: Family, series: TimeSeries, method: str, settings: Settings
) -> tuple[Fit, QuasiLikelihood]:
    """The fit, and a likelihood that can predict each row from the one before."""
    euler = on_root(settings.comm, lambda: _euler_estimate(family, series))
    if (euler != family.guess).any():
        family.reach(euler)
    problem = family.problem
    autonomous_scalar = len(problem.states) == 1 and not problem.depends_on_time
    on_a_line = method != "paths" and autonomous_scalar and not series.degenerate
    fit = _exact_fit(family, series, settings, euler) if on_a_line else None
    guesses = [fit.maximum.theta] if fit else [euler, family.guess]
    moments, theta = _first_likelihood(family, series, settings, guesses)
    if fit is None:
        moments, theta = _near_the_top(moments, theta)
        fit = _exact_fit(family, series, settings, theta) if on_a_line else None
    fit = fit or refine(moments, family, theta, settings)
    return fit, moments.suited(fit.maximum.theta)


def _exact_fit(family: Family, series: TimeSeries, settings: Settings, theta: Array) -> Fit | None:
    """None where rounding hides the density, as when the drift far outruns the noise."""
    try:
        fit = refine(ExactLikelihood.around(family, series, settings, theta), family, theta, settings)
    except NoLikelihoodError:
        return None
    usable = fit.converged or (fit.numerical_errors <= fit.maximum.quadratic.standard_errors).all()
    return fit if usable else None


def _first_likelihood(
    family: Family, series: TimeSeries, settings: Settings, guesses: list[Array]
) -> tuple[QuasiLikelihood, Array]:
    """The cheapest one that is consistent, and the guess that it likes best."""
    slowest = min(series.rate(family.at(theta)) for theta in guesses)
    for halvings in range(4):
        likelihood = QuasiLikelihood(family, series, settings, slowest, halvings=halvings)
        values = np.array([likelihood.terms(theta).sum() for theta in guesses])
        if np.isfinite(values).any():
            break
    theta = guesses[int(np.where(np.isfinite(values), values, -np.inf).argmax())]
    likelihood = likelihood.suited(theta)
    return replace(likelihood, smooth=_is_smooth(likelihood, theta)), theta


def _near_the_top(likelihood: QuasiLikelihood, theta: Array) -> tuple[QuasiLikelihood, Array]:
    """Climb, comparing either the states or their logarithms: whichever is nearer to Gaussian."""

    def better_coordinates() -> QuasiLikelihood:
        other = replace(likelihood, in_logs=not likelihood.in_logs)
        differ = likelihood.series.flow.chart.logarithmic.any()
        # A gain of less than 2 in the log likelihood is weak evidence, and no reason to change.
        better = differ and other.terms(theta).sum() > likelihood.terms(theta).sum() + 2
        return other if better else likelihood

    likelihood = better_coordinates()
    rough = replace(likelihood, halvings=likelihood.halvings - 1)
    with suppress(NoLikelihoodError):
        differences = differences_for(rough.family, rough.smooth)
        theta = maximise(rough.terms, theta, differences, ROUGHLY, on_step=rough.family.reach).theta
    return better_coordinates().suited(theta), theta


def _is_smooth(likelihood: QuasiLikelihood, theta: Array) -> bool:
    """Whether the paths keep clear of walls, jumps and the ends of square roots."""
    series, problem = likelihood.series, likelihood.family.at(theta)
    predictions = likelihood.predict(problem)
    rows = np.isfinite(predictions.deviations).all(axis=1)
    if series.flow.has_jumps or not rows.any():
        return not series.flow.has_jumps
    axes = np.eye(len(problem.states))
    reach = 4 * predictions.deviations[rows, None] * np.vstack([axes, -axes])  # few paths go further
    with np.errstate(all="ignore"):
        points = predictions.means[rows, None] + reach
        return not series.flow.meets_an_edge(problem, points, series.times[rows, None])


def _euler_estimate(family: Family, series: TimeSeries) -> Array:
    """The fit of single Euler steps, state by state: biased, but quick and hard to upset."""
    rows = np.flatnonzero(series.known.all(axis=1))
    runs = np.cumsum(series.begins)[rows]
    before, after = rows[:-1][runs[:-1] == runs[1:]], rows[1:][runs[:-1] == runs[1:]]
    if len(before) < len(family.names) + 2:
        return family.guess
    spans, change = (series.times[after] - series.times[before])[:, None], series.u[after] - series.u[before]

    noiseless = series.flow.ito(family.generic, series.u[before], series.times[before])[1] == 0

    def terms(theta: Array) -> Array:
        try:
            drift, noise = series.flow.ito(family.at(theta), series.u[before], series.times[before])
        except InputError:
            return np.full(len(before), np.nan)
        squares, expected = (change - drift * spans) ** 2, (noise**2).sum(axis=-1) * spans
        # A state without noise of its own is fitted by least squares.
        expected = np.where(noiseless.all(axis=-1), squares.mean(axis=0) + TINY, expected)
        return -(squares / expected + np.log(expected)).sum(axis=1) / 2

    with np.errstate(all="ignore"):
        for theta in (family.guess, np.where(family.guess == 0, 0.1, family.guess)):
            with suppress(NoLikelihoodError):
                return maximise(terms, theta, differences_for(family), ROUGHLY).theta
    return family.guess
