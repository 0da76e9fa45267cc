"""The bias of the step, from independent runs with steps h, 4h and 16h.

An estimate has the expansion E(h) = E + c h^p + ... of Talay and Tubaro (1990), "Expansion of the global
error for numerical schemes solving stochastic differential equations", Stochastic Analysis and Applications
8. Richardson's argument then gives

    |E(h) - E| = |E(4h) - E(h)| / (4^p - 1)

It serves as a bound, and the value stays E(h). Only the least order p that the model allows is assumed, so a
scheme of higher order has room to spare. The guards for steps too long for that expansion are heuristics.
"""

from __future__ import annotations

import math
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._paths.estimation.batch_means import Assessment

# A change beyond so many standard errors is bias, since noise gives it once in 80 times.
_NOISE = 2.5
_DOUBTFUL = 3.5  # standard errors, which noise gives once in 2,000 times
_FALSE_DISCOVERIES = 0.02  # as a share; up to 40 quantities, it asks for no more than that
_FALSE_ALARMS = 0.05  # expected among all quantities, where they are so many that this asks for more


def _noise(quantities: int) -> float:
    """Or the noise of thousands of covariances would always pass for a bias, and shorten the step."""
    return max(_NOISE, NormalDist().inv_cdf(1 - _FALSE_ALARMS / 2 / max(quantities, 1)))


def _beyond_doubt(changes: Array, quantities: int) -> Mask:
    """Of changes in standard errors. Among thousands, noise alone gives some large ones.

    So it takes more there, unless many are large: the rule of Benjamini and Hochberg (1995), "Controlling the
    false discovery rate", Journal of the Royal Statistical Society B 57.
    """
    large = np.sort(changes[changes > _DOUBTFUL]).tolist()
    for k, change in enumerate(large):
        if math.erfc(change / math.sqrt(2)) * quantities <= _FALSE_DISCOVERIES * (len(large) - k):
            return changes >= change
    return np.zeros(changes.shape, dtype=bool)


def with_bias(
    fine: Assessment, coarse: Assessment, coarsest: Assessment, order: float, binding: int = 1
) -> Assessment:
    """At order 1, the bias is a third of the change to the fourfold step.

    The sixteenfold step guards against a change that is small by accident, and shows a lower order.
    The standard error is that of the extrapolated value, since the bound shares its noise.
    `binding` is the number of quantities that the tolerance binds.
    """
    near, far = abs(coarse.values - fine.values), abs(coarsest.values - coarse.values)
    near_noise = np.hypot(fine.standard_errors, coarse.standard_errors)
    far_noise = np.hypot(coarse.standard_errors, coarsest.standard_errors)
    ratio = 4**order
    # The changes' own ratio is used once the nearer is beyond doubt. Its floor of 1.5 keeps the bound within
    # twice that change.
    with np.errstate(all="ignore"):
        is_real = _beyond_doubt(near / near_noise, binding)
    gain = np.where(is_real, np.clip((far + far_noise) / near, 1.5, ratio), ratio) - 1
    # Of a bias of one order more, both terms give about five times the truth. Where terms of order 1 and 2
    # cancel in the nearer change, the farther gives 15/16 of it.
    far_gain = 4 * ratio * (ratio - 1)
    bias = np.maximum(near / gain, far / far_gain)
    noise = _noise(binding)
    certain = np.maximum((near - noise * near_noise) / gain, (far - noise * far_noise) / far_gain)
    errors = np.hypot(fine.standard_errors * ratio, coarse.standard_errors) / (ratio - 1)
    broken = np.isfinite(fine.values) & np.isfinite(fine.standard_errors) & ~np.isfinite(bias + errors)
    bias[broken] = math.inf
    return Assessment(fine.values, errors, fine.tails, bias, np.nan_to_num(np.maximum(certain, 0)))


def against(run: Assessment, reference: Assessment) -> Assessment:
    """A run whose step is too long for the asymptotic rule is judged by a better one."""
    gap = abs(run.values - reference.values)
    certain = np.maximum(gap - _NOISE * np.hypot(run.standard_errors, reference.standard_errors), 0)
    return replace(
        reference, values=run.values, bias=reference.bias + gap, certain_bias=np.nan_to_num(certain)
    )
