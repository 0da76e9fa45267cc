"""A space whose test functions are e^-U v, for an exponent U near the quasi-potential.

Behind a barrier of height H, the time that paths spend at each place falls by e^-H, and a polynomial follows
only two or three e-folds in a cell. Here it is e^-U w, and the unknown is w, which varies little. The form is

    ∫ (∇v·D∇u - v (β + D∇U)·∇u) e^-U,

which for a gradient system is the Dirichlet form. That is exponential fitting in the variables of Slotboom
(1973, IEEE Trans. Electron Devices 20, 669). It is consistent for any continuous U, so a poor one costs cells
but no accuracy.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._pde.fem.element import element
from fpsolve._pde.fem.space import Facets, Space
from fpsolve._pde.fem.terms import Quadrature

_DEGREE = 2  # of U in a cell. A higher one would pass the roughness of its approximation on to w.
_EXTRA_ORDER = {2: 8, 3: 5}  # of the quadrature, for the exponential


def weighted(high: Space, low: Space, exponent: Callable[[Array], Array]) -> tuple[Space, Space]:
    """Both degrees with one U, which is a function of solver coordinates."""
    space = Space(high.mesh, _DEGREE)
    nodal = space.spread(exponent(space.averaged(space.nodes))[:, None])[..., 0]
    return WeightedSpace(high, nodal), WeightedSpace(low, nodal)


class WeightedSpace(Space):
    """`weights` have the factor e^-U."""

    def __init__(self, plain: Space, exponent: Array) -> None:
        vars(self).update(vars(plain), nodes=plain.nodes, _states=None, _facets={})
        vars(self).pop("weights", None)
        n, self._exponent = plain.mesh.dimension, exponent
        self.element, self._own = element(n, plain.element.degree, _EXTRA_ORDER[n]), element(n, _DEGREE)
        self._values, self._gradients = self._own.tabulate(self.element.points)
        self.weights = self.weights * np.exp(-exponent @ self._values.T)

    def tilted(self, at: Quadrature, cells: slice) -> Quadrature:
        slopes = np.tensordot(self._exponent[cells], self._gradients, (1, 2))
        flow = at.flow + np.einsum("cqab,cqb->cqa", at.diffusion, slopes)
        # The stabilisation is constant in a cell, so it gets the least weight, lest it swamp the rest there.
        least = at.weights * np.exp(-self._exponent[cells].max(axis=1, keepdims=True))
        tilted = Quadrature(at.element, at.points, self.weights[cells], at.diffusion, flow)
        vars(tilted)["damping"] = replace(tilted, weights=least).damping
        return tilted

    def facets(self, chosen: Mask) -> Facets:
        facets = super().facets(chosen)
        tables = np.array([self._own.tabulate(points)[0] for points in self.element.facet_points])
        return replace(
            facets,
            tests=facets.values * np.exp(-tables[facets.sides] @ self._exponent[facets.cells, :, None]),
        )

    def drawn(self, by_cell: Array) -> Array:
        return by_cell * np.exp(-self._exponent @ self._own.tabulate(self.element.nodes)[0].T)[..., None]
