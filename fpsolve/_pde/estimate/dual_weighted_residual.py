"""The error of a quantity, cell by cell (the dual weighted residual).

Every quantity is a pairing of a solution u of the backward equation with a measure p: the density,
or the time spent on the way from the start. Raising the degree changes it by exactly the residual
of the lower u, weighted with the higher p.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from fpsolve._arrays import Array
from fpsolve._pde.estimate.truncation import Band
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.fem.space import Space
from fpsolve._pde.solvers.pinned import Solution
from fpsolve._pde.truncation.box import Site


@dataclass(frozen=True)
class Terms:
    """Arrays (cells, quantities)."""

    changes: Array  # signed; they sum to the change with the degree
    tails: Array  # of the truncation
    doubts: Array  # the part of that which may be only the mesh's doing
    rounding: Array
    hidden: Array  # of the mesh, where the change may be small by chance

    @property
    def unsigned(self) -> Array:
        return np.abs(self.changes) + self.hidden

    def combined(self, weights: Array) -> Terms:
        """The terms of linear combinations (quantities, combinations) of the quantities."""
        bounds = (bound @ np.abs(weights) for bound in (self.tails, self.doubts, self.rounding, self.hidden))
        return Terms(self.changes @ weights, *bounds)

    @staticmethod
    def joined(*parts: Terms) -> Terms:
        return Terms(*(np.hstack([getattr(part, field.name) for part in parts]) for field in fields(Terms)))

    @staticmethod
    def only(changes: Array, tails: Array | None = None, doubts: Array | None = None) -> Terms:
        nothing = np.zeros_like(changes)
        return Terms(
            *(
                nothing[:, None] if part is None else part[:, None]
                for part in (changes, tails, doubts, None, None)
            )
        )


def _as_random(space: Space, terms: Array) -> Array:
    """Terms of the same sum, shrunk so that their sizes add up as those of random signs would.

    Along a line where exits meet, the errors follow the irregularities of the mesh and mostly cancel.
    """
    largest = np.max(space.comm.allgather(np.abs(terms).max(axis=0, initial=1e-300)), axis=0)
    parts = terms / largest
    signed, unsigned, squares = space.total(np.array([x.sum(axis=0) for x in (parts, abs(parts), parts**2)]))
    unsigned = np.maximum(unsigned, 1e-300)
    kept = np.minimum(2 * np.sqrt(squares) / unsigned, 1)
    return kept * terms + (1 - kept) * signed / unsigned * np.abs(terms)


class Pair:
    """The operator at two degrees on one mesh."""

    def __init__(self, site: Site, high: Operator, low: Operator) -> None:
        self.site, self.high, self.low = site, high, low
        self.band = Band(site, high.space, low)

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
            # The two sides of a jump in the values cancel, but only once they are pooled.
            misses = values - high.averaged(raised + solution.level)
            by_unknown += _as_random(high, high.pooled_at_vertices(flux * misses))
        # Quadrature, curving and stabilisation differ between the degrees too.
        changes = high.share(by_unknown) + (smooth.mT @ residuals[0] - lowered.mT @ residuals[1])[:, 0]
        sizes = np.abs(lowered).mT @ (
            np.abs(self.low.matrices) @ np.abs(solution.variation) + np.abs(loads[1])
        )
        tails = doubts = np.zeros_like(changes)
        if self.site.cut.any():
            tails, doubts = self.band.tails(
                solution, loads[1], 0.0 if lost is None else lost, measure, measure - smooth
            )
        return Terms(changes, tails, doubts, 3 * np.finfo(float).eps * sizes[:, 0], np.zeros_like(changes))

    def reaching_the_truncation(self, exposure: Array) -> Terms:
        tails, doubts = self.band.arrivals(exposure, self.rough_part(exposure))
        return Terms.only(0 * tails[:, 0], tails[:, 0], doubts[:, 0])
