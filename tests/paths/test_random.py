"""The generator, the Gaussian draws into their tails, and the independence of streams."""

import numpy as np
from scipy import stats

import fpsolve
from fpsolve._paths.vector.draws import Draws, gaussian_pair, xoshiro
from fpsolve._paths.vector.lanes import Bits, Real, where

STATE = [Bits.row(k) for k in range(4)]


def random_states(count):
    return np.random.default_rng(0).integers(0, 2**64, (4, count), dtype=np.uint64)


def test_the_generator_gives_the_reference_sequence_of_xoshiro(on_lanes):
    word, state = xoshiro(STATE)
    table = np.array([[1], [2], [3], [4]], dtype=np.uint64)
    found = [int(on_lanes(dict(enumerate([*state, word])), table, steps)[4, 0]) for steps in (1, 2, 3, 5, 10)]
    assert found == [41943041, 58720359, 3588806011781223, 9228616714210784205, 10450023813501588000]


def test_the_radius_is_right_out_to_the_rarest_words(on_lanes):
    cells = np.unique(np.geomspace(1, 0.999 * 2**40, 4000).astype(np.uint64)) - 1
    turns = np.random.default_rng(0).integers(0, 2**23, len(cells), dtype=np.uint64)
    words = (2**40 - 1 - cells) << 24 | turns << 1
    found = on_lanes(dict(enumerate(gaussian_pair(Bits.row(0)))), [words]).view(float)
    radius, angle = np.sqrt(-2 * np.log((cells + 0.5) / 2**40)), np.pi * (turns / 2**23 - 0.5)
    assert radius.max() > 7.5
    np.testing.assert_allclose(found, radius * [np.cos(angle), np.sin(angle)], atol=3e-6)


def test_a_billion_draws_have_gaussian_tails(on_lanes):
    edges, lanes, steps = np.arange(-6.0, 6.5), 512, 1_000_000
    draws = Draws(STATE, 2, Real.of(1))
    stores = dict(enumerate(draws.state))
    for row, edge in enumerate(edges, 4):
        stores[row] = Real.row(row) + sum(where(draw < edge, 1, 0) for draw in draws.gaussians)
    table, count = on_lanes(stores, random_states(lanes), steps).view(float), 2 * lanes * steps
    seen = np.diff([0, *table[4:].sum(axis=1), count])
    law = stats.binom(count, np.diff([0, *stats.norm.cdf(edges), 1]))
    assert (law.ppf(1e-5) <= seen).all() and (seen <= law.isf(1e-5)).all()
    assert min(seen[1], seen[-2]) > 200  # between five and six deviations


def assert_independent(uniforms, signs=()):
    tests = [stats.kstest(values, "uniform").pvalue for values in uniforms]
    for k, first in enumerate(uniforms):
        for second, bins in [*((other, 16) for other in uniforms[:k]), *((sign, 2) for sign in signs)]:
            tests.append(stats.chisquare(np.histogram2d(first, second, (16, bins))[0].ravel()).pvalue)
    assert min(tests) > 1e-3 / len(tests)


def test_the_draws_of_one_step_are_independent(on_lanes):
    draws = Draws(STATE, 3, Real.of(1))
    stores = dict(enumerate([*draws.gaussians, draws.exponential, *draws.signs]))
    rows = on_lanes(stores, random_states(100_000)).view(float)
    assert_independent([*stats.norm.cdf(rows[:3]), stats.expon.cdf(rows[3])], [*rows[4:], rows[4] * rows[5]])


def test_neighbouring_paths_steps_and_seeds_are_independent():
    def increments(seed):
        problem = fpsolve.Problem(dx="dW", start={"x": 0})
        paths = fpsolve.simulate(problem, times=[1, 2, 3], dt=1, paths=200_000, seed=seed).arrays["paths"]
        return stats.norm.cdf(np.diff(paths[:, -3:, 0], prepend=0)).T

    own, other = increments(0), increments(1)
    assert_independent([*own[:, ::2], *own[:, 1::2], *other[:, ::2], other[0, 1::2]])
