"""Delayed states, from a ring of each lane's past on an even grid of times."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._errors import InputError
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.evaluate import constant_value, vectorised
from fpsolve._paths.driver.compiled import inner
from fpsolve._paths.kernel.layout import PATH, STOP, TICK, TIME, Rows

_MOST_TICKS = 1 << 20  # at which the ring takes 16 MB for each delay and lane
_ROUNDING = 1e-6  # of a tick; a time that near to one counts as on it
_GOLDEN = 0x9E3779B9  # its multiples spread evenly over a word


class History(NamedTuple):
    spacing: float
    states: Indices  # for each delay
    lags: Indices  # in ticks, rounded up
    weights: Array  # of the later of the two ticks around the delayed time
    given: Array  # (delays, ticks): the delayed value while it lies before time 0; NaN for the path's start
    ring: Array  # (lanes, delays, a power of two + 1); the extra place keeps the start


def history_for(problem: Problem, spacing: float, until: float, width: int, from_start: bool) -> History:
    """Where paths do not begin at the problem's start, a state without a history rests at its own."""
    lags = np.array([constant_value(delay.lag, problem.parameters) for delay in problem.delays]) / spacing
    whole = np.ceil(np.minimum(lags, until / spacing + 3) - _ROUNDING / 2).astype(np.int64)
    if whole.max() > _MOST_TICKS:
        raise InputError(
            f"the longest delay spans {whole.max():,} steps, and at most {_MOST_TICKS:,} can be remembered. "
            "Give a longer step with --dt."
        )
    given = np.full((len(lags), whole.max() + 1), np.nan)
    start = np.tile(list(problem.start.values()), (given.shape[1], 1))
    for k, delay in enumerate(problem.delays):
        state = problem.states[delay.state]
        formula = problem.history[state]
        if from_start or not (formula.is_Number and float(formula) == problem.start[state]):
            times = np.minimum((np.arange(given.shape[1]) - lags[k]) * spacing, 0)
            given[k] = vectorised(problem, [formula])(start, times)[:, 0]
            if not np.isfinite(given[k]).all():
                when = times[~np.isfinite(given[k])][-1]
                raise InputError(
                    f"[history] {state}: it is undefined at t = {when:g}. Define it over the longest delay."
                )
    states = np.array([delay.state for delay in problem.delays], dtype=np.int64)
    ring = np.zeros((width, len(lags), (1 << int(whole.max() + 1).bit_length()) + 1))
    return History(spacing, states, whole, np.clip(whole - lags, 0, 1), given, ring)


@inner
def _given(history: History, lane: int, k: int, tick: int) -> float:
    value = history.given[k, tick]
    return value if value == value else history.ring[lane, k, history.ring.shape[2] - 1]


@inner
def _recall(history: History, lane: int, k: int, tick: int, latest: int, phase: float) -> float:
    """Delay k at a tick. A lag shorter than the spacing gets the latest value that is known.

    Between two ticks it takes each in turn, as often as its weight. Their weighted mean would have
    too little variance, by an amount that need not change with the step, and so would go unnoticed.
    """
    before, weight = tick - history.lags[k], history.weights[k]
    if before < 0:
        return _given(history, lane, k, tick)
    turn = phase + tick * weight
    later = turn - math.floor(turn) < weight
    return history.ring[lane, k, min(before + later, latest) & (history.ring.shape[2] - 2)]


@inner
def remember(history: History, table: Array, integers: Indices, rows: Rows, lane: int) -> None:
    """Note the state if the lane is at a tick, stop it at the next, and supply the delays until then."""
    tick, wrap, spacing = integers[TICK, lane], history.ring.shape[2] - 2, history.spacing
    now, stop = table[TIME, lane] / spacing + _ROUNDING, table[STOP, lane]
    if now >= tick + 1:
        tick = integers[TICK, lane] = tick + 1
        for k in range(rows.delays):
            history.ring[lane, k, tick & wrap] = table[rows.x + history.states[k], lane]
            if tick == 0:
                history.ring[lane, k, wrap + 1] = history.ring[lane, k, 0]
    # A history need not meet the start, so a step also ends where a delayed time passes 0.
    ahead = tick + 1.0
    for k in range(rows.delays):
        lag = history.lags[k] - history.weights[k]
        ahead = lag if now < lag < ahead else ahead
    if stop > (ahead + _ROUNDING) * spacing:
        stop = table[STOP, lane] = ahead * spacing
    phase = (integers[PATH, lane] * _GOLDEN & 0xFFFFFFFF) / 2.0**32
    for k in range(rows.delays):
        first = _recall(history, lane, k, tick, tick, phase)
        last, span = _recall(history, lane, k, tick + 1, tick, phase), 1.0
        if tick + 1 == history.lags[k]:
            if now < history.lags[k] - history.weights[k]:
                last, span = _given(history, lane, k, tick + 1), 1 - history.weights[k]
            else:
                first = last
        slope = table[rows.delayed_slope + k, lane] = (last - first) / (span * spacing)
        table[rows.delayed + k, lane] = first + slope * (stop - tick * spacing)
