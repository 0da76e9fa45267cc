"""Weighted sums over the branches of each root, by window of time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._paths.driver.branches import ARRIVED, IN_BULK, IN_SET, NOW, SET, WEIGHT, WELL
from fpsolve._paths.driver.compiled import inner
from fpsolve._paths.driver.jumps import split_mix
from fpsolve._paths.kernel import layout
from fpsolve._paths.kernel.layout import Rows


class Tallies(NamedTuple):
    """The first index is the root's. The last well and the last set stand for none so far.

    A target is an exit or a set, and then the core of each well. An age is the time since the last set.
    """

    ends: Array  # (windows, targets, 3): 1, t and t² on leaving, or on being handed over to a well
    inflows: Array  # (windows, wells + 1, sets + 1): the net gain of the paths that were last in those
    arrivals: Array  # (windows, sets + 1, sets, 2): 1 and the age, on passing from one set to another
    times: Array  # (windows, sets + 1)
    ages: Array  # (windows, wells + 1, sets + 1): at the window's end
    integrals: Array  # (windows, integrands)
    climbs: Array  # (targets, 3): 1, s and s² on arrival, for the time s since the bulk
    hazards: Array  # (rates, 2): ∫ rate dt, with the weight and with its square, after any burn-in
    survivors: Array  # at the last stop
    lingering: Array  # those of them that are still raised


@inner
def add_powers(sums: Array, weight: float, time: float) -> None:
    sums[0] += weight
    sums[1] += weight * time
    sums[2] += weight * time * time


@inner
def pass_time(tallies: Tallies, root: int, window: int, branch: Array, time: float) -> None:
    tallies.times[root, window, int(branch[SET])] += branch[WEIGHT] * (time - branch[NOW])
    branch[NOW] = time


@inner
def relabel(
    tallies: Tallies, root: int, window: int, branch: Array, well: int, last_set: int, time: float
) -> None:
    tallies.inflows[root, window, int(branch[WELL]), int(branch[SET])] -= branch[WEIGHT]
    tallies.inflows[root, window, well, last_set] += branch[WEIGHT]
    branch[WELL], branch[SET], branch[ARRIVED] = well, last_set, time


@inner
def arrive(tallies: Tallies, root: int, window: int, branch: Array, target: int, time: float) -> None:
    """In another set than the last."""
    weight, source, time = branch[WEIGHT], int(branch[SET]), max(time, branch[NOW])
    pass_time(tallies, root, window, branch, time)
    tallies.arrivals[root, window, source, target, 0] += weight
    tallies.arrivals[root, window, source, target, 1] += weight * max(time - branch[IN_SET], 0.0)
    add_powers(tallies.climbs[root, target], weight, time - branch[IN_BULK])
    relabel(tallies, root, window, branch, int(branch[WELL]), target, time)


@inner
def draw(sample: Array, table: Array, integers: Indices, rows: Rows, lane: int, weight: float) -> bool:
    """Keep the lane's point, with the share that its weight has of all so far. That total comes last."""
    sample[len(sample) - 1] += weight
    uniform = float(split_mix(np.uint64(integers[layout.RANDOM, lane]), -1) >> np.uint64(11)) * 2.0**-53
    if uniform * sample[len(sample) - 1] >= weight:
        return False
    for i in range(rows.states):
        sample[i] = table[rows.u + i, lane]
    return True
