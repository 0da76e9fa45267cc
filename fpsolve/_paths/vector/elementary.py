"""exp, log, sin and cos as polynomials without branches, since the C library's do not vectorise."""

from __future__ import annotations

import math
from collections.abc import Sequence

from fpsolve._paths.vector.lanes import Bits, Real, at_least, at_most, intrinsic, where

# Adding this rounds a number to an integer, which then stands in the low bits.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = 0x4338 << 48
# The leading parts end in zeros, so that their multiples are exact.
_LN2_HIGH = float.fromhex("0x1.62e42feep-1")
_LN2_LOW = 1.9082149292705877e-10
_PI_PARTS = (float.fromhex("0x1.921fb544p+1"), float.fromhex("0x1.0b4611a6p-33"), 4.044532497591901e-21)
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_MANTISSA = (1 << 52) - 1
ONE_BITS = 1023 << 52


def polynomial(x: Real, coefficients: Sequence[float]) -> Real:
    """Horner's rule; the constant term is first."""
    value = Real.of(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def sqrt(x: Real) -> Real:
    return intrinsic("sqrt", x)


def exp(x: Real) -> Real:
    """2^k exp(r) with |r| <= log(2)/2. The power is applied in two halves, to reach subnormals and inf."""
    x = at_most(at_least(x, -746.0), 710.0)
    rounded = x * (1 / math.log(2)) + (_ROUNDER + 2046)
    k = rounded - (_ROUNDER + 2046)
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    exponents = rounded.as_bits()  # k + 2 * 1023 in the low bits
    half = exponents >> 1
    series = polynomial(r, [1 / math.factorial(j) for j in range(13)])
    return series * (half << 52).as_real() * ((exponents - half) << 52).as_real()


def log_of_normal(x: Real, shift: Real | float = 0.0) -> Real:
    """log(x / 2^shift) for positive normal x = 2^k m, from log m = 2 atanh((m - 1)/(m + 1))."""
    moved = x.as_bits() + (ONE_BITS - _SQRT_HALF_BITS)
    k = ((moved >> 52) | _ROUNDER_BITS).as_real() - (_ROUNDER + 1023) - shift
    m = ((moved & _MANTISSA) + _SQRT_HALF_BITS).as_real()
    s = (m - 1) / (m + 1)
    return (s * polynomial(s * s, [2 / (2 * j + 1) for j in range(10)]) + k * _LN2_LOW) + k * _LN2_HIGH


def log(x: Real) -> Real:
    tiny = x < 2.0**-1022
    value = log_of_normal(where(tiny, x * 2.0**54, x), where(tiny, 54.0, 0.0))
    return where(x > 0, where(x < math.inf, value, x), where(x.equals(0), -math.inf, math.nan))


def sine_series(r: Real, terms: int) -> Real:
    return r * polynomial(r * r, [(-1) ** j / math.factorial(2 * j + 1) for j in range(terms)])


def cosine_series(r: Real, terms: int) -> Real:
    return polynomial(r * r, [(-1) ** j / math.factorial(2 * j) for j in range(terms)])


def negated_where_odd(x: Real, bits: Bits) -> Real:
    return (x.as_bits() ^ (bits << 63)).as_real()


def _wave(x: Real, phase: float) -> Real:
    """sin(x + phase pi), as (-1)^k sin(r) with |r| <= pi/2."""
    rounded = (x * (1 / math.pi) + phase) + _ROUNDER
    turns = (rounded - _ROUNDER) - phase
    for part in _PI_PARTS:
        x = x - turns * part
    return negated_where_odd(sine_series(x, 11), rounded.as_bits())


def sin(x: Real) -> Real:
    return _wave(x, 0.0)


def cos(x: Real) -> Real:
    return _wave(x, 0.5)


def tanh(x: Real) -> Real:
    # The quotient cancels near zero.
    series = x * polynomial(x * x, [1, -1 / 3, 2 / 15, -17 / 315, 62 / 2835, -1382 / 155925])
    return where(abs(x) < 0.06, series, 1 - 2 / (exp(2 * x) + 1))


def from_c_library(name: str, *operands: Real) -> Real:
    """A rarer function, one lane at a time."""
    return Real.make(f"library {name}", *operands)
