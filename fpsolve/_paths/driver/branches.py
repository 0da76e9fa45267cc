"""Copies of a path, and the stack on which they wait for a lane.

A path at the level n stands for 2⁻ⁿ of a path. On rising to n it is joined by one copy, which ends once its
own level falls below n again. Given any history, 2ⁿ paths are then expected to share it, so weighted sums
have no bias whatever rule sets the level. That is RESTART: M. and J. Villén-Altamirano (1991), in the form of
Dean and Dupuis (2011), "The design and analysis of a generalized RESTART/DPR algorithm for rare event
simulation", Annals of Operations Research 189.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._paths.driver.compiled import inner
from fpsolve._paths.driver.jumps import split_mix, wind_clock
from fpsolve._paths.kernel import layout
from fpsolve._paths.kernel.layout import Rows

# What a branch carries besides its lane.
LEVEL = 0
FLOOR = 1  # the level below which it ends
WEIGHT = 2
WELL = 3  # whose core it was in last; the number of wells if none
SET = 4  # that it was in last; the number of sets if none
NOW = 5  # the time up to which it has been tallied
IN_BULK = 6  # the last time at which no coordinate was raised
IN_SET = 7  # the last time in a set
IS_INSIDE = 8
SETTLED = 9  # the first time in a core
ARRIVED = 10  # the last time at which its well or its set changed
WANTED = 11  # the level that its last point asked for
IS_AVERAGED = 12  # whether its rates are those of a step that is yet to be tallied
PEAKS = 13  # for each coordinate, the highest bin since the bulk
# Last come the rates at its last point, in reverse.

_MOST_RISE = 6  # levels in one step; the rest follow in the next


class Stack(NamedTuple):
    """Each entry is a path as it was when it split."""

    lanes: Indices  # (entries, rows)
    branches: Array  # (entries, fields)
    waiting: Indices  # (entries, 2): the next copy, of which 0 is the path itself; and its old level
    size: Indices  # one number


@inner
def set_level(branch: Array, level: int) -> None:
    branch[LEVEL], branch[WEIGHT] = level, math.ldexp(1.0, -level)


@inner
def read_rates(table: Array, rows: Rows, lane: int, branch: Array, share: float) -> float:
    """Mix that share of the lane's rates into the branch's, and return their total."""
    total = 0.0
    for k in range(rows.rates):
        rate, place = table[rows.rate + k, lane], len(branch) - 1 - k
        branch[place] = (1 - share) * branch[place] + share * (min(rate, layout.LARGEST) if rate > 0 else 0.0)
        total += branch[place]
    return total


@inner
def average_rates(table: Array, rows: Rows, lane: int, branch: Array) -> None:
    """Over the last step, as far as the clock lasted. Their mean is then the chance that it ran out."""
    used, clock = read_rates(table, rows, lane, branch, 0.5), table[layout.OLD_CLOCK, lane]
    used *= table[layout.TIME, lane] - branch[NOW]
    for k in range(rows.rates if used > max(clock, 0.0) else 0):
        branch[len(branch) - 1 - k] *= clock / used
    branch[IS_AVERAGED] = True


@inner
def _become(
    table: Array, integers: Indices, rows: Rows, lane: int, branch: Array, copy: int, old: int
) -> None:
    """The copies 2^k to 2^(k + 1) - 1 belong to the (k + 1)th new level. Each has draws of its own."""
    floor = old
    while copy >> (floor - old):
        floor += 1
    branch[FLOOR] = floor
    for k in range(4):
        integers[layout.RANDOM + k, lane] = split_mix(np.uint64(integers[layout.RANDOM + k, lane]), copy)
    if rows.rates:
        integers[layout.JUMP_KEY, lane] = split_mix(np.uint64(integers[layout.RANDOM, lane]), copy)
        wind_clock(table, integers, lane)


@inner
def split(
    stack: Stack, table: Array, integers: Indices, rows: Rows, lane: int, branch: Array, level: int
) -> None:
    """The lane goes on as the copy that ends first, which keeps the stack short. A full one splits none."""
    top, old = stack.size[0], int(branch[LEVEL])
    if top == len(stack.waiting):
        return
    set_level(branch, min(level, old + _MOST_RISE))
    for row in range(rows.end):
        stack.lanes[top, row] = integers[row, lane]
    for k in range(len(branch)):
        stack.branches[top, k] = branch[k]
    last = (1 << (int(branch[LEVEL]) - old)) - 1
    stack.waiting[top, 0], stack.waiting[top, 1], stack.size[0] = last - 1, old, top + 1
    _become(table, integers, rows, lane, branch, last, old)


@inner
def resume(stack: Stack, table: Array, integers: Indices, rows: Rows, lane: int, branch: Array) -> None:
    top = stack.size[0] - 1
    for row in range(rows.end):
        integers[row, lane] = stack.lanes[top, row]
    for k in range(len(branch)):
        branch[k] = stack.branches[top, k]
    copy, old = stack.waiting[top, 0], stack.waiting[top, 1]
    stack.waiting[top, 0] = copy - 1
    if copy == 0:
        stack.size[0] = top
    else:
        _become(table, integers, rows, lane, branch, copy, old)
