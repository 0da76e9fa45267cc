"""What the places at which paths stop for good, traps and lone corners, mean for the goals.

A path in a trap gathers f for ever, so E ∫ f dt is infinite unless f vanishes there. A stratum whose ways out
may all lie beyond the truncation is solved as a trap, and no digit counts until the box has grown to them.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fpsolve._model.problem import Problem
from fpsolve._model.quantities import Integral, QuantityOfInterest
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._pde.adapt.question import Quantities
from fpsolve._pde.estimate.errors import SAFETY, Goal
from fpsolve._pde.estimate.indicators import Indicators
from fpsolve._pde.fem.space import Space
from fpsolve._pde.fem.stratified import StratifiedSpace

_MARGIN = 2  # on the law below, which holds only for high degrees


def with_corner_safety(
    goals: Mapping[QuantityOfInterest, Goal], space: Space
) -> dict[QuantityOfInterest, Goal]:
    """At a corner where solutions go as r^q, the error falls with the degree only as p^(-2q).

    So it is the last change over (p / (p - 1))^(2q) - 1 (Babuška and Suri 1987, SIAM J. Numer.
    Anal. 24, 750). Any other corner of strata is a cell or two, from which no smaller factor can be measured.
    """
    if not isinstance(space, StratifiedSpace):
        return dict(goals)
    degree = space.element.degree
    least = max(_MARGIN / ((degree / (degree - 1)) ** (2 * space.strata.power) - 1), SAFETY)
    return {q: replace(goal, least_safety=max(goal.least_safety, least)) for q, goal in goals.items()}


def accounted_for(
    goals: Mapping[QuantityOfInterest, Goal], space: StratifiedSpace, problem: Problem
) -> tuple[dict[QuantityOfInterest, Goal], Quantities]:
    """The goals with these errors, and the integrals that are infinite, whose values become their signs."""
    goals, strata, endless = dict(goals), space.strata, set()
    if strata.unseen.any():
        cells = strata.unseen[space.mesh.coarse_cells[:, None], space.mesh.coarse_entities()].any(axis=1)
        doubt = Indicators.of(truncation=space.shares(cells.astype(float)))
        goals = {
            q: replace(g, indicators=g.indicators + doubt * max(g.scale, q.is_probability))
            for q, g in goals.items()
        }
    observed = vectorised(problem, problem.observables.values())
    for k, quantity in enumerate(map(Integral, problem.observables)):
        samples = [(np.sign(observed(trap.states)[:, k]), trap.is_noisy) for trap in strata.traps]
        signs = {sign for found, _ in samples for sign in found.tolist()} - {0}
        # Without noise a path may come to rest just where f vanishes.
        if len(signs) == 1 and any(found.all() or (found.any() and is_noisy) for found, is_noisy in samples):
            endless.add(quantity)
            goals[quantity] = replace(goals[quantity], value=min(signs), lower=min(signs))
        elif signs:
            goals[quantity] = replace(goals[quantity], other=math.inf)
    return goals, frozenset(endless)
