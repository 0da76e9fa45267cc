"""Tables of a Lagrange element on the reference simplex."""

from __future__ import annotations

import math
from functools import cache, cached_property
from itertools import pairwise

import basix
import numpy as np

from fpsolve._arrays import Array
from fpsolve._model.meshes.simplex import CELL_NAMES, local_facets


class Element:
    """Tables are indexed (point, basis function), and gradients (point, direction, basis function)."""

    def __init__(self, dimension: int, degree: int) -> None:
        self.dimension, self.degree = dimension, degree
        self.cell = basix.CellType[CELL_NAMES[dimension]]
        self.basix = basix.create_element(
            basix.ElementFamily.P, self.cell, degree, basix.LagrangeVariant.gll_warped
        )
        self.nodes: Array = self.basix.points
        self.size = len(self.nodes)
        self.points, self.weights = basix.make_quadrature(self.cell, 2 * degree + 2)
        self.values, self.gradients = self.tabulate(self.points)

        weights = np.column_stack([1 - self.nodes.sum(axis=1), self.nodes])
        self.on_facet = weights.T < 1e-12  # (facet, basis function)
        # On facet k, n dS = |det J| J^-T normals[k] times the facet's weights.
        self.normals = np.vstack([np.ones(dimension), -np.eye(dimension)])
        points, self.facet_weights = np.zeros((1, 0)), np.ones(1)
        if dimension > 1:
            facet = basix.CellType[CELL_NAMES[dimension - 1]]
            points, self.facet_weights = basix.make_quadrature(facet, 2 * degree + 2)
        corners = self.nodes[local_facets(dimension)]
        self.facet_points = np.column_stack([1 - points.sum(axis=1), points]) @ corners
        tables = [self.tabulate(points) for points in self.facet_points]
        self.facet_values = np.array([values for values, _ in tables]) * self.on_facet[:, None]
        self.facet_gradients = np.array([gradients for _, gradients in tables])

    def tabulate(self, points: Array) -> tuple[Array, Array]:
        table = self.basix.tabulate(1, np.ascontiguousarray(points))[..., 0]
        return table[0], np.ascontiguousarray(table[1:].swapaxes(0, 1))

    def next_degree(self, by_cell: Array) -> Array:
        """The likely size in each cell of the first degree that is left out, from the last two kept."""
        modes = basix.tabulate_polynomials(
            basix.PolynomialType.legendre, self.cell, self.degree, self.nodes
        ).T
        coefficients = np.linalg.solve(modes, by_cell)
        firsts = [math.comb(self.degree - back + self.dimension, self.dimension) for back in (2, 1, 0)]
        earlier, last = (
            np.abs(modes[:, a:b] @ coefficients[:, a:b]).max(axis=1) for a, b in pairwise(firsts)
        )
        return 0.2 * last + 0.01 * earlier

    @cached_property
    def products(self) -> Array:
        """The integrands of ∇v·D∇u - v β·∇u, a row for each point and each entry of [D; β]."""
        tests = np.concatenate([self.gradients, -self.values[:, None]], axis=1)
        return np.einsum("qai,qbj->qabij", tests, self.gradients).reshape(-1, self.size**2)

    @cached_property
    def masses(self) -> Array:
        """The integrands of u v, a row for each point."""
        return np.einsum("qi,qj->qij", self.values, self.values).reshape(-1, self.size**2)

    @cached_property
    def roughness(self) -> Array:
        """∫ κ(∂_a v) κ(∂_b u), a row for each (a, b), where κ keeps only a gradient's highest degree."""
        smooth = basix.tabulate_polynomials(
            basix.PolynomialType.legendre, self.cell, max(self.degree - 2, 0), self.points
        )
        rough = self.gradients - np.einsum(
            "kp,kq,q,qaj->paj", smooth, smooth, self.weights, self.gradients, optimize=True
        )
        products = np.einsum("q,qai,qbj->abij", self.weights, rough, rough, optimize=True)
        return products.reshape(-1, self.size**2)


@cache
def element(dimension: int, degree: int) -> Element:
    return Element(dimension, degree)


@cache
def interpolation(source: Element, target: Element) -> Array:
    """The matrix that takes a cell's values at the source's nodes to those at the target's."""
    table = source.tabulate(target.nodes)[0]
    return np.where(np.abs(table) < 1e-13, 0.0, table)
