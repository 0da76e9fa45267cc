"""The error of an estimate, from independent runs with steps 1, 4 and 16 times as long."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array
from fpsolve._paths.estimation.batch_means import DEVIATIONS, Sampled


@dataclass(frozen=True)
class Assessment:
    values: Array
    standard_errors: Array
    tails: Array
    bias: Array  # a bound, which also holds some noise
    certain_bias: Array  # the part of it that noise does not explain

    @property
    def errors(self) -> Array:
        errors = DEVIATIONS * self.standard_errors + self.tails + self.bias
        return np.where(np.isnan(errors) | ~np.isfinite(self.values), math.inf, errors)


def without_bias(run: Sampled) -> Assessment:
    return Assessment(run.values, run.standard_errors, run.tails, *np.zeros((2, len(run.values))))


def with_bias(fine: Sampled, coarse: Sampled, coarsest: Sampled, order: float) -> Assessment:
    """Only the given order is assumed. At order 1, the bias is a third of the change to the fourfold step.

    The sixteenfold step guards against a change that is small by accident, and shows a lower order.
    The standard error is that of the extrapolated value, since the bound shares its noise.
    """
    near, far = abs(coarse.values - fine.values), abs(coarsest.values - coarse.values)
    near_noise = np.hypot(fine.standard_errors, coarse.standard_errors)
    far_noise = np.hypot(coarse.standard_errors, coarsest.standard_errors)
    ratio = 4**order
    gain = np.where(near > 3.5 * near_noise, np.clip((far + far_noise) / near, 1.5, ratio), ratio) - 1
    # Of a bias of one order more, both terms give about five times the truth.
    far_gain = 4 * ratio * (ratio - 1)
    bias = np.maximum(near / gain, far / far_gain)
    certain = np.maximum(np.maximum((near - 2.5 * near_noise) / gain, (far - 2.5 * far_noise) / far_gain), 0)
    errors = np.hypot(fine.standard_errors * ratio, coarse.standard_errors) / (ratio - 1)
    broken = np.isfinite(fine.values) & np.isfinite(fine.standard_errors) & ~np.isfinite(bias + errors)
    return Assessment(
        fine.values, errors, fine.tails, np.where(broken, math.inf, bias), np.nan_to_num(certain)
    )


def against(run: Sampled, reference: Assessment) -> Assessment:
    """A run whose step is too long for the asymptotic rule is judged by a better one."""
    gap = abs(run.values - reference.values)
    certain = np.maximum(gap - 2.5 * np.hypot(run.standard_errors, reference.standard_errors), 0)
    return Assessment(
        run.values, reference.standard_errors, reference.tails, reference.bias + gap, np.nan_to_num(certain)
    )
