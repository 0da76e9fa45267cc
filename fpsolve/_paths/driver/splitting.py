"""Run a range of roots and all their branches through one pack of lanes, with a look after every step."""

from __future__ import annotations

import math
from typing import NamedTuple

from numba.cpython.unsafe.numbers import trailing_zeros

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._paths.driver.branches import (
    ARRIVED,
    FLOOR,
    IN_BULK,
    IN_SET,
    IS_AVERAGED,
    IS_INSIDE,
    LEVEL,
    NOW,
    PEAKS,
    SET,
    SETTLED,
    WANTED,
    WEIGHT,
    WELL,
    Stack,
    average_rates,
    read_rates,
    resume,
    set_level,
    split,
)
from fpsolve._paths.driver.compiled import call_kernel, entry, inner
from fpsolve._paths.driver.crossings import NOTHING, Clauses, first_crossing, hitting_time_ratio
from fpsolve._paths.driver.event_loop import AGAIN, Ends, Job, attend, begin, record, slow_near_facets
from fpsolve._paths.driver.facets import MeshBoundary
from fpsolve._paths.driver.jumps import Jumps
from fpsolve._paths.driver.reaction import Reaction, bin_of, core_of, measure
from fpsolve._paths.driver.tallies import Tallies, add_powers, arrive, draw, pass_time, relabel
from fpsolve._paths.kernel.layout import BAD_LANDING, COUNT, NEXT_STOP, PATH, RUNNING, STEP, TIME, Rows

# What is counted over all roots, without weights.
ROOT_STEPS = 0  # of the roots that survive, without their copies
SURVIVORS = 1
STRAYS = 2
COUNTS = 3


class Plan(NamedTuple):
    origin: int  # the well that the roots begin in; the number of wells for the start
    windows: Indices  # that of the time before each stop
    bases: Indices  # for each last well, the level that its coordinates add to
    holds: Indices  # for each last set, the least level
    thinnings: Indices  # for each last well, by how many levels those two fall after an arrival
    thinning_rate: float  # levels in a unit of time
    sets: Clauses  # with the walls and the jumps, since a set behind those is not met
    rated: Indices  # the exit that each rate is of, or less than 0
    has_rate: Mask  # by exit
    handover: float  # after its first core, when a path from the start ends
    patience: float  # the time out of the bulk from which a survivor is a stray
    first_sampled: int  # the window from which exits are drawn
    most_steps: int  # of one root, which splits no further after those
    slack: int  # levels by which a branch may be above what its point asks for


class Findings(NamedTuple):
    """Besides the tallies. Only a pilot has bins."""

    exits: Array  # (roots, states + 4): a point, its time, exit and surface, and the weight of all
    strays: Array  # (roots, states + 1): a point, and the weight of all
    passages: Array  # (the origin's coordinates, bins, 2): the weight and number of the first since the bulk
    # (the origin's coordinates, 2): the raised steps that each leads, and their squared changes of the level
    changes: Array
    counts: Array


class Workspace(NamedTuple):
    branches: Array  # (lanes, fields)
    signals: Array
    values: Array
    stack: Stack


@inner
def _visit(
    plan: Plan, tallies: Tallies, table: Array, rows: Rows, lane: int, root: int, window: int, branch: Array
) -> None:
    """Note the set that the last step touched. It is taken to have left that half way through."""
    target, surface, share = first_crossing(table, rows, lane, plan.sets)
    if target < 0:
        return
    now, step = table[TIME, lane], table[STEP, lane]
    if target != branch[SET]:
        is_bridged = surface >= 0 and table[rows.old_level + surface, lane] > -math.inf
        share *= hitting_time_ratio(table, rows, lane, surface) if is_bridged else 1.0
        arrive(tallies, root, window, branch, target, now - (1 - share) * step)
    branch[IN_SET], branch[IS_INSIDE] = now - step / 2, rows.tallies > 0


