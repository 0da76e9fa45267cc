"""Where the density goes in time, if it is taken to stay Gaussian with the mean m and the covariance C.

    dm/dt = E b(X),    dC/dt = E[b(X)(X - m)' + (X - m)b(X)'] + 2 E D(X)

The means are taken at 2n points, by the cubature rule of degree 3 (Särkkä and Solin 2019, Applied Stochastic
Differential Equations, chapter 9). The result only places the first box, its cells and its windows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import numpy as np

from fpsolve._arrays import ROUNDING, Array
from fpsolve._dynamics.domain.rays import FARTHEST_LOG, cast
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._dynamics.flow.stepping import steps
from fpsolve._dynamics.survey import Survey
from fpsolve._errors import InputError
from fpsolve._pde.truncation.box import exponential
from fpsolve._pde.truncation.cover import Cover, Groups
from fpsolve._pde.truncation.quasi_potential import SIDES, LevelSet, gaussian_reach

# Fifty steps or more trace the way, and a few digits are plenty. The limits end a closure that blows up.
_LONGEST_STEP, _RTOL, _ATOL = 0.02, 1e-4, 1e-5
_MOST_STEPS, _FARTHEST, _FARTHEST_LOG = 4000, 1e30, 50 * FARTHEST_LOG
_MOST_SETS = 300  # each is a point that the mesher measures distances to
_ACROSS = 6  # deviations that fit across a bounded axis
# The first cells are no finer than these shares of the whole way, and of the deviation at the first and the
# last time asked for. Narrower densities are left to refinement.
_OF_THE_WAY, _OF_THE_DEVIATION = 0.02, 0.7
# A track is traced at so many times, and kept at points so many deviations apart.
_TRACED, _APART = 5000, 2.0
# Deviations of travel from which it shapes the cells, and from which it has windows.
_AWAY, _FAR = 15.0, 40.0
_AT_THE_START = 4  # times more room, for the oscillations of a point start
# Its deviations are no less than the first share of those at the first time asked for, or at the second share
# of the whole time. Across, they are no less than the third share of the longest, since a long density bends.
_OF_THE_FIRST, _EARLY, _BENT = 0.6, 0.05, 0.15
_OF_THE_REACH = 1.1  # for the radii, which the cover then doubles
_RESIZED = 0.1  # the relative change of width that makes a new level set
_SAMPLES = 40  # of the drift, up a log axis
# An initial density is summed on a lattice of six deviations each way, with at most 70,000 points. Each pass
# can narrow it tenfold, or widen it about fourfold.
_LATTICE, _PASSES, _NARROWING = {1: 2001, 2: 151, 3: 41}, 8, 0.1
_NARROWEST, _WIDEST = 1e-3, 1e9  # in local scales: the first lattice, and one that shows an infinite variance


type Way = tuple[Array, Array, Array]  # times, and the means and covariances then, in natural coordinates


def level_sets(survey: Survey, way: Way, times: Array, level: float) -> list[LevelSet]:
    instants, means, covariances = way
    deviations, room = np.sqrt(np.abs(np.einsum("kii->ki", covariances))), _room(survey)
    deviations = np.minimum(deviations, np.ptp(room, axis=0) / _ACROSS)
    widest = np.maximum(deviations.max(axis=0), _OF_THE_WAY * np.ptp(means, axis=0))
    widest = np.where(widest > 0, widest, survey.scale)
    first = deviations[min(np.searchsorted(instants, times[0]), len(instants) - 1)]
    sizes = np.maximum(deviations, _OF_THE_DEVIATION * first * (instants[:, None] < times[0]))
    sizes = np.maximum(sizes, np.maximum(_OF_THE_WAY * widest, _OF_THE_DEVIATION * deviations[-1]))
    sets: list[LevelSet] = []
    for t, centre, size in zip(instants, means, sizes, strict=True):
        moved = not sets or (np.abs(centre - sets[-1].centre) > size).any()
        if moved or (np.abs(np.log(size / sets[-1].finest)) > _RESIZED).any():
            reach = gaussian_reach(level) * size
            bounds = np.clip([centre - reach, centre + _upward(survey, centre, reach, level, t)], *room)
            sets.append(LevelSet(centre, widest, bounds, size))
    return sets[:: 1 + len(sets) // _MOST_SETS] + sets[-1:]


def track(way: Way, times: Array, level: float) -> Cover | None:
    """A cover that moves along the way, if that is long beside the density's width, and has no sudden end."""
    from scipy.interpolate import CubicSpline, make_interp_spline

    instants, means, covariances = way
    if means.shape[1] == 1 or len(instants) < 4 or instants[-1] < times[-1] * (1 - ROUNDING):
        return None
    scale, spread = (
        np.sqrt(np.einsum("kii->ki", covariances).max(axis=0)),
        make_interp_spline(instants, covariances, 1),
    )
    if np.diff(instants)[-1] > 2 * _LONGEST_STEP * times[-1] or not (scale > 0).all():
        return None
    fine = np.linspace(0, times[-1], _TRACED)
    covariances = (spread(fine) + _OF_THE_FIRST**2 * spread(max(times[0], _EARLY * times[-1]))) / np.outer(
        scale, scale
    )
    covariances += _BENT**2 * np.linalg.eigvalsh(covariances)[:, -1:, None] * np.eye(len(scale))
    centres = (CubicSpline(instants, means)(fine) - means[0]) / scale
    groups = Groups(centres, covariances, np.full(_TRACED, _OF_THE_REACH * gaussian_reach(level)))
    if not _AWAY < (travelled := groups.travelled())[-1] < _TRACED:
        return None
    groups = replace(groups, radii=groups.radii * (1 + _AT_THE_START * np.exp(-travelled / _AWAY)))
    chosen = np.append(np.unique(travelled // _APART, return_index=True)[1], _TRACED - 1)
    return Cover(
        means[0], scale, groups[chosen], groups[chosen] if travelled[-1] > _FAR else None, fine[chosen]
    )


def closure(survey: Survey, mean: Array, covariance: Array, end: float) -> Way:
    """Of a law that starts with this mean and covariance."""
    generator, scale, n = survey.generator, survey.scale, len(mean)
    cubature, logs = np.sqrt(n) * np.vstack([np.eye(n), -np.eye(n)]), generator.chart.logarithmic

    def change(t: float, y: Array) -> Array:
        variances, axes = np.linalg.eigh(y[n:].reshape(n, n))
        offsets = cubature @ (axes * np.sqrt(np.maximum(variances, 0))).T
        points = (y[:n] + np.vstack([offsets, np.zeros(n)])) * scale
        drift, diffusion = generator.drift(points, t * end) / scale, generator.natural(points, t * end)[0]
        drift = np.nan_to_num(np.where(np.isfinite(drift), drift, drift[-1]))[:-1]
        stretching = drift.T @ offsets / (2 * n)
        noise = 2 * np.nan_to_num(diffusion[:-1]).mean(axis=0) / np.outer(scale, scale)
        return end * np.concatenate([drift.mean(axis=0), (stretching + stretching.T + noise).ravel()])

    y = np.concatenate([mean / scale, (covariance / np.outer(scale, scale)).ravel()])
    atol, rows = _ATOL * min(np.abs(change(0, y)[n:]).max() or 1, 1), [np.append(0, y)]
    for step in islice(steps(change, y, 1, max_step=_LONGEST_STEP, rtol=_RTOL, atol=atol), _MOST_STEPS):
        centre = step.y[:n] * scale
        if not np.abs(step.y).max() < _FARTHEST or (np.abs(centre[logs]) > _FARTHEST_LOG).any():
            break
        if survey.region.part_at(centre) != INSIDE:
            # What has not left stays about here, and goes on spreading.
            rows.append(np.concatenate([[1], rows[-1][1 : n + 1], step.y[n:]]))
            break
        rows.append(np.append(step.t, step.y))
    table = np.array(rows)
    return (
        table[:, 0] * end,
        table[:, 1 : n + 1] * scale,
        table[:, n + 1 :].reshape(-1, n, n) * np.outer(scale, scale),
    )


def _upward(survey: Survey, centre: Array, reach: Array, level: float, t: float) -> Array:
    """Up a log axis, crowding cuts a tail off as in a Gamma law, far short of the Gaussian's `reach`."""
    generator, reach, symbols = survey.generator, reach.copy(), survey.generator.problem.symbols
    for i in np.flatnonzero(exponential(generator.chart)):
        rises = np.linspace(0, reach[i], _SAMPLES + 1)[1:]
        diffusion, flow = generator.natural(centre + np.outer(rises, np.eye(len(centre))[i]), t)
        # Other states that act on this one may do the crowding.
        coupled = bool(generator.formulas.flow[i].free_symbols & set(symbols) - {symbols[i]})
        with np.errstate(all="ignore"):
            crowding = (flow[0, i] - flow[:, i]) / diffusion[:, i, i]
            held = (np.cumsum(crowding) * rises[0] > level) | coupled
            held &= np.expm1(rises) - rises > reach[i] ** 2 / 2
        reach[i] = rises[held].min(initial=reach[i])
    return reach


def _room(survey: Survey) -> Array:
    """The bounds (2, n) of the domain, along those axes that have them."""
    rays, room = survey.rays, SIDES * np.full(len(survey.start), np.inf)
    if not rays.blocked.any():
        return room
    hits, free = rays.hits(), rays.points[~rays.blocked, -1] - survey.start
    return np.where(
        [(free < 0).any(axis=0), (free > 0).any(axis=0)], room, [hits.min(axis=0), hits.max(axis=0)]
    )


def rough_moments(survey: Survey, density: Callable[[Array], Array]) -> tuple[Array, Array]:
    """The mean and the variances of an unnormalised density of the natural coordinates."""
    n, start, scale = len(survey.start), survey.start, survey.scale
    if mesh := survey.generator.problem.mesh:
        return mesh.vertices.mean(axis=0), np.diag(mesh.vertices.var(axis=0))
    # The first pass looks at all scales. A ray's points lie in geometric steps, so their volumes grow as r^n.
    rays = cast(survey.region, scale, 8 if n < 3 else 4)
    points = np.vstack([start, rays.points[rays.visible]])
    volumes = np.linalg.norm((points - start) / scale, axis=1) ** n + _NARROWEST**3
    lattice = np.stack(np.meshgrid(*[np.linspace(-6, 6, _LATTICE[n])] * n), axis=-1).reshape(-1, n)
    deviations = None
    for _ in range(_PASSES):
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
        least = _NARROWING * (np.abs(mean - start) + _NARROWEST * scale if deviations is None else deviations)
        deviations = np.hypot(np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights)), least)
        points, volumes = mean + lattice * deviations, np.ones(len(lattice))
    assert deviations is not None
    if (deviations > _WIDEST * scale).any():
        raise InputError(
            "The initial density has no finite mass or variance. Make it fall off, or add walls."
        )
    return mean, np.diag(deviations**2)
