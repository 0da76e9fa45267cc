"""A guard against metastable wells that seem to matter little only because the mesh lets paths out of them.

A coarse mesh leaks through a high barrier. The well behind it then gets next to no weight at either degree,
and no error shows. So the time T_k to leave the well of each pin must itself be roughly right: the goal is
Σ_k T_k(degree p) / T_k(degree p - 1), which should be the number of wells.

A shallow well may drain into a deep one, whose time then hides the leak. So among several wells, the rate of
leaving each for any other must be roughly the same at both degrees as well.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fpsolve._arrays import TINY, Array
from fpsolve._model.quantities import QuantityOfInterest, Scalar
from fpsolve._pde.estimate.dual_weighted_residual import Pair
from fpsolve._pde.estimate.errors import Goal
from fpsolve._pde.estimate.indicators import Indicators
from fpsolve._pde.solvers.pinned import Solution, Wells

ESCAPE_TIMES = Scalar("the time to leave a well")
_ACCURACY = 0.25  # a leak changes a time by decades, so any accuracy below 1 shows it
# Of a pin's own rate. Off a line, a larger rate is mostly the capacity of a point, which no mesh settles.
_METASTABLE = 1e-2


def guarded(
    goals: dict[QuantityOfInterest, Goal],
    pair: Pair,
    tol: float,
    wells: tuple[Array, Array],
    times: Solution,
    loads: tuple[Array, Array],
    chains: tuple[Wells | None, Wells | None],
) -> dict[QuantityOfInterest, Goal]:
    """The goals with that one. While it is missed, the others have no error bar.

    `wells` has a column by unknown for each: the time spent at each place from its pin on, at the higher
    degree, and the pin, at the lower. `times` solves for the lower of the `loads`, and grows with the time to
    leave a well. `chains` are of both degrees, the higher first.
    """
    (occupations, pins), high, low = wells, pair.high.space, pair.low.space
    at_pins = low.dot(pins, low.averaged(times.values))
    measure = high.spread(occupations @ (1 / np.where(at_pins, at_pins, 1)))
    value, count = float(high.total((measure * loads[0]).sum())), pins.shape[1]
    leaks = _leaks(pair, *chains)
    if not abs(value - count) < _ACCURACY or high.total(leaks.sum()):
        goals = {quantity: replace(goal, other=math.inf) for quantity, goal in goals.items()}
    changes = replace(Indicators.of(pair.weigh(times, loads, measure).changes[:, 0]), hidden=leaks)
    return goals | {ESCAPE_TIMES: Goal(value, count, _ACCURACY / tol, changes)}


def _leaks(pair: Pair, fine: Wells | None, coarse: Wells | None) -> Array:
    """By cell. Each well whose rate changes too much with the degree adds 1, in the cells that change it."""
    high, low, leaks = pair.high.space, pair.low.space, np.zeros(len(pair.high.space.mesh))
    if fine is None or coarse is None:
        return leaks
    is_open = np.abs(fine.rates - coarse.rates) > _ACCURACY * np.abs(fine.rates) + TINY
    if high.mesh.dimension > 1:
        is_open &= np.abs(fine.rates) < _METASTABLE * fine.own_rates
    no_loads = np.zeros((*high.dofs.shape, 1)), np.zeros((*low.dofs.shape, 1))
    for k in np.flatnonzero(is_open).tolist():
        changes = pair.weigh(coarse.committor(low, k), no_loads, high.spread(fine.laws[:, [k]])).changes
        leaks += high.shares(np.abs(changes[:, 0]))
    return leaks
