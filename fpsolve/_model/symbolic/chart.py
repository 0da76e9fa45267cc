"""Coordinates in which a model is easy to solve: one monotone map x_i(u_i) for each state.

A density p(x) becomes q(u) = p(x) Π |dx_i/du_i|. The stretch by sinh is that of D. Tavella and C. Randall,
Pricing Financial Instruments: The Finite Difference Method, 2000. `_dynamics.boundaries.coordinates` chooses
the axes, and has the equation in them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import StrEnum, auto

import numpy as np

from fpsolve._arrays import ROUNDING, Array, Mask

# Beyond this a state is held still, so that products of three states neither vanish nor overflow.
LARGEST_EXPONENT = 230.0
NEAREST = float(np.exp(-LARGEST_EXPONENT))  # that a state comes to an end
APART = 32 * ROUNDING  # of an end's value, which outlasts the rounding of a short formula


class AxisKind(StrEnum):
    LINEAR = auto()
    LOG = auto()
    LOGIT = auto()
    POWER = auto()
    BETA = auto()
    ODDS = auto()


@dataclass(frozen=True)
class Axis:
    """The map from a solver coordinate u to a state x, by way of a natural coordinate s.

    | kind   | x - origin         | suits                                       |
    |--------|--------------------|---------------------------------------------|
    | linear | width * s          |                                             |
    | log    | width * exp(s)     | a state that keeps to one side of `origin`  |
    | logit  | width / (1 + e^-s) | a state that keeps between two values       |
    | power  | width * s^m        | one that reaches `origin`, where s = 0      |
    | beta   | width * I^-1(s)    | one that reaches two values, at s = 0 and 1 |
    | odds   | width / (1 + 1/r)  | one that reaches `origin`, but not the other |

    I is the incomplete beta function of 1/m and 1/m', so x leaves its ends as the powers m and m' of s.
    The odds r = sinh(s/m)^m are a power of s near `origin`, and exponential far from it.
    A negative width turns the axis round. s = centre + scale * u up to about |u| = knee and grows
    exponentially from there, so that a few cells reach far into a tail. A knee of 0 means none.
    """

    kind: AxisKind = AxisKind.LINEAR
    origin: float = 0.0
    width: float = 1.0
    centre: float = 0.0
    scale: float = 1.0
    knee: float = 0.0
    exponent: float = 1.0  # m
    far_exponent: float = 1.0  # m'

    @property
    def is_logarithmic(self) -> bool:
        """Whether it puts a boundary at infinity."""
        return self.kind in (AxisKind.LOG, AxisKind.LOGIT, AxisKind.ODDS)

    @property
    def is_algebraic(self) -> bool:
        """Whether it has an end at which x is a power of s. Beyond, it goes on as its mirror image."""
        return self.kind in (AxisKind.POWER, AxisKind.BETA, AxisKind.ODDS)

    def natural(self, u: Array) -> Array:
        """s, which may be u itself: in the inner loop of a fit, each pass over an array counts."""
        if self.knee:
            return self.centre + self.scale * self.knee * np.sinh(u / self.knee)
        return self.centre + self.scale * u if self.centre or self.scale != 1 else u

    def stretch(self, u: Array) -> tuple[Array, Array, Array]:
        """s, ds/du, and the ratio of the second derivative to the first."""
        if not self.knee:
            return self.natural(u), np.full_like(u, self.scale), np.zeros_like(u)
        sinh = np.sinh(u / self.knee)
        with np.errstate(over="ignore"):
            cosh = np.where(np.abs(sinh) < 1 / ROUNDING, np.sqrt(1 + sinh * sinh), np.abs(sinh))
        return self.centre + self.scale * self.knee * sinh, self.scale * cosh, sinh / (self.knee * cosh)

    def unstretch(self, s: Array) -> Array:
        u = (s - self.centre) / self.scale
        return self.knee * np.arcsinh(u / self.knee) if self.knee else u

    def shares(self, s: Array) -> tuple[Array, Array]:
        """The distances to `origin` and to the far end over the width, without the rounding of x.

        They are positive also beyond an end, and never below e^-230.
        """
        if self.kind == AxisKind.ODDS:
            odds = np.sinh(self._angle(s)) ** self.exponent
            return odds / (1 + odds), 1 / (1 + odds)
        if self.is_logarithmic:
            return self._shape(s), self._shape(-s)
        near, far = (
            np.maximum(np.abs(each), least) for each, least in zip((s, 1 - s), self.held, strict=True)
        )
        if self.kind == AxisKind.POWER:
            return np.minimum(near, 1 / self.held[0]) ** self.exponent, np.ones_like(s)
        from scipy.special import betainc, betaincinv  # results are imported without SciPy

        a, b = 1 / self.exponent, 1 / self.far_exponent
        low = s < betainc(a, b, 0.5)
        nearer = betaincinv(
            np.where(low, a, b), np.where(low, b, a), np.minimum(np.where(low, near, far), 0.999)
        )
        return np.where(low, nearer, 1 - nearer), np.where(low, 1 - nearer, nearer)

    @property
    def complete_beta(self) -> float:
        """B(1/m, 1/m'), which is m if m' is 1."""
        a, b = 1 / self.exponent, 1 / self.far_exponent
        return math.gamma(a) * math.gamma(b) / math.gamma(a + b)

    @property
    def held(self) -> Array:
        """The distances in s from each end of an algebraic axis, within which x is held still."""
        least = np.exp(-LARGEST_EXPONENT / np.array([self.exponent, self.far_exponent]))
        return self.exponent * np.arcsinh(least) if self.kind == AxisKind.ODDS else least

    def _angle(self, s: Array) -> Array:
        """|s| / m, within the range where the odds change."""
        limits = np.arcsinh(np.exp(np.array([-LARGEST_EXPONENT, LARGEST_EXPONENT]) / self.exponent))
        return np.clip(np.abs(s) / self.exponent, *limits)

    def _shape(self, s: Array) -> Array:
        """(x - origin) / width."""
        if self.kind == AxisKind.LINEAR:
            return s
        if self.is_algebraic:
            near, far = self.shares(s)
            return np.where(s < 0, -near, np.where((s > 1) & (self.kind == AxisKind.BETA), 1 + far, near))
        s = np.clip(s, -LARGEST_EXPONENT, LARGEST_EXPONENT)
        return np.exp(s) if self.kind == AxisKind.LOG else 1 / (1 + np.exp(-s))

    def _rise(self, s: Array) -> tuple[Array | float, Array | float]:
        """The derivative of the shape, and the ratio of the second to it."""
        if self.kind == AxisKind.LINEAR:
            return 1.0, 0.0
        if self.kind == AxisKind.LOG:
            return self._shape(s), 1.0
        (near, far), a, b = self.shares(s), 1 / self.exponent, 1 / self.far_exponent
        if self.kind == AxisKind.LOGIT:
            return near * far, far - near
        if self.kind == AxisKind.ODDS:
            rate = 1 / np.tanh(self._angle(s))  # of the log odds
            return near * far * rate, (far - near) * rate + a * (1 / rate - rate)
        slope = self.complete_beta * near ** (1 - a) * far ** (1 - b)
        return slope, slope * ((1 - a) / near - (1 - b) / far)

    def to_user(self, u: Array) -> Array:
        return self._state(self.natural(u))

    def _state(self, s: Array) -> Array:
        shape = self._shape(s)
        x = self.origin + (shape if self.width == 1 else self.width * shape)
        if self.origin == -self.width and self.kind in (AxisKind.LOGIT, AxisKind.BETA, AxisKind.ODDS):
            # A far end at zero can be approached far more closely than that sum shows.
            gap = np.where((s > 1) & (self.kind == AxisKind.BETA), -1, 1) * self.shares(s)[1]
            return np.where(shape > 0.5, self.origin * gap, x)
        return x

    def apart(self, x: Array) -> Array:
        """x, but not so near an end at infinite s that rounding could put it on the end or beyond."""
        if not self.is_logarithmic:
            return x
        side, far = math.copysign(1, self.width), self.origin + self.width
        first = -math.inf if self.kind == AxisKind.ODDS else side * self.origin + APART * abs(self.origin)
        last = math.inf if self.kind == AxisKind.LOG else side * far - APART * abs(far)
        return side * np.clip(side * x, first, last)

    def slope(self, u: Array) -> Array:
        """dx/du."""
        s, stretching, _ = self.stretch(u)
        return self.width * self._rise(s)[0] * stretching

    def bend(self, u: Array) -> Array:
        """The ratio of the second derivative of x to the first."""
        s, stretching, bend = self.stretch(u)
        return bend + stretching * self._rise(s)[1]

    def jet(self, u: Array) -> tuple[Array, Array, Array, Array, Array]:
        """At once: s, ds/du, x, `slope` and `bend`."""
        s, stretching, bend = self.stretch(u)
        rise, own = self._rise(s)
        return s, stretching, self._state(s), self.width * rise * stretching, bend + stretching * own

    def to_solver(self, x: Array) -> Array:
        """The inverse map; NaN or infinite where x is out of range."""
        s = (x - self.origin) / self.width
        with np.errstate(all="ignore"):
            if self.kind == AxisKind.LOG:
                s = np.log(s)
            elif self.kind == AxisKind.LOGIT:
                s = np.log(s) - np.log1p(-s)
            elif self.kind == AxisKind.POWER:
                s = np.sign(s) * np.abs(s) ** (1 / self.exponent)
            elif self.kind == AxisKind.ODDS:
                odds = np.abs(s) / (1 - np.abs(s))
                s = np.sign(s) * self.exponent * np.arcsinh(odds ** (1 / self.exponent))
            elif self.kind == AxisKind.BETA:
                from scipy.special import betainc

                a, b = 1 / self.exponent, 1 / self.far_exponent
                near, far = (np.sign(y) * np.minimum(np.abs(y), 1) for y in (s, 1 - s))
                lower, upper = betainc(a, b, np.abs(near)), betainc(b, a, np.abs(far))
                s = np.where(s < 0.5, np.sign(near) * lower, 1 - np.sign(far) * upper)
        return self.unstretch(s)


@dataclass(frozen=True)
class Chart:
    """An axis for each state. Points are arrays whose last index runs over the states."""

    axes: tuple[Axis, ...]

    @property
    def logarithmic(self) -> Mask:
        """The axes that put a boundary at infinity: those of kind log, logit or odds."""
        return np.array([axis.is_logarithmic for axis in self.axes])

    def is_held(self, s: Array) -> Mask:
        """The natural points that lie so far along a logarithmic axis that x no longer follows."""
        return (self.logarithmic & (np.abs(s) > LARGEST_EXPONENT)).any(axis=-1)

    def stretch(self, u: Array) -> Array:
        """The natural coordinates s of points in solver ones."""
        return np.stack([axis.natural(u[..., i]) for i, axis in enumerate(self.axes)], axis=-1)

    def unstretch(self, s: Array) -> Array:
        """The solver coordinates u of points in natural ones."""
        return np.stack([axis.unstretch(s[..., i]) for i, axis in enumerate(self.axes)], axis=-1)

    def to_user(self, u: Array) -> Array:
        if self.axes.count(self.axes[0]) == len(self.axes):  # quicker than column by column
            return self.axes[0].to_user(u)
        return np.stack([axis.to_user(u[..., i]) for i, axis in enumerate(self.axes)], axis=-1)

    def apart(self, x: Array) -> Array:
        return np.stack([axis.apart(x[..., i]) for i, axis in enumerate(self.axes)], axis=-1)

    def to_solver(self, x: Array) -> Array:
        return np.stack([axis.to_solver(x[..., i]) for i, axis in enumerate(self.axes)], axis=-1)

    def slopes(self, u: Array) -> Array:
        """dx_i/du_i."""
        return np.stack([axis.slope(u[..., i]) for i, axis in enumerate(self.axes)], axis=-1)

    def jacobian(self, u: Array) -> Array:
        """|det dx/du|: a density in u, divided by this, is the density in x."""
        return np.abs(self.slopes(u)).prod(axis=-1)
