"""The matrix of -L, kept cell by cell. Exit problems solve with it, and densities with its transpose.

    a(u, v) = ∫ ∇v·D∇u - v β·∇u  +  ∫_Γ (β·n)₊ u v  +  s(u, v)

Γ is where a path is lost by drift alone: exits that no noise crosses (Fichera's condition), and the
truncation. Where noise crosses an exit, values are prescribed. Elsewhere the flux is zero.
The stabilisation s damps the highest degree in cells where drift dominates. It vanishes at the
order of the method, conserves mass, and adds no noise to the model.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._dynamics.generator import Generator
from fpsolve._errors import InputError
from fpsolve._model.meshes.simplex import inverted
from fpsolve._model.symbolic.chart import Chart
from fpsolve._parallel import together
from fpsolve._pde.fem.space import Facets, Space

_DAMPING = 0.3
_ONSET = 2.0  # the Péclet number between nodes at which it is half on


# Times and weights, for a sum of the coefficients at several times.
Blend = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Crossings:
    """How the process meets some facets. Arrays run over (facet, point, ...)."""

    facets: Facets
    conormals: Array  # D n dS
    outflow: Array  # β·n dS

    def leak(self) -> Array:
        """∫ (β·n)₊ v."""
        return np.einsum("fq,fqi->fi", np.maximum(self.outflow, 0), self.facets.values)


class Operator:
    def __init__(
        self,
        space: Space,
        generator: Generator,
        chart: Chart,
        blend: Blend = ((0.0, 1.0),),
        absorbing: tuple[str, ...] = ("exit",),
        held: Mask | None = None,
    ) -> None:
        """`absorbing` are the kinds of boundary that stop a path which noise carries there.

        `held` overrides which facets of the boundary then get prescribed values.
        """
        self.space, self.generator, self.chart, self._blend = space, generator, chart, blend

        mesh, size = space.mesh, space.element.size
        self.matrices = np.empty((len(mesh), size, size))
        self._noise = np.empty(len(mesh))
        with together(space.comm):
            for cells in space.chunks():
                self.matrices[cells] = self._cell_matrices(cells)
            self._set_boundary(absorbing, held)
        areas = space.gather(self._held)
        self.prescribed: Mask = areas.any(axis=1)
        # Each part's share of a prescribed unknown. Splitting by area where exits meet leaves no bias.
        self.shares: Array = areas / np.maximum(areas.sum(axis=1, keepdims=True), 1e-300)

    def apply(self, by_cell: Array, transposed: bool = False) -> Array:
        return (self.matrices.mT if transposed else self.matrices) @ by_cell

    def times(self, owned: Array, transposed: bool = False) -> Array:
        return self.space.gather(self.apply(self.space.spread(owned), transposed))

    def leaks(self, values: Array) -> Array:
        """∫_Γ (β·n)₊ g v by cell, where `values` (parts, columns) gives g on each part."""
        loads = np.zeros((*self.space.dofs.shape, values.shape[1]))
        np.add.at(loads, self._leaking_cells, self._leak[..., None] * values[self._leaking_parts, None])
        return loads

    def crossings(self, chosen: Mask) -> Crossings:
        facets = self.space.facets(chosen)
        diffusion, flow = self._coefficients(facets.points)
        conormals = np.einsum("fqij,fqj->fqi", diffusion, facets.normals)
        return Crossings(
            facets, np.nan_to_num(conormals), np.nan_to_num((flow * facets.normals).sum(axis=-1))
        )

    def _coefficients(self, points: Array) -> tuple[Array, Array]:
        if len(self._blend) == 1:
            return self.generator.at(self.chart, points, self._blend[0][0])
        times, weights = np.array(self._blend).T
        diffusions, flows = zip(*(self.generator.at(self.chart, points, t) for t in times), strict=True)
        diffusion = np.tensordot(weights, diffusions, 1)
        # A negative weight must not turn the noise negative.
        negative = (np.einsum("...ii->...i", diffusion) < 0).any(axis=-1)
        diffusion[negative] = 0
        return diffusion, np.tensordot(weights, flows, 1)

    def _cell_matrices(self, cells: slice) -> Array:
        space, element = self.space, self.space.element
        points = space.points(cells)
        diffusion, flow = self._coefficients(points)
        variances = np.einsum("cqii->cqi", diffusion)
        self._noise[cells] = variances.max(axis=(1, 2))
        self._refuse_undefined(points, variances, flow, self._noise[cells])

        inverse, determinants = inverted(space.jacobians(cells))
        weights = np.abs(determinants) * element.weights
        pulled = np.concatenate([inverse.mT @ diffusion, flow[:, :, None]], axis=2) @ inverse
        matrices = (pulled * weights[..., None, None]).reshape(len(points), -1) @ element.products
        damping = (
            _damping(pulled[:, :, :-1], pulled[:, :, -1], weights, element.degree) / element.weights.sum()
        )
        matrices += _DAMPING * damping.reshape(len(points), -1) @ element.roughness
        return matrices.reshape(-1, element.size, element.size)

    def _refuse_undefined(self, points: Array, variances: Array, flow: Array, largest: Array) -> None:
        bad = ~np.isfinite(flow + variances) | (variances < -1e-6 * largest[:, None, None])
        if bad.any():
            cell, point, state = np.argwhere(bad)[0]
            where = self.generator.describe(
                self.generator.chart.to_solver(self.chart.to_user(points[cell, point]))
            )
            raise InputError(
                f"d{self.generator.problem.states[state]} is undefined, or has a negative variance, "
                f"at {where}. Correct it, or keep the paths away with an exit or a wall."
            )

    def _set_boundary(self, absorbing: tuple[str, ...], held: Mask | None) -> None:
        mesh, element = self.space.mesh, self.space.element
        kinds = np.array([part.kind for part in mesh.parts])
        boundary = self.crossings(mesh.facet_parts != INSIDE)
        facets = boundary.facets
        parts = mesh.facet_parts[facets.cells, facets.sides]
        areas = np.linalg.norm(facets.normals, axis=-1)
        across = ((boundary.conormals * facets.normals).sum(axis=-1) / areas**2).max(axis=1)
        rounding = 1e-13 * self._noise[facets.cells] * (1 + 1 / mesh.diameters[facets.cells])
        noisy = across > rounding
        self._refuse_breach(
            boundary, noisy & (kinds[parts] == "natural") & (across > 1e-6 * self._noise[facets.cells])
        )

        self.held_facets = held = noisy & np.isin(kinds[parts], absorbing) if held is None else held
        self._held = np.zeros((*self.space.dofs.shape, len(kinds)))
        extents = element.on_facet[facets.sides[held]] * areas[held].sum(axis=1, keepdims=True)
        np.add.at(self._held.mT, (facets.cells[held], parts[held]), extents)

        leaking = ~held & np.isin(kinds[parts], ["exit", "trap", "truncation"])
        self._leaking_cells, self._leaking_parts = facets.cells[leaking], parts[leaking]
        self._leak = boundary.leak()[leaking]
        values, outflow = facets.values[leaking], np.maximum(boundary.outflow[leaking], 0)
        np.add.at(self.matrices, self._leaking_cells, values.mT @ (outflow[..., None] * values))

    def _refuse_breach(self, boundary: Crossings, breached: Mask) -> None:
        if breached.any():
            point = self.chart.to_user(boundary.facets.points[breached][0, 0])
            raise InputError(
                f"Noise carries paths past {self.generator.describe(self.generator.chart.to_solver(point))}, "
                "where a rate or the inside of a square root turns negative. Put an exit or a wall there."
            )


def _damping(diffusion: Array, flow: Array, weights: Array, degree: int) -> Array:
    """∫ τ ββ' over each cell, in reference coordinates."""
    speed = np.sqrt(np.einsum("cqa,cqa->cq", flow, flow)) + 1e-300
    direction = flow / speed[..., None]
    along = np.einsum("cqa,cqa->cq", direction, np.einsum("cqab,cqb->cqa", diffusion, direction))
    share = (speed / np.hypot(speed, _ONSET * degree * along)) ** 4
    return (direction * (share * speed * weights / degree)[..., None]).mT @ direction
