"""The error of an observable f that is zero on a face of the box but not beyond, as a rare condition is.

No solve sees it, so both degrees give the same. What it adds is about the measure beyond the face, times the
size of f where it sets in. That is read along rays from the face outward. So is the rise of a rate.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import sympy as sp

from fpsolve._arrays import Array
from fpsolve._model.quantities import Average, ExitProbability, Integral, QuantityOfInterest
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._pde.discretisation import Discretisation
from fpsolve._pde.estimate.errors import Goal
from fpsolve._pde.estimate.indicators import Indicators
from fpsolve._pde.estimate.truncation import Layer
from fpsolve._pde.fem.coefficients import Coefficients

# In solver coordinates: closely at first, and then as far as a power tail may matter.
_DISTANCES = np.r_[0, np.geomspace(0.05, 40, 40)]
_DEPTH = 4  # in the same, over which the measure is taken to go on as it is at the face


def with_unseen(
    goals: Mapping[QuantityOfInterest, Goal],
    discretisation: Discretisation,
    coefficients: Coefficients,
    measure: Array,
    floor: float,
    t: float = 0.0,
) -> dict[QuantityOfInterest, Goal]:
    """Such an observable is wanted as a probability with this floor is, times that size."""
    problem, space, widened = coefficients.problem, discretisation.high, dict(goals)
    if not problem.observables or not discretisation.cut.any():
        return widened
    facets = space.facets(discretisation.truncation)
    values = _along_rays(discretisation, coefficients, problem.observables.values(), t)
    values = np.nan_to_num(np.abs(values), posinf=0.0)
    first = (values > 0).argmax(axis=1, keepdims=True)
    sizes = np.take_along_axis(values, first, axis=1)[:, 0] * (first[:, 0] > 0)
    largest = np.max(space.comm.allgather(sizes.max(axis=0, initial=0)), axis=0)
    if not largest.any():
        return widened
    beyond = _DEPTH * facets.areas * np.abs(facets.trace(measure)[..., 0])
    rough = _DEPTH * facets.areas * np.abs(discretisation.rough_part(measure[facets.cells])).max(axis=1)
    parts = np.zeros((2, len(measure), sizes.shape[1]))
    for part, masses in zip(parts, (beyond, np.minimum(beyond, rough)), strict=True):
        np.add.at(part, facets.cells, masses.sum(axis=1, keepdims=True) * sizes)
    errors, total = Indicators.of(0.0, *parts), abs(space.integrals(measure).item())
    for quantity, goal in goals.items():
        if isinstance(quantity, Average | Integral):
            k = list(problem.observables).index(quantity.observable)
            scale = max(goal.scale, floor * total * largest[k])
            widened[quantity] = replace(goal, scale=scale, indicators=goal.indicators + errors.column(k))
    return widened


def with_unseen_rates(
    goals: Mapping[QuantityOfInterest, Goal],
    discretisation: Discretisation,
    coefficients: Coefficients,
    layer: Layer,
    occupation: Array,
) -> dict[QuantityOfInterest, Goal]:
    """A path that leaves beyond a face adds 1 to that exit's probability, and is lost to all else.

    One that makes a jump there, of a kind that cannot happen at the face, may go to any exit.
    """
    problem, widened = coefficients.problem, dict(goals)
    jumps = [jump.rate for jump in problem.jumps.values() if jump.rate is not None]
    if not (rates := [*problem.exit_rates.values(), *jumps]) or not discretisation.cut.any():
        return widened
    values = np.nan_to_num(_along_rays(discretisation, coefficients, rates, 0.0))
    is_counted = (np.arange(len(rates)) < len(problem.exit_rates)) | (values[:, 0] == 0)
    leaving = layer.leaving(occupation, (values.max(axis=1) - values[:, 0]) * is_counted, _DEPTH)
    for quantity, goal in goals.items():
        harms = [1 - goal.value if quantity == ExitProbability(k) else goal.value for k in problem.exit_rates]
        harms += [1.0 if quantity.is_probability else goal.value] * len(jumps)
        added = (leaving.column(k) * abs(harm) for k, harm in enumerate(harms) if abs(harm) < np.inf)
        widened[quantity] = replace(goal, indicators=sum(added, goal.indicators))
    return widened


def _along_rays(
    discretisation: Discretisation, coefficients: Coefficients, formulas: Iterable[sp.Basic], t: float
) -> Array:
    """(facets of the truncation, distances, formulas)."""
    space = discretisation.high
    facets = space.facets(discretisation.truncation)
    normals = facets.normals.sum(axis=1) / facets.areas.sum(axis=1, keepdims=True)
    rays = facets.points.mean(axis=1)[:, None] + _DISTANCES[:, None] * normals[:, None]
    states = coefficients.completed(discretisation.chart.to_user(rays), space.mesh.regimes[facets.cells])
    return vectorised(coefficients.problem, formulas)(states, t)
