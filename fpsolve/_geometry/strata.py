"""The faces, edges and corners of a domain on which paths are absorbed, and those that are exits or traps.

A set of natural limits holds paths if they arrive there and no drift leads back. They then go on as a
diffusion of fewer states, until they reach an exit or a lower stratum (Epstein and Mazzeo 2013, Degenerate
Diffusion Operators Arising in Population Biology). A piece of a stratum from which they can reach neither is
a trap.

Where several square-root noises vanish together, each distance d_k is a squared Bessel process of the
dimension 2 d_k b_k / D_k, with its inward drift b_k. Paths arrive if these add up to less than 2 (Revuz and
Yor 1999, Continuous Martingales and Brownian Motion, chapter XI). For one limit that is Feller's condition.

All is decided on the coarse mesh, which every rank holds, at the centre of each vertex, edge and facet. Such
an entity is named by a cell and a bit for each of its vertices.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._dynamics.boundaries.feller import NEVER_REACHED, BoundaryKind
from fpsolve._dynamics.boundaries.motion import motion
from fpsolve._dynamics.domain.limits import Limit, held_levels, snapped
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import INSIDE, TRAP, TRUNCATION, Surfaces
from fpsolve._geometry.coarse import CoarseMesh, members
from fpsolve._model.meshes.topology import number
from fpsolve._model.symbolic.chart import Chart
from fpsolve._model.symbolic.evaluate import vectorised

_ON = 1e-7  # in solver coordinates; the mesher lets a vertex this near a surface stand for one on it
# Shares of the way into a cell, a decade apart. Near enough for the leading powers to rule.
_NEAR = np.array([1e-6, 1e-7])
_ROUNDING = 1e-13  # of a coefficient, against its size in the middle of the cell
_SLACK = 0.02  # of a power that is read from that decade


@dataclass(frozen=True)
class Trap:
    """A piece of a stratum that paths from the start reach, and never leave."""

    states: Array  # samples of it
    is_noisy: bool  # whether noise carries a path all over it


@dataclass(frozen=True)
class Strata:
    """Arrays run over (coarse cell, entity)."""

    limits: tuple[Limit, ...]
    surfaces: Surfaces
    on: Mask  # (..., limits)
    dimensions: Indices  # of the stratum whose equation holds there, or -1 where values are prescribed
    parts: Indices  # the exit, the trap or the truncation that it belongs to, or INSIDE
    # (..., limits). Those at which the noise within the entity's stratum fades, towards a lower one.
    fading: Mask
    traps: tuple[Trap, ...]
    unseen: Mask  # where the truncation cuts a stratum short of all its ways out
    # The least power of the distance with which solutions leave a corner that no lower stratum leads to.
    power: float


def strata_of(region: Region, coarse: CoarseMesh, chart: Chart, times: Array) -> Strata | None:
    """None if paths stop on whole facets only. Coefficients that change are read at the `times`."""
    if not region.limits or not (entities := _Entities(region, coarse, chart, times)).on.any():
        return None
    strata = _Labels(entities).strata()
    return strata if (strata.dimensions < coarse.vertices.shape[1]).any() else None


class _Entities:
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

    def coefficients(self, chosen: Mask) -> tuple[Array, Array]:
        """The covariance and the user's drift in the solver's units, less their parts in the held states."""
        problem, natural = self.region.generator.problem, self.region.generator.chart
        values = vectorised(problem, [*problem.drift, *problem.covariance])(self.states[chosen])
        free = np.isnan(held_levels(self.region.limits, self.on[chosen], natural))
        with np.errstate(all="ignore"):
            units = np.where(free, 1 / self.chart.slopes(self.points[chosen]), 0)
            rows = np.nan_to_num(values.reshape(-1, self.n + 1, self.n) * units[:, None])
        return rows[:, 1:] * units[..., None], rows[:, 0]

    def leads_out(self, chosen: Mask) -> Mask:
        """Whether noise or drift carries paths out of the box, at entities on its faces."""
        diffusion, drift = self.coefficients(chosen)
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


class _Labels:
    """Each entity's stratum, as a row of `sets` of limits. The first is empty, and stands for the inside."""

    def __init__(self, entities: _Entities) -> None:
        self._entities = e = entities
        self.sets, self._sizes = [np.zeros(e.on.shape[1], dtype=bool)], [e.n]
        self.labels, self.held = np.zeros(len(e.on), dtype=int), np.zeros(len(e.on), dtype=bool)
        self.parts = np.where(e.is_cut & (e.exits == INSIDE), e.coarse.parts.index(TRUNCATION), e.exits)
        for these in sorted(np.unique(e.on[e.on.any(axis=1)], axis=0), key=sum):
            exact = (e.on == these).all(axis=1)
            is_reached = (exact[e.inner] & ~exact[e.outer] & self._is_piece[e.outer] & e.arrives).any()
            if is_reached and e.holds(exact, these):
                self.labels[(e.on >= these).all(axis=1)] = len(self.sets)
                self.sets.append(these)
                self._sizes.append(int(e.sizes[exact].max()))
        for size in reversed(range(e.n)):
            for entity in np.flatnonzero((e.exits != INSIDE) & (e.sizes == size)):
                self._place_exit(int(entity))

    @property
    def _dimensions(self) -> Indices:
        return np.array(self._sizes)[self.labels]

    @property
    def _is_piece(self) -> Mask:
        """Whether an entity is one of the cells of its stratum."""
        return (self._entities.sizes == self._dimensions) & (self._entities.exits == INSIDE)

    def _place_exit(self, entity: int) -> None:
        """An exit that bounds one stratum is left to Fichera's rule there. Others have prescribed values."""
        e, dimensions = self._entities, self._dimensions
        around = np.flatnonzero(e.inner == entity)
        pieces = around[self._is_piece[e.outer[around]]]
        lowest = dimensions[e.outer[pieces]].min()
        pieces = pieces[dimensions[e.outer[pieces]] == lowest]
        self.labels[entity], *others = np.unique(self.labels[e.outer[pieces]])
        larger = e.outer[around][e.exits[e.outer[around]] != INSIDE]
        if others or self.held[larger].any():
            self.held[entity] = True
        elif e.sizes[entity] == lowest - 1:
            self.held[entity] = lowest < e.n and e.crosses[pieces].any()
        elif not len(larger):
            self.held[entity] = e.arrives[pieces].any()

    def strata(self) -> Strata:
        e = self._entities
        traps, unseen = self._close() if e.region.has_traps else ([], np.zeros_like(self.held))

        def table(by_entity: np.ndarray, default: int) -> np.ndarray:
            shape = (len(e.coarse.cells), len(members(e.n)), *by_entity.shape[1:])
            rows = np.full(shape, default, dtype=by_entity.dtype)
            rows[e.cells, 1:] = by_entity[e.numbers]
            return rows

        dimensions = np.where(self.held, -1, self._dimensions)
        fading = np.array([self._fading(k, dimensions) for k in range(len(self.sets))])[self.labels]
        tables = table(e.on, 0), table(dimensions, e.n), table(self.parts, INSIDE), table(fading, 0)
        return Strata(
            e.region.limits, e.surfaces, *tables, tuple(traps), table(unseen, 0), self._power(dimensions)
        )

    def _power(self, dimensions: Indices) -> float:
        e, own = self._entities, self._dimensions[self._entities.outer]
        ending = self._is_piece[e.outer] & e.arrives & (dimensions[e.inner] < own)
        is_reached = np.isin(
            e.inner, e.inner[(e.sizes[e.inner] == own - 1) & self._is_piece[e.outer] & e.arrives]
        )
        return float(e.powers[ending & ~is_reached].min(initial=np.inf))

    def _fading(self, label: int, dimensions: Indices) -> Mask:
        """The limits on which a lower stratum bounds this one, wherever the mesh's vertices span them."""
        e, size = self._entities, self._sizes[label]
        within, found = (e.on >= self.sets[label]).all(axis=1), {}
        for k in np.flatnonzero(~self.sets[label]):
            spanned = within & e.spanned[:, k]
            facets = spanned[e.inner] & (e.sizes[e.inner] == size - 1) & (self.labels[e.outer] == label)
            facets &= self._is_piece[e.outer]
            if (
                facets.any()
                and not e.crosses[facets].any()
                and (e.on[:, k] & (dimensions < size))[spanned].all()
            ):
                found[spanned.tobytes()] = k  # two limits may meet the stratum in one place
        return np.isin(np.arange(e.on.shape[1]), list(found.values()))

    def _close(self) -> tuple[list[Trap], Mask]:
        """Prescribe the values on each piece with no way out, whose equation would be singular."""
        from scipy.sparse import coo_array, csgraph

        e, count = self._entities, len(self.labels)

        def graph(sources: Indices, targets: Indices) -> coo_array:
            return coo_array((np.ones(len(sources)), (sources, targets)), shape=(count + 1, count + 1))

        free, from_piece = e.exits == INSIDE, self._is_piece[e.outer]
        joined = from_piece & free[e.inner] & (self.labels[e.inner] == self.labels[e.outer])
        inside = np.flatnonzero(free & (self.labels == 0))
        links = graph(np.r_[e.inner[joined], inside], np.r_[e.outer[joined], np.full(len(inside), count)])
        *rest, whole = csgraph.connected_components(links, directed=False)[1]
        pieces, leaving = np.array(rest), from_piece & ~joined & e.arrives
        ways = graph(pieces[e.outer[leaving]], pieces[e.inner[leaving]])
        origins = self._origins(pieces, whole)
        reached = {k for origin in origins for k in csgraph.breadth_first_order(ways, origin)[0]}
        traps, unseen = [], np.zeros_like(self.held)
        for piece in set(pieces[free]) - {whole, *pieces[e.outer[leaving]]}:
            here = pieces == piece
            label, cut = self.labels[here][0], e.is_cut & here
            cut[cut] = e.leads_out(cut)
            goes_on = cut.any() and e.region.may_end_on(self.sets[label], e.on.any(axis=0))
            self.parts[here] = e.coarse.parts.index(TRUNCATION if goes_on else TRAP)
            self.held[here] = self.held[e.inner[here[e.outer]]] = True
            bordering = e.inner[here[e.outer]]
            self.parts[bordering] = np.where(free[bordering], self.parts[here][0], self.parts[bordering])
            if piece in reached and goes_on:
                unseen |= cut
            elif piece in reached:
                ranks = np.linalg.matrix_rank(e.coefficients(here)[0], rtol=_ROUNDING**0.5)
                traps.append(Trap(e.states[here], bool((ranks >= self._dimensions[here]).all())))
        return traps, unseen

    def _origins(self, pieces: Indices, whole: int) -> set[int]:
        """The pieces of the start's stratum."""
        e = self._entities
        on = e.region.limits_at_start()
        label = max(k for k, these in enumerate(self.sets) if (on >= these).all())
        return set(pieces[(self.labels == label) & (e.exits == INSIDE)]) if label else {whole}
