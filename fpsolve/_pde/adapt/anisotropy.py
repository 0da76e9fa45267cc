"""The sizes, shapes and directions of the cells that give the goals for the fewest unknowns.

A cell's error is a product of two interpolation errors, of the measure z and of the backward solution u. Each
is judged by the function's terms of the highest degree k, which a quadratic form H bounds: in a cell with the
second moments C they are about tr(HC)^(k/2) (Cao 2007, SIAM J. Numer. Anal. 45, 2368). The shape minimises
that product at a fixed volume, and the sizes then give every cell the same error (Dolejší and May 2022,
Anisotropic hp-Mesh Adaptation Methods). All this is a model: the next solve measures its own error.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from fpsolve._arrays import TINY, Array
from fpsolve._geometry.mesh import Mesh
from fpsolve._geometry.metric import frames, logarithm, on_eigenvalues, regular_edges, traceless
from fpsolve._pde.fem.element import Element

_STEPS = 6  # towards the best shape
_MOST_STRETCH = 2.0  # of a cell's length in one direction, at a fixed volume
_RESIZING = 1 / 3, 1.3  # the limits on the change of a cell's diameter

# Functions by cell (cells, nodes, columns), their element, and the weight of each column in each cell.
# Without weights, each counts by its size.
type Factor = tuple[Array, Element, Array | None]


@dataclass(frozen=True)
class Model:
    """Arrays by cell."""

    mesh: Mesh
    errors: Array
    order: float  # the power of a cell's diameter with which its error falls
    shapes: Array  # the logarithms of the best metrics, with no trace
    gains: Array  # the share of the error that is left in that shape

    @staticmethod
    def of(mesh: Mesh, errors: Array, order: float, factors: Sequence[Factor]) -> Model:
        n = mesh.dimension
        forms = [(element.degree, _form(values, element, weights)) for values, element, weights in factors]
        degrees, steps = np.array([k for k, _ in forms]), np.zeros((len(mesh), n, n))
        stack = np.array([form for _, form in forms])
        for _ in range(_STEPS):
            pulls = stack / _traces(stack, on_eigenvalues(np.exp, -steps))
            steps = traceless(logarithm(np.tensordot(degrees, pulls, 1)))
            largest = np.abs(np.linalg.eigvalsh(steps)).max(axis=1, initial=TINY)
            steps *= np.minimum(2 * np.log(_MOST_STRETCH) / largest, 1)[:, None, None]
        ratios = (_traces(stack, on_eigenvalues(np.exp, -steps)) / _traces(stack, np.eye(n)))[..., 0, 0]
        inverses = np.linalg.inv(frames(mesh.corners))
        shapes = traceless(logarithm(inverses @ on_eigenvalues(np.exp, steps) @ inverses.mT))
        return Model(
            mesh, errors, order, shapes, np.exp((order - n) / 2 * degrees / degrees.sum() @ np.log(ratios))
        )

    def counts(self, target: float, least: float, most: float) -> Array:
        """Into how many cells each is to turn, for that total error with a number of cells within limits."""
        n, comm = self.mesh.dimension, self.mesh.comm
        errors = self.errors * self.gains
        each = comm.allreduce(errors.sum()) * np.geomspace(1e-14, 1, 200)
        totals = np.array(
            [[(m := self._counts(errors, e)).sum(), errors @ m ** (1 - self.order / n)] for e in each]
        )
        cells, left = comm.allreduce(totals).T
        fine_enough = max(min(np.searchsorted(left, target), (cells > least).sum()) - 1, 0)
        return self._counts(errors, each[min(max(fine_enough, (cells > most).sum()), len(each) - 1)])

    def _counts(self, errors: Array, each: float) -> Array:
        n = self.mesh.dimension
        return np.clip((errors / max(each, TINY)) ** (n / self.order), _RESIZING[1] ** -n, _RESIZING[0] ** -n)


def _traces(form: Array, moments: Array) -> Array:
    return (form * moments).sum(axis=(-2, -1), keepdims=True)


def _form(values: Array, element: Element, weights: Array | None) -> Array:
    """H, in the coordinates in which each cell is regular. It is exact for a sum of powers along axes."""
    table, n = _highest_derivatives(element), element.dimension
    slopes = (table.reshape(-1, element.size) @ values).reshape(
        len(values), *table.shape[:2], values.shape[2]
    )
    slopes /= np.abs(slopes).max(axis=(1, 2, 3) if weights is None else (1, 2), keepdims=True, initial=TINY)
    slopes *= 1 if weights is None else np.sqrt(weights)[:, None, None]
    slopes = np.nan_to_num(slopes).reshape(len(values), n, table.shape[1] * values.shape[2])
    gram = slopes @ slopes.mT
    gram += (1e-14 * np.einsum("cii->c", gram) + TINY)[:, None, None] * np.eye(n)
    return on_eigenvalues(lambda v: np.abs(v / v[:, -1:]) ** (1 / element.degree), gram)


@cache
def _highest_derivatives(element: Element) -> Array:
    """(i, γ, node): the terms y^γ of highest degree in ∂f/∂y_i, scaled so that rotations keep their norm."""
    n, degree = element.dimension, element.degree
    points = (element.nodes - 1 / (n + 1)) @ regular_edges(n)
    powers = [each for each in product(range(degree + 1), repeat=n) if sum(each) <= degree]
    rows = dict(zip(powers, np.linalg.inv((points[:, None] ** np.array(powers)).prod(axis=2)), strict=True))
    return np.array(
        [
            [
                (gamma[i] + 1) * math.prod(map(math.factorial, gamma)) ** 0.5 * rows[tuple(unit + gamma)]
                for gamma in powers
                if sum(gamma) == degree - 1
            ]
            for i, unit in enumerate(np.eye(n, dtype=int))
        ]
    )