@inner
def _wanted(
    plan: Plan, reaction: Reaction, findings: Findings, values: Array, lane: int, branch: Array
) -> tuple[float, bool]:
    """The level that the coordinates of the last well ask for, and whether none of them is raised."""
    well, level, highest, leading = int(branch[WELL]), -1e3, 0, 0
    first, last = reaction.by_well[well], reaction.by_well[well + 1]
    is_counted = findings.passages.shape[1] > 0 and well == plan.origin
    for c in range(first, last):
        place = bin_of(reaction, values, c, lane)
        leading = c - first if reaction.levels[c, place] > level else leading
        level, highest = max(level, reaction.levels[c, place]), max(highest, place)
        if is_counted:
            for passed in range(int(branch[PEAKS + c]) + 1, place + 1):
                findings.passages[c - first, passed, 0] += branch[WEIGHT]
                findings.passages[c - first, passed, 1] += 1
            branch[PEAKS + c] = max(branch[PEAKS + c], place)
    is_in_bulk = highest == 0 and last > first and well < len(reaction.cores)
    if is_counted:
        if min(level, branch[WANTED]) > 1:
            findings.changes[leading, 0] += 1
            findings.changes[leading, 1] += (level - branch[WANTED]) ** 2
        branch[WANTED] = level
        for c in range(first, last if is_in_bulk else first):
            branch[PEAKS + c] = 0
    return level, is_in_bulk


@inner
def _count_exit(
    plan: Plan,
    tallies: Tallies,
    findings: Findings,
    table: Array,
    integers: Indices,
    rows: Rows,
    lane: int,
    root: int,
    window: int,
    branch: Array,
    crossing: tuple[int, int, float],
    weight: float,
) -> None:
    """`crossing` is the exit, the surface and the time."""
    outcome, surface, time = crossing
    add_powers(tallies.ends[root, window, outcome], weight, time)
    add_powers(tallies.climbs[root, outcome], weight, time - branch[IN_BULK])
    tallies.inflows[root, window, int(branch[WELL]), int(branch[SET])] -= weight
    sample, n = findings.exits[root], rows.states
    if window >= plan.first_sampled and draw(sample, table, integers, rows, lane, weight):
        sample[n], sample[n + 1], sample[n + 2] = time, outcome, surface


