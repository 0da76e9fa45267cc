"""The error of a quantity, cell by cell: J(u_p) - J(u_{p-1}) = z_p' (f - A u_{p-1}).

Every quantity J pairs a solution u of the backward equation A u = f with a measure z, which solves the
adjoint equation: the density, or the time spent on the way from the start. By Galerkin orthogonality only the
part of z that degree p - 1 cannot express has any weight (Becker and Rannacher 2001, Acta Numerica 10, 1).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpsolve._arrays import TINY, Array
from fpsolve._pde.discretisation import Discretisation
from fpsolve._pde.estimate.indicators import ENTRY_ROUNDING, Indicators, blurring, next_change
from fpsolve._pde.estimate.truncation import Layer
from fpsolve._pde.fem.element import Element
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.fem.space import Space
from fpsolve._pde.solvers.pinned import Solution

# How the last degree, and the one before it, foretell the next. They take a decay of 5 to 10 a degree, which
# is that of a resolved cell. The second serves where symmetry empties every other degree.
_FROM_LAST, _FROM_EARLIER = 0.2, 0.01


@dataclass(frozen=True)
class Pair:
    """The operator at the two degrees of a discretisation."""

    discretisation: Discretisation
    high: Operator
    low: Operator

    @cached_property
    def layer(self) -> Layer:
        return Layer(self.discretisation, self.low.coefficients)

    def weigh(
        self,
        solution: Solution,
        loads: tuple[Array, Array],
        measure: Array,
        lost: Array | float = 0.0,
        boundary: tuple[Array, Array] | None = None,
    ) -> Indicators:
        """`solution` is of the lower degree, `measure` (by cell, one column) of the higher.

        `loads` are those of both degrees, the higher first. `lost` is each column's value where a path
        is lost at the truncation. `boundary` gives the prescribed values, and the measure's flux into them.
        """
        high, low = self.high.space, self.low.space
        raised = high.interpolate(solution.variation, low)
        fine, coarse = (
            load - operator.apply(variation) - solution.level * operator.losses.sum(axis=2, keepdims=True)
            for operator, load, variation in zip(
                (self.high, self.low), loads, (raised, solution.variation), strict=True
            )
        )
        lowered = low.interpolate_density(measure, high)
        smooth = high.interpolate_density(lowered, low)
        by_unknown = high.gather(fine) * high.averaged(measure - smooth)
        if boundary is not None:
            values, flux = boundary
            # The two sides of a jump in the values cancel, but only once they are pooled.
            misses = values - high.averaged(raised + solution.level)
            by_unknown += _as_random(high, high.pooled_at_vertices(flux * misses))
        # Quadrature, curving and stabilisation differ between the degrees too.
        changes = high.share(by_unknown) + (smooth.mT @ fine - lowered.mT @ coarse)[:, 0]
        sizes = np.abs(lowered).mT @ (np.abs(self.low.blocks) @ np.abs(solution.variation) + np.abs(loads[1]))
        hidden = next_change(high.element, low.element, self.high.blocks, measure, solution.variation)
        rounding = ENTRY_ROUNDING * sizes[:, 0] + blurring(
            high, (np.abs(measure).mT @ np.abs(loads[0]))[:, 0]
        )
        indicators = Indicators(changes, 0 * changes, 0 * changes, rounding, hidden)
        if self.discretisation.cut.any():
            indicators += self.layer.residual(solution, loads[1], lost, high.drawn(measure))
        return indicators


def next_degree(element: Element, by_cell: Array) -> Array:
    """The likely size in each cell of the first degree that is left out, from the last two that are kept."""
    modes = element.legendre(element.degree, element.nodes).T
    coefficients = np.linalg.solve(modes, by_cell)
    a, b, c = (math.comb(element.degree - back + element.dimension, element.dimension) for back in (2, 1, 0))
    earlier, last = (
        np.abs(modes[:, part] @ coefficients[:, part]).max(axis=1) for part in (slice(a, b), slice(b, c))
    )
    return _FROM_LAST * last + _FROM_EARLIER * earlier


def _as_random(space: Space, terms: Array) -> Array:
    """Terms of the same sum, shrunk so that their sizes add up to two deviations of a sum with random signs.

    Along a line where exits meet, the errors follow the irregularities of the mesh and mostly cancel.
    """
    parts = terms / np.max(space.comm.allgather(np.abs(terms).max(axis=0, initial=TINY)), axis=0)
    signed, unsigned, squares = space.total(np.array([x.sum(axis=0) for x in (parts, abs(parts), parts**2)]))
    unsigned = np.maximum(unsigned, TINY)
    kept = np.minimum(2 * np.sqrt(squares) / unsigned, 1)
    return kept * terms + (1 - kept) * signed / unsigned * np.abs(terms)
