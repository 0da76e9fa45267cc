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
from fpsolve._fit.measurement import measured
from fpsolve._fit.profile_likelihood import wald_intervals
from fpsolve._fit.suitability import is_possible
from fpsolve._model.problem import Problem
from fpsolve._paths import method as paths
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
            simulated = _draws(fitted.problem, data, copies, settings)
        else:
            simulated = _series(fitted.problem, data, data.times, copies, settings)
            random = np.random.default_rng([settings.seed, 1])  # apart from the paths' own numbers
            simulated = replace(
                simulated, values=measured(simulated.values, fitted.errors_at(fitted.guess), random)
            )
        found = estimation(fitted, simulated, "pde", replace(settings, tol=enough))
    except FpsolveError as error:
        unchecked = fitted.estimates(fitted.guess * math.nan, np.full(len(fitted.names), math.inf))
        return Answer("paths", unchecked, notes=[f"Simulated data could not be fitted: {error}"])
    widths = wald_intervals(found.fit)[1] + found.fit.numerical_errors
    estimates = fitted.estimates(found.theta, widths)
    return Answer("paths", estimates, details={"seed": settings.seed, "rows": len(simulated.values)})


def _draws(problem: Problem, data: Observations, copies: int, settings: Settings) -> Observations:
    samples = paths.density(problem, settings).arrays.get("samples")
    if samples is None:
        raise FpsolveError("the paths did not reach a stationary law.")
    known = np.tile(data.known, (copies, 1))[: len(samples)]
    values = np.where(known, samples[: len(known)], np.nan)
    return Observations(values, None, np.ones(len(values), bool), ["a simulated row"] * len(values))


def _series(
    problem: Problem, data: Observations, times: Array, copies: int, settings: Settings
) -> Observations:
    values, when, begins = [], [], []
    for k, rows in enumerate(np.split(np.arange(len(times)), np.flatnonzero(data.begins)[1:])):
        if len(rows) < 2:
            continue
        own, start = replace(settings, paths=copies, seed=settings.seed + k), problem
        if not problem.depends_on_time or times[rows[0]] == 0:
            cells = zip(problem.states, data.values[rows[0]].tolist(), strict=True)
            first = {state: x for state, x in cells if not math.isnan(x)}
            if not is_possible(problem, np.array(list({**problem.start, **first}.values()))):
                first = {}  # an error of measurement took the row where the model cannot begin
            start, ahead = problem.replace(**first), times[rows] - times[rows[0]]
        elif (ahead := times[rows])[0] < 0:
            raise FpsolveError("the simulator cannot begin before t = 0.")
        for path in paths.simulate(start, list(ahead), own).arrays["paths"]:
            running = np.isfinite(path).all(axis=1)
            values.append(np.where(data.known[rows], path, np.nan)[running])
            when.append(times[rows][running])
            begins.append(np.arange(running.sum()) == 0)
    return Observations(np.concatenate(values), np.concatenate(when), np.concatenate(begins))
