"""Reaction coordinates at the points of a whole pack. `splitting.coordinates` says what they mean.

Each is the largest over some clauses of the least of some scaled signals. A signal is the distance from a
well in its own deviations, the action left along a route, or the level g of a surface.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from fpsolve._arrays import Array, Indices
from fpsolve._paths.driver.compiled import inner
from fpsolve._paths.kernel.layout import Rows

_LANES = 8  # at once. Beyond a narrower pack they read its next row, to no effect.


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


@intrinsic
def _nearest(_: Any, nodes: Any, first: Any, last: Any, u: Any, lane: Any) -> Any:
    """The node of each of some lanes. Numba vectorises no loop so short, and this is most of the work."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        nodes, u = (context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 3))
        whole, (states, width) = ir.IntType(64), cgutils.unpack_tuple(builder, u.shape)
        reals, size = ir.VectorType(ir.DoubleType(), _LANES), builder.add(states, whole(1))

        def spread(value: Any) -> Any:
            vector = ir.VectorType(value.type, _LANES)(ir.Undefined)
            for k in range(_LANES):
                vector = builder.insert_element(vector, value, whole(k))
            return vector

        best = cgutils.alloca_once_value(builder, reals([-math.inf] * _LANES))
        nearest, total = (
            cgutils.alloca_once_value(builder, spread(arguments[1])),
            cgutils.alloca_once(builder, reals),
        )
        with cgutils.for_range(builder, arguments[2], arguments[1]) as node:
            row = builder.gep(nodes.data, [builder.mul(node.index, builder.add(size, size))])
            builder.store(spread(builder.load(builder.gep(row, [states]))), total)
            with cgutils.for_range(builder, states) as i:
                place = builder.gep(u.data, [builder.add(builder.mul(i.index, width), arguments[4])])
                values = builder.load(builder.bitcast(place, reals.as_pointer()), align=8)
                term = builder.fmul(values, spread(builder.load(builder.gep(row, [i.index]))))
                builder.store(builder.fadd(builder.load(total), term), total)
            is_nearer = builder.fcmp_ordered(">", builder.load(total), builder.load(best))
            for kept, new in ((best, builder.load(total)), (nearest, spread(node.index))):
                builder.store(builder.select(is_nearer, new, builder.load(kept)), kept)
        found = [builder.extract_element(builder.load(nearest), whole(k)) for k in range(_LANES)]
        return context.make_tuple(builder, signature.return_type, found)

    return types.UniTuple(types.int64, _LANES)(nodes, types.int64, types.int64, u, types.int64), generate


@inner
def _actions(reaction: Reaction, table: Array, rows: Rows, signals: Array) -> None:
    nodes, u = reaction.nodes, table[rows.u : rows.u + rows.states]
    for route in range(len(reaction.routes) - 1):
        for lane in range(0, table.shape[1], _LANES):
            nearest = _nearest(nodes, reaction.routes[route], reaction.routes[route + 1], u, lane)
            for k in range(min(_LANES, table.shape[1] - lane)):
                value = nodes[nearest[k], 1, rows.states]
                for i in range(rows.states):
                    value += nodes[nearest[k], 1, i] * u[i, lane + k]
                signals[len(reaction.centres) + route, lane + k] = value


@inner
def measure(reaction: Reaction, table: Array, rows: Rows, signals: Array, values: Array) -> None:
    """Fill `signals` and `values`, which have a column for each lane. The last signal is to work in."""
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
