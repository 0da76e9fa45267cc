"""The errors from where a state is too small or too large for floating point.

Beyond a logarithm of ±FARTHEST_LOG the chart soon holds the state still. Its logarithms go on, but an
observable with a power as slow as x^0.01 would too. An earlier hold shows that change. The estimate extends
it in a straight line, and weights it with the measure.

If the coefficients show such a change, the measure itself is wrong. All that lies there is then in doubt, by
many times the change.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array
from fpsolve._dynamics.domain.rays import FARTHEST_LOG
from fpsolve._dynamics.generator import Generator
from fpsolve._pde.discretisation import Discretisation
from fpsolve._pde.estimate.indicators import Indicators
from fpsolve._pde.fem.coefficients import Coefficients
from fpsolve._pde.fem.space import Space

_SEEN = 30  # the e-folds from there to where the chart holds a state still
# A drift that slowly fades may show a change of a tenth. A tail that is barely integrable may then be ten
# times what was computed.
_GOING_ON = 100


def underflow(space: Space, coefficients: Coefficients, measure: Array) -> dict[str, float]:
    """By observable."""
    problem, natural = coefficients.generator.problem, coefficients.generator.chart
    if not problem.observables:
        return {}
    s, logs = coefficients.chart.stretch(space.points()), natural.logarithmic
    beyond = np.maximum(np.abs(s[..., logs]) - FARTHEST_LOG, 0).sum(axis=-1)
    far, observed = beyond > 0, coefficients.generator.observed
    changes = np.abs(observed(s[far]) - observed(s[far], hold=FARTHEST_LOG))
    weights = np.abs(space.point_masses(measure)) * np.maximum(beyond / _SEEN - 1, 0)
    return dict(zip(problem.observables, space.total(weights[far] @ changes).tolist(), strict=True))


def held_still(
    discretisation: Discretisation, generator: Generator, measure: Array, loads: Array
) -> Indicators:
    """The errors (cells, columns) of the integrals of a measure against loads, from frozen coefficients."""
    s, logs = discretisation.chart.stretch(discretisation.high.nodes), generator.chart.logarithmic
    beyond = logs & (np.abs(s) > FARTHEST_LOG)
    far, changes = beyond.any(axis=-1), np.zeros(s.shape[:-1])
    if far.any():
        both = (generator.natural(s[far], hold=FARTHEST_LOG + more) for more in (0, _SEEN))
        (noise, flow), (held_noise, held_flow) = ((np.einsum("kii->ki", d), drift) for d, drift in both)
        # Over so many e-folds, noise counts that many times less than drift.
        folds = np.where(beyond, np.abs(s), FARTHEST_LOG)[far]
        with np.errstate(all="ignore"):
            moved = np.abs(flow - held_flow) + np.abs(noise - held_noise) / folds
            changes[far] = np.nan_to_num(moved / (np.abs(flow) + noise / folds)).max(axis=1)
    return Indicators.of(truncation=_GOING_ON * (changes[..., None] * np.abs(measure * loads)).sum(axis=1))
