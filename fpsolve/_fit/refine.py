"""Refining a likelihood until its discretisation no longer moves the maximum."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

import numpy as np

from fpsolve._answer import Array
from fpsolve._fit.likelihood import Family, Likelihood
from fpsolve._fit.newton import Maximum, NoLikelihoodError, Probe, maximise
from fpsolve._settings import PDE_TOLERANCE, Settings

# Without a tolerance from the user, costly refinement ends at this share of a standard error.
NEGLIGIBLE = 0.1
# The counted seconds of one Newton step: what is costly, and the budget without and with a tolerance.
_COSTLY, _BUDGET, _BUDGET_WITH_TOLERANCE = 0.5, 30.0, 120.0
_LEVELS = 12


@dataclass(frozen=True)
class Fit:
    likelihood: Likelihood
    maximum: Maximum
    probe: Probe
    numerical_errors: Array
    converged: bool
    history: list[dict[str, float]]
    # The cheapest discretisation that has nearly the same maximum, to explore the surroundings with.
    rough: tuple[Likelihood, Maximum]


def probe_for(family: Family, smooth: bool = True, tol: float | None = None) -> Probe:
    """Differences over a share s of a parameter move its estimate by about s^2 of it."""
    if not smooth:
        return Probe(family.sizes, 0.5, 0.05)
    return Probe(family.sizes, 0.05, 0.1 * math.sqrt(min(max(tol or 1, 1e-8), PDE_TOLERANCE)))


def refine(likelihood: Likelihood, family: Family, theta: Array, settings: Settings) -> Fit:
    probe, began = probe_for(family, likelihood.smooth, settings.tol), time.perf_counter()
    levels: list[tuple[Likelihood, Maximum]] = []
    history, within, scores = [], 0.03, None
    for _ in range(_LEVELS):
        try:
            likelihood, maximum = climb(likelihood, theta, probe, within, scores)
        except NoLikelihoodError:
            if not levels:
                raise
            break
        levels.append((likelihood, maximum))
        theta, scores, spread = maximum.theta, maximum.quadratic.scores, maximum.quadratic.standard_errors
        causes = {
            cause: np.nan_to_num(error, nan=np.inf)
            for cause, error in likelihood.errors(maximum.quadratic.shifts).items()
        }
        size = np.maximum(abs(theta), spread) + 1e-300
        differencing = maximum.quadratic.widths**2 / size * (spread > 0)
        errors = sum(causes.values(), maximum.distance * spread + differencing)
        wanted = (settings.tol or PDE_TOLERANCE) * size
        if settings.tol is None and likelihood.cost * (len(theta) + 1) ** 2 > _COSTLY:
            wanted = np.maximum(wanted, NEGLIGIBLE * spread)
        # A parameter that the data leave open has no value to be accurate about.
        wanted = np.where(maximum.quadratic.undetermined, np.inf, wanted)
        worst = float(np.where(np.isfinite(wanted), errors / size, 0).max())
        history.append({"work": likelihood.cost, "seconds": time.perf_counter() - began, "error": worst})
        settings.progress(f"log likelihood {maximum.value:.3f}, numerical error {worst:.1e}")
        if (errors <= wanted).all():
            break
        within = float((wanted / (spread + 1e-300 * size)).min()) / 4
        excess = {
            cause: np.where(error > 0, np.minimum(error, 1e300) / wanted, 0).max()
            for cause, error in causes.items()
        }
        cause = max(excess, key=excess.__getitem__)
        if excess[cause] > 0.2:
            finer = likelihood.refined(cause, theta)
            if finer is None or finer.cost * (len(theta) + 1) ** 2 > (
                _BUDGET_WITH_TOLERANCE if settings.tol else _BUDGET
            ):
                break
            likelihood = finer
        elif len(levels) > 1 and levels[-2][0] is likelihood:
            break
    likelihood, maximum = levels[-1]
    rough = next(level for level in levels if (abs(level[1].theta - theta) <= spread).all())
    return Fit(likelihood, maximum, probe, errors, bool((errors <= wanted).all()), history, rough)


def climb(
    likelihood: Likelihood, theta: Array, probe: Probe, within: float, scores: Array | None = None
) -> tuple[Likelihood, Maximum]:
    """The maximum, on a discretisation that suits the place where it lies."""
    for _ in range(3):
        maximum = maximise(likelihood.terms, theta, probe, within, scores)
        if (suited := likelihood.suited(maximum.theta)) is likelihood:
            return likelihood, maximum
        likelihood, theta, scores = suited, maximum.theta, maximum.quadratic.scores
    return likelihood, maximise(likelihood.terms, theta, probe, within, scores)
