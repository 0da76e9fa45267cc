"""A guard against wells that seem to matter little only because the mesh lets paths out of them.

A coarse mesh leaks through a high barrier. The well behind it then gets next to no weight at either
degree, and no error shows. So the time to leave each well must itself be roughly right.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._pde.estimate.assessment import DEPTHS, Assessment
from fpsolve._pde.estimate.dual_weighted_residual import Terms
from fpsolve._pde.solvers.pinned import Inverse, Solution

_ACCURACY = 0.25


class Depths:
    def __init__(self, high: Inverse, chosen: Mask) -> None:
        """`chosen` marks the pins to be guarded."""
        self.chosen = chosen
        self._occupations = high.solve_transposed(high.pins[:, chosen]) if chosen.any() else high.pins[:, :0]

    def added_to(
        self, assessment: Assessment, tol: float, pins: Array, times: Solution, loads: tuple[Array, Array]
    ) -> Assessment:
        """`pins` and `times` are of the lower degree. The latter grows with the time to leave a well."""
        pair, count = assessment.pair, float(self.chosen.sum())
        high, low = pair.high.space, pair.low.space
        at_pins = low.dot(pins[:, self.chosen], low.averaged(times.values))
        measure = high.spread(self._occupations @ (1 / np.where(at_pins, at_pins, 1)))
        value = float(high.total((measure * loads[0]).sum()))
        unknown = {} if abs(value - count) < _ACCURACY else dict.fromkeys(assessment.values, math.inf)
        return replace(
            assessment,
            values=assessment.values | {DEPTHS: value},
            lower=assessment.lower | {DEPTHS: count},
            scales=assessment.scales | {DEPTHS: _ACCURACY / tol},
            terms=Terms.joined(assessment.terms, Terms.only(pair.weigh(times, loads, measure).changes[:, 0])),
            extra=assessment.extra | unknown,
        )
