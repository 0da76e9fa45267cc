"""What each quantity's tolerance is relative to."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from fpsolve._model.namespace import is_condition

if TYPE_CHECKING:
    from fpsolve._model.problem import Problem


def tolerance_scales(
    problem: Problem, values: Mapping[str, float], absolute: Mapping[str, float], probability_floor: float
) -> dict[str, float]:
    """The size against which the error of each of `values` is judged.

    `absolute` holds the mean or integral of |observable| under the quantity's name.
    """

    def spread(state: str) -> float:
        return math.sqrt(abs(values.get(f"var[{state}]", 0.0)))

    def scale(name: str, value: float) -> float:
        kind, _, subject = name.removesuffix("]").partition("[")
        if kind in ("probability", "survival"):
            return max(abs(value), probability_floor)
        if kind == "mean" and is_condition(problem.observables.get(subject)):
            return max(abs(value), probability_floor)
        # An infinite variance would excuse any error.
        if kind == "mean" and subject in problem.states and math.isfinite(spread(subject)):
            return max(abs(value), spread(subject))
        if kind == "cov" and math.isfinite(product := math.prod(map(spread, subject.split(",")))):
            return product
        return max(abs(value), absolute.get(name, 0.0))

    return {name: scale(name, value) for name, value in values.items()}
