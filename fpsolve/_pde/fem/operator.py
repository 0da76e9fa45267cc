"""The matrix A of -L as a sum of terms, with its boundary conditions. Densities solve with its transpose.

Values are prescribed on an exit where n·D n > 0. Where no noise crosses it, they enter weakly through
the outflow term if β·n > 0, and there is no condition if not (Fichera; see Oleinik and Radkevich 1973,
Second Order Equations with Nonnegative Characteristic Form). Jumps and periods have their terms in
`_pde/jumps`. Elsewhere the flux is zero.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fpsolve._arrays import TINY, Array, Mask
from fpsolve._dynamics.domain.surfaces import INSIDE, PartKind
from fpsolve._errors import InputError
from fpsolve._model.meshes.simplex import inverted
from fpsolve._parallel import together
from fpsolve._pde.fem.coefficients import Coefficients, Fluxes
from fpsolve._pde.fem.matrix import CellMatrix
from fpsolve._pde.fem.restriction import add_sheet, tilted
from fpsolve._pde.fem.space import Space
from fpsolve._pde.fem.stratified import StratifiedSpace
from fpsolve._pde.fem.terms import TERMS, Quadrature, Term, outflow
from fpsolve._pde.fem.weighted import WeightedSpace
from fpsolve._pde.jumps.terms import transfers_of

# Both are shares of the largest variance in a cell. Below the first, the noise across a facet is only the
# rounding of the facet's position. Below the second, a curved cell may just have strayed over a zero of it.
_ROUNDING, _STRAY = 1e-13, 1e-6


class Operator(CellMatrix):
    def __init__(
        self,
        space: Space,
        coefficients: Coefficients,
        terms: Sequence[Term] = TERMS,
        absorbing: Sequence[PartKind] = (PartKind.EXIT, PartKind.TRAP),
        dirichlet: Mask | None = None,
    ) -> None:
        """`absorbing` are the kinds of boundary that stop a path which noise carries there.

        `dirichlet` overrides which of the boundary's facets then get prescribed values.
        """
        super().__init__(space, np.zeros((*space.dofs.shape, space.element.size)))
        self.damping: Array = np.zeros((len(space.mesh), space.mesh.dimension, space.mesh.dimension))
        self.coefficients, self.terms = coefficients, terms
        # The rate at which paths are lost to each part, tested with the basis: (cells, nodes, parts).
        # It sums to A 1, but is free of that product's cancellation.
        self.losses = np.zeros((*space.dofs.shape, len(space.mesh.parts)))
        with together(space.comm):
            self._noise = np.concatenate([np.zeros(0), *map(self._add_cells, space.chunks())])
            self.dirichlet, areas = self._add_boundary(absorbing, dirichlet)
            if isinstance(space, StratifiedSpace):
                self._add_strata(space, areas)
        self.transfers = transfers_of(space, coefficients)
        if self.transfers:
            self.blocks += self.transfers.blocks
            self.losses += self.transfers.losses
            self.couplings = self.transfers.couplings()
        areas = space.gather(areas)
        self.prescribed: Mask = areas.any(axis=1)
        # Each part's share of a prescribed unknown. Splitting by area where exits meet leaves no bias.
        self.shares: Array = areas / np.maximum(areas.sum(axis=1, keepdims=True), TINY)

    def _add_cells(self, cells: slice) -> Array:
        """Returns the largest variance in each cell."""
        space, points = self.space, self.space.points(cells)
        diffusion, flow = self.coefficients.at(points, space.mesh.regimes[cells])
        variances = np.einsum("cqii->cqi", diffusion)
        largest = variances.max(axis=(1, 2))
        if (bad := ~np.isfinite(flow + variances) | (variances < -_STRAY * largest[:, None, None])).any():
            cell, point, state = np.argwhere(bad)[0]
            raise InputError(
                f"d{self.coefficients.generator.problem.states[state]} is undefined, or has a negative "
                f"variance, at {self.coefficients.describe(points[cell, point])}. "
                "Correct it, or keep the paths away with an exit or a wall."
            )
        inverse, determinants = inverted(space.jacobians(cells))
        weights = np.abs(determinants) * space.element.weights
        at = Quadrature(space.element, points, weights, *_pulled_back(inverse, diffusion, flow))
        tested = None
        if isinstance(space, StratifiedSpace):
            at, tested = tilted(at, space.off[cells]), space.tested[cells, :, None]
        if isinstance(space, WeightedSpace):
            at = space.tilted(at, cells)
        for term in self.terms:
            self.blocks[cells] += term(at) if tested is None else term(at) * tested
        self.damping[cells] = at.damping
        return largest

    def _add_strata(self, space: StratifiedSpace, areas: Array) -> None:
        """On a stratum its own equation holds, and its own noise decides where values are prescribed."""
        for sheet in space.sheets:
            add_sheet(self.blocks, self.losses, sheet, self.coefficients, self.terms)
        areas[~space.tested, :-1] = 0
        areas[space.dimensions < 0] = np.eye(areas.shape[2])[space.parts[space.dimensions < 0]]

    def is_noisy(self, fluxes: Fluxes, least: float = 0.0) -> Mask:
        """Whether noise crosses each facet, by more than rounding and than that share of its cell's."""
        cells, across = fluxes.facets.cells, (fluxes.noise / fluxes.facets.areas).max(axis=1)
        largest, diameters = self._noise[cells], self.space.mesh.diameters[cells]
        return (across > _ROUNDING * largest * (1 + 1 / diameters)) & (across > least * largest)

    def _add_boundary(self, absorbing: Sequence[PartKind], dirichlet: Mask | None) -> tuple[Mask, Array]:
        """Returns the facets with prescribed values, and their areas by (cell, node, part)."""
        space, mesh = self.space, self.space.mesh
        boundary = self.coefficients.across(space, mesh.facet_parts != INSIDE)
        cells, sides, areas = boundary.facets.cells, boundary.facets.sides, boundary.facets.areas
        parts = mesh.facet_parts[cells, sides]
        kinds = np.array([part.kind for part in mesh.parts])[parts]
        if (breached := self.is_noisy(boundary, _STRAY) & (kinds == PartKind.NATURAL)).any():
            where = self.coefficients.describe(boundary.facets.points[breached][0, 0])
            raise InputError(
                f"Noise carries paths past {where}, "
                "where a rate or the inside of a square root turns negative. Put an exit or a wall there."
            )
        held = self.is_noisy(boundary) & np.isin(kinds, absorbing) if dirichlet is None else dirichlet
        weak = ~held & np.isin(kinds, [PartKind.EXIT, PartKind.TRAP, PartKind.TRUNCATION])
        matrices, extents = outflow(boundary, weak), np.zeros(self.losses.shape)
        np.add.at(self.blocks, cells[weak], matrices)
        np.add.at(self.losses.mT, (cells[weak], parts[weak]), matrices.sum(axis=2))
        on_facets = space.element.on_facet[sides] * areas.sum(axis=1, keepdims=True)
        np.add.at(extents.mT, (cells[held], parts[held]), on_facets[held])
        return held, extents


def _pulled_back(inverse: Array, diffusion: Array, flow: Array) -> tuple[Array, Array]:
    """D and β in reference coordinates. For a straight cell each is one product over all its points."""
    if inverse.shape[1] > 1:
        pulled = np.concatenate([inverse.mT @ diffusion, flow[:, :, None]], axis=2) @ inverse
        return pulled[:, :, :-1], pulled[:, :, -1]
    inverse, size = inverse[:, 0], flow.shape[2] ** 2
    both = (inverse[:, :, None, :, None] * inverse[:, None, :, None, :]).reshape(-1, size, size)
    return (diffusion.reshape(*flow.shape[:2], size) @ both).reshape(diffusion.shape), flow @ inverse
