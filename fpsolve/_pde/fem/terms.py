"""The terms of the bilinear form a(u, v), as matrices of cells or facets. `weak_form` states them in UFL.

A term over cells is one matrix product: its coefficient at the quadrature points, times a table of the
products of basis functions on the reference cell (Kirby and Logg 2006, ACM Trans. Math. Software 32, 417).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np

from fpsolve._arrays import TINY, Array, Mask
from fpsolve._pde.fem.coefficients import Fluxes
from fpsolve._pde.fem.element import Element

# The stabilisation's τ is this share of h / (p |β|). More smears a layer, and less lets it oscillate.
_DAMPING = 0.3
# It is half on near this Péclet number between nodes, where central differences begin to oscillate.
_ONSET = 2.0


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
        speed = reduce(np.hypot, np.moveaxis(self.flow, -1, 0), np.array(TINY))  # a square may underflow
        direction = self.flow / speed[..., None]
        along = np.einsum("cqa,cqa->cq", direction, np.einsum("cqab,cqb->cqa", self.diffusion, direction))
        share = (speed / np.hypot(speed, _ONSET * self.element.degree * along)) ** 4
        tensor = (direction * (share * speed * self.weights)[..., None]).mT @ direction
        return _DAMPING * tensor / self.element.weights.sum()


@dataclass(frozen=True)
class Term:
    """A term over cells. One that removes paths names the part of the boundary that they count towards."""

    matrices: Callable[[Quadrature], Array]
    way_out: int | None = None


def diffusion(at: Quadrature) -> Array:
    """∫ ∇v·D∇u."""
    return _contracted(at.weights[..., None, None] * at.diffusion, _gradient_gradient(at.element))


def advection(at: Quadrature) -> Array:
    """-∫ v β·∇u."""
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


TERMS = (Term(diffusion), Term(advection), Term(stabilisation))


def outflow(boundary: Fluxes, chosen: Mask) -> Array:
    """∫ (β·n)₊ u v, for each chosen facet."""
    facets = boundary.facets
    return facets.tests[chosen].mT @ (boundary.outflow[chosen, :, None] * facets.values[chosen])


def _contracted(coefficient: Array, table: Array) -> Array:
    """The sum over all indices but the cell's, and the table's last two, which are of v and u."""
    return np.tensordot(coefficient, table, coefficient.ndim - 1)


@cache
def _gradient_gradient(element: Element) -> Array:
    return np.einsum("qai,qbj->qabij", element.gradients, element.gradients, order="C")


@cache
def _value_gradient(element: Element) -> Array:
    return np.einsum("qi,qbj->qbij", element.values, element.gradients, order="C")


@cache
def _fluctuations(element: Element) -> Array:
    """∫ κ(∂_a v) κ(∂_b u) over the reference cell."""
    weights, gradients = element.weights, element.gradients
    lower = element.legendre(max(element.degree - 2, 0), element.points)
    highest = gradients - np.einsum("kp,kq,q,qaj->paj", lower, lower, weights, gradients, optimize=True)
    return np.einsum("q,qai,qbj->abij", weights, highest, highest, optimize=True, order="C")
