"""Each part of a fit by itself, against a closed form."""

from types import SimpleNamespace

import numba
import numpy as np
import pytest
from mpi4py import MPI
from scipy import integrate, optimize, special, stats

from fpsolve import Problem
from fpsolve._fit.data.observations import read_observations
from fpsolve._fit.draws.method_of_moments import moment_estimate
from fpsolve._fit.likelihood import Family
from fpsolve._fit.newton import Differences, NoLikelihoodError, maximise
from fpsolve._fit.profile_likelihood import intervals
from fpsolve._fit.refine import Fit
from fpsolve._fit.series.chain import Chain
from fpsolve._fit.series.filtering.blocks import extrapolate
from fpsolve._fit.series.filtering.first_rows import in_logarithms, shrunk
from fpsolve._fit.series.filtering.update import exponential, factorise
from fpsolve._fit.series.line import Line
from fpsolve._fit.series.quasi_likelihood import QuasiLikelihood
from fpsolve._fit.series.quasi_monte_carlo import increments, normals
from fpsolve._fit.series.residuals import residual_checks
from fpsolve._fit.series.time_series import TimeSeries
from fpsolve._settings import Settings


def climb(terms, guess):
    guess = np.array(guess, dtype=float)
    differences = Differences(abs(guess), 0.05, 1e-3)
    with np.errstate(all="ignore"):
        return maximise(terms, guess, differences, within=1e-6), differences


def profile(terms, guess, names):
    top, differences = climb(terms, guess)
    likelihood = SimpleNamespace(terms=terms, suited=lambda theta: likelihood)
    fit = Fit(likelihood, top, differences, np.zeros(len(names)), True, [], (likelihood, top))
    with np.errstate(all="ignore"):
        return intervals(fit, names)


def test_newton_finds_a_normal_samples_mean_and_deviation_from_far_away():
    x = np.random.default_rng(0).normal(3, 0.5, 200)
    top, _ = climb(lambda theta: stats.norm.logpdf(x, *theta), [-20, 7])
    assert top.theta == pytest.approx([x.mean(), x.std()], rel=1e-5)
    assert top.value == pytest.approx(stats.norm.logpdf(x, x.mean(), x.std()).sum())
    assert top.quadratic.inverse == pytest.approx(np.diag([1, 0.5]) * x.var() / len(x), rel=5e-3, abs=1e-5)


def test_the_sandwich_holds_where_the_model_has_too_little_noise():
    x = np.random.default_rng(1).normal(1, 4, 100)
    top, _ = climb(lambda theta: stats.norm.logpdf(x, theta[0]), [2])
    assert top.quadratic.standard_errors == pytest.approx([x.std() / 10], rel=1e-5)


def test_shifts_add_up_to_the_move_of_the_maximum():
    x, errors = np.random.default_rng(2).normal(1, 1, (2, 50))
    top, _ = climb(lambda theta: stats.norm.logpdf(x, theta[0]), [2])
    shifts = top.quadratic.shifts(lambda theta: stats.norm.logpdf(x - errors, theta[0]))
    assert shifts[:, 0] == pytest.approx(errors / 50, rel=1e-5)


def test_newton_refuses_a_start_without_a_likelihood():
    with pytest.raises(NoLikelihoodError):
        climb(lambda theta: stats.norm.logpdf(np.arange(5), 0, theta[0]), [-1])


def test_the_profile_interval_of_a_deviation_reaches_the_likelihood_ratios_end():
    x = np.random.default_rng(3).normal(3, 0.5, 40)
    found = profile(lambda theta: stats.norm.logpdf(x, *theta), [1, 1], ["m", "s"])
    t = stats.t.ppf(0.9995, 38)
    # Twice the fall of the profile at r times the estimate is n (2 log r + 1/r² - 1).
    ratio = optimize.brentq(lambda r: 40 * (2 * np.log(r) + r**-2 - 1) - t**2, 1, 9)
    stretch = (ratio - 1) / (t / np.sqrt(80))
    assert stretch > 1.4 and not found.notes
    assert found.half_widths[1] == pytest.approx(stretch * t * found.standard_errors[1], rel=0.05)


