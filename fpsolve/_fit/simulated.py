"""Data like the real ones, made by the simulator from the estimate."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fpsolve._errors import FpsolveError
from fpsolve._fit.data.observations import Observations
from fpsolve._fit.likelihood import Family
from fpsolve._fit.measurement import measured
from fpsolve._fit.suitability import is_possible
from fpsolve._model.problem import Problem
from fpsolve._paths import method as paths
from fpsolve._settings import Settings


def simulated_draws(problem: Problem, data: Observations, copies: int, settings: Settings) -> Observations:
    samples = paths.density(problem, settings).arrays.get("samples")
    if samples is None:
        raise FpsolveError("the paths did not reach a stationary law.")
    known = np.tile(data.known, (copies, 1))[: len(samples)]
    values = np.where(known, samples[: len(known)], np.nan)
    return Observations(values, None, np.ones(len(values), bool), ["a simulated row"] * len(values))


def simulated_series(fitted: Family, data: Observations, copies: int, settings: Settings) -> Observations:
    """With the data's times, gaps and errors of measurement. `fitted` has the estimate as its guess."""
    problem, times = fitted.problem, data.times
    assert times is not None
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
    random = np.random.default_rng([settings.seed, 1])  # apart from the paths' own numbers
    observed = measured(np.concatenate(values), fitted.errors_at(fitted.guess), random)
    return Observations(observed, np.concatenate(when), np.concatenate(begins))
