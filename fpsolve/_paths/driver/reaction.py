"""Reaction coordinates at the points of a whole pack. `splitting.coordinates` says what they mean.

Each is the largest over some clauses of the least of some scaled signals. A signal is the distance from a
well in its own deviations, the action left along a route, or the level g of a surface.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._paths.driver.compiled import inner
from fpsolve._paths.kernel.layout import Rows

SPARE_SIGNALS = 3  # rows to work in, after those of the wells, the routes and the surfaces


class Reaction(NamedTuple):
    periods: Array  # of each state, or 0
    centres: Array  # (wells, states)
    whitenings: Array  # (wells, states, bands): entry (i, k) multiplies the offset of the state i - k
    cores: Array  # (wells, 2): the least and the greatest distance of each well's core
    # (nodes, 2, states + 1): two affine functions. The node with the largest first gives its second.
    nodes: Array
    routes: Indices  # route k has the nodes routes[k] : routes[k + 1]
    owners: Indices  # the coordinate of each clause
    firsts: Indices  # clause k has the signals members[firsts[k] : firsts[k + 1]]
    members: Indices
    factors: Array  # of each member
    by_well: Indices  # paths from well k follow the coordinates by_well[k] : by_well[k + 1]
    grids: Array  # (coordinates, 2): where the second bin begins, and the bins in a unit
    levels: Array  # (coordinates, bins): log₂ of the number of copies


@inner
def _distances(reaction: Reaction, table: Array, rows: Rows, signals: Array) -> None:
    sums = signals[len(signals) - 1]
    for well in range(len(reaction.centres)):
        squares = signals[well]
        for lane in range(len(sums)):
            squares[lane] = 0.0
        for i in range(rows.states):
            for lane in range(len(sums)):
                sums[lane] = 0.0
            for k in range(min(i + 1, reaction.whitenings.shape[2])):
                u, centre = table[rows.u + i - k], reaction.centres[well, i - k]
                factor, period = reaction.whitenings[well, i, k], reaction.periods[i - k]
                frequency = 1 / period if period else 0.0
                for lane in range(len(sums)):
                    offset = u[lane] - centre
                    sums[lane] += factor * (offset - period * np.rint(offset * frequency))
            for lane in range(len(sums)):
                squares[lane] += sums[lane] * sums[lane]
        for lane in range(len(sums)):
            squares[lane] = math.sqrt(squares[lane])


@inner
def _actions(reaction: Reaction, table: Array, rows: Rows, signals: Array) -> None:
    sums, best, nearest = signals[len(signals) - 1], signals[len(signals) - 2], signals[len(signals) - 3]
    nodes, n = reaction.nodes, rows.states
    for route in range(len(reaction.routes) - 1):
        for lane in range(len(sums)):
            best[lane], nearest[lane] = -math.inf, reaction.routes[route]
        for node in range(reaction.routes[route], reaction.routes[route + 1]):
            u, slope, offset = table[rows.u], nodes[node, 0, 0], nodes[node, 0, n]
            for lane in range(len(sums)):
                sums[lane] = offset + slope * u[lane]
            for i in range(1, n):
                u, slope = table[rows.u + i], nodes[node, 0, i]
                for lane in range(len(sums)):
                    sums[lane] += slope * u[lane]
            for lane in range(len(sums)):
                is_nearer = sums[lane] > best[lane]
                nearest[lane] = float(node) if is_nearer else nearest[lane]
                best[lane] = sums[lane] if is_nearer else best[lane]
        for lane in range(len(sums)):
            node = int(nearest[lane])
            value = nodes[node, 1, n]
            for i in range(n):
                value += nodes[node, 1, i] * table[rows.u + i, lane]
            signals[len(reaction.centres) + route, lane] = value


@inner
def measure(reaction: Reaction, table: Array, rows: Rows, signals: Array, values: Array) -> None:
    """Fill `signals` and `values`, which have a column for each lane."""
    _distances(reaction, table, rows, signals)
    _actions(reaction, table, rows, signals)
    own, least = len(reaction.centres) + len(reaction.routes) - 1, signals[len(signals) - 1]
    for c in range(len(values)):
        for lane in range(len(least)):
            values[c, lane] = -math.inf
    for k in range(len(reaction.owners)):
        for lane in range(len(least)):
            least[lane] = math.inf
        for member in range(reaction.firsts[k], reaction.firsts[k + 1]):
            row, factor = reaction.members[member], reaction.factors[member]
            signal = signals[row] if row < own else table[rows.level + row - own]
            for lane in range(len(least)):
                scaled = factor * signal[lane]
                least[lane] = least[lane] if least[lane] < scaled else scaled
        value = values[reaction.owners[k]]
        for lane in range(len(least)):
            value[lane] = least[lane] if least[lane] > value[lane] else value[lane]


@inner
def core_of(reaction: Reaction, signals: Array, lane: int) -> int:
    """The well in whose core the lane is, or -1."""
    for well in range(len(reaction.cores)):
        if reaction.cores[well, 0] <= signals[well, lane] <= reaction.cores[well, 1]:
            return well
    return -1


@inner
def bin_of(reaction: Reaction, values: Array, c: int, lane: int) -> int:
    place = (values[c, lane] - reaction.grids[c, 0]) * reaction.grids[c, 1]
    return int(min(place + 1, reaction.levels.shape[1] - 1.0)) if place > 0 else 0
