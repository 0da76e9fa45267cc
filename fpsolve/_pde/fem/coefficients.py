"""The generator's coefficients on a mesh: L u = ∇·(D∇u) + β·∇u, in the coordinates of a chart."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.generator import Generator
from fpsolve._model.problem import Problem
from fpsolve._model.regimes import whole
from fpsolve._model.symbolic.chart import Chart
from fpsolve._pde.fem.space import Facets, Space

_TILT = 1e-12  # in radians, that rounding may give a facet of unit size
_DEPTHS = 1e-14, 1e-12, 1e-10  # in solver coordinates; the later ones serve a state with a large offset


@dataclass(frozen=True)
class Fluxes:
    """How the process meets some facets. Arrays run over (facet, point, ...)."""

    facets: Facets
    conormals: Array  # D n dS
    flow: Array  # β·n dS

    @property
    def outflow(self) -> Array:
        """(β·n)₊ dS."""
        return np.maximum(self.flow, 0)

    @property
    def noise(self) -> Array:
        """n·D n dS."""
        return (self.conormals * self.facets.normals).sum(axis=-1) / self.facets.areas


@dataclass(frozen=True)
class Coefficients:
    """`blend` gives times and weights, for a mean of the coefficients at several times."""

    generator: Generator
    chart: Chart
    blend: tuple[tuple[float, float], ...] = ((0.0, 1.0),)
    region: Region | None = None  # without it there are no regimes and no jumps

    @staticmethod
    def of(region: Region, chart: Chart) -> Coefficients:
        return Coefficients(region.generator, chart, region=region)

    @property
    def problem(self) -> Problem:
        """With its discrete states."""
        return whole(self.generator.problem)

    def completed(self, x: Array, regimes: Indices) -> Array:
        return self.region.completed(x, regimes) if self.region else x

    def at(self, points: Array, regimes: Indices | None = None) -> tuple[Array, Array]:
        """D (k, ..., n, n) and β (k, ..., n), in the regime of each k, or else in that of the start."""
        if self.region and regimes is not None and regimes.any():
            diffusion, flow = np.empty((*points.shape, points.shape[-1])), np.empty(points.shape)
            for regime in np.unique(regimes):
                own = replace(self, generator=self.region.by_regime[regime].generator)
                diffusion[regimes == regime], flow[regimes == regime] = own.at(points[regimes == regime])
            return diffusion, flow
        if len(self.blend) == 1:
            return self.generator.at(self.chart, points, self.blend[0][0])
        times, weights = np.array(self.blend).T
        diffusions, flows = zip(*(self.generator.at(self.chart, points, t) for t in times), strict=True)
        return np.tensordot(weights, diffusions, 1), np.tensordot(weights, flows, 1)

    def across(self, space: Space, chosen: Mask) -> Fluxes:
        """`chosen` marks the facets, by (cell, side)."""
        return self.through(space, space.facets(chosen))

    def through(self, space: Space, facets: Facets) -> Fluxes:
        regimes = space.mesh.regimes[facets.cells]
        diffusion, flow = self.at(facets.points, regimes)

        def inside(points: Mask, depth: float) -> tuple[Array, Array]:
            inward = -facets.normals[points] / facets.areas[points][:, None]
            return self.at(facets.points[points] + depth * inward, regimes[np.nonzero(points)[0]])

        # A formula such as sqrt(x) may end on the facet, and rounding puts some of its points beyond.
        for depth in _DEPTHS:
            with np.errstate(invalid="ignore"):  # at a pole both may be infinite
                beyond = np.isnan(flow + np.einsum("...ii->...i", diffusion)).any(axis=-1)
            if not beyond.any():
                break
            diffusion[beyond], flow[beyond] = inside(beyond, depth)
        # Beyond its end, exp(-1/x) overflows. A true pole grows on the way to the facet as well.
        if (beyond := np.isinf(flow).any(axis=-1)).any():
            near, far = (inside(beyond, depth)[1] for depth in _DEPTHS[1:])
            flow[beyond] = np.where(np.abs(near) / 2 <= np.abs(far), near, flow[beyond])
        conormals = np.einsum("fqij,fqj->fqi", diffusion, facets.normals)
        tilts = _TILT * (1 + 1 / space.mesh.diameters[facets.cells, None]) * facets.areas
        with np.errstate(invalid="ignore"):  # a drift along a facet carries nothing across, even at a pole
            is_along = np.abs(facets.normals) <= tilts[..., None]
            outflows = np.where(is_along, 0.0, flow * facets.normals).sum(axis=-1)
        return Fluxes(facets, np.nan_to_num(conormals), np.nan_to_num(outflows))

    def describe(self, point: Array) -> str:
        return self.generator.describe(self.chart.stretch(point))
