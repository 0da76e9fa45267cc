"""Random numbers. Each path has a generator of its own, so that nothing is shared between lanes.

It is xoshiro256++, which needs no multiplication, and whose shifts are those of Blackman and Vigna (2021),
"Scrambled linear pseudorandom number generators", ACM Transactions on Mathematical Software 47. From
uniform U and V come the exponential -log U, and the Gaussian pair

    √(-2 log U) (cos 2πV, sin 2πV)

of Box and Muller (1958), "A note on the generation of random normal deviates", Annals of Mathematical
Statistics 29. Draws are shaped in single precision, whose rounding no affordable number of paths could show.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

from fpsolve._paths.vector import elementary
from fpsolve._paths.vector.elementary import polynomial
from fpsolve._paths.vector.lanes import Bits, HalfBits, Real, Single

_FRACTION, _SINGLE_FRACTION = (1 << 52) - 1, (1 << 23) - 1  # masks of the mantissas
# The bits of 1, sqrt(1/2) and 2^23.
_SINGLE_ONE, _SINGLE_SQRT_HALF, _SINGLE_ROUNDER = 0x3F800000, 0x3F3504F3, 0x4B000000


def xoshiro(state: Sequence[Bits]) -> tuple[Bits, list[Bits]]:
    """64 random bits, and the next state."""
    a, b, c, d = state
    return (a + d).rotated(23) + a, [a ^ d ^ b, b ^ c ^ a, c ^ a ^ (b << 17), (d ^ b).rotated(45)]


def _log_of_uniform(word: Bits, factor: float) -> Real:
    """From the top 40 bits, which pick the centre of one of as many cells of (0, 1)."""
    cell = (word >> 12) & (_FRACTION >> 12 << 12) | (elementary.ONE_BITS | 1 << 11)
    moved = Single.rounded(2 - cell.as_real()).as_bits() + (_SINGLE_ONE - _SINGLE_SQRT_HALF)
    k = ((moved >> 23) | _SINGLE_ROUNDER).as_real() - (2.0**23 + 127)
    m = ((moved & _SINGLE_FRACTION) + _SINGLE_SQRT_HALF).as_real()
    s = (m - 1) / (m + 1)
    return k * (factor * math.log(2)) + s * polynomial(s * s, [factor * c for c in elementary.SHORT_LOG])


def gaussian_pair(word: Bits) -> tuple[Real, Real]:
    """Box and Muller's method. Draws reach 7.5 deviations, beyond which lies a probability of 5e-14."""
    low = HalfBits.low(word)
    radius = elementary.negated_where_odd(elementary.sqrt(_log_of_uniform(word, -2)), low)
    # 23 bits give half of the circle, and the radius's sign the other half.
    angle = (((low >> 1) & _SINGLE_FRACTION | _SINGLE_ONE).as_real() - 1.5) * math.pi
    square = angle * angle
    cosine, sine = polynomial(square, elementary.SHORT_COSINE), polynomial(square, elementary.SHORT_SINE)
    return Single.widened(radius * cosine), Single.widened(radius * angle * sine)


class Draws:
    """The independent random numbers of one step. `state` is what is left after those in use."""

    def __init__(self, state: Sequence[Bits], noises: int, root: Real) -> None:
        self.state, self.root = list(state), root  # of the step's length
        self.gaussians = [draw for _ in range(0, noises, 2) for draw in gaussian_pair(self._word())][:noises]
        self.increments = [draw * root for draw in self.gaussians]

    def _word(self) -> Bits:
        word, self.state = xoshiro(self.state)
        return word

    @functools.cached_property
    def signs(self) -> list[Real]:
        """One for each noise."""
        count = len(self.gaussians)
        words = [self._word() for _ in range(0, count, 64)]
        return [elementary.negated_where_odd(Real.of(1), words[k // 64] >> k % 64) for k in range(count)]

    @functools.cached_property
    def uniform(self) -> Real:
        """In [0, 1), with all 52 bits, so that a rare choice keeps its share."""
        return ((self._word() >> 12) | elementary.ONE_BITS).as_real() - 1

    @functools.cached_property
    def exponential(self) -> Real:
        return Single.widened(_log_of_uniform(self._word(), -1))
