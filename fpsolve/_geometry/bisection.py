"""Small serial meshes of simplices: Kuhn's triangulation of a grid, and bisection of the longest edge.

The latter keeps the angles of triangles above half the least at the start (M.-C. Rivara, Algorithms for
refining triangular grids suitable for adaptive and multigrid techniques, International Journal for Numerical
Methods in Engineering 20, 1984).
"""

from __future__ import annotations

from itertools import permutations

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._model.meshes.simplex import local_edges
from fpsolve._model.meshes.topology import look_up, number


def grid(lines: list[Array]) -> tuple[Array, Indices]:
    """A tensor grid, each of its boxes cut into simplices around a diagonal."""
    shape = [len(line) for line in lines]
    vertices = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))
    corners = np.arange(len(vertices)).reshape(shape)[(slice(-1),) * len(lines)].ravel()
    strides = [int(np.prod(shape[axis + 1 :])) for axis in range(len(lines))]
    walks = np.array([np.cumsum([0, *order]) for order in permutations(strides)])
    return vertices, (corners[:, None, None] + walks).reshape(-1, len(lines) + 1)


def split(cells: Indices, edges: Indices, first_new: int) -> Indices:
    """Split edge k at the new vertex `first_new + k`. One order for all cells keeps the mesh conforming."""
    pairs = local_edges(cells.shape[1] - 1)
    done = []
    while len(cells):
        turn = look_up(cells[:, pairs], edges, np.arange(len(edges)), len(edges))
        first = turn.min(axis=1)
        busy = first < len(edges)
        done.append(cells[~busy])
        halves = np.stack([cells[busy], cells[busy]])
        ends = pairs[turn[busy].argmin(axis=1)]
        for half, end in zip(halves, ends.T, strict=True):
            half[np.arange(len(half)), end] = first_new + first[busy]
        cells = halves.reshape(-1, cells.shape[1])
    return np.concatenate(done)


def bisect(vertices: Array, cells: Indices, marked: Mask) -> tuple[Array, Indices]:
    """Halve the longest edge of each marked cell, and of as many others as keeps the cells well shaped."""
    edges, numbers = number(cells[:, local_edges(vertices.shape[1])])
    lengths = np.linalg.norm(vertices[edges[:, 0]] - vertices[edges[:, 1]], axis=1)
    longest = numbers[np.arange(len(cells)), lengths[numbers].argmax(axis=1)]
    halved = np.zeros(len(edges), dtype=bool)
    while not halved[longest[marked]].all():
        halved[longest[marked]] = True
        marked = halved[numbers].any(axis=1)
    return _halved(vertices, cells, edges, lengths * halved)


def in_order(vertices: Array, cells: Indices, urgency: Array) -> tuple[Array, Indices]:
    """Halve each edge to which a cell gives a positive urgency (cell, edge), the most urgent first."""
    edges, numbers = number(cells[:, local_edges(vertices.shape[1])])
    by_edge = np.zeros(len(edges))
    np.maximum.at(by_edge, numbers, urgency)
    return _halved(vertices, cells, edges, by_edge)


def _halved(vertices: Array, cells: Indices, edges: Indices, urgency: Array) -> tuple[Array, Indices]:
    chosen = edges[np.argsort(-urgency, kind="stable")[: np.count_nonzero(urgency)]]
    return np.concatenate([vertices, vertices[chosen].mean(axis=1)]), split(cells, chosen, len(vertices))
