"""The error of a quantity, cell by cell (the dual weighted residual).

Every quantity is a pairing of a solution u of the backward equation with a measure p: the density,
or the time spent on the way from the start. Raising the degree changes it by exactly the residual
of the lower u, weighted with the higher p.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from fpsolve._answer import Array
from fpsolve._geometry.simplices import Mask
from fpsolve._pde.layout import Site
from fpsolve._pde.operator import Operator
from fpsolve._pde.wells import Solution


@dataclass(frozen=True)
class Terms:
    """Arrays (cells, quantities)."""

    changes: Array  # signed; they sum to the change with the degree
    tails: Array  # what cutting the domain at the inner box would change
    doubts: Array  # the part of that which may be only the mesh's doing
    rounding: Array

    def combined(self, weights: Array) -> Terms:
        """The terms of linear combinations (quantities, combinations) of the quantities."""
        bounds = (bound @ np.abs(weights) for bound in (self.tails, self.doubts, self.rounding))
        return Terms(self.changes @ weights, *bounds)

    @staticmethod
    def joined(*parts: Terms) -> Terms:
        return Terms(*(np.hstack([getattr(part, field.name) for part in parts]) for field in fields(Terms)))

    @staticmethod
    def only(changes: Array, tails: Array | None = None, doubts: Array | None = None) -> Terms:
        nothing = np.zeros_like(changes)
        return Terms(
            *(nothing[:, None] if part is None else part[:, None] for part in (changes, tails, doubts, None))
        )


class Pair:
    """The operator at two degrees on one mesh."""

    def __init__(self, site: Site, high: Operator, low: Operator) -> None:
        self.site, self.high, self.low = site, high, low
        space, mesh, inner = low.space, site.mesh, site.inner_box
        centres = mesh.corners.mean(axis=1)
        beyond = np.stack([inner[0] - centres, centres - inner[1]], axis=1).reshape(len(mesh), inner.size)
        self.nearest_face = beyond.argmax(axis=1)
        self.band: Mask = (beyond > 0).any(axis=1) | (mesh.facet_parts == len(mesh.parts) - 1).any(axis=1)
        in_band = np.broadcast_to(self.band[:, None, None], (*space.dofs.shape, 1)).astype(float)
        touched = space.spread(space.gather(in_band))[..., 0] > 0
        rim = (
            (touched[:, None] | ~space.element.on_facet).all(axis=2)
            & ~self.band[:, None]
            & (mesh.facet_parts < 0)
        )
        self._rim = low.crossings(rim)

    def rough_part(self, by_cell: Array) -> Array:
        """What the lower degree cannot express of a function of the higher one."""
        high, low = self.high.space, self.low.space
        return by_cell - high.interpolate(low.interpolate(by_cell, high), low)

    def weigh(
        self,
        solution: Solution,
        loads: tuple[Array, Array],
        measure: Array,
        lost: Array | None = None,
        boundary: tuple[Array, Array] | None = None,
    ) -> Terms:
        """`solution` is of the lower degree, `measure` (by cell, one column) of the higher.

        `loads` are those of both degrees, the higher first. `lost` is each column's value where a path
        is lost at the truncation. `boundary` gives the prescribed values, and the measure's flux into them.
        """
        high, low = self.high.space, self.low.space
        raised = high.interpolate(solution.variation, low)
        residuals = [
            load
            - operator.apply(variation)
            - solution.level * operator.leaks(np.ones((len(high.mesh.parts), 1)))
            for operator, load, variation in zip(
                (self.high, self.low), loads, (raised, solution.variation), strict=True
            )
        ]
        lowered = low.interpolate(measure, high)
        smooth = high.interpolate(lowered, low)
        by_unknown = high.gather(residuals[0]) * high.gather(measure - smooth) / high.multiplicity
        if boundary is not None:
            values, flux = boundary
            by_unknown += flux * (values - high.gather(raised + solution.level) / high.multiplicity)
        # Quadrature, curving and stabilisation differ between the degrees too.
        changes = high.share(by_unknown) + (smooth.mT @ residuals[0] - lowered.mT @ residuals[1])[:, 0]
        sizes = np.abs(lowered).mT @ (
            np.abs(self.low.matrices) @ np.abs(solution.variation) + np.abs(loads[1])
        )
        tails, doubts = self._tails(self._sensitivity(solution, 0.0 if lost is None else lost), measure)
        return Terms(changes, tails, doubts, np.finfo(float).eps * sizes[:, 0])

    def reaching_the_rim(self, measure: Array) -> Terms:
        """A generous estimate of the measure's flux through the inner box."""
        rim = self._rim
        inverse_sizes = self.low.space.element.degree / self.site.mesh.diameters[rim.facets.cells, None]
        rates = np.abs(rim.outflow) + np.linalg.norm(rim.conormals, axis=-1) * inverse_sizes
        tails, doubts = self._tails(rates[..., None], measure)
        return Terms(0 * tails, tails, doubts, 0 * tails)

    def _sensitivity(self, solution: Solution, lost: Array | float) -> Array:
        """The residual (facet, point, column) that u would have if the domain ended at the inner box."""
        rim, element = self._rim, self.low.space.element
        facets = rim.facets
        directions = np.einsum("fqi,fqia->fqa", rim.conormals, facets.inverse_jacobians)
        slopes = np.einsum("fqa,fqaj->fqj", directions, element.facet_gradients[facets.sides])
        variation = solution.variation[facets.cells]
        values = facets.values @ variation + solution.level[facets.cells] - lost
        return np.abs(slopes @ variation) + np.maximum(rim.outflow, 0)[..., None] * np.abs(values)

    def _tails(self, rates: Array, measure: Array) -> tuple[Array, Array]:
        facets, element = self._rim.facets, self.high.space.element
        on_rim = measure[facets.cells]
        sides = np.array([element.tabulate(points)[0] for points in self.low.space.element.facet_points])
        sums = np.zeros((2, len(measure), rates.shape[-1]))
        np.add.at(sums[0], facets.cells, (np.abs(sides[facets.sides] @ on_rim) * rates).sum(axis=1))
        # Wiggles are of high degree, or negative.
        wiggles = np.abs(self.rough_part(on_rim)).mean(axis=1) + np.maximum(-on_rim, 0).mean(axis=1)
        np.add.at(sums[1], facets.cells, wiggles * rates.sum(axis=1))
        return sums[0], np.minimum(sums[1], sums[0])
