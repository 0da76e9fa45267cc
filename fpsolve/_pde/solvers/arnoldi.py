"""Arnoldi's iteration: an orthonormal basis V of a Krylov space of B, with B V_m = V_{m+1} H.

Saad (2011), Numerical Methods for Large Eigenvalue Problems, chapter 6. Here a product with B is a linear
solve, so `eigenpairs` and `exponential` stop at the first size that serves. SLEPc tests only a full basis,
which is several times slower for a rare exit, and its exponential has no shift and invert (docs/speed.md).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from fpsolve._arrays import ROUNDING, Array
from fpsolve._parallel import all_reduce

type Product = Callable[[Array], Array]  # of a matrix and one column


class Arnoldi:
    """B is `product` after `first`, by default `weight`. The basis is orthonormal in x' `weight` y."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        product: Product,
        start: Array,
        most: int,
        weight: Product = np.asarray,
        first: Product | None = None,
    ) -> None:
        self._comm, self._product, self._weight, self._first = comm, product, weight, first
        self._vectors, self._weighted = np.empty((2, most + 1, len(start)))
        self.hessenberg, self.size = np.zeros((most + 1, most)), 0
        self.complete = False  # whether B maps the space into itself
        self.norm = self._append(start[:, 0])

    @property
    def vectors(self) -> Array:
        return self._vectors[: self.size].T

    def grow(self, size: int) -> None:
        while self.size < size and not self.complete:
            last, weighted = self._vectors[self.size][:, None], self._weighted[self.size][:, None]
            vector = self._product(self._first(last) if self._first else weighted)[:, 0]
            self.size = m = self.size + 1
            for _ in range(2):  # Gram-Schmidt: twice is enough
                overlaps = all_reduce(self._comm, self._weighted[:m] @ vector)
                self.hessenberg[:m, m - 1] += overlaps
                vector = vector - overlaps @ self._vectors[:m]
            self.hessenberg[m, m - 1] = self._append(vector)
            self.complete = self.hessenberg[m, m - 1] <= ROUNDING * abs(self.hessenberg[0, 0])

    def _append(self, vector: Array) -> float:
        weighted = self._weight(vector[:, None])[:, 0]
        norm = float(np.sqrt(abs(all_reduce(self._comm, vector @ weighted))))
        self._vectors[self.size], self._weighted[self.size] = vector / (norm or 1), weighted / (norm or 1)
        return norm
