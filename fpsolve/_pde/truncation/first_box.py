"""The first box for each question: the smallest around the level sets and the exits, with a margin.

These are heuristics. They decide only where the refinement starts.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fpsolve._arrays import TINY, Array
from fpsolve._dynamics.domain.surfaces import ENDING, INSIDE
from fpsolve._dynamics.survey import Survey
from fpsolve._model.meshes.region import MeshRegion
from fpsolve._pde.truncation import pilot
from fpsolve._pde.truncation.barrier import Barrier
from fpsolve._pde.truncation.box import SPACING, Box, exponential
from fpsolve._pde.truncation.cover import Cover
from fpsolve._pde.truncation.quasi_potential import (
    SIDES,
    LevelSet,
    around_cycle,
    around_equilibrium,
    around_point,
    linear_model,
    remoteness,
)

_CORE = 3.0  # the attractors and the nearest exits lie within this of the origin of solver coordinates
_MARGIN = 1.1  # on a reach, which rays find only roughly
_UNEVEN = np.array([[1.013], [1.0]])  # so that the mesher's grid is unlikely to have vertices on a surface
_CLEARANCE = 1.8  # first cells between the core and a face: twice the layer that measures the truncation
# A factor of 2 in the state; further up, the moments magnify a point start's oscillations.
_CLEARANCE_UP_A_LOG = 0.7
NEAR_EXITS = 1.5  # exits within this many times the distance of the nearest are in the first box
# The domain may go on behind a hole. It is looked for within so many of its sizes, and given this margin.
_BEHIND, _BEHIND_MARGIN = 3, 1.2
_MOST_ASPECT = {1: 1.0, 2: 8.0, 3: 3.0}  # of a bounded domain, whose cells grow in number with it
_INSIDE = 1e-4  # of the way from a wall to the start, since a formula may end on the wall
# Of so many wells, which may go on for ever as on a washboard, those so many levels away are left out.
_MANY_WELLS, _REMOTE = 8, 3
_HIGH_BARRIER = {2: 25, 3: 10}  # from which plain polynomials take too many cells
_OVER_THE_BARRIER = 1.1  # since rays find its height only roughly
_ROOM = 0.5  # of its reach, between the samples and the box
_HEAVY = 300  # deviations. A tail that reaches so far is a power law, which the box follows better.
_OTHER_UNITS = 30  # a user's mesh is taken to mix units if it is so much longer than it is wide


def for_density(survey: Survey, level: float, more: Sequence[LevelSet] = ()) -> Box:
    """It holds the `more` too, unless the domain is bounded and has no attractor."""
    region, landing, problem = survey.region, survey.attractors.landing, survey.generator.problem
    if problem.mesh:
        return _around_mesh(problem.mesh, survey, survey.attractors.points)
    sets = around_attractors(survey, level)
    if not sets and survey.bounded:
        return _around_domain(survey, sets)
    sets = sets or [around_point(region, survey.start if landing is None else landing, level)]
    sets += [*_on_walls(survey, sets, level), *more]
    # Where there are walls, only the start can tell which piece of the domain is meant.
    return truncated(sets, [], survey.start if problem.walls else sets[0].centre, survey.attractors.points)


def from_pilot(survey: Survey, box: Box, level: float) -> Box | None:
    """Around the level set that a pilot run fills, unless that is bounded anyway, or has no end in sight."""
    found, generator = survey.attractors, survey.generator
    if survey.bounded or generator.problem.mesh or generator.dimension == 1:
        return None
    origins = np.vstack([found.wells, found.on_walls, *found.cycles])
    typical, outlying = pilot.samples(
        survey.region, origins if len(origins) else box.seed[None], box.scale, level
    )
    centre, scale, core = typical.mean(axis=0), typical.std(axis=0), _bounds(np.vstack([typical, outlying]))
    widths = np.subtract(*np.percentile(typical, [84, 16], axis=0)) / 2
    if not (np.abs(core - centre) < _HEAVY * widths).all():
        return None
    # Up a log axis the moments live where the state has its mean.
    means = core[1] + np.log(np.exp(np.maximum(typical - core[1], np.log(TINY) / 2)).mean(axis=0))
    centre = np.where(exponential(generator.chart), means, centre)
    room = _ROOM * np.abs(core - centre) + _CLEARANCE * scale
    room[1] = np.where(exponential(generator.chart), np.minimum(room[1], _CLEARANCE_UP_A_LOG), room[1])
    bounds = core + SIDES * room * _UNEVEN
    bounds = _bounds([*bounds, *(box.seed + SIDES * scale)]) if generator.problem.walls else bounds
    seed = box.seed if generator.problem.walls else typical[-1]
    return Box(
        centre,
        scale,
        bounds,
        box.stretched,
        (),
        box.pins,
        seed,
        0 * bounds,
        cover=Cover.of(typical, outlying),
    )


def for_exit(survey: Survey, level: float) -> Box:
    box = _for_exit(survey, level)
    if survey.region.has_transfers:
        return box
    if len(box.scale) == 1 or len(box.pins) != 1 or len(survey.attractors.wells) != 1 or not box.level_sets:
        return box
    if (well := box.level_sets[0]).barrier < _HIGH_BARRIER[len(box.scale)]:
        return box
    scale, _, _, rotation = linear_model(survey.region, well.centre)
    top, extent = _OVER_THE_BARRIER * well.barrier + level, SPACING[len(scale)] * box.scale
    return replace(box, barrier=Barrier(survey.region, well.centre, scale, rotation, top, extent))


def _for_exit(survey: Survey, level: float) -> Box:
    if mesh := survey.generator.problem.mesh:
        return _around_mesh(mesh, survey, survey.attractors.points)
    if survey.bounded:
        return _around_domain(survey, around_attractors(survey, level))
    wells, pins = survey.attractors.wells, survey.attractors.points
    is_remote = np.zeros(len(pins), dtype=bool)
    if len(wells) > _MANY_WELLS:
        is_remote[: len(wells)] = [
            remoteness(survey.region, w, survey.start) > _REMOTE * level for w in wells
        ]
    sets = around_attractors(survey, level, wells[~is_remote[: len(wells)]])
    sets.append(around_point(survey.region, survey.start, level))
    nearest = nearest_ways_out(survey, sets[0].width)
    more = [*nearest, *survey.way_out(sets[-1].width)]
    box = truncated(sets + _on_walls(survey, sets, level), more, survey.start, pins)
    is_remote &= (pins != np.clip(pins, *box.bounds)).any(axis=1)
    return replace(box, pins=pins[~is_remote], has_moments=bool(survey.generator.problem.observables))


def nearest_ways_out(survey: Survey, width: Array) -> Array:
    parts = (k for k, part in enumerate(survey.region.domain.parts) if part.kind in ENDING)
    points = np.vstack([np.zeros((0, len(width))), *map(survey.sightings, parts)])
    distances = np.linalg.norm((points - survey.start) / width, axis=1)
    return points[distances <= NEAR_EXITS * distances.min(initial=np.inf)]


def for_evolution(survey: Survey, sets: Sequence[LevelSet]) -> Box:
    no_pins = np.zeros((0, len(survey.start)))
    if mesh := survey.generator.problem.mesh:
        return _around_mesh(mesh, survey, no_pins)
    upward = (SIDES > 0) & exponential(survey.generator.chart)
    return truncated(sets, [], survey.start, no_pins, np.where(upward, _CLEARANCE_UP_A_LOG, np.inf))


def around_attractors(survey: Survey, level: float, wells: Array | None = None) -> list[LevelSet]:
    region, found = survey.region, survey.attractors
    along_cycles = [each for cycle in found.cycles for each in around_cycle(region, cycle, level)]
    return [
        *(around_equilibrium(region, well, level) for well in (found.wells if wells is None else wells)),
        *along_cycles,
    ]


def _on_walls(survey: Survey, sets: Sequence[LevelSet], level: float) -> list[LevelSet]:
    """Around the wells on walls beyond these sets. A thin layer within them is left to refinement."""
    low, high = _bounds(np.vstack([each.bounds for each in sets]))
    beyond = (well for well in survey.attractors.on_walls if ((well < low) | (well > high)).any())
    return [around_point(survey.region, well + _INSIDE * (survey.start - well), level) for well in beyond]


def _bounds(points: Sequence[Array] | Array) -> Array:
    return np.array([np.min(points, axis=0), np.max(points, axis=0)])


def truncated(
    sets: Sequence[LevelSet], more: list[Array], seed: Array, pins: Array, clearance: Array | float = np.inf
) -> Box:
    core = _bounds([*(each.centre for each in sets), *more])
    centre, n = core.mean(axis=0), len(seed)
    scale = np.maximum(np.ptp(core, axis=0) / (2 * _CORE), np.min([each.width for each in sets], axis=0))
    reach = _MARGIN * np.abs(_bounds(np.vstack([seed, *(each.bounds for each in sets)])) - centre)
    reach = np.maximum(reach, np.abs(core - centre) + np.minimum(_CLEARANCE * SPACING[n] * scale, clearance))
    bounds = centre + SIDES * reach * _UNEVEN
    return Box(centre, scale, bounds, np.full(n, True), tuple(sets), pins, seed, 0 * bounds)


def _around_domain(survey: Survey, sets: Sequence[LevelSet]) -> Box:
    rays, start = survey.rays, survey.start
    core = _bounds([start, *rays.hits()])
    behind = rays.points[(rays.parts == INSIDE) & (rays.parts[:, -1:] != INSIDE)]
    near = (np.abs(behind - core.mean(axis=0)) < _BEHIND * np.ptp(core, axis=0)).all(axis=1)
    behind = behind[near & (behind != np.clip(behind, *core)).any(axis=1)]
    core = _bounds([*core, *(start + _BEHIND_MARGIN * (behind - start))])
    centre, scale = core.mean(axis=0), np.ptp(core, axis=0) / (2 * _CORE)
    bounds = centre + SIDES * (_MARGIN * _CORE * scale) * _UNEVEN
    noise = np.sqrt(np.abs(np.diagonal(survey.generator.natural(start)[0])))
    if not sets and (noise > 0).all():
        # Make the noise the same along each axis, as far as the domain's shape allows.
        aspects = np.minimum(scale / noise / (scale / noise).min(), _MOST_ASPECT[len(scale)])
        scale = scale / aspects * np.sqrt(aspects.max())
    return Box(centre, scale, bounds, scale < 0, tuple(sets), survey.attractors.points, start, 0 * bounds)


def _around_mesh(mesh: MeshRegion, survey: Survey, pins: Array) -> Box:
    bounds = _bounds(mesh.quadratic()[0])
    sizes = np.ptp(bounds, axis=0) / (2 * _CORE)
    scale = sizes if sizes.max() > _OTHER_UNITS * sizes.min() else np.full_like(sizes, sizes.max())
    pins = pins[((bounds[0] <= pins) & (pins <= bounds[1])).all(axis=1)]
    return Box(bounds.mean(axis=0), scale, bounds, sizes < 0, (), pins, survey.start, 0 * bounds)
