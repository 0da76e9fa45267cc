"""What can be learnt of a problem before any mesh exists: its scales, boundary, attractors and escapes.

All of it is search, on rays from the start and along the flow β. The escape test is a heuristic after
Feller's: against a constant outward flow v, a path comes back a distance d with probability exp(-v d / D).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from fpsolve._arrays import Array
from fpsolve._dynamics.boundaries.faces import Face
from fpsolve._dynamics.domain.rays import FARTHEST_LOG, Rays, cast, local_scale
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._dynamics.flow.attractors import (
    EXCURSION,
    EXPANDING,
    FAR,
    Attractors,
    attractors,
    linearised,
    sole_well,
)
from fpsolve._dynamics.flow.streamlines import followed, streamlines
from fpsolve._dynamics.generator import Generator
from fpsolve._model.asymptotics.series import Indeterminate
from fpsolve._model.symbolic.chart import AxisKind

_RAY_DETAIL = {1: 1, 2: 4, 3: 2}  # 2, 32 and 98 rays; more see more, but every solve waits for them
_MOST_RUNAWAYS = 12  # those that began nearest to the start
_NO_RETURN = 30  # the least v d / D: a path then comes back with a probability of 1e-13
_DEVIATIONS = 5  # as far as noise is taken to put the other states
_SUPERLINEAR = 1.5  # the power of a state in its own flow, from which it soon blows up
_STIFF = 1e4  # times the flow's rate at the start. Rough steps from there may fake an escape.


@dataclass(frozen=True)
class Escape:
    """From this far point, paths leave for ever along one side (-1 or 1) of a state's axis."""

    state: int
    side: int
    point: Array
    origin: Array  # where its flow began
    is_followed: bool = (
        True  # False if the flow there is stiff, and neither its steps nor its formulas settle it
    )