@entry
def run_trees(
    kernel: int,
    constants: Array,
    table: Array,
    integers: Indices,  # the same memory as `table`
    rows: Rows,
    job: Job,
    ends: Ends,  # a root's outcome is that of any branch that went amiss, and its steps are those of all
    clauses: Clauses,
    boundary: MeshBoundary | None,
    jumps: Jumps | None,
    plan: Plan,
    reaction: Reaction,
    tallies: Tallies,
    findings: Findings,
    work: Workspace,
) -> None:
    wells, sets, stack = len(reaction.cores), len(plan.holds) - 1, work.stack
    begun, active, all_lanes = 0, 0, (1 << table.shape[1]) - 1
    while not job.halt[0]:
        idle = all_lanes & ~active
        while idle and (stack.size[0] or begun < len(ends.times)):
            lane = trailing_zeros(idle)
            idle, active, branch = idle & (idle - 1), active | 1 << lane, work.branches[lane]
            if stack.size[0]:
                resume(stack, table, integers, rows, lane, branch)
                continue
            begin(job, table, integers, rows, lane, begun)
            for k in range(len(branch)):
                branch[k] = 0.0
            branch[WEIGHT], branch[WELL], branch[SET], branch[SETTLED] = 1.0, plan.origin, sets, math.inf
            begun += 1
        if not active:
            return
        events, waiting = call_kernel(kernel, table, constants, active, 1), active
        events = events if boundary is None else active
        measure(reaction, table, rows, work.signals, work.values)
        while waiting:
            lane = trailing_zeros(waiting)
            waiting &= waiting - 1
            root, branch = integers[PATH, lane] - job.first_path, work.branches[lane]
            window, outcome, surface, share = plan.windows[integers[NEXT_STOP, lane]], NOTHING, -1, 1.0
            ends.steps[root] += 1
            if branch[IS_INSIDE]:  # between jumps alone, it has stayed until now
                branch[IN_SET], branch[IS_INSIDE] = table[TIME, lane], False
            if rows.rates and not rows.tallies and not branch[IS_AVERAGED]:
                average_rates(table, rows, lane, branch)
            if events >> lane & 1:
                if sets:
                    _visit(plan, tallies, table, rows, lane, root, window, branch)
                crossing = attend(
                    table, integers, rows, lane, job.signs, ends.tallies[root], clauses, boundary, jumps
                )
                outcome, surface, share = crossing
                if outcome == AGAIN:
                    continue
                if outcome == NOTHING:
                    outcome = record(job, ends, table, integers, rows, lane)
                    slow_near_facets(boundary, constants, table, lane)
                ends.surfaces[root] = surface if outcome == BAD_LANDING else ends.surfaces[root]
            stop, now, weight = integers[NEXT_STOP, lane], table[TIME, lane], branch[WEIGHT]
            now -= (1 - share) * table[STEP, lane] if outcome >= 0 else 0.0
            place = table, integers, rows, lane, root, window, branch
            # An exit at a rate is counted by that rate, which shows it however low it is.
            for k in range(rows.rates):
                hazard = weight * branch[len(branch) - 1 - k] * (now - branch[NOW])
                if plan.rated[k] >= 0 and hazard > 0:
                    _count_exit(plan, tallies, findings, *place, (plan.rated[k], -1, now), hazard)
                if window >= plan.first_sampled:
                    tallies.hazards[root, k, 0] += hazard
                    tallies.hazards[root, k, 1] += hazard * weight
            if rows.rates:
                read_rates(table, rows, lane, branch, 1.0)
                branch[IS_AVERAGED] = False
            pass_time(tallies, root, window, branch, now)
            for k in range(rows.integrands):
                last = table[rows.old_integrand + k, lane] * (share - 0.5) * table[STEP, lane]
                tallies.integrals[root, window, k] += weight * (
                    table[rows.integral + k, lane] + (last if outcome >= 0 else 0.0)
                )
                table[rows.integral + k, lane] = 0.0
            if outcome >= 0:
                if not plan.has_rate[outcome]:
                    _count_exit(plan, tallies, findings, *place, (outcome, surface, now), weight)
                active ^= 1 << lane
                continue
            is_over = stop == len(job.stops)
            if not is_over and (outcome != NOTHING or integers[COUNT, lane] >= job.step_limit):
                ends.outcomes[root], ends.times[root] = RUNNING if outcome == NOTHING else outcome, now
                for i in range(rows.states):
                    ends.positions[root, i] = table[rows.u + i, lane]
                active ^= 1 << lane
                continue

            core = core_of(reaction, work.signals, lane)
            if core >= 0 and core != branch[WELL]:
                target = tallies.climbs.shape[1] - wells + core
                add_powers(tallies.climbs[root, target], weight, now - branch[IN_BULK])
                relabel(tallies, root, window, branch, core, int(branch[SET]), now)
                branch[SETTLED] = min(branch[SETTLED], now)
            well, last_set = int(branch[WELL]), int(branch[SET])
            raised, is_in_bulk = _wanted(plan, reaction, findings, work.values, lane, branch)
            if is_in_bulk or (core >= 0 and core != plan.origin):
                branch[IN_BULK] = now
            if is_over or plan.windows[stop] != window:
                tallies.ages[root, window, well, last_set] += weight * (now - branch[IN_SET])

            fall = int(min((now - branch[ARRIVED]) * plan.thinning_rate, plan.thinnings[well]))
            held = max(max(plan.bases[well], plan.holds[last_set]) - fall, 0)
            wanted = max(int(plan.bases[well] + raised), held)
            level = min(int(branch[LEVEL]), wanted if branch[IN_BULK] == now else wanted + plan.slack)
            if now >= branch[SETTLED] + plan.handover:
                add_powers(tallies.ends[root, window, tallies.ends.shape[2] - wells + well], weight, now)
            elif is_over:
                tallies.survivors[root] += weight
                tallies.lingering[root] += weight * (wanted > 0)
                findings.counts[SURVIVORS] += 1
                findings.counts[ROOT_STEPS] += integers[COUNT, lane] * (branch[FLOOR] == 0)
                if now > branch[IN_BULK] + plan.patience:
                    findings.counts[STRAYS] += 1
                    draw(findings.strays[root], table, integers, rows, lane, weight)
            elif level >= branch[FLOOR]:
                if level < branch[LEVEL]:
                    set_level(branch, level)
                elif level < wanted and ends.steps[root] < plan.most_steps:
                    split(stack, table, integers, rows, lane, branch, wanted)
                continue
            active ^= 1 << lane
