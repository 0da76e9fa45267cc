"""Exits and walls of a region that is given by a mesh. Only its boundary is used, in flat pieces.

A step is followed as a segment, and mirrored along the conormal at each wall, as in `kernel.surfaces`. One
that stays inside is tested for an unseen exit by the bridge of `kernel.step`, against the nearest facet.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._model.meshes.region import MeshRegion
from fpsolve._paths.driver.compiled import entry, inner
from fpsolve._paths.driver.crossings import NOTHING, WALL
from fpsolve._paths.driver.tree import Tree, clearance, first_hit, nearest_facet, tree_of
from fpsolve._paths.driver.triangles import Triple, dot, part, plus, squared_distance
from fpsolve._paths.kernel.layout import BRIDGE, CLEARANCE, Rows

_MOST_REFLECTIONS = 16  # of one step, which is then undone; a wedge of angle α takes up to π / α


class MeshBoundary(NamedTuple):
    """In coordinates (x - origin) / extent. An edge in the plane is the base of an upright triangle."""

    origin: Array
    extent: Array
    whole: Tree
    exits: Tree  # the same as `whole` if there are none
    has_exits: bool


@functools.lru_cache(maxsize=4)
def boundary_of(mesh: MeshRegion, with_exits: bool) -> MeshBoundary:
    corners, facets = mesh.flat_boundary()
    origin, extent = corners.min(axis=(0, 1)), np.ptp(corners, axis=(0, 1))
    corners = (corners - origin) / extent
    if len(origin) == 2:
        corners = np.pad(corners[:, [0, 1, 0]], [(0, 0), (0, 0), (0, 1)])
        corners[:, 2, 2] = 1.0
    numbers = {name: k for k, name in enumerate(mesh.exits if with_exits else ())}
    outcomes = np.array([numbers.get(name, WALL) for name in mesh.facet_names], dtype=np.int64)[facets]
    whole, leaves = tree_of(corners, outcomes, len(origin)), outcomes != WALL
    mixed = leaves.any() and not leaves.all()
    exits = tree_of(corners[leaves], outcomes[leaves], len(origin)) if mixed else whole
    return MeshBoundary(origin, extent, whole, exits, bool(leaves.any()))


def contains(mesh: MeshRegion, points: Array) -> Mask:
    boundary = boundary_of(mesh, False)
    scaled = np.pad((points - boundary.origin) / boundary.extent, [(0, 0), (0, 3 - points.shape[1])])
    inside = ((scaled >= 0) & (scaled <= 1)).all(axis=1)
    _keep_inside(boundary.whole, np.ascontiguousarray(scaled), inside)
    return inside


@entry
def _keep_inside(tree: Tree, points: Array, inside: Mask) -> None:
    """A ray from inside leaves the region before it enters; entering is leaving, on the way back."""
    for k in range(len(points)):
        if inside[k]:
            point, ray = (points[k, 0], points[k, 1], points[k, 2]), (1.5, 0.0, 0.0)  # longer than the cube
            facet, share = first_hit(tree, point, ray)
            # The way back begins just short of the facet, by ten times the facets' overlap.
            back = plus(plus((0.0, 0.0, 0.0), ray, -share), ray, 1e-8)
            inside[k] = facet >= 0 and first_hit(tree, plus(point, ray, share - 1e-8), back)[0] < 0


@inner
def _position(boundary: MeshBoundary, table: Array, row: int, lane: int) -> Triple:
    origin, extent = boundary.origin, boundary.extent
    third = (table[row + 2, lane] - origin[2]) / extent[2] if len(origin) == 3 else 0.0
    return (table[row, lane] - origin[0]) / extent[0], (table[row + 1, lane] - origin[1]) / extent[1], third


@inner
def _place(
    boundary: MeshBoundary, signs: Indices, table: Array, rows: Rows, lane: int, point: Triple
) -> None:
    for i in range(rows.states):
        x = table[rows.x + i, lane] = boundary.origin[i] + boundary.extent[i] * point[i]
        table[rows.u + i, lane] = math.log(max(signs[i] * x, 1e-300)) if signs[i] else x


@inner
def _conormal(boundary: MeshBoundary, table: Array, row: int, lane: int, direction: Triple) -> Triple:
    """The covariance at `row` times a direction."""
    n, first, second, third = len(boundary.extent), 0.0, 0.0, 0.0
    for j in range(n):
        weight = direction[j] / boundary.extent[j]
        first += table[row + j, lane] * weight / boundary.extent[0]
        second += table[row + n + j, lane] * weight / boundary.extent[1]
        third += table[row + 2 * n + j, lane] * weight / boundary.extent[2] if n == 3 else 0.0
    return first, second, third


@inner
def _exit_distance(
    boundary: MeshBoundary, table: Array, row: int, lane: int, point: Triple, exact: bool
) -> float:
    """The time in which the noise would reach the nearest exit, or far from all a lower bound on it."""
    bound, guess = clearance(boundary.exits, point)
    if not exact and bound * boundary.exits.nearest.shape[0] > 1:
        variance = 0.0
        for i in range(len(boundary.extent)):
            variance += table[row + i * (len(boundary.extent) + 1), lane] / boundary.extent[i] ** 2
        return bound * bound / variance
    gap = plus(nearest_facet(boundary.exits, point, guess)[1], point, -1.0)
    square = dot(gap, gap)
    return square**2 / dot(gap, _conormal(boundary, table, row, lane, gap)) if square > 0 else 0.0


@inner
def _follow(
    boundary: MeshBoundary, table: Array, rows: Rows, lane: int, begin: Triple, end: Triple
) -> tuple[int, float, Triple]:
    """Follow a step as walls reflect it: its outcome, the share of it that was taken, and where it ends."""
    at, taken = begin, 0.0
    for _ in range(_MOST_REFLECTIONS):
        facet, share = first_hit(boundary.whole, at, plus(end, at, -1.0))
        if facet < 0:
            return NOTHING, 1.0, end
        at, taken = plus(at, plus(end, at, -1.0), share), taken + share * (1 - taken)
        if boundary.whole.outcomes[facet] != WALL:
            return boundary.whole.outcomes[facet], taken, at
        normal = part(boundary.whole.facets, facet, 3)
        old = _conormal(boundary, table, rows.old_covariance, lane, normal)
        new = _conormal(boundary, table, rows.covariance, lane, normal)
        conormal = plus(old, plus(new, old, -1.0), taken)
        if not dot(conormal, normal) > 0:
            conormal = normal
        end = plus(end, conormal, -2 * dot(plus(end, at, -1.0), normal) / dot(conormal, normal))
    return NOTHING, 1.0, begin


@inner
def facet_crossing(
    boundary: MeshBoundary, signs: Indices, table: Array, rows: Rows, lane: int, moved: bool
) -> tuple[int, float]:
    """Reflect the lane's last step or end it on an exit. Returns the outcome and the share of the step."""
    end = _position(boundary, table, rows.x, lane)
    begin = _position(boundary, table, rows.old_x, lane) if moved else end
    length = math.sqrt(squared_distance(begin, end))
    if not length < math.inf:
        return NOTHING, 1.0
    if length > max(clearance(boundary.whole, begin)[0] + clearance(boundary.whole, end)[0], 0.0):
        outcome, share, reached = _follow(boundary, table, rows, lane, begin, end)
        if squared_distance(reached, end) > 0:
            end = reached
            _place(boundary, signs, table, rows, lane, end)
        if outcome != NOTHING:
            return outcome, share
    if not boundary.has_exits:
        return NOTHING, 1.0
    before = table[CLEARANCE, lane]
    table[CLEARANCE, lane] = _exit_distance(boundary, table, rows.covariance, lane, end, False)
    if moved and before * table[CLEARANCE, lane] < table[BRIDGE, lane]:
        old = _exit_distance(boundary, table, rows.old_covariance, lane, begin, True)
        new = _exit_distance(boundary, table, rows.covariance, lane, end, True)
        if old * new < table[BRIDGE, lane]:
            share = math.sqrt(old) / (math.sqrt(old) + math.sqrt(new)) if old > 0 else 0.0
            between = plus(begin, plus(end, begin, -1.0), share)
            facet, foot = nearest_facet(boundary.exits, between, clearance(boundary.exits, between)[1])
            _place(boundary, signs, table, rows, lane, foot)
            return boundary.exits.outcomes[facet], share
    return NOTHING, 1.0
