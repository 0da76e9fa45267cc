"""A tree of boxes over facets in the unit cube, with a grid that bounds the distance to them.

It is a bounding volume hierarchy, split at medians: Ericson (2005), Real-Time Collision Detection, chapter
6. It is our own because compiled code calls it after each step, and the simulator must not rest on DOLFINx.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._paths.driver.compiled import entry, inner
from fpsolve._paths.driver.triangles import Triple, closest_point, leaving_share, plus, squared_distance

_CELLS = {2: 128, 3: 32}  # along each axis, by dimension; more take longer to fill, and save searches


class Tree(NamedTuple):
    facets: Array  # see `triangles.part`; a leaf for each, in order, with repeats to fill a power of two
    outcomes: Indices  # for each facet, the number of its exit, or WALL
    boxes: Array  # (nodes, 2, 3); node k has the children 2k and 2k + 1
    nearest: Indices  # for each cell of the grid, the facet that is nearest to its centre
    distances: Array  # and how near


def tree_of(corners: Array, outcomes: Indices, dimension: int) -> Tree:
    leaves = 1 << (len(corners) - 1).bit_length()
    order = _spatial_order(corners.mean(axis=1), leaves)
    corners = corners[order]
    boxes = np.zeros((2 * leaves, 2, 3))
    # Padded by more than the facets overlap.
    boxes[leaves:, 0], boxes[leaves:, 1] = corners.min(axis=1) - 1e-8, corners.max(axis=1) + 1e-8
    for level in reversed(range(leaves.bit_length() - 1)):
        children = boxes[2 << level : 4 << level].reshape(-1, 2, 2, 3)
        boxes[1 << level : 2 << level, 0] = children[:, :, 0].min(axis=1)
        boxes[1 << level : 2 << level, 1] = children[:, :, 1].max(axis=1)
    shape = (_CELLS[dimension],) * dimension + (1,) * (3 - dimension)
    tree = Tree(_with_frames(corners), outcomes[order], boxes, np.zeros(shape, np.int64), np.zeros(shape))
    for i, j in np.ndindex(shape[:2]) if dimension == 3 else ((i, -1) for i in range(shape[0])):
        _measure(tree, i, j)  # a line at a time, so that Python sees an interrupt
    return tree


def _spatial_order(centres: Array, leaves: int) -> Indices:
    """Halve each group along its widest axis, level by level."""
    order = np.arange(leaves) * len(centres) // leaves
    for level in range(leaves.bit_length() - 1):
        groups = order.reshape(1 << level, -1)
        points = centres[groups]
        keys = points[np.arange(len(points)), :, np.ptp(points, axis=1).argmax(axis=1)]
        order = np.take_along_axis(groups, keys.argsort(axis=1, kind="stable"), axis=1).ravel()
    return order


def _with_frames(corners: Array) -> Array:
    first, second = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    normal = np.cross(first, second)
    area = np.linalg.norm(normal, axis=1, keepdims=True)
    normal = normal / area
    frames = np.stack([normal, np.cross(second, normal) / area, np.cross(normal, first) / area], axis=1)
    return np.ascontiguousarray(np.concatenate([corners, frames], axis=1))


@inner
def _next_branch(node: int) -> int:
    """The node to visit after all that is under this one; 0 when there is none."""
    while node & 1:
        node >>= 1
    return node + 1 if node else 0


@inner
def nearest_facet(tree: Tree, point: Triple, guess: int) -> tuple[int, Triple]:
    leaves, node = len(tree.facets), 1
    found, foot = guess, closest_point(tree.facets, guess, point)
    best = squared_distance(foot, point)
    while node:
        gap = 0.0
        for axis in range(3):
            low, high = tree.boxes[node, 0, axis], tree.boxes[node, 1, axis]
            gap += max(low - point[axis], point[axis] - high, 0.0) ** 2
        if gap < best and node < leaves:
            node *= 2
            continue
        if gap < best and node - leaves != guess:
            candidate = closest_point(tree.facets, node - leaves, point)
            if squared_distance(candidate, point) < best:
                found, foot, best = node - leaves, candidate, squared_distance(candidate, point)
        node = _next_branch(node)
    return found, foot


@inner
def first_hit(tree: Tree, begin: Triple, move: Triple) -> tuple[int, float]:
    """The facet through which a move first leaves the region, or -1, and the share of the move."""
    leaves, node, found, earliest = len(tree.facets), 1, -1, math.inf
    end = plus(begin, move, 1.0)
    while node:
        overlaps = True
        for axis in range(3):
            overlaps &= min(begin[axis], end[axis]) <= tree.boxes[node, 1, axis]
            overlaps &= max(begin[axis], end[axis]) >= tree.boxes[node, 0, axis]
        if overlaps and node < leaves:
            node *= 2
            continue
        share = leaving_share(tree.facets, node - leaves, begin, move) if overlaps else math.inf
        if share < earliest:
            found, earliest = node - leaves, share
        node = _next_branch(node)
    return found, earliest


@inner
def _centre(tree: Tree, i: int, j: int, k: int) -> Triple:
    cells, _, layers = tree.nearest.shape
    return (i + 0.5) / cells, (j + 0.5) / cells, (k + 0.5) / cells if layers > 1 else 0.0


@inner
def _cell(coordinate: float, cells: int) -> int:
    return int(min(max(coordinate * cells, 0.0), cells - 1.0))


@inner
def clearance(tree: Tree, point: Triple) -> tuple[float, int]:
    """A lower bound on the distance to the facets, and a facet that is near."""
    shape = tree.nearest.shape
    i, j, k = _cell(point[0], shape[0]), _cell(point[1], shape[1]), _cell(point[2], shape[2])
    offset = math.sqrt(squared_distance(point, _centre(tree, i, j, k)))
    return tree.distances[i, j, k] - offset, tree.nearest[i, j, k]


@entry
def _measure(tree: Tree, i: int, line: int) -> None:
    """Fill one line of the grid: along the third axis, or along the second if `line` is -1."""
    guess = 0
    for step in range(tree.nearest.shape[0]):
        j, k = (step, 0) if line < 0 else (line, step)
        guess, foot = nearest_facet(tree, _centre(tree, i, j, k), guess)
        tree.nearest[i, j, k] = guess
        tree.distances[i, j, k] = math.sqrt(squared_distance(foot, _centre(tree, i, j, k)))
