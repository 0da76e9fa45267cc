"""Linear systems A x = b and A' x = b, some unknowns being held at zero, and the choice of their solver.

They are factorised, or where that is too dear, solved by GMRES with `multigrid`. Whatever the user's options
make of either, `refinement` holds it to the same accuracy.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import IntEnum, auto

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._errors import SolverError
from fpsolve._model.parse.names import listed
from fpsolve._pde.budget import Budget
from fpsolve._pde.fem.matrix import CellMatrix
from fpsolve._pde.fem.space import Space
from fpsolve._pde.solvers import ksp, refinement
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
_SLOW = 90  # iterations with stars, after which the next mesh may well take too many
_ENTRIES_AT_ONCE = 700_000  # of the loads on a rank, of which GMRES keeps two copies for each iteration
# With the light smoother it restarts when it holds so many entries on a rank, but not before the second.
_BASIS_ENTRIES, _LEAST_RESTART = 50_000_000, 8
_ONLY_PRINTS = re.compile("monitor|view|converged_reason")  # in the name of an option


class Method(IntEnum):
    """Each is tried when the one before fails. All but the last are GMRES with a kind of `Multigrid`."""

    LIGHT = auto()  # the light smoother
    STARS = auto()
    NEXT_DEGREE = auto()  # stars, and a factorisation at the next degree down
    DIRECT = auto()  # or on the assembled matrix, whatever `pc_type` the user chose


@dataclass
class Solvers:
    """Makes the linear solvers for one mesh, and counts their work."""

    budget: Budget
    options: Mapping[str, str]
    weakest: Method = Method.LIGHT  # that is still worth a try
    force_direct: bool = False
    was_light: bool = False  # whether the light smoother has served on this mesh
    iterative: bool = False  # whether a Krylov solver ran
    iterations: int = 0  # the most that one took
    work: int = 0  # unknowns times right-hand sides

    def prefers_direct(self, unknowns: int, solves: int) -> bool:
        if self.budget.dimension < 3:
            return unknowns < _DIRECT_IN_THE_PLANE
        limit = min(_DIRECT_IN_SPACE + _DIRECT_PER_SOLVE * solves, _MOST_DIRECT_IN_SPACE)
        is_slow = self.weakest == Method.NEXT_DEGREE and solves > 1
        return (unknowns < limit or is_slow) and self.can_afford_direct(unknowns)

    def can_afford_direct(self, unknowns: float, beside: float = 0) -> bool:
        """`beside` the memory of so many unknowns."""
        size = unknowns * (unknowns / _FILL_ONSET) ** (1 / 3) + beside
        return self.budget.dimension < 3 or size <= max(self.budget.unknowns, _ALWAYS_AFFORDABLE)

    @contextmanager
    def solver(
        self, matrix: CellMatrix, held: Mask, solves: int, for_weights: bool = False
    ) -> Iterator[LinearSolver]:
        """`solves` is about how many right-hand sides there will be.

        `for_weights` says that the solutions of A x = b serve only in estimates of errors.
        """
        tol, methods = self.budget.tol, self._methods(matrix.space, solves)
        self.iterative |= methods[0] != Method.DIRECT
        residual = _RESIDUAL_OF_WEIGHTS * tol**0.5 if for_weights else _RESIDUAL * tol
        solver = LinearSolver(matrix, held, self.options, methods, (residual, _RESIDUAL_TRANSPOSED * tol))
        # PETSc frees memory collectively. After any other failure, perhaps of one rank, that would hang.
        try:
            yield solver
        except (SolverError, deadline.OutOfTime):
            solver.close()
            raise
        solver.close()
        self.iterations = max(self.iterations, solver.iterations)
        self.was_light |= solver.method == Method.LIGHT
        self.work += solver.solves * matrix.space.unknowns
        if solver.method != methods[0]:
            self.weakest = max(self.weakest, min(solver.method, Method.NEXT_DEGREE))
        if solver.method == Method.STARS and 2 * solver.iterations > _LIGHT_ITERATIONS:
            self.weakest = max(
                self.weakest, Method.NEXT_DEGREE if solver.iterations > _SLOW else Method.STARS
            )

    def _methods(self, space: Space, solves: int) -> list[Method]:
        unknowns, degree = space.unknowns, space.element.degree
        if self.force_direct or "pc_type" in self.options or self.prefers_direct(unknowns, solves):
            return [Method.DIRECT]
        lower = unknowns * (1 - 1 / degree) ** space.mesh.dimension
        is_possible = {
            Method.LIGHT: self.was_light or degree >= _LIGHT_DEGREE or unknowns > _LIGHT_UNKNOWNS,
            Method.STARS: True,
            Method.NEXT_DEGREE: degree > 3 and self.can_afford_direct(lower, beside=unknowns),
            Method.DIRECT: self.can_afford_direct(unknowns),
        }
        weakest = self.weakest if is_possible[Method.NEXT_DEGREE] else min(self.weakest, Method.STARS)
        return [method for method in Method if is_possible[method] and method >= weakest]


class LinearSolver:
    def __init__(
        self,
        matrix: CellMatrix,
        held: Mask,
        options: Mapping[str, str],
        methods: Sequence[Method],
        residuals: tuple[float, float],
    ) -> None:
        """GMRES stops at the relative `residuals`, of which the second is for the transpose."""
        self.matrix, self.held = matrix, held
        self.method, *self._stronger = methods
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
        changes = [name for name in self._options if not _ONLY_PRINTS.search(name)]
        try:
            if changes:
                least = refinement.UNDERFLOW if self.method == Method.DIRECT else self._residual(transposed)
                solutions = refinement.refined(solver, self.matrix, self.held, loads, transposed, least)
            else:
                solutions = solver.solve(loads, transposed)
        except SolverError as error:
            if not self._stronger and changes:
                given = listed([f"{name}={self._options[name]}".rstrip("=") for name in changes], width=60)
                raise SolverError(
                    f"{error} Leave out --petsc ({given}), or choose a stronger solver."
                ) from None
            if not self._stronger:
                raise
        else:
            self.iterations = solver.iterations
            return solutions
        del solver  # so that its memory is free for the next
        self.close()
        self.method = self._stronger.pop(0)
        return self._solved(loads, transposed)

    def _prepare(self) -> ksp.Assembled | ksp.Krylov:
        matrix, held = self.matrix, self.held
        if self.method == Method.DIRECT:
            options = ksp.for_assembled(self._options, matrix.space.comm.size, ksp.direct(matrix.space))
            return ksp.Assembled(matrix, held, options)
        degree = matrix.space.element.degree - 1 if self.method == Method.NEXT_DEGREE else None
        cycle = Multigrid(matrix, held, self.method == Method.LIGHT, factorised=degree)
        return ksp.Krylov(matrix, held, cycle, self._iterative)

    def _residual(self, transposed: bool) -> float:
        return max(self._residuals[transposed], _LEAST_RESIDUAL)

    def _iterative(self, transposed: bool) -> Mapping[str, str]:
        options = _ITERATIVE | {"ksp_rtol": str(self._residual(transposed))}
        if self.method == Method.LIGHT:
            room = _BASIS_ENTRIES * self.matrix.space.comm.size // self.matrix.space.unknowns
            restart = np.clip(room, _LEAST_RESTART, _LIGHT_ITERATIONS)
            options |= {"ksp_max_it": str(_LIGHT_ITERATIONS), "ksp_gmres_restart": str(restart)}
        return {**options, **self._options}
