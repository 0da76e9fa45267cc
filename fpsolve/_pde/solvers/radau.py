"""M dp/dt = -A(t)'p by collocation at five Radau points: M (P_i - p) = -h Σ a_ij A_j' P_j.

The method has order 9, and its last stage is the end of the step (Hairer and Wanner 1996, Solving Ordinary
Differential Equations II, IV.5 and IV.8). So the fast modes follow the coefficients without lag, and a step
is as long as their smoothness allows. The error is the collocation polynomial's defect at the start of the
step, which lets no jump in time slip between two steps.

GMRES solves for the stages. With K = M + γhA' it is preconditioned by K⁻¹ + (γa⁻¹ - I)(I - K⁻¹M)K⁻¹, which
is exact for both the slowest and the stiffest modes. One real factorisation then serves many steps.
"""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from fpsolve._arrays import TINY, Array
from fpsolve._dynamics.forcing import Forcing
from fpsolve._errors import SolverError
from fpsolve._pde.solvers.arnoldi import Arnoldi
from fpsolve._pde.solvers.evolution import Evolution, Snapshot
from fpsolve._pde.solvers.exponential import shifted

STAGES = 5
_POINTS = np.append((legendre.legroots([0] * (STAGES - 1) + [1, -1]).real[:-1] + 1) / 2, 1)
_NODES, _SIMPSON = np.r_[0, _POINTS], np.linspace(0, 1, 5)  # at which a step, and the opening, read the model
_POWERS = np.vander(_POINTS, STAGES + 1, increasing=True)
_BUTCHER = (_POWERS[:, 1:] / np.arange(1, STAGES + 1)) @ np.linalg.inv(_POWERS[:, :-1])
_FIRST_SLOPE = np.linalg.inv(_POWERS[:, 1:])[0]  # of the polynomial, from its rises to the stages
_SHIFT = np.linalg.det(_BUTCHER) ** (1 / STAGES)  # γ, the mean size of its eigenvalues

_MOST_STEPS = 5000  # which ends a hopeless run
_FEWEST_STEPS = 20  # so that a long step does not straddle a change in the coefficients unseen
_OPENING, _FIRST_STEP = 0.05, 1e-3  # of the first time asked for
_MOST_OPENINGS = 5
_SHARE = 0.2  # of the tolerance, which leaves most of it to the mesh
# A step's share of that is its share of the time, but no less than this, or a jump could never be crossed.
_LEAST_SHARE = 0.01
_ALGEBRAIC, _LEAST_ERROR = 0.02, 1e-13  # GMRES leaves this share of a step's error, or what rounding allows
_MOST_ITERATIONS, _SLOW = 40, 14  # after a slow solve, the matrix is factorised anew
_STALE = 2.0  # and also for a step that is so many times longer or shorter
# The usual control (Hairer, Nørsett and Wanner 1993, Solving Ordinary Differential Equations I, II.4):
# a margin, the limits of a change, and how far a step stretches to end at a stop.
_MARGIN, _CHANGES, _STRETCH = 0.85, (0.1, 4.0), 1.1
_NO_MASS = 1e-100  # well before the squares in a norm underflow


def along(
    evolution: Evolution, now: Snapshot, grid: list[float], times: Array, span: float
) -> list[Snapshot]:
    """The snapshots at the times, in steps that end at the points of the grid."""
    snapshots, now = [], _frozen(evolution, now, np.linspace(0, grid[0], 3)) if grid[0] > now.time else now
    with _Collocation(evolution, now.time, span) as method:
        for end in grid[1:]:
            if not method.solve(now, end):
                raise SolverError("A time step did not converge on this mesh. Use --method paths.")
            now = method.accepted(now, 0.0)
            if end in times:
                snapshots.append(now)
    return snapshots


