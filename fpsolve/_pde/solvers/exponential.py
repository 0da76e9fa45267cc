"""p(t) = exp(-t M⁻¹A') p, by Arnoldi's method on (M + γA')⁻¹M.

With this shift and invert (van den Eshof and Hochbruck 2006, SIAM J. Sci. Comput. 27, 1438) the size of the
basis does not grow with the stiffness, so a point start costs nothing. One factorisation and one basis serve
many times, and give the integral of p too. SLEPc's MFN builds a new basis for each time and each function.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from fpsolve._arrays import Array
from fpsolve._errors import SolverError
from fpsolve._pde.fem.matrix import CellMatrix
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.solvers.arnoldi import Arnoldi
from fpsolve._pde.solvers.linear import LinearSolver, Solvers

# The sizes at which a basis is tested. A test costs a dense exponential, so they grow by about a quarter.
_SIZES = (4, 8, 12, 16, 21, 27, 34, 42, 52, 64, 80)
_FULLEST = 0.7  # of the number of unknowns; a larger basis would hardly be independent
_LAG = 3  # the error is judged against a basis this much smaller, since convergence is not monotone
_MOST_BASES = 3000  # which ends a hopeless run
# A step's error as a share of the tolerance, since a run takes tens of steps; and the least that rounding
# allows.
_SHARE, _LEAST_ERROR = 1e-2, 3e-12
# In units of the shift γ. The source advises steps of about 10. Far beyond that a basis is poor, and a
# density that has decayed has lost its digits. Far below it, a smaller shift does better.
_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 10.0, 100.0, 0.5
# A new shift costs a factorisation, so it changes only after a step outside this range, and then by much.
_GOOD_STEPS, _SHIFT_FACTOR = (4.0, 60.0), 5.0
_SHORTENING = 0.7  # of a step that is too long for the largest basis
_SLIVER = 1e-6  # of a step. One that ends this near a stop ends there, lest rounding leave an empty step.
_SLACK = 3.0  # for a time within a step, where the error may be a little larger than at its end
_NORMS = 1e-140, 1e140  # whose squares, which judge the error, floating point can hold
_SOLVES = 100  # about how many a factorisation serves


@dataclass(frozen=True)
class Step:
    """Vectors are by unknown, one column."""

    end: float
    density: Array
    integral: Array  # of the density over the step
    masses: list[tuple[float, float]]  # rows of (time, mass) within it
    error: float  # relative


class _Basis(Arnoldi):
    """A Krylov space, orthonormal in L², and the flow within it from the time `begin`."""

    def __init__(self, solver: LinearSolver, shift: float, begin: float, start: Array, probes: Array) -> None:
        self.space, self.shift, self.begin, self._probes = solver.matrix.space, shift, begin, probes
        self._free = int(self.space.total(float((~solver.held).sum())))
        product = partial(solver.solve, transposed=True)
        mass = self.space.mass_times if self.space.sheets else None  # which is then not symmetric
        super().__init__(self.space.comm, product, start, _SIZES[-1], self.space.gram_times, mass)

    def flow(self, time: float, size: int) -> Array:
        """The coordinates of the density at a time, and of its integral until then, in two columns."""
        from scipy.linalg import expm

        duration, matrix = time - self.begin, np.zeros((size + 1, size + 1))
        matrix[:size, :size], matrix[0, size] = self._generators[size] * duration / self.shift, 1
        with np.errstate(all="ignore"):
            return expm(matrix)[:size, [0, -1]] * self.norm * [1, duration]

    def masses(self, first: float, last: float, count: int) -> list[tuple[float, float]]:
        """Rows of (time, mass) after each of so many equal parts of a span."""
        from scipy.linalg import expm

        rows, coordinates = [], self.flow(first, self.size)[:, 0]
        with np.errstate(all="ignore"):
            part = expm(self._generators[self.size] * (last - first) / count / self.shift)
            for time in np.linspace(first, last, count + 1)[1:].tolist():
                rows.append((time, float((coordinates := part @ coordinates) @ self._probed[:, 0])))
        return rows

    def error(self, time: float) -> float:
        """Against a smaller space: in norm, and in each of the probes."""
        if self.complete:
            return 0.0
        finer, coarser = self.flow(time, self.size), self.flow(time, self.size - _LAG)
        with np.errstate(all="ignore"):
            gap = finer - np.pad(coarser, ((0, _LAG), (0, 0)))
            in_norm = np.linalg.norm(gap, axis=0) / np.linalg.norm(finer, axis=0)
            errors = np.append(in_norm, (gap.T @ self._probed) / (finer.T @ self._probed))
        return float(np.nan_to_num(np.abs(errors), nan=np.inf).max())

    def reach(self, horizon: float, tol: float) -> float:
        """Grow until the error at the horizon is small, or else return a nearer horizon."""
        whole = [self._free] if self._free <= _SIZES[-1] else []  # in which the flow is exact
        for size in [size for size in _SIZES if size < _FULLEST * self._free] + whole:
            self.grow(size)
            self.complete |= self.size == self._free
            self._probed = self.space.dot(self.vectors, self._probes)
            sizes = (self.size, max(self.size - _LAG, 0))
            try:
                self._generators = {m: np.eye(m) - np.linalg.inv(self.hessenberg[:m, :m]) for m in sizes}
            except np.linalg.LinAlgError:
                raise SolverError(
                    "Over so long a time, rounding hides how the density changes. Ask for a shorter one."
                ) from None
            if self.error(horizon) <= tol:
                return horizon
        while horizon - self.begin > _SHORTEST_STEP * self.shift and not self.error(horizon) <= tol:
            horizon = self.begin + _SHORTENING * (horizon - self.begin)
        return horizon


def shifted(operator: Operator, solvers: Solvers, shift: float) -> AbstractContextManager[LinearSolver]:
    """A solver for M + γA."""
    blocks = operator.space.mass_matrices() + shift * operator.blocks
    couplings = operator.couplings and operator.couplings.with_blocks(shift * operator.couplings.blocks)
    matrix = CellMatrix(operator.space, blocks, shift * operator.damping, couplings)
    return solvers.solver(matrix, operator.prescribed, _SOLVES)


def propagate(
    operator: Operator,
    solvers: Solvers,
    density: Array,
    begin: float,
    stops: Array,
    probes: Array,
    samples: int = 0,
    tightening: float = 1.0,
) -> Iterator[Step]:
    """Steps that end at each of the `stops`, and elsewhere as needed.

    `probes` are functionals (by unknown) to be kept accurate, the first being the mass, of which each step
    has so many `samples`.
    """
    tol = max(_SHARE * solvers.budget.tol / tightening, _LEAST_ERROR)
    shift, factorised = (stops[0] - begin) / _FIRST_STEP, 0.0
    with ExitStack() as stack:
        for _ in range(_MOST_BASES):
            if shift != factorised:
                stack.close()
                solver, factorised = stack.enter_context(shifted(operator, solvers, shift)), shift
            with np.errstate(over="ignore", invalid="ignore"):  # in the norm, which is tested next
                basis = _Basis(solver, shift, begin, density, probes)
            if basis.norm < _NORMS[0]:  # every path has left
                nothing = np.zeros_like(density)
                for first, end in pairwise([begin, *stops[stops > begin]]):
                    times = np.linspace(first, end, samples + 1)[1:].tolist()
                    yield Step(end, nothing, nothing, [(time, 0.0) for time in times], 0.0)
                return
            if not basis.norm < _NORMS[1]:
                raise SolverError("The density grew without bound on this mesh. Use --method paths.")
            horizon = basis.reach(min(stops[-1], begin + _LONGEST_STEP * shift), tol)
            horizon = next(iter(stops[np.abs(stops - horizon) < _SLIVER * (horizon - begin)]), horizon)
            worthwhile = horizon - begin > _SHORTEST_STEP * shift or horizon == stops[-1]
            gathered = np.zeros(basis.size)
            for end in [*stops[(begin < stops) & (stops < horizon)], horizon] if worthwhile else []:
                if not (error := basis.error(end)) <= _SLACK * tol:
                    break
                at_end, integral = basis.flow(end, basis.size).T
                both = basis.vectors @ np.column_stack([at_end, integral - gathered])
                masses = basis.masses(begin, end, samples) if samples else []
                density, begin, gathered = both[:, :1], end, integral
                yield Step(end, density, both[:, 1:], masses, error)
            if begin == stops[-1]:
                return
            length = (begin - basis.begin) / shift
            if not _GOOD_STEPS[0] <= length <= _GOOD_STEPS[1]:
                shift *= _SHIFT_FACTOR if length > _GOOD_STEPS[1] else 1 / _SHIFT_FACTOR
    raise SolverError(
        "The density changes too often in this span of time. Ask for a shorter one, or use --method paths."
    )
