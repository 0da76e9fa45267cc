"""A Gaussian sketch of where the density goes in time, so that the domain holds the whole journey."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np

from fpsolve._arrays import Array
from fpsolve._dynamics.domain.rays import FARTHEST_LOG, cast
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._dynamics.survey import Survey
from fpsolve._errors import InputError
from fpsolve._pde.truncation.box import SIDES
from fpsolve._pde.truncation.quasi_potential import Spread

_MOST_STEPS = 4000
_MOST_BEADS = 300


def journey(survey: Survey, mean: Array, covariance: Array, times: Array, level: float) -> list[Spread]:
    """Beads along the way, from a law with this mean and covariance in natural coordinates."""
    moments, means, deviations = _closure(survey, mean, covariance, times[-1])
    room = _room(survey)
    deviations = np.minimum(deviations, np.ptp(room, axis=0) / 6)
    widest = np.maximum(deviations.max(axis=0), 0.02 * np.ptp(means, axis=0))
    widest = np.where(widest > 0, widest, survey.scale)
    # Earlier densities may be far narrower than the last, and are left to refinement.
    first = deviations[min(np.searchsorted(moments, times[0]), len(moments) - 1)]
    finest = np.where(moments[:, None] < times[0], np.maximum(deviations, 0.7 * first), deviations)
    finest = np.maximum(finest, np.maximum(0.02 * widest, 0.7 * deviations[-1]))
    beads: list[Spread] = []
    for moment, centre, deviation, size in zip(
        moments, means, np.maximum(deviations, finest), finest, strict=True
    ):
        last = beads[-1] if beads else None
        if (
            not last
            or (np.abs(centre - last.centre) > size).any()
            or (np.abs(np.log(size / last.finest)) > 0.1).any()
        ):
            reach = np.sqrt(2 * level) * deviation
            box = np.clip([centre - reach, centre + _upward(survey, centre, reach, level, moment)], *room)
            beads.append(Spread(centre, widest, box, size))
    return beads[:: 1 + len(beads) // _MOST_BEADS] + beads[-1:]


def _upward(survey: Survey, centre: Array, reach: Array, level: float, t: float) -> Array:
    """Up a log axis, crowding cuts a tail off as in a Gamma law, far short of the Gaussian's `reach`."""
    generator, reach = survey.generator, reach.copy()
    for i in (i for i, axis in enumerate(generator.chart.axes) if axis.kind == "log"):
        steps = np.linspace(0, reach[i], 41)[1:]
        diffusion, flow = generator.natural(centre + np.outer(steps, np.eye(len(centre))[i]), t)
        with np.errstate(all="ignore"):
            crowding = (flow[0, i] - flow[:, i]) / diffusion[:, i, i]
            held = (np.cumsum(crowding) * steps[0] > level) | _coupled(survey, i)
            held &= np.expm1(steps) - steps > reach[i] ** 2 / 2
        reach[i] = steps[held].min(initial=reach[i])
    return reach


def _coupled(survey: Survey, state: int) -> bool:
    """Whether other states act on this one, so that they may do the crowding."""
    symbols = survey.generator.problem.symbols
    return bool(survey.generator.formulas.flow[state].free_symbols & set(symbols) - {symbols[state]})


def _room(survey: Survey) -> Array:
    """The bounds (2, n) of the domain, along those axes that have them."""
    n, rays = len(survey.start), survey.rays
    room = SIDES * np.full(n, np.inf)
    if rays.blocked.any():
        hits = rays.hits()[0]
        free = rays.points[~rays.blocked, -1] - survey.start
        closed = np.array([~(free < 0).any(axis=0), ~(free > 0).any(axis=0)])
        room = np.where(closed, [hits.min(axis=0), hits.max(axis=0)], room)
    return room


