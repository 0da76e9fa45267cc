"""Run a range of paths through one pack of lanes, refilling each lane as its path ends."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from fpsolve._arrays import Array, Indices
from fpsolve._paths.driver.compiled import call_kernel, entry, inner
from fpsolve._paths.driver.crossings import NOTHING, WALL, Clauses, first_crossing, hitting_time_ratio
from fpsolve._paths.driver.facets import MeshBoundary, facet_crossing
from fpsolve._paths.driver.history import History, remember
from fpsolve._paths.driver.jumps import (
    Jumps,
    begin_jump,
    collect_tallies,
    due,
    forget_step,
    has_landed_badly,
    is_beside_wall,
    split_mix,
    take_back,
    wind_clock,
    wraps,
)
from fpsolve._paths.kernel import layout
from fpsolve._paths.kernel.layout import (
    BLOWN_UP,
    CLEARANCE,
    COUNT,
    HOLD,
    JUMP,
    JUMPED,
    LIMIT,
    MODE,
    NEXT_STOP,
    PATH,
    REFLECTED_AT,
    REFLECTIONS,
    RUNNING,
    STEP,
    STOP,
    TICK,
    TIME,
    Rows,
)

AGAIN = -7
_MOST_REFLECTIONS = 8  # of one step, which is then undone; a wedge of angle α takes up to π / α
_REPEATS = 512  # steps between looks at the flag that halts a run; any number gives the same paths


class Job(NamedTuple):
    first_path: int
    keys: NDArray[np.uint64]  # four words that name the stream
    starts: Array  # (1 or paths, 2, states): u and x
    stops: Array  # the times at which to record
    limits: Array  # the longest time scale on the way to each
    step_limit: int  # for one path
    signs: Indices
    halt: Indices  # another thread sets its one entry to end the run


class Ends(NamedTuple):
    """What is known of each path. Points are in u."""

    points: Array  # (paths, stops, states); NaN once the path has ended
    times: Array  # when it ended
    positions: Array  # and where
    outcomes: Indices  # the number of the exit, RUNNING, BLOWN_UP, BAD_LANDING or NEGATIVE_RATE
    surfaces: Indices  # that it left through, or -1; after a bad landing, the jump
    integrals: Array  # (paths, integrands)
    steps: Indices
    tallies: Array  # since the first stop: how far each periodic state was wrapped, and the jumps


@inner
def begin(job: Job, table: Array, integers: Indices, rows: Rows, lane: int, path: int) -> None:
    """Time 0 is the lane's first event. If there are boundaries, it holds while the kernel measures them."""
    table[TIME, lane] = table[STOP, lane] = table[STEP, lane] = 0.0
    integers[COUNT, lane] = integers[NEXT_STOP, lane] = 0
    integers[MODE, lane], integers[PATH, lane] = HOLD, job.first_path + path
    integers[TICK, lane] = integers[REFLECTED_AT, lane] = -1
    for k in range(len(job.keys)):
        integers[layout.RANDOM + k, lane] = split_mix(job.keys[k], job.first_path + path)
    start = min(path, len(job.starts) - 1)
    for i in range(rows.states):
        table[rows.u + i, lane] = table[rows.old_u + i, lane] = job.starts[start, 0, i]
        table[rows.x + i, lane] = job.starts[start, 1, i]
    forget_step(table, rows, lane)
    integers[JUMPED, lane] = 0
    if rows.rates:
        key = split_mix(job.keys[0] ^ job.keys[1], job.first_path + path)
        integers[layout.JUMP_KEY, lane], integers[layout.DRAWS, lane] = key, 0
        table[LIMIT, lane] = job.limits[0]
        wind_clock(table, integers, lane)
    for k in range(rows.integrands):
        table[rows.integral + k, lane] = table[rows.old_integrand + k, lane] = 0.0


@inner
def _reflect(table: Array, integers: Indices, rows: Rows, lane: int, surface: int) -> bool:
    """Have the kernel reflect the lane. False if even the point before the step is in a wall."""
    if integers[REFLECTED_AT, lane] != integers[COUNT, lane]:
        integers[REFLECTED_AT, lane], integers[REFLECTIONS, lane] = integers[COUNT, lane], 0
    integers[REFLECTIONS, lane] += 1
    integers[MODE, lane] = surface
    if integers[REFLECTIONS, lane] > _MOST_REFLECTIONS or surface < 0:
        integers[MODE, lane] = HOLD
        for i in range(rows.states):
            table[rows.u + i, lane] = table[rows.old_u + i, lane]
    return integers[REFLECTIONS, lane] <= _MOST_REFLECTIONS + 1


@inner
def record(job: Job, ends: Ends, table: Array, integers: Indices, rows: Rows, lane: int) -> int:
    """Record the stops that the lane has reached and aim at the next. NOTHING if the path goes on."""
    for i in range(rows.states):
        if not abs(table[rows.x + i, lane]) < layout.LARGEST:
            return BLOWN_UP
    stop, path = integers[NEXT_STOP, lane], integers[PATH, lane] - job.first_path
    while stop < len(job.stops) and table[TIME, lane] >= job.stops[stop]:
        for i in range(rows.states):
            ends.points[path, stop, i] = table[rows.u + i, lane]
        for k in range(ends.tallies.shape[1] if stop == 0 else 0):
            ends.tallies[path, k] = 0.0
        stop += 1
    integers[NEXT_STOP, lane] = stop
    if stop == len(job.stops) or integers[COUNT, lane] >= job.step_limit:
        return RUNNING
    table[STOP, lane], table[LIMIT, lane] = job.stops[stop], job.limits[stop]
    return NOTHING