def controlled(
    evolution: Evolution, now: Snapshot, times: Array, span: float
) -> tuple[list[Snapshot], list[float]]:
    """The snapshots at the times, and the grid of the steps that were chosen. `span` is the whole run's."""
    snapshots: list[Snapshot] = []
    forcing = Forcing(evolution.operator.coefficients.problem, times[-1])
    now = (
        now
        if now.time
        else _opened(evolution, now, forcing.reach(0.0, 2 * _OPENING * times[0], _SIMPSON) / 2)
    )
    grid, length = [now.time], min(now.time / 2, span / _FEWEST_STEPS) or _FIRST_STEP * times[0]
    with _Collocation(evolution, now.time, span) as method:
        for _ in range(_MOST_STEPS):
            stop = times[len(snapshots)]
            steps = np.ceil((stop - now.time) / (_STRETCH * length))
            end = stop if steps <= 1 else now.time + (stop - now.time) / steps
            end, tried = forcing.reach(now.time, end, _NODES), end
            error, allowed = method.error(now) if method.solve(now, end) else np.inf, method.allowed
            change = np.clip(_MARGIN * (allowed / max(error, TINY)) ** (1 / (STAGES + 1)), *_CHANGES)
            least = (tried - now.time) * (change >= 1)  # since a step that was cut short is no guide
            length = min(max((end - now.time) * change, least), span / _FEWEST_STEPS)
            if error <= allowed:
                now = method.accepted(now, error)
                grid.append(end)
                if end == stop:
                    snapshots.append(now)
                if end == times[-1]:
                    return snapshots, grid
    raise SolverError("The coefficients change too often in this span of time. Use --method paths.")


def _opened(evolution: Evolution, now: Snapshot, end: float) -> Snapshot:
    """After as long as the coefficients can be held still. Collocation would crawl out of a point start."""
    allowed = _allowed(evolution, 0.0)
    for _ in range(_MOST_OPENINGS):
        whole, halves = (_frozen(evolution, now, np.linspace(0, end, count)) for count in (2, 3))
        if (error := _relative(evolution, halves.density - whole.density, halves.density)) <= allowed:
            return replace(halves, error=halves.error + error)
        end *= max(_MARGIN * (allowed / error) ** (1 / 2), _CHANGES[0] ** 2)
    return now


def _frozen(evolution: Evolution, now: Snapshot, grid: Array) -> Snapshot:
    """By exponentials, with the coefficients' means by Simpson's rule."""
    for begin, end in pairwise(grid):
        blend, before = (
            tuple(zip(np.linspace(begin, end, 3), (1 / 6, 2 / 3, 1 / 6), strict=True)),
            now.survival,
        )
        (now,) = replace(evolution, operator=evolution.at(blend)).advance(now, np.array([end]))
        now = replace(now, survival=before + now.survival[-1:])  # within, the means are not the coefficients
    return now


def _allowed(evolution: Evolution, share_of_time: float) -> float:
    return max(
        _SHARE * max(share_of_time, _LEAST_SHARE) * evolution.solvers.budget.tol, _LEAST_ERROR / _ALGEBRAIC
    )


def _relative(evolution: Evolution, error: Array, density: Array) -> float:
    """In L² and in each probe, while there are paths to speak of."""
    space, both = evolution.operator.space, np.hstack([error, density])
    gaps, sizes = space.dot(both, evolution.probes)
    gap, size = space.total((both * space.gram_times(both)).sum(axis=0))
    if max(abs(sizes[0]), abs(gaps[0])) < _NO_MASS:
        return 0.0
    with np.errstate(all="ignore"):
        share = min(max(abs(sizes[0]), abs(gaps[0])) / np.float64(evolution.least_mass), 1.0)
        errors = [*np.abs(gaps / sizes), evolution.norm_share * np.sqrt(gap / size)]
        return float(np.nan_to_num(errors, nan=np.inf).max() * share)


