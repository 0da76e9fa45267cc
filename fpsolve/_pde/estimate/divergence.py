"""Whether a quantity is infinite, from how its magnitude M grows as a face of the box moves out.

With r the number of e-folds of the state at the face, ∫ |f| p diverges if dM/dr does not decay: a tail x^-a
gives dM/dr ∝ e^((1 - a) r). This is numerical evidence from three boxes, and no proof.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fpsolve._model.symbolic.chart import Chart
from fpsolve._pde.truncation.box import Box, exponential

# By the number of states, since a far box costs more in each: the e-folds to which the growth must last, the
# same where a state nears a bound and the measure may decay slowly in its logarithm, and the accuracy of each
# M.
_FAR = {1: 30.0, 2: 14.0, 3: 7.5}
_FAR_TOWARDS_A_BOUND = {1: 5e4, 2: 5e3, 3: 1e3}
ACCURACY = {1: 1e-5, 2: 2e-3, 3: 1e-2}
_SLACK = 20  # times that accuracy, for a ratio of two differences of such values
_EXPLOSION = 1e6  # a growth in one move that needs no third box


def diverges(natural: Chart, face: tuple[int, int], magnitudes: Sequence[tuple[Box, float]]) -> bool:
    """`face` is a side and an axis, and `magnitudes` has the boxes in the order of their growth."""
    (side, axis), n = face, len(natural.axes)
    is_log = natural.logarithmic[axis]
    seen = {
        box.radii[face] * box.scale[axis] if is_log else np.log(box.radii[face]): m for box, m in magnitudes
    }
    folds, sizes = np.array(list(seen.items())[-3:]).T
    if len(seen) > 1 and folds[-1] >= _FAR[n] and sizes[-1] > _EXPLOSION * sizes[-2]:
        return True
    # So far out only a logarithm's powers still change, and they diverge as those of a linear axis do.
    in_logarithms = is_log and folds[-1] >= _FAR_TOWARDS_A_BOUND[n]
    slopes = np.diff(sizes) / np.diff(np.log(folds) if in_logarithms else folds)
    steady = len(seen) > 2 and slopes[1] >= (1 - _SLACK * ACCURACY[n]) * slopes[0] > 0
    is_bounded = is_log and not (side and exponential(natural)[axis])
    return bool(steady and folds[-1] >= (_FAR_TOWARDS_A_BOUND if is_bounded else _FAR)[n])
