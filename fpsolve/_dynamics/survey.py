"""What can be learnt of a problem before any mesh exists."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpsolve._arrays import Array
from fpsolve._dynamics.domain.rays import FARTHEST_LOG, Rays, cast, local_scale
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._dynamics.flow.attractors import FAR, Attractors, attractors, linearised, sole_well
from fpsolve._dynamics.flow.streamlines import streamlines
from fpsolve._dynamics.generator import Generator

_RAY_DETAIL = {1: 1, 2: 4, 3: 2}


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
            # Rays that suit the shape of the domain find its far ends.
            rays = cast(region, np.ptp(rays.hits()[0], axis=0) / 10, detail)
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
        if len(found):
            return found
        # Rays miss a small hole, but Newton's method finds it.
        surfaces = np.array(region.domain.surfaces_of(part), dtype=np.int64)
        chart = self.generator.stretched(self.start, self.scale, 0 * self.scale)
        scaled = region.domain.seen_in(chart, region.start_state)
        feet = scaled.project(np.zeros((len(surfaces), len(self.start))), surfaces[:, None])
        with np.errstate(all="ignore"):
            rows = np.arange(len(surfaces))
            misses = scaled.values(feet)[rows, surfaces] / np.linalg.norm(
                scaled.gradients(feet)[rows, surfaces], axis=-1
            )
        return self.start + self.scale * feet[np.abs(misses) < 1e-6]

    @cached_property
    def escape(self) -> tuple[int, int, Array] | None:
        """A state, a side and a far point from which paths surely leave for ever, if there is one.

        There the drift must point outward wherever noise may put the other states, and the noise
        must be able to bring a path from the start.
        """
        generator, n = self.generator, len(self.start)

        runaways = self.attractors.runaways
        for origin, far in runaways[
            np.argsort(np.abs((runaways[:, 0] - self.start) / self.scale).max(axis=1))
        ][:12]:
            if not (generator.is_elliptic or (origin == self.start).all()):
                continue
            distances = np.abs(far - self.start) / np.where(
                generator.chart.logarithmic, FARTHEST_LOG, FAR * self.scale
            )
            state = int(distances.argmax())
            side = 1 if far[state] > self.start[state] else -1
            diffusion, flow = generator.natural(far)
            jacobian = np.nan_to_num(linearised(generator, far[None], self.scale)[1][0])
            contraction = np.abs(np.diagonal(jacobian))
            travel_time = abs((far[state] - self.start[state]) / flow[state])
            with np.errstate(all="ignore"):
                scatter = np.sqrt(np.diagonal(diffusion) * np.minimum(1 / contraction, travel_time))
            scatter[state] = 0
            # A state that is still on its way back may yet turn the runaway round.
            offset = far - self.start
            returning = (flow * offset < 0) & (np.abs(flow) > contraction * (5 * scatter + 1e-3 * self.scale))
            if returning.any() and not (np.linalg.eigvals(jacobian).real > 0).all():
                continue
            around = far + np.concatenate([k * np.diag(scatter) for k in (-5, -2, 2, 5)])
            outward = side * generator.flow(around)[:, state]
            strong = (
                n == 1 or (outward * abs(far[state] - self.start[state]) > 30 * diffusion[state, state]).all()
            )
            if (outward > 0).all() and strong and (self.region.part_at(around) == INSIDE).all():
                return state, side, far
        return None