@dataclass(frozen=True)
class Survey:
    """All in natural coordinates. The flow is followed only on demand, since `evolve` has no use for it."""

    region: Region
    generator: Generator
    start: Array
    scale: Array
    rays: Rays
    guess: Array | None

    @staticmethod
    def of(region: Region, well: Array | None = None) -> Survey:
        """`well` is where the only well of a similar problem lay."""
        start = region.generator.start
        scale, detail = local_scale(region, start), _RAY_DETAIL[len(start)]
        rays = cast(region, scale, detail)
        if rays.blocked.all():
            # Rays that suit the shape of the domain find its far ends. Ten scales span it.
            rays = cast(region, np.ptp(rays.hits(), axis=0) / 10, detail)
        return Survey(region, region.generator, start, scale, rays, well)

    @property
    def bounded(self) -> bool:
        return bool(self.rays.blocked.all())

    @cached_property
    def attractors(self) -> Attractors:
        known = self.guess is not None and sole_well(self.generator, self.rays, self.scale, self.guess)
        return known or attractors(self.region, self.rays, self.scale)

    def way_out(self, scale: Array) -> Array:
        """Points along the flow from the start to the boundary; none if it does not get there."""
        start = self.start[None]
        if len(scale) == 1 or self.attractors.landing is None:
            return start[:0]
        points = np.vstack(list(streamlines(self.generator, start, start, scale)))
        return points[: (self.region.part_at(points) != INSIDE).argmax()]

    def sightings(self, part: int) -> Array:
        """Points near a part's boundary. There are none if its condition seems to hold nowhere."""
        region, points = self.region, self.rays.points
        holds = self.rays.parts == part
        found = points[holds.any(axis=1), holds.argmax(axis=1)[holds.any(axis=1)]]
        if len(found) or len(found := region.corners_of(part)):
            return found
        # Rays miss a small hole, but Newton's method finds it.
        surfaces = np.array(region.domain.surfaces_of(part), dtype=np.int64)
        chart = self.generator.stretched(self.start, self.scale, 0 * self.scale)
        scaled = region.domain.seen_in(chart, region.start_state)
        feet = scaled.project(np.zeros((len(surfaces), len(self.start))), surfaces[:, None])
        own = np.arange(len(surfaces)), surfaces
        with np.errstate(all="ignore"):
            misses = scaled.values(feet)[own] / np.linalg.norm(scaled.gradients(feet)[own], axis=-1)
        return self.start + self.scale * feet[np.abs(misses) < 1e-6]  # those that converged

    @cached_property
    def escape(self) -> Escape | None:
        """A way out for ever, along a flow from as near the start as any was seen."""
        runaways = self.attractors.runaways
        nearest = runaways[np.argsort(np.abs((runaways[:, 0] - self.start) / self.scale).max(axis=1))]
        for origin, far in nearest[:_MOST_RUNAWAYS]:
            if not (found := self._escape(far, origin)):
                continue
            is_log = self.generator.chart.logarithmic[found.state]
            # At the horizon of a log axis every power has reached its limit, but a logarithm has not.
            if len(far) == 1 or (is_log and not self.generator.has_logarithms):
                return found
            if not is_log and self._is_stiff(origin):
                return self._from_nearer(found)
            return None if self._comes_back(found) else found
        return None

    def _comes_back(self, found: Escape) -> bool:
        """Rough steps fly off a fast rotation. An outward spiral is exempt: it comes nearer in each turn."""
        jacobian = np.nan_to_num(linearised(self.generator, found.point[None], self.scale)[1][0])
        rates = np.linalg.eigvals(jacobian)
        if ((rates.imag != 0) & (rates.real > EXPANDING * np.abs(rates))).any():
            return False
        return followed(self.generator, found.origin, self.start, self.scale)[0] is False

    def _from_nearer(self, found: Escape) -> Escape | None:
        """Follow the flow accurately from ever further along the way to a stiff origin, until one leaves.

        Across a barrier the flow jumps from near to infinity. Excursions grow by degrees, and from far enough
        they outlast floating point, so one large excursion discredits the escape.
        """
        offset = found.origin - self.start
        doublings = int(np.log2(max(np.abs(offset / self.scale).max(), 1)))
        for origin in self.start + np.outer(0.5 ** np.arange(doublings, -1, -1), offset):
            leaves, points = followed(self.generator, origin, self.start, self.scale)
            distances = np.abs((points - self.start) / self.scale).max(axis=1)
            if leaves is False and distances.max() > EXCURSION * distances[0]:
                return None
            if leaves and (self.region.part_at(points[distances < FAR]) == INSIDE).all():
                is_shown = not self._is_stiff(origin) or self._outruns(found.state, found.side, found.point)
                return replace(found, origin=origin, is_followed=is_shown)
        return None if leaves is False else replace(found, is_followed=False)

    def _is_stiff(self, point: Array) -> bool:
        jacobians = linearised(self.generator, np.array([self.start, point]), self.scale)[1]
        noise = np.diagonal(self.generator.natural(self.start)[0]) / self.scale**2
        usual, there = np.abs(jacobians).max(axis=(1, 2))
        return not there < _STIFF * max(usual, noise.max())

    def _escape(self, far: Array, origin: Array) -> Escape | None:
        """The flow must point outward wherever noise may put the other states, and outweigh the noise."""
        generator, offset = self.generator, far - self.start
        horizon = np.where(generator.chart.logarithmic, FARTHEST_LOG, FAR * self.scale)
        state = int((np.abs(offset) / horizon).argmax())
        side = 1 if offset[state] > 0 else -1
        diffusion, flow = generator.natural(far)
        jacobian = np.nan_to_num(linearised(generator, far[None], self.scale)[1][0])
        contraction, travel_time = np.abs(np.diagonal(jacobian)), abs(offset[state] / flow[state])
        with np.errstate(all="ignore"):
            # The deviation of an Ornstein-Uhlenbeck process, or of free diffusion on the way if that is less.
            scatter = np.sqrt(np.diagonal(diffusion) * np.minimum(1 / contraction, travel_time))
        scatter[state] = 0
        # A state that is still on its way back may yet turn the runaway round. One without noise has
        # arrived when it is within a thousandth of its scale.
        unsettled = np.abs(flow) > contraction * (_DEVIATIONS * scatter + 1e-3 * self.scale)
        # But not if it hardly moves, here or further out, while the runaway blows up by itself.
        if jacobian[state, state] * travel_time > _SUPERLINEAR and self._outruns(state, side, far):
            unsettled &= np.abs(flow) * travel_time > 1e-3 * self.scale
        # On an outward spiral some state always is. But from a distant seed, a flow that comes back may pass
        # any horizon first, and look no different there.
        is_near = np.abs((origin - self.start) / self.scale).max() < EXCURSION
        is_spiral = is_near and (np.linalg.eigvals(jacobian).real > 0).all()
        if (unsettled & (flow * offset < 0)).any() and not is_spiral:
            return None
        around = far + np.concatenate([k * np.diag(scatter) for k in (-_DEVIATIONS, -2, 2, _DEVIATIONS)])
        # On a line the density is exp(∫ β/D), so any outward flow leaves it without an integral.
        least = _NO_RETURN * diffusion[state, state] / abs(offset[state]) if len(far) > 1 else 0
        outward = (side * generator.flow(around)[:, state] > least).all()
        if (
            outward
            and (self.region.part_at(around) == INSIDE).all()
            and not self._turns_later(state, side, far)
        ):
            return Escape(state, side, far, origin)
        return None

    def _face(self, state: int, side: int) -> Face:
        """At that end of the state's natural axis."""
        axis = self.generator.chart.axes[state]
        is_finite = axis.is_logarithmic and (side < 0 or axis.kind != AxisKind.LOG)
        end = axis.origin + (side > 0) * axis.width if is_finite else side * axis.width * np.inf
        return Face(self.generator.problem, state, end, side * int(np.sign(axis.width)))

    def _outruns(self, state: int, side: int, far: Array) -> bool:
        """Whether the others drift ever less in each e-fold of a state on its way to infinity."""
        problem, face = self.generator.problem, self._face(state, side)
        time = problem.symbols[state] / problem.drift[state]
        try:
            expansion = face.expansion(np.append(self.generator.chart.to_user(far), 0.0))
            others = (b for k, b in enumerate(problem.drift) if k != state)
            return bool(np.isinf(face.value)) and all(expansion(b * time).limit == 0 for b in others)
        except Indeterminate:
            return False

    def _turns_later(self, state: int, side: int, far: Array) -> bool:
        """Whether Feller's test, with the other states held, says that the flow comes back from further out.

        To a formula of log x, e^200 is only 200. A formula of powers of x has settled into its ways by then.
        """
        problem, chart = self.generator.problem, self.generator.chart
        logs = (log for f in (*problem.drift, *problem.noise.values()) for log in f.atoms(sp.log))
        if not chart.logarithmic[state] or not any(log.has(problem.symbols[state]) for log in logs):
            return False
        face = self._face(state, side)
        try:
            drift, variance = face.series(np.append(chart.to_user(far), 0.0))
            return (
                drift.sign != face.side if variance.is_zero else face.test(drift, variance).lets_paths_settle
            )
        except Indeterminate:
            return False
