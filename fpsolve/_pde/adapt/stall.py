"""The one rule for an error that has stalled under refinement. Its callers differ only in their patience."""

from __future__ import annotations

import math
from collections.abc import Iterable

# Two such falls halve an error. That is what the slowest convergence that is worth following gives: an error
# like h^(1/2), at a jump in the data, falls by 0.71 with each halving, and a corner gets more than one.
_FALL = 0.7


def idle_solves(errors: Iterable[float]) -> int:
    """The number of solves since an error last fell clearly below what it was at its last such fall."""
    record, idle = math.inf, 0
    for error in errors:
        record, idle = (error, 0) if error < _FALL * record else (record, idle + 1)
    return idle
