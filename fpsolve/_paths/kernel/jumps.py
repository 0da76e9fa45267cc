"""The kernel's share of jumps: ending a step when one is due, and moving the path.

With the total rate Λ, the next jump comes when ∫ Λ dt has used up a `clock`, which starts at a draw from
Exp(1). A step ends early if the present Λ would use up the clock within it, and the integral is taken by the
trapezoidal rule. So the time of a jump is off by O(h^(3/2)) with a mean of O(h²), and a scheme keeps its weak
order 2 (compare the jump-adapted schemes in Platen and Bruti-Liberati 2010, Numerical Solution of Stochastic
Differential Equations with Jumps in Finance, chapter 13).
"""

from __future__ import annotations

from fpsolve._paths.kernel import layout, surfaces
from fpsolve._paths.kernel.coefficients import Point
from fpsolve._paths.vector.lanes import Bits, Real, Vector, at_least, total, where


def rates(point: Point) -> list[Real]:
    """Where the noise is turned up, each path favours a random half of the jumps, however rare they are.

    Tilting the rates is to jumps what a push is to noise. A rate of zero stays so.
    """
    found, factor = [point.value(rate) for rate in point.dynamics.rates], point.equation.noise_factor
    least = 1 / Real.row(layout.LIMIT)
    for k, outcome in enumerate(point.dynamics.rate_outcomes if factor.constant != 1 else ()):
        if outcome <= layout.JUMP:
            is_favoured = ((Bits.row(layout.JUMP_KEY) >> k % 64) & 1).equals(1)
            is_possible = found[k] > least * layout.ZERO_RATE
            found[k] = where(is_favoured & is_possible, at_least(found[k] * factor, least), found[k])
    return found


def total_rate(each: Vector) -> Real:
    """A step may overshoot to where a rate is negative. The driver refuses one in the domain."""
    return total(at_least(rate, 0) for rate in each)


def jumped(here: Point, mode: Bits, resting: Vector) -> Vector:
    """The new u of the lanes whose mode is a jump, and `resting` for the others."""
    dynamics, u = here.dynamics, list(resting)
    resets = {jump for jump, _ in dynamics.resets}
    if resets:  # the driver has moved u back to where the step's chord came nearest
        among = [clause for _, clause in dynamics.resets]
        on_the_set = surfaces.projected(here.at(here.u, here.t), Bits.row(layout.SURFACE), among)
    for k, targets in enumerate(dynamics.targets):
        before, is_chosen = on_the_set if k in resets else here, mode.equals(layout.JUMP - k)
        after = list(before.u)
        for i, formula, is_relative in targets:
            after[i] = before.value(formula) + (before.u[i] if is_relative else 0)
        u = [where(is_chosen, new, old) for new, old in zip(after, u, strict=True)]
    return u
