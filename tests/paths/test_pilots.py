"""The pilot runs and their classifiers, against processes that are known in closed form."""

import math

import numpy as np
import pytest
from mpi4py import MPI
from scipy import stats

from fpsolve import Problem
from fpsolve._dynamics import forcing
from fpsolve._dynamics.boundaries.poles import poles
from fpsolve._dynamics.claims.claim import Suspicion
from fpsolve._paths.driver.event_loop import Ends
from fpsolve._paths.kernel.layout import RUNNING
from fpsolve._paths.pilots import existence, time_scales
from fpsolve._paths.pilots.burn_in import STOPS, _autocorrelation, find_burn_in
from fpsolve._paths.pilots.escape import Escape, has_escaped
from fpsolve._paths.pilots.exit_time import exit_pilot, trap
from fpsolve._paths.questions.initial import InitialDensity
from fpsolve._paths.sampler import Sampler
from fpsolve._settings import Settings

TIMES = np.arange(1, STOPS + 1) / STOPS


def sampler_of(dx, x=0.0, **tables):
    problem = Problem(dx=dx, **{"start": {"x": x}} | tables)
    return Sampler(problem, Settings(comm=MPI.COMM_SELF, threads=1, max_steps=10**8))


def relaxing(rate):
    """Its stationary law is the standard normal one."""
    return sampler_of("-k*x*dt + sqrt(2*k)*dW", 3.0, parameters={"k": rate})


def brownian(horizon, drift=0.0):
    steps = np.random.default_rng(0).normal(0, math.sqrt(horizon / STOPS), (512, STOPS, 1))
    return steps.cumsum(axis=1) + drift * horizon * TIMES[:, None]


def stationary(correlation):
    """A Gaussian autoregression, with that correlation between one stop and the next."""
    covariance = correlation ** abs(np.subtract.outer(range(STOPS), range(STOPS)))
    return np.random.default_rng(0).multivariate_normal(np.zeros(STOPS), covariance, 512)[..., None]


@pytest.mark.parametrize("correlation", [0.0, 0.2, 0.6])
def test_the_correlation_is_that_of_an_autoregression(correlation):
    points = stationary(correlation ** (1 / 8))
    assert _autocorrelation(points, points[:, -1], [])[0] == pytest.approx(correlation, abs=0.05)


def test_a_trend_counts_as_a_correlation():
    points = stationary(0.0) + 0.5 * TIMES[:, None]
    assert _autocorrelation(points, points[:, -1], [])[0] > 0.1


@pytest.mark.parametrize("rate", [1e-3, 50.0])
def test_the_burn_in_follows_the_relaxation_time(rate):
    found = find_burn_in(relaxing(rate))
    assert found.failure is None and 15 < found.horizon * rate < 100
    assert (found.cloud.mean(), found.cloud.var()) == pytest.approx((0, 1), abs=0.1)


def test_a_second_well_that_no_ordinary_path_finds_is_reported():
    assert "do not mix" in find_burn_in(sampler_of("(x - x^3)*dt + 0.1*dW", 1.0)).failure


def test_time_scales_of_a_linear_drift_and_of_a_forcing():
    cloud = np.random.default_rng(0).normal(size=(2000, 1))
    assert time_scales.among(relaxing(50.0), cloud, np.zeros(2000)) == pytest.approx(1 / 50, rel=0.1)
    forced = Problem(dx="(sin(7*t) + sign(t - 0.3))*dt + dW", start={"x": 0})
    assert forcing.time_scale(forced, 2 * math.pi) == pytest.approx(1 / 7, rel=1e-3)
    assert forcing.switching_times(forced, 1.0) == pytest.approx([0.3], abs=1e-15)


@pytest.mark.parametrize("width", [1e-3, 30.0])
def test_the_exit_pilot_sees_the_mean_time_from_an_interval(width):
    sampler = sampler_of("dW", parameters={"a": width}, exits={"low": "x <= -a", "high": "x >= a"})
    pilot = exit_pilot(sampler)
    assert pilot.all_left and not pilot.escape.is_certain and not len(trap(sampler, pilot))
    assert pilot.ends.times.mean() == pytest.approx(width**2, rel=0.1)
    assert 0.05 < pilot.scale / width**2 < 1.1 * 5 / 12  # E[τ²] = 5 a⁴ / 3


