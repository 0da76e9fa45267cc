"""The error of truncating an unbounded domain, read from the band of cells along the truncation.

Had the domain ended at the band's inner rim, u would leave a residual there: its flux D∇u·n, and
its value where paths flow out. That residual, weighted with the measure p, is the error of the
smaller domain. Scaled by how p falls and u grows across the band, it is the error of this one.
"""

from __future__ import annotations

import numpy as np

from fpsolve._answer import Array
from fpsolve._geometry.domain import INSIDE
from fpsolve._geometry.simplices import Indices, Mask
from fpsolve._pde.layout import Site
from fpsolve._pde.operator import Crossings, Operator
from fpsolve._pde.space import Space
from fpsolve._pde.wells import Solution

_SAFETY = 4.0


class Band:
    def __init__(self, site: Site, high: Space, low: Operator) -> None:
        self._high, self._low = high, (space := low.space)
        mesh, inner = site.mesh, site.inner_box
        self._face_count = inner.size
        centres = mesh.corners.mean(axis=1)
        beyond = np.stack([inner[0] - centres, centres - inner[1]], axis=1).reshape(len(mesh), inner.size)
        wall = mesh.facet_parts == len(mesh.parts) - 1
        self.cells: Mask = (beyond > 0).any(axis=1) | wall.any(axis=1)
        self.faces: Indices = beyond.argmax(axis=1)  # the nearest face of the box to each cell
        marks = np.broadcast_to(self.cells[:, None, None], (*space.dofs.shape, 1)).astype(float)
        touched = space.spread(space.gather(marks))[..., 0] > 0
        rim = (touched[:, None] | ~space.element.on_facet).all(axis=2)
        self._rim = low.crossings(rim & ~self.cells[:, None] & (mesh.facet_parts == INSIDE))
        self._wall = low.crossings(wall)

    def tails(
        self, solution: Solution, loads: Array, lost: Array | float, measure: Array, roughness: Array
    ) -> tuple[Array, Array]:
        """Each cell's part (cells, columns) of the error, and the part of that which may be mere wiggles.

        `lost` is each column's value where a path is lost at the truncation.
        """
        rim, facets, element = self._rim, self._rim.facets, self._low.element
        directions = np.einsum("fqi,fqia->fqa", rim.conormals, facets.inverse_jacobians)
        slopes = np.einsum("fqa,fqaj->fqj", directions, element.facet_gradients[facets.sides])
        variation = solution.variation[facets.cells]
        values = facets.values @ variation + solution.level[facets.cells] - lost
        residuals = np.abs(slopes @ variation) + np.maximum(rim.outflow, 0)[..., None] * np.abs(values)
        weights = np.abs(self._on(rim, measure))
        error = self._by_face(rim, weights * residuals)
        flux = self._by_face(rim, weights * _speeds(rim))

        def size(crossings: Crossings, by_cell: Array) -> Array:
            """The mean of |u| over each face."""
            areas = np.linalg.norm(crossings.facets.normals, axis=-1, keepdims=True) * np.abs(
                self._on(crossings, measure)
            )
            sizes = np.abs(crossings.facets.values @ by_cell[crossings.facets.cells])
            return _ratio(self._by_face(crossings, areas * sizes), self._by_face(crossings, areas))

        running = np.abs(loads).sum(axis=1, keepdims=True) / self._low.weights.sum(axis=1)[:, None, None]
        functions = solution.variation, solution.values, np.broadcast_to(running, loads.shape)
        growth = np.maximum(np.max([_ratio(size(self._wall, u), size(rim, u)) for u in functions], axis=0), 1)
        # Band after band, a slowly falling tail adds up as a geometric series.
        fall = growth * _ratio(self._by_face(self._wall, np.abs(self._on(self._wall, measure)) * _speeds(self._wall)), flux)
        return self._at_the_wall(_ratio(error, flux) * growth / (1 - np.minimum(fall, 0.9)), measure, roughness)

    def arrivals(self, measure: Array, roughness: Array) -> tuple[Array, Array]:
        """The same for the probability of reaching the truncation at all."""
        return self._at_the_wall(np.ones((self._face_count, 1)), measure, roughness)

    def _at_the_wall(self, rates: Array, measure: Array, roughness: Array) -> tuple[Array, Array]:
        """`rates` (faces, columns) give the error for each unit of flux."""
        wall, cells = self._wall, self._wall.facets.cells
        speeds = _speeds(wall)
        fluxes = (np.abs(self._on(wall, measure)) * speeds).sum(axis=1)
        wiggles = np.abs(roughness[cells]).mean(axis=1) + np.maximum(-measure[cells], 0).mean(axis=1)
        sums = np.zeros((2, len(measure), rates.shape[1]))
        for total, flux in zip(
            sums, (fluxes, np.minimum(fluxes, 2 * wiggles * speeds.sum(axis=1))), strict=True
        ):
            np.add.at(total, cells, _SAFETY * flux * rates[self.faces[cells]])
        return sums[0], sums[1]

    def _on(self, crossings: Crossings, measure: Array) -> Array:
        tables = np.array(
            [self._high.element.tabulate(points)[0] for points in self._low.element.facet_points]
        )
        return tables[crossings.facets.sides] @ measure[crossings.facets.cells]

    def _by_face(self, crossings: Crossings, at_points: Array) -> Array:
        sums = np.zeros((self._face_count, at_points.shape[-1]))
        np.add.at(sums, self.faces[crossings.facets.cells], at_points.sum(axis=1))
        return self._low.total(sums)


def _speeds(crossings: Crossings) -> Array:
    """How fast drift and noise carry paths across, times the area."""
    return (np.abs(crossings.outflow) + np.linalg.norm(crossings.conormals, axis=-1))[..., None]


def _ratio(above: Array, below: Array) -> Array:
    return above / np.where(below > 0, below, np.inf)
