"""Feller's test: which of the scale and speed integrals converge at an end.

Let d be the distance to the end, or 1/|x| at infinity, with the drift b and the variance a. The scale density
is s = exp(-∫ 2b/a dd), the speed density is m = 1/(a s), and S(d) = ∫₀ᵈ s.

| Integral at d = 0 | If it converges                                        |
|-------------------|--------------------------------------------------------|
| ∫ s               | the end attracts: paths may tend to it                 |
| ∫ S m             | they reach it in a finite time                         |
| ∫ |f| m           | f is integrable there under the stationary measure     |

See W. Feller (1952), The parabolic differential equations and the associated semi-groups of transformations,
Annals of Mathematics 55, and S. Karlin and H. Taylor (1981), A Second Course in Stochastic Processes,
chapter 15. Each integral is decided from the order of its integrand. What the series cannot decide raises
`Indeterminate`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpsolve._model.asymptotics.series import (
    BEYOND_ALL,
    CANCELLED,
    ONE,
    D,
    Indeterminate,
    Order,
    Series,
    mean,
)

_BORDER = Order(a=-1.0, k=1.0)  # 1/(d L), the least order that is not integrable
_POLE, _DOUBLE_POLE = Order(a=-1.0), Order(a=-2.0)
_QUADRATURE_MARGIN = 10  # the harmonics of a jump fall only as 1/k, so their aliases add up


def is_integrable(order: Order) -> bool:
    """An exponent may be NaN, for unknown."""
    for own, border in zip(order, _BORDER, strict=True):
        if math.isnan(own):
            raise Indeterminate
        if own != border:
            return own > border
    return False


def antiderivative(order: Order) -> Order:
    """The order of the integral up to the end if that converges, and of the integral from within if not."""
    if order.e:
        return order.times(D).times(D)
    return Order(k=order.k - 1) if order.a == -1 else order.times(D)


@dataclass(frozen=True)
class FellerTest:
    """Of the process d. The drift is positive where it leads away from the end."""

    drift: Series
    variance: Order
    ratio: Series  # 2b/a

    @staticmethod
    def of(drifts: Sequence[Series], variances: Sequence[Series], value: float, side: int) -> FellerTest:
        """From the series of the state's own coefficients: one of each, or one for each phase of a period."""
        if any(variance.sign <= 0 for variance in variances) or len({a.bound for a in variances}) > 1:
            raise Indeterminate
        ratios = [b.scaled(-2.0 * side) / a for b, a in zip(drifts, variances, strict=True)]
        ratio, variance = _averaged(ratios), variances[0].bound
        if math.isinf(value):  # by Itô's formula for 1/|x|
            ratio = ratio.scaled(1.0, _DOUBLE_POLE) + Series.of([(_POLE, 2.0)])
            variance = variance.times(D.power(4))
        # Over a period this is a mean weighted by 1/a, which has the order of the effective drift.
        return FellerTest(ratio.scaled(variances[0].leading[1] / 2, variance), variance, ratio)

    @property
    def is_steep(self) -> bool:
        """Whether the drift outweighs the noise, so that s is beyond all powers."""
        return self.ratio.bound < _POLE

    @cached_property
    def scale(self) -> Order:
        """The order of s."""
        if self.is_steep:
            order, c = self.ratio.leading
            if order == _DOUBLE_POLE:
                return Order(-c, math.nan, math.nan)
            outweighing = -math.copysign(BEYOND_ALL, c)
            return Order(e=outweighing) if order < _DOUBLE_POLE else Order(a=outweighing)
        if self.ratio.rest <= _POLE:
            raise Indeterminate
        terms = dict(self.ratio.terms)
        power = -terms.pop(_POLE, 0.0)
        order, c = next(iter(terms.items()), (self.ratio.rest, math.nan))
        logarithm = 0.0 if order > _BORDER else -c if order == _BORDER else -c * BEYOND_ALL
        return ONE.times(Order(0.0, power, logarithm))

    @property
    def speed(self) -> Order:
        """The order of m."""
        return self.variance.times(self.scale).power(-1)

    @property
    def attracts(self) -> bool:
        return is_integrable(self.scale)

    @property
    def is_reached(self) -> bool:
        return self.attracts and self.is_finite_on_the_way(ONE)

    def is_finite_on_the_way(self, f: Order) -> bool:
        """Whether ∫ f dt is finite along a path that tends to the end, which attracts."""
        if self.is_steep:  # it moves at the speed b
            return is_integrable(f.times(self.drift.bound.power(-1)))
        # S m is d/a whatever s is, but for a factor L where s is on the border of integrability.
        return is_integrable(
            f.times(Order(a=1.0, k=-1.0 * (self.scale.a == -1))).times(self.variance.power(-1))
        )

    @property
    def lets_paths_settle(self) -> bool:
        """Whether an end that does not reflect leaves room for a stationary law."""
        return self.has_mean() and not self.attracts

    def has_mean(self, f: Order = ONE) -> bool:
        """Whether ∫ |f| m converges."""
        return is_integrable(f.times(self.speed))

    @property
    def return_time(self) -> Order:
        """The order of the mean time to come back from d, ∫ s(y) ∫₀ʸ m, where `has_mean`."""
        slope = self.drift.bound.power(-1) if self.is_steep else self.scale.times(antiderivative(self.speed))
        return ONE if is_integrable(slope) else antiderivative(slope)


def _averaged(phases: Sequence[Series]) -> Series:
    """The mean over a period, as far as it decides the integral.

    A wave of mean zero has an integral of its own order, which is bounded unless the wave grows.
    """
    if len(phases) == 1:
        return phases[0]
    fine, doubtful = mean(phases), []
    if min(phase.bound for phase in phases) < min(ONE, fine.bound):
        raise Indeterminate
    for order in {order for phase in phases for order, _ in phase.terms}:
        values = np.array([dict(phase.terms).get(order, 0.0) for phase in phases])
        # The mean errs by the harmonics that the points cannot tell from a constant. The last ones seen bound
        # them.
        error = _QUADRATURE_MARGIN * np.abs(np.fft.rfft(values)[len(values) // 3 :]).max() / len(values)
        doubtful += [order] * bool(error > max(abs(values.mean()), CANCELLED * np.abs(values).max()))
    return Series.of(fine.terms, min([fine.rest, *doubtful]))
