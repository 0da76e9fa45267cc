"""The choices and limits that depend on the tolerance and on the number of states."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from fpsolve._settings import PDE_TOLERANCE, Settings

# The default limits, which a laptop meets in a minute or two.
_UNKNOWNS = {1: 100_000, 2: 500_000, 3: 700_000}
_GIGABYTES = 4.0
_GIGABYTES_OF_A_RANK = 256.0  # for a mesh of a given size. It only refuses a slip, such as 1e-6 for 1e-2.
# Measured peaks, rounded up.
_BYTES_PER_UNKNOWN = {1: 1500, 2: 4000, 3: 4800}
_GIGABYTES_AT_REST = 0.3
# Rows of (degree, the tolerance above which it serves). More digits favour a higher degree, and more states
# a lower one, since a cell's matrix grows as the degree to the power 2n.
_DEGREES = {1: [(6, 0.0)], 2: [(4, 3e-3), (5, 3e-5), (6, 3e-9), (7, 0.0)], 3: [(4, 3e-5), (5, 0.0)]}
# For a density without singularities. In the plane even a normal law needs a second mesh for 1e-6 at
# degree 6, and in space adapted cells of degree 4 are the quicker for longer.
_SMOOTH_DEGREES = _DEGREES | {2: [(4, 3e-3), (5, 3e-5), (6, 3e-6), (7, 0.0)], 3: [(4, 3e-6), (5, 0.0)]}
# A variance weights a Gaussian tail at the level U with 2U, some 40, and the truncation is to stay at
# a hundredth of the tolerance: that is e^8. Loose tolerances get the same box, for the figures' sake.
_LEVEL_MARGIN, _LOOSEST_FOR_BOX = 8.0, 1e-3


@dataclass(frozen=True)
class Budget:
    dimension: int
    tol: float
    degree: int
    unknowns: float
    limit: str  # the option that binds

    @staticmethod
    def of(settings: Settings, dimension: int, is_smooth: bool = False) -> Budget:
        """Giving either limit lifts the default of the other."""
        tol = settings.tol or PDE_TOLERANCE
        degrees = (_SMOOTH_DEGREES if is_smooth else _DEGREES)[dimension]
        degree = settings.degree or next(degree for degree, least in degrees if tol > least)
        given = settings.max_unknowns or settings.max_memory
        unknowns = settings.max_unknowns or (math.inf if given else _UNKNOWNS[dimension])
        gigabytes = settings.max_memory or (math.inf if given else _GIGABYTES)
        affordable = (gigabytes - _GIGABYTES_AT_REST) * 1e9 / _BYTES_PER_UNKNOWN[dimension]
        if unknowns <= affordable:
            return Budget(dimension, tol, degree, unknowns, f"{unknowns:,} unknowns (--max-unknowns)")
        return Budget(dimension, tol, degree, affordable, f"{gigabytes:g} GB (--max-memory)")

    @staticmethod
    def of_meshes(settings: Settings, dimension: int, is_smooth: bool = False) -> Budget:
        """What no mesh may exceed. One of a given `mesh_size` is free of the default limits."""
        if settings.mesh_size and not (settings.max_unknowns or settings.max_memory):
            settings = replace(settings, max_memory=_GIGABYTES_OF_A_RANK * settings.comm.size)
        return Budget.of(settings, dimension, is_smooth)

    def least_unknowns(self, cells: float, degree: int) -> float:
        """Those of a mesh without a boundary, where n! cells fill a cube with degree^n unknowns."""
        return cells * degree**self.dimension / math.factorial(self.dimension)

    @property
    def level(self) -> float:
        """The rise in -log(density) at which a domain is first cut short."""
        return _LEVEL_MARGIN - math.log(min(self.tol, _LOOSEST_FOR_BOX))
