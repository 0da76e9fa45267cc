"""What of a computed density is fit to be shown.

Users see p = q / |det dx/du|, whose error is that of q over the same determinant. Where this is far above the
error in the bulk, a q that is below its own error is shown as 0. That is a heuristic.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array

# A milder magnification is let through, since an error is a cell's worst, and a cut would take real mass.
_MAGNIFIED = 10


def clipped(values: Array, errors: Array | float, jacobians: Array, bulk_error: float) -> Array:
    """A density in solver coordinates, with 0 where it is negative or is noise that the chart magnifies.

    Far down a log axis, a ripple of 1e-9 divided by x = 1e-15 would tower over the real peak.
    """
    magnified = errors > _MAGNIFIED * bulk_error * jacobians
    return np.where(values > np.where(magnified, errors, 0.0), values, 0.0)
