"""The probability current J_i = b_i p - ½ Σ_j ∂(a_ij p)/∂x_j, in the user's coordinates.

The Fokker-Planck equation is ∂p/∂t = -∇·J (H. Risken, The Fokker-Planck Equation, 1989, chapter 4).
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array
from fpsolve._fields.field import Field
from fpsolve._fields.locate import Location
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.evaluate import vectorised


class Current:
    """The current of a density at a time. It is 0 outside the domain."""

    def __init__(self, problem: Problem, density: Field, time: float = 0.0) -> None:
        self._density, self._time = density, time
        a, symbols = problem.covariance, problem.symbols
        transport = [
            drift - sum(derivative(a[i, j], x) for j, x in enumerate(symbols)) / 2
            for i, drift in enumerate(problem.drift)
        ]
        self._coefficients = vectorised(problem, [*transport, *a])

    def at(self, location: Location) -> Array:
        fields, name = self._density.fields, self._density.name
        return self.of(location.u, location.values(fields, name), location.gradients(fields, name))

    def of(self, u: Array, values: Array, gradients: Array) -> Array:
        """The current at the points u, from the solver's density there and its gradient by u."""
        chart, n = self._density.fields.chart, u.shape[-1]
        with np.errstate(all="ignore"):
            x, slopes = chart.to_user(u), chart.slopes(u)
            bends = np.stack([axis.bend(u[..., i]) for i, axis in enumerate(chart.axes)], axis=-1)
            coefficients = self._coefficients(x, self._time)
            a = coefficients[..., n:].reshape(*u.shape, n)
            # p = q / prod(dx/du), so dp/dx_j = (dq/du_j - q x_j''/x_j') / (x_j' prod(dx/du)).
            spreading = a @ ((gradients - values[..., None] * bends) / slopes)[..., None]
            current = coefficients[..., :n] * values[..., None] - spreading[..., 0] / 2
            current *= self._density.scale / np.abs(slopes).prod(axis=-1, keepdims=True)
        return np.where(np.isfinite(current), current, 0.0)
