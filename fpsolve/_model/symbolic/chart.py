"""Coordinates in which a model is easy to solve, one monotone map per state."""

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

    def stretch(self, u: Array) -> tuple[Array, Array, Array]:
        """s, ds/du, and the ratio of the second derivative to the first."""
        if not self.knee:
            return self.centre + self.scale * u, np.full_like(u, self.scale), np.zeros_like(u)
        v = u / self.knee
        s = self.centre + self.scale * self.knee * np.sinh(v)
        return s, self.scale * np.cosh(v), np.tanh(v) / self.knee

    def unstretch(self, s: Array) -> Array:
        u = (s - self.centre) / self.scale
        return self.knee * np.arcsinh(u / self.knee) if self.knee else u

    def state(self, s: Array) -> tuple[Array, Array]:
        """x and dx/ds."""
        if self.kind == AxisKind.LINEAR:
            return self.origin + self.width * s, np.full_like(s, self.width)
        s = np.clip(s, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        if self.kind == AxisKind.LOG:
            shape = slope = np.exp(s)
        else:
            shape = 1 / (1 + np.exp(-s))
            slope = shape / (1 + np.exp(s))
        return self.origin + self.width * shape, self.width * slope

    def to_user(self, u: Array) -> Array:
        return self.state(self.stretch(u)[0])[0]

    def slope(self, u: Array) -> Array:
        """dx/du."""
        s, stretching, _ = self.stretch(u)
        return self.state(s)[1] * stretching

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
        return np.stack([axis.stretch(u[..., i])[0] for i, axis in enumerate(self.axes)], axis=-1)

    def unstretch(self, s: Array) -> Array:
        """The solver coordinates u of points in natural ones."""
        return np.stack([axis.unstretch(s[..., i]) for i, axis in enumerate(self.axes)], axis=-1)

    def to_user(self, u: Array) -> Array:
        return np.stack([axis.to_user(u[..., i]) for i, axis in enumerate(self.axes)], axis=-1)

    def to_solver(self, x: Array) -> Array:
        return np.stack([axis.to_solver(x[..., i]) for i, axis in enumerate(self.axes)], axis=-1)

    def slopes(self, u: Array) -> Array:
        """dx_i/du_i."""
        return np.stack([axis.slope(u[..., i]) for i, axis in enumerate(self.axes)], axis=-1)

    def jacobian(self, u: Array) -> Array:
        """|det dx/du|: a density in u, divided by this, is the density in x."""
        return np.abs(self.slopes(u)).prod(axis=-1)
