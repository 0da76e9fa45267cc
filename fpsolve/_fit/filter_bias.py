"""How far the Gaussian filter moves the estimate of a model that is not linear.

The exact likelihood's score has mean zero at the truth, and the filter's nearly so. Data that are simulated
from the estimate show by how much it does not, and one step of Newton's method turns that into a bias. That
is indirect inference (C. Gouriéroux, A. Monfort and E. Renault, Journal of Applied Econometrics 8, 1993).
Coarse steps serve, since their own score on the real data is taken off.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fpsolve._arrays import Array
from fpsolve._errors import FpsolveError
from fpsolve._fit.data.observations import Observations
from fpsolve._fit.newton import Maximum, scores_of
from fpsolve._fit.series.quasi_likelihood import QuasiLikelihood
from fpsolve._fit.series.time_series import TimeSeries
from fpsolve._fit.simulated import simulated_series

# The bias stays as the standard error falls. In the hardest models tried it was half of that at so many rows.
FEWEST_ROWS = 500
_ROWS, _FEWEST_COPIES, _MOST_COPIES = 50_000, 3, 16
_STEPS = 16  # of the simulator, in a time scale of the model and between two rows
_SIGNIFICANT = 2.5  # standard errors of the bias itself


def filter_bias(likelihood: QuasiLikelihood, top: Maximum, data: Observations) -> Array:
    """Its size for each parameter, or 0 where chance explains it. Collective."""
    fitted, times, quadratic = likelihood.family.around(top.theta), likelihood.series.times, top.quadratic
    gap = float(np.median(np.diff(times)[~data.begins[1:]]))
    settings = replace(
        likelihood.settings, tol=None, dt=gap / max(likelihood.rate * gap, 1) / _STEPS, scheme=None
    )
    copies = int(np.clip(_ROWS // len(times), _FEWEST_COPIES, _MOST_COPIES))
    try:
        copy = simulated_series(
            replace(fitted, problem=fitted.problem.with_tables(exits={})), data, copies, settings
        )
    except FpsolveError:
        return np.zeros(len(top.theta))
    assert copy.times is not None
    share, twin = (
        len(times) / len(copy.times),
        replace(likelihood, series=TimeSeries(fitted, copy, copy.times)),
    )
    real, simulated = (
        scores_of(each.terms, top.theta, quadratic.widths).sum(axis=0) for each in (likelihood, twin)
    )
    bias = abs(quadratic.inverse @ (share * simulated - real))
    return np.where(bias > _SIGNIFICANT * math.sqrt(share) * quadratic.standard_errors, bias, 0)
