"""The maximum for either kind of data, with what is needed to judge it and to draw it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._errors import DoesNotExistError, InputError
from fpsolve._fields import Fields
from fpsolve._fit.data.observations import Observations
from fpsolve._fit.likelihood import Family
from fpsolve._fit.newton import NoLikelihoodError
from fpsolve._fit.refine import Fit, refine
from fpsolve._model.parse.names import listed
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._settings import Settings
from fpsolve._supervision import deadline

if TYPE_CHECKING:
    from fpsolve._fit.series.quasi_likelihood import QuasiLikelihood

_BAND = 1.959964  # standard deviations, for 95%


@dataclass(frozen=True)
class Estimation:
    fit: Fit
    theta: Array
    arrays: dict[str, Array]
    # Reasons not to trust the intervals, however exact the arithmetic.
    caveats: list[str]
    fields: Fields | None = None
    warnings: Sequence[str] = ()  # weaker signs of the same
    moments: QuasiLikelihood | None = None  # of a series, with the first steps
    is_even: Mask | None = None  # the parameters whose signs make no difference


def estimation(family: Family, data: Observations, method: str, settings: Settings) -> Estimation:
    try:
        if data.times is None:
            found = _from_draws(family, data, settings)
        else:
            found = _from_series(family, data, data.times, method, settings)
    except NoLikelihoodError as error:
        raise InputError(
            f"--free: the search for {listed(family.names)} got nowhere from the values in "
            f"[parameters]: {error}. "
            "Begin nearer to the truth with --set, and check the units of the data."
        ) from None
    except DoesNotExistError as error:
        raise DoesNotExistError(
            f"{error} A fit must begin from values that have a density: give some with --set."
        ) from None
    generic = found.theta + family.sizes * np.copysign(1e-2, found.theta)  # clear of 0
    is_even = np.array(
        [_are_alike(family, generic, generic * (1 - 2 * axis), data) for axis in np.eye(len(generic))]
    )
    return replace(found, theta=with_guessed_signs(family, found.theta, data), is_even=is_even)


def _from_series(
    family: Family, data: Observations, times: Array, method: str, settings: Settings
) -> Estimation:
    from fpsolve._fit.series.estimate import fit_series
    from fpsolve._fit.series.quasi_likelihood import QuasiLikelihood
    from fpsolve._fit.series.residuals import residual_checks
    from fpsolve._fit.series.score_test import ScoreTest
    from fpsolve._fit.series.time_series import TimeSeries
    from fpsolve._fit.series.two_level import TwoLevelLikelihood

    series = TimeSeries(family, data, times)
    fit, moments = fit_series(family, series, method, settings)
    theta, in_logs = fit.maximum.theta, moments if moments.in_logs else replace(moments, in_logs=True)
    predicted = in_logs.predict(theta)
    residuals = (predicted if moments.in_logs else moments.predict(theta)).residuals
    arrays = {"data": data.values, "data_times": times, "residuals": residuals}
    for name, side in (("predicted", 0), ("predicted_low", -_BAND), ("predicted_high", _BAND)):
        arrays[name] = in_logs.predictor.in_user_units(predicted.means + side * predicted.deviations)
    caveats = residual_checks(family.generic, series, residuals)
    warnings: list[str] = []
    with suppress(deadline.OutOfTime):
        deadline.check()
        if isinstance(fit.likelihood, QuasiLikelihood | TwoLevelLikelihood):
            test = ScoreTest(fit.likelihood, theta, fit.maximum.quadratic.scores)
        else:
            test = ScoreTest(moments, theta)
        (caveats if test.is_conclusive else warnings).extend(test.findings)
    return Estimation(fit, theta, arrays, caveats, warnings=warnings, moments=moments)


def _from_draws(family: Family, data: Observations, settings: Settings) -> Estimation:
    from fpsolve._fit.draws.stationary import StationaryLikelihood

    first, theta = StationaryLikelihood.first(family, data.values, settings)
    fit = refine(first, family, theta, settings)
    last, theta = fit.likelihood, fit.maximum.theta
    assert isinstance(last, StationaryLikelihood)
    fields, caveats = last.solve(theta), []
    if unseen := np.flatnonzero(last.unseen(theta)).tolist():
        caveats.append(
            f"The model does not describe these data: the fitted density is next to nothing at "
            f"{listed([data.places[row] for row in unseen], 5)}, which had little say in the estimate. "
            "Look for outliers, or free more parameters."
        )
    return Estimation(fit, theta, {"data": data.values}, caveats, fields)


def with_guessed_signs(family: Family, theta: Array, data: Observations) -> Array:
    """Where the sign of a parameter makes no difference, as for sigma in sigma*dW, keep that of its guess."""
    wrong = np.flatnonzero(theta * np.where(family.guess < 0, -1, 1) < 0)
    for group in [wrong, *wrong[:, None]]:
        flipped = theta.copy()
        flipped[group] = np.copysign(theta[group], family.guess[group])
        if _are_alike(family, flipped, theta, data):
            theta = flipped
    return theta


def _are_alike(family: Family, one: Array, other: Array, data: Observations) -> bool:
    """Whether two values of the parameters give the same drift, covariance and start, at the data."""
    x = np.where(data.known, data.values, list(family.problem.start.values()))
    times = 0.0 if data.times is None else data.times

    def law(values: Array) -> Array:
        problem = family.at(values)
        coefficients = vectorised(problem, [*problem.drift, *problem.covariance])(x, times)
        return np.append(coefficients, list(problem.start.values()))

    try:
        return bool(np.allclose(law(one), law(other), rtol=1e-12, atol=0, equal_nan=True))
    except InputError:  # a start that is a formula of the parameters has no value
        return False
