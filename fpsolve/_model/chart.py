"""Coordinates in which a model is easy to solve, one monotone map per state."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpsolve._answer import Array


@dataclass(frozen=True)
class Axis:
    """The map from a solver coordinate u to a state x, by way of s = centre + scale * u.

    | kind   | x - origin         | suits                                       |
    |--------|--------------------|---------------------------------------------|
    | linear | width * s          |                                             |
    | log    | width * exp(s)     | a state that keeps to one side of `origin`  |
    | logit  | width / (1 + e^-s) | a state that keeps between two values       |
    | sinh   | width * sinh(s)    | tails that may be heavy                     |

    A negative width turns the axis round.
    """

    kind: str = "linear"
    origin: float = 0.0
    width: float = 1.0
    centre: float = 0.0
    scale: float = 1.0

    def derivatives(self, u: Array) -> tuple[Array, Array, Array]:
        """x, dx/du, and the ratio of the second derivative to the first."""
        s = self.centre + self.scale * u
        if self.kind == "log":
            shape = slope = np.exp(s)
            bend = np.ones_like(s)
        elif self.kind == "logit":
            shape, rest = 1 / (1 + np.exp(-s)), 1 / (1 + np.exp(s))
            slope, bend = shape * rest, rest - shape
        elif self.kind == "sinh":
            shape, slope, bend = np.sinh(s), np.cosh(s), np.tanh(s)
        else:
            shape, slope, bend = s, np.ones_like(s), np.zeros_like(s)
        return self.origin + self.width * shape, self.width * self.scale * slope, self.scale * bend

    def to_solver(self, x: Array) -> Array:
        """The inverse map; NaN or infinite where x is out of range."""
        s = (x - self.origin) / self.width
        with np.errstate(all="ignore"):
            if self.kind == "log":
                s = np.log(s)
            elif self.kind == "logit":
                s = np.log(s) - np.log1p(-s)
            elif self.kind == "sinh":
                s = np.arcsinh(s)
        return (s - self.centre) / self.scale


@dataclass(frozen=True)
class Chart:
    """An axis for each state. Points are arrays whose last index runs over the states."""

    axes: tuple[Axis, ...]

    def to_user(self, u: Array) -> Array:
        return np.stack([axis.derivatives(u[..., i])[0] for i, axis in enumerate(self.axes)], axis=-1)

    def to_solver(self, x: Array) -> Array:
        return np.stack([axis.to_solver(x[..., i]) for i, axis in enumerate(self.axes)], axis=-1)

    def slopes(self, u: Array) -> Array:
        """dx_i/du_i."""
        return np.stack([axis.derivatives(u[..., i])[1] for i, axis in enumerate(self.axes)], axis=-1)

    def jacobian(self, u: Array) -> Array:
        """|det dx/du|: a density in u, divided by this, is the density in x."""
        return np.abs(self.slopes(u)).prod(axis=-1)
