"""Linear systems A x = b and A' x = b, some unknowns being held at zero, and the choice of their solver.

They are factorised, or where that is too dear, solved by GMRES with `multigrid`.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._errors import SolverError
from fpsolve._pde.budget import Budget
from fpsolve._pde.fem.matrix import CellMatrix
from fpsolve._pde.solvers import ksp
from fpsolve._pde.solvers.multigrid import Multigrid
from fpsolve._supervision import deadline

# A healthy solve takes 6 to 100 iterations. An early restart would stall the slower ones.
_ITERATIVE = {"ksp_type": "fgmres", "ksp_atol": "0", "ksp_max_it": "300", "ksp_gmres_restart": "150"}
# The residual that GMRES leaves, as a share of the tolerance. Densities are needed far into their tails.
# Rounding keeps it from going below the last.
_RESIDUAL, _RESIDUAL_TRANSPOSED, _LEAST_RESIDUAL = 1e-3, 1e-5, 1e-12
# A solution that only weighs errors multiplies the rough part of a density, which is near the root of the
# tolerance. Its residual may be this share of that root.
_RESIDUAL_OF_WEIGHTS = 3e-3
# The unknowns up to which factorising is the quicker. In space it takes N² operations against multigrid's N
# for each right-hand side, so the limit rises by the middle figure with each of those.
_DIRECT_IN_THE_PLANE = 3_000_000
_DIRECT_IN_SPACE, _DIRECT_PER_SOLVE, _MOST_DIRECT_IN_SPACE = 10_000, 6_000, 150_000
# In space the factors of N unknowns fill the memory of N (N / 5000)^(1/3). That of the second is always
# there.
_FILL_ONSET, _ALWAYS_AFFORDABLE = 5e3, 1e5
# The light smoother is tried from this degree or so many unknowns on, where stars take much time and memory.
# It is given up after so many iterations.
_LIGHT_DEGREE, _LIGHT_UNKNOWNS, _LIGHT_ITERATIONS = 5, 150_000, 70
_ENTRIES_AT_ONCE = 700_000  # of the loads on a rank, of which GMRES keeps two copies for each iteration
# With the light smoother it restarts when it holds so many entries on a rank, but not before the second.
_BASIS_ENTRIES, _LEAST_RESTART = 50_000_000, 8


@dataclass
class Solvers:
    """Makes the linear solvers for one mesh, and counts their work."""

    budget: Budget
    options: Mapping[str, str]
    force_direct: bool = False
    needs_stars: bool = False  # whether the light smoother has failed, or would
    was_light: bool = False  # whether it has served on this mesh
    iterative: bool = False  # whether a Krylov solver ran
    iterations: int = 0  # the most that one took
    work: int = 0  # unknowns times right-hand sides

    def prefers_direct(self, unknowns: int, solves: int) -> bool:
        if self.budget.dimension < 3:
            return unknowns < _DIRECT_IN_THE_PLANE
        limit = min(_DIRECT_IN_SPACE + _DIRECT_PER_SOLVE * solves, _MOST_DIRECT_IN_SPACE)
        return unknowns < limit and self.can_afford_direct(unknowns)

    def can_afford_direct(self, unknowns: int) -> bool:
        size = unknowns * (unknowns / _FILL_ONSET) ** (1 / 3)
        return self.budget.dimension < 3 or size <= max(self.budget.unknowns, _ALWAYS_AFFORDABLE)

    @contextmanager
    def solver(
        self, matrix: CellMatrix, held: Mask, solves: int, for_weights: bool = False
    ) -> Iterator[LinearSolver]:
        """`solves` is about how many right-hand sides there will be.

        `for_weights` says that the solutions of A x = b serve only in estimates of errors.
        """
        direct = self.force_direct or self.prefers_direct(matrix.space.unknowns, solves)
        self.iterative |= not direct
        space, tol = matrix.space, self.budget.tol
        is_light = not (direct or self.needs_stars or "pc_type" in self.options) and (
            self.was_light or space.element.degree >= _LIGHT_DEGREE or space.unknowns > _LIGHT_UNKNOWNS
        )
        residuals = (
            _RESIDUAL_OF_WEIGHTS * tol**0.5 if for_weights else _RESIDUAL * tol,
            _RESIDUAL_TRANSPOSED * tol,
        )
        solver = LinearSolver(matrix, held, self.options, direct, residuals, is_light)
        # PETSc frees memory collectively. After any other failure, perhaps of one rank, that would hang.
        try:
            yield solver
        except (SolverError, deadline.OutOfTime):
            solver.close()
            raise
        solver.close()
        self.iterations = max(self.iterations, solver.iterations)
        self.needs_stars |= not solver.is_light and (is_light or 2 * solver.iterations > _LIGHT_ITERATIONS)
        self.was_light |= solver.is_light
        self.work += solver.solves * matrix.space.unknowns


class LinearSolver:
    def __init__(
        self,
        matrix: CellMatrix,
        held: Mask,
        options: Mapping[str, str],
        direct: bool,
        residuals: tuple[float, float],
        is_light: bool = False,
    ) -> None:
        """GMRES stops at the relative `residuals`, of which the second is for the transpose."""
        self.matrix, self.held, self.direct, self.is_light = matrix, held, direct, is_light
        self.iterations = self.solves = 0
        self._options, self._residuals = options, residuals
        self._solver: ksp.Assembled | ksp.Krylov | None = None

    def close(self) -> None:
        if self._solver is not None:
            self._solver.close()
            self._solver = None

    def solve(self, loads: Array, transposed: bool = False) -> Array:
        solutions, space = np.zeros(loads.shape), self.matrix.space
        step = max(_ENTRIES_AT_ONCE * space.comm.size // space.unknowns, 1)
        for first in range(0, loads.shape[1], step):
            deadline.check()
            columns = slice(first, first + step)
            solutions[:, columns] = self._solved(
                np.where(self.held[:, None], 0.0, loads[:, columns]), transposed
            )
        self.solves += loads.shape[1]
        solutions[self.held] = 0
        return solutions

    def _solved(self, loads: Array, transposed: bool) -> Array:
        solver = self._solver = self._solver or self._prepare()
        try:
            solutions = solver.solve(loads, transposed)
        except SolverError:
            if not self.is_light:
                raise
        else:
            self.iterations = solver.iterations
            return solutions
        del solver  # so that its memory is free for the next
        self.close()
        self.is_light = False
        return self._solved(loads, transposed)

    def _prepare(self) -> ksp.Assembled | ksp.Krylov:
        if self.direct:
            return ksp.Assembled(self.matrix, self.held, {**ksp.direct(self.matrix.space), **self._options})
        if "pc_type" in self._options:
            return ksp.Assembled(self.matrix, self.held, self._iterative(True))
        return ksp.Krylov(
            self.matrix, self.held, Multigrid(self.matrix, self.held, self.is_light), self._iterative
        )

    def _iterative(self, transposed: bool) -> Mapping[str, str]:
        options = _ITERATIVE | {"ksp_rtol": str(max(self._residuals[transposed], _LEAST_RESIDUAL))}
        if self.is_light:
            space = self.matrix.space
            restart = np.clip(
                _BASIS_ENTRIES * space.comm.size // space.unknowns, _LEAST_RESTART, _LIGHT_ITERATIONS
            )
            options |= {"ksp_max_it": str(_LIGHT_ITERATIONS), "ksp_gmres_restart": str(restart)}
        return {**options, **self._options}