def test_the_profile_names_what_is_tied_inert_or_unbounded():
    x = np.random.default_rng(4).normal(3, 0.5, 40)
    found = profile(lambda v: stats.norm.logpdf(x, v[0] + v[1], v[2]), [1, 1, 1, 1], ["a", "b", "s", "c"])
    assert np.isinf(found.half_widths).tolist() == [True, True, False, True]
    assert "nothing about c" in found.notes[0] and "cannot tell a, b apart" in found.notes[1]
    # The mean 1/√(1 + k²) cannot fall below 0, which is only two standard errors from the data's.
    y = x - x.mean() + 2 / np.sqrt(40)
    found = profile(lambda v: stats.norm.logpdf(y, 1 / np.hypot(1, v[0])), [2], ["k"])
    assert np.isinf(found.half_widths[0]) and "do not bound k from above" in found.notes[0]


def ornstein_uhlenbeck(x, y, t):
    return stats.norm.logpdf(y, x * np.exp(-t), np.sqrt(-np.expm1(-2 * t) / 2))


def reflected(x, y, t):
    return np.logaddexp(ornstein_uhlenbeck(x, y, t), ornstein_uhlenbeck(x, -y, t))


def cox_ingersoll_ross(x, y, t):
    c = 4 / -np.expm1(-t)
    return stats.ncx2.logpdf(c * y, 4, c * x * np.exp(-t)) + np.log(c)


@pytest.mark.parametrize(
    "tables, ends, exact",
    [
        ({"dx": "-x*dt + dW"}, (-5, 6), ornstein_uhlenbeck),
        ({"dx": "-x*dt + dW", "walls": {"floor": "x <= 0"}}, (0, 6), reflected),
        ({"dx": "(1 - x)*dt + sqrt(x)*dW"}, (1e-3, 14), cox_ingersoll_ross),
    ],
)
def test_the_chain_converges_to_the_transition_density_at_second_order(tables, ends, exact):
    problem = Problem(start={"x": 1}, **tables)
    x, y, t = np.array([[0.5, 1.0, 2.0], [0.9, 0.3, 1.2], [0.3, 1.0, 2.5]])
    line = Line(problem, np.append(x, y))
    (low, high), points = line.axis.to_solver(np.array(ends)), line.axis.to_solver(np.array([x, y]))
    chain = Chain(line, lambda s: low + (high - low) * s, 100, *points, (points - low) / (high - low), t)
    coarse, fine = (chain.log_density(problem, cells) - exact(x, y, t) for cells in (200, 400))
    assert abs(fine).max() < 2e-3 and abs(fine).max() < abs(coarse).max() / 3
    assert abs(4 * fine - coarse).max() / 3 < 2e-5


def predictions(problem, columns, **keywords):
    data, family = read_observations(columns, problem.states), Family(problem, ())
    series = TimeSeries(family, data, data.times)
    return QuasiLikelihood(family, series, Settings(MPI.COMM_SELF), 1e-9, **keywords).predict(np.empty(0))


def test_paths_of_given_noise_are_geometric_brownian_motions():
    problem = Problem(dx="0.3*x*dt + 0.5*x*dW", start={"x": -2})
    found = predictions(problem, {"t": [0, 4], "x": [-2, -3]})
    assert [found.means[1, 0], found.deviations[1, 0]] == pytest.approx([np.log(2) + (0.3 - 0.125) * 4, 1])


def test_an_unstable_step_gives_no_number():
    problem = Problem(dx="x*(5000 - x)*dt + x*dW", start={"x": 1})
    assert np.isnan(predictions(problem, {"t": [0, 1], "x": [1, 2]}).terms).all()


def test_whole_steps_of_the_noise_have_the_covariance_of_brownian_motion():
    halves = increments(normals(8, 64, seed=0)[0].T, steps=4)
    steps = halves[::2] + halves[1::2]
    assert steps @ steps.T / 64 == pytest.approx(np.eye(4) / 4)
    assert (steps**3).mean(axis=1) == pytest.approx(0)


