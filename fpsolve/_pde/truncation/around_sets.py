"""The first box for transitions: around the attractors and the nearest part of each set.

Paths climb as high in every direction as they must to reach the hardest set, and any pass of about that
height competes. So the level of each well is raised by its barrier to each set. These are heuristics.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from fpsolve._dynamics.domain.rays import directions
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.sets import points_in
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._dynamics.survey import Survey
from fpsolve._pde.truncation import first_box, with_jumps
from fpsolve._pde.truncation.box import Box
from fpsolve._pde.truncation.quasi_potential import SIDES, LevelSet, around_equilibrium, around_point


def for_transitions(survey: Survey, level: float) -> Box:
    more = partial(_towards_sets, level=level)
    if survey.region.is_nonlocal:
        return with_jumps.for_density(survey, level, more)
    return first_box.for_density(survey, level, more(survey))


def _towards_sets(survey: Survey, level: float) -> list[LevelSet]:
    problem, chart = survey.generator.problem, survey.generator.chart
    usual = first_box.around_attractors(survey, level) or [around_point(survey.region, survey.start, level)]
    centres, widths = (np.array([getattr(each, key) for each in usual]) for key in ("centre", "width"))
    width, found = widths.min(axis=0), []
    origins = (
        centres[:, None] + np.insert(directions(len(width), 1), 0, 0, axis=0) * widths[:, None]
    ).reshape(-1, len(width))
    sizes = np.abs(chart.slopes(centres[0])) * width
    for name in problem.exits:
        region = Region(survey.generator, with_exits=True, only=name)
        wells = survey.attractors.wells[region.part_at(survey.attractors.wells) == INSIDE]
        found += [around_equilibrium(region, well, level) for well in wells]
        points = chart.to_solver(points_in(problem, [name], chart.to_user(origins), sizes))
        points = points[np.isfinite(points).all(axis=1)]
        distances = np.linalg.norm((points[:, None] - centres) / widths, axis=2).min(axis=1)
        if len(near := points[distances <= first_box.NEAR_EXITS * distances.min(initial=np.inf)]):
            bounds = np.array([near.min(axis=0), near.max(axis=0)]) + SIDES * width
            nearest, wide = points[distances.argmin()], widths.max(axis=0)
            # It asks for no small cells of its own.
            found.append(LevelSet(nearest, wide, bounds, wide + np.ptp([nearest, *centres], axis=0)))
    return found