class _Collocation(ExitStack):
    """It holds the factorisation, and the stages of the last step that was tried."""

    def __init__(self, evolution: Evolution, begin: float, span: float) -> None:
        super().__init__()
        self._evolution, self._space, self._span = evolution, evolution.operator.space, span
        self._shift, self._is_slow, self._at_start = 0.0, False, evolution.at(((begin, 1.0),))

    def solve(self, now: Snapshot, end: float) -> bool:
        """Whether GMRES found the stages."""
        self._length = length = end - now.time
        self._times = np.append(now.time + length * _POINTS[:-1], end)
        self._operators = [self._evolution.at(((time, 1.0),)) for time in self._times]
        self.allowed = _allowed(self._evolution, length / self._span)
        self._stages = now.density.repeat(STAGES, axis=1)
        if abs(self._masses(now.density)[0]) < _NO_MASS:
            self._stages *= 0
            return True
        is_stale = self._is_slow or not self._shift / _STALE < _SHIFT * length < self._shift * _STALE
        for is_fresh in (is_stale, True):
            if is_fresh:
                self.close()
                self._shift = _SHIFT * length
                self._solver = self.enter_context(
                    shifted(self._operators[2], self._evolution.solvers, self._shift)
                )
            iterations = self._iterate(now.density)
            self._is_slow = iterations > _SLOW
            if iterations < _MOST_ITERATIONS or is_fresh:
                break
        return iterations < _MOST_ITERATIONS

    def error(self, now: Snapshot) -> float:
        if not self._space.total(float(self._stages.any())):
            return 0.0
        slope = self._space.mass_times((self._stages - now.density) @ _FIRST_SLOPE[:, None])
        defect = _SHIFT * (slope + self._length * self._at_start.times(now.density, transposed=True))
        return _relative(self._evolution, self._solver.solve(defect, transposed=True), self._stages[:, -1:])

    def accepted(self, now: Snapshot, error: float) -> Snapshot:
        self._at_start = self._operators[-1]
        spent = [
            (self._evolution.tally(operator), self._length * weight * stage[:, None])
            for operator, weight, stage in zip(self._operators, _BUTCHER[-1], self._stages.T, strict=True)
        ]
        survival = zip(self._times.tolist(), self._masses(self._stages).tolist(), strict=True)
        return self._evolution.after(now, self._times[-1], self._stages[:, -1:], spent, error, survival)

    def _masses(self, densities: Array) -> Array:
        return self._space.dot(self._evolution.probes[:, :1], densities)[0]

    def _iterate(self, start: Array) -> int:
        """Improve the stages, and count the iterations."""
        space = self._space
        residual = self._preconditioned(space.mass_times(start) - self._system(self._stages))
        wanted = _ALGEBRAIC * self.allowed * np.sqrt(space.total((start**2).sum()))

        def product(x: Array) -> Array:
            return self._preconditioned(self._system(x.reshape(-1, STAGES)))

        basis = Arnoldi(space.comm, product, residual, _MOST_ITERATIONS)
        for size in range(1, _MOST_ITERATIONS + 1):
            basis.grow(size)
            matrix, load = basis.hessenberg[: size + 1, :size], basis.norm * np.eye(size + 1)[0]
            if not np.isfinite(matrix).all():
                return _MOST_ITERATIONS
            weights = np.linalg.lstsq(matrix, load)[0]
            if basis.complete or np.linalg.norm(matrix @ weights - load) <= wanted:
                break
        self._stages += (basis.vectors @ weights).reshape(-1, STAGES)
        return size

    def _system(self, stages: Array) -> Array:
        by_cell = self._space.spread(stages)
        rates = np.dstack([each.apply(by_cell[..., [k]], True) for k, each in enumerate(self._operators)])
        return self._space.mass_times(stages) + self._length * self._space.gather(rates) @ _BUTCHER.T

    def _preconditioned(self, residuals: Array) -> Array:
        once = self._solver.solve(residuals, transposed=True)
        stiff = once - self._solver.solve(self._space.mass_times(once), transposed=True)
        mixing = self._shift / self._length * np.linalg.inv(_BUTCHER) - np.eye(STAGES)
        return (once + stiff @ mixing.T).reshape(-1, 1)
