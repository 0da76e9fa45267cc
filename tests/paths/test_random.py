"""The generator, the Gaussian draws into their tails, and the independence of streams."""

import numpy as np
import pytest
from scipy import stats

from fpsolve._paths.vector.draws import ROUNDS, Draws, gaussian_pair, philox, round_keys, stream_keys
from fpsolve._paths.vector.lanes import Bits, Real, where

KEYS = [Bits.uniform(k) for k in range(2 * ROUNDS)]
WORD = 2**32 - 1


def philox_in_integers(counter, key):
    a, b, c, d = counter
    for _ in range(ROUNDS):
        (high, low), (other_high, other_low) = divmod(0xD2511F53 * a, 2**32), divmod(0xCD9E8D57 * c, 2**32)
        a, b, c, d = other_high ^ b ^ key[0], other_low, high ^ d ^ key[1], low
        key = (key[0] + 0x9E3779B9) & WORD, (key[1] + 0xBB67AE85) & WORD
    return [a, b, c, d]


@pytest.mark.parametrize("key", [(0, 0), (WORD, 0x299F31D0)])
def test_the_generator_is_philox(on_lanes, key):
    assert philox_in_integers([0] * 4, (0, 0)) == [0x5F6FB709, 0x0D893F64, 0x4F121F81, 0x4F730A48]
    counters = np.random.default_rng(0).integers(0, 2**32, (4, 64), dtype=np.uint64)
    stores = dict(enumerate(philox([Bits.row(k) for k in range(4)], KEYS)))
    found = on_lanes(stores, counters, constants=round_keys(key))
    assert found.T.tolist() == [philox_in_integers(counter, key) for counter in counters.T.tolist()]


def test_the_radius_is_right_out_to_the_rarest_words(on_lanes):
    remaining = np.unique(np.geomspace(1, 2**52 - 1, 4000).astype(np.uint64))
    mantissas = 2**52 - remaining
    angles = np.random.default_rng(0).integers(0, 2**32, len(remaining), dtype=np.uint64)
    stores = dict(enumerate(gaussian_pair([Bits.row(k) for k in range(3)])))
    first, second, _ = on_lanes(stores, [mantissas >> 20, (mantissas << 12) & WORD, angles]).view(float)
    radius, angle = np.sqrt(-2 * np.log(remaining / 2**52)), np.pi * ((angles + 0.5) / 2**32 - 0.5)
    assert radius.max() > 8.4
    np.testing.assert_allclose([first, second], radius * [np.cos(angle), np.sin(angle)], atol=1e-7)


def test_a_billion_draws_have_gaussian_tails(on_lanes):
    edges, lanes, steps = np.arange(-6.0, 6.5), 512, 1_000_000
    draws = Draws(Bits.row(0), Bits.row(1), KEYS, 2, Real.of(1)).gaussians
    stores = {1: Bits.row(1) + 1}
    for row, edge in enumerate(edges, 2):
        stores[row] = Real.row(row) + where(draws[0] < edge, 1, 0) + where(draws[1] < edge, 1, 0)
    table = on_lanes(stores, [np.arange(lanes)], steps, stream_keys(0, (0,))).view(float)
    count = 2 * lanes * steps
    seen = np.diff([0, *table[2:].sum(axis=1), count])
    law = stats.binom(count, np.diff([0, *stats.norm.cdf(edges), 1]))
    assert (law.ppf(1e-5) <= seen).all() and (seen <= law.isf(1e-5)).all()
    assert min(seen[1], seen[-2]) > 200  # between five and six deviations


def test_neighbouring_paths_steps_noises_streams_and_seeds_are_independent(on_lanes):
    count = 100_000
    paths, draws = np.arange(count) * 2, Draws(Bits.row(0), Bits.row(1), KEYS, 3, Real.of(1))
    stores = dict(enumerate([*draws.gaussians, draws.exponential, draws.signs[0]]))

    def uniforms(path=0, step=0, seed=0, stream=(1, 0)):
        table = [paths + path, np.full(count, step)]
        rows = on_lanes(stores, table, constants=stream_keys(seed, stream)).view(float)
        return [*stats.norm.cdf(rows[:3]), stats.expon.cdf(rows[3]), (rows[4] + 1) / 2]

    changes = [{"path": 1}, {"path": 2**32}, {"step": 1}, {"seed": 1}, {"stream": (1, 1)}]
    *own, sign = uniforms()
    others = [*own, *(uniforms(**change)[0] for change in changes)]
    tests = [stats.kstest(values, "uniform").pvalue for values in others]
    for k, first in enumerate(others):
        for second, bins in [*((other, 16) for other in others[:k]), (sign, 2)]:
            tests.append(stats.chisquare(np.histogram2d(first, second, (16, bins))[0].ravel()).pvalue)
    assert min(tests) > 1e-3 / len(tests)
