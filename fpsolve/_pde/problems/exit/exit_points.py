"""The law of the exit point: the flux (-D∇z + βz)·n of the time spent, z, into the exits.

Where values are prescribed, the residual of z gives that flux tested with the basis, more accurately than its
gradient does. A solve with the boundary's mass matrix turns it into a density (Hughes, Engel, Mazzei and
Larson 2000, J. Comput. Phys. 163, 467). What leaves along an absorbing face has no density, and stays at its
nodes. Nor has what leaves at a rate or by a jump, which stays where it ends.
"""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from fpsolve._arrays import TINY, Array, Indices
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.fem.space import Facets, Space
from fpsolve._pde.fem.stratified import StratifiedSpace

_MOST_POINTS = 200_000  # which keeps a saved result's share of them near 10 MB
# The density is only drawn. A scaled mass matrix is well conditioned on any mesh, so it takes few iterations.
_RESIDUAL, _MOST_ITERATIONS = 1e-8, 200


def exit_points(operator: Operator, occupation: Array, flux: Array, exits: int) -> dict[str, Array]:
    """Quadrature points on the exits, each with its probability and the density per unit of boundary."""
    space, mesh, chart = operator.space, operator.space.mesh, operator.coefficients.chart
    fluxes = operator.coefficients.across(space, (mesh.facet_parts >= 0) & (mesh.facet_parts < exits))
    facets, parts = fluxes.facets, mesh.facet_parts[fluxes.facets.cells, fluxes.facets.sides]
    fluxes_by_exit, (at_nodes, atoms, exit_numbers) = _apart(
        operator, occupation, flux * operator.shares[:, :exits]
    )
    weights = _projected(space, facets, parts, fluxes_by_exit)
    weights += fluxes.outflow * (facets.tests @ occupation[facets.cells])[..., 0]
    for cells, tests, states, numbers in operator.transfers.departures if operator.transfers else ():
        masses, is_exit = np.einsum("ki,ki->k", tests, occupation[cells, :, 0]), numbers < exits
        at_nodes, atoms = np.vstack([at_nodes, states[is_exit]]), np.r_[atoms, masses[is_exit]]
        exit_numbers = np.r_[exit_numbers, numbers[is_exit]]
    slopes = np.abs(chart.slopes(facets.points))
    areas = np.linalg.norm(facets.normals / slopes, axis=-1) * slopes.prod(axis=-1)
    indices, areas = np.r_[parts.repeat(weights.shape[1]), exit_numbers], np.r_[areas.ravel(), np.inf + atoms]
    points = operator.coefficients.completed(chart.to_user(facets.points), mesh.regimes[facets.cells])
    points = np.vstack([points.reshape(-1, points.shape[2]), at_nodes])
    weights = np.r_[weights.ravel(), atoms]
    totals = space.total(np.bincount(indices, weights, exits).astype(float))

    def rescaled(weights: Array, indices: Indices) -> Array:
        sums = space.total(np.bincount(indices, weights, exits))
        return weights * (np.maximum(totals, 0) / np.maximum(sums, TINY))[indices]

    weights = rescaled(np.maximum(weights, 0), indices)
    rows = np.column_stack([points, weights / np.maximum(areas, TINY), weights, indices])
    kept = np.random.default_rng(0).random(len(rows)) * space.total(len(rows)) < _MOST_POINTS
    rows = rows[kept]
    rows[:, -2] = rescaled(weights[kept], indices[kept])
    rows = np.vstack(space.comm.allgather(rows))
    names = ("exit_densities", "exit_weights", "exit_indices")
    arrays = {"exit_points": rows[:, :-3]} | dict(zip(names, rows[:, -3:].T, strict=True))
    return {key: array for key, array in arrays.items() if key != names[0] or array.any() or not len(rows)}


def _apart(
    operator: Operator, occupation: Array, fluxes: Array
) -> tuple[Array, tuple[Array, Array, Indices]]:
    """The fluxes from the inside, and the points, masses and exits of those along absorbing faces."""
    space, exits = operator.space, fluxes.shape[1]
    if not isinstance(space, StratifiedSpace):
        nowhere = np.zeros((0, len(operator.coefficients.problem.states)))
        return fluxes, (nowhere, np.zeros(0), np.zeros(0, dtype=np.int64))
    masses = space.spread(fluxes / space.multiplicity) + operator.losses[..., :exits] * occupation
    cells, nodes, numbers = np.nonzero(masses * ~space.tested[..., None])
    points = space.node_states(operator.coefficients.chart)[cells, nodes]
    inside = space.averaged(space.tested[..., None].astype(float))
    return fluxes * inside, (points, masses[cells, nodes, numbers], numbers)


def _projected(space: Space, facets: Facets, parts: Indices, fluxes: Array) -> Array:
    """The masses at the facets' points of the polynomial density whose moments are `fluxes`, by exit."""
    areas = facets.areas

    def masses(density: Array) -> Array:
        return areas * np.einsum("fqi,fi->fq", facets.values, space.spread(density)[facets.cells, :, parts])

    def tested(at_points: Array, tests: Array = facets.values) -> Array:
        by_cell = np.zeros((*space.dofs.shape, fluxes.shape[1]))
        np.add.at(by_cell.mT, (facets.cells, parts), np.einsum("fq,fqi->fi", at_points, tests))
        return space.gather(by_cell)

    # The matrix is scaled to a unit diagonal, and each exit's load to a unit sum, however rare that exit is.
    diagonal = tested(areas, facets.values**2)
    on_exits = diagonal > 0
    roots, density = np.sqrt(diagonal[on_exits]), np.zeros_like(fluxes)
    sizes = np.maximum(space.total(np.abs(fluxes).sum(axis=0)), TINY)

    def mult(matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        density[on_exits] = x.array_r / roots
        y.array[:] = tested(masses(density))[on_exits] / roots

    matrix = PETSc.Mat().createPython([(len(roots), None)] * 2, SimpleNamespace(mult=mult), space.comm)
    ksp, (x, b) = PETSc.KSP().create(space.comm), matrix.createVecs()
    ksp.setOperators(matrix)
    ksp.setType(PETSc.KSP.Type.CG)
    ksp.getPC().setType(PETSc.PC.Type.NONE)
    ksp.setTolerances(rtol=_RESIDUAL, max_it=_MOST_ITERATIONS)
    b.array[:] = (fluxes / sizes)[on_exits] / roots
    ksp.solve(b, x)
    density[on_exits] = x.array_r / roots
    ksp.destroy(), matrix.destroy(), x.destroy(), b.destroy()
    return masses(density * sizes)
