"""The terms of the bilinear form a(u, v), as matrices of cells or facets. `weak_form` states them in UFL.

A term over cells is one matrix product: its coefficient at the quadrature points, times a table of the
products of basis functions on the reference cell (Kirby and Logg 2006, ACM Trans. Math. Software 32, 417).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np

from fpsolve._arrays import TINY, Array, Indices, Mask
from fpsolve._pde.fem.coefficients import Fluxes
from fpsolve._pde.fem.element import Element

# The stabilisation's τ is this share of h / (p |β|). More smears a layer, and less lets it oscillate.
_DAMPING = 0.3
# It is half on near this Péclet number between nodes, where central differences begin to oscillate.
_ONSET = 2.0
_LARGEST_TABULATED = 60  # basis functions. For more, the tables take longer to make and read than they save.


@dataclass(frozen=True)
class Quadrature:
    """Arrays (cell, point, ...) at some cells' quadrature points, with D and β in reference coordinates."""

    element: Element
    points: Array
    weights: Array
    diffusion: Array
    flow: Array

    @cached_property
    def damping(self) -> Array:
        """p τ ββ' of the stabilisation, averaged over each cell."""
        # Squares of the flow itself may underflow.
        unit = reduce(np.maximum, np.moveaxis(np.abs(self.flow), -1, 0), np.array(TINY))
        direction = self.flow / unit[..., None]
        length = np.sqrt(np.maximum(np.einsum("cqa,cqa->cq", direction, direction), 1))
        direction, speed = direction / length[..., None], unit * length
        along = np.einsum("cqa,cqa->cq", direction, np.einsum("cqab,cqb->cqa", self.diffusion, direction))
        with np.errstate(over="ignore"):
            share = np.square(1 / (1 + np.square(_ONSET * self.element.degree * along / speed)))
        tensor = (direction * (share * speed * self.weights)[..., None]).mT @ direction
        return _DAMPING * tensor / self.element.weights.sum()


type Term = Callable[[Quadrature], Array]  # the matrices of some cells


def diffusion(at: Quadrature) -> Array:
    """∫ ∇v·D∇u."""
    if at.element.size > _LARGEST_TABULATED:
        slopes = at.element.gradients
        fluxes = (at.weights[..., None, None] * at.diffusion) @ slopes
        return slopes.reshape(-1, at.element.size).T @ fluxes.reshape(len(fluxes), -1, at.element.size)
    (table, places), (a, b) = _gradient_gradient(at.element), np.triu_indices(at.element.dimension)
    return _contracted(at.weights[..., None] * at.diffusion[..., a, b], table).take(places, axis=1)


def advection(at: Quadrature) -> Array:
    """-∫ v β·∇u."""
    if at.element.size > _LARGEST_TABULATED:
        carried = (-at.weights[..., None] * at.flow).swapaxes(0, 1) @ at.element.gradients
        return at.element.values.T @ carried.swapaxes(0, 1)
    return _contracted(-at.weights[..., None] * at.flow, _value_gradient(at.element))


def stabilisation(at: Quadrature) -> Array:
    """∫ τ (β·κ∇v)(β·κ∇u), with τββ' averaged over the cell, where κ keeps a gradient's highest degree.

    This local projection (Becker and Braack 2001, Calcolo 38, 173) acts where drift dominates a cell.
    It vanishes at the order of the method, conserves mass, and adds no noise to the model.
    """
    return damped(at.damping, at.element)


def damped(damping: Array, element: Element) -> Array:
    """That term at any degree."""
    return _contracted(damping / element.degree, _fluctuations(element))


def streamline_diffusion(damping: Array, element: Element) -> Array:
    """∫ τ (β·∇v)(β·∇u), which is of the first order only, and so serves in preconditioners alone."""
    return _contracted(damping / element.degree, _stiffnesses(element))


TERMS: tuple[Term, ...] = (diffusion, advection, stabilisation)


def outflow(boundary: Fluxes, chosen: Mask) -> Array:
    """∫ (β·n)₊ u v, for each chosen facet."""
    facets = boundary.facets
    return facets.tests[chosen].mT @ (boundary.outflow[chosen, :, None] * facets.values[chosen])


def _contracted(coefficient: Array, table: Array) -> Array:
    """The sum over all indices but the cell's, and the table's last two, which are of v and u."""
    return np.tensordot(coefficient, table, coefficient.ndim - 1)


@cache
def _gradient_gradient(element: Element) -> tuple[Array, Indices]:
    """For the upper triangles of D and of a cell's matrix alone, and each entry's place in the latter."""
    (a, b), (i, j) = np.triu_indices(element.dimension), np.triu_indices(element.size)
    first, second = element.gradients[:, a], element.gradients[:, b]
    table = (first[..., i] * second[..., j] + second[..., i] * first[..., j]) / (1 + (a == b))[:, None]
    places = np.empty((element.size, element.size), dtype=np.intp)
    places[i, j] = places[j, i] = np.arange(len(i))
    return np.ascontiguousarray(table), places


@cache
def _value_gradient(element: Element) -> Array:
    return np.einsum("qi,qbj->qbij", element.values, element.gradients, order="C")


@cache
def _stiffnesses(element: Element) -> Array:
    return np.einsum("q,qai,qbj->abij", element.weights, element.gradients, element.gradients, optimize=True)


@cache
def _fluctuations(element: Element) -> Array:
    """∫ κ(∂_a v) κ(∂_b u) over the reference cell."""
    weights, gradients = element.weights, element.gradients
    lower = element.legendre(max(element.degree - 2, 0), element.points)
    highest = gradients - np.einsum("kp,kq,q,qaj->paj", lower, lower, weights, gradients, optimize=True)
    return np.einsum("q,qai,qbj->abij", weights, highest, highest, optimize=True, order="C")
