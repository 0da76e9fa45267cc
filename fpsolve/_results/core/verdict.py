"""Whether the paths bear out the finite elements.

A quantity agrees if |paths - pde| ≤ pde's error + paths' bias + z · standard error. With m quantities,
z is the normal quantile at 1 - α/2m (Bonferroni; Dunn, Multiple comparisons among means, J. Amer. Statist.
Assoc. 56, 1961), so the chance of any false alarm is at most α however they are correlated.

A marginal agrees if its distribution function F is near that of the n samples, Fₙ. For any law,
P(sup |Fₙ - F| > ε) ≤ 2 exp(-2nε²) (Massart, The tight constant in the Dvoretzky-Kiefer-Wolfowitz
inequality, Ann. Probab. 18, 1990). What is allowed for the bias of the step is a heuristic.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from fpsolve._answer import Answer, Estimate
from fpsolve._arrays import Array
from fpsolve._model.quantities import Covariance, Mean, QuantityOfInterest
from fpsolve._results.core.laws import Law
from fpsolve._results.core.quantity import Quantity

# Well under 1e-3 together, since sample means are only nearly normal and samples nearly independent.
QUANTITIES_FALSE_ALARM = 2e-4
MARGINALS_FALSE_ALARM = 1e-4
_VACUOUS = 0.1  # a distribution function that is known no better would agree with anything

_REPORTED_DEVIATIONS = NormalDist().inv_cdf(1 - 1e-3 / 2)  # the paths report their errors at 99.9%
_FEWEST_SAMPLES = 100  # with fewer, chance alone explains a gap of over 0.2
_EXACT = Estimate(0.0, 0.0)
# The samples are not corrected for the step: it may move them by this many standard deviations,
# and this much probability, beyond the bias that the paths report. More would hide real differences,
# and less would raise false alarms.
_STEP_SHIFT = 0.01
_STEP_PROBABILITY = 0.002


@dataclass(frozen=True)
class MarginalCheck:
    """The largest gap between two distribution functions, and the largest that chance explains."""

    distance: float
    allowed: float

    @property
    def agrees(self) -> bool:
        return self.distance <= self.allowed


def compare_quantities(pde: Answer, paths: Answer) -> dict[str, Quantity]:
    """The PDE's quantities, each with the paths' estimate and the verdict."""
    tests = max(len(pde.estimates.keys() & paths.estimates.keys()), 1)
    deviations = NormalDist().inv_cdf(1 - QUANTITIES_FALSE_ALARM / (2 * tests))
    quantities = {}
    for q, expected in pde.estimates.items():
        seen = paths.estimates.get(q)
        agrees = None if seen is None else _agrees(q, expected, seen, _margin(q, paths, deviations))
        quantities[q.name] = Quantity(float(expected.value), float(expected.error), seen, agrees)
    return quantities


def _margin(quantity: QuantityOfInterest, paths: Answer, deviations: float) -> float:
    """The paths' error, with its sampling part widened from 99.9% to the given deviations."""
    bias = _detail(paths, "bias", quantity)
    # For few events or few batches the reported error is wider than the normal law would make it.
    implied = (paths.estimates[quantity].error - bias) / _REPORTED_DEVIATIONS
    return bias + deviations * max(implied, _detail(paths, "standard_error", quantity))


def _detail(paths: Answer, kind: str, quantity: QuantityOfInterest) -> float:
    value = abs(float(paths.details.get(kind, {}).get(quantity.name, 0.0)))
    return value if math.isfinite(value) else 0.0


def _agrees(quantity: QuantityOfInterest, expected: Estimate, seen: Estimate, margin: float) -> bool | None:
    if not math.isfinite(seen.error) or math.isnan(seen.value):
        return None
    if math.isinf(expected.value):
        # A finite sample mean cannot refute an infinite expectation.
        return True if seen.value == expected.value else None
    if not math.isfinite(expected.error):
        return None
    rounding = 1e-12 * abs(expected.value)  # both errors may be zero
    if not abs(seen.value - expected.value) <= margin + expected.error + rounding:
        return False
    # Paths that cannot tell a positive quantity from zero have not checked it.
    positive = seen.value == 0 or quantity.is_nonnegative
    return None if positive and expected.error < abs(expected.value) < seen.error else True


def compare_marginals(
    marginals: Mapping[str, Law], paths: Answer, columns: Sequence[int] | slice = slice(None)
) -> dict[str, MarginalCheck]:
    """Test each state's samples, which are in these columns, against the PDE's marginal."""
    samples = paths.arrays["samples"][:, columns]
    if len(samples) < _FEWEST_SAMPLES:
        return {}
    chance = math.sqrt(math.log(2 * len(marginals) / MARGINALS_FALSE_ALARM) / (2 * len(samples)))
    checks = {}
    for column, (state, marginal) in zip(samples.T, marginals.items(), strict=True):
        distance, error = _distance(marginal, np.sort(column), step_shift(state, column, paths))
        if error < _VACUOUS and math.isfinite(paths.estimates.get(Mean(state), _EXACT).error):
            checks[state] = MarginalCheck(distance, chance + _STEP_PROBABILITY + error)
    return checks


def step_shift(state: str, samples: Array, paths: Answer) -> float:
    """How far the step's bias may have moved a sample."""
    low, high = np.quantile(samples, [0.16, 0.84])  # one standard deviation either way, were the law normal
    spread = (high - low) / 2
    variance = float(samples.var())
    if not variance > 0:
        return 0.0
    relative = _detail(paths, "bias", Mean(state)) / math.sqrt(variance)
    relative += _detail(paths, "bias", Covariance(state, state)) / variance
    return float(spread * (_STEP_SHIFT + relative))


def _distance(marginal: Law, ordered: Array, shift: float) -> tuple[float, float]:
    """Kolmogorov's distance when each sample may move by `shift`, and the PDE's error in it.

    The freedom to move matters where a density is infinite, and a tiny step shifts much mass.
    The gap is taken at the percentiles, which understates it by at most 0.01.
    """
    points = ordered[np.linspace(0, len(ordered) - 1, 101).astype(int)]
    too_many = np.searchsorted(ordered, points, "right") / len(ordered) - marginal.cdf(points + shift)
    too_few = marginal.cdf(points - shift) - np.searchsorted(ordered, points, "left") / len(ordered)
    return float(max(too_many.max(), too_few.max(), 0.0)), float(marginal.cdf_error(points).max())


def sentences(quantities: Mapping[str, Quantity], marginals: Mapping[str, MarginalCheck]) -> list[str]:
    """What a user must know of the comparison; nothing when all agree."""
    differing = [name for name, quantity in quantities.items() if quantity.agrees is False]
    differing += [f"the distribution of {state}" for state, check in marginals.items() if not check.agrees]
    unchecked = [name for name, quantity in quantities.items() if quantity.agrees is None]
    said = []
    if differing:
        said.append(f"The two methods disagree on {', '.join(differing)}.")
    if unchecked:
        said.append(f"The paths could not check {', '.join(unchecked)}.")
    return said
