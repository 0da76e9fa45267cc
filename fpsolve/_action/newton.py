"""The minimum of the penalised action on one mesh, by steps (H + λM) δ = -g with a banded Cholesky factor.

The damping λ is Levenberg and Marquardt's. Stiff penalties make narrow curved valleys, which the steps follow
by a second-order correction (J. Nocedal and S. Wright, Numerical Optimization, 2nd edition, 10.3 and 15.6).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from fpsolve._action.functional import Evaluation, Functional, times
from fpsolve._action.path import DEGREE, WEIGHTS
from fpsolve._arrays import Array

# At λ = 1 a move by the whole extent costs about the whole action. The least is near rounding.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1.0, 1e-10, 1e10
_LIGHT = 0.1  # damping, under which a step is near Newton's own
_HOPELESS = 100  # predicted gains: no correction makes up for a greater loss
_INDEFINITE_TRIES = 3  # fourfold dampings of an indefinite Hessian, before its convex part is used alone


class _Model:
    """The objective to second order, with matrices for the momenta p."""

    def __init__(self, functional: Functional, at: Evaluation, p: Array, mass: Array) -> None:
        self.functional, self.at, self.mass = functional, at, mass
        parts, self._rows, self._convex, rest = functional.linearised(at, p)
        self._gradient, self._hessian = functional.gathered(parts), _banded(functional, self._convex + rest)
        self.is_finite = np.isfinite(self._gradient).all() and np.isfinite(self._hessian).all()

    def step(self, damping: float) -> _Step | None:
        """With more damping if the Hessian needs that, or else with only its convex part."""
        functional, at, n = self.functional, self.at, self.functional.n
        for tried in damping * 4.0 ** np.arange(_INDEFINITE_TRIES):
            if solve := _solver(self._hessian, tried * self.mass, n):
                damping = tried
                break
        if not (solve := solve or _solver(_banded(functional, self._convex), damping * self.mass, n)):
            return None
        step = solve(-self._gradient)
        predicted = float(damping * self.mass @ step[n:] ** 2 - self._gradient @ step) / 2
        change = times(self._rows, np.repeat(step[functional.unknowns], DEGREE, axis=0))
        trial = functional.moved(at, step)
        if trial and 0.75 * predicted > at.objective - trial.objective > -_HOPELESS * predicted:
            corrected = functional.moved(at, step + solve(_strain(functional, at, trial, step, self._rows)))
            trial = corrected if corrected and corrected.objective < trial.objective else trial
        return _Step(trial, at.momenta + times(at.whitener.mT, change), predicted, damping)


class _Step(NamedTuple):
    to: Evaluation | None
    momenta: Array  # by the linear model
    predicted: float  # gain
    damping: float


def minimise(
    functional: Functional, at: Evaluation, accuracy: float, most_steps: int, check: Callable[[], None]
) -> tuple[Evaluation, float, bool]:
    """The best path found, and an estimate of what more steps would gain, and whether it had converged."""
    n, count = functional.n, len(at.path.steps)
    unit = np.insert(np.tile(functional.task.extent**-2 / DEGREE, DEGREE + 1), n, 1.0)
    mass = functional.gathered(np.tile(unit, (count, 1)))[n:] * functional.penalties.size / count
    damping, p, gains = _FIRST_DAMPING, np.zeros_like(at.momenta), [np.inf]
    for _ in range(most_steps):
        check()
        if not (model := _Model(functional, at, p, mass)).is_finite:
            return at, np.inf, False
        while True:
            if step := model.step(damping):
                damping = step.damping
                if step.to and step.to.objective < at.objective:
                    break
                if step.predicted < accuracy * at.objective / 100:
                    return at, min(gains[-1], step.predicted * max(1.0, damping)), True
            if (damping := 6 * damping) > _MOST_DAMPING:
                return at, np.inf, False
        gains.append(at.objective - step.to.objective)
        share, at, p = gains[-1] / step.predicted, step.to, step.momenta
        # A small gain under heavy damping shows nothing.
        if max(gains[-2:]) * max(1.0, damping / _LIGHT) < accuracy * at.objective:
            return at, gains[-1], True
        damping = max(damping * (0.2 if share > 0.75 else 0.7 if share > 0.25 else 2), _LEAST_DAMPING)
    return at, sum(gains[max(len(gains) // 2, 1) :]), False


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
