"""How far the noise carries paths from a point: the level sets of an approximate quasi-potential U.

If β = -(D + Q)∇U for an antisymmetric Q, the density is e^-U (Kwon, Ao and Thouless 2005, PNAS 102, 13029).
At a stable equilibrium with the Jacobian J, the Lyapunov equation J C + C J' = -2D gives the covariance C,
and Q = (C J' - J C) / 2. With that Q held fixed, U is integrated along rays. It is the quadratic Lyapunov
function of a linear model, Volterra's function for Lotka-Volterra, and the energy of a damped oscillator.

Far out Q is another, and that U may stay low where no path goes. The action of the ray itself is no less
than the true U (Heymann and Vanden-Eijnden 2008, Comm. Pure Appl. Math. 61, 1052), and ends those rays.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import TINY, Array
from fpsolve._dynamics.domain.rays import directions, local_scale
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import INSIDE, PartKind
from fpsolve._dynamics.flow.attractors import linearised
from fpsolve._dynamics.generator import is_elliptic

SIDES = np.array([[-1.0], [1.0]])
_RADII = 1.15 ** np.arange(-50, 60)  # from 1e-3 to 4e3 deviations, finely enough to place a face to 15%
# A Gaussian's U is 2 at two deviations. Where U gets there sooner than the second figure, it sets the width.
_TWO_DEVIATIONS, _NEARLY_TWO = 2.0, 1.5
_NONLINEAR = 0.05  # deviations. Where |U| gets there sooner still, the well is too flat to linearise.
_HIGHEST_BARRIER = 350.0  # beyond which the square of the mean time overflows
_FLAT = 1e8  # a variance of this many squared scales says that the linear model holds nothing back
# A density thinner than this share of a deviation is left to refinement, which keeps the first mesh small.
_THINNEST = 1e-2
# A face lies no nearer than this many widths. In units of the Gaussian's reach, it lies at the second figure
# where U cannot be had, no further than the third up a log axis, and at the last where U never reaches the
# level.
_NEAREST, _WITHOUT_U, _UP_A_LOG, _UNBOUNDED = 3, 1.2, 1.5, 30
_ON_THE_WAY = 400  # points between a well and halfway to the start
_DETOUR = 6  # a bent way is taken to cost no less than the straight one over this
# Away from an equilibrium, in local scales: the reach where U does not rise, and the bounds of the width.
_BLIND_REACH, _WIDTHS = 8.0, (0.2, 3.0)
# As shares of a cycle's size: the bounds of its width, and the finest cells, of which it then takes some
# eighty.
_CYCLE_WIDTHS, _CYCLE_CELLS = (1e-3, 0.15), 0.04


@dataclass(frozen=True)
class LevelSet:
    centre: Array
    width: Array  # about one standard deviation of each state
    bounds: Array  # (2, n)
    finest: Array  # the same as `width`, but across the thinnest direction
    barrier: float = 0.0  # the rise of U on the way to the nearest exit


def gaussian_reach(level: float) -> float:
    """The number of deviations at which a Gaussian's U has risen by `level`."""
    return np.sqrt(2 * level)


