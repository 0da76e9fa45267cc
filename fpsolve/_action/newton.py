"""The minimum of the penalised action on one mesh, by steps (H + λM) δ = -g with a banded Cholesky factor.

The damping λ is Levenberg and Marquardt's. Stiff penalties make narrow curved valleys, which the steps follow
by a second-order correction (J. Nocedal and S. Wright, Numerical Optimization, 2nd edition, 10.3 and 15.6).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy

from fpsolve._action.functional import Evaluation, Functional, times
from fpsolve._action.path import DEGREE, WEIGHTS
from fpsolve._arrays import Array

# At λ = 1 a move by the whole extent costs about the whole action. The least is near rounding.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-10, 1e10
_STRETCH_MASS = 0.01  # to stretch an element is a more nearly linear move than to slide the path through it
_INDEFINITE_TRIES = 3  # tenfold dampings of an indefinite Hessian, before its convex part is used alone


def minimise(
    functional: Functional, at: Evaluation, accuracy: float, most_steps: int, check: Callable[[], None]
) -> tuple[Evaluation, float]:
    """The best path found, and an estimate of what more steps would gain."""
    n, count = functional.n, len(at.path.steps)
    unit = np.insert(np.tile(functional.task.extent**-2 / DEGREE, DEGREE + 1), n, _STRETCH_MASS)
    mass = functional.gathered(np.tile(unit, (count, 1)))[n:] * functional.penalties.size / count
    damping, p, gains = _FIRST_DAMPING, np.zeros_like(at.momenta), [np.inf]
    for _ in range(most_steps):
        check()
        parts, rows, convex, rest = functional.linearised(at, p)
        gradient, hessian = functional.gathered(parts), _banded(functional, convex + rest)
        if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            return at, np.inf
        while True:
            for tried in damping * 10.0 ** np.arange(_INDEFINITE_TRIES):
                if solve := _solver(hessian, tried * mass, n):
                    damping = tried
                    break
            if solve := solve or _solver(_banded(functional, convex), damping * mass, n):
                step = solve(-gradient)
                predicted = (damping * mass @ step[n:] ** 2 - gradient @ step) / 2
                change = times(rows, np.repeat(step[functional.unknowns], DEGREE, axis=0))
                expected = at.momenta + times(at.whitener.mT, change)
                trial = functional.moved(at, step)
                if trial and at.objective - trial.objective < 0.75 * predicted:
                    corrected = functional.moved(at, step + solve(_strain(functional, at, trial, step, rows)))
                    trial = corrected if corrected and corrected.objective < trial.objective else trial
                if trial and trial.objective < at.objective:
                    break
                if predicted < accuracy * at.objective / 100:
                    return at, min(gains[-1], predicted * max(1.0, damping / _FIRST_DAMPING))
            if (damping := 5 * damping) > _MOST_DAMPING:
                return at, np.inf
        gains.append(at.objective - trial.objective)
        # A small gain under heavy damping shows nothing.
        left = max(gains[-2:]) * max(1.0, damping / _FIRST_DAMPING)
        share, at, p = gains[-1] / predicted, trial, expected
        if left < accuracy * at.objective:
            return at, gains[-1]
        damping = max(damping * (0.1 if share > 0.75 else 0.5 if share > 0.25 else 2), _LEAST_DAMPING)
    return at, sum(gains[-most_steps // 2 :])


def _strain(functional: Functional, at: Evaluation, trial: Evaluation, step: Array, rows: Array) -> Array:
    """The force that takes back what the residuals and violations did beyond their linear model."""
    local, count = step[functional.unknowns], len(at.path.steps)
    growth = np.repeat(trial.path.steps / at.path.steps, DEGREE)[:, None]
    surplus = growth * (trial.residuals - at.residuals) - times(rows, np.repeat(local, DEGREE, axis=0))
    forces = times(rows.mT, surplus).reshape(count, DEGREE, -1) * np.outer(at.path.steps, WEIGHTS)[..., None]
    parts = forces.sum(axis=1)
    for before in (each for each in at.contacts if len(each.column)):
        normals, moves = functional.normals(before), local[before.element]
        nodes = moves[:, functional.of_nodes].reshape(len(moves), DEGREE + 1, -1)
        values = before.sets.values(before.points + np.einsum("ca,can->cn", before.weights, nodes))
        after = before.scale * values[np.arange(len(moves)), before.column]
        surplus = after - before.violation - (normals * moves).sum(axis=1)
        np.add.at(parts, before.element, functional.stiffness * surplus[:, None] * normals)
    return -functional.gathered(parts)


def _banded(functional: Functional, blocks: Array) -> Array:
    """The lower bands of the sum of the elements' matrices, without the start, which is fixed."""
    n, (count, width, _) = functional.n, blocks.shape
    # Row j of a symmetric block, from the diagonal on, is column j of the bands.
    padded = np.hstack([np.triu(blocks).reshape(count, -1), np.zeros((count, width))]).reshape(
        count, width, -1
    )
    columns = np.zeros((count + 1, width - n, width))
    columns[:-1] = padded[:, :-n, :width]
    columns[1:, :n] += padded[:, -n:, :width]
    return columns.reshape(-1, width)[n : count * (width - n) + n].T


def _solver(bands: Array, damping: Array, n: int) -> Callable[[Array], Array] | None:
    """None if the matrix is not positive definite."""
    damped = bands.copy(order="F")
    damped[0] += damping
    factor, failure = scipy.linalg.lapack.dpbtrf(damped, lower=1, overwrite_ab=1)
    if failure:
        return None
    return lambda force: np.append(np.zeros(n), scipy.linalg.lapack.dpbtrs(factor, force[n:], lower=1)[0])
