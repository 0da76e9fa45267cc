"""One long step of Brownian motion, for which the bridge and the mirror are exact."""

import numpy as np
import pytest
from scipy import stats

from fpsolve import Problem
from fpsolve._paths.kernel.dynamics import dynamics_of
from fpsolve._paths.simulator import Simulator, Stepping

PATHS = 200_000


def one_step(**tables):
    problem, stepping = Problem(**tables), Stepping(1.0, adaptive=False)
    ends = Simulator(problem, dynamics_of(problem, True), "euler", stepping, np.ones(1), 0, (0,)).run(
        0, PATHS
    )
    assert ends.steps.max() == 1
    return ends


@pytest.mark.parametrize(("drift", "gap"), [(0.2, 1.0), (2.0, 0.7), (50.0, 20.0)])
def test_the_bridge_gives_the_inverse_gaussian_law_of_first_passage(drift, gap):
    tables = {"parameters": {"v": drift, "a": gap}, "start": {"x": 0}, "exits": {"out": "x >= a"}}
    ends = one_step(dx="v*dt + dW", **tables)
    law, times = stats.invgauss(1 / (drift * gap), scale=gap**2), ends.times[ends.outcomes == 0]
    assert len(times) / PATHS == pytest.approx(law.cdf(1), abs=2 / PATHS**0.5)
    mean = law.expect(lambda t: t, ub=1, points=[min(gap / drift, 0.5)], conditional=True)
    assert times.mean() == pytest.approx(mean, abs=4 * stats.sem(times))


def test_the_mirror_follows_the_conormal():
    """The part of y that is independent of x feels no wall."""
    ends = one_step(dx="dW1", dy="0.8*dW1 + 0.6*dW2", start={"x": 0.5, "y": 0.4}, walls={"left": "x <= 0"})
    x, y = ends.positions.T
    assert stats.kstest(x, stats.foldnorm(0.5).cdf).pvalue > 1e-3
    assert stats.kstest(y - 0.8 * x, stats.norm(0, 0.6).cdf).pvalue > 1e-3
