"""A first look around a point: the scale of each state, and the distance to the boundary.

In a time t a state moves about r(t) = sqrt(2 D t) + |β| t, with the largest D and β within r, so that noise
on one state reaches those that it drives. The local scale is r at the last t before the flow's Jacobian
acts, a jump comes, a logarithm changes by 1, or the boundary is on both sides. This is a heuristic.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._dynamics.domain.hazards import keyed_rates
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._model.symbolic.evaluate import vectorised

FARTHEST_LOG = 200.0  # e^200 is as good as infinite
_TIMES = 3.0 ** np.arange(-65, 65)  # 1e-31 to 1e30, for any unit of time
_LEAP = 1e6  # of the distance from one time to the next. A chain of n states gives 3^(n + 1/2).
_RADII = 1.3 ** np.arange(-20, 135)  # 0.005 to 2e15 local scales, where the start's digits are lost


@cache
def directions(dimension: int, detail: int) -> Array:
    """Unit vectors towards the points of a lattice on the surface of a cube, the axes among them."""
    lattice = np.array(list(product(range(-detail, detail + 1), repeat=dimension)), dtype=float)
    lattice = lattice[np.abs(lattice).max(axis=1) == detail]
    return lattice / np.linalg.norm(lattice, axis=1, keepdims=True)


def local_scale(region: Region, point: Array) -> Array:
    """How far each state moves before the coefficients change or the boundary closes in.

    This follows the units of the states and of time, whatever they are.
    """
    generator, n = region.generator, len(point)
    diffusion, flow = generator.natural(point)
    variances, flow = np.nan_to_num(np.abs(np.diagonal(diffusion))), np.nan_to_num(flow)
    reach, steps = np.zeros((len(_TIMES), n)), np.concatenate([np.eye(n), -np.eye(n)])
    with np.errstate(all="ignore"):
        for _ in range(n + 2):
            tried = np.minimum(reach, 1e60)  # whose fifth power is still finite
            probes = point + tried[:, None] * steps
            diffusions, flows = generator.natural(probes)
            there = np.einsum("tpii->tpi", diffusions)
            noise, speed = np.fmax.reduce([there, np.abs(flows)], axis=2, initial=0)
            reach = np.sqrt(2 * _TIMES[:, None] * noise) + _TIMES[:, None] * speed
        slopes = np.nan_to_num((flows - flow) / np.tile(tried, 2)[..., None], posinf=0, neginf=0)
        rates = np.abs(np.linalg.eigvals(slopes.reshape(-1, 2, n, n))).max(axis=(1, 2))
        changed = (rates * _TIMES > 0.5) | np.isinf(flows).any(axis=(1, 2))  # as at a pole behind a wall
        changed |= _TIMES * _jump_rate(region, point) > 1
        # Steep coefficients can overflow between two times, where no power of t would grow so much.
        changed[1:] |= ((tried[1:] > _LEAP * tried[:-1]) & (tried[:-1] > 0)).any(axis=1)
        noisier = ((np.abs(there - variances) > variances) & (variances > 0)).any(axis=(1, 2))
        changed |= (tried[:, generator.chart.logarithmic] > 1).any(axis=1)
        outside = region.part_at(probes) != INSIDE
        enclosed = (outside[:, :n] & outside[:, n:]).any(axis=1)
        drifted = ((_TIMES[:, None] * flow**2 > variances) & (variances > 0)).any(axis=1)
    if (changed | enclosed).any():
        moment = (changed | enclosed).argmax()
    else:
        moment = max(outside.any(axis=1).argmax(), drifted.argmax(), noisier.argmax())
    fallback = np.where(generator.chart.logarithmic | (point == 0), 1.0, np.abs(point))
    scale = tried[max(moment - 1, 0)]
    return np.where((moment > 1) & (scale > 1e-14 * np.abs(point)), scale, fallback)


def time_scale(region: Region, scale: Array) -> float:
    """The time in which a path from the start first moves by the `scale`, or jumps."""
    diffusion, flow = region.generator.natural(start := region.generator.start)
    rates = [*np.diagonal(diffusion) / scale**2, *np.abs(flow) / scale, _jump_rate(region, start)]
    return 1 / (float(np.nan_to_num(rates, posinf=0).max()) or 1.0)


def _jump_rate(region: Region, point: Array) -> float:
    """Of the jumps and the exits together."""
    problem = region.generator.problem
    rates = vectorised(problem, keyed_rates(problem, region.with_exits).values())
    return float(np.nan_to_num(rates(region.generator.chart.to_user(point))).sum())


@dataclass(frozen=True)
class Rays:
    """Points (ray, step, n) at growing distances from the start."""

    points: Array
    parts: Indices  # whose condition holds at each point
    visible: Mask  # before the ray first leaves the domain, and within floating point

    @property
    def blocked(self) -> Mask:
        return (self.parts != INSIDE).any(axis=1)

    def hits(self) -> Array:
        """The first point beyond the boundary on each ray that has one."""
        return self.points[self._first_beyond]

    def parts_hit(self) -> Indices:
        return self.parts[self._first_beyond]

    @property
    def _first_beyond(self) -> tuple[Mask, Indices]:
        return self.blocked, (self.parts[self.blocked] != INSIDE).argmax(axis=1)


def cast(region: Region, scale: Array, detail: int) -> Rays:
    generator = region.generator
    points = generator.start + directions(len(scale), detail)[:, None] * _RADII[:, None] * scale
    in_range = (np.abs(points[..., generator.chart.logarithmic]) < FARTHEST_LOG).all(axis=-1)
    parts = np.full(in_range.shape, INSIDE)
    if region.domain.surfaces:
        parts[in_range] = region.part_at(points[in_range])
        clear = np.logical_and.accumulate(in_range & (parts == INSIDE), axis=1)[:, 1:]
        thin = region.obstacles(points[:, :-1][clear], points[:, 1:][clear])
        met = np.isfinite(thin[:, 0])
        rays, steps = np.argwhere(clear)[met].T
        points[rays, steps + 1], parts[rays, steps + 1] = thin[met], region.part_at(thin[met])
    return Rays(points, parts, np.logical_and.accumulate(in_range & (parts == INSIDE), axis=1))
