"""The two ends of a period, joined by symmetric interior penalties (Arnold 1982, SIAM J. Numer. Anal. 19).

Each side has the terms of `nitsche`, with the mean of both sides' fluxes. They are integrated exactly, on
the pieces into which the other side's facets cut its own.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._dynamics.domain.region import Region, periodic_parts
from fpsolve._errors import SolverError
from fpsolve._fields.boxes import BoxTree
from fpsolve._fields.polynomials import subdivision
from fpsolve._model.meshes.simplex import barycentric, barycentric_in, local_facets
from fpsolve._model.quantities import Velocity
from fpsolve._parallel import together
from fpsolve._pde.fem.coefficients import Coefficients
from fpsolve._pde.fem.space import Facets, Space
from fpsolve._pde.jumps import nitsche
from fpsolve._pde.jumps.atlas import Atlas
from fpsolve._pde.jumps.transfers import Transfers

_SLIVER = 1e-11  # of a facet; a smaller piece is the rounding of a shared edge
_COVERED = 1e-8  # the share of a facet that its pieces may leave out
_PARTS = 4  # along each edge of a facet that they do not cover, since it is curved at the domain's boundary


def join_ends(transfers: Transfers, region: Region, coefficients: Coefficients) -> None:
    space, problem = transfers.space, region.generator.problem
    for axis, ends in periodic_parts(problem).items():
        low, high = problem.periodic[problem.states[axis]]
        sides = [np.nonzero(space.mesh.facet_parts == space.mesh.parts.index(part)) for part in ends]
        for sign, own, other in ((-1, sides[0], sides[1]), (1, sides[1], sides[0])):
            facets, gradients = space.on_pieces(*_pieces(space, axis, own, other))
            shift = sign * region.period(coefficients.chart, axis) * np.eye(space.mesh.dimension)[axis]
            tests = _join(transfers, coefficients, facets, gradients, shift)
            transfers.count(Velocity(problem.states[axis]), facets.cells, sign * (high - low) * tests)


def _join(
    transfers: Transfers, coefficients: Coefficients, facets: Facets, gradients: Array, shift: Array
) -> Array:
    """Returns ψ."""
    space, element, atlas = transfers.space, transfers.space.element, Atlas.of(transfers.space)
    with together(space.comm):
        fluxes, regimes = coefficients.through(space, facets), space.mesh.regimes[facets.cells]
        targets, references = atlas.find(
            facets.points - shift, regimes[:, None].repeat(facets.points.shape[1], 1)
        )
        if (targets < 0).any():
            raise SolverError("The domain does not meet itself at the ends of a period. Use --method paths.")
    inverses, (values, others) = atlas.inverse_jacobians(targets, references), element.at(references)
    thinnest = np.maximum(
        nitsche.thinness(element, facets.inverse_jacobians, facets.sides[:, None]),
        nitsche.thinness(element, inverses, barycentric(references).argmin(axis=-1)),
    )
    slopes = nitsche.conormal_slopes(fluxes, facets.inverse_jacobians, gradients) / 2
    tests = nitsche.rates(element, fluxes, thinnest)[..., None] * facets.values - slopes
    transfers.leave(facets.cells, tests, facets.values)
    transfers.leave(facets.cells, facets.values, -slopes)
    transfers.arrive(facets.cells, tests, targets, values)
    transfers.arrive(
        facets.cells, facets.values, targets, nitsche.conormal_slopes(fluxes, inverses, others) / 2
    )
    return tests


def _pieces(
    space: Space, axis: int, own: tuple[Indices, ...], other: tuple[Indices, ...]
) -> tuple[Indices, Indices, Array]:
    """Simplices that fill the `own` facets: their cells, sides, and vertices' coordinates λ in the facet."""
    n, mesh = space.mesh.dimension, space.mesh

    def corners(cells: Indices, sides: Indices) -> Array:
        return np.delete(space.nodes[cells[:, None], local_facets(n)[sides]], axis, axis=2)

    if n == 1:
        return own[0], own[1], np.ones((len(own[0]), 1, 1))
    shared = zip(*space.comm.allgather((corners(*other), mesh.regimes[other[0]])), strict=True)
    ours, (theirs, regimes) = corners(*own), map(np.concatenate, shared)
    facets, others = _overlapping(ours, theirs)
    facets, others = (each[mesh.regimes[own[0][facets]] == regimes[others]] for each in (facets, others))
    # Each vertex of a piece has its coordinates in our facet, and then in theirs.
    pieces = np.dstack(
        [np.broadcast_to(np.eye(n), (len(facets), n, n)), barycentric_in(theirs[others], ours[facets])]
    )
    for side in range(n, 2 * n):
        pieces, kept = _clipped(pieces, side)
        facets = facets[kept]
    shares = np.abs(np.linalg.det(pieces := pieces[..., :n]))
    is_bare = np.abs(np.bincount(facets, shares, len(ours)) - 1) > _COVERED
    kept, (points, parts) = (shares > _SLIVER) & ~is_bare[facets], subdivision(n - 1, _PARTS)
    facets = np.r_[facets[kept], np.flatnonzero(is_bare).repeat(len(parts))]
    pieces = np.vstack([pieces[kept], np.tile(barycentric(points)[parts], (int(is_bare.sum()), 1, 1))])
    return own[0][facets], own[1][facets], pieces


def _overlapping(ours: Array, theirs: Array) -> tuple[Indices, Indices]:
    """The pairs whose bounding boxes meet. Ours is a point (low, high) in a box of twice the dimensions."""
    if not len(ours) or not len(theirs):
        return np.zeros(0, dtype=int), np.zeros(0, dtype=int)
    (low, high), far = (theirs.min(axis=1), theirs.max(axis=1)), np.abs([ours.max(), ours.min()]).max() + 1
    tree = BoxTree(np.hstack([0 * low - far, low]), np.hstack([high, 0 * high + far]))
    return tree.search(np.hstack([ours.min(axis=1), ours.max(axis=1)]))


def _clipped(simplices: Array, column: int) -> tuple[Array, Indices]:
    """The parts of segments or triangles where a column is positive, and which each one came from."""
    order = np.argsort(-simplices[..., column], axis=1)
    simplices = np.take_along_axis(simplices, order[..., None], axis=1)
    corners, inside = simplices.shape[1], (simplices[..., column] > 0).sum(axis=1)
    found = [(simplices[inside == corners], np.flatnonzero(inside == corners))]
    for count in range(1, corners):
        own = simplices[chosen := np.flatnonzero(inside == count)]
        levels = own[..., [column]]
        # Where the edge from each vertex inside to each one outside is cut.
        shares = levels[:, :count, None] / (levels[:, :count, None] - levels[:, None, count:])
        cuts = own[:, :count, None] + shares * (own[:, None, count:] - own[:, :count, None])
        found += [(np.hstack([own[:, k:count], cuts[:, :k, 0], cuts[:, k]]), chosen) for k in range(count)]
    return np.concatenate([pieces for pieces, _ in found]), np.concatenate([kept for _, kept in found])
