"""Tables of a Lagrange element on the reference simplex, from Basix.

The nodes are warped Gauss-Lobatto-Legendre points (Hesthaven and Warburton 2008, Nodal Discontinuous
Galerkin Methods), which keep interpolation well conditioned at a high degree.
"""

from __future__ import annotations

from functools import cache, cached_property

import basix
import basix.ufl
import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._model.meshes.simplex import CELL_NAMES, barycentric, local_facets

_ROUNDING = 1e-12  # an entry of a table below this stands for an exact zero


class Element:
    """Tables are indexed (point, basis function), and gradients (point, direction, basis function)."""

    def __init__(self, dimension: int, degree: int, extra_order: int = 0) -> None:
        self.dimension, self.degree = dimension, degree
        self.cell = basix.CellType[CELL_NAMES[dimension]]
        self.basix = basix.create_element(
            basix.ElementFamily.P, self.cell, degree, basix.LagrangeVariant.gll_warped
        )
        self.ufl = basix.ufl.wrap_element(self.basix)
        self.nodes: Array = self.basix.points
        self.size = len(self.nodes)
        order = 2 * degree + 2 + extra_order  # exact for two basis functions times a quadratic coefficient
        self.points, self.weights = basix.make_quadrature(self.cell, order)
        self.values, self.gradients = self.tabulate(self.points)

        self.on_facet = barycentric(self.nodes).T < _ROUNDING  # (facet, basis function)
        # On facet k, n dS = |det J| J^-T normals[k] times the facet's weights.
        self.normals = np.vstack([np.ones(dimension), -np.eye(dimension)])
        points, self.facet_weights = np.zeros((1, 0)), np.ones(1)
        if dimension > 1:
            facet = basix.CellType[CELL_NAMES[dimension - 1]]
            points, self.facet_weights = basix.make_quadrature(facet, order)
        self.facet_points = barycentric(points) @ self.nodes[local_facets(dimension)]
        tables = [self.tabulate(points) for points in self.facet_points]
        self.facet_values = np.array([values for values, _ in tables]) * self.on_facet[:, None]
        self.facet_gradients = np.array([gradients for _, gradients in tables])

    def tabulate(self, points: Array) -> tuple[Array, Array]:
        table = self.basix.tabulate(1, np.ascontiguousarray(points))[..., 0]
        return table[0], np.ascontiguousarray(table[1:].swapaxes(0, 1))

    def at(self, points: Array, with_gradients: bool = True) -> tuple[Array, Array]:
        """The same for points (..., n) of any shape."""
        flat = np.ascontiguousarray(points.reshape(-1, self.dimension))
        table = self.basix.tabulate(int(with_gradients), flat) if len(flat) else np.zeros(0)
        table = table.reshape(1 + with_gradients * self.dimension, *points.shape[:-1], self.size)
        return table[0], np.moveaxis(table[1:], 0, -2)

    def mass(self, weights: Array) -> Array:
        """The matrices of ∫ c u v, where `weights` (cells, points) are those of the quadrature times c."""
        return np.tensordot(weights, self._products, 1)

    @cached_property
    def _products(self) -> Array:
        return np.einsum("qi,qj->qij", self.values, self.values, order="C")

    @cached_property
    def entities(self) -> Mask:
        """The basis functions of each vertex, edge, face and of the inside, for those that have any."""
        kinds = self.on_facet.T @ 2 ** np.arange(self.dimension + 1)
        return np.unique(kinds)[:, None] == kinds

    def legendre(self, degree: int, points: Array) -> Array:
        """The orthonormal polynomials up to a degree, lowest first, indexed (polynomial, point)."""
        return basix.tabulate_polynomials(basix.PolynomialType.legendre, self.cell, degree, points)


element = cache(Element)


@cache
def interpolation(source: Element, target: Element) -> Array:
    """The matrix that takes a cell's values at the source's nodes to those at the target's."""
    table = source.tabulate(target.nodes)[0]
    return np.where(np.abs(table) < _ROUNDING, 0.0, table)