def _closure(survey: Survey, mean: Array, covariance: Array, end: float) -> tuple[Array, Array, Array]:
    """Times, means and standard deviations, with the law taken to stay Gaussian."""
    from scipy.integrate import LSODA

    generator, scale, n = survey.generator, survey.scale, len(mean)
    spokes, logs = np.sqrt(n) * np.vstack([np.eye(n), -np.eye(n)]), generator.chart.logarithmic

    def change(t: float, y: Array) -> Array:
        variances, axes = np.linalg.eigh(y[n:].reshape(n, n))
        offsets = spokes @ (axes * np.sqrt(np.maximum(variances, 0))).T
        points = (y[:n] + np.vstack([offsets, np.zeros(n)])) * scale
        drift, diffusion = generator.drift(points, t * end) / scale, generator.natural(points, t * end)[0]
        drift = np.nan_to_num(np.where(np.isfinite(drift), drift, drift[-1]))[:-1]
        stretching = drift.T @ offsets / (2 * n)
        noise = 2 * np.nan_to_num(diffusion[:-1]).mean(axis=0) / np.outer(scale, scale)
        return end * np.concatenate([drift.mean(axis=0), (stretching + stretching.T + noise).ravel()])

    y = np.concatenate([mean / scale, (covariance / np.outer(scale, scale)).ravel()])
    size = np.abs(change(0, y)[n:]).max()
    solver = LSODA(change, 0, y, 1, max_step=0.02, rtol=1e-4, atol=1e-5 * min(size or 1, 1))
    rows = [np.append(0, y)]
    while solver.status == "running" and len(rows) < _MOST_STEPS:
        with warnings.catch_warnings(action="ignore"):
            solver.step()
        centre = solver.y[:n] * scale
        if not np.abs(solver.y).max() < 1e30 or (np.abs(centre[logs]) > 50 * FARTHEST_LOG).any():
            break
        if survey.region.part_at(centre) != INSIDE:
            # What has not left stays about here, and goes on spreading.
            rows.append(np.concatenate([[1], rows[-1][1 : n + 1], solver.y[n:]]))
            break
        rows.append(np.append(solver.t, solver.y))
    table = np.array(rows)
    return table[:, 0] * end, table[:, 1 : n + 1] * scale, np.sqrt(np.abs(table[:, n + 1 :: n + 1])) * scale


def outline(survey: Survey, density: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The rough mean and covariance of an unnormalised density of the natural coordinates."""
    n = len(survey.start)
    if mesh := survey.generator.problem.mesh:
        return mesh.vertices.mean(axis=0), np.diag(mesh.vertices.var(axis=0))
    rays = cast(survey.region, survey.scale, 8 if n < 3 else 4)
    points = np.vstack([survey.start, rays.points[rays.visible]])
    volumes = np.linalg.norm((points - survey.start) / survey.scale, axis=1) ** n + 1e-9
    lattice = np.stack(np.meshgrid(*[np.linspace(-6, 6, {1: 2001, 2: 151, 3: 41}[n])] * n), axis=-1).reshape(
        -1, n
    )
    resolution = None
    for _ in range(8):
        weights = (
            np.nan_to_num(density(points), posinf=0) * volumes * (survey.region.part_at(points) == INSIDE)
        )
        if (weights < 0).any():
            where = survey.generator.describe(points[weights.argmin()])
            raise InputError(
                f"The initial density is negative at {where}. Make it zero there, as with max(0, ...)."
            )
        if not weights.any():
            raise InputError(
                "The initial density is zero near the start. Put the start where it has its mass."
            )
        weights /= weights.max()
        mean = np.average(points, axis=0, weights=weights)
        if resolution is None:
            resolution = 0.1 * (np.abs(mean - survey.start) + 1e-3 * survey.scale)
        deviations = np.hypot(np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights)), resolution)
        points, volumes, resolution = mean + lattice * deviations, np.ones(len(lattice)), 0.1 * deviations
    if (deviations > 1e9 * survey.scale).any():
        raise InputError(
            "The initial density has no finite mass or variance. Make it fall off, or add walls."
        )
    return mean, np.diag(deviations**2)
