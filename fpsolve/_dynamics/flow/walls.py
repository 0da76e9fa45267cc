"""Wells on a reflecting boundary: the stable points of the flow that slides along it.

Paths reflect along the conormal D n, so where β presses against walls with the normals N the flow is
β - D Nᵀ λ, with the λ >= 0 that makes it tangent (Skorokhod's problem). If β = -D∇U, it rests at the minima
of U within the domain. Such a well holds mass behind a barrier as any other does, though β has no zero there.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fpsolve._arrays import TINY, Array, Indices, Mask
from fpsolve._dynamics.boundaries.feller import BoundaryKind
from fpsolve._dynamics.domain.rays import Rays
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import INSIDE, NATURAL, PartKind

# In the units of a point: its distance from a wall, where formulas may end, then a step of the differences,
# the longest step along the flow, and one that counts as rest.
_GAP, _DIFFERENCE, _LONGEST, _AT_REST = 1e-4, 1e-6, 0.3, 1e-5
_MOST_STEPS, _PROJECTIONS = 80, 3
_NEUTRAL = 1e-6  # a rate below this share of the largest is within the error of the differences
_REGULARISED = 1e-9  # of the trace of D, so that a wall that no noise crosses reflects along its normal


def beside_walls(region: Region, rays: Rays, scale: Array) -> Array:
    """Points just inside, where the rays meet a wall. A basin there may be far thinner than their steps."""
    kinds = np.array([part.kind for part in region.domain.parts])
    lengths = rays.visible.sum(axis=1)
    is_hit = rays.blocked & (lengths > 0)
    is_hit[rays.blocked] &= kinds[rays.parts_hit()] == PartKind.WALL
    points = rays.points[is_hit, lengths[is_hit] - 1]
    if not len(points) or not len(_reflecting(region)):
        return points[:0]
    points = _Contacts.nearest(region, scale, points).projected().points
    return points[np.isfinite(points).all(axis=1) & (region.part_at(points) == INSIDE)]


def wall_wells(region: Region, points: Array, scale: Array) -> Array:
    """Where these points, which a boundary has stopped, come to rest on walls. Many may do so at one well."""
    wells = [points[:0]]
    if not len(points) or not len(_reflecting(region)):
        return wells[0]
    contacts = _Contacts.nearest(region, scale, points)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            contacts = contacts.projected().held()
            if not len(contacts.points):
                break
            steps, is_stable = contacts.step()
            rests = ~(np.abs(steps).max(axis=1) > _AT_REST)
            wells.append(contacts.among(rests & is_stable).projected(gap=0).points)
            contacts = contacts.moved(steps).among(~rests)
    return np.vstack(wells)


def _reflecting(region: Region) -> Indices:
    """The surfaces of the user's walls, and the ends that turn paths back."""
    domain = region.domain
    walls = [k for k, p in enumerate(domain.parts) if p.kind == PartKind.WALL and p.name != NATURAL.name]
    kinds = BoundaryKind.OPEN, BoundaryKind.REPELLING
    ends = {each.surface for each in region.limits if each.end and each.end.kind in kinds}
    return np.array(sorted(ends.union(*map(domain.surfaces_of, walls))), dtype=np.int64)


