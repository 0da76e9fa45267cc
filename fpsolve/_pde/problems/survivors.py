"""Until when there is a law given no exit, p / ∫ p.

Once the survival ∫ p is lost in the error of p, that ratio is noise. The exits' shares do not depend on it.
"""

from __future__ import annotations

import numpy as np

from fpsolve._answer import PDE_PROBABILITY_FLOOR, Estimate
from fpsolve._arrays import Array
from fpsolve._pde.estimate.errors import MEANINGLESS, SAFETY


def times_with_survivors(fine: Array, coarse: Array, scales: Array, moments: int) -> int:
    """How many of the first times have a law. Rows are times, with the moments first and then the survival.

    However small the survival, a law on which the two degrees agree is kept: it is the quasi-stationary one.
    """
    gaps = SAFETY * np.abs(fine - coarse)
    survival = fine[:, moments]
    agreed = (gaps[:, :moments] <= MEANINGLESS * scales[:, :moments]).all(axis=1) & (survival > 0)
    has_law = agreed | (survival > np.maximum(gaps[:, moments], PDE_PROBABILITY_FLOOR))
    return int(np.flatnonzero(has_law).max(initial=-1)) + 1


def note(survival: Estimate, time: float) -> str:
    if abs(survival.value) + survival.error < PDE_PROBABILITY_FLOOR:
        return f"Every path has left by t = {time:g}, so there are no survivors to average."
    return f"The survival at t = {time:g} cannot be told from zero, so there are no survivors to average."
