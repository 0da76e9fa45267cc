"""Points found in a distributed mesh, and fields read there, in solver coordinates.

A field is f(u) = Σ f_k φ_k(F⁻¹(u)), with the map F of the cell that holds u (see `cells`). DOLFINx cannot do
this: its mesh has the cells straight, and a loaded result has none.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._fields.fields import Fields
from fpsolve._model.meshes.simplex import barycentric
from fpsolve._parallel import all_reduce

_CHUNK = 8192  # points at a time, to stay in the cache


class Location:
    """Where the points u (k, dimension) lie. Collective, with the same points on every rank."""

    def __init__(self, fields: Fields, u: Array) -> None:
        self.u = u
        parts = [fields.cells.find(u[i : i + _CHUNK]) for i in range(0, max(len(u), 1), _CHUNK)]
        self._cells, self._points, depth = (np.concatenate(part) for part in zip(*parts, strict=True))
        deepest = all_reduce(fields.comm, depth, "max")
        self.inside = np.isfinite(deepest)
        mine = self.inside & (depth == deepest)
        self._mine = np.flatnonzero(mine)
        # A point on a facet between ranks gets the mean of their values.
        self._owners = np.where(self.inside, all_reduce(fields.comm, mine.astype(float)), np.nan)

    def values(self, fields: Fields, name: str) -> Array:
        """A field of the same mesh, of any degree, at the points; NaN outside."""
        basis, values = fields.cells.basis, np.zeros(len(self.u))
        for at, coefficients in self._polynomials(fields, name):
            values[at] = basis.evaluate(coefficients, self._points[at])
        return all_reduce(fields.comm, values) / self._owners

    def cell_values(self, fields: Fields, constants: Array) -> Array:
        """The same for a field that is constant in each cell."""
        values = np.zeros(len(self.u))
        values[self._mine] = constants[self._cells[self._mine]]
        return all_reduce(fields.comm, values) / self._owners

    def depths(self, fields: Fields, boundary: str) -> Array:
        """The share of its cell by which each point lies off a boundary; 1 if the cell has no facet there."""
        on = np.zeros((len(fields.nodes), fields.dimension + 1), dtype=bool)
        on[tuple(np.reshape(fields.boundaries.get(boundary, ()), (-1, 2)).astype(int).T)] = True
        depths, weights = np.zeros(len(self.u)), barycentric(self._points[self._mine])
        depths[self._mine] = np.where(on[self._cells[self._mine]], weights, 1).min(axis=1)
        return all_reduce(fields.comm, depths) / self._owners

    def gradients(self, fields: Fields, name: str) -> Array:
        """Its derivatives by the solver coordinates."""
        gradients = np.zeros_like(self.u)
        for at, coefficients in self._polynomials(fields, name):
            slopes = fields.cells.basis.gradient(coefficients, self._points[at])
            jacobians = fields.cells.jacobians(self._cells[at], self._points[at])
            gradients[at] = np.linalg.solve(jacobians.mT, slopes[..., None])[..., 0]
        return all_reduce(fields.comm, gradients) / self._owners[:, None]

    def _polynomials(self, fields: Fields, name: str) -> Iterator[tuple[Indices, Array]]:
        for i in range(0, len(self._mine), _CHUNK):
            at = self._mine[i : i + _CHUNK]
            cells, repeats = np.unique(self._cells[at], return_inverse=True)
            yield at, fields.cells.basis.coefficients(fields.values[name][cells])[:, repeats]