@dataclass(frozen=True)
class _Contacts:
    """Points (p, n), the outward side of each reflecting surface (p, k), and the surfaces that they touch."""

    region: Region
    scale: Array
    points: Array
    sides: Array
    touched: Mask

    @staticmethod
    def nearest(region: Region, scale: Array, points: Array) -> _Contacts:
        sides = -np.sign(region.surfaces.values(points)[:, _reflecting(region)])
        contacts = _Contacts(region, scale, points, sides, sides != 0)
        heights = np.nan_to_num(contacts._geometry(points)[0], nan=-np.inf)
        return replace(contacts, touched=np.arange(sides.shape[1]) == heights.argmax(axis=1)[:, None])

    @property
    def units(self) -> Array:
        """They grow with the distance from the start, so that a few steps go far."""
        return self.scale + np.abs(self.points - self.region.generator.start)

    def among(self, kept: Mask) -> _Contacts:
        return replace(self, points=self.points[kept], sides=self.sides[kept], touched=self.touched[kept])

    def projected(self, gap: float = _GAP) -> _Contacts:
        points = self.points
        for _ in range(_PROJECTIONS):
            heights, normals = self._geometry(points)
            gaps = np.where(self.touched, np.nan_to_num(heights) + gap, 0)
            points = points - self.units * np.clip((np.linalg.pinv(normals) @ gaps[..., None])[..., 0], -1, 1)
        return replace(self, points=points)

    def held(self) -> _Contacts:
        """Without the surfaces that the flow leaves, and the points that no wall then holds."""
        region, normals = self.region, self._geometry(self.points)[1]
        beyond = self.points[:, None] + 3 * _GAP * self.units[:, None] * normals
        kinds = np.array([part.kind for part in region.domain.parts])
        is_wall = (parts := region.part_at(beyond)) != INSIDE
        is_wall &= np.isin(kinds[parts], [PartKind.WALL, PartKind.NATURAL])
        touched = self.touched & is_wall & (self._sliding(self.points)[1] > 0)
        is_inside = region.part_at(self.points) == INSIDE
        return replace(self, touched=touched).among(touched.any(axis=1) & is_inside)

    def step(self) -> tuple[Array, Mask]:
        """An implicit Euler step in units, which ends as Newton's, and whether the flow contracts."""
        n, units, normals = len(self.scale), self.units, self._geometry(self.points)[1]
        flow = self._sliding(self.points)[0]
        shifted = [self._sliding(self.points + _DIFFERENCE * units * axis)[0] for axis in np.eye(n)]
        across = np.linalg.pinv(normals) @ normals
        along = np.eye(n) - across
        slopes = (np.stack(shifted, axis=-1) - flow[..., None]) / _DIFFERENCE
        jacobian = np.nan_to_num(along @ slopes @ along, posinf=0, neginf=0)
        pressure = np.abs(np.nan_to_num(self.region.generator.flow(self.points) / units)).max(axis=1)
        size = np.maximum(np.abs(jacobian).max(axis=(1, 2)), pressure) + TINY
        jacobian = jacobian / size[:, None, None] - across
        flow, growth = flow / size[:, None], np.linalg.eigvals(jacobian).real.max(axis=1)
        shifts = np.abs(flow).max(axis=1) / _LONGEST + 2 * np.maximum(growth, 0) + _NEUTRAL
        steps = np.linalg.solve(shifts[:, None, None] * np.eye(n) - jacobian, flow[..., None])[..., 0]
        return steps, growth < -_NEUTRAL

    def moved(self, steps: Array) -> _Contacts:
        """A point that passes into another wall touches that too."""
        there = replace(self, points=self.points + self.units * steps).projected()
        crossed = there._geometry(there.points)[0] > 0
        is_blocked = (self.region.part_at(there.points) != INSIDE)[:, None]
        sides = np.where(crossed & ~is_blocked, -self.sides, self.sides)
        return replace(there, sides=sides, touched=self.touched | (crossed & is_blocked))

    def _geometry(self, points: Array) -> tuple[Array, Array]:
        """In units: the heights (p, k) above the surfaces, and the normals (p, k, n) of those touched."""
        surfaces, chosen = self.region.surfaces, _reflecting(self.region)
        with np.errstate(all="ignore"):
            gradients = surfaces.gradients(points)[:, chosen] * self.units[:, None]
            slopes = self.sides * np.linalg.norm(gradients, axis=-1)
            normals = np.nan_to_num(gradients / slopes[..., None], posinf=0, neginf=0)
            return surfaces.values(points)[:, chosen] / slopes, normals * self.touched[..., None]

    def _sliding(self, points: Array) -> tuple[Array, Array]:
        """The flow along the walls in units, and λ."""
        units, normals = self.units, self._geometry(points)[1]
        diffusion, flow = self.region.generator.natural(points)
        diffusion, flow = diffusion / units[:, :, None] / units[:, None, :], flow / units
        diffusion /= np.einsum("pii->p", diffusion)[:, None, None] + TINY
        diffusion, flow = (np.nan_to_num(each, posinf=0, neginf=0) for each in (diffusion, flow))
        conormals = (diffusion + _REGULARISED * np.eye(len(self.scale))) @ normals.mT
        pushes = np.linalg.pinv(normals @ conormals) @ normals @ flow[..., None]
        return flow - (conormals @ pushes)[..., 0], pushes[..., 0]
