"""The slowest mode of the process that is stopped at the exits: A φ = λ M φ, with the least λ.

1/λ is the rightmost eigenvalue of A⁻¹M, and is taken from the Ritz values of `arnoldi`. That works on the
pinned inverse and not on the matrix, so a rate of 1e-30 keeps its digits. Drift makes A far from normal, so a
small residual does not suffice: the Ritz value must also have stopped moving.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fpsolve._arrays import ROUNDING, Array
from fpsolve._pde.solvers.arnoldi import Arnoldi, Product

_MOST_VECTORS = 45  # a mode that needs more lies in a cluster, and says little about the survival


@dataclass(frozen=True)
class Mode:
    rate: float
    shape: Array  # by unknown, one column
    error: float  # of the rate, from stopping the iteration


def slowest_mode(comm: MPI.Intracomm, inverse: Product, guess: Array, tol: float) -> Mode:
    """`inverse` applies A⁻¹M or its transpose."""

    def size(column: Array) -> float:
        return comm.allreduce(float(np.abs(column).max(initial=0)), MPI.MAX) or 1.0

    # The first product gives a unit of time, since the square of one like 1e200 would overflow.
    unit = 0.0

    def product(column: Array) -> Array:
        nonlocal unit
        image = inverse(column)
        unit = unit or size(image)
        return image / unit

    basis, time = Arnoldi(comm, product, guess / size(guess), _MOST_VECTORS), 0.0
    for m in range(1, _MOST_VECTORS + 1):
        basis.grow(m)
        values, vectors = np.linalg.eig(basis.hessenberg[:m, :m])
        slowest = np.argmax(values.real)
        last, time = time, float(values[slowest].real)
        residual = basis.hessenberg[m, m - 1] * abs(vectors[-1, slowest])
        error = residual + abs(time - last) * (residual > ROUNDING * abs(time)) + abs(values[slowest].imag)
        if error <= tol * abs(time) or basis.complete:
            break
    if not time > 0:
        return Mode(0.0, guess, np.inf)
    return Mode(1 / time / unit, basis.vectors @ vectors[:, [slowest]].real, error / time / time / unit)
