"""From a first guess to the fit of a time series, through ever truer likelihoods.

The first is that of one Euler step, u' ~ N(u + b Δt, a Δt), which is biased unless Δt is small (D.
Florens-Zmirou, Approximate discrete-time schemes for statistics of diffusion processes, Statistics 20, 1989).
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fpsolve._arrays import TINY, Array
from fpsolve._errors import InputError
from fpsolve._fit.likelihood import Family
from fpsolve._fit.newton import ROUGHLY, NoLikelihoodError, maximise, scores_of
from fpsolve._fit.refine import NEGLIGIBLE, Fit, differences_for, refine
from fpsolve._fit.series.exact import ExactLikelihood
from fpsolve._fit.series.quasi_likelihood import QuasiLikelihood
from fpsolve._fit.series.residuals import residual_checks
from fpsolve._fit.series.score_test import ScoreTest
from fpsolve._fit.series.time_series import TimeSeries
from fpsolve._fit.series.two_level import LONG, TwoLevelLikelihood, sample_of
from fpsolve._parallel import on_root
from fpsolve._settings import Settings
from fpsolve._supervision import deadline


def fit_series(
    family: Family, series: TimeSeries, method: str, settings: Settings
) -> tuple[Fit, QuasiLikelihood]:
    """The fit, and a likelihood that can predict each row from those before."""
    euler = on_root(settings.comm, lambda: _euler_estimate(family, series))
    if (euler != family.guess).any():
        family.reach(euler)
    problem = family.problem
    autonomous_scalar = len(problem.states) == 1 and not problem.depends_on_time
    on_a_line = method != "paths" and autonomous_scalar and not series.degenerate and series.exact.all()
    fit = _exact_fit(family, series, settings, euler) if on_a_line else None
    guesses = [fit.maximum.theta] if fit else [euler, family.guess]
    moments, theta = _first_likelihood(family, series, settings, guesses)
    if fit is None:
        sample = replace(moments, series=sample_of(moments, theta)) if len(series.times) > LONG else moments
        sample, nearer = _near_the_top(sample, theta, guesses)
        moments = replace(sample, series=series)
        theta = nearer if sample.series is series else _best(moments, [nearer, theta])
        fit = _exact_fit(family, series, settings, theta) if on_a_line else None
        if series.degenerate and _is_refuted(sample, theta):
            fit = refine(moments, family, theta, settings, most=1)
        elif fit is None and sample.series is not series:
            fit = _two_level_fit(moments, sample, theta)
    fit = fit or refine(moments, family, theta, settings)
    return fit, moments.suited(fit.maximum.theta)


def _is_refuted(likelihood: QuasiLikelihood, theta: Array) -> bool:
    """Scatter in a direction without noise drives the estimate to extremes, where refining is futile."""
    finer = likelihood.refined("steps", theta).refined("steps", theta)
    with suppress(NoLikelihoodError):
        theta = maximise(likelihood.terms, theta, differences_for(finer.family, finer.smooth), ROUGHLY).theta
    is_astray = residual_checks(finer.family.generic, finer.series, finer.predict(theta).residuals)
    return bool(is_astray) or ScoreTest(finer, theta).is_conclusive


def _two_level_fit(whole: QuasiLikelihood, sample: QuasiLikelihood, theta: Array) -> Fit:
    """A fit of the sample alone finds a discretisation that is fine enough for all the rows."""
    family, settings = whole.family, whole.settings
    both = TwoLevelLikelihood(replace(whole, doublings=-1), sample)
    with suppress(NoLikelihoodError, deadline.OutOfTime):
        with deadline.share(0.3):
            pilot = refine(sample, family, theta, settings, 0.8 * NEGLIGIBLE / math.sqrt(both.weight))
        assert isinstance(pilot.likelihood, QuasiLikelihood)
        both, quadratic = replace(both, fine=pilot.likelihood), pilot.maximum.quadratic
        value = both.terms(theta).sum()
        # Steps with the sample's information cost only a gradient.
        for _ in range(2):
            gradient = scores_of(both.terms, theta, quadratic.widths).sum(axis=0)
            nearer = theta + quadratic.inverse @ gradient / both.weight
            if not np.isfinite(nearer).all() or not (higher := both.terms(nearer).sum()) > value:
                break
            theta, value = nearer, higher
    return refine(both, family, theta, settings)


def _best(likelihood: QuasiLikelihood, guesses: list[Array]) -> Array:
    values = np.array([likelihood.terms(theta).sum() for theta in guesses])
    return guesses[int(np.where(np.isfinite(values), values, -np.inf).argmax())]


def _exact_fit(family: Family, series: TimeSeries, settings: Settings, theta: Array) -> Fit | None:
    """None where rounding hides the density, as when the drift far outruns the noise."""
    try:
        fit = refine(ExactLikelihood.around(family, series, settings, theta), family, theta, settings)
    except NoLikelihoodError:
        return None
    usable = fit.converged or (fit.numerical_errors <= fit.maximum.quadratic.standard_errors).all()
    return fit if usable and not fit.maximum.quadratic.is_rough(fit.likelihood.terms) else None


def _first_likelihood(
    family: Family, series: TimeSeries, settings: Settings, guesses: list[Array]
) -> tuple[QuasiLikelihood, Array]:
    """The cheapest one that is consistent, and the guess that it likes best."""
    slowest = min(series.rate(family.at(theta)) for theta in guesses)
    for halvings in range(4):
        likelihood = QuasiLikelihood(family, series, settings, slowest, halvings=halvings)
        if np.isfinite(likelihood.terms(theta := _best(likelihood, guesses)).sum()):
            break
    likelihood = likelihood.suited(theta)
    return replace(likelihood, smooth=_is_smooth(likelihood, theta)), theta


def _near_the_top(
    likelihood: QuasiLikelihood, theta: Array, guesses: list[Array]
) -> tuple[QuasiLikelihood, Array]:
    """Climb, comparing either the states or their logarithms: whichever is nearer to Gaussian."""

    def better_coordinates() -> QuasiLikelihood:
        other = replace(likelihood, in_logs=not likelihood.in_logs)
        differ = (likelihood.series.flow.chart.logarithmic & likelihood.series.exact).any()
        # A gain of less than 2 in the log likelihood is weak evidence, and no reason to change.
        better = differ and other.terms(theta).sum() > likelihood.terms(theta).sum() + 2
        return other if better else likelihood

    likelihood = better_coordinates()
    rough = replace(likelihood, halvings=likelihood.halvings - 1)
    differences, tops = differences_for(rough.family, rough.smooth), []
    # Scatter may pass for noise or for errors of measurement, and each reading may have a peak of its own.
    for start in (
        [theta] if rough.series.exact[rough.series.known].all() else _either_reading(rough.family, guesses)
    ):
        with suppress(NoLikelihoodError):
            tops.append(maximise(rough.terms, start, differences, ROUGHLY, on_step=rough.family.reach))
    theta = max(tops, key=lambda top: top.value).theta if tops else theta
    return better_coordinates().suited(theta), theta


def _either_reading(family: Family, guesses: list[Array]) -> list[Array]:
    """Euler's estimate takes all the scatter for noise, and so goes with small errors."""
    return [np.where(family.is_error, guesses[0] / 5, guesses[0]), *guesses[1:]]


def _is_smooth(likelihood: QuasiLikelihood, theta: Array) -> bool:
    """Whether the paths keep clear of walls, jumps and the ends of square roots."""
    series, problem, predictions = likelihood.series, likelihood.family.at(theta), likelihood.predict(theta)
    rows = np.isfinite(predictions.deviations).all(axis=1)
    if series.flow.has_jumps or not rows.any():
        return not series.flow.has_jumps
    for axis in np.vstack([np.eye(len(problem.states)), -np.eye(len(problem.states))]):
        far = predictions.means + 4 * predictions.deviations * axis  # few paths go further
        if series.flow.meets_an_edge(
            problem, likelihood.predictor.in_user_units(far)[rows], series.times[rows]
        ):
            return False
    return True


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
