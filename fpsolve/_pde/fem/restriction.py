"""The generator restricted to a stratum, in the form that the terms take.

There it is b·∇u + D : ∇∇u with the Itô drift b, and neither b nor D has a part across the stratum. So β = b -
div D, where the divergence is now that within the stratum (Hsu 2002, Stochastic Analysis on Manifolds,
chapter 1). It is taken from the polynomial nearest to D in each cell, which serves for any face in any chart.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import basix
import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._dynamics.domain.limits import held_levels
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._errors import InputError
from fpsolve._pde.fem.coefficients import Coefficients
from fpsolve._pde.fem.element import Element
from fpsolve._pde.fem.sheets import Sheet, tilt
from fpsolve._pde.fem.terms import Quadrature, Term


def tilted(at: Quadrature, off: Mask) -> Quadrature:
    """For test functions that are divided by ω."""
    factors, slopes = tilt(off, at.element.points)
    flow = at.flow + np.einsum("cqab,cqb->cqa", at.diffusion, slopes)
    return Quadrature(at.element, at.points, at.weights / factors, at.diffusion, flow)


def add_sheet(
    blocks: Array, losses: Array, sheet: Sheet, coefficients: Coefficients, terms: Sequence[Term]
) -> None:
    """Add a sheet's terms to an operator's, with the outflow through its exits and the truncation."""
    if not (reference := sheet.element) or not len(sheet.cells):
        return
    (areas, inverse), (diffusion, drift) = sheet.frames, _along(sheet, coefficients)
    slopes, to_facets = _differentiation(reference)
    pulled = inverse @ diffusion
    divergence = np.einsum("paq,cqai->cpi", slopes, areas[..., None, None] * pulled, optimize=True)
    flow = np.einsum("cqai,cqi->cqa", inverse, drift - divergence / areas[..., None])
    at = tilted(
        Quadrature(reference, sheet.points, areas * reference.weights, pulled @ inverse.mT, flow), sheet.off
    )
    lost = np.zeros((*sheet.nodes.shape, losses.shape[2]))
    total = np.sum([term(at) for term in terms], axis=0)

    own, sides = np.nonzero(sheet.facet_parts != INSIDE)
    across = to_facets[sides] @ ((areas[..., None] * flow)[own] @ reference.normals[sides, :, None])
    weights = reference.facet_weights / tilt(sheet.off[own], reference.facet_points[sides])[0]
    values = reference.facet_values[sides]
    matrices = values.mT @ (weights[..., None] * np.maximum(across, 0) * values)
    np.add.at(total, own, matrices)
    np.add.at(lost.mT, (own, sheet.facet_parts[own, sides]), matrices.sum(axis=2))
    sheet.add_matrices(blocks, total)
    np.add.at(losses, (sheet.cells[:, None], sheet.nodes), lost * sheet.tested[..., None])


def _along(sheet: Sheet, coefficients: Coefficients) -> tuple[Array, Array]:
    """D and the Itô drift of the solver coordinates, without their parts in the states that are held."""
    generator, n = coefficients.generator, sheet.positions.shape[2]
    levels = held_levels(sheet.strata.limits, sheet.on[:, None], generator.chart)
    fixed = ~np.isnan(levels)

    def rows(u: Array) -> Array:
        stretched = [axis.stretch(u[..., i]) for i, axis in enumerate(coefficients.chart.axes)]
        s, slopes, bends = (np.stack(part, axis=-1) for part in zip(*stretched, strict=True))
        s, diffusion, drift = np.where(fixed, levels, s), np.zeros((*u.shape, n)), np.zeros(u.shape)
        with np.errstate(all="ignore"):
            for t, weight in coefficients.blend:
                diffusion += weight * generator.natural(s, t)[0] / (slopes[..., None] * slopes[..., None, :])
                drift += weight * generator.drift(s, t) / slopes
        diffusion[np.broadcast_to(fixed[..., None] | fixed[..., None, :], diffusion.shape)] = 0
        drift = np.where(fixed, 0, drift - np.einsum("...ii->...i", diffusion) * bends)
        return np.concatenate([diffusion, drift[..., None, :]], axis=-2)

    values = sheet.read(rows)
    if not np.isfinite(values).all():
        cell, point, _, state = np.argwhere(~np.isfinite(values))[0]
        where = coefficients.describe(sheet.points[cell, point])
        raise InputError(
            f"d{generator.problem.states[state]} is undefined at {where}, where paths go on after another "
            "state is absorbed. Define it there, or put an exit there."
        )
    return values[..., :n, :], values[..., n, :]


@cache
def _differentiation(reference: Element) -> tuple[Array, Array]:
    """From values at the quadrature points to their polynomial's slopes, and its values on the facets."""
    degree = reference.degree + 1  # the highest whose products the quadrature integrates

    def tables(points: Array) -> Array:
        return basix.polynomials.tabulate_polynomial_set(
            reference.cell, basix.PolysetType.standard, degree, 1, np.ascontiguousarray(points)
        )

    inside = tables(reference.points)
    projection = inside[0] * reference.weights
    to_facets = np.array([tables(points)[0].T @ projection for points in reference.facet_points])
    return np.einsum("akp,kq->paq", inside[1:], projection), to_facets
