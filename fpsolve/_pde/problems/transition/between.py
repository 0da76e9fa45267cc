"""The operator Ã of paths that stop in the sets, and the sources S_i of those that leave each.

Both are cut from the matrix A of the whole domain, cell by cell. Ã has the cells between the sets, and takes
a set's surface as an exit: with prescribed values where noise crosses it, and elsewhere with the outflow term
W = ∫ (β·n)₊ u v (Fichera). S_i is W on set i, less all that A has within that set or jumps into it. So

    Ã = A + Σ_i S_i    on the unknowns that are free,

and for a stationary density p, S_i' p is the flux out of set i in variational form (Babuška and Miller 1984,
Int. J. Numer. Methods Eng. 20, 1085). It has the full order, which a derivative of p on the surface has not.
"""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._dynamics.domain.sets import unvisited
from fpsolve._dynamics.domain.surfaces import INSIDE, PartKind
from fpsolve._errors import InputError
from fpsolve._model.parse.names import quoted
from fpsolve._parallel import together
from fpsolve._pde.fem.coefficients import Fluxes
from fpsolve._pde.fem.matrix import CellMatrix
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.fem.terms import outflow
from fpsolve._pde.problems.transition.sets import BETWEEN, Sets
from fpsolve._pde.solvers.pinned import Solution


