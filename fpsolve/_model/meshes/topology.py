"""How the cells of a serial mesh of simplices join. An entity is a row of vertex numbers, in any order."""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._model.meshes.simplex import local_facets


def number(entities: Indices) -> tuple[Indices, Indices]:
    """The distinct edges or facets among `entities` (..., vertices), and the number of each entry."""
    rows = np.sort(entities.reshape(-1, entities.shape[-1]), axis=1)
    first, numbers = distinct(rows)
    return rows[first], numbers.reshape(entities.shape[:-1])


def distinct(rows: Indices | Array) -> tuple[Indices, Indices]:
    """The index and the inverse that `np.unique` gives along the first axis, by a plain sort."""
    order = np.lexsort(rows.T[::-1])
    new = np.ones(len(rows), dtype=bool)
    new[1:] = np.diff(rows[order], axis=0).any(axis=1)
    inverse = np.empty_like(order)
    inverse[order] = np.cumsum(new) - 1
    return order[new], inverse


def look_up(entities: Indices, known: Indices, labels: Indices, default: int) -> Indices:
    """The label of each entity that is among the known ones."""
    flat = entities.reshape(-1, entities.shape[-1])
    unique, numbers = number(np.concatenate([flat, known]))
    table = np.full(len(unique), default)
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


def connected_piece(across: Indices, allowed: Mask, seeds: int | Indices) -> Mask:
    """The allowed cells that can be reached from the seeds."""
    reached = np.zeros(len(across), dtype=bool)
    front = np.atleast_1d(seeds)
    while len(front):
        reached[front] = True
        front = np.unique(across[front])
        front = front[(front >= 0) & allowed[front] & ~reached[front]]
    return reached
