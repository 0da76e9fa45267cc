"""The choices and limits that depend on the size of a problem."""

from __future__ import annotations

import math
from dataclasses import dataclass

from fpsolve._errors import InputError
from fpsolve._settings import PDE_TOLERANCE, Settings

_DEGREES = range(2, 9)
_UNKNOWNS = {1: 100_000, 2: 500_000, 3: 700_000}
_GIGABYTES = 4.0
# Measured peaks, rounded up.
_BYTES_PER_UNKNOWN = {1: 1500, 2: 4000, 3: 4800}
_GIGABYTES_AT_REST = 0.3


@dataclass(frozen=True)
class Budget:
    dimension: int
    tol: float
    degree: int
    unknowns: float
    limit: str  # the option that binds

    @staticmethod
    def of(settings: Settings, dimension: int) -> Budget:
        """Giving either limit lifts the default of the other."""
        if settings.degree is not None and settings.degree not in _DEGREES:
            raise InputError(f"degree must be from {_DEGREES[0]} to {_DEGREES[-1]}, not {settings.degree}.")
        tol = settings.tol or PDE_TOLERANCE
        given = settings.max_unknowns or settings.max_memory
        unknowns = settings.max_unknowns or (math.inf if given else _UNKNOWNS[dimension])
        gigabytes = settings.max_memory or (math.inf if given else _GIGABYTES)
        affordable = (gigabytes - _GIGABYTES_AT_REST) * 1e9 / _BYTES_PER_UNKNOWN[dimension]
        limit = (
            f"{unknowns:,} unknowns (--max-unknowns)"
            if unknowns <= affordable
            else f"{gigabytes:g} GB (--max-memory)"
        )
        return Budget(
            dimension, tol, settings.degree or _degree(dimension, tol), min(unknowns, affordable), limit
        )

    @property
    def level(self) -> float:
        """The rise in -log(density) at which a domain is first cut short."""
        return math.log(1 / min(self.tol, 1e-3)) + 8

    def prefers_direct(self, unknowns: int, solves: int) -> bool:
        """A factorisation is dear in three dimensions, but then each solve is cheap."""
        if self.dimension < 3:
            return unknowns < 3_000_000
        return unknowns < min(30_000 + 10_000 * solves, 150_000) and self.can_afford_direct(unknowns)

    def can_afford_direct(self, unknowns: int) -> bool:
        """Fill-in makes a factorisation in three dimensions several times as large as the rest."""
        return self.dimension < 3 or unknowns * (unknowns / 5e3) ** (1 / 3) <= max(self.unknowns, 1e5)


def _degree(dimension: int, tol: float) -> int:
    if dimension == 1:
        return 6
    if dimension == 2:
        return 4 if tol > 3e-3 else 5 if tol > 3e-5 else 6 if tol > 3e-9 else 7
    return 4 if tol > 3e-5 else 5