class Between(Operator):
    """Ã, in the space of the whole domain. The unknowns within the sets count as prescribed.

    `shares` and `arrivals` have a column for each set. The latter are the loads of the committors: the rate
    at which drift and jumps carry paths into that set, tested with the basis.
    """

    def __init__(self, whole: Operator, sets: Sets) -> None:
        space = whole.space
        self.whole, self.sets, self.coefficients = whole, sets, whole.coefficients
        self.is_between = (sets.cells == BETWEEN)[:, None, None]
        CellMatrix.__init__(self, space, whole.blocks * self.is_between, whole.damping * self.is_between)
        self.arrivals = np.zeros((*space.dofs.shape, len(sets.names)))
        with together(space.comm):
            surfaces = self.coefficients.across(space, sets.facets != BETWEEN)
            cells, sides = surfaces.facets.cells, surfaces.facets.sides
            faced, is_held = sets.facets[cells, sides], whole.is_noisy(self._exact(surfaces))
            is_seam = space.mesh.facet_parts[cells, sides] == INSIDE
            self._check(surfaces, faced, is_held)
        # Across the ends of a period, the whole operator has the outflow already.
        is_weak = is_seam & ~is_held
        self._outflow = cells[is_weak], faced[is_weak], outflow(surfaces, is_weak)
        np.add.at(self.blocks, cells[is_weak], self._outflow[2])
        np.add.at(self.arrivals.mT, self._outflow[:2], self._outflow[2].sum(axis=2))
        self.crossings = sets.pieces[cells], faced, is_held, surfaces.flow

        # The rate of jumps from one set straight into another, in the same layout.
        self.leaps, self.transfers = np.zeros(self.arrivals.shape), copy(whole.transfers)
        if self.transfers and (pairs := whole.couplings):
            self._ends = sets.cells[pairs.rows], pairs.halo.borrowed(sets.cells)[pairs.columns]
            first, last = self._ends
            self.couplings = pairs.only((first == BETWEEN) & (last == BETWEEN))
            entering = (last != BETWEEN) & (first != last)
            np.add.at(
                self.leaps.mT, (pairs.rows[entering], last[entering]), -pairs.blocks[entering].sum(axis=2)
            )
            self.arrivals += self.leaps * self.is_between
            self.leaps *= ~self.is_between
            self.transfers.spills = self.transfers.spills * self.is_between
            # A held unknown stands for its set, so a period's penalty cancels there and is no load.
            nodes = space.element.on_facet[sides].argmax(axis=1)
            for cell, number, node in np.column_stack([cells, faced, nodes])[is_held & ~is_seam]:
                self.blocks[cell, :, node] -= self.arrivals[cell, :, number]
                self.arrivals[cell, :, number] = 0
        self.losses = np.dstack([whole.losses * self.is_between, self.arrivals])
        self._prescribe(cells[is_held], sides[is_held])

    def _prescribe(self, cells: Indices, sides: Indices) -> None:
        """The unknowns on these facets, and those that no cell between the sets has."""
        space, sets, numbers = self.space, self.sets, np.arange(len(self.sets.names))
        within = np.broadcast_to(sets.cells[:, None, None] == numbers, self.arrivals.shape).astype(float)
        held = np.zeros(within.shape)
        np.add.at(held.mT, (cells, sets.facets[cells, sides]), space.element.on_facet[sides])
        is_free = space.gather(self.is_between * np.ones((*space.dofs.shape, 1))) > 0
        inner, outer = space.gather(within) > 0, space.gather(held) > 0
        closures = (inner | outer).astype(float)
        shared = space.dot(closures, closures)
        for k in np.flatnonzero(np.diagonal(shared) == 0).tolist():
            raise unvisited(sets.names[k])
        for one, other in np.argwhere(np.triu(shared, 1)):
            raise _touching(sets, one, other)
        self.shares = (outer | inner & ~is_free).astype(float)
        self.prescribed = self.shares.any(axis=1)

    def _exact(self, fluxes: Fluxes) -> Fluxes:
        """With the normals of the surfaces themselves, since noise along a curved one crosses its facets."""
        facets, surfaces = fluxes.facets, self.space.mesh.surfaces
        if not self.space.mesh.is_curved[facets.cells].any():
            return fluxes
        with np.errstate(all="ignore"):
            slopes = np.linalg.norm(gradients := surfaces.gradients(facets.points), axis=-1)
            distances = np.nan_to_num(np.abs(surfaces.values(facets.points)) / slopes, nan=np.inf).max(axis=1)
            own = np.arange(len(distances)), slice(None), distances.argmin(axis=1)
            normals = gradients[own] * (facets.areas / slopes[own])[..., None]
        is_curved = self.space.mesh.is_curved[facets.cells, None, None] & np.isfinite(normals)
        return self.coefficients.through(
            self.space, replace(facets, normals=np.where(is_curved, normals, facets.normals))
        )

    def _check(self, surfaces: Fluxes, faced: Indices, is_held: Mask) -> None:
        mesh, facets = self.space.mesh, surfaces.facets
        parts, own = mesh.facet_parts[facets.cells, facets.sides], self.sets.cells[facets.cells]
        for k in np.flatnonzero(own != BETWEEN):
            raise _touching(self.sets, own[k], faced[k])
        for k in np.flatnonzero(parts != INSIDE):
            if (kind := mesh.parts[parts[k]].kind) != PartKind.PERIODIC and not (
                kind == PartKind.WALL and is_held[k]
            ):
                where = self.coefficients.describe(facets.points[k, 0])
                raise InputError(
                    f"[exits] {self.sets.names[faced[k]]}: at {where} this set only touches the end of the "
                    "domain, where paths jump or have no noise across it. Let it reach into the domain."
                )

    def residuals(self, solution: Solution, loads: Array) -> Array:
        """f - Ã u by cell, without adding the two parts of u."""
        found = (
            loads - self.blocks @ solution.variation - solution.level * self.losses.sum(axis=2, keepdims=True)
        )
        return found - self.couplings.beside(solution.variation, solution.level) if self.couplings else found

    def source(self, number: int, by_cell: Array, transposed: bool = False) -> Array:
        """The product with S_i."""
        found, within = np.zeros(by_cell.shape), self.sets.cells == number
        cells, faced, matrices = self._outflow
        own, matrices = self.whole.blocks[within], matrices[faced == number]
        found[within] = -(own.mT if transposed else own) @ by_cell[within]
        np.add.at(found, cells[faced == number], matrices @ by_cell[cells[faced == number]])
        if pairs := self.whole.couplings:
            first, last = self._ends
            found -= pairs.only((last == number) | (first == number) & (last == BETWEEN)).apply(
                by_cell, transposed
            )
        return found


def _touching(sets: Sets, first: int, second: int) -> InputError:
    names = (quoted(sets.names[k]) for k in sorted([first, second]))
    return InputError(
        "[exits]: the sets {} and {} overlap or touch. Leave a gap between them.".format(*names)
    )
