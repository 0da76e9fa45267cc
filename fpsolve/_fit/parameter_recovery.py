"""The check by paths: data that the simulator makes from the estimate must give the estimate back.

It is one replicate of the parametric bootstrap (B. Efron and R. Tibshirani, An Introduction to the Bootstrap,
1993), with several copies of the data, so that its interval is narrower than the fit's.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fpsolve._answer import Answer
from fpsolve._arrays import Array
from fpsolve._errors import FpsolveError
from fpsolve._fit.data.observations import Observations
from fpsolve._fit.estimation import estimation
from fpsolve._fit.likelihood import Family
from fpsolve._fit.profile_likelihood import wald_intervals
from fpsolve._fit.simulated import simulated_draws, simulated_series
from fpsolve._settings import Settings

_ROWS, _FEWEST_COPIES, _MOST_COPIES = 2000, 2, 16  # more make the check sharper and slower


def parameter_recovery(fitted: Family, errors: Array, data: Observations, settings: Settings) -> Answer:
    """`fitted` has the estimate as its guess. The simulated data have the times and the gaps of the real."""
    settings = replace(settings, tol=None)
    # The check is against the fit's interval, so a tenth of that is accurate enough.
    relative = errors / np.maximum(abs(fitted.guess), errors.clip(max=1e300))
    enough = float(relative.clip(1e-7, 0.3).min()) / 10
    copies = int(np.clip(_ROWS // len(data.values), _FEWEST_COPIES, _MOST_COPIES))
    try:
        if data.times is None:
            simulated = simulated_draws(fitted.problem, data, copies, settings)
        else:
            simulated = simulated_series(fitted, data, copies, settings)
        found = estimation(fitted, simulated, "pde", replace(settings, tol=enough))
    except FpsolveError as error:
        unchecked = fitted.estimates(fitted.guess * math.nan, np.full(len(fitted.names), math.inf))
        return Answer("paths", unchecked, notes=[f"Simulated data could not be fitted: {error}"])
    widths = wald_intervals(found.fit)[1] + found.fit.numerical_errors
    estimates = fitted.estimates(found.theta, widths)
    return Answer("paths", estimates, details={"seed": settings.seed, "rows": len(simulated.values)})
