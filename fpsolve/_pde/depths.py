"""A guard against wells that seem to matter little only because the mesh lets paths out of them.

A coarse mesh leaks through a high barrier. The well behind it then gets next to no weight at either
degree, and no error shows. So the time to leave each well must itself be roughly right.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fpsolve._answer import Array
from fpsolve._pde.assessment import DEPTHS, Assessment
from fpsolve._pde.residuals import Terms
from fpsolve._pde.wells import Inverse, Solution

_ACCURACY = 0.25


class Depths:
    """`times` is one column, of the lower degree, that grows with the time to leave a well."""

    def __init__(self, low: Inverse, times: Solution, loads: tuple[Array, Array]) -> None:
        space, self._times, self._loads = low.space, times, loads
        self._at_pins = space.dot(low.pins, space.gather(times.values) / space.multiplicity)
        self._measure: Array | None = None

    def weigh(self, high: Inverse, chosen: Array) -> None:
        """`chosen` marks the pins to be guarded."""
        self._count = float(chosen.sum())
        if self._count:
            sources = high.pins @ (chosen[:, None] / np.where(self._at_pins, self._at_pins, 1))
            self._measure = high.space.spread(high.solve_transposed(sources))

    def added_to(self, assessment: Assessment, tol: float) -> Assessment:
        if self._measure is None:
            return assessment
        pair = assessment.pair
        changes = pair.weigh(self._times, self._loads, self._measure).changes
        value = float(pair.high.space.total((self._measure * self._loads[0]).sum()))
        unknown = {} if abs(value - self._count) < _ACCURACY else dict.fromkeys(assessment.values, math.inf)
        return replace(
            assessment,
            values=assessment.values | {DEPTHS: value},
            lower=assessment.lower | {DEPTHS: self._count},
            scales=assessment.scales | {DEPTHS: _ACCURACY / tol},
            terms=Terms.joined(assessment.terms, Terms.only(changes[:, 0])),
            extra=assessment.extra | unknown,
        )
