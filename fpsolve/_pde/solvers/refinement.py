"""Holding a solver that the user has set up to the accuracy on which the estimates of errors rely.

A Krylov method makes a residual small in norm, which says nothing of a probability of 1e-20 beside one of 1.
A factorisation leaves each row's residual near the rounding of that row's own terms, |A||x| + |b|, so that x
is exact for a matrix with each entry barely changed (Oettli and Prager 1964, Numer. Math. 6, 405). Iterative
refinement gets there with any solver that gains a digit. The rows that are done drop out of each correction,
or their rounding would hide the small ones.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fpsolve._arrays import ROUNDING, Array, Mask
from fpsolve._parallel import all_reduce
from fpsolve._pde.fem.matrix import CellMatrix
from fpsolve._pde.solvers import ksp
from fpsolve._supervision import deadline

UNDERFLOW = 1e-280  # of the largest load. A residual below it is near the end of floating point.
_GAIN, _PATIENCE = 2, 4  # It gives up if the largest residual has not halved within so many corrections.


def refined(
    solver: ksp.Solver, matrix: CellMatrix, held: Mask, loads: Array, transposed: bool, negligible: float
) -> Array:
    """Each row's residual is within its rounding, or `negligible` beside the column's largest load."""
    space, free = matrix.space, ~held[:, None]
    pairs = matrix.couplings and replace(matrix.couplings, blocks=np.abs(matrix.couplings.blocks))
    sizes = CellMatrix(space, np.abs(matrix.blocks), couplings=pairs)

    def largest(columns: Array) -> Array:
        return all_reduce(space.comm, np.abs(columns).max(axis=0, initial=0), "max")

    units = largest(loads)
    loads = loads / np.where(units > 0, units, 1)
    solutions = solver.solve(loads, transposed)
    best, idle = np.full(len(units), np.inf), np.zeros(len(units))
    while True:
        residuals = free * (loads - matrix.times(solutions, transposed))
        terms = sizes.times(np.abs(solutions), transposed) + np.abs(loads)
        residuals[np.abs(residuals) <= np.maximum(ROUNDING * terms, negligible)] = 0
        worst = largest(residuals)
        if not worst.any():
            return solutions * units
        has_gained = worst < best / _GAIN
        best, idle = np.where(has_gained, worst, best), np.where(has_gained | (worst == 0), 0, idle + 1)
        if idle.max() >= _PATIENCE or not np.isfinite(worst).all():
            raise ksp.failure(space, "its solution does not meet the equations")
        for k in np.flatnonzero(worst):  # one by one, since PETSc tells only how the last column fared
            deadline.check()
            solutions[:, [k]] += worst[k] * solver.solve(residuals[:, [k]] / worst[k], transposed)
