"""The first layout for each question: a box around a level set of -log(density)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fpsolve._arrays import Array
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._dynamics.survey import Survey
from fpsolve._model.meshes.region import MeshRegion
from fpsolve._pde.truncation.box import SIDES, SPACING, Layout
from fpsolve._pde.truncation.quasi_potential import Spread, around_cycle, around_point, around_well

_CORE = 3.0  # the interesting part of a domain lies within this of the origin of solver coordinates


def for_density(survey: Survey, level: float) -> Layout:
    region, landing = survey.region, survey.attractors.landing
    if mesh := survey.generator.problem.mesh:
        return _around_mesh(mesh, survey, _pins(survey))
    spreads = _attracted(survey, level)
    if not spreads and survey.bounded:
        return _whole(survey, spreads)
    if not spreads:
        spreads = [around_point(region, survey.start if landing is None else landing, level)]
    # Where there are walls, only the start can tell which piece of the domain is meant.
    seed = survey.start if survey.generator.problem.walls else spreads[0].centre
    return _truncated(spreads, [], seed, _pins(survey))


def for_exit(survey: Survey, level: float) -> Layout:
    if mesh := survey.generator.problem.mesh:
        return _around_mesh(mesh, survey, _pins(survey))
    spreads = _attracted(survey, level)
    if survey.bounded:
        return _whole(survey, spreads)
    spreads.append(around_point(survey.region, survey.start, level))
    parts = enumerate(survey.region.domain.parts)
    exits = np.vstack([survey.sightings(k) for k, part in parts if part.kind in ("exit", "trap")])
    distances = np.linalg.norm((exits - survey.start) / spreads[0].width, axis=1)
    nearest = exits[distances <= 1.5 * distances.min(initial=np.inf)]
    return _truncated(spreads, [*nearest, *survey.way_out(spreads[-1].width)], survey.start, _pins(survey))


def for_journey(survey: Survey, spreads: Sequence[Spread]) -> Layout:
    no_pins = np.zeros((0, len(survey.start)))
    if mesh := survey.generator.problem.mesh:
        return _around_mesh(mesh, survey, no_pins)
    # Far up a log axis the moments magnify the ripples that a point start sends out.
    upward = [axis.kind == "log" for axis in survey.generator.chart.axes]
    return _truncated(
        spreads, [], survey.start, no_pins, np.where(np.outer([False, True], upward), 0.7, np.inf)
    )


def _attracted(survey: Survey, level: float) -> list[Spread]:
    region, found = survey.region, survey.attractors
    beads = [bead for cycle in found.cycles for bead in around_cycle(region, cycle, level)]
    return [*(around_well(region, well, level) for well in found.wells), *beads]


def _pins(survey: Survey) -> Array:
    return np.vstack([survey.attractors.wells, *(cycle[-1] for cycle in survey.attractors.cycles)])


def _bounds(points: Sequence[Array]) -> Array:
    return np.array([np.min(points, axis=0), np.max(points, axis=0)])


def _uneven(centre: Array, reach: Array) -> Array:
    """A box whose grid is unlikely to have vertices on a surface."""
    return centre + SIDES * reach * np.array([[1.013], [1.0]])


def _truncated(
    spreads: Sequence[Spread],
    more: list[Array],
    seed: Array,
    pins: Array,
    widest_margin: Array | float = np.inf,
) -> Layout:
    core = _bounds([*(spread.centre for spread in spreads), *more])
    centre, n = core.mean(axis=0), len(seed)
    scale = np.maximum(
        np.ptp(core, axis=0) / (2 * _CORE), np.min([spread.width for spread in spreads], axis=0)
    )
    reach = 1.1 * np.abs(_bounds([seed, *(corner for spread in spreads for corner in spread.box)]) - centre)
    box = _uneven(
        centre, np.maximum(reach, np.abs(core - centre) + np.minimum(1.8 * SPACING[n] * scale, widest_margin))
    )
    return Layout(centre, scale, box, np.full(n, True), tuple(spreads), pins, seed, 0 * box)


def _whole(survey: Survey, spreads: Sequence[Spread]) -> Layout:
    core = _bounds([survey.start, *survey.rays.hits()[0]])
    # The domain may go on behind a hole.
    behind = survey.rays.points[(survey.rays.parts == INSIDE) & (survey.rays.parts[:, -1:] != INSIDE)]
    near = (np.abs(behind - core.mean(axis=0)) < 3 * np.ptp(core, axis=0)).all(axis=1)
    if len(behind := behind[near & (np.abs(behind - np.clip(behind, *core)) > 0).any(axis=1)]):
        core = _bounds([*core, *(survey.start + 1.2 * (behind - survey.start))])
    scale = np.ptp(core, axis=0) / (2 * _CORE)
    box = _uneven(core.mean(axis=0), 1.1 * _CORE * scale)
    noise = np.sqrt(np.abs(np.diagonal(survey.generator.natural(survey.start)[0])))
    if not spreads and (noise > 0).all():
        # Make the noise the same along each axis, as far as the domain's shape allows.
        crossings = scale / noise
        aspects = np.minimum(crossings / crossings.min(), 8.0 if len(scale) == 2 else 3.0)
        scale = scale / aspects * np.sqrt(aspects.max())
    return Layout(
        core.mean(axis=0), scale, box, scale < 0, tuple(spreads), _pins(survey), survey.start, 0 * box
    )


def _around_mesh(mesh: MeshRegion, survey: Survey, pins: Array) -> Layout:
    box = _bounds(list(mesh.vertices))
    sizes = np.ptp(box, axis=0) / (2 * _CORE)
    # The cells keep their shapes, unless the states are plainly in different units.
    scale = sizes if sizes.max() > 30 * sizes.min() else np.full_like(sizes, sizes.max())
    pins = pins[((box[0] <= pins) & (pins <= box[1])).all(axis=1)]
    return Layout(box.mean(axis=0), scale, box, sizes < 0, (), pins, survey.start, 0 * box)
