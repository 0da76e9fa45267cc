"""How far the noise carries paths from a point: the level sets of an approximate -log density.

If β = -(D + Q)∇U for an antisymmetric Q, the density is e^-U. Near a well Q follows from the
Lyapunov equation, and U is integrated along rays. That U is the quadratic Lyapunov function of a
linear model, Volterra's function for Lotka-Volterra, and the energy of a damped oscillator.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array
from fpsolve._dynamics.domain.rays import directions, local_scale
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._dynamics.flow.attractors import linearised

_RADII = 1.15 ** np.arange(-50, 60)


@dataclass(frozen=True)
class Spread:
    centre: Array
    width: Array  # about one standard deviation of each state
    box: Array  # (2, n), around the level set
    finest: Array  # the same as `width`, but across the thinnest direction


def around_well(region: Region, well: Array, level: float) -> Spread:
    generator, n = region.generator, len(well)
    scale = local_scale(region, well)
    jacobian = linearised(generator, well[None], scale)[1][0]
    diffusion = generator.natural(well)[0] / np.outer(scale, scale)
    lyapunov = np.kron(jacobian, np.eye(n)) + np.kron(np.eye(n), jacobian)
    covariance = np.linalg.lstsq(lyapunov, -2 * diffusion.ravel(), rcond=None)[0].reshape(n, n)
    variances = np.diagonal(covariance)
    if not (np.isfinite(variances).all() and (variances > 0).all() and variances.max() < 1e8):
        return around_point(region, well, level)
    deviations = np.sqrt(variances)
    thinness = np.sqrt(np.clip(np.linalg.eigvalsh(covariance / np.outer(deviations, deviations))[0], 1e-4, 1))
    rotation = (covariance @ jacobian.T - jacobian @ covariance) / 2
    gaussian = np.sqrt(2 * level) * deviations * scale * np.array([[-1], [1]])
    towards = np.vstack(
        [
            directions(n, 2 if n < 3 else 1) * deviations,
            *(s * covariance / deviations[:, None] for s in (-1, 1)),
        ]
    )
    points = well + towards[:, None] * _RADII[:, None] * scale
    diffusions, flows = generator.natural(points)
    diffusions, flows = diffusions / np.outer(scale, scale), flows / scale
    singular = np.linalg.det(diffusion) <= 1e-8 * np.diagonal(diffusion).prod()
    if singular and not np.allclose(diffusions, diffusion):
        # The form of U fails when the direction of the noise turns.
        return Spread(well, deviations * scale, well + 1.2 * gaussian, thinness * deviations * scale)
    with np.errstate(all="ignore"):
        matrices = diffusions + rotation
        usable = np.abs(np.linalg.det(matrices)) > 0
        slopes = -np.linalg.solve(np.where(usable[..., None, None], matrices, np.eye(n)), flows[..., None])[
            ..., 0
        ]
    rises = _integral(np.where(usable, (slopes * towards[:, None]).sum(axis=-1), np.nan))
    reach = _crossing(region, points, rises, level, 30 * np.sqrt(2 * level))
    width = (
        deviations
        * scale
        * min(1.0, _crossing(region, points[-2 * n :], rises[-2 * n :], 2.0, 2.0, False).min() / 1.5)
    )
    ends = towards * reach[:, None] * scale
    box = np.array([ends.min(axis=0), ends.max(axis=0)])
    if n > 1:
        box = _tamed(region, np.sign(gaussian) * np.maximum(np.abs(box), 3 * width), gaussian)
    return Spread(well, width, well + box, thinness * width)


def _tamed(region: Region, box: Array, gaussian: Array) -> Array:
    """Too far up a log axis the drift is enormous, so U is not trusted far beyond the Gaussian there."""
    box[1] = np.where(region.generator.chart.logarithmic, np.minimum(box[1], 1.5 * gaussian[1]), box[1])
    return box


def around_point(region: Region, point: Array, level: float) -> Spread:
    """The same along the axes alone, where there is no well to linearise."""
    generator, n = region.generator, len(point)
    scale = local_scale(region, point)
    signs = np.repeat([-1.0, 1.0], n)
    axes = np.tile(np.arange(n), 2)
    points = point + (signs[:, None] * np.eye(n)[axes])[:, None] * _RADII[:, None] * scale
    diffusions, flows = generator.natural(points)
    rays = np.arange(2 * n)
    with np.errstate(all="ignore"):
        slopes = -(signs * scale[axes])[:, None] * flows[rays, :, axes] / diffusions[rays, :, axes, axes]
    rises = _integral(np.where(np.isfinite(slopes), slopes, 0.0))
    reach = _crossing(region, points, rises, level, 8.0).reshape(2, n)
    width = scale * np.clip(
        _crossing(region, points, rises, 2.0, 2.0, False).reshape(2, n).min(axis=0) / 2, 0.2, 3
    )
    return Spread(point, width, point + np.array([[-1], [1]]) * reach * scale, width)


def around_cycle(region: Region, cycle: Array, level: float) -> list[Spread]:
    """Beads along a cycle, as wide as noise against the mean contraction makes it."""
    generator, size = region.generator, np.ptp(cycle, axis=0) + 1e-300
    contraction = max(-np.einsum("kii->k", linearised(generator, cycle, size)[1]).mean(), 1e-100)
    noise = (np.einsum("kii->ki", generator.natural(cycle)[0]) / size**2).mean(axis=0).max()
    width = size * np.clip(np.sqrt(noise / contraction), 1e-3, 0.15)
    reach = np.sqrt(2 * level) * width * np.array([[-1], [1]])
    return [Spread(point, width, point + reach, np.maximum(width, 0.04 * size)) for point in cycle[::2]]


def _integral(slopes: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.cumsum((slopes[:, 1:] + slopes[:, :-1]) / 2 * np.diff(_RADII), axis=1)


def _crossing(
    region: Region, points: Array, rises: Array, level: float, default: float, walls: bool = True
) -> Array:
    """The radius on each ray at which U has risen by `level`, or the domain has ended."""
    with np.errstate(invalid="ignore"):
        reached = rises - np.minimum.accumulate(np.minimum(rises, 0), axis=1) >= level
    radii = np.where(reached.any(axis=1), _RADII[1:][reached.argmax(axis=1)], default)
    if walls and region.domain.surfaces:
        outside = region.part_at(points) != INSIDE
        radii = np.where(outside.any(axis=1), np.minimum(radii, _RADII[outside.argmax(axis=1)]), radii)
    return radii
