"""Quantiles of the exit time: the times t at which a spline through the survival S has 1 - S(t) = q.

If S is in error by δ, the true time lies between those of the levels q - δ and q + δ. That δ is the largest
nearby, since at one time the two degrees may agree by chance.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fpsolve._arrays import ROUNDING, Array
from fpsolve._pde.estimate.errors import MEANINGLESS, SAFETY
from fpsolve._pde.solvers.evolution import Snapshot

SAMPLES = 16  # of the survival in each step, which cost no solves
_LEVELS = (0.1, 0.5, 0.9)
_NEARBY = 1.3  # a factor in time
# The survival is not smooth at time 0, so a quantile among the first few samples is solved for again, over a
# shorter span. Each such span is at most half of the one before.
_TOO_EARLY, _MOST_SPANS = 6, 8

type Runs = tuple[Snapshot, Snapshot]  # the last of the higher degree, and of the lower


def exit_quantiles(runs: Runs, until: Callable[[float], Runs]) -> Array:
    """Rows of (level, time, error), for the levels that have been reached. `until` solves to another time."""
    rows = []
    for level in reversed(_LEVELS):
        for _ in range(_MOST_SPANS):
            times, survival = np.array(runs[0].survival).T
            if not (left := np.flatnonzero(survival[:_TOO_EARLY] < 1 - level)).size:
                break
            if runs[0].survival[-1][0] <= times[left[0] + 2]:
                break
            runs = until(times[left[0] + 2])
        if runs[0].survival[-1][1] < 1 - level:
            rows.append((level, *_quantile(runs, level)))
    return np.reshape(rows[::-1], (-1, 3))


def _quantile(runs: Runs, level: float) -> tuple[float, float]:
    from scipy.interpolate import CubicSpline

    curve, coarse = (np.array([(0.0, 1.0), *run.survival]) for run in runs)
    times, sparse = curve[:, 0], np.vstack([curve[:1], curve[:0:-2][::-1]])
    spline, sparser, lower = (CubicSpline(*rows.T) for rows in (curve, sparse, coarse))

    def crossings(share: float) -> Array:
        return spline.solve(1 - share, extrapolate=False)

    time = float(crossings(level)[-1])
    nearby = (times > time / _NEARBY) & (times < time * _NEARBY)
    nearby[max((after := np.searchsorted(times, time)) - 2, 0) : after + 2] = True
    gaps = [np.abs(other(times) - curve[:, 1])[nearby].max() for other in (sparser, lower)]
    doubt = gaps[0] + SAFETY * gaps[1] + max(run.error for run in runs) + ROUNDING
    if not doubt < MEANINGLESS * min(level, 1 - level):
        return time, np.inf
    before, later = time - crossings(level - doubt)[0], crossings(level + doubt)
    # Past the end of the curve its slope is taken to fall by half at most.
    return time, float(max(before, later[-1] - time if len(later) else 2 * before))
