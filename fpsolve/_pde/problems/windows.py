"""Following a narrow density on its way: each span of time is solved only on the cells that it then covers.

The cost of a step then depends on the density's own size, and not on the length of its way (Wolf, Goel,
Mateescu and Henzinger 2010, BMC Systems Biology 4, 42). A window's edge is a truncation like any other, and
what is left behind when it moves on counts as lost there.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._geometry.mesh import Mesh
from fpsolve._pde.discretisation import Discretisation
from fpsolve._pde.fem.space import Space
from fpsolve._pde.solvers.evolution import Snapshot
from fpsolve._pde.truncation.trimming import entering

_TRAVEL = 24.0  # deviations in a window, which is about the length of the level set
_LOOKS = 8  # at the density in each window, for how rough it is
_SNAPPED = 0.3  # of a window. One that ends so near a time that is asked for ends there.

# From the spaces of both degrees, their snapshots to start from or None, and some times: the snapshots then.
type Advance = Callable[[Sequence[Space], Sequence[Snapshot] | None, Array], Sequence[list[Snapshot]]]


def in_windows(whole: Discretisation, times: Array, advance: Advance) -> tuple[list[list[Snapshot]], Array]:
    """The snapshots of both degrees on the whole mesh, and in each cell the roughest density that it saw."""
    spaces, found = (whole.high, whole.low), [list[Snapshot](), list[Snapshot]()]
    roughest, roughness = np.zeros((*whole.high.dofs.shape, 1)), np.zeros(len(whole.mesh))
    nows: list[Snapshot] = []
    for begin, end, mesh, cells in _windows(whole, times):
        own = [Space(mesh, space.element.degree) for space in spaces]
        asked, looks = times[(begin < times) & (times <= end)], np.linspace(begin, end, _LOOKS + 1)[1:]
        # A look just beside another stop would leave a sliver of a step.
        gaps = np.abs(looks[:-1, None] - asked).min(axis=1, initial=np.inf)
        stops = np.unique([*asked, *looks[:-1][gaps > (end - begin) / (2 * _LOOKS)], end])
        starts = [_restricted(*each, cells) for each in zip(nows, spaces, own, strict=False)]
        runs = advance(own, starts or None, stops)
        befores, nows = [*nows, None, None][:2], []
        for run, before, space, part, kept in zip(runs, befores, spaces, own, found, strict=True):
            wanted = [
                _extended(each, before, space, part, cells) for each in run if each.time in (*asked, end)
            ]
            kept += wanted[: len(asked)]
            nows.append(wanted[-1])
        densities = own[0].spread(np.hstack([each.density for each in runs[0]]))
        sizes = own[0].norms(whole.rough_part(densities))
        is_rougher = sizes.max(axis=1) > roughness[cells]
        worst = np.take_along_axis(densities, sizes.argmax(axis=1)[:, None, None], axis=2)
        roughest[cells[is_rougher]], roughness[cells[is_rougher]] = (
            worst[is_rougher],
            sizes.max(axis=1)[is_rougher],
        )
    return found, roughest


def _windows(whole: Discretisation, times: Array) -> Iterator[tuple[float, float, Mesh, Indices]]:
    """Each one's span, its mesh, and the places of its cells in the whole."""
    cover, mesh, begin = whole.box.cover, whole.mesh, 0.0
    assert cover and cover.level_set and (instants := cover.instants) is not None
    travelled, facets = cover.level_set.travelled(), Space(mesh, mesh.dimension)
    middles = (facets.element.on_facet & (facets.element.on_facet.sum(axis=0) == 1)).argmax(axis=1)
    while begin < times[-1]:
        end = float(
            np.interp(np.interp(begin, instants, travelled) + _TRAVEL, travelled, instants, right=np.inf)
        )
        nearest = float(times[np.abs(times - min(end, times[-1])).argmin()])
        end = nearest if end > times[-1] or abs(nearest - end) < _SNAPPED * (end - begin) else end
        during = slice(max(np.searchsorted(instants, begin) - 1, 0), np.searchsorted(instants, end) + 1)
        inside = entering(replace(cover, level_set=cover.level_set[during]), whole.chart, mesh.corners)
        marks = np.broadcast_to(inside[:, None, None], (*facets.dofs.shape, 1)).astype(float)
        yield begin, end, *mesh.only(inside, facets.spread(facets.gather(marks))[:, middles, 0] == 1)
        begin = end


def _restricted(now: Snapshot, space: Space, part: Space, cells: Indices) -> Snapshot:
    by_cell = space.spread(now.density)
    left, density = now.left.copy(), part.averaged(by_cell[cells])
    left[-1] += (space.integrals(by_cell) - part.integrals(by_cell[cells])).item()
    return replace(now, density=density, left=left, occupation=0 * density, time_spent=0 * density)


def _extended(now: Snapshot, before: Snapshot | None, space: Space, part: Space, cells: Indices) -> Snapshot:
    by_cell = np.zeros((*space.dofs.shape, 3))
    by_cell[cells] = part.spread(np.hstack([now.density, now.occupation, now.time_spent]))
    density, occupation, spent = np.hsplit(space.averaged(by_cell), 3)
    if before:
        occupation, spent = occupation + before.occupation, spent + before.time_spent
    return replace(now, density=density, occupation=occupation, time_spent=spent)
