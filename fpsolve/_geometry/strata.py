"""The faces, edges and corners of a domain on which paths are absorbed, and those that are exits or traps.

A set of natural limits holds paths if they arrive there and no drift leads back. They then go on as a
diffusion of fewer states, until they reach an exit or a lower stratum (Epstein and Mazzeo 2013, Degenerate
Diffusion Operators Arising in Population Biology). A piece of a stratum from which they can reach neither is
a trap.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._dynamics.domain.limits import Limit
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import INSIDE, TRAP, TRUNCATION, Surfaces
from fpsolve._errors import SolverError
from fpsolve._geometry.coarse import CoarseMesh, members
from fpsolve._geometry.entities import Entities
from fpsolve._model.symbolic.chart import Chart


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
    if not region.limits or not (entities := Entities(region, coarse, chart, times)).on.any():
        return None
    strata = _Labels(entities).strata()
    return strata if (strata.dimensions < coarse.vertices.shape[1]).any() else None


class _Labels:
    """Each entity's stratum, as a row of `sets` of limits. The first is empty, and stands for the inside."""

    def __init__(self, entities: Entities) -> None:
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
        if not len(pieces):  # the cells around it are so thin that they count as lying on the exit
            raise SolverError(
                "Paths range so far that the mesh cannot resolve the domain next to an exit. "
                "Bound the domain with a further exit or a wall."
            )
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
                traps.append(Trap(e.states[here], bool((e.ranks(here) >= self._dimensions[here]).all())))
        return traps, unseen

    def _origins(self, pieces: Indices, whole: int) -> set[int]:
        """The pieces of the start's stratum."""
        e = self._entities
        on = e.region.limits_at_start()
        label = max(k for k, these in enumerate(self.sets) if (on >= these).all())
        return set(pieces[(self.labels == label) & (e.exits == INSIDE)]) if label else {whole}
