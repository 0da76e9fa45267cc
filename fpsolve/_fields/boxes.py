"""Which boxes hold which points, however much the boxes differ in size and shape.

It is a bounding volume hierarchy, split at the median of the widest axis (C. Ericson, Real-Time Collision
Detection, 2005, chapter 6). DOLFINx's takes its boxes from a mesh, with one margin for all, whereas each
curved cell needs its own, and a loaded result has no mesh. Given a mesh of the boxes' diagonals, DOLFINx
takes 3 to 12 times as long to build its tree. Its search for 8192 points is 2.5 times quicker on a small
mesh, where either takes milliseconds, and about as quick on a large one (`benchmarks/libraries.py`).
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array, Indices


class BoxTree:
    """A balanced hierarchy of bounding boxes, built and searched a level at a time."""

    def __init__(self, low: Array, high: Array) -> None:
        count, dimension = low.shape
        depth = max(count - 1, 0).bit_length()
        # Empty boxes fill the last level; they borrow centres, so that they spread over the tree.
        empty = np.full((2**depth - count, dimension), np.inf)
        centres = np.resize((low + high) / 2, (2**depth, dimension))
        self._leaves = np.arange(2**depth)
        for level in range(depth):
            groups = self._leaves.reshape(2**level, -1)
            widest = np.ptp(centres[groups], axis=1).argmax(axis=1)
            order = np.argsort(centres[groups, widest[:, None]], axis=1)
            self._leaves = np.take_along_axis(groups, order, axis=1).ravel()
        low, high = np.vstack([low, empty])[self._leaves].T, np.vstack([high, -empty])[self._leaves].T
        self._levels = [(low, high)]
        for _ in range(depth):
            low, high = np.minimum(low[:, ::2], low[:, 1::2]), np.maximum(high[:, ::2], high[:, 1::2])
            self._levels.insert(0, (low, high))

    def search(self, points: Array) -> tuple[Indices, Indices]:
        """Every pair of a finite point and a box that holds it, as two arrays of indices."""
        found = np.flatnonzero(np.isfinite(points).all(axis=1))
        boxes = np.zeros_like(found)
        columns = np.ascontiguousarray(points.T)
        for level, (low, high) in enumerate(self._levels):
            if level:
                found, boxes = np.concatenate([found, found]), np.concatenate([2 * boxes, 2 * boxes + 1])
            inside = np.ones(len(found), dtype=bool)
            for column, lower, upper in zip(columns, low, high, strict=True):
                x = column[found]
                inside &= (lower[boxes] <= x) & (x <= upper[boxes])
            found, boxes = found[inside], boxes[inside]
        return found, self._leaves[boxes]
