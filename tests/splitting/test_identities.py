"""What holds exactly: no choice of levels has a bias, and one window gives the whole law of the exit."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm
from scipy.special import ndtr

from fpsolve import Problem
from fpsolve._paths.questions.exit_draws import _departures
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.simulator import Stepping
from fpsolve._paths.splitting.coordinates import BINS
from fpsolve._paths.splitting.design import WINDOWS, from_the_start
from fpsolve._paths.splitting.exit_chain import Window
from fpsolve._paths.splitting.question import SETTLED
from fpsolve._paths.splitting.splitter import Splitter
from fpsolve._paths.splitting.wells import Cloud
from fpsolve._questions.options import make_settings


@pytest.mark.parametrize(("seed", "most_steps"), [(0, 1e9), (1, 1e9), (2, 40)])
def test_any_levels_give_the_same_weight_and_time(seed, most_steps):
    """They rise and fall at random, by several at once, and a root may stop splitting half way."""
    problem = Problem(dx="dW", start={"x": 0}, exits={"top": "x >= 2"})
    sampler = Sampler(problem, make_settings({"seed": seed}), integrands=(problem.formula("x^2"),))
    design = from_the_start(sampler, Cloud.of(sampler, np.zeros((1, 1)), 1.0), np.ones(1))
    (coordinate,) = design.ensembles[0].coordinates
    coordinate.rarity = np.linspace(0, 4, BINS) + np.random.default_rng(seed).uniform(0, 4, 8).repeat(
        BINS // 8
    )
    (trees,) = Splitter(sampler, design, Stepping(1 / 32, adaptive=False), (0,), most_steps).run(
        0, 20_000, None
    )
    left, times = trees.tallies.ends[:, 0, 0, 0], trees.tallies.times.sum(axis=(1, 2))
    lifetime = quad_vec(lambda t: 1 - 2 * ndtr(-2 / np.sqrt(t)), 0, 1)[0]
    assert trees.steps.mean() > 2 * 32
    for sample, true in ((left, 2 * ndtr(-2)), (left + trees.tallies.survivors, 1), (times, lifetime)):
        assert abs(sample.mean() - true) < 4 * sample.std() / np.sqrt(len(sample)) < 0.1 * true


@pytest.mark.parametrize("seed", range(3))
def test_one_window_gives_the_moments_of_a_chain_with_hidden_fast_states(seed):
    """Each of three wells has two states that mix fast."""
    random, burn_in = np.random.default_rng(seed), 2.0
    wells = np.kron(np.eye(3), np.ones((2, 1)))
    exits = 0.02 * random.random((6, 2))
    rates = 0.05 * random.random((6, 6)) + wells @ wells.T * random.uniform(8, 12, (6, 6))
    generator = rates - np.diag(rates.sum(axis=1) + exits.sum(axis=1))
    edges = burn_in * np.r_[0, WINDOWS]

    def tallies(state):
        law = np.eye(6)[state]
        shares = np.array([law @ expm(generator * t) @ wells for t in edges])

        def flux(t):
            return np.outer(law @ expm(generator * t) @ exits, t ** np.arange(3))

        ends = np.array([quad_vec(flux, *edges[k : k + 2])[0] for k in range(3)])
        return SimpleNamespace(
            inflows=np.diff(shares, axis=0)[..., None], ends=ends, integrals=np.zeros((3, 0))
        )

    design = SimpleNamespace(wells=[None] * 3, exits=2, burn_in=burn_in)
    window = Window.of(design, [tallies(state) for state in (0, 3, 4)], SETTLED)
    settled, green = random.dirichlet(np.ones(6)) @ expm(generator * burn_in), np.linalg.inv(-generator)
    moments = [
        factor * settled @ np.linalg.matrix_power(green, r + 1) @ exits for r, factor in enumerate((1, 1, 2))
    ]
    assert np.einsum("w,wkr->rk", settled @ wells, window.remaining()[0]) == pytest.approx(
        np.array(moments), rel=1e-8
    )

    counts, gone = _departures(window, settled @ wells)
    survival = [(settled @ expm(generator * n * window.length)).sum() for n in counts[:24]]
    assert settled.sum() - gone[:24].sum(axis=1) == pytest.approx(survival, abs=1e-8)
