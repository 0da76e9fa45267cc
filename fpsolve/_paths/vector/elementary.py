"""exp, log, sin and cos as polynomials without branches, since the C library's do not vectorise.

    exp x = 2^k exp r,               r = x - k log 2,           |r| <= (log 2) / 2
    log x = k log 2 + 2 atanh s,     s = (m - 1) / (m + 1),     m = x / 2^k in [√½, √2)
    sin x = (-1)^k sin r,            r = x - k π,               |r| <= π / 2

The reductions subtract the constant in parts, after Cody and Waite (1980), Software Manual for the
Elementary Functions. The polynomials are Taylor series, economised with Chebyshev's as in Lanczos (1956),
Applied Analysis, on those intervals rounded up to short binary fractions. The number of terms sets the
accuracy, which the tests measure. The integers 52, 63 and 1023 describe IEEE 754's doubles.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

from fpsolve._paths.vector.lanes import Bits, Real, Single, at_least, at_most, intrinsic, where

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


def economised(series: Iterable[Fraction], low: float, high: float, terms: int) -> list[float]:
    """Nearly the best polynomial with so many terms on an interval, from a longer Taylor series.

    Each leading term is cancelled by a multiple of a Chebyshev polynomial, in exact arithmetic.
    """
    coefficients, zero = list(series), Fraction(0)
    slope, offset = 2 / (Fraction(high) - Fraction(low)), (Fraction(high) + Fraction(low)) / 2
    chebyshev = [[Fraction(1)], [-slope * offset, slope]]
    while len(chebyshev) < len(coefficients):
        older, old = chebyshev[-2:]
        shifted = zip([zero, *old], [*old, zero], [*older, zero, zero], strict=True)
        chebyshev.append([2 * slope * (a - offset * b) - c for a, b, c in shifted])
    while len(coefficients) > terms:
        top = chebyshev[len(coefficients) - 1]
        multiple = coefficients.pop() / top[-1]
        coefficients = [a - multiple * b for a, b in zip(coefficients, top[:-1], strict=True)]
    return [float(coefficient) for coefficient in coefficients]


def _trigonometric(first_power: int, terms: int) -> list[float]:
    series = (Fraction((-1) ** j, math.factorial(2 * j + first_power)) for j in range(12))
    return economised(series, 0, 2.46875, terms)  # (π/2)²


def _exponential(terms: int) -> list[float]:
    series = (Fraction(1, math.factorial(j)) for j in range(1, 16))
    return [1.0, *economised(series, -0.34765625, 0.34765625, terms - 1)]  # (log 2)/2


def _logarithmic(terms: int) -> list[float]:
    return economised((Fraction(2, 2 * j + 1) for j in range(11)), 0, 0.029541015625, terms)  # (3 - 2√2)²


_EXP, _ROUGH_EXP = _exponential(12), _exponential(9)
# In r^2, for |r| <= pi/2, and in s^2. The short ones are for single precision.
_SINE, SHORT_SINE, SHORT_COSINE = _trigonometric(1, 9), _trigonometric(1, 5), _trigonometric(0, 6)
_LOG, SHORT_LOG = _logarithmic(8), _logarithmic(4)


def polynomial(x: Real, coefficients: Sequence[float]) -> Real:
    """Horner's rule; the constant term is first."""
    value = x.of(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def sqrt(x: Real) -> Real:
    return intrinsic("sqrt", x)


def exp(x: Real) -> Real:
    """(2^k exp(r/2))^2 with |r| <= log 2. Squaring reaches subnormals and infinity without a test."""
    x = at_most(at_least(x, -746.0), 710.0)  # beyond these, the result is 0 or infinite
    rounded = x * (0.5 / math.log(2)) + (_ROUNDER + 1023)
    k = rounded - (_ROUNDER + 1023)
    r = (x - k * (2 * _LN2_HIGH)) - k * (2 * _LN2_LOW)
    root = polynomial(r, [c / 2**j for j, c in enumerate(_EXP)]) * (rounded.as_bits() << 52).as_real()
    return root * root


def rough_exp(x: Real) -> Real:
    """To 4e-12, in two thirds of the time, and held between 1e-304 and 1e304."""
    x = at_most(at_least(x, -700.0), 700.0)
    rounded = x * (1 / math.log(2)) + (_ROUNDER + 1023)
    r = x - (rounded - (_ROUNDER + 1023)) * math.log(2)
    return polynomial(r, _ROUGH_EXP) * (rounded.as_bits() << 52).as_real()


def _split_for_log(x: Real) -> tuple[Real, Real]:
    """k and s with log x = k log 2 + 2 atanh(s) and |s| < 0.172, for positive normal x."""
    moved = x.as_bits() + (ONE_BITS - _SQRT_HALF_BITS)
    k = ((moved >> 52) | _ROUNDER_BITS).as_real() - (_ROUNDER + 1023)
    m = ((moved & _MANTISSA) + _SQRT_HALF_BITS).as_real()
    return k, (m - 1) / (m + 1)


def log(x: Real) -> Real:
    tiny = x < 2.0**-1022  # subnormal
    k, s = _split_for_log(where(tiny, x * 2.0**54, x))
    k = k - where(tiny, 54.0, 0.0)
    value = (k * _LN2_LOW + s * polynomial(s * s, _LOG)) + k * _LN2_HIGH
    return where(x > 0, where(x < math.inf, value, x), where(x.equals(0), -math.inf, math.nan))


def negated_where_odd(x: Real, bits: Bits) -> Real:
    return (x.as_bits() ^ (bits << (31 if isinstance(x, Single) else 63))).as_real()


def _wave(x: Real, phase: float) -> Real:
    """sin(x + phase pi), as (-1)^k sin(r) with |r| <= pi/2."""
    rounded = (x * (1 / math.pi) + phase) + _ROUNDER
    turns = (rounded - _ROUNDER) - phase
    for part in _PI_PARTS:
        x = x - turns * part
    return negated_where_odd(x * polynomial(x * x, _SINE), rounded.as_bits())


def sin(x: Real) -> Real:
    return _wave(x, 0.0)


def cos(x: Real) -> Real:
    return _wave(x, 0.5)


def tanh(x: Real) -> Real:
    # The quotient cancels near zero. Below 0.06 the next Taylor term, 0.0036 x^13, is under x's rounding.
    series = x * polynomial(x * x, [1, -1 / 3, 2 / 15, -17 / 315, 62 / 2835, -1382 / 155925])
    return where(abs(x) < 0.06, series, 1 - 2 / (exp(2 * x) + 1))
