"""A density integrated over all coordinates but one.

Between the heights of two vertices, the integral over a straight cell's cross-section is a
polynomial in the height. The projection is the sum of those pieces, exactly. Curved cells are
first cut into smaller ones that pass for straight.

That is the coarea formula, p_i(t) = ∫_{u_i = t} q dS. For a constant q a cell's pieces make a B-spline (H.
Curry and I. Schoenberg, On Pólya frequency functions IV, Journal d'Analyse Mathématique 17, 1966).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.polynomial import legendre

from fpsolve._arrays import ROUNDING, Array, Indices
from fpsolve._fields.fields import Fields
from fpsolve._fields.polynomials import Basis, quadrature, subdivision
from fpsolve._model.meshes.simplex import barycentric, determinants, unit_vertices
from fpsolve._parallel import all_reduce

# With the vertices in order of height: the vertex below a cross-section, and the edges that
# carry its corners. The quadrilateral in the middle of a tetrahedron is two triangles.
_SECTIONS = {
    1: [(0, [(0, 1)])],
    2: [(0, [(0, 1), (0, 2)]), (1, [(0, 2), (1, 2)])],
    3: [
        (0, [(0, 1), (0, 2), (0, 3)]),
        (1, [(0, 2), (0, 3), (1, 3)]),
        (1, [(0, 2), (1, 2), (1, 3)]),
        (2, [(0, 3), (1, 3), (2, 3)]),
    ],
}
_NEGLIGIBLE = 1e-10  # of the mass, misplaced by taking a cell as straight
_CHUNK = 512  # cells at a time, to stay in the cache


class Projection:
    """The marginal of a density along a solver coordinate, with mass one. Collective.

    A curved cell is cut into `parts` along each edge.
    """

    def __init__(self, fields: Fields, name: str, axis: int, parts: int) -> None:
        self._comm = fields.comm
        pieces = [
            piece
            for heights, weights in _straight_cells(fields, name, axis, parts)
            for piece in _pieces(fields.cells.basis, heights, weights)
        ]
        self._low, self._high, series = (np.concatenate(part, axis=-1) for part in zip(*pieces, strict=True))
        # Legendre series on (-1, 1), whose integral is twice the first coefficient.
        self._series = series / all_reduce(fields.comm, 2 * series[0].sum())
        self._integrals = legendre.legint(self._series, lbnd=-1)
        self.low = float(all_reduce(fields.comm, self._low.min(initial=np.inf), "min"))
        self.high = float(all_reduce(fields.comm, self._high.max(initial=-np.inf), "max"))

    def density(self, u: Array) -> Array:
        u = np.clip(u, self.low, np.nextafter(self.high, -np.inf))  # a piece leaves out its upper end
        ordered, place = np.unique(u, return_inverse=True)
        return all_reduce(self._comm, self._sum(self._series, ordered, per_length=True))[place]

    def cdf(self, u: Array) -> Array:
        ordered, place = np.unique(u, return_inverse=True)
        passed = np.bincount(np.searchsorted(ordered, self._high), 2 * self._series[0], len(ordered) + 1)
        return all_reduce(self._comm, passed.cumsum()[:-1] + self._sum(self._integrals, ordered))[place]

    def depths(self, u: Array) -> Array:
        """The distance to the nearer end, as a share of the widest piece that touches it."""
        widths, slack = self._high - self._low, _NEGLIGIBLE * (self.high - self.low)
        touching = self._low < self.low + slack, self._high > self.high - slack
        first, last = all_reduce(self._comm, [widths[each].max(initial=0) for each in touching], "max")
        return np.minimum((u - self.low) / first, (self.high - u) / last)

    def quantiles(self, levels: Array) -> Array:
        """By bracketed root finding, all levels at once."""
        from scipy.optimize.elementwise import find_root

        ends, tolerances = (self.low, self.high), {"xatol": ROUNDING * (self.high - self.low), "fatol": 1e-15}
        roots = find_root(lambda u, p: self.cdf(u) - p, ends, args=(levels,), tolerances=tolerances)
        return np.where(roots.success & (levels > 0) & (levels < 1), roots.x, np.where(levels < 0.5, *ends))

    def _sum(self, series: Array, ordered: Array, per_length: bool = False) -> Array:
        """At each of the ascending points, the sum over this rank's pieces with low <= point < high."""
        first = np.searchsorted(ordered, self._low)
        counts = np.searchsorted(ordered, self._high) - first
        total, spanning = np.zeros(len(ordered)), np.flatnonzero(counts)
        for chosen in np.array_split(spanning, counts.sum() // 50_000 + 1):  # to bound the memory
            pieces = np.repeat(chosen, counts[chosen])
            starts = np.cumsum(counts[chosen]) - counts[chosen]
            at = first[pieces] + np.arange(len(pieces)) - np.repeat(starts, counts[chosen])
            half = (self._high[pieces] - self._low[pieces]) / 2
            level = (ordered[at] - self._low[pieces]) / half - 1
            terms = legendre.legval(level, series[:, pieces], tensor=False)
            total += np.bincount(at, terms / half if per_length else terms, len(ordered))
        return total


def _straight_cells(fields: Fields, name: str, axis: int, parts: int) -> Iterator[tuple[Array, Array]]:
    """Batches of cells: their vertices' heights, and nodal masses per unit of reference volume."""
    cells, values = fields.cells, fields.values[name]
    centroid = unit_vertices(fields.dimension).mean(axis=0, keepdims=True)
    masses = np.abs(values).mean(axis=1) * cells.volume_ratios(centroid, np.arange(len(values)))[:, 0]
    split = cells.curved & (masses * cells.bulge > _NEGLIGIBLE * all_reduce(fields.comm, masses.sum()))
    for chosen, count in ((np.flatnonzero(~split), 1), (np.flatnonzero(split), parts)):
        points, simplices = subdivision(fields.dimension, count)
        inner = (barycentric(fields.reference) @ points[simplices]).reshape(-1, fields.dimension)
        table = cells.basis.table(inner)
        for batch in np.array_split(chosen, len(chosen) * len(simplices) // _CHUNK + 1):
            weights = values[batch] @ table.T * cells.volume_ratios(inner, batch) / len(simplices)
            yield _heights(fields, batch, axis, table), weights.reshape(-1, len(fields.reference))


def _heights(fields: Fields, batch: Indices, axis: int, table: Array) -> Array:
    """The vertices' heights in each part of the cells; in a curved one, those of the best linear fit."""
    if len(table) == len(fields.reference):
        return fields.nodes[batch, : fields.dimension + 1, axis]
    points, weights = quadrature(fields.dimension, fields.degree + 1)
    tests = barycentric(points).T * weights
    fit = np.linalg.solve(tests @ barycentric(points), tests @ fields.cells.basis.table(points))
    return (fields.nodes[batch, :, axis] @ table.T).reshape(-1, len(fields.reference)) @ fit.T


def _pieces(basis: Basis, heights: Array, weights: Array) -> Iterator[tuple[Array, Array, Array]]:
    """For each kind of cross-section: where its pieces begin and end, and their Legendre series."""
    dimension = basis.dimension
    order = np.argsort(heights, axis=1)
    heights, vertices = np.take_along_axis(heights, order, axis=1), unit_vertices(dimension)[order]
    coefficients = basis.coefficients(weights)
    levels, _ = legendre.leggauss(basis.degree + dimension)
    to_series = np.linalg.inv(legendre.legvander(levels, len(levels) - 1))
    across, across_weights = quadrature(dimension - 1, basis.degree)
    for below, edges in _SECTIONS[dimension]:
        wide = heights[:, below + 1] > heights[:, below]
        t, v, (start, end) = heights[wide], vertices[wide], np.array(edges).T
        half = (t[:, below + 1] - t[:, below])[:, None] / 2
        # Corners slide along their edges as the level goes from -1 to 1.
        slopes = (v[:, end] - v[:, start]) / (t[:, end] - t[:, start])[..., None]
        rises = (t[:, below, None] - t[:, start])[:, None] + (half * (levels + 1))[..., None]
        corners = v[:, None, start] + rises[..., None] * slopes[:, None]
        sides = corners - corners[:, :, :1]
        sides[:, :, 0] = (half * slopes[:, 0])[:, None]
        integrands = basis.evaluate(coefficients[:, wide, None, None], barycentric(across) @ corners)
        masses = integrands @ across_weights * np.abs(determinants(sides))
        yield t[:, below], t[:, below + 1], to_series @ masses.T
