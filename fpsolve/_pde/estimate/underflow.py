"""The error of an observable f where a state is too small for floating point.

Beyond a logarithm of -FARTHEST_LOG the chart soon holds the state still, while f, such as log x, may go on
changing. The estimate extends the change that f shows there in a straight line, and weights it with the
measure.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array
from fpsolve._dynamics.domain.rays import FARTHEST_LOG
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._pde.fem.coefficients import Coefficients
from fpsolve._pde.fem.space import Space

_SEEN = 30  # the e-folds from there to where the chart holds a state still


def underflow(space: Space, coefficients: Coefficients, measure: Array) -> dict[str, float]:
    """By observable."""
    problem, natural = coefficients.generator.problem, coefficients.generator.chart
    if not problem.observables:
        return {}
    s, logs = coefficients.chart.stretch(space.points()), natural.logarithmic
    beyond = np.maximum(np.abs(s[..., logs]) - FARTHEST_LOG, 0).sum(axis=-1)
    far, function = beyond > 0, vectorised(problem, problem.observables.values())
    held = np.where(logs, np.clip(s[far], -FARTHEST_LOG, FARTHEST_LOG), s[far])
    changes = np.abs(function(natural.to_user(s[far])) - function(natural.to_user(held)))
    weights = np.abs(space.point_masses(measure)) * np.maximum(beyond / _SEEN - 1, 0)
    return dict(zip(problem.observables, space.total(weights[far] @ changes).tolist(), strict=True))
