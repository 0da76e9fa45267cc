"""Coordinates in which a model is easy to solve: one monotone map x_i(u_i) for each state.

A density p(x) becomes q(u) = p(x) Π |dx_i/du_i|. The stretch by sinh is that of D. Tavella and C. Randall,
Pricing Financial Instruments: The Finite Difference Method, 2000. `_dynamics.boundaries.coordinates` chooses
the axes, and has the equation in them.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum, auto

import numpy as np

from fpsolve._arrays import Array, Mask

# Beyond this a state is held still, so that products of three states neither vanish nor overflow.
_LARGEST_EXPONENT = 230.0


class AxisKind(StrEnum):
    LINEAR = auto()
    LOG = auto()
    LOGIT = auto()


@dataclass(frozen=True)
class Axis:
    """The map from a solver coordinate u to a state x, by way of a natural coordinate s.

    | kind   | x - origin         | suits                                       |
    |--------|--------------------|---------------------------------------------|
    | linear | width * s          |                                             |
    | log    | width * exp(s)     | a state that keeps to one side of `origin`  |
    | logit  | width / (1 + e^-s) | a state that keeps between two values       |

    A negative width turns the axis round. s = centre + scale * u up to about |u| = knee and grows
    exponentially from there, so that a few cells reach far into a tail. A knee of 0 means none.
    """

    kind: AxisKind = AxisKind.LINEAR
    origin: float = 0.0
    width: float = 1.0
    centre: float = 0.0
    scale: float = 1.0
    knee: float = 0.0

    def natural(self, u: Array) -> Array:
        """s, which may be u itself: in the inner loop of a fit, each pass over an array counts."""
        if self.knee:
            return self.centre + self.scale * self.knee * np.sinh(u / self.knee)
        return self.centre + self.scale * u if self.centre or self.scale != 1 else u

    def stretch(self, u: Array) -> tuple[Array, Array, Array]:
        """s, ds/du, and the ratio of the second derivative to the first."""
        if not self.knee:
            return self.natural(u), np.full_like(u, self.scale), np.zeros_like(u)
        return self.natural(u), self.scale * np.cosh(u / self.knee), np.tanh(u / self.knee) / self.knee

    def unstretch(self, s: Array) -> Array:
        u = (s - self.centre) / self.scale
        return self.knee * np.arcsinh(u / self.knee) if self.knee else u

    def _shape(self, s: Array) -> Array:
        """(x - origin) / width."""
        if self.kind == AxisKind.LINEAR:
            return s
        s = np.clip(s, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        return np.exp(s) if self.kind == AxisKind.LOG else 1 / (1 + np.exp(-s))

    def to_user(self, u: Array) -> Array:
        shape = self._shape(self.natural(u))
        return self.origin + (shape if self.width == 1 else self.width * shape)

    def slope(self, u: Array) -> Array:
        """dx/du."""
        s, stretching, _ = self.stretch(u)
        slope = 1.0 if self.kind == AxisKind.LINEAR else self._shape(s)
        if self.kind == AxisKind.LOGIT:
            slope /= 1 + np.exp(np.clip(s, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        return self.width * slope * stretching

    def bend(self, u: Array) -> Array:
        """The ratio of the second derivative of x to the first."""
        s, stretching, bend = self.stretch(u)
        own = -np.tanh(s / 2) if self.kind == AxisKind.LOGIT else float(self.kind == AxisKind.LOG)
        return bend + stretching * own

    def to_solver(self, x: Array) -> Array:
        """The inverse map; NaN or infinite where x is out of range."""
        s = (x - self.origin) / self.width
        with np.errstate(all="ignore"):
            if self.kind == AxisKind.LOG:
                s = np.log(s)
            elif self.kind == AxisKind.LOGIT:
                s = np.log(s) - np.log1p(-s)
        return self.unstretch(s)


@dataclass(frozen=True)
class Chart:
    """An axis for each state. Points are arrays whose last index runs over the states."""

    axes: tuple[Axis, ...]

    @property
    def logarithmic(self) -> Mask:
        """The axes that put a boundary at infinity: those of kind log or logit."""
        return np.array([axis.kind != AxisKind.LINEAR for axis in self.axes])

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

    def to_solver(self, x: Array) -> Array:
        return np.stack([axis.to_solver(x[..., i]) for i, axis in enumerate(self.axes)], axis=-1)

    def slopes(self, u: Array) -> Array:
        """dx_i/du_i."""
        return np.stack([axis.slope(u[..., i]) for i, axis in enumerate(self.axes)], axis=-1)

    def jacobian(self, u: Array) -> Array:
        """|det dx/du|: a density in u, divided by this, is the density in x."""
        return np.abs(self.slopes(u)).prod(axis=-1)
