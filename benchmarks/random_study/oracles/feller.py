"""Feller's test from exact exponents (Karlin and Taylor, A Second Course in Stochastic Processes, 15.6).

In r = log t, which runs outwards, the generator is e^(κr) (∂² + A ∂) up to a constant. The scale density is
exp(-∫A) and the speed density exp(∫A - κr), so every integral of the test is decided by A and κ.
"""

from dataclasses import dataclass

import sympy as sp

from ..formulas import require
from .asymptotics import Approach, approach, leading

# An integrand that falls more slowly than this per e-fold is beyond the quadrature. Exact ties are kept.
MARGIN = sp.Rational(1, 10)


def positive(rate: sp.Expr) -> bool:
    require(rate == 0 or abs(rate) >= MARGIN)
    return bool(rate > 0)


@dataclass(frozen=True)
class Tail:
    """A law whose mass beyond t falls as t^-decay, or, if that is infinite, as exp(-t^stretch)."""

    way: Approach
    decay: sp.Expr
    stretch: sp.Expr = sp.S.Zero

    def divergence(self, formula: sp.Expr) -> int:
        """The sign of the formula's mean over this tail if that is infinite, and otherwise 0."""
        term = leading(formula, self.way)
        if self.decay is sp.oo:
            require(term.power is not sp.oo or self.stretch > 1)
            return 0
        return 0 if positive(self.decay - term.power) else int(sp.sign(term.coefficient))


@dataclass(frozen=True)
class End:
    """By default an ordinary point, where an exit or a wall cuts the interval.

    `flux_vanishes` says that the variance times the speed density tends to zero.
    """

    attracts: bool = True
    reached: bool = True
    finite_speed: bool = True
    finite_time_variance: bool = True
    flux_vanishes: bool = False
    outward_drift: sp.Expr = sp.nan
    tail: Tail | None = None

    @property
    def kind(self) -> str:
        if self.tail is None:
            return "ordinary"
        if self.reached:
            return "regular" if self.finite_speed else "exit"
        return "attracting" if self.attracts else "repelling" if self.finite_speed else "null"


def classify(drift: sp.Expr, variance: sp.Expr, z: sp.Symbol, end: sp.Expr, outward: int) -> End:
    way, distance = approach(z, end), 1 if end.is_infinite else -1
    b, a = leading(outward * drift, way), leading(variance, way)
    require(sp.nan not in (a.coefficient, b.coefficient) and a.logarithms == 0 and b.logarithms <= 1)
    kappa, order = a.power - 2 * distance, (b.power + distance - a.power, b.logarithms)
    ratio = 2 * b.coefficient / a.coefficient
    require(sp.nan not in order)  # the exponents could not be had
    slope = ratio * sp.oo if order > (0, 0) else (ratio if order == (0, 0) else 0) - sp.Integer(distance)
    stretch = max(order[0], sp.S.Zero)
    attracts = positive(slope)
    return End(
        attracts=attracts,
        reached=attracts and positive(kappa + stretch),
        finite_speed=positive(kappa - slope),
        # The mean time to come back grows as e^(-κr), and the variance needs its integral against the speed.
        finite_time_variance=positive(kappa - slope - max(-kappa, 0)),
        flux_vanishes=bool(slope + distance < 0),
        outward_drift=b.limit,
        tail=Tail(way, kappa - slope, stretch),
    )
