"""A space whose unknowns on an absorbing face, edge or corner obey the generator restricted to it.

Solutions of the backward equation are continuous up to such a stratum, so the trial functions stay as they
are. A test function, and so a density, lives on the stratum of its node alone. The matrix is then block
triangular: the solution is carried up from the corners, and mass flows down to them.

Under square-root noise a density does not vanish at the face on which it is absorbed, but the basis functions
left to it do. So they are divided by ω, which is linear in each cell, 0 on the face and 1 at all other
vertices. On a line that is Galerkin's method in the speed measure. It turns the form into

    ∫ (∇v·D∇u - v (β + D∇ω/ω)·∇u) / ω,

whose adjoint solution is smooth, even where the mean time goes as r log r.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from fpsolve._arrays import ROUNDING, TINY, Array, Indices, Mask
from fpsolve._dynamics.domain.limits import snapped
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._geometry.coarse import members
from fpsolve._geometry.strata import Strata
from fpsolve._model.meshes.simplex import barycentric
from fpsolve._model.symbolic.chart import Chart
from fpsolve._pde.fem.element import Element, element
from fpsolve._pde.fem.sheets import Sheet, tilt
from fpsolve._pde.fem.space import Facets, Space


class StratifiedSpace(Space):
    """`weights`, `load` and `point_masses` are those of the inside. The `sheets` have the rest."""

    def __init__(self, plain: Space, strata: Strata) -> None:
        vars(self).update(vars(plain), nodes=plain.nodes)
        self.plain, self.strata, mesh, n = plain, strata, plain.mesh, plain.mesh.dimension
        self._entities = mesh.coarse_cells[:, None], mesh.coarse_entities()
        of_nodes = self.element.on_facet.T.dot(-(2 ** np.arange(n + 1))) + len(members(n)) - 1
        self._of_nodes = of_nodes
        self.dimensions = strata.dimensions[self._entities][:, of_nodes]  # by (cell, node)
        self.parts = strata.parts[self._entities][:, of_nodes]
        self.tested = self.dimensions == n
        self._on = strata.on[self._entities]
        self.off = self._off(np.arange(len(mesh)), len(members(n)) - 1)
        self._tilts = tilt(self.off, self.element.points)[0]
        self.weights = plain.weights / self._tilts
        self.sheets = tuple(self._sheet(d) for d in range(n) if (strata.dimensions == d).any())

    def _off(self, cells: Indices, entities: Indices | int) -> Mask:
        n, coarse, own = self.mesh.dimension, *self._entities
        fading = self.strata.fading[coarse[cells, 0], own[cells, entities]]
        return ~(self._on[cells[:, None], 2 ** np.arange(n + 1)] & fading[:, None])

    def _sheet(self, d: int) -> Sheet:
        n, strata = self.mesh.dimension, self.strata
        has, parts = members(n), strata.parts[self._entities]
        # An entity is counted through the facets of the boundary around it, of which an edge has two.
        around = (self.mesh.facet_parts != INSIDE).astype(float) @ ~has.T
        chosen = (strata.dimensions[self._entities] == d) & (has.sum(axis=1) == d + 1) & (around > 0)
        cells, entities = np.nonzero(chosen)
        vertices = np.argsort(~has, axis=1, kind="stable")[entities, : d + 1]
        nodes = _nodes_of_entities(self.element, d)[entities]
        facets = entities[:, None] - 2**vertices
        return Sheet(
            element(d, self.element.degree) if d else None,
            cells,
            nodes,
            self.dimensions[cells[:, None], nodes] == d,
            self.nodes[cells[:, None], nodes],
            self.nodes[cells, : n + 1].mean(axis=1, keepdims=True),
            self._on[cells, entities],
            np.take_along_axis(self._off(cells, entities), vertices[..., None], axis=1),
            around[cells, entities] / (n - d),
            np.where(
                strata.dimensions[self._entities][cells[:, None], facets] == d,
                parts[cells[:, None], facets],
                INSIDE,
            ),
            strata,
        )

    def node_states(self, chart: Chart) -> Array:
        return snapped(chart.to_user(self.nodes), self.strata.limits, self._on[:, self._of_nodes])

    def facets(self, chosen: Mask) -> Facets:
        facets = self.plain.facets(chosen)
        tilts = tilt(self.off[facets.cells], self.element.facet_points[facets.sides])[0]
        tests = facets.values * self.tested[facets.cells, None] / np.maximum(tilts, ROUNDING)[..., None]
        return replace(facets, tests=tests)

    def load(self, at_points: Array, cells: slice = slice(None)) -> Array:
        return super().load(at_points, cells) * self.tested[cells, :, None]

    def mass(self, by_cell: Array) -> Array:
        loads = super().mass(by_cell) * self.tested[..., None]
        for sheet in self.sheets:
            sheet.add_load(loads, sheet.trace(by_cell))
        return loads

    def mass_times(self, owned: Array) -> Array:
        by_cell = self.spread(owned)
        loads = super().mass(by_cell * self.tested[..., None])
        for sheet in self.sheets:
            sheet.add_load(loads, sheet.density(by_cell), tests=False)
        return self.gather(loads)

    def gram_times(self, owned: Array) -> Array:
        by_cell = self.spread(owned)
        loads = super().mass(by_cell * self.tested[..., None]) * self.tested[..., None]
        for sheet in self.sheets:
            sheet.add_load(loads, sheet.density(by_cell))
        return self.gather(loads)

    def mass_matrices(self) -> Array:
        blocks = super().mass_matrices() * self.tested[..., None]
        for sheet in self.sheets:
            sheet.add_matrices(blocks, sheet.values.T @ (sheet.weights[..., None] * sheet.values))
        return blocks

    def point_masses(self, density: Array) -> Array:
        return super().point_masses(density * self.tested[..., None])

    def integrals(self, by_cell: Array) -> Array:
        return super().integrals(by_cell * self.tested[..., None]) + self.resting(by_cell)

    def resting(self, by_cell: Array) -> Array:
        masses = [np.einsum("cq,cqk->k", sheet.weights, sheet.density(by_cell)) for sheet in self.sheets]
        return self.total(sum(masses, np.zeros(by_cell.shape[2])))

    def norms(self, by_cell: Array) -> Array:
        norms = super().norms(by_cell * self.tested[..., None])
        for sheet in self.sheets:
            np.add.at(
                norms, sheet.cells, np.einsum("cq,cqk->ck", sheet.weights, np.abs(sheet.density(by_cell)))
            )
        return norms

    def interpolate_density(self, by_cell: Array, source: Space) -> Array:
        assert isinstance(source, StratifiedSpace)
        result = np.zeros((*self.dofs.shape, by_cell.shape[2]))
        for d in range(self.mesh.dimension + 1):
            own = self.interpolate(by_cell * (source.dimensions == d)[..., None], source)
            result += own * (self.dimensions == d)[..., None]
        return result

    def drawn(self, by_cell: Array) -> Array:
        """The mass on the strata becomes a ridge within the cells along them."""
        plain, reference, vertices = self.plain, self.element, self.mesh.dimension + 1
        inside, tilted = by_cell * self.tested[..., None], ~self.off.all(axis=(1, 2))
        gram = reference.values.T * reference.weights
        projection = np.linalg.solve(gram @ reference.values, gram)
        inside[tilted] = projection @ (reference.values @ inside[tilted] / self._tilts[tilted, :, None])
        hats = barycentric(reference.nodes)
        for sheet in self.sheets:
            pooled, d = np.zeros_like(by_cell), sheet.off.shape[1] - 1
            sheet.add_load(pooled, sheet.density(by_cell), tests=False)
            along = (self.dimensions[:, :vertices] <= d) & self._on[:, 2 ** np.arange(vertices)].any(axis=2)
            shapes = hats * ((along @ hats.T) ** max(reference.degree - 2, 0))[..., None]
            sums = np.zeros((*self.dofs.shape, 1 + by_cell.shape[2]))
            sums[:, :vertices, 0] = np.einsum("ci,civ->cv", plain.weights @ reference.values, shapes)
            sums[:, :vertices, 1:] = hats.T @ pooled
            sums = self.spread(self.gather(sums))[:, :vertices]
            inside += shapes @ (sums[..., 1:] * along[..., None] / np.maximum(sums[..., :1], TINY))
        return inside


def stratified(space: Space, strata: Strata | None) -> Space:
    return StratifiedSpace(space, strata) if strata else space


@cache
def _nodes_of_entities(reference: Element, d: int) -> Indices:
    """For each entity of the dimension d, the cell's nodes that are those of the element on it."""
    has, weights = members(reference.dimension), barycentric(reference.nodes)
    own = barycentric(element(d, reference.degree).nodes) if d else np.ones((1, 1))
    found = np.zeros((len(has), len(own)), dtype=np.int64)
    for entity in np.flatnonzero(has.sum(axis=1) == d + 1):
        found[entity] = np.abs(own[:, None] - weights[:, has[entity]]).sum(axis=2).argmin(axis=1)
    return found
