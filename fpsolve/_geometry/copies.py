"""A mesh with a copy of each cell for each regime whose domain holds it. Copies are refined together."""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._dynamics.domain.surfaces import Part
from fpsolve._geometry.coarse import CoarseMesh
from fpsolve._geometry.layout import Layout
from fpsolve._geometry.mesh import Mesh


class Copies(Mesh):
    """Cell k is the cell `originals[k]` of the `base`, in the regime `regimes[k]`."""

    def __init__(self, base: Mesh, layout: Layout) -> None:
        self.base, self.layout = base, layout
        regimes, self.originals = np.nonzero(is_live := layout.is_live[:, base.coarse_cells])
        shared = ("_locator", "straight", "comm", "dimension", "coarse", "parts")
        vars(self).update({name: getattr(base, name) for name in shared}, regimes=regimes)
        for name in ("corners", "coarse_cells", "_weights", "_touching"):
            setattr(self, name, getattr(base, name)[self.originals])
        self.facet_parts = self.inherited(layout.facet_parts[regimes, self.coarse_cells])
        # By (regime, cell of the base): the copy, or -1.
        self.places = np.where(is_live, np.cumsum(is_live).reshape(is_live.shape) - 1, -1)

    def touches(self, part: Part) -> bool:
        return part in self.parts and bool((self.layout.facet_parts == self.parts.index(part)).any())

    def with_coarse(self, coarse: CoarseMesh) -> Copies:
        layout = Layout.of(self.layout.region, self.layout.chart, coarse, self.surfaces)
        return Copies(self.base.with_coarse(coarse), layout)

    def summed(self, by_cell: Array, cells: Mask | slice = slice(None)) -> Array:
        """Over the copies of each cell of the base, of which only these count."""
        sums = np.zeros((len(self.base), *by_cell.shape[1:]))
        np.add.at(sums, self.originals[cells], by_cell[cells])
        return sums

    def refined(self, halved: Mask, quartered: Mask, grading: int = 0) -> Copies:
        halved, quartered = (self.summed(each.astype(float)) > 0 for each in (halved, quartered))
        return Copies(self.base.refined(halved, quartered, grading), self.layout)