def around_equilibrium(region: Region, point: Array, level: float) -> LevelSet:
    generator, n = region.generator, len(point)
    scale, diffusion, covariance, rotation = linear_model(region, point)
    variances = np.diagonal(covariance)
    if not ((variances > 0) & (variances < _FLAT)).all():
        return around_point(region, point, level)
    deviations = np.sqrt(variances)
    least = np.linalg.eigvalsh(covariance / np.outer(deviations, deviations))[0]
    thinness, width = np.sqrt(np.clip(least, _THINNEST**2, 1)), deviations * scale
    gaussian = gaussian_reach(level) * width * SIDES
    # The last 2n rays go to where the Gaussian's level set touches its box.
    extremes = covariance / deviations[:, None]
    towards = np.vstack([directions(n, 2 if n < 3 else 1) * deviations, -extremes, extremes])
    points = point + towards[:, None] * _RADII[:, None] * scale
    diffusions, flows = generator.natural(points)
    diffusions, flows = diffusions / np.outer(scale, scale), flows / scale
    if not is_elliptic(diffusion) and not np.allclose(diffusions, diffusion):
        # The form of U fails when the direction of the noise turns.
        return LevelSet(point, width, point + _WITHOUT_U * gaussian, thinness * width)
    rises = _integral((gradients(diffusions + rotation, flows) * towards[:, None]).sum(axis=-1))
    if (np.abs(rises[-2 * n :, _RADII[1:] < _NONLINEAR]) > _TWO_DEVIATIONS).any():
        return around_point(region, point, level)
    level += (barrier := _barrier(region, points, rises))
    gaussian = gaussian_reach(level) * width * SIDES
    furthest = np.full(len(points), _UNBOUNDED * gaussian_reach(level))
    if has_exits := any(part.kind == PartKind.EXIT for part in region.domain.parts):
        # Where U has fallen as much for good, no path comes back. Further out the coefficients may underflow.
        endless = _within(region, points, furthest) == furthest
        furthest[endless] = np.minimum(_crossing(-rises, level, furthest), furthest)[endless]
    reach = _within(region, points, _crossing(rises, level, furthest))
    if n > 1 and is_elliptic(diffusion) and not has_exits:
        actions = _actions(towards, diffusions, flows)
        # Rotation makes the ray dearer than U even where the model is linear, and that factor is taken out.
        actions *= np.clip(rises[:, :1] / actions[:, :1], 0, 1)
        reach = np.minimum(reach, _crossing(actions, _DETOUR * level, np.inf))
    width *= min(1.0, _crossing(rises[-2 * n :], _TWO_DEVIATIONS, _TWO_DEVIATIONS).min() / _NEARLY_TWO)
    ends = towards * reach[:, None] * scale
    bounds = np.array([ends.min(axis=0), ends.max(axis=0)])
    if n > 1:
        bounds = SIDES * np.maximum(np.abs(bounds), _NEAREST * width)
        # Too far up a log axis the drift is enormous, so U is not trusted far beyond the Gaussian there.
        bounds[1] = np.minimum(
            bounds[1], np.where(generator.chart.logarithmic, _UP_A_LOG * gaussian[1], np.inf)
        )
    return LevelSet(point, width, point + bounds, thinness * width, barrier)


def remoteness(region: Region, well: Array, start: Array) -> float:
    """By how much U keeps a well out of the second moment of a time: its rise from the start, less its depth.

    Paths get there with the probability e^-(rise + depth), and stay for a time of e^depth.
    """
    scale, _, _, rotation = linear_model(region, well)
    way = (start - well) / scale
    near = np.geomspace(_RADII[0] / max(np.abs(way).max(), 1), 1 / 2, _ON_THE_WAY)
    shares = np.r_[0, near, 1 - near[::-1], 1]
    diffusions, flows = region.generator.natural(well + np.outer(shares, way * scale))
    slopes = gradients(diffusions / np.outer(scale, scale) + rotation, flows / scale) @ way
    with np.errstate(all="ignore"):
        rises = np.cumsum((slopes[1:] + slopes[:-1]) / 2 * np.diff(shares))
        return float(np.nan_to_num(-rises[-1] - max(rises.max(), 0)))


def linear_model(region: Region, point: Array) -> tuple[Array, Array, Array, Array]:
    """The local scale, and in its units D, C and Q."""
    scale, identity = local_scale(region, point), np.eye(len(point))
    jacobian = linearised(region.generator, point[None], scale)[1][0]
    diffusion = region.generator.natural(point)[0] / np.outer(scale, scale)
    lyapunov = np.kron(jacobian, identity) + np.kron(identity, jacobian)
    covariance = np.linalg.lstsq(lyapunov, -2 * diffusion.ravel(), rcond=None)[0].reshape(identity.shape)
    with np.errstate(all="ignore"):
        return scale, diffusion, covariance, (covariance @ jacobian.T - jacobian @ covariance) / 2


def gradients(matrices: Array, flows: Array) -> Array:
    """∇U from D + Q and β, or NaN."""
    with np.errstate(all="ignore"):
        usable = np.abs(np.linalg.det(matrices))[..., None] > 0
        regular = np.where(usable[..., None], matrices, np.eye(flows.shape[-1]))
        return np.where(usable, -np.linalg.solve(regular, flows[..., None])[..., 0], np.nan)


