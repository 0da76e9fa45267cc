"""One field as users see it: a function of their own states.

The error at a point is a multiple of max |f_p - f_p-1| over its cell, for the solutions of two degrees. That
is a hierarchical estimate, which holds if a higher degree gains a fixed share (R. Bank and R. Smith, A
posteriori error estimates based on hierarchical bases, SIAM Journal on Numerical Analysis 30, 1993). Its use
at a point, and the margins, are heuristics.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from fpsolve._arrays import Array
from fpsolve._fields.clipping import clipped
from fpsolve._fields.decay import foretold, pole
from fpsolve._fields.fields import Fields
from fpsolve._fields.linear import past_truncation, solved_box
from fpsolve._fields.locate import Location
from fpsolve._fields.marginal import Marginal
from fpsolve._fields.polynomials import quadrature, subdivision
from fpsolve._model.meshes.simplex import barycentric
from fpsolve._model.parse.names import NATURAL_NAME
from fpsolve._model.quantities import MEAN_TIME, STD_TIME, QuantityOfInterest
from fpsolve._parallel import all_reduce

# The one density that is no law: it integrates to the mean exit time.
OCCUPATION = "occupation"
_SAFETY = 4  # two neighbouring degrees may err alike
_RIM = 0.2  # of a truncated axis: paths that start there may well reach the truncation


class Field:
    """A named member of `Fields`. Every method is collective, with the same arguments on all ranks.

    A density is cut off at zero, scaled back to its mass, and 0 outside the domain.
    Any other field is NaN outside. `accuracy` is a relative error that `coarser` does not show,
    such as that of the truncation. `quantity` is what the field gives as a function of the start.
    """

    def __init__(
        self, fields: Fields, name: str, accuracy: float = 0.0, quantity: QuantityOfInterest | None = None
    ) -> None:
        self.fields, self.name, self.accuracy, self.quantity = fields, name, accuracy, quantity
        self.is_density = name in fields.densities
        # A standard deviation rises from an exit as a square root, so its square is interpolated.
        self._squared = quantity == STD_TIME
        self.nodal = fields.values[name] ** 2 if self._squared else fields.values[name]
        self._interpolated = replace(fields, values={name: self.nodal}) if self._squared else fields
        self._marginals: dict[int, Marginal] = {}

    @cached_property
    def coarser(self) -> Field | None:
        """The field one degree lower; its own interpolant where the solver kept none."""
        lower = self.fields.coarser
        if lower is not None and self.name not in lower.values:
            values = self.fields.values[self.name] @ self.fields.cells.basis.table(lower.reference).T
            lower = replace(lower, values={self.name: values}, densities=self.fields.densities)
        return Field(lower, self.name, quantity=self.quantity) if lower else None

    def locate(self, x: Array) -> Location:
        return Location(self.fields, self.fields.chart.to_solver(x))

    def __call__(self, x: Array) -> Array:
        return self.at(self.locate(x))

    def at(self, location: Location) -> Array:
        values = location.values(self._interpolated, self.name)
        if not self.is_density:
            return self.for_users(values, location.u)
        errors = location.cell_values(self.fields, self.cell_errors)
        return np.where(location.inside, self.for_users(values, location.u, errors), 0.0)

    def error_at(self, location: Location, safety: float = _SAFETY) -> Array:
        """From the most that a lower degree changes in each point's cell, and the field's own accuracy."""
        if self.coarser is None or np.isinf(self.accuracy):
            return np.full(len(location.u), np.inf)
        errors = safety * location.cell_values(self.fields, np.maximum(self.cell_errors, self._left_out))
        sizes = np.abs(self.at(location))
        if self.is_density:
            values, depths = (
                location.values(self.fields, self.name),
                location.depths(self.fields, NATURAL_NAME),
            )
            errors += pole(values, errors / safety, depths, self.fields.degree)
            errors = self.for_users(np.where(sizes > 0, 1, 2) * errors, location.u)
            errors = np.where(location.inside, errors, 0.0)
        elif self._squared:
            errors = np.sqrt(errors) * np.minimum(np.sqrt(errors) / np.maximum(sizes, 1e-150), 1)
        low, high = solved_box(self.fields, 0.0 if self.is_density else _RIM)
        beyond = ((location.u < low) | (location.u > high)).any(axis=1)
        if (outside := ~location.inside & ~beyond & np.isfinite(location.u).all(axis=1)).any():
            beyond[outside] = past_truncation(self.fields, location.u[outside])
        unsolved = beyond & np.isfinite(location.u).all(axis=1)
        return np.where(unsolved, np.inf, errors + (self.accuracy + self.undershoot) * sizes)

    def for_users(self, values: Array, u: Array, errors: Array | float = 0.0) -> Array:
        """What `nodal` interpolates to at the points u, with its cells' errors, as users see it."""
        if self.is_density:
            with np.errstate(all="ignore"):
                jacobians = self.fields.chart.jacobian(u)
                return self.scale * clipped(values, errors, jacobians, self._bulk_error) / jacobians
        if self.quantity and self.quantity.is_probability:
            return np.clip(values, 0, 1)
        if self._squared:
            return np.sqrt(np.maximum(values, 0))
        return np.maximum(values, 0) if self.quantity == MEAN_TIME else values

    @cached_property
    def cell_errors(self) -> Array:
        """The largest difference from the lower degree in each cell of this rank."""
        if self.coarser is None:
            return np.zeros(len(self.fields.nodes))
        lifted = self.coarser.nodal @ self.coarser.fields.cells.basis.table(self.fields.reference).T
        return np.abs(self.nodal - lifted).max(axis=1)

    @cached_property
    def _left_out(self) -> Array | float:
        """On a line, what all higher degrees would add in each cell. There two may agree by chance."""
        if self.fields.dimension > 1:
            return 0.0
        size, rate = foretold(self.fields.reference, self.nodal[..., None])
        return (size / (1 - rate))[:, 0]

    @cached_property
    def _bulk_error(self) -> float:
        """The largest error of a density, as it would look to users where most of the mass is."""
        peak = (-np.inf, 1.0)
        if self.nodal.size:
            cell, node = np.unravel_index(self.nodal.argmax(), self.nodal.shape)
            peak = self.nodal[cell, node], float(self.fields.chart.jacobian(self.fields.nodes[cell, node]))
        worst = all_reduce(self.fields.comm, self.cell_errors.max(initial=0), "max")
        return float(worst / max(self.fields.comm.allgather(peak))[1])

    @cached_property
    def _masses(self) -> Array:
        """The integrals of what is shown, of what is cut off, and of the solver's density itself."""
        fields, bulk_error = self.fields, self._bulk_error
        # The cut is not smooth, which matters on a mesh of few cells. Those are cut into about 2000 in all.
        parts = np.clip((2000 / fields.comm.allreduce(len(fields.nodes))) ** (1 / fields.dimension), 1, 64)
        points, weights = quadrature(fields.dimension, 2 * fields.degree)
        corners, simplices = subdivision(fields.dimension, int(parts))
        points = (barycentric(points) @ corners[simplices]).reshape(-1, fields.dimension)
        weights = np.tile(weights / len(simplices), len(simplices))
        table, masses = fields.cells.basis.table(points), np.zeros(3)
        for cells in np.array_split(np.arange(len(fields.nodes)), len(fields.nodes) // 2048 + 1):
            values = self.nodal[cells] @ table.T
            jacobians = fields.chart.jacobian(table @ fields.nodes[cells])
            shown = clipped(values, self.cell_errors[cells, None], jacobians, bulk_error)
            volumes = fields.cells.volume_ratios(points, cells) * weights
            masses += [(part * volumes).sum() for part in (shown, np.abs(values - shown), values)]
        return all_reduce(fields.comm, masses)

    @property
    def undershoot(self) -> float:
        """The mass that was cut off, as a share of the rest."""
        return float(self._masses[1] / self._masses[0]) if self.is_density else 0.0

    @property
    def scale(self) -> float:
        return float((self._masses[2] if self.name.startswith(OCCUPATION) else 1) / self._masses[0])

    def marginal(self, axis: int) -> Marginal:
        if axis not in self._marginals:
            coarser = self.coarser.fields if self.coarser else None
            self._marginals[axis] = Marginal(self.fields, coarser, self.name, axis, self.accuracy)
        return self._marginals[axis]
