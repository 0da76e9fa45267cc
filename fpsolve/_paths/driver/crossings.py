"""Which exit or wall a step met first, if any, and when.

The chord between the levels g₀ and g₁ at the step's ends meets the surface after the share
|g₀| / (|g₀| + |g₁|) of the step h. A Brownian bridge that meets it does so sooner, on average by the factor

    z (1 - Φ(z)) / φ(z),    z = (√d₀ + √d₁) / √h,    d = g² / |σᵀ∇g|²

That is the mean of the density of first passage times the Gaussian density of the rest of the step; for
those see Karatzas and Shreve (1991), Brownian Motion and Stochastic Calculus, section 2.8.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._paths.driver.compiled import inner
from fpsolve._paths.kernel.dynamics import Dynamics
from fpsolve._paths.kernel.layout import BRIDGE, JUMP, STEP, Rows

WALL = -3
NOTHING = -4
# An earlier clause wins unless a later one is met sooner by this share of the step, since one
# surface may be written in two ways. The share is a choice: a larger one favours the earlier exit at corners.
_PRECEDENCE = 0.02


class Clauses(NamedTuple):
    """The exits' clauses in their order, then the jumps', and then the walls'."""

    outcomes: Indices  # the number of the exit, JUMP less that of the jump, or WALL
    firsts: Indices  # clause k has the surfaces members[firsts[k] : firsts[k + 1]]
    members: Indices


def clause_table(dynamics: Dynamics) -> Clauses:
    resets = ((JUMP - k, clause) for k, clause in dynamics.resets)
    labelled = [*dynamics.exits, *resets, *((WALL, clause) for clause in dynamics.walls)]
    return Clauses(
        np.array([outcome for outcome, _ in labelled], dtype=np.int64),
        np.cumsum([0, *(len(clause) for _, clause in labelled)], dtype=np.int64),
        np.array([surface for _, clause in labelled for surface in clause], dtype=np.int64),
    )


@inner
def _span(table: Array, rows: Rows, lane: int, surface: int, is_wall: bool) -> tuple[float, float]:
    """The shares of the step between which g >= 0 held.

    A bridge that touched a wall and came back needs no reflection: the mirror image has the same law.
    """
    old, new = table[rows.old_level + surface, lane], table[rows.level + surface, lane]
    was_in, is_in = (old > 0, new > 0) if is_wall else (old >= 0, new >= 0)
    if was_in and is_in:
        return 0.0, 1.0
    share = abs(old) / (abs(old) + abs(new))
    if math.isnan(share):
        share = 1.0
    if was_in or is_in:
        return (0.0, share) if was_in else (share, 1.0)
    product = table[rows.old_distance + surface, lane] * table[rows.distance + surface, lane]
    return (share, share) if not is_wall and product < table[BRIDGE, lane] else (2.0, -1.0)


@inner
def hitting_time_ratio(table: Array, rows: Rows, lane: int, surface: int) -> float:
    """A bridge's mean time to the surface over its chord's: z times Mills's ratio.

    Where drift outweighs noise, the chord alone is late by a time that no shorter step reveals.
    """
    old, new = table[rows.old_distance + surface, lane], table[rows.distance + surface, lane]
    z = (math.sqrt(old) + math.sqrt(new)) / math.sqrt(table[STEP, lane])
    if z < 30:  # exp(z²/2) overflows at 37.7, and from 30 the continued fraction below is good to 1e-8
        return z * math.sqrt(math.pi / 2) * math.exp(z * z / 2) * math.erfc(z / math.sqrt(2))
    return 1 - 1 / (z * z + 3) if z < math.inf else 1.0


@inner
def first_crossing(table: Array, rows: Rows, lane: int, clauses: Clauses) -> tuple[int, int, float]:
    """The outcome, the surface that was crossed last to enter its clause, and the share of the step."""
    outcome, crossed, earliest = NOTHING, -1, 2.0
    for k in range(len(clauses.outcomes)):
        enters, leaves, last = -1.0, 1.0, -1
        for member in range(clauses.firsts[k], clauses.firsts[k + 1]):
            begins, ends = _span(table, rows, lane, clauses.members[member], clauses.outcomes[k] == WALL)
            if begins > enters:
                enters, last = begins, clauses.members[member]
            leaves = min(leaves, ends)
        if enters <= leaves and enters < earliest - _PRECEDENCE:
            outcome, crossed, earliest = clauses.outcomes[k], last, enters
    return outcome, crossed, max(earliest, 0.0)
