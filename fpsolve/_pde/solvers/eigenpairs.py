"""The slowest mode of the process that is stopped at the exits: -L φ = λ φ."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array
from fpsolve._pde.fem.space import Space

_MOST_VECTORS = 45


@dataclass(frozen=True)
class Mode:
    rate: float
    shape: Array  # by unknown, one column
    error: float  # of the rate, from stopping the iteration


def slowest_mode(space: Space, inverse: Callable[[Array], Array], guess: Array, tol: float) -> Mode:
    """Arnoldi's method on `inverse`, which applies A⁻¹M or its transpose.

    It works on the pinned inverse and not on the matrix, so a rate of 1e-30 keeps its digits.
    """
    basis = np.empty((_MOST_VECTORS + 1, space.size))
    hessenberg = np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS))
    basis[0] = guess[:, 0] / (_norm(space, guess[:, 0]) or 1)
    times = [0.0]
    for m in range(1, _MOST_VECTORS + 1):
        vector = inverse(basis[m - 1][:, None])[:, 0]
        for _ in range(2):
            overlaps = space.total(basis[:m] @ vector)
            hessenberg[:m, m - 1] += overlaps
            vector = vector - overlaps @ basis[:m]
        hessenberg[m, m - 1] = _norm(space, vector)
        values, vectors = np.linalg.eig(hessenberg[:m, :m])
        slowest = np.argmax(values.real)
        times.append(values[slowest].real)
        residual = hessenberg[m, m - 1] * abs(vectors[-1, slowest])
        drift = (
            residual
            + abs(times[-1] - times[-2]) * (residual > 1e-14 * abs(times[-1]))
            + abs(values[slowest].imag)
        )
        if drift <= tol * abs(times[-1]) or not hessenberg[m, m - 1]:
            break
        basis[m] = vector / hessenberg[m, m - 1]
    if not times[-1] > 0:
        return Mode(0.0, guess, np.inf)
    return Mode(1 / times[-1], (vectors[:, slowest].real @ basis[:m])[:, None], drift / times[-1] / times[-1])


def _norm(space: Space, vector: Array) -> float:
    largest = space.comm.allreduce(np.abs(vector).max(initial=0), op=max) or 1.0
    return float(largest * np.sqrt(space.total(((vector / largest) ** 2).sum())))
