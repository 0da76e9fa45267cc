"""The weak condition u = u∘J on some facets (Nitsche 1971, Abh. Math. Sem. Univ. Hamburg 36, 9):

    -∫ v D∇u·n + ∫ ψ(v) (u - u∘J) dS,    ψ(v) = (σ + (β·n)₊) v - D∇v·n

The meshes on the two sides need not match. Where no noise crosses, only the drift's outflow is left, as
Fichera's theory asks. The penalty σ bounds the trace of a polynomial (Warburton and Hesthaven 2003, Comput.
Methods Appl. Mech. Engrg. 192, 2765).
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._pde.fem.coefficients import Fluxes
from fpsolve._pde.fem.element import Element

_MARGIN = 3  # on that bound, for a cell with several such facets
# Up to this degree σ is the same, so that it adds nothing to the change between two degrees.
_DEGREE = 8


def conormal_slopes(fluxes: Fluxes, inverse_jacobians: Array, gradients: Array) -> Array:
    """D∇φ·n dS of each basis function, from its gradient on the reference cell."""
    return np.einsum(
        "fqa,fqaj->fqj", np.einsum("fqi,fqia->fqa", fluxes.conormals, inverse_jacobians), gradients
    )


def thinness(element: Element, inverse_jacobians: Array, sides: Indices) -> Array:
    """One over the cell's height above the facet, at each point."""
    return np.linalg.norm(inverse_jacobians @ element.normals[sides][..., None], axis=(-2, -1))


def rates(element: Element, fluxes: Fluxes, thinnest: Array) -> Array:
    """(σ + (β·n)₊) dS."""
    degree = max(element.degree, _DEGREE)
    bound = degree * (degree + element.dimension - 1)
    return _MARGIN * bound * thinnest * np.maximum(fluxes.noise, 0) + fluxes.outflow