def around_point(region: Region, point: Array, level: float) -> LevelSet:
    """With ∂U/∂s_i = -β_i / D_ii along each axis, where there is no equilibrium to linearise at."""
    n, scale = len(point), local_scale(region, point)
    signs, axes, rays = np.repeat([-1.0, 1.0], n), np.tile(np.arange(n), 2), np.arange(2 * n)
    points = point + (signs[:, None] * np.eye(n)[axes])[:, None] * _RADII[:, None] * scale
    diffusions, flows = region.generator.natural(points)
    with np.errstate(all="ignore"):
        slopes = -(signs * scale[axes])[:, None] * flows[rays, :, axes] / diffusions[rays, :, axes, axes]
    rises = _integral(np.where(np.isfinite(slopes), slopes, 0.0))
    reach = _within(region, points, _crossing(rises, level, _BLIND_REACH)).reshape(2, n)
    deviations = (
        _crossing(rises, _TWO_DEVIATIONS, _TWO_DEVIATIONS).reshape(2, n).min(axis=0) / _TWO_DEVIATIONS
    )
    width = scale * np.clip(deviations, *_WIDTHS)
    return LevelSet(point, width, point + SIDES * reach * scale, width)


def around_cycle(region: Region, cycle: Array, level: float) -> list[LevelSet]:
    """Along a limit cycle, with the variance D / κ that the noise has against the mean contraction κ."""
    generator, size = region.generator, np.ptp(cycle, axis=0) + TINY
    contraction = max(-np.einsum("kii->k", linearised(generator, cycle, size)[1]).mean(), np.sqrt(TINY))
    noise = (np.einsum("kii->ki", generator.natural(cycle)[0]) / size**2).mean(axis=0).max()
    width = size * np.clip(np.sqrt(noise / contraction), *_CYCLE_WIDTHS)
    reach, finest = gaussian_reach(level) * width * SIDES, np.maximum(width, _CYCLE_CELLS * size)
    return [LevelSet(point, width, point + reach, finest) for point in cycle[::2]]


def _integral(slopes: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.cumsum((slopes[:, 1:] + slopes[:, :-1]) / 2 * np.diff(_RADII), axis=1)


def _actions(towards: Array, diffusions: Array, flows: Array) -> Array:
    """∫ (|d| |β| - d·β) / 2 along each ray d, in the metric D⁻¹."""
    with np.errstate(all="ignore"):
        usable = np.linalg.det(diffusions) > 0
        both = np.stack(np.broadcast_arrays(towards[:, None], flows), axis=-1)
        metric = np.where(usable[..., None, None], diffusions, np.eye(towards.shape[1]))
        gram = both.swapaxes(-1, -2) @ np.linalg.solve(metric, both)
        slopes = (np.sqrt(gram[..., 0, 0] * gram[..., 1, 1]) - gram[..., 0, 1]) / 2
    return _integral(np.where(usable, slopes, np.nan))


def _heights(rises: Array) -> Array:
    """U above its least value so far."""
    with np.errstate(invalid="ignore"):
        return rises - np.minimum.accumulate(np.minimum(rises, 0), axis=1)


def _barrier(region: Region, points: Array, rises: Array) -> float:
    """The least rise of U on the way to an exit, or 0 if no ray meets one.

    Paths go as high in every direction before they leave, so any pass of about that height competes.
    """
    exits = [k for k, part in enumerate(region.domain.parts) if part.kind == PartKind.EXIT]
    if not exits or not region.domain.surfaces:
        return 0.0
    parts = region.part_at(points)[:, 1:]
    first = np.arange(len(parts)), (parts != INSIDE).argmax(axis=1)
    peaks = np.maximum.accumulate(_heights(rises), axis=1)[first]
    peaks = peaks[np.isin(parts[first], exits) & np.isfinite(peaks)]
    return min(float(peaks.min()), _HIGHEST_BARRIER) if len(peaks) else 0.0


def _crossing(rises: Array, level: float, default: Array | float) -> Array:
    """The radius on each ray at which U has risen by `level` above its least value so far."""
    reached = _heights(rises) >= level
    return np.where(reached.any(axis=1), _RADII[1:][reached.argmax(axis=1)], default)


def _within(region: Region, points: Array, radii: Array) -> Array:
    """The radii, cut short where the domain ends."""
    if not region.domain.surfaces:
        return radii
    outside = region.part_at(points) != INSIDE
    return np.where(outside.any(axis=1), np.minimum(radii, _RADII[outside.argmax(axis=1)]), radii)
