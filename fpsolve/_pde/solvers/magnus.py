"""The forward equation with coefficients that depend on time, by a commutator-free Magnus method of order 4.

A step of length h is exp(-h M⁻¹A₂'/2) exp(-h M⁻¹A₁'/2), where A₁ and A₂ blend the operator at the step's
start, middle and end (Blanes and Moan 2006, Appl. Numer. Math. 56, 1519, with Simpson's rule). Using the ends
lets no jump in time slip between two steps. The step is chosen by comparing it with its two halves.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fpsolve._arrays import TINY, Array
from fpsolve._errors import SolverError
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.solvers.evolution import Evolution, Snapshot

_BLENDS = ((1 / 2, 2 / 3, -1 / 6), (-1 / 6, 2 / 3, 1 / 2))
_MOST_STEPS = 5000  # which ends a hopeless run
_FEWEST_STEPS = 16  # so that a long step does not straddle a change in the coefficients unseen
_SHARE = 0.2  # of the tolerance, which leaves most of it to the mesh
# A step's share of that is its share of the time, but no less than this, or a jump could never be crossed.
_LEAST_SHARE = 0.01
# The usual control (Hairer, Nørsett and Wanner 1993, Solving Ordinary Differential Equations I, II.4):
# a margin, the limits of a change, and how far a step stretches to end at a stop.
_MARGIN, _CHANGES, _STRETCH = 0.85, (0.2, 2.5), 1.1
_NO_MASS = 1e-100  # well before `propagate` takes a density for zero


def along(evolution: Evolution, now: Snapshot, grid: list[float], times: Array) -> list[Snapshot]:
    """The snapshots at the times, in steps that end at the points of the grid."""
    snapshots = []
    for end in grid:
        now = _step(evolution, now, end)
        if end in times:
            snapshots.append(now)
    return snapshots


def controlled(evolution: Evolution, now: Snapshot, times: Array) -> tuple[list[Snapshot], list[float]]:
    """The snapshots at the times, and the grid of the steps that were chosen."""
    snapshots: list[Snapshot] = []
    grid, length = [], times[-1] / _FEWEST_STEPS
    for _ in range(_MOST_STEPS):
        stop = times[len(snapshots)]
        end = stop if now.time + _STRETCH * length >= stop else now.time + length
        middle, length = (now.time + end) / 2, end - now.time
        whole, halves = _step(evolution, now, end), _step(evolution, _step(evolution, now, middle), end)
        # Stiffness lowers the order to about 2, so the halves are taken to err by 1 / (2² - 1) of the gap.
        error = _distance(evolution, whole.density, halves.density) / 3
        allowed = _SHARE * evolution.solvers.budget.tol * max(length / times[-1], _LEAST_SHARE)
        if error <= allowed:
            now = replace(halves, error=halves.error + error)
            grid += [middle, end]
            if end == stop:
                snapshots.append(now)
            if end == times[-1]:
                return snapshots, grid
        change = np.clip(_MARGIN * (allowed / max(error, TINY)) ** (1 / 4), *_CHANGES)
        length = min(length * change, times[-1] / _FEWEST_STEPS)
    raise SolverError("The coefficients change too often in this span of time. Use --method paths.")


def _distance(evolution: Evolution, one: Array, other: Array) -> float:
    """Relative to the other, in L² and in each probe, while there are paths to speak of."""
    space, both = evolution.operator.space, np.hstack([other - one, other])
    gaps, sizes = space.dot(both, evolution.probes)
    gap, size = space.total((both * space.gram_times(both)).sum(axis=0))
    if max(abs(sizes[0]), abs(sizes[0] - gaps[0])) < _NO_MASS:
        return 0.0
    return max(np.abs(gaps / sizes).max(), np.sqrt(gap / size))


def _step(evolution: Evolution, now: Snapshot, end: float) -> Snapshot:
    mean, before, times = evolution.operator, now.survival, np.linspace(now.time, end, 3)
    for blend, stop in zip(_BLENDS, times[1:], strict=True):
        coefficients = replace(mean.coefficients, blend=tuple(zip(times, blend, strict=True)))
        operator = Operator(mean.space, coefficients, mean.terms, dirichlet=mean.dirichlet)
        (now,) = replace(evolution, operator=operator).advance(now, np.array([stop]))
    # Within a step the blends are not the true coefficients, so only its end is a point of the curve.
    return replace(now, survival=before + now.survival[-1:])
