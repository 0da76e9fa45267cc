"""p(t) = exp(-t M⁻¹A') p, by Arnoldi's method on (M + γA')⁻¹M (shift and invert).

One factorisation serves many times, and the stiffness of a point start costs nothing.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array
from fpsolve._errors import SolverError
from fpsolve._pde.adapt.question import Question
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.solvers.linear import LinearSolver

_SIZES = (4, 8, 12, 16, 21, 27, 34, 42, 52, 64, 80)
_SAMPLES = 16

_MOST_BASES = 3000


@dataclass(frozen=True)
class Leg:
    """A stretch of time. Vectors are by unknown, one column."""

    end: float
    density: Array
    integral: Array  # of the density over the leg
    masses: Array  # rows of (time, mass) within it
    error: float  # relative


class _Basis:
    """A Krylov space, orthonormal in L², and the flow within it."""

    def __init__(self, operator: Operator, solver: LinearSolver, shift: float, start: Array) -> None:
        self.space, self.solver, self.shift = operator.space, solver, shift
        self.vectors, self._weighted = np.empty((2, _SIZES[-1] + 1, self.space.size))
        self.hessenberg = np.zeros((_SIZES[-1] + 1, _SIZES[-1]))
        self.size, self.complete = 0, False
        self.norm = self._append(start[:, 0])

    def _mass(self, vector: Array) -> Array:
        return self.space.gather(self.space.mass(self.space.spread(vector[:, None])))[:, 0]

    def _append(self, vector: Array) -> float:
        weighted = self._mass(vector)
        norm = float(np.sqrt(abs(self.space.total(vector @ weighted))))
        self.vectors[self.size], self._weighted[self.size] = vector / (norm or 1), weighted / (norm or 1)
        return norm

    def grow(self, size: int) -> None:
        while self.size < size and not self.complete:
            vector = self.solver.solve(self._weighted[self.size][:, None], transposed=True)[:, 0]
            self.size = m = self.size + 1
            for _ in range(2):
                overlaps = self.space.total(self._weighted[:m] @ vector)
                self.hessenberg[:m, m - 1] += overlaps
                vector -= overlaps @ self.vectors[:m]
            self.hessenberg[m, m - 1] = self._append(vector)
            self.complete = self.hessenberg[m, m - 1] < 1e-14 * abs(self.hessenberg[0, 0])

    def flow(self, size: int, duration: float) -> Array:
        """The exponential of a matrix whose last column also gathers the mean over the time."""
        from scipy.linalg import expm

        matrix = np.zeros((size + 1, size + 1))
        matrix[:size, :size] = (
            (np.eye(size) - np.linalg.inv(self.hessenberg[:size, :size])) * duration / self.shift
        )
        matrix[0, size] = 1
        with np.errstate(all="ignore"):
            return expm(matrix)[:size]

    def error(self, duration: float, probes: Array) -> float:
        """Against a smaller space: in norm, and in each of the probes (vectors, functionals)."""
        if self.complete:
            return 0.0
        finer, coarser = (
            self.flow(self.size, duration)[:, [0, -1]],
            self.flow(self.size - 3, duration)[:, [0, -1]],
        )
        with np.errstate(all="ignore"):
            gap = finer - np.pad(coarser, ((0, 3), (0, 0)))
            errors = np.append(
                np.linalg.norm(gap, axis=0) / np.linalg.norm(finer, axis=0),
                (gap.T @ probes) / (finer.T @ probes),
            )
        return float(np.nan_to_num(np.abs(errors), nan=np.inf).max())


def propagate(
    question: Question, operator: Operator, density: Array, begin: float, stops: Array, probes: Array
) -> Iterator[Leg]:
    """Legs that end at each of the `stops`, and elsewhere as needed.

    `probes` are functionals (by unknown) to be kept accurate, the first being the mass.
    """
    space, tol = operator.space, max(1e-2 * question.budget.tol, 3e-12)

    masses = (space.weights @ space.element.masses).reshape(operator.matrices.shape)
    pending, shift, factorised = list(stops), (stops[0] - begin) / 10, 0.0
    with ExitStack() as solvers:
        for _ in range(_MOST_BASES):
            if not pending:
                return
            if shift != factorised:
                solvers.close()
                solver = solvers.enter_context(
                    question.solver(space, masses + shift * operator.matrices, operator.prescribed, 100)
                )
                factorised = shift
            basis = _Basis(operator, solver, shift, density)
            if not 1e-140 < basis.norm < 1e140:
                raise SolverError("Fewer than 1e-140 of the paths are left by then. Ask for an earlier time.")
            # Far beyond the shift a basis is poor, and a density that has decayed has lost its digits.
            horizon = min(pending[-1], begin + 100 * shift)
            for size in (size for size in _SIZES if size < max(0.7 * space.unknowns, 5)):
                basis.grow(size)
                seen = space.total(basis.vectors[: basis.size] @ probes)
                if basis.error(horizon - begin, seen) <= tol:
                    break
            while horizon - begin > 0.5 * shift and not basis.error(horizon - begin, seen) <= tol:
                horizon = begin + 0.7 * (horizon - begin)
            reach, last, gathered = (horizon - begin) / shift, begin, np.zeros(basis.size)
            for end in (
                [*(stop for stop in pending if stop < horizon), horizon]
                if reach > 0.5 or horizon == pending[-1]
                else []
            ):
                error = basis.error(end - begin, seen)
                if not error <= 3 * tol:
                    reach = (last - begin) / shift
                    break
                flow = basis.flow(basis.size, end - begin) * basis.norm
                integral = flow[:, -1] * (end - begin)
                both = basis.vectors[: basis.size].T @ np.column_stack([flow[:, 0], integral - gathered])
                moments = np.linspace(last, end, _SAMPLES + 1)[1:]
                left = [
                    basis.norm * basis.flow(basis.size, t - begin)[:, 0] @ seen[:, 0]
                    for t in moments[: _SAMPLES * bool(question.problem.exit_names)]
                ]
                yield Leg(end, both[:, :1], both[:, 1:], np.column_stack([moments[: len(left)], left]), error)
                density, last, gathered = both[:, :1], end, integral
            begin, pending = last, [stop for stop in pending if stop > last]
            shift *= 0.2 if reach < 4 else 5 if reach > 60 else 1
    raise SolverError(
        "The density changes too often in this span of time. Ask for a shorter one, or use --method paths."
    )
