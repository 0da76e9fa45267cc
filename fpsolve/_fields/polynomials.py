"""Polynomials on the unit simplex, known by their values f_k at a set of points ξ_k.

The coefficients c solve Vandermonde's system V c = f, with V_kα = (ξ_k - centroid)^α.
"""

from __future__ import annotations

import math
from functools import cache
from itertools import permutations, product

import numpy as np

from fpsolve import _libraries
from fpsolve._arrays import Array, Indices
from fpsolve._model.meshes.simplex import CELL_NAMES


class Basis:
    """Lagrange interpolation at `reference`, worked in monomials about the centroid.

    Horner's rule then evaluates a different polynomial at each point for two operations a term. That is 2 to
    2.5 times as quick as Basix for values, and 3 to 6 for gradients (`benchmarks/libraries.py`). Basix is
    quicker for a `table`, by under a millisecond, but a loaded result has only its points and no element.
    """

    def __init__(self, reference: Array, degree: int) -> None:
        self.degree, self.dimension = degree, reference.shape[1]
        self._powers = [p for p in product(range(degree + 1), repeat=self.dimension) if sum(p) <= degree]
        self._index = {power: i for i, power in enumerate(self._powers)}
        self._centroid = 1 / (self.dimension + 1)
        self._vandermonde = self._monomials(reference)

    def _monomials(self, points: Array) -> Array:
        columns = [np.vander(x - self._centroid, self.degree + 1, increasing=True) for x in points.T]
        factors = [c[:, power] for c, power in zip(columns, np.transpose(self._powers), strict=True)]
        return np.asarray(math.prod(factors))

    def coefficients(self, nodal: Array) -> Array:
        """From values (cells, points, ...) to coefficients (terms, cells, ...)."""
        columns = np.moveaxis(nodal, 1, 0)
        return np.linalg.solve(self._vandermonde, columns.reshape(len(columns), -1)).reshape(columns.shape)

    def derivative(self, coefficients: Array, axis: int) -> Array:
        derived = np.zeros_like(coefficients)
        for power, i in self._index.items():
            if power[axis]:
                lower = (*power[:axis], power[axis] - 1, *power[axis + 1 :])
                derived[self._index[lower]] = power[axis] * coefficients[i]
        return derived

    def evaluate(self, coefficients: Array, points: Array) -> Array:
        """The polynomials at points (..., dimension), which broadcast with each term's coefficients."""
        centred = [points[..., axis] - self._centroid for axis in range(self.dimension)]

        def horner(power: tuple[int, ...]) -> Array:
            if len(power) == self.dimension:
                return coefficients[self._index[power]]
            highest = self.degree - sum(power)
            total = horner((*power, highest))
            for exponent in range(highest - 1, -1, -1):
                total = total * centred[len(power)] + horner((*power, exponent))
            return total

        return horner(())

    def gradient(self, coefficients: Array, points: Array) -> Array:
        """The derivatives by the reference coordinates, along a new last axis."""
        partials = [self.derivative(coefficients, axis) for axis in range(self.dimension)]
        return np.stack([self.evaluate(partial, points) for partial in partials], axis=-1)

    def table(self, points: Array, derivative: int | None = None) -> Array:
        """The matrix that takes nodal values to values, or to one derivative, at the points."""
        monomials = self._monomials(points)
        if derivative is not None:
            monomials = monomials @ self.derivative(np.eye(len(self._powers)), derivative)
        return np.linalg.solve(self._vandermonde.T, monomials.T).T


def quadrature(dimension: int, degree: int) -> tuple[Array, Array]:
    """Points and weights on the unit simplex, exact up to the degree."""
    if dimension == 0:
        return np.zeros((1, 0)), np.ones(1)
    basix = _libraries.basix()
    return basix.make_quadrature(basix.CellType[CELL_NAMES[dimension]], degree)


@cache
def subdivision(dimension: int, parts: int) -> tuple[Array, Indices]:
    """The unit simplex cut into parts^dimension of equal volume (Freudenthal, 1942): points and simplices."""
    # In the coordinates y_i = sum of x_j over j >= i, the simplex is a union of Kuhn's simplices.
    lattice = [y for y in product(range(parts + 1), repeat=dimension) if list(y) == sorted(y, reverse=True)]
    index = {y: i for i, y in enumerate(lattice)}
    simplices = []
    for corner, order in product(lattice, permutations(range(dimension))):
        walk = [tuple(y + (i in order[:k]) for i, y in enumerate(corner)) for k in range(dimension + 1)]
        if all(y in index for y in walk):
            simplices.append([index[y] for y in walk])
    points = -np.diff(np.array(lattice).reshape(len(lattice), dimension), append=0, axis=1) / parts
    return points, np.array(simplices)
