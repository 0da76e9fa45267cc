"""What one solve works on: a box with its chart, a mesh, and the spaces of two successive degrees."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import INSIDE, TRUNCATION
from fpsolve._errors import SolverError
from fpsolve._fields import Fields
from fpsolve._geometry.background import Sizing
from fpsolve._geometry.coarse import CoarseMesh
from fpsolve._geometry.copies import Copies
from fpsolve._geometry.imported import imported_mesh
from fpsolve._geometry.layout import Layout
from fpsolve._geometry.mesh import Mesh
from fpsolve._geometry.mesher import adapted, coarse_mesh
from fpsolve._model.meshes.simplex import local_facets
from fpsolve._model.symbolic.chart import Chart
from fpsolve._parallel import on_root
from fpsolve._pde.budget import Budget
from fpsolve._pde.fem.space import Space
from fpsolve._pde.regime_fields import folded
from fpsolve._pde.truncation.box import SPACING, Box
from fpsolve._pde.truncation.quasi_potential import SIDES
from fpsolve._pde.truncation.trimming import first_metric, trimmed
from fpsolve._settings import Settings
from fpsolve._supervision import deadline

# The layer along the truncation takes a fifth of the box's radius. It is at least about one first cell thick,
# so that it has an inner side, but leaves the inner half alone.
_LAYER, _LAYER_IN_CELLS, _THICKEST_LAYER = 0.2, 0.9, 0.5
# A domain that looked bounded may go on round a corner. Its box is then widened, to six times in all.
_WIDENING, _MOST_WIDENINGS = 1.8, 3
_LOWEST_DEGREE = 2  # which leaves one below it for the error
_COARSENINGS = 1, 2, 4  # of the first cells, in turn. The graded ones grow by the square.
_ON_A_FACE = 1e-7  # relative; the mesher moves vertices within a face, but for rounding


@dataclass(frozen=True)
class Discretisation:
    box: Box
    chart: Chart
    cut: Mask  # (2, n): the faces of the box that truncate the domain
    high: Space
    low: Space

    @property
    def mesh(self) -> Mesh:
        return self.high.mesh

    @property
    def degree(self) -> int:
        return self.high.element.degree

    def on(self, mesh: Mesh, degree: int) -> Discretisation:
        return replace(self, high=Space(mesh, degree), low=Space(mesh, degree - 1))

    def with_pins(self, pins: Array) -> Discretisation:
        return replace(self, box=replace(self.box, pins=pins))

    def rough_part(self, by_cell: Array) -> Array:
        """What the lower degree cannot express of a function of the higher one."""
        return by_cell - self.high.interpolate(self.low.interpolate(by_cell, self.high), self.low)

    @property
    def inner_bounds(self) -> Array:
        """In solver coordinates. The layer between these and the truncation measures its error."""
        bounds = self.chart.unstretch(self.box.bounds)
        if self.box.ends_beyond_paths:
            return bounds
        thickness = np.maximum(_LAYER * np.abs(bounds), _LAYER_IN_CELLS * SPACING[self.mesh.dimension])
        thickness = np.minimum(thickness, _THICKEST_LAYER * np.abs(bounds))
        return np.where(self.cut, bounds - SIDES * thickness, SIDES * np.inf)

    @property
    def truncation(self) -> Mask:
        """Its facets, by (cell, side)."""
        return self.mesh.facet_parts == self.mesh.parts.index(TRUNCATION)

    @property
    def algebraic_ends(self) -> Mask:
        """The cells at the boundaries of an algebraic axis, where powers that it does not match remain."""
        is_algebraic = any(axis.is_algebraic for axis in self.chart.axes)
        return ((self.mesh.facet_parts != INSIDE) & ~self.truncation).any(axis=1) & is_algebraic

    @cached_property
    def layer(self) -> Mask:
        if not self.box.ends_beyond_paths:
            return (self._depths() > 0).any(axis=1) | self.truncation.any(axis=1)
        on_truncation = self.low.gather(
            (self.truncation @ self.low.element.on_facet)[..., None].astype(float)
        )
        return self.low.spread(on_truncation).any(axis=(1, 2))

    @cached_property
    def nearest_faces(self) -> Indices:
        """For each cell, a face of the box, numbered as in `cut.ravel()`."""
        return self._depths().argmax(axis=1)

    def _depths(self) -> Array:
        centres, inner = self.mesh.corners.mean(axis=1), self.inner_bounds
        return np.hstack([inner[0] - centres, centres - inner[1]])

    def sum_by_face(self, values: Array, cells: Indices | Mask | slice = slice(None)) -> Array:
        """Rows that belong to some cells, summed over the cells nearest to each face, on all ranks."""
        sums = np.zeros((self.cut.size, *values.shape[1:]))
        np.add.at(sums, self.nearest_faces[cells], values)
        return self.high.total(sums)

    def fields(self, space: Space, values: Mapping[str, Array], densities: Collection[str] = ()) -> Fields:
        """`values` are by cell (cells, nodes), and `densities` names those that are densities."""
        mesh, element, boundaries = self.mesh, space.element, {}
        for name in dict.fromkeys(part.name for part in mesh.parts):
            numbers = [k for k, part in enumerate(mesh.parts) if part.name == name]
            if any(mesh.touches(mesh.parts[k]) for k in numbers):
                boundaries[name] = np.argwhere(np.isin(mesh.facet_parts, numbers))
        if isinstance(mesh, Copies):
            values, densities, boundaries = folded(mesh, values, densities, boundaries)
            space = Space(mesh.base, element.degree)
        cells = space.comm, self.chart, element.degree, element.nodes, space.nodes
        densities = frozenset(values).intersection(densities)
        return Fields(*cells, dict(values), densities, boundaries, vertices=space.mesh.vertex_numbers)


class OverBudgetError(SolverError):
    """Even the first mesh of a box has too many unknowns."""


def discretise(
    region: Region, box: Box, settings: Settings, degree: int | None = None, is_smooth: bool = False
) -> Discretisation:
    """With the first mesh. Given a `mesh_size` it is uniform, with cells of that fraction of the box.

    What is not given makes way for the budget: first the degree, and then the size of the cells.
    """
    budget = Budget.of_meshes(settings, len(box.scale), is_smooth)
    is_fixed = degree or settings.degree or settings.mesh_size
    degrees = [degree or budget.degree] if is_fixed else range(budget.degree, _LOWEST_DEGREE - 1, -1)
    cells = math.inf
    for coarsening in _COARSENINGS:
        first, mesh = _first_mesh(region, box, settings, coarsening, degrees[-1])
        before, cells = cells, settings.comm.allreduce(len(mesh))
        for each in (each for each in degrees if budget.least_unknowns(cells, each) <= budget.unknowns):
            if (high := Space(mesh, each)).unknowns <= budget.unknowns:
                return Discretisation(*first, high, Space(mesh, each - 1))
        if degree or settings.mesh_size or region.generator.problem.mesh or not cells < before:
            break
    raise _over_budget(budget, settings, cells)


def _over_budget(budget: Budget, settings: Settings, cells: float) -> OverBudgetError:
    remedy = "give a larger --mesh-size" if settings.mesh_size else "use --method paths"
    remedy = f"lower --degree, or {remedy}" if settings.degree else f"or {remedy}"
    return OverBudgetError(
        f"the first mesh has {cells:,.0f} cells, too many for the budget of {budget.limit}. "
        f"Raise it, {remedy}."
    )


def _first_mesh(
    region: Region, box: Box, settings: Settings, coarsening: float, degree: int
) -> tuple[tuple[Box, Chart, Mask], Mesh]:
    """A mesh that could not fit the budget at this degree is refused before it is made."""
    chart, cut = box.chart(region.generator), np.zeros(box.bounds.shape, dtype=bool)
    domain, n = region.meshed.domain, len(box.scale)
    surfaces = domain.seen_in(chart, region.start_state)
    comm, mesh_size, budget = settings.comm, settings.mesh_size, Budget.of_meshes(settings, n)

    def halved(mesh: Mesh, times: int) -> Mesh:
        cells = comm.allreduce(len(mesh)) * 2.0 ** (n * times)
        if times and budget.least_unknowns(cells, degree) > budget.unknowns:
            raise _over_budget(budget, settings, cells)
        for _ in range(times):
            deadline.check()
            mesh = mesh.halved()
        return mesh

    if given := region.generator.problem.mesh:
        mesh = Mesh.from_coarse(comm, imported_mesh(given, chart), surfaces)
        largest = mesh_size * np.ptp(chart.unstretch(box.bounds)) if mesh_size else np.inf
        while comm.allreduce(mesh.diameters.max(initial=0), MPI.MAX) > largest:
            mesh = halved(mesh, 1)
        return (box, chart, cut), mesh
    guide = box.cover or box.barrier
    # Only a box without knees is widened, so the chart stays the same.
    for widenings in range(_MOST_WIDENINGS + 1):
        deadline.check()
        bounds, seed = chart.unstretch(box.bounds), None if region.is_nonlocal else chart.unstretch(box.seed)
        sizing, halvings = _sizing(box, chart, bounds, mesh_size)
        sizing = replace(sizing, spacing=coarsening * sizing.spacing, sizes=coarsening**2 * sizing.sizes)
        coarse = on_root(comm, lambda: coarse_mesh(domain, surfaces, bounds, sizing, seed))  # noqa: B023
        cut = _cut_faces(coarse, coarse.facet_parts, bounds)
        if box.stretched.any() or not cut.any() or widenings == _MOST_WIDENINGS:
            break
        box = replace(box, bounds=box.scaled(np.where(cut, _WIDENING, 1)))
    if guide and not mesh_size:
        metric = partial(first_metric, guide, chart, coarsening)
        coarse = on_root(
            comm, lambda: trimmed(adapted(coarse, surfaces, metric, is_far=True) or coarse, box, chart)
        )
    mesh = Mesh.from_coarse(comm, coarse, surfaces)
    if region.is_nonlocal:
        mesh = Copies(mesh, layout := Layout.of(region, chart, coarse, surfaces))
        cut = _cut_faces(coarse, layout.facet_parts.max(axis=0), bounds)
    return (box, chart, cut), halved(mesh, halvings)


def _sizing(box: Box, chart: Chart, bounds: Array, mesh_size: float | None) -> tuple[Sizing, int]:
    """The sizes of the coarse cells, and how often to halve them afterwards."""
    spacing, n = SPACING[len(box.scale)], len(box.scale)
    if mesh_size:
        wanted = mesh_size * np.ptp(bounds, axis=0).max()
        halvings = max(0, int(np.log2(spacing / wanted)))
        return Sizing(wanted * 2**halvings, np.zeros((0, n)), np.zeros(0)), halvings
    if box.cover:  # which asks for its own sizes afterwards
        return Sizing(2 * spacing, np.zeros((0, n)), np.zeros(0)), 0
    centres = np.reshape([each.centre for each in box.level_sets], (-1, n))
    steps = np.reshape([each.finest for each in box.level_sets], (-1, n))
    points = chart.unstretch(centres)
    return Sizing(spacing, points, spacing * (chart.unstretch(centres + steps) - points).min(axis=1)), 0


def _cut_faces(coarse: CoarseMesh, facet_parts: Indices, bounds: Array) -> Mask:
    cells, sides = np.nonzero(facet_parts == coarse.parts.index(TRUNCATION))
    facets = np.take_along_axis(coarse.cells[cells], local_facets(bounds.shape[1])[sides], axis=1)
    return np.isclose(coarse.vertices[facets].mean(axis=1)[:, None], bounds, rtol=_ON_A_FACE).any(axis=0)
