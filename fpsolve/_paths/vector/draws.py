"""Random numbers as a function of the seed, the path and the step, so that no state is shared.

The generator is Philox4x32 with seven rounds, which passes TestU01's BigCrush (Salmon, Moraes, Dror
and Shaw 2011).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fpsolve._paths.vector import elementary
from fpsolve._paths.vector.elementary import polynomial
from fpsolve._paths.vector.lanes import Bits, Real

ROUNDS = 7
MOST_STEPS = 1 << 32  # of one path, since a word counts them
_WORD = (1 << 32) - 1
_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)


def round_keys(key: Sequence[int]) -> NDArray[np.uint64]:
    """The two words of the key for each round in turn."""
    words = [
        (int(k) + r * step) & _WORD for r in range(ROUNDS) for k, step in zip(key, _KEY_STEPS, strict=True)
    ]
    return np.array(words, dtype=np.uint64)


def stream_keys(seed: int, stream: Sequence[int]) -> NDArray[np.uint64]:
    """The round keys of one of a seed's independent streams."""
    return round_keys(np.random.SeedSequence(seed, spawn_key=stream).generate_state(2).tolist())


def philox(counter: Sequence[Bits], keys: Sequence[Bits]) -> list[Bits]:
    """Four random 32-bit words. Only the low half of each lane of `counter` counts."""
    a, b, c, d = counter
    for first_key, second_key in zip(keys[::2], keys[1::2], strict=True):
        first, second = (a & _WORD) * _MULTIPLIERS[0], (c & _WORD) * _MULTIPLIERS[1]
        a, b, c, d = (second >> 32) ^ b ^ first_key, second, (first >> 32) ^ d ^ second_key, first
    return [word & _WORD for word in (a, b, c, d)]


def _from_one_to_two(mantissa: Bits) -> Real:
    return (mantissa | elementary.ONE_BITS).as_real()


def _log(uniform: Real, factor: float) -> Real:
    k, s = elementary.split_for_log(uniform)
    return k * (factor * math.log(2)) + s * polynomial(s * s, [factor * c for c in elementary.SHORT_LOG])


def gaussian_pair(words: Sequence[Bits], variance: Real | float = 1.0) -> tuple[Real, Real]:
    """Box and Muller's method. The radius has 52 random bits, so draws reach 8.49 deviations."""
    uniform = 2 - _from_one_to_two((words[0] << 20) | (words[1] >> 12))
    radius = elementary.negated_where_odd(elementary.sqrt(_log(uniform, -2) * variance), words[1])
    angle = (
        _from_one_to_two(words[2] << 20) * math.pi - (1.5 - 2.0**-33) * math.pi
    )  # the sign gives the other half
    square = angle * angle
    return radius * polynomial(square, elementary.SHORT_COSINE), radius * angle * polynomial(
        square, elementary.SHORT_SINE
    )


class Draws:
    """The independent random numbers of one step of length h. Those that go unused cost nothing."""

    def __init__(self, path: Bits, step: Bits, keys: Sequence[Bits], noises: int, h: Real) -> None:
        blocks = [philox((Bits.of(block), path >> 32, step, path), keys) for block in range(noises // 2 + 1)]
        self.gaussians = [draw for words in blocks for draw in gaussian_pair(words)][:noises]
        self.increments = [draw for words in blocks for draw in gaussian_pair(words, h)][
            :noises
        ]  # sqrt(h) times those
        self.signs = [
            elementary.negated_where_odd(Real.of(1), words[1] >> bit) for words in blocks for bit in (1, 2)
        ]
        self.exponential = _log((2 - 2.0**-33) - _from_one_to_two(blocks[0][3] << 20), -1)
