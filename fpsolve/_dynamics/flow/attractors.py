"""Where the flow ds/dt = β(s) takes the paths: to wells, on to cycles, against a wall, or away.

β = b - ∇·D is the flow in natural coordinates, so a well is near a peak of the density. It is not an
equilibrium of the model without noise, which `equilibria` finds. Seeds at all scales follow β by implicit
Euler steps that lengthen into Newton's method (Kelley and Keyes 1998, SIAM J. Numer. Anal. 35, 508). This is
a search, and can miss an attractor whose basin has no seed.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum, auto
from functools import partial
from itertools import islice

import numpy as np

from fpsolve._arrays import TINY, Array, Mask
from fpsolve._dynamics.domain.rays import FARTHEST_LOG, Rays
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._dynamics.flow.roots import thinned
from fpsolve._dynamics.flow.stepping import steps
from fpsolve._dynamics.flow.streamlines import followed
from fpsolve._dynamics.flow.walls import beside_walls, wall_wells
from fpsolve._dynamics.generator import Generator

_MOST_WELLS, _MOST_SEEDS = 40, 150  # every solve waits for this search, and each well costs two linear solves
_SEEDED = slice(12, 105)  # the steps of a ray, from a tenth of a local scale to 1e9 of them
_SEEDED_FOLDS = 30  # along a log axis; further out a polynomial drift overflows
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples fill an interval most evenly
# Central differences balance rounding against curvature at a step of eps^(1/3), or eps^(1/2) of a far point.
_STEP, _RELATIVE_STEP = 1e-5, 1e-8
NEUTRAL = 1e-7  # a rate below this share of the largest is within the error of those differences
EXPANDING = 1e-5  # and one above this share is well beyond it
FAR = 1e13  # local scales, at which a start's own digits are all but lost
# A step at most doubles the distance from the start, so `FAR` takes some fifty, and coming back as many.
_MOST_STEPS, _MOST_REFUSALS = 110, 6
_SHIFT_CHANGES, _SHIFT_IF_REFUSED = (0.05, 10), 4  # of the inverse time step
# A flow that goes so many times as far out makes an excursion. One like r^6 from within so many scales stays
# inside `FAR`.
EXCURSION = 100
_OUTWARD = 2  # times its first distance, for a seed that the steps did not bring to an end
_NEWTON = 1e-2  # an inverse time step this small beside the Jacobian makes it Newton's step
_AT_REST, _SAME_WELL = 1e-6, 1e-2  # in local scales
_NEWTON_STEPS = 8  # from the well of a similar problem
# An orbit is followed in laps of so many steps, about ten turns of a cycle. Two halves of a lap that agree to
# the first share are a cycle, and two cycles that agree to the second are one.
_LAP, _MOST_LAPS, _CLOSED, _SAME_CYCLE = 500, 5, 0.01, 0.15


class _Fate(IntEnum):
    MOVING = auto()
    AT_REST = auto()
    STOPPED = auto()  # by the boundary
    GONE = auto()
    IDLE = auto()  # where the flow is undefined or flat


@dataclass(frozen=True)
class Attractors:
    wells: Array  # stable equilibria (k, n)
    on_walls: Array  # stable points of the flow along a wall
    cycles: list[Array]  # points along each lasting orbit
    landing: Array | None  # where the flow from the start meets the boundary
    runaways: Array  # (k, 2, n): where a flow that leaves for ever began, and where it was last seen
    divergences: Array  # ∇·β at the seeds, over the size of the terms in it
    may_rest: bool = True  # whether some equilibrium is not clearly unstable
    all_settled: bool = True  # whether every seed came to rest or to the boundary

    @property
    def points(self) -> Array:
        """One on each attractor."""
        return np.vstack([self.wells, self.on_walls, *(cycle[-1] for cycle in self.cycles)])

    @property
    def faces_may_attract(self) -> bool:
        """Whether the flow leaves room for a species to die out."""
        return not (self.all_settled and len(self.wells))


def linearised(generator: Generator, points: Array, scale: Array) -> tuple[Array, Array]:
    """β (k, n) and its Jacobian (k, n, n), both in units of `scale`."""
    n = points.shape[1]
    h = _STEP * scale + np.where(generator.chart.logarithmic, 0, _RELATIVE_STEP * np.abs(points))
    flows = generator.flow(points[:, None] + h[:, None] * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)]))
    with np.errstate(all="ignore"):
        flows /= scale
        return flows[:, 0], ((flows[:, 1 : n + 1] - flows[:, n + 1 :]) / (2 * h / scale)[..., None]).mT


def attractors(region: Region, rays: Rays, scale: Array) -> Attractors:
    generator = region.generator
    seeds = np.vstack([_seeds(generator, rays), beside_walls(region, rays, scale)])
    ends, fates, bend_back = _settle(region, seeds, scale)
    rests = ends[fates == _Fate.AT_REST]
    rests = rests[thinned(rests, partial(_coincide, scale), _MOST_WELLS)]
    eigenvalues = np.linalg.eigvals(linearised(generator, rests, scale)[1])
    fastest = np.abs(eigenvalues).max(axis=1)
    wells = rests[eigenvalues.real.max(axis=1) < -NEUTRAL * fastest]

    on_walls = wall_wells(region, ends[fates == _Fate.STOPPED], scale)
    on_walls = on_walls[thinned(on_walls, partial(_coincide, scale), _MOST_WELLS)]

    jacobians = linearised(generator, seeds, scale)[1]
    with np.errstate(all="ignore"):
        divergences = np.nan_to_num(np.einsum("kii->k", jacobians) / np.abs(jacobians).max(axis=(1, 2)))
    cycles: list[Array] = []
    # In the plane a cycle must enclose a source or a region that the flow expands (Bendixson).
    sources = rests[(eigenvalues.real > 0).sum(axis=1) >= 2]
    expanding = seeds[divergences > EXPANDING]
    if len(scale) > 1 and (len(sources) or (len(expanding) and (eigenvalues.imag != 0).any())):
        outermost = expanding[np.argsort(np.abs((expanding - seeds[0]) / scale).max(axis=1))[-1:]]
        # From just beside the first few sources, from far out, and from the start.
        for origin in [*(sources[:3] + 0.1 * scale), *outermost, seeds[0]]:
            orbit = _orbit(region, origin, scale, 1 / max(fastest.min(), TINY), wells)
            if orbit is not None and not any(_overlap(orbit, other) for other in cycles):
                cycles.append(orbit)
    landing = ends[0] if fates[0] == _Fate.STOPPED else None
    # Where flows are seen to come back from far out, one from a distant seed may do so beyond the horizon.
    is_near = np.abs((seeds - seeds[0]) / scale).max(axis=1) < EXCURSION
    runaways = np.stack([seeds, ends], axis=1)[(fates == _Fate.GONE) & (is_near | (not bend_back))]
    if not len(runaways) and not bend_back:
        runaways = _blow_up(region, seeds[fates == _Fate.MOVING], ends[fates == _Fate.MOVING], scale)
    may_rest = bool((eigenvalues.real.max(axis=1) < EXPANDING * fastest).any())
    all_settled = bool(np.isin(fates, [_Fate.AT_REST, _Fate.STOPPED]).all())
    return Attractors(wells, on_walls, cycles, landing, runaways, divergences, may_rest, all_settled)


def sole_well(generator: Generator, rays: Rays, scale: Array, guess: Array) -> Attractors | None:
    """The well near a guess, if Volterra's function about it falls along the flow at every point of the rays.

    That rules out other attractors as well as following the flow does, and far faster.
    """
    well = guess[None]
    for _ in range(_NEWTON_STEPS):
        (flow,), (jacobian,) = linearised(generator, well, scale)
        if not np.isfinite(jacobian).all() or not np.linalg.eigvals(jacobian).real.max() < 0:
            return None
        well = well - scale * (step := np.linalg.solve(jacobian, flow))
        if np.abs(step).max() < _AT_REST:
            break
    else:
        return None
    points, logs = rays.points[rays.visible], generator.chart.logarithmic
    with np.errstate(all="ignore"):
        slopes = np.where(logs, np.expm1(points - well), points - well) / scale**2 / -np.diagonal(jacobian)
        falling = ((slopes * generator.flow(points)).sum(axis=1) < 0).all()
    if not falling or rays.blocked.any() or not (np.diagonal(jacobian) < 0).all():
        return None
    return Attractors(well, well[:0], [], None, np.zeros((0, 2, len(guess))), np.array([-1.0]))


def _seeds(generator: Generator, rays: Rays) -> Array:
    """The start, then a spiral of points on the rays, which thins outwards."""
    folds = np.abs(rays.points - generator.start)[..., generator.chart.logarithmic]
    moderate = (folds < _SEEDED_FOLDS).all(axis=-1)
    candidates = rays.points[:, _SEEDED].swapaxes(0, 1)[(rays.visible & moderate)[:, _SEEDED].T]
    golden = (np.arange(_MOST_SEEDS) * _GOLDEN) % 1
    chosen = np.unique((golden**1.5 * len(candidates)).astype(int)) if len(candidates) else np.zeros(0, int)
    return np.vstack([generator.start, candidates[chosen]])


def _settle(region: Region, seeds: Array, scale: Array) -> tuple[Array, Array, bool]:
    """Where each seed ends, its fate, and whether any flow turned back after a long excursion."""
    generator, points = region.generator, seeds.copy()
    logs, identity = generator.chart.logarithmic, np.eye(len(scale))
    fates, refusals = np.full(len(seeds), _Fate.MOVING), np.zeros(len(seeds))
    farthest = first_distances = np.abs((seeds - seeds[0]) / scale).max(axis=1)
    shifts = np.full(len(seeds), np.nan)  # inverse time steps
    for _ in range(_MOST_STEPS):
        active = np.flatnonzero(fates == _Fate.MOVING)
        if not len(active):
            break
        here = points[active]
        flow, jacobian = linearised(generator, here, scale)
        # A step is under the distance from the start, or half of it in logarithms, so as not to leap a well.
        limit = 1 + np.abs(here - generator.start) / scale * np.where(logs, 0.5, 0.9)
        limit = np.where(logs, np.maximum(limit, 1 / scale), limit)
        with np.errstate(all="ignore"):
            first = np.abs(flow / limit).max(axis=1)
            shift = np.where(np.isnan(shifts[active]), first, shifts[active]) + 1e-290  # never zero
            matrices = identity - jacobian / shift[:, None, None]
            usable = np.isfinite(matrices).all(axis=(1, 2)) & np.isfinite(flow).all(axis=1)
            # A negative determinant means a step back against a direction that grows.
            forward = usable & (np.linalg.det(np.where(usable[:, None, None], matrices, identity)) > 0)
            step, explicit = np.zeros_like(flow), (flow / shift[:, None])[..., None]
            step[forward] = np.linalg.solve(matrices[forward], explicit[forward])[..., 0]
            length = np.abs(step / limit).max(axis=1)
            moved = here + scale * step / np.maximum(length, 1)[:, None]
        blocked = np.zeros(len(active), dtype=bool)
        if region.domain.surfaces:
            blocked = region.part_at(moved) != INSIDE
            blocked[~blocked] = np.isfinite(region.obstacles(here[~blocked], moved[~blocked])[:, 0])
        taken = forward & ~blocked
        points[active[taken]] = moved[taken]
        farthest = np.fmax(farthest, np.abs((points - seeds[0]) / scale).max(axis=1))
        shifts[active] = shift * np.where(taken, np.clip(length, *_SHIFT_CHANGES), _SHIFT_IF_REFUSED)
        refusals[active] += blocked
        resolution = _AT_REST + 1e-12 * np.abs(here / scale).max(axis=1)  # or the rounding of a far point
        is_newton = shift < _NEWTON * np.abs(jacobian).max(axis=(1, 2))
        at_rest = taken & is_newton & (np.abs(step).max(axis=1) < resolution)
        idle = ~usable | (~flow.any(axis=1) & ~jacobian.any(axis=(1, 2)))
        fates[active] = np.select(
            [idle, at_rest, taken & _is_gone(generator, moved, scale), refusals[active] > _MOST_REFUSALS],
            [_Fate.IDLE, _Fate.AT_REST, _Fate.GONE, _Fate.STOPPED],
            _Fate.MOVING,
        )
    went = farthest > EXCURSION * np.maximum(first_distances, EXCURSION)
    return (
        points,
        fates,
        bool((went & (np.abs((points - seeds[0]) / scale).max(axis=1) < farthest / 2)).any()),
    )


def _is_gone(generator: Generator, points: Array, scale: Array) -> Mask:
    is_far = np.abs(points - generator.start) > FAR * scale
    return np.where(generator.chart.logarithmic, np.abs(points) > FARTHEST_LOG, is_far).any(axis=1)


def _blow_up(region: Region, seeds: Array, ends: Array, scale: Array) -> Array:
    """The runaway from the nearest seed that was still on its way out, since implicit steps crawl up x^5."""
    generator = region.generator
    first, last = (np.abs((each - generator.start) / scale).max(axis=1) for each in (seeds, ends))
    outward = np.flatnonzero(last > np.maximum(_OUTWARD * first, EXCURSION))
    for origin in seeds[outward[np.argsort(first[outward])[:1]]] if len(scale) > 1 else ():
        leaves, points = followed(generator, origin, generator.start, scale)
        gone = np.flatnonzero(_is_gone(generator, points, scale))
        if leaves and len(gone) and (region.part_at(points[: gone[0] + 1]) == INSIDE).all():
            return np.array([[origin, points[gone[0] - 1]]])  # the next may lie where x is held still
    return np.zeros((0, 2, len(scale)))


def _coincide(scale: Array, points: Array, point: Array) -> Mask:
    return (np.abs(points - point) <= _SAME_WELL * scale + 1e-9 * np.abs(point)).all(axis=1)


def _orbit(region: Region, origin: Array, scale: Array, time: float, wells: Array) -> Array | None:
    """The long run of the flow, unless it ends in a well or leaves. It only places a box, so it is rough."""
    generator, points = region.generator, []
    orbit = steps(
        lambda t, y: time * generator.flow(y * scale) / scale, origin / scale, 1e9, rtol=1e-4, atol=1e-3
    )
    for count, step in enumerate(islice(orbit, _LAP * _MOST_LAPS), 1):
        points.append(step.y * scale)
        if step.status != "running" or not np.abs(step.y - origin / scale).max() < 1e9:
            return None
        if (np.abs(points[-1] - origin)[generator.chart.logarithmic] > FARTHEST_LOG).any():
            return None
        if count % (_LAP // 10) == 0 and (np.abs(points[-1] - wells) < scale / 2).all(axis=1).any():
            return None
        if count % _LAP == 0:
            earlier, later = np.split(np.array(points[-_LAP:]), 2)
            if (region.part_at(later) != INSIDE).any() or not np.isfinite(generator.flow(later)).all():
                return None
            if _overlap(earlier, later, _CLOSED):
                break
    return later if np.ptp(later, axis=0).all() else None


def _overlap(one: Array, other: Array, within: float = _SAME_CYCLE) -> bool:
    gaps = np.abs(one.min(axis=0) - other.min(axis=0)) + np.abs(one.max(axis=0) - other.max(axis=0))
    return bool((gaps <= within * np.ptp(one, axis=0).max()).all())
