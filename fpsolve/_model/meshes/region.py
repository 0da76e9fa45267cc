"""A domain given by a mesh in place of inequalities."""

from __future__ import annotations

from dataclasses import dataclass

from fpsolve._arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class MeshRegion:
    """Straight triangles or tetrahedra in the user's coordinates, one axis for each state.

    Every vertex is used and every cell has positive volume. `facets` is the whole boundary, each
    facet ordered so that its normal points out: (dy, -dx) along an edge, (b - a) x (c - a) on a triangle.
    """

    vertices: Array  # (vertices, dimension)
    cells: Indices  # (cells, dimension + 1)
    facets: Indices  # (facets, dimension)
    facet_names: tuple[str, ...]  # for each facet, one of `exits` or `walls`
    exits: tuple[str, ...]
    walls: tuple[str, ...]
