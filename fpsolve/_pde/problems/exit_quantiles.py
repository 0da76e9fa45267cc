"""Quantiles of the exit time: the times t at which a spline through the survival S has 1 - S(t) = q."""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array
from fpsolve._pde.estimate.errors import SAFETY
from fpsolve._pde.solvers.evolution import Snapshot

SAMPLES = 16  # of the survival in each step, which cost no solves
_LEVELS = (0.1, 0.5, 0.9)


def exit_quantiles(fine: Snapshot, coarse: Snapshot) -> Array:
    """Rows of (level, time, error), for the levels that have been reached.

    The error adds the changes with half the samples and with the lower degree, and that of the time stepping.
    """
    from scipy.interpolate import CubicSpline

    def crossing(rows: Array, level: float) -> float:
        spline = CubicSpline(np.append(0, rows[:, 0]), np.append(1, rows[:, 1]))
        roots = spline.solve(1 - level, extrapolate=False)
        return float(roots[-1]) if len(roots) else np.nan

    curves = (curve := np.array(fine.survival)), curve[::-2][::-1], np.array(coarse.survival)
    found = np.array([[level, *(crossing(rows, level) for rows in curves)] for level in _LEVELS])
    levels, times, sparser, lower = found[np.isfinite(found).all(axis=1)].T
    # Under an exponential law, an error ε in S moves the time of the least level q by the share ε / q.
    errors = np.abs(times - sparser) + SAFETY * np.abs(times - lower) + times * fine.error / _LEVELS[0]
    return np.column_stack([levels, times, errors])
