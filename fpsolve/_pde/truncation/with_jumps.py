"""The first box where paths jump or wrap round: around the level sets of all regimes, and their images.

It is a heuristic. How far paths get by many jumps in a row is left to the growth of the box.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fpsolve._arrays import Array
from fpsolve._dynamics.domain.region import Region, periodic_parts
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._dynamics.jumps.landings import Landings
from fpsolve._dynamics.survey import Survey
from fpsolve._model.regimes import may_happen
from fpsolve._pde.truncation.box import Box
from fpsolve._pde.truncation.first_box import around_attractors, nearest_ways_out, truncated
from fpsolve._pde.truncation.quasi_potential import SIDES, LevelSet, around_point

_SURVEYED = 8  # regimes at most, spread through their list
_GENERATIONS = 2  # of jumps
_PER_PERIOD = 6, 18  # the fewest scales and the most
_PAST = 0.3  # scales by which the box goes on past the ends of a period, which are then surfaces like others

type Sets = Callable[[Survey], Sequence[LevelSet]]


def for_density(survey: Survey, level: float, more: Sets = lambda _: ()) -> Box:
    def sets(each: Survey) -> list[LevelSet]:
        usual = around_attractors(each, level) or [around_point(each.region, each.start, level)]
        return [*usual, *more(each)]

    return around(survey, sets, least_wells=2)


def for_exit(survey: Survey, level: float) -> Box:
    def sets(each: Survey) -> list[LevelSet]:
        return [*around_attractors(each, level), around_point(each.region, each.start, level)]

    return replace(around(survey, sets, least_wells=1), has_moments=bool(survey.region.whole.observables))


def around(survey: Survey, sets_of: Sets, least_wells: float = np.inf) -> Box:
    """A regime with noise and at least so many wells gets a pin in each."""
    region, sets, more, pins = survey.region, list[LevelSet](), list[Array](), list[Array]()
    count = len(region.by_regime)
    for regime in np.unique(np.linspace(0, count - 1, _SURVEYED).round().astype(int)).tolist():
        own = Survey.of(region.by_regime[regime]) if regime else survey
        sets += (found := sets_of(own))
        ends = own.rays.hits() if own.bounded else nearest_ways_out(own, found[0].width)
        points = np.vstack([ends, *(each.centre + k * each.width for each in found for k in (-1, 0, 1))])
        more += [*ends, *_images(region, points, regime)]
        if least_wells < np.inf and own.generator.is_elliptic and len(own.attractors.wells) >= least_wells:
            pins += [w for w in own.attractors.wells if all((abs(w - p) > own.scale).any() for p in pins)]
    box = truncated(sets, more, survey.start, np.reshape(pins, (-1, len(survey.start))))
    for axis in periodic_parts(problem := survey.generator.problem):
        low, high = problem.periodic[problem.states[axis]]
        width = min(each.width[axis] for each in sets)
        box.centre[axis], box.stretched[axis] = (low + high) / 2, False
        box.scale[axis] = (high - low) / np.clip((high - low) / width, *_PER_PERIOD)
        box.bounds[:, axis] = np.array([low, high]) + _PAST * box.scale[axis] * SIDES[:, 0]
    return box


def _images(region: Region, points: Array, regime: int) -> Array:
    """Where a few jumps take some points, unless that is into an exit."""
    problem, chart, found = region.whole, region.generator.chart, [points[:0]]
    parts = region.by_regime[regime].domain.parts
    for _ in range(_GENERATIONS):
        holding, landed = region.by_regime[regime].part_at(points), [points[:0]]
        for name, jump in problem.jumps.items():
            if jump.to.keys() - set(problem.discrete) and may_happen(
                problem, jump, region.regimes.values[regime]
            ):
                own = INSIDE if jump.when is None else [part.name for part in parts].index(name)
                leaving = points[holding == own]
                each = Landings.of(region, chart, jump, leaving, np.full(len(leaving), regime))
                landed.append(each.points[(each.exits == INSIDE) & np.isfinite(each.points).all(axis=1)])
        found.append(points := np.unique(np.vstack(landed), axis=0))
    return np.vstack(found)