@inner
def finish(
    ends: Ends, table: Array, integers: Indices, rows: Rows, lane: int, path: int, share: float
) -> None:
    step = table[STEP, lane]
    ends.times[path] = table[TIME, lane] - (1 - share) * step
    ends.steps[path] = integers[COUNT, lane]
    for i in range(rows.states):
        ends.positions[path, i] = table[rows.u + i, lane]
    for k in range(rows.integrands):
        last = table[rows.old_integrand + k, lane] * (share - 0.5) * step
        ends.integrals[path, k] = table[rows.integral + k, lane] + last


@inner
def attend(
    table: Array,
    integers: Indices,
    rows: Rows,
    lane: int,
    signs: Indices,
    tallies: Array,
    clauses: Clauses,
    boundary: MeshBoundary | None,
    jumps: Jumps | None,
) -> tuple[int, int, float]:
    """What the lane's last step met, the surface, and the share of the step. AGAIN if the kernel must act."""
    outcome, surface, share = first_crossing(table, rows, lane, clauses)
    if jumps is not None and rows.tallies:
        collect_tallies(jumps, table, rows, lane, tallies)
    if jumps is not None and integers[JUMPED, lane]:
        if wraps(jumps, table, integers, rows, lane, tallies):
            return AGAIN, surface, share
        if has_landed_badly(table, integers, rows, lane, outcome):
            outcome, surface, share = layout.BAD_LANDING, JUMP - integers[JUMPED, lane], 1.0
        elif outcome >= 0:  # it has landed within the exit, and not on a surface
            surface = -1
        integers[JUMPED, lane] = 0
    if outcome == layout.BAD_LANDING:
        for i in range(rows.states):
            table[rows.u + i, lane] = table[rows.old_u + i, lane]
    elif outcome == WALL:
        if _reflect(table, integers, rows, lane, surface):
            return AGAIN, surface, share
        outcome = BLOWN_UP
    elif outcome != NOTHING:
        for i in range(rows.states):
            old = table[rows.old_u + i, lane]
            table[rows.u + i, lane] = old + share * (table[rows.u + i, lane] - old)
        if surface >= 0:
            share *= hitting_time_ratio(table, rows, lane, surface)
    elif boundary is not None:
        moved = integers[COUNT, lane] > 0
        outcome, share = facet_crossing(boundary, signs, table, rows, lane, moved)
    if jumps is not None:
        integers[layout.MAY_REFLECT, lane] = outcome <= JUMP and is_beside_wall(clauses, table, rows, lane)
        if outcome <= JUMP:
            integers[layout.SURFACE, lane] = surface
            take_back(table, rows, lane, share)
        elif outcome == NOTHING:
            if wraps(jumps, table, integers, rows, lane, tallies):
                return AGAIN, surface, share
            outcome, surface, share = due(jumps, table, integers, rows, lane), -1, 1.0
        if outcome <= JUMP:
            begin_jump(jumps, table, integers, rows, lane, outcome, tallies)
            return AGAIN, surface, share
    return outcome, surface, share


@inner
def slow_near_facets(boundary: MeshBoundary | None, constants: Array, table: Array, lane: int) -> None:
    if boundary is not None and boundary.has_exits:
        near = max(layout.APPROACH * table[CLEARANCE, lane], constants[layout.EXIT_FLOOR])
        table[LIMIT, lane] = near if near < table[LIMIT, lane] else table[LIMIT, lane]


@entry
def run_paths(
    kernel: int,
    constants: Array,
    table: Array,
    integers: Indices,  # the same memory as `table`
    rows: Rows,
    job: Job,
    ends: Ends,
    clauses: Clauses,
    history: History | None,
    boundary: MeshBoundary | None,
    jumps: Jumps | None,
) -> None:
    paths = len(ends.times)
    begun = min(paths, table.shape[1])
    active = (1 << begun) - 1
    for lane in range(begun):
        begin(job, table, integers, rows, lane, lane)
    holds = rows.surfaces > 0 or boundary is not None or jumps is not None
    fresh = 0 if holds else active
    while active and not job.halt[0]:
        events, fresh = fresh, 0
        if not events:
            events = call_kernel(kernel, table, constants, active, _REPEATS if boundary is None else 1)
        if boundary is not None:
            events = active
        while events:
            lane = trailing_zeros(events)
            events &= events - 1
            path = integers[PATH, lane] - job.first_path
            outcome, surface, share = attend(
                table, integers, rows, lane, job.signs, ends.tallies[path], clauses, boundary, jumps
            )
            if outcome == AGAIN:
                continue
            if outcome == NOTHING:
                outcome, share = record(job, ends, table, integers, rows, lane), 1.0
            if outcome == NOTHING:
                if history is not None:
                    remember(history, table, integers, rows, lane)
                slow_near_facets(boundary, constants, table, lane)
                continue
            ends.outcomes[path], ends.surfaces[path] = outcome, surface
            finish(ends, table, integers, rows, lane, path, share)
            if begun < paths:
                begin(job, table, integers, rows, lane, begun)
                begun += 1
                fresh |= 0 if holds else 1 << lane
            else:
                active ^= 1 << lane
