"""The kernel where nothing changes between jumps. Each lane waits for its next jump and makes it.

With the rates λ_k and their total Λ, the wait is Exp(1) / Λ, and the jump is k with probability λ_k / Λ. That
is the direct method of Gillespie (1977), Journal of Physical Chemistry 81. A wait that passes a stop is cut
there and drawn anew, which changes nothing since it has no memory. The driver sees only the jumps that may
end a path.
"""

from __future__ import annotations

import math

from fpsolve._paths.kernel import jumps, layout, surfaces
from fpsolve._paths.kernel.coefficients import Point
from fpsolve._paths.vector.draws import Draws
from fpsolve._paths.vector.lanes import (
    Bits,
    Mask,
    Node,
    Real,
    Vector,
    all_of,
    any_of,
    at_least,
    choose,
    where,
)


def trace(here: Point, rows: layout.Rows) -> tuple[dict[int, Node], Mask]:
    """The new content of the rows, and whether the driver must look at the lane."""
    dynamics, stop, mode = here.dynamics, here.equation.stop, Bits.row(layout.MODE)
    draws = Draws([Bits.row(layout.RANDOM + k) for k in range(4)], 0, Real.of(0))
    rates = [Real.row(rows.rate + k) for k in range(rows.rates)]
    moving, rate = mode.equals(layout.MOVE), jumps.total_rate(rates)
    wait = draws.exponential / rate
    is_due = moving & (wait < stop - here.t)
    h = where(is_due, wait, where(moving, stop - here.t, 0))
    chosen = choose(is_due, _chosen(dynamics.rate_outcomes, rates, draws.uniform * rate), mode)
    is_killed = is_due & any_of(chosen.equals(k) for k in dynamics.rate_outcomes if k >= 0)
    there = here.at(jumps.jumped(here, chosen, here.u), where(moving & ~is_due, stop, here.t + h))

    levels, rates = [there.value(g) for g in dynamics.surfaces], jumps.rates(there)
    needs_a_look = any_of(
        [
            surfaces.may_hold(dynamics.stops, [level >= 0 for level in levels]),
            surfaces.may_hold(dynamics.walls, [level > 0 for level in levels]),
            ~all_of(abs(x) < layout.LARGEST for x in there.x),
            ~all_of((each >= 0) & (each < math.inf) for each in rates),
            ~all_of((there.u[i] >= low) & (there.u[i] < high) for i, low, high in dynamics.periods),
        ]
    )
    jumped = choose(is_due & ~is_killed & needs_a_look, chosen, Bits.row(layout.JUMPED))
    count = choose(moving, Bits.row(layout.COUNT) + 1, Bits.row(layout.COUNT))
    # The driver ends a killed path, by the one rate that is left and a clock that has run out.
    outcomes = zip(dynamics.rate_outcomes, rates, strict=True)
    rates = [where(is_killed & ~chosen.equals(outcome), 0, each) for outcome, each in outcomes]
    gains = [here.value(integrand) * h for integrand in dynamics.integrands]
    made = [where(is_due & chosen.equals(layout.JUMP - k), 1, 0) for k in range(rows.tallies)]
    stores: dict[int, Node] = {
        layout.MODE: Bits.of(layout.MOVE),
        layout.TIME: there.t,
        layout.COUNT: count,
        layout.JUMPED: jumped,
        layout.CLOCK: where(is_killed, 0, 1),
    }
    stores.update(enumerate(draws.state, layout.RANDOM))
    points = (rows.u, there.u), (rows.x, there.x), (rows.old_u, here.u)
    for first, block in (*points, (rows.level, levels), (rows.rate, rates)):
        stores.update(enumerate(block, first))
    for first, increments in ((rows.integral, gains), (rows.tally, made)):
        sums = (Real.row(row) + where(moving, each, 0) for row, each in enumerate(increments, first))
        stores.update(enumerate(sums, first))
    is_spent = count.equals(Bits.uniform(layout.STEP_LIMIT))
    return stores, any_of([there.t >= stop, needs_a_look, is_killed, is_spent, ~jumped.equals(0)])


def _chosen(outcomes: tuple[int, ...], rates: Vector, level: Real) -> Bits:
    """The last of the positive rates whose predecessors add up to no more than the level."""
    chosen, passed = Bits.of(layout.HOLD), Real.of(0)
    for outcome, rate in zip(outcomes, rates, strict=True):
        chosen = choose((passed <= level) & (rate > 0), Bits.of(outcome), chosen)
        passed += at_least(rate, 0)
    return chosen
