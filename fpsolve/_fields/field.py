"""One field as users see it: a function of their own states."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fpsolve._answer import Array
from fpsolve._fields.fields import Fields
from fpsolve._fields.locate import Location
from fpsolve._fields.marginal import Marginal
from fpsolve._fields.polynomials import quadrature

# The one density that is no law: it integrates to the mean exit time.
OCCUPATION = "occupation"


class Field:
    """A named member of `Fields`. Every method is collective, with the same arguments on all ranks.

    A density is cut off at zero, scaled back to its mass, and 0 outside the domain.
    Any other field is NaN outside. `accuracy` is a relative error that `coarser` does not show,
    such as that of the truncation.
    """

    def __init__(self, fields: Fields, name: str, accuracy: float = 0.0) -> None:
        self.fields, self.name, self.accuracy = fields, name, accuracy
        self.is_density = name in fields.densities
        coarser = fields.coarser
        self.coarser = Field(coarser, name) if coarser is not None and name in coarser.values else None
        self._marginals: dict[int, Marginal] = {}

    def locate(self, x: Array) -> Location:
        return Location(self.fields, self.fields.chart.to_solver(x))

    def __call__(self, x: Array) -> Array:
        return self.at(self.locate(x))

    def at(self, location: Location) -> Array:
        values = self.for_users(location.values(self.fields, self.name), location.u)
        return np.where(location.inside, values, 0.0) if self.is_density else values

    def error_at(self, location: Location) -> Array:
        """The most that a lower degree changes in each point's cell, and the field's own accuracy."""
        if self.coarser is None:
            return np.full(len(location.u), np.inf)
        errors = location.cell_values(self.fields, self.cell_errors)
        if self.is_density:
            errors = np.where(location.inside, self.for_users(errors, location.u), 0.0)
        return errors + (self.accuracy + self.undershoot) * np.abs(self.at(location))

    def for_users(self, values: Array, u: Array) -> Array:
        """The solver's values at the points u, as users see them."""
        if self.is_density:
            with np.errstate(all="ignore"):
                return self.scale * np.maximum(values, 0) / self.fields.chart.jacobian(u)
        if self.name.startswith("probability["):
            return np.clip(values, 0, 1)
        return np.maximum(values, 0) if self.name in ("mean_time", "std_time") else values

    @cached_property
    def cell_errors(self) -> Array:
        """The largest difference from the lower degree in each cell of this rank."""
        if self.coarser is None:
            return np.zeros(len(self.fields.nodes))
        coarse = self.coarser.fields
        lifted = coarse.values[self.name] @ coarse.cells.basis.table(self.fields.reference).T
        return np.abs(self.fields.values[self.name] - lifted).max(axis=1)

    @cached_property
    def _masses(self) -> Array:
        """The integrals of the positive and of the negative part."""
        fields = self.fields
        points, weights = quadrature(fields.dimension, 2 * fields.degree)
        table, masses = fields.cells.basis.table(points), np.zeros(2)
        for cells in np.array_split(np.arange(len(fields.nodes)), len(fields.nodes) // 2048 + 1):
            terms = fields.values[self.name][cells] @ table.T * fields.cells.volume_ratios(points, cells)
            masses += [(np.maximum(sign * terms, 0) @ weights).sum() for sign in (1, -1)]
        return fields.combine(masses)

    @property
    def undershoot(self) -> float:
        """The negative mass that was cut off, as a share of the positive."""
        return float(self._masses[1] / self._masses[0]) if self.is_density else 0.0

    @property
    def scale(self) -> float:
        return 1 - self.undershoot if self.name == OCCUPATION else float(1 / self._masses[0])

    def marginal(self, axis: int) -> Marginal:
        if axis not in self._marginals:
            self._marginals[axis] = Marginal(self.fields, self.name, axis, self.accuracy)
        return self._marginals[axis]
