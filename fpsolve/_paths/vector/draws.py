"""Random numbers as a function of the seed, the path and the step, so that no state is shared.

The generator is Philox4x32-10 (Salmon, Moraes, Dror and Shaw 2011).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fpsolve._paths.vector import elementary
from fpsolve._paths.vector.lanes import Bits, Real

ROUNDS = 10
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


def gaussian_pair(words: Sequence[Bits]) -> tuple[Real, Real]:
    """Box and Muller's method. The radius has 52 random bits, so draws reach 8.49 deviations."""
    uniform = 2 - _from_one_to_two((words[0] << 20) | (words[1] >> 12))
    radius = elementary.sqrt(-2 * elementary.log_of_normal(uniform))
    # Half the angle, where short series suffice; doubling gives a half circle, and a sign the rest.
    half = (_from_one_to_two(words[2] << 20) - (1.5 - 2.0**-33)) * (math.pi / 2)
    sine, cosine = elementary.sine_series(half, 7), elementary.cosine_series(half, 7)
    across = elementary.negated_where_odd(radius, words[1])
    return across * (1 - 2 * sine * sine), 2 * radius * sine * cosine


class Draws:
    """The independent random numbers of one step. Those that go unused cost nothing."""

    def __init__(self, path: Bits, step: Bits, keys: Sequence[Bits], noises: int) -> None:
        counters = [
            (step, ((step >> 32) << 20) + block, path, path >> 32) for block in range(noises // 2 + 1)
        ]
        blocks = [philox(counter, keys) for counter in counters]
        self.gaussians = [draw for words in blocks for draw in gaussian_pair(words)][:noises]
        one = Real.of(1)
        self.signs = [elementary.negated_where_odd(one, w[1] >> bit) for w in blocks for bit in (1, 2)][
            :noises
        ]
        self.exponential = -elementary.log_of_normal((2 - 2.0**-33) - _from_one_to_two(blocks[0][3] << 20))