@pytest.mark.parametrize(("drift", "escapes"), [(0.5, True), (0.0, False), (-0.5, False)])
def test_only_an_outward_drift_escapes(drift, escapes):
    pilot = exit_pilot(sampler_of("v*dt + dW", 1.0, parameters={"v": drift}, exits={"ruin": "x <= 0"}))
    assert pilot.escape.is_certain == escapes
    if escapes:
        assert (pilot.ends.outcomes == 0).mean() == pytest.approx(math.exp(-2 * drift), abs=0.06)


def running_at(x, t):
    x, unused = np.reshape(x, (-1, 1)), np.zeros(np.size(x))
    return Ends(x[:, None], unused + t, x, np.full(len(x), RUNNING), *[unused] * 4)


def test_a_path_has_escaped_once_its_return_is_unlikely():
    sampler, x = sampler_of("2*dW", 1.0, exits={"ruin": "x <= 0"}), np.arange(1.0, 40)
    returns = np.exp(-2 * (x / 10) * x / 2**2)
    assert (has_escaped(sampler, running_at(x, 10)) == (returns < 6e-6)).all()


def test_an_escape_is_certain_only_if_the_distance_keeps_growing():
    sampler, receding, levelling = sampler_of("dW", 1.0, exits={"ruin": "x <= 0"}), Escape(), Escape()
    for t in 8.0 ** np.arange(4):
        assert not receding.is_certain
        receding = receding.after(sampler, running_at([100 * t] * 8, t), t)
        levelling = levelling.after(sampler, running_at([100 * min(t, 8)] * 8, t), t)
    assert receding.is_certain and receding.since == 1 and not levelling.is_certain


def test_extinction_is_a_steady_fall_of_the_logarithm():
    sampler = sampler_of("x*(1 - x)*dt + x*dW", 1.0)
    with pytest.raises(Suspicion, match=r"dies out, at the rate 0\.25"):
        existence.check_extinction(sampler, brownian(1e6, -0.25), 1e6)
    existence.check_extinction(sampler, brownian(1e6), 1e6)
    existence.check_extinction(sampler, stationary(0.5) - 1000 * np.sqrt(TIMES[:, None]), 1e6)
    existence.check_extinction(sampler, stationary(0.5) - 1000 * (1 - np.exp(-8 * TIMES[:, None])), 1e6)


def test_spreading_is_told_from_a_stationary_law():
    for points in (brownian(1.0), stationary(0.5) + 100 * TIMES[:, None]):
        with pytest.raises(Suspicion, match="spreads or drifts"):
            existence.check_spreading(relaxing(1.0), points, 1.0)
    existence.check_spreading(relaxing(1.0), stationary(0.5) + 100, 1.0)


def test_a_narrow_law_is_told_from_a_point():
    sampler, widest = relaxing(1.0), np.ones(1)
    assert not existence.collapsed(sampler, 2 + 1e-10 * stationary(0.5), widest)
    assert existence.collapsed(sampler, 2 + 1e-16 * stationary(0.5), widest) == [("x", pytest.approx(2))]


def test_a_conserved_sum_is_told_from_one_that_leaks():
    def check(leak):
        tables = {"parameters": {"e": leak}, "start": {"x": 1, "y": 0, "z": 0}}
        sampler = sampler_of(
            "(y - x)*dt + dW1", dy="(3*x - (3 + e)*y)*dt - 3*dW1", dz="-z*dt + dW2", **tables
        )
        existence.check_conservation(sampler, np.random.default_rng(0).normal(size=(100, 3)))

    check(1e-6)
    with pytest.raises(Suspicion, match="a sum of x, y is conserved"):
        check(0.0)


@pytest.mark.parametrize(("drift", "count"), [("1/x", 1), ("-1/x", 0), ("sin(x)/x", 0), ("1/(1 + x^2)", 0)])
def test_only_a_pole_that_repels_is_found(drift, count):
    assert len(poles(Problem(dx=f"({drift})*dt + dW", start={"x": 1}), 0)) == count


def test_initial_points_have_the_given_law():
    sampler = sampler_of("x*(1 - x)*dt + x*dW", 1.0)
    u = InitialDensity(sampler, sampler.problem.formula("x^2*exp(-x/20)"))(20_000, (0,))
    assert stats.kstest(np.exp(u[:, 0]), stats.gamma(3, scale=20).cdf).pvalue > 1e-3