def test_extrapolation_of_the_factors_removes_an_error_of_second_order():
    exact, error = np.array([[2.0, 1], [1, 1]]), np.array([[1.0, -2], [-2, 3]])
    centres, factors = (
        np.array([a + h**2 * b for h in (0.01, 0.02)]) for a, b in ((np.ones(2), 1), (exact, error))
    )
    for factor in factors:
        factorise.py_func(factor, 2)
    numba.njit(lambda a, b: extrapolate(a, b, 2))(centres, factors)
    unit = np.tril(factors[0], -1) + np.eye(2)
    assert centres[0] == pytest.approx(1) and unit * factors[0].diagonal() @ unit.T == pytest.approx(
        exact, abs=2e-6
    )


def test_the_update_by_an_absolute_error_is_the_integral():
    compiled, random = numba.njit(lambda *given: exponential(*given)), np.random.default_rng(8)
    for spread, error in np.exp(random.uniform([-4, -7], [0.5, 1.5], (60, 2))):
        y = np.exp(spread * random.normal()) + error * random.normal()
        u = np.linspace(-10 * spread, 10 * spread, 400_001)
        joint = stats.norm.pdf(u, 0, spread) * stats.norm.pdf(y, np.exp(u), error)
        mass, first, second = (integrate.trapezoid(joint * u**k, u) for k in range(3))
        density, _, mean, variance = compiled(y, error**2, 0.0, spread**2)
        assert density == pytest.approx(np.log(mass), abs=1e-4)
        assert variance == pytest.approx(second / mass - (first / mass) ** 2, rel=1e-3)
        assert mean == pytest.approx(first / mass, abs=1e-3 * np.sqrt(variance))


def test_many_first_rows_shrink_as_bayes_would_have_them():
    random, law, errors = np.random.default_rng(9), np.array([[1, 0.6], [0.6, 2]]), np.array([0.5, 0])
    y = random.multivariate_normal([3, 1], law + np.diag(errors), 100_000)
    means, variances = shrunk(y, np.tile(errors, (len(y), 1)))
    gain = law @ np.linalg.inv(law + np.diag(errors))
    assert means == pytest.approx([3, 1] + (y - [3, 1]) @ gain.T, abs=0.03)
    assert variances[0] == pytest.approx((law - gain @ law).diagonal(), abs=0.01)
    assert shrunk(y[:3], np.tile(errors, (3, 1)))[0].tolist() == y[:3].tolist()


@pytest.mark.parametrize("mean", [-3, 0, 0.5, 4, 50])
def test_a_law_in_logarithms_has_the_moments_of_the_normal_one_above_zero(mean):
    centre, spread = in_logarithms(np.array(mean), np.array(2.0))
    expected = stats.truncnorm(-mean / 2, np.inf, mean, 2).stats()
    assert stats.lognorm(spread, scale=np.exp(centre)).stats() == pytest.approx(expected)


@pytest.mark.parametrize(
    "degenerate, change, sign",
    [
        (False, lambda r: r, None),
        (True, lambda r: r, None),
        (False, lambda r: np.expm1(r - 0.5) / np.sqrt(np.e - 1), None),  # skewed, but of unit variance
        (False, lambda r: 3 * r, "times as far from its predictions as the noise allows"),
        (True, lambda r: r / 2, "strays only"),
    ],
)
def test_the_residual_checks_tell_each_misfit_from_chance(degenerate, change, sign):
    problem, series = (
        Problem(dx="-x*dt + dW", start={"x": 0}),
        SimpleNamespace(degenerate=degenerate, absolute=np.False_, relative=np.False_),
    )
    for residuals in np.random.default_rng(7).normal(size=(30, 500, 1)):
        found = residual_checks(problem, series, change(residuals))
        assert sign in found[0] if sign else not found


def test_the_method_of_moments_recovers_the_gamma_laws_parameters():
    problem = Problem(dx="x*(a - x)*dt + s*x*dW", parameters={"a": 2, "s": 1}, start={"x": 0.5})
    # The quantiles of the law for a = 0.6 and s = 0.4, whose shape is 2a/s² - 1 and scale s²/2.
    x = 0.08 * special.gammaincinv(6.5, (np.arange(4000) + 0.5) / 4000)
    assert abs(moment_estimate(Family(problem, ("a", "s")), x[:, None])) == pytest.approx(
        [0.6, 0.4], rel=0.01
    )
