"""The error of a quantity, cell by cell: J(u_p) - J(u_{p-1}) = z_p' (f - A u_{p-1}).

Every quantity J pairs a solution u of the backward equation A u = f with a measure z, which solves the
adjoint equation: the density, or the time spent on the way from the start. By Galerkin orthogonality only the
part of z that degree p - 1 cannot express has any weight (Becker and Rannacher 2001, Acta Numerica 10, 1).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fpsolve._arrays import TINY, Array
from fpsolve._pde.discretisation import Discretisation
from fpsolve._pde.estimate.indicators import ENTRY_ROUNDING, Indicators, blurring, next_change
from fpsolve._pde.estimate.truncation import Layer
from fpsolve._pde.fem.element import Element, interpolation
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
        running: Array | None = None,
    ) -> Indicators:
        """As `Weights.errors`, for a measure that serves once."""
        weights = Weights(self.high, self.low.space, measure)
        layer = self.layer if self.discretisation.cut.any() else None
        return weights.errors(self.low, layer, solution, loads, lost, boundary, running)


class Weights:
    """A measure of the higher degree (by cell, one column), and all that the errors need of that operator.

    The unknowns of a vertex, an edge or a face share their errors among the same cells. So the rows of each
    are weighted and summed beforehand, which leaves a quarter of the matrix in space.
    """

    def __init__(self, operator: Operator, low: Space, measure: Array) -> None:
        self._high = high = operator.space
        self._measure, self._lowered = measure, low.interpolate_density(measure, high)
        self._smooth = high.interpolate_density(self._lowered, low)
        self._rough = high.spread(high.averaged(measure - self._smooth))
        raising = interpolation(low.element, high.element)
        self._rows = high.by_chunks(lambda cells: self._tested(operator.blocks, cells) @ raising)
        losses = operator.losses.sum(axis=2, keepdims=True)
        self._losses = high.by_chunks(partial(self._tested, losses))
        self._couplings = operator.couplings
        self._blocks = operator.blocks if high.mesh.dimension == 1 else None

    def errors(
        self,
        low: Operator,
        layer: Layer | None,
        solution: Solution,
        loads: tuple[Array, Array],
        lost: Array | float = 0.0,
        boundary: tuple[Array, Array] | None = None,
        running: Array | None = None,
    ) -> Indicators:
        """`solution` is of the lower degree, and `loads` are those of both degrees, the higher first.

        `lost` is each column's value where a path is lost at the truncation. `boundary` gives the prescribed
        values, and the measure's flux into them. `running` is the part of the higher loads that are integrals
        over cells, where the rest are fluxes, which do not depend on the places of the nodes.
        """
        high, level, u, lowered = self._high, solution.level, solution.variation, self._lowered
        own_loads = loads[1]
        if self._couplings and low.couplings:  # what they add is known, and so counts as a load
            coupled = self._couplings.beside(high.interpolate(u, low.space), level)
            loads = loads[0] - coupled, loads[1] - low.couplings.beside(u, level)

        costs = loads[0] if running is None else running

        def fine(cells: slice) -> Array:
            residuals = self._tested(loads[0], cells) - self._rows[cells] @ u[cells]
            return residuals - level[cells] * self._losses[cells]

        def coarse(cells: slice) -> Array:
            """The weighted residual, and the sizes of the terms of both degrees."""
            blocks, load, z = low.blocks[cells], loads[1][cells], lowered[cells].mT
            residuals = load - blocks @ u[cells] - level[cells] * low.losses[cells].sum(axis=2, keepdims=True)
            sizes = np.abs(z) @ (np.abs(blocks) @ np.abs(u[cells]) + np.abs(load))
            return np.hstack([z @ residuals, sizes, np.abs(self._measure[cells]).mT @ np.abs(costs[cells])])

        tested, (lower, sizes, integrals) = high.by_chunks(fine), low.space.by_chunks(coarse).swapaxes(0, 1)
        # Quadrature, curving and stabilisation differ between the degrees too.
        changes, firsts = tested[:, -1] - lower, high.element.entities.argmax(axis=1)
        by_node = np.zeros((*high.dofs.shape, 1))
        for k in range(changes.shape[1]):
            by_node[:, firsts, 0] = tested[:, :-1, k]
            by_unknown = high.gather(by_node)
            if boundary is not None:
                values, flux = boundary
                # The two sides of a jump in the values cancel, but only once they are pooled.
                raised = high.interpolate(u[..., [k]], low.space) + level[..., [k]]
                misses = values[:, [k]] - high.averaged(raised)
                by_unknown += _as_random(high, high.pooled_at_vertices(flux * misses))
            changes[:, k] += high.share(by_unknown)[:, 0]
        del tested
        hidden = 0 * changes
        if self._blocks is not None:
            hidden = next_change(high.element, low.space.element, self._blocks, self._measure, u)
        rounding = ENTRY_ROUNDING * sizes + blurring(high, integrals)
        indicators = Indicators(changes, 0 * changes, 0 * changes, rounding, hidden)
        if layer:
            indicators += layer.residual(solution, own_loads, lost, high.drawn(self._measure))
        if layer and low.transfers:
            rates = np.abs(high.total(np.einsum("ci,cif->f", lowered[..., 0], low.transfers.spills)))
            indicators += layer.spilled(solution, lost, self._measure, rates)
        return indicators

    def _tested(self, by_cell: Array, cells: slice) -> Array:
        """With the rough part of the measure on each entity, and in a last row with the smooth part."""
        rough = self._high.element.entities * self._rough[cells].mT
        return np.hstack([rough, self._smooth[cells].mT]) @ by_cell[cells]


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
