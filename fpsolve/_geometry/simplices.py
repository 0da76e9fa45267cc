"""Operations on small serial meshes of intervals, triangles or tetrahedra."""

from __future__ import annotations

from itertools import combinations, permutations

import numpy as np

from fpsolve._arrays import Array, Indices, Mask


def local_edges(dimension: int) -> Indices:
    return np.array(list(combinations(range(dimension + 1), 2)))


def local_facets(dimension: int) -> Indices:
    """The vertices of each facet; facet k lies opposite vertex k."""
    return np.array([[v for v in range(dimension + 1) if v != k] for k in range(dimension + 1)])


def grid(lines: list[Array]) -> tuple[Array, Indices]:
    """A tensor grid, each of its boxes cut into simplices around a diagonal."""
    shape = [len(line) for line in lines]
    vertices = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))
    corners = np.arange(len(vertices)).reshape(shape)[(slice(-1),) * len(lines)].ravel()
    strides = [int(np.prod(shape[axis + 1 :])) for axis in range(len(lines))]
    walks = np.array([np.cumsum([0, *order]) for order in permutations(strides)])
    return vertices, (corners[:, None, None] + walks).reshape(-1, len(lines) + 1)


def number(entities: Indices) -> tuple[Indices, Indices]:
    """The distinct edges or facets among `entities` (..., vertices), and the number of each entry."""
    rows = np.sort(entities.reshape(-1, entities.shape[-1]), axis=1)
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        _, first, keys = np.unique(keys * (rows.max() + 1) + column, return_index=True, return_inverse=True)
    return rows[first], keys.reshape(entities.shape[:-1])


def look_up(entities: Indices, known: Indices, labels: Indices, default: int) -> Indices:
    """The label of each entity that is among the known ones."""
    flat = entities.reshape(-1, entities.shape[-1])
    distinct, numbers = number(np.concatenate([flat, known]))
    table = np.full(len(distinct), default)
    table[numbers[len(flat) :]] = labels
    return table[numbers[: len(flat)]].reshape(entities.shape[:-1])


def neighbours(cells: Indices) -> Indices:
    """The cell across each facet, or -1."""
    corners = cells.shape[1]
    facets = number(cells[:, local_facets(corners - 1)])[1].ravel()
    order = np.argsort(facets, kind="stable")
    pairs = np.flatnonzero(np.diff(facets[order]) == 0)
    across = np.full(facets.size, -1)
    across[order[pairs]] = order[pairs + 1] // corners
    across[order[pairs + 1]] = order[pairs] // corners
    return across.reshape(cells.shape)


def connected_piece(across: Indices, allowed: Mask, seed: int) -> Mask:
    """The allowed cells that can be reached from the seed."""
    reached = np.zeros(len(across), dtype=bool)
    front = np.array([seed])
    while len(front):
        reached[front] = True
        front = np.unique(across[front])
        front = front[(front >= 0) & allowed[front] & ~reached[front]]
    return reached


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
    chosen = edges[halved][np.argsort(-lengths[halved], kind="stable")]
    return np.concatenate([vertices, vertices[chosen].mean(axis=1)]), split(cells, chosen, len(vertices))


def edge_lengths(corners: Array) -> Array:
    pairs = local_edges(corners.shape[-1])
    return np.linalg.norm(corners[:, pairs[:, 0]] - corners[:, pairs[:, 1]], axis=-1)


def signed_volumes(corners: Array) -> Array:
    """Up to the factor 1/n!."""
    return np.linalg.det(corners[:, 1:] - corners[:, :1])


def barycentric(corners: Array, points: Array) -> Array:
    """The coordinates of points (cells, points, n) in cells (cells, n + 1, n)."""
    rest = (points - corners[:, :1]) @ np.linalg.inv(corners[:, 1:] - corners[:, :1])
    return np.concatenate([1 - rest.sum(axis=-1, keepdims=True), rest], axis=-1)
