"""What rates may do that no path has shown.

A path that goes further than any that was seen makes a jump, or leaves at a rate, with a probability of at
most min(1, λ T), for the highest rate λ and the run's length T. Interval arithmetic bounds λ over the box in
which wells are looked for.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import TINY, Array
from fpsolve._intervals.algebra import exact
from fpsolve._intervals.enclosure import enclose
from fpsolve._intervals.interval import Interval
from fpsolve._model.problem import TIME
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.splitting.design import Design
from fpsolve._paths.splitting.question import Means
from fpsolve._paths.splitting.wells import FAR

_SAMPLED = 30  # jumps of one kind among all roots, from which their effect shows in the scatter


def _chances(sampler: Sampler, design: Design) -> Array:
    """That probability, by ensemble and rate."""
    rates, rows = [exact(sampler.problem, rate) for rate in sampler.dynamics.rates], []
    for origin, ensemble in enumerate(design.ensembles):
        cloud, duration = ensemble.cloud, design.stops(origin)[0][-1]
        corners = sampler.coordinates.to_user(cloud.centre + np.outer([-FAR, FAR], cloud.points.std(axis=0)))
        box = Interval(np.r_[corners.min(axis=0), 0], np.r_[corners.max(axis=0), duration])
        highest = enclose(rates, [*sampler.dynamics.symbols, TIME], box).hi
        rows.append(np.fmin(np.maximum(highest, 0), 1 / duration) * duration)
    return np.array(rows)


def exit_chances(sampler: Sampler, design: Design) -> Array:
    """By ensemble and target. It is zero for one that has no rate."""
    targets = np.arange(design.is_possible.shape[1])
    return _chances(sampler, design) @ np.equal.outer(sampler.dynamics.rate_outcomes, targets)


def unsampled_jumps(sampler: Sampler, design: Design, means: Means, roots: Array, beyond: Array) -> Array:
    """By ensemble, the weight that makes jumps of a kind that too few roots have made.

    `beyond` is the weight that may have gone further unseen. The count of weighted jumps is Kish's.
    """
    weights, squares = np.moveaxis(np.array([each.hazards for each in means]), 2, 0)
    is_rare = weights**2 / np.maximum(squares, TINY) * roots[:, None] < _SAMPLED
    is_rare &= np.less(sampler.dynamics.rate_outcomes, 0)
    return ((weights + beyond[:, None] * _chances(sampler, design)) * is_rare).sum(axis=1)
