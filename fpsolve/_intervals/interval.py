"""Interval arithmetic on whole arrays at once, rounded outward.

X ∘ Y holds every x ∘ y with x in X and y in Y (Moore, Kearfott and Cloud 2009, Introduction to Interval
Analysis). The rounding mode is left alone, and each result is widened by a few units in the last place.

An infinite end is a limit, never a value, so 0 * inf is 0. NaN at both ends means "perhaps undefined".
A known sign survives rounding, which is what lets -x^2 <= 0 be proved at x = 0.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from fpsolve._arrays import Array

_ARITHMETIC = 2.0**-51  # twice the rounding of an operation and of the widening itself, 2^-53 each
# NumPy's vectorised elementary functions are good to 4 units in the last place; this allows 16.
_LIBRARY = 2.0**-48
_TINY = float(np.finfo(float).tiny)
_HUGE = float(np.finfo(float).max)


@dataclass(frozen=True)
class Interval:
    """The sets lo <= value <= hi, element by element. Use it with NumPy's warnings off."""

    lo: Array
    hi: Array

    @staticmethod
    def point(value: Any) -> Interval:
        array = np.asarray(value, dtype=float)
        return Interval(array, array)

    @property
    def middle(self) -> Array:
        return self.lo / 2 + self.hi / 2

    @property
    def magnitude(self) -> Array:
        return np.maximum(np.abs(self.lo), np.abs(self.hi))

    @property
    def excludes_zero(self) -> Any:
        return (self.lo > 0) | (self.hi < 0)

    def __getitem__(self, index: Any) -> Interval:
        return Interval(self.lo[index], self.hi[index])

    def reshape(self, *shape: int) -> Interval:
        return Interval(self.lo.reshape(shape), self.hi.reshape(shape))

    def __neg__(self) -> Interval:
        return Interval(-self.hi, -self.lo)

    def __abs__(self) -> Interval:
        return Interval(np.maximum(np.maximum(self.lo, -self.hi), 0.0), self.magnitude)

    def __add__(self, other: Interval) -> Interval:
        # A sum that underflows is exact.
        return _outward(self.lo + other.lo, self.hi + other.hi, _ARITHMETIC, 0.0)

    def __sub__(self, other: Interval) -> Interval:
        return self + -other

    def __mul__(self, other: Interval) -> Interval:
        corners = [a * b for a in (self.lo, self.hi) for b in (other.lo, other.hi)]
        # fmin and fmax pass over the NaN of 0 * inf; the signs below restore its zero.
        wide = _outward(reduce(np.fmin, corners), reduce(np.fmax, corners), _ARITHMETIC)
        up, down, other_up, other_down = self.lo >= 0, self.hi <= 0, other.lo >= 0, other.hi <= 0
        zero = (up & down) | (other_up & other_down)
        lo = np.where(zero | (up & other_up) | (down & other_down), np.fmax(wide.lo, 0.0), wide.lo)
        hi = np.where(zero | (up & other_down) | (down & other_up), np.fmin(wide.hi, 0.0), wide.hi)
        return Interval(lo, hi).unless(np.isnan(self.lo) | np.isnan(other.lo))

    def unless(self, undefined: Any) -> Interval:
        return Interval(np.where(undefined, np.nan, self.lo), np.where(undefined, np.nan, self.hi))

    def hull(self, other: Interval) -> Interval:
        return Interval(np.minimum(self.lo, other.lo), np.maximum(self.hi, other.hi))

    def total(self) -> Interval:
        """The sum over the last axis."""
        return reduce(Interval.__add__, (self[..., i] for i in range(self.lo.shape[-1])))

    def reciprocal(self) -> Interval:
        up, down = (self.lo >= 0) & (self.hi > 0), (self.hi <= 0) & (self.lo < 0)
        size = abs(self)
        inverse = _signed_like(_outward(1 / np.abs(size.hi), 1 / np.abs(size.lo), _ARITHMETIC), size)
        lo = np.where(up, inverse.lo, np.where(down, -inverse.hi, -np.inf))
        hi = np.where(up, inverse.hi, np.where(down, -inverse.lo, np.inf))
        return Interval(lo, hi).unless(np.isnan(self.lo))

    def whole_power(self, exponent: int) -> Interval:
        if exponent < 0:
            return self.whole_power(-exponent).reciprocal()
        return self if exponent == 1 else odd(lambda x: x**exponent, self if exponent % 2 else abs(self))

    def power(self, exponent: Interval) -> Interval:
        """x^p for x >= 0: monotone in each argument, so its extremes are at the corners."""
        corners = [np.abs(x) ** p for x in (self.lo, self.hi) for p in (exponent.lo, exponent.hi)]
        wide = _outward(reduce(np.minimum, corners), reduce(np.maximum, corners), _LIBRARY)
        return Interval(np.maximum(wide.lo, 0.0), wide.hi).unless(~(self.lo >= 0) | np.isnan(exponent.lo))


def _outward(lo: Array, hi: Array, relative: float, absolute: float = _TINY) -> Interval:
    lo = np.minimum(np.minimum(lo * (1 - relative), lo * (1 + relative)), _HUGE)
    hi = np.maximum(np.maximum(hi * (1 - relative), hi * (1 + relative)), -_HUGE)
    return Interval(lo - absolute, hi + absolute) if absolute else Interval(lo, hi)


def _signed_like(value: Interval, argument: Interval) -> Interval:
    return Interval(
        np.where(argument.lo >= 0, np.maximum(value.lo, 0.0), value.lo),
        np.where(argument.hi <= 0, np.minimum(value.hi, 0.0), value.hi),
    )


def rising(function: Callable[[Array], Array], x: Interval) -> Interval:
    """An increasing function whose domain is an interval."""
    value = _outward(function(x.lo), function(x.hi), _LIBRARY)
    return value.unless(np.isnan(value.lo) | np.isnan(value.hi))


def odd(function: Callable[[Array], Array], x: Interval) -> Interval:
    """An increasing function that is zero at zero."""
    return _signed_like(rising(function, x), x)


def exp(x: Interval) -> Interval:
    value = rising(np.exp, x)
    return Interval(np.maximum(value.lo, 0.0), value.hi)


def _meets(x: Interval, phase: float, period: float) -> Any:
    """Whether x may hold phase + k period, for a whole k."""
    slack = 1e-14 * (1 + x.magnitude)  # far more than the rounding of π and of the quotients
    return np.floor((x.hi - phase) / period + slack) >= np.ceil((x.lo - phase) / period - slack)


def wave(function: Callable[[Array], Array], crest: float, x: Interval) -> Interval:
    """Sine or cosine, given where it is 1."""
    ends = function(x.lo), function(x.hi)
    value = _outward(np.minimum(*ends), np.maximum(*ends), _LIBRARY)
    lo = np.where(_meets(x, crest + np.pi, 2 * np.pi), -1.0, np.fmax(value.lo, -1.0))
    hi = np.where(_meets(x, crest, 2 * np.pi), 1.0, np.fmin(value.hi, 1.0))
    return Interval(lo, hi).unless(np.isnan(x.lo))


def tan(x: Interval) -> Interval:
    return rising(np.tan, x).unless(_meets(x, np.pi / 2, np.pi))
