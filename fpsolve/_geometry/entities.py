"""Whether paths arrive at the vertices, edges and facets that lie on natural limits, and whether they stay.

Where several square-root noises vanish together, each distance d_k is a squared Bessel process of the
dimension 2 d_k b_k / D_k, with its inward drift b_k. Paths arrive if these add up to less than 2 (Revuz and
Yor 1999, Continuous Martingales and Brownian Motion, chapter XI). For one limit that is Feller's condition.

All is decided on the coarse mesh, which every rank holds, at the centre of each vertex, edge and facet. Such
an entity is named by a cell and a bit for each of its vertices.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._dynamics.boundaries.feller import NEVER_REACHED, BoundaryKind
from fpsolve._dynamics.boundaries.motion import motion
from fpsolve._dynamics.domain.limits import held_levels, snapped
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import INSIDE, TRUNCATION
from fpsolve._geometry.coarse import CoarseMesh, members
from fpsolve._model.meshes.topology import number
from fpsolve._model.symbolic.chart import Chart
from fpsolve._model.symbolic.evaluate import vectorised

_ON = 1e-7  # in solver coordinates; the mesher lets a vertex this near a surface stand for one on it
# Shares of the way into a cell, a decade apart. Near enough for the leading powers to rule.
_NEAR = np.array([1e-6, 1e-7])
_ROUNDING = 1e-13  # of a coefficient, against its size in the middle of the cell
_SLACK = 0.02  # of a power that is read from that decade


class Entities:
    """Those of the cells that touch a limit. Pairs are of an entity on a limit and a larger one around it."""

    def __init__(self, region: Region, coarse: CoarseMesh, chart: Chart, times: Array) -> None:
        self.region, self.coarse, self.chart, self.n = region, coarse, chart, coarse.vertices.shape[1]
        self.surfaces = region.domain.seen_in(chart, region.start_state)
        self._limits, self._times = [limit.surface for limit in region.limits], times
        self._motion, has = motion(region.generator.problem, region.domain.functions), members(self.n)[1:]
        at_limits = self._zeros(coarse.vertices, self.surfaces.values(coarse.vertices))[:, self._limits]
        self.cells = np.flatnonzero(at_limits.any(axis=1)[coarse.cells].any(axis=1))
        vertices, self.numbers = number(np.where(has, coarse.cells[self.cells, None], -1))
        self.sizes = (vertices >= 0).sum(axis=1) - 1  # their own dimensions
        self.spanned = (at_limits[vertices] | (vertices < 0)[..., None]).all(axis=1)
        owner, own = np.divmod(np.unique(self.numbers, return_index=True)[1], len(has))
        centres = has / has.sum(axis=1, keepdims=True)
        self.points = self._placed(owner, centres[own])
        self.on = self._zeros(self.points, self.surfaces.values(self.points))[:, self._limits]
        if not self.on.any():
            return
        self.states = snapped(chart.to_user(self.points), region.limits, self.on)
        values, drift, noise = self._read(self.states)
        self.zeros = self._zeros(self.points, values[0], self.surfaces.values(self.points))
        signs = np.where(self.zeros, 0, np.sign(self.surfaces.values(self.points)))
        self.exits = np.where(self.on.any(axis=1), region.domain.exit_touching(signs), INSIDE)
        middle = self.numbers[owner, -1]
        with np.errstate(all="ignore"):
            scale = (np.abs(drift) + noise / np.abs(values)).max(axis=0)[middle]
        self.is_held = (signs[middle] * drift <= _ON * scale).all(axis=0)[:, self._limits]

        inner, outer = np.nonzero((has[:, None] <= has).all(axis=2) & ~np.eye(len(has), dtype=bool))
        cell, pair = np.nonzero(self.on.any(axis=1)[self.numbers[:, inner]])
        self.inner, self.outer = self.numbers[cell, inner[pair]], self.numbers[cell, outer[pair]]
        steps = centres[outer[pair]] - centres[inner[pair]]
        near = np.array([self._placed(cell, centres[inner[pair]] + share * steps) for share in _NEAR])
        self.arrives, self.crosses, self.powers = self._approach(near, noise[:, self.numbers[cell, -1]])

        cut = coarse.facet_parts[self.cells] == coarse.parts.index(TRUNCATION)
        self.is_cut = np.zeros(len(vertices), dtype=bool)
        self.is_cut[self.numbers[(cut[:, None] & ~has).any(axis=2)]] = True

    def _placed(self, cells: Indices, weights: Array) -> Array:
        return self.coarse.place(
            self.surfaces.with_box(self.coarse.box), self.cells[cells], weights[:, None]
        )[:, 0]

    def _zeros(self, points: Array, *values: Array) -> Mask:
        """Which surfaces pass through the points, by any of several readings of their functions."""
        with np.errstate(all="ignore"):
            slopes = np.nan_to_num(np.linalg.norm(self.surfaces.gradients(points), axis=-1), posinf=0.0)
        return (values[0] == 0) | (np.abs(values[-1]) <= _ON * slopes)

    def _read(self, states: Array) -> list[Array]:
        """Each surface's g, L g and ∇g·D∇g, by (time, ..., surface)."""
        return np.split(np.array([self._motion(states, t) for t in self._times]), 3, axis=-1)

    def _approach(self, near: Array, usual_noise: Array) -> tuple[Mask, Mask, Array]:
        """By pair, whether paths in the larger entity reach the smaller, and do so with their full noise.

        The last array is 1 less half the Bessel dimension.
        """
        limits, between = self.region.limits, self.zeros[self.inner] & ~self.zeros[self.outer]
        read = self._read(snapped(self.chart.to_user(near), limits, self.on[self.outer]))
        (_, g), (drift, nearer_drift), (noise, nearer_noise) = (part.swapaxes(0, 1) for part in read)
        with np.errstate(all="ignore"):
            noisy, power = nearer_noise > _ROUNDING * usual_noise, np.log10(noise / nearer_noise)
            bessel = np.where(
                noisy & (power < 2 - _SLACK), np.maximum(g * nearer_drift, 0) / nearer_noise, np.inf
            )
            pushed = ~noisy & (g * nearer_drift < 0) & (np.log10(drift / nearer_drift) < 1 - _SLACK)
        bessel, crossed = bessel.min(axis=0), (noisy & (power < _SLACK)).any(axis=0)
        one = (bessel < 1 - _SLACK**3) | pushed.any(axis=0)
        for k, limit in enumerate(limits):
            if limit.end and limit.end.kind in NEVER_REACHED:
                one[:, limit.surface], bessel[:, limit.surface] = False, np.inf
            elif not limit.fades:  # Feller's test has found that paths arrive
                one[:, limit.surface] = crossed[:, limit.surface] = True
                bessel[:, limit.surface] = ~self.is_held[self.inner, k]
        met, codimension = between[:, self._limits], self.sizes[self.outer] - self.sizes[self.inner]
        total = np.where(met, bessel[:, self._limits], 0).sum(axis=1)
        several = (met.sum(axis=1) >= codimension) & (total < 1 - _SLACK**3)
        is_facet = codimension == 1
        arrives = np.where(is_facet, (one & between).any(axis=1), several)
        return arrives, is_facet & (crossed & between).any(axis=1), 1 - total

    def _coefficients(self, chosen: Mask) -> tuple[Array, Array]:
        """The covariance and the user's drift in the solver's units, less their parts in the held states."""
        problem, natural = self.region.generator.problem, self.region.generator.chart
        values = vectorised(problem, [*problem.drift, *problem.covariance])(self.states[chosen])
        free = np.isnan(held_levels(self.region.limits, self.on[chosen], natural))
        with np.errstate(all="ignore"):
            units = np.where(free, 1 / self.chart.slopes(self.points[chosen]), 0)
            rows = np.nan_to_num(values.reshape(-1, self.n + 1, self.n) * units[:, None])
        return rows[:, 1:] * units[..., None], rows[:, 0]

    def ranks(self, chosen: Mask) -> Indices:
        """The number of directions in which the noise acts."""
        return np.linalg.matrix_rank(self._coefficients(chosen)[0], rtol=_ROUNDING**0.5)

    def leads_out(self, chosen: Mask) -> Mask:
        """Whether noise or drift carries paths out of the box, at entities on its faces."""
        diffusion, drift = self._coefficients(chosen)
        low, high = np.abs(self.points[chosen] - self.coarse.box[:, None]) < _ON
        still = np.einsum("...ii->...i", diffusion) <= 0
        return (low & ~(still & (drift >= 0)) | high & ~(still & (drift <= 0))).any(axis=1)

    def holds(self, chosen: Mask, these: Mask) -> bool:
        """Whether no drift leads away from `these` limits, at the `chosen` entities."""
        ends = [limit.end for limit, has in zip(self.region.limits, these, strict=True) if has]
        absorbing = [bool(end and end.kind == BoundaryKind.ABSORBING) for end in ends]
        if len(ends) == 1 and ends[0]:
            return absorbing[0]
        return bool((self.is_held[chosen][:, these] | absorbing).all())
