"""When to make a new mesh in place of splitting cells, and the metric for it.

Splitting keeps the shapes of cells, costs little and needs no single rank. So it serves while solves are
cheap, once remeshing has stalled, and for the largest meshes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fpsolve._arrays import TINY, Array, Mask
from fpsolve._bulk import bulk
from fpsolve._geometry.coarse import CoarseMesh
from fpsolve._geometry.copies import Copies
from fpsolve._geometry.mesh import Mesh
from fpsolve._geometry.mesher import adapted
from fpsolve._geometry.metric import frames, intersection, on_eigenvalues
from fpsolve._model.meshes.topology import distinct
from fpsolve._parallel import on_root
from fpsolve._pde.adapt import marking
from fpsolve._pde.adapt.anisotropy import Factor, Model
from fpsolve._pde.adapt.goals import SETTLED
from fpsolve._pde.adapt.outcome import Solve
from fpsolve._pde.discretisation import Discretisation
from fpsolve._pde.truncation.trimming import first_metric, trimmed

_MOST_CELLS = 60_000  # for Mmg, which runs on one rank
# Of the number of cells in a step. With less, chance would decide whether the error falls.
_GROWTH = 1.3, 2.0
# Twice the cells give about two digits. Where more are missing from a settled solution, a mesh is skipped.
_BOLD_GROWTH, _BOLD_EXCESS = 3.0, 100
_SHAPING = 2  # remeshings, after which the gains that the model expects from shapes are not counted on
_OF_THE_BUDGET = 0.8  # that is asked for, since Mmg may make more cells
_AIM = 0.6  # of the target, since a mesh that just misses costs another
_LOOSER = 1.3  # times a barrier's first cells, which none may outgrow
_OUTSIDE = 1.6  # by which cells that were left out grow in each step


def remeshed(
    discretisation: Discretisation, solve: Solve, kept: Mask, targets: Array, most: float, earlier: int = 0
) -> Discretisation | None:
    """With the goals that are `kept` in view, and at most so many unknowns. None if cells are to be split.

    There have been so many `earlier` remeshings.
    """
    mesh, space = discretisation.mesh, discretisation.high
    cells, is_begun = int(space.total(len(mesh))), mesh.coarse.is_adapted
    if not mesh.coarse.whole or cells > _MOST_CELLS:
        return None
    base = mesh.base if isinstance(mesh, Copies) else mesh
    if is_begun and space.total(len(base)) > len(mesh.coarse.cells):
        return None
    errors = solve.errors.relative(solve.errors.mesh)[kept]
    excess = (errors / targets[kept]).max()
    is_bold = errors.max() < SETTLED and excess > _BOLD_EXCESS
    if (growth := min(_BOLD_GROWTH if is_bold else _GROWTH[1], _OF_THE_BUDGET * most / space.unknowns)) < 1:
        return None
    model = _model(solve, kept, targets)
    by_size_alone = excess ** (1 / (model.order / mesh.dimension - 1)) if earlier >= _SHAPING else 0
    counts = model.counts(_AIM, cells * max(by_size_alone, _GROWTH[0]), cells * growth)
    rows = bulk(mesh.comm).gather(
        (mesh.nodes(space.element.nodes[: mesh.dimension + 1]), mesh.corners, counts, model.shapes)
    )

    def remesh() -> CoarseMesh | None:
        assert rows
        points, metric = _at_vertices(mesh, *map(np.concatenate, zip(*rows, strict=True)))
        if barrier := discretisation.box.barrier:
            least = on_eigenvalues(np.exp, first_metric(barrier, discretisation.chart, _LOOSER, points))
            metric = intersection(metric, least)
        coarse = adapted(mesh.coarse, mesh.surfaces, _nearest(points, metric), is_far=not is_begun)
        return coarse and trimmed(coarse, discretisation.box, discretisation.chart)

    if not (coarse := on_root(mesh.comm, remesh)):
        return None
    fine = discretisation.on(mesh.with_coarse(coarse), discretisation.degree)
    return fine if fine.high.unknowns <= most else None


def _model(solve: Solve, kept: Mask, targets: Array) -> Model:
    assessment, errors = solve.assessment, solve.errors
    high, low = assessment.discretisation.high, assessment.discretisation.low
    excesses = marking.parts(assessment, errors, targets)[..., kept].sum(axis=1)
    by_cell = excesses.max(axis=1)
    by_cell *= high.total(excesses.sum(axis=0)).max() / max(float(high.total(by_cell.sum())), TINY)
    solutions = [
        goal.solution for goal, is_kept in zip(assessment.goals.values(), kept, strict=True) if is_kept
    ]
    factors: list[Factor] = [(assessment.measures, high.element, None)]
    if any(known := [each is not None for each in solutions]):
        weights = excesses[:, known] / np.maximum(by_cell, TINY)[:, None]
        factors.append((np.dstack([each for each in solutions if each is not None]), low.element, weights))
    return Model.of(high.mesh, by_cell, 2 * low.element.degree + high.mesh.dimension, factors)


def _at_vertices(
    mesh: Mesh, curved: Array, straight: Array, counts: Array, shapes: Array
) -> tuple[Array, Array]:
    """Points and the logarithms of the metric there, from the cells of all ranks."""
    n, coarse = mesh.dimension, mesh.coarse
    first, numbers = distinct(straight.reshape(-1, n))
    by_cell = [counts, np.abs(np.linalg.det(frames(straight))), *(counts * shapes.reshape(len(counts), -1).T)]
    wanted, volumes, *sums = (np.bincount(numbers, each.repeat(n + 1)) for each in by_cell)
    sizes = 2 / n * np.log(wanted / volumes)
    metric = (np.array(sums) / wanted).T.reshape(-1, n, n) + sizes[:, None, None] * np.eye(n)
    points = curved.reshape(-1, n)[first]
    if coarse.metric is None:
        return points, metric
    outside = np.setdiff1d(np.arange(len(coarse.vertices)), coarse.cells)
    coarser = coarse.metric[outside] - 2 * np.log(_OUTSIDE) * np.eye(n)
    return np.vstack([points, coarse.vertices[outside]]), np.vstack([metric, coarser])


def _nearest(points: Array, values: Array) -> Callable[[Array], Array]:
    from scipy.spatial import KDTree

    tree = KDTree(points)
    return lambda places: values[tree.query(places)[1]]
