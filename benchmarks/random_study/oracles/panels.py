"""Integrals and linear equations along a ray, on panels of Gauss points.

Every oracle runs at two resolutions, which differ in panels, degree and reach. It returns the pair of
values, coarse then fine, and their difference is the truth's error.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

Array = NDArray[np.floating]


class Resolution(NamedTuple):
    points: int
    width: float
    reach: float


RESOLUTIONS = Resolution(16, 0.17, 250), Resolution(20, 0.13, 300)
# Panels widen with the distance, up to where their polynomials still follow e^(6r).
WIDENING, WIDEST = 0.06, 2.0
# The first is divided: a strong drift makes a layer there, which both resolutions would miss alike.
GRADING = 4.0 ** np.arange(-9, 0)


class Panels:
    """The interval from 0 to `length`. Arrays have a row for each panel."""

    def __init__(self, length: float, resolution: Resolution) -> None:
        length, edges = min(length, resolution.reach), [0.0]
        while edges[-1] < length:
            edges.append(edges[-1] + min(max(resolution.width, WIDENING * edges[-1]), WIDEST))
        edges[1:1] = edges[1] * GRADING
        scaled = np.array(edges, np.longdouble) * length / edges[-1]
        nodes, weights = legendre.leggauss(resolution.points)
        self.halves = np.diff(scaled)[:, None] / 2
        self.points, self.weights = scaled[:-1, None] + self.halves * (1 + nodes), self.halves * weights
        basis = np.linalg.inv(legendre.legvander(nodes, len(nodes) - 1))
        self._integrals = legendre.legval(nodes, legendre.legint(basis, lbnd=-1))
        first, self._last = legendre.legval(-1, basis), legendre.legval(1, basis)
        self._inflow = first / weights
        self._upwind = legendre.legval(nodes, legendre.legder(basis)).T + np.outer(self._inflow, first)

    def total(self, values: Array) -> np.longdouble:
        return (self.weights * values).sum()

    def cumulative(self, values: Array) -> Array:
        sums = (self.weights * values).sum(axis=1)
        return np.append(0, sums[:-1].cumsum())[:, None] + self.halves * (values @ self._integrals)

    def solve(self, rate: Array, source: Array, inward: bool = False) -> tuple[Array, np.longdouble]:
        """y' + rate·y = source from y = 0, and the last value, by discontinuous Galerkin (L-stable)."""
        turn = np.flip if inward else np.asarray
        rate, source = turn(self.halves * rate), turn(self.halves * source)
        # LAPACK has no long doubles, so rows and right sides are scaled into the range of doubles.
        rows = 1 + abs(rate)
        sides = np.stack([source / rows, self._inflow / rows], axis=-1)
        sizes = abs(sides).max(axis=1, keepdims=True) + np.finfo(np.longdouble).tiny
        matrices = self._upwind * (1 / rows).astype(float)[..., None]
        matrices += (rate / rows).astype(float)[..., None] * np.eye(len(self._last))
        forced, free = np.moveaxis(np.linalg.solve(matrices, (sides / sizes).astype(float)) * sizes, -1, 0)
        entering = [np.longdouble(0)]
        for gain, carried in zip(forced @ self._last, free @ self._last, strict=True):
            entering.append(gain + carried * entering[-1])
        return turn(forced + free * np.array(entering[:-1])[:, None]), entering[-1]
