"""Where to solve: a box in natural coordinates, the chart that suits it, and its first mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace

from mpi4py import MPI  # isort: skip

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._dynamics.domain.rays import FARTHEST_LOG
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import TRUNCATION
from fpsolve._geometry.background import Sizing
from fpsolve._geometry.coarse import CoarseMesh
from fpsolve._geometry.imported import imported_mesh
from fpsolve._geometry.mesh import Mesh
from fpsolve._geometry.mesher import coarse_mesh
from fpsolve._model.meshes.simplex import local_facets
from fpsolve._model.symbolic.chart import Chart
from fpsolve._parallel import on_root
from fpsolve._pde.truncation.quasi_potential import Spread

SPACING = {1: 1.0, 2: 1.6, 3: 2.2}
_WIDEST = {1: 60.0, 2: 14.0, 3: 11.0}  # past this half-width the knee is tightened, in place of more cells
_KNEES = (5.0, 3.0, 2.0, 1.4, 1.0)
_GROWTH = (1.5, 2.2, 6.0, 30.0, 1e3, 1e5, 1e8, 1e12, 1e20)
SIDES = np.array([[-1.0], [1.0]])


@dataclass(frozen=True)
class Layout:
    centre: Array
    scale: Array
    box: Array  # (2, n)
    stretched: Mask  # which axes have a knee
    spreads: tuple[Spread, ...]  # where the paths are expected
    pins: Array  # a point in each well
    seed: Array  # a point of the domain
    growths: Array  # (2, n): how often each face has been moved out

    @property
    def radii(self) -> Array:
        return np.abs(self.box - self.centre) / self.scale

    def chart(self, region: Region) -> Chart:
        widest, knees = _WIDEST[len(self.scale)], np.array(_KNEES)[:, None]
        fits = knees * np.arcsinh(self.radii.max(axis=0) / knees) <= widest
        knee = np.where(fits.any(axis=0), knees[fits.argmax(axis=0), 0], _KNEES[-1])
        return region.generator.stretched(self.centre, self.scale, knee * self.stretched)

    def limits(self, region: Region) -> Array:
        """How far the faces may go before floating point gives out."""
        logs = region.generator.chart.logarithmic
        upward = np.array([axis.kind == "log" for axis in region.generator.chart.axes])
        far = np.where(logs, 1e6, 1e60 * self.scale)
        return np.array(
            [self.centre - far, np.where(upward, np.maximum(100.0, self.box[1]), self.centre + far)]
        )

    def grown(self, region: Region, faces: Mask) -> Layout:
        factors = np.array(_GROWTH)[np.minimum(self.growths, len(_GROWTH) - 1).astype(int)]
        # Going up a log axis multiplies the state, so smaller steps suffice.
        factors[1] = np.where(
            region.generator.chart.logarithmic, np.minimum(np.sqrt(factors[1]), 2), factors[1]
        )
        # A state stops being resolved at e^-200, so a moment's divergence must get its chance before.
        resolved = self.box[0] > 1 - FARTHEST_LOG
        limits = self.limits(region)
        limits[0] = np.where(region.generator.chart.logarithmic & resolved, -FARTHEST_LOG, limits[0])
        box = np.clip(self.centre + (self.box - self.centre) * np.where(faces, factors, 1), *limits)
        return replace(
            self, box=box, stretched=self.stretched | faces.any(axis=0), growths=self.growths + faces
        )


def stretched(chart: Chart, u: Array) -> Array:
    """The natural coordinates of points in solver ones."""
    return np.stack([axis.stretch(u[..., i])[0] for i, axis in enumerate(chart.axes)], axis=-1)


def unstretched(chart: Chart, s: Array) -> Array:
    """The solver coordinates of points in natural ones."""
    return np.stack([axis.unstretch(s[..., i]) for i, axis in enumerate(chart.axes)], axis=-1)


@dataclass(frozen=True)
class Site:
    """A layout with its chart and a mesh."""

    layout: Layout
    chart: Chart
    mesh: Mesh
    cut: Mask  # (2, n): the faces of the box that truncate the domain

    @property
    def inner_box(self) -> Array:
        """In solver coordinates. What lies between this and the truncation measures its error."""
        box = unstretched(self.chart, self.layout.box)
        band = np.minimum(np.maximum(0.2 * np.abs(box), 0.9 * SPACING[box.shape[1]]), 0.5 * np.abs(box))
        return np.where(self.cut, box - SIDES * band, SIDES * np.inf)


def build(region: Region, layout: Layout, comm: MPI.Intracomm, mesh_size: float | None) -> Site:
    """The first mesh. With a `mesh_size` it is uniform, with cells of that fraction of the box."""
    for _ in range(4):
        chart = layout.chart(region)
        surfaces = region.domain.seen_in(chart, region.start_state)
        box = unstretched(chart, layout.box)
        sizing, halvings = _sizing(layout, chart, box, mesh_size)
        if given := region.generator.problem.mesh:
            mesh = Mesh.from_coarse(comm, imported_mesh(given, chart), surfaces)
            while mesh_size and comm.allreduce(mesh.diameters.max(initial=0), MPI.MAX) > mesh_size * np.ptp(
                box
            ):
                mesh = mesh.halved()
            return Site(layout, chart, mesh, box > np.inf)
        seed = unstretched(chart, layout.seed)
        coarse = on_root(comm, lambda: coarse_mesh(region.domain, surfaces, box, sizing, seed))  # noqa: B023
        cut = _cut_faces(coarse, box)
        # A domain that looked bounded may go on round a corner.
        if layout.stretched.any() or not cut.any():
            break
        layout = replace(layout, box=layout.centre + (layout.box - layout.centre) * np.where(cut, 1.8, 1))
    mesh = Mesh.from_coarse(comm, coarse, surfaces)
    for _ in range(halvings):
        mesh = mesh.halved()
    return Site(layout, chart, mesh, cut)


def _sizing(layout: Layout, chart: Chart, box: Array, mesh_size: float | None) -> tuple[Sizing, int]:
    spacing, n = SPACING[box.shape[1]], box.shape[1]
    if mesh_size:
        wanted = mesh_size * np.ptp(box, axis=0).max()
        halvings = max(0, int(np.log2(spacing / wanted)))
        return Sizing(wanted * 2**halvings, np.zeros((0, n)), np.zeros(0)), halvings
    centres = np.reshape([spread.centre for spread in layout.spreads], (-1, n))
    steps = np.reshape([spread.finest for spread in layout.spreads], (-1, n))
    points = unstretched(chart, centres)
    return Sizing(spacing, points, spacing * (unstretched(chart, centres + steps) - points).min(axis=1)), 0


def _cut_faces(coarse: CoarseMesh, box: Array) -> Mask:
    cells, sides = np.nonzero(coarse.facet_parts == coarse.parts.index(TRUNCATION))
    facets = np.take_along_axis(coarse.cells[cells], local_facets(box.shape[1])[sides], axis=1)
    return np.isclose(coarse.vertices[facets].mean(axis=1)[:, None], box, rtol=1e-7).any(axis=0)
