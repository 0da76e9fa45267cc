"""The law of the exit point, from the flux of the time spent into the exits."""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.fem.space import Facets, Space

_MOST_POINTS = 200_000
_MOST_ITERATIONS = 200


def exit_points(operator: Operator, occupation: Array, flux: Array, exits: int) -> dict[str, Array]:
    """Quadrature points on the exits, each with its probability and the density per unit of boundary."""
    space, mesh, chart = operator.space, operator.space.mesh, operator.chart
    crossings = operator.crossings((mesh.facet_parts >= 0) & (mesh.facet_parts < exits))
    facets = crossings.facets
    parts = mesh.facet_parts[facets.cells, facets.sides]
    weights = _spread(space, facets, parts, flux * operator.shares[:, :exits])
    weights += np.maximum(crossings.outflow, 0) * (facets.values @ occupation[facets.cells])[..., 0]
    slopes = np.abs(chart.slopes(facets.points))
    areas = np.linalg.norm(facets.normals / slopes, axis=-1) * slopes.prod(axis=-1)
    indices, points = parts.repeat(weights.shape[1]), chart.to_user(facets.points).reshape(-1, mesh.dimension)
    weights, totals = weights.ravel(), space.total(np.bincount(indices, weights.ravel(), exits))

    def rescaled(weights: Array, indices: Indices) -> Array:
        sums = space.total(np.bincount(indices, weights, exits))
        return weights * (np.maximum(totals, 0) / np.maximum(sums, 1e-300))[indices]

    weights = rescaled(np.maximum(weights, 0), indices)
    rows = np.column_stack([points, weights / np.maximum(areas.ravel(), 1e-300), weights, indices])
    kept = np.random.default_rng(0).random(len(rows)) * space.total(len(rows)) < _MOST_POINTS
    rows = rows[kept]
    rows[:, -2] = rescaled(weights[kept], indices[kept])
    rows = np.vstack(space.comm.allgather(rows))
    names = ("exit_densities", "exit_weights", "exit_indices")
    return {"exit_points": rows[:, :-3]} | dict(zip(names, rows[:, -3:].T, strict=True))


def _spread(space: Space, facets: Facets, parts: Indices, fluxes: Array) -> Array:
    """The masses at the facets' points of the polynomial density whose moments are `fluxes`, by exit.

    That is a solve with the boundary's mass matrix, by conjugate gradients.
    """
    values = facets.values * space.element.on_facet[facets.sides, None]
    areas = np.linalg.norm(facets.normals, axis=-1)

    def masses(density: Array) -> Array:
        return areas * np.einsum("fqi,fi->fq", values, space.spread(density)[facets.cells, :, parts])

    def tested(at_points: Array, tests: Array = values) -> Array:
        by_cell = np.zeros((*space.dofs.shape, fluxes.shape[1]))
        np.add.at(by_cell.mT, (facets.cells, parts), np.einsum("fq,fqi->fi", at_points, tests))
        return space.gather(by_cell)

    def dot(left: Array, right: Array) -> Array:
        return np.maximum(space.total((left * right).sum(axis=0)), 1e-300)

    diagonal = tested(areas, values**2)
    inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
    sizes = np.maximum(space.total(np.abs(fluxes).sum(axis=0)), 1e-300)
    density, residual = np.zeros_like(fluxes), fluxes / sizes
    direction = inverse * residual
    first = length = dot(residual, direction)
    for _ in range(_MOST_ITERATIONS):
        if (length <= np.maximum(1e-16 * first, 1e-300)).all():
            break
        image = tested(masses(direction))
        step = length / dot(direction, image)
        density, residual = density + step * direction, residual - step * image
        last, length = length, dot(residual, inverse * residual)
        direction = inverse * residual + length / last * direction
    return masses(density * sizes)
