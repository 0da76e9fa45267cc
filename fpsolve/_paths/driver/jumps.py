"""The driver's share of jumps: choosing one, counting it, and wrapping periodic states.

It draws from a sequence of its own, so the kernel makes no draw for a jump that does not come.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._paths.driver.compiled import inner
from fpsolve._paths.driver.crossings import NOTHING, WALL, Clauses
from fpsolve._paths.kernel import layout
from fpsolve._paths.kernel.dynamics import Dynamics
from fpsolve._paths.kernel.layout import CLOCK, JUMP, JUMPED, MODE, STEP, TIME, Rows

_BESIDE = 16  # steps in which the noise would reach a wall, within which a chord may end beyond it


class Jumps(NamedTuple):
    outcomes: Indices  # of each rate: the number of an exit, or JUMP less that of a jump
    periodic: Indices  # the states that wrap round
    intervals: Array


def jump_table(dynamics: Dynamics) -> Jumps | None:
    if not dynamics.has_jumps:
        return None
    periods = np.reshape(dynamics.periods, (-1, 3))
    outcomes = np.array(dynamics.rate_outcomes, dtype=np.int64)
    return Jumps(outcomes, periods[:, 0].astype(np.int64), np.ascontiguousarray(periods[:, 1:]))


@inner
def split_mix(key: np.uint64, index: int) -> np.uint64:
    """An entry of the sequence SplitMix64 (Steele, Lea and Flood 2014)."""
    word = key + np.uint64(index) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ word >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ word >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return word ^ word >> np.uint64(31)


@inner
def _uniform(integers: Indices, lane: int) -> float:
    """In (0, 1)."""
    integers[layout.DRAWS, lane] += 1
    word = split_mix(np.uint64(integers[layout.JUMP_KEY, lane]), integers[layout.DRAWS, lane])
    return (float(word >> np.uint64(12)) + 0.5) * 2.0**-52


@inner
def wind_clock(table: Array, integers: Indices, lane: int) -> None:
    table[CLOCK, lane] = -math.log(_uniform(integers, lane))


@inner
def forget_step(table: Array, rows: Rows, lane: int) -> None:
    """So that only the next point counts towards a crossing, and not the way there."""
    table[layout.BRIDGE, lane] = 0.0
    for k in range(rows.surfaces):
        table[rows.old_level + k, lane], table[rows.old_distance + k, lane] = -math.inf, math.inf


@inner
def wraps(jumps: Jumps, table: Array, integers: Indices, rows: Rows, lane: int, tallies: Array) -> bool:
    """Put the states back into their intervals. If one had left, the kernel must look at the lane again."""
    moved = False
    for k in range(len(jumps.periodic)):
        low, high, row = jumps.intervals[k, 0], jumps.intervals[k, 1], rows.u + jumps.periodic[k]
        if abs(table[row, lane]) < layout.LARGEST and not low <= table[row, lane] < high:
            turns = (high - low) * np.floor((table[row, lane] - low) / (high - low))
            table[row, lane] = min(max(table[row, lane] - turns, low), np.nextafter(high, low))
            tallies[k] += turns
            moved = True
    if moved:
        integers[MODE, lane] = layout.HOLD
        forget_step(table, rows, lane)
    return moved


@inner
def collect_tallies(jumps: Jumps, table: Array, rows: Rows, lane: int, tallies: Array) -> None:
    for k in range(rows.tallies):
        tallies[len(jumps.periodic) + k] += table[rows.tally + k, lane]
        table[rows.tally + k, lane] = 0.0


@inner
def due(jumps: Jumps, table: Array, integers: Indices, rows: Rows, lane: int) -> int:
    """What happens at a rate, now that the lane is in the domain: an exit, a jump, or NOTHING."""
    total, least = 0.0, 0.0
    for k in range(rows.rates):
        rate = table[rows.rate + k, lane]
        total, least = total + np.maximum(rate, 0.0), min(least, rate)
    if rows.tallies and not total < math.inf:  # with no steps, that is no overshoot
        return layout.NEGATIVE_RATE
    if least < -layout.ZERO_RATE * max(total, 1 / table[layout.LIMIT, lane]):
        return layout.NEGATIVE_RATE
    if not table[CLOCK, lane] <= 0:
        return NOTHING
    wind_clock(table, integers, lane)
    left = total * _uniform(integers, lane)
    for k in range(rows.rates):
        left -= max(table[rows.rate + k, lane], 0.0)
        if left < 0:
            return jumps.outcomes[k]
    return NOTHING


@inner
def take_back(table: Array, rows: Rows, lane: int, share: float) -> None:
    """All but a share of the last step, which met the set of a jump."""
    step = table[STEP, lane]
    table[TIME, lane] -= (1 - share) * step
    table[CLOCK, lane] += (1 - share) * (table[layout.OLD_CLOCK, lane] - table[CLOCK, lane])
    for k in range(rows.integrands):
        table[rows.integral + k, lane] += table[rows.old_integrand + k, lane] * (share - 0.5) * step
    table[STEP, lane] = 0.0


@inner
def is_beside_wall(clauses: Clauses, table: Array, rows: Rows, lane: int) -> bool:
    for k in range(len(clauses.outcomes)):
        for member in range(clauses.firsts[k], clauses.firsts[k + 1]):
            surface = clauses.members[member]
            if (
                clauses.outcomes[k] == WALL
                and table[rows.distance + surface, lane] < _BESIDE * table[STEP, lane]
            ):
                return True
    return False


@inner
def begin_jump(
    jumps: Jumps, table: Array, integers: Indices, rows: Rows, lane: int, outcome: int, tallies: Array
) -> None:
    """Have the kernel make it. The point that it leaves is kept, for a message if it lands badly."""
    integers[MODE, lane] = integers[JUMPED, lane] = outcome
    tallies[len(jumps.periodic) + JUMP - outcome] += 1
    for i in range(rows.states):
        table[rows.old_u + i, lane] = table[rows.u + i, lane]
    forget_step(table, rows, lane)


@inner
def has_landed_badly(table: Array, integers: Indices, rows: Rows, lane: int, outcome: int) -> bool:
    """Beyond a wall, in the set of a jump, or where a logarithm or a formula is undefined."""
    for i in range(rows.states):
        if math.isnan(table[rows.u + i, lane]) and outcome < 0:
            return True
    return outcome <= JUMP or (outcome == WALL and not integers[layout.MAY_REFLECT, lane])
