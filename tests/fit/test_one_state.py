import json

import numpy as np
import pytest
from mpi4py import MPI
from scipy import linalg, optimize, stats

import fpsolve
from fpsolve import InputError, Problem
from fpsolve._fit.data.observations import read_observations
from fpsolve._fit.likelihood import Family
from fpsolve._fit.series.quasi_likelihood import QuasiLikelihood
from fpsolve._fit.series.score_test import ScoreTest
from fpsolve._fit.series.time_series import TimeSeries
from fpsolve._settings import Settings

OU = Problem(dx="k*(m - x)*dt + s*dW", parameters={"k": 5, "m": 0, "s": 3}, start={"x": 1})


def ou_law(x, gaps, k, m, s):
    return m + (x - m) * np.exp(-k * gaps), abs(s) * np.sqrt(-np.expm1(-2 * k * gaps) / (2 * k))


def ou_data(times, seed=0):
    random, x = np.random.default_rng(seed), [2.0]
    for gap in np.diff(times):
        x.append(random.normal(*ou_law(x[-1], gap, 1, 2, 0.5)))
    return {"t": times, "x": np.array(x)}


def ou_terms(data):
    return lambda *theta: stats.norm.logpdf(
        data["x"][1:], *ou_law(data["x"][:-1], np.diff(data["t"]), *theta)
    )


def test_uneven_and_distant_observations_from_a_bad_guess(matches):
    data = ou_data(np.cumsum(np.random.default_rng(1).uniform(0.1, 2, 200)))
    matches(fpsolve.fit(OU, data, "k,m,s", tol=1e-4), ou_terms(data))


@pytest.mark.parametrize("method, tol", [("pde", 1e-7), ("paths", 1e-4)])
def test_the_tolerance_binds_the_numerical_error(matches, method, tol):
    data = ou_data(np.arange(100.0))
    matches(
        fpsolve.fit(OU.replace(m=2), data, ["k", "s"], tol=tol, method=method),
        lambda k, s: ou_terms(data)(k, 2, s),
        tol,
    )


def test_the_interval_is_the_profile_likelihoods():
    data = ou_data(np.arange(60.0))
    result = fpsolve.fit(OU.replace(k=1, m=2), data, "s")
    s, spread = result["s"].value, result.details["standard_error"]["s"]
    deviations = stats.t.ppf(0.9995, 58)
    terms = ou_terms(data)
    far = optimize.brentq(lambda v: 2 * (terms(1, 2, s) - terms(1, 2, v)).sum() - deviations**2, s, 3 * s)
    assert 1 - 1e-3 <= spread / (s / np.sqrt(2 * 59)) < 1.3
    assert result["s"].error / spread == pytest.approx((far - s) / (s / np.sqrt(2 * 59)), rel=0.05)
    assert result.problem.parameters["s"] == s


@pytest.mark.parametrize("noise", [0.6, 2.0], ids=["zero out of reach", "zero reached"])
def test_square_root_noise(matches, noise):
    def law(x, m, s):
        c = 4 / (s * s * -np.expm1(-0.5))
        return stats.ncx2(4 * m / s**2, c * x * np.exp(-0.5), scale=1 / c)

    random, x = np.random.default_rng(2), [1.0]
    for _ in range(150):
        x.append(law(x[-1], 1, noise).rvs(random_state=random))
    problem, x = (
        Problem(dx="(m - x)*dt + s*sqrt(x)*dW", parameters={"m": 3, "s": 1}, start={"x": 1}),
        np.array(x),
    )
    result = fpsolve.fit(problem, {"t": np.arange(151) / 2, "x": x}, "m,s", tol=1e-3)
    matches(result, lambda m, s: law(x[:-1], m, s).logpdf(x[1:]), 1e-3)


def test_a_wall_reflects(matches):
    x = abs(np.cumsum(np.random.default_rng(3).normal(0, 0.7, (30, 5)), axis=1))
    data = {"series": np.repeat(np.arange(30), 5), "t": np.tile(np.arange(5), 30), "x": x.ravel()}
    problem = Problem(dx="s*dW", parameters={"s": 2}, start={"x": 1}, walls={"floor": "x <= 0"})
    result = fpsolve.fit(problem, data, "s")
    matches(result, lambda s: np.log(sum(stats.norm.pdf(x[:, 1:], side * x[:, :-1], s) for side in (1, -1))))
    by_paths = fpsolve.fit(problem, data, "s", method="paths")
    assert abs(by_paths["s"].value - result["s"].value) < 0.15 * result["s"].error


@pytest.mark.parametrize("unit", [1e-9, -1e9])
def test_units_and_signs_change_nothing(matches, unit):
    x = unit * np.exp(np.cumsum(np.random.default_rng(4).normal(0.02, 0.3, 80)))
    problem = Problem(dx="m*x*dt + s*x*dW", parameters={"m": 1, "s": 1}, start={"x": unit})
    result = fpsolve.fit(problem, {"t": np.arange(80), "x": x}, "m,s")
    matches(
        result, lambda m, s: stats.norm.logpdf(np.diff(np.log(abs(x))), m - s * s / 2, s) - np.log(abs(x[1:]))
    )


def test_coefficients_may_depend_on_time(matches):
    t = np.arange(3, 43) * 0.9
    x = 2 * np.sin(t) + np.cumsum(np.random.default_rng(5).normal(0, 0.3, len(t)))
    problem = Problem(dx="a*cos(t)*dt + s*dW", parameters={"a": 1, "s": 1}, start={"x": 0})
    result = fpsolve.fit(problem, {"t": t, "x": x}, "a,s")
    matches(result, lambda a, s: stats.norm.logpdf(np.diff(x), a * np.diff(np.sin(t)), s * np.sqrt(0.9)))


def test_parameters_that_the_data_cannot_tell_apart():
    data = ou_data(np.arange(100.0))
    parameters = {"a": 1, "b": 2, "s": 1, "idle": 3}
    result = fpsolve.fit(
        Problem(dx="a*b*(2 - x)*dt + s*dW", parameters=parameters, start={"x": 1}), data, parameters
    )
    assert (
        result.status == 1
        and "cannot tell a, b apart" in result.message
        and "nothing about idle" in result.message
    )
    assert [json.loads(result.to_json())["quantities"][name]["error"] for name in ("a", "b", "idle")] == [
        "inf"
    ] * 3
    plain = fpsolve.fit(OU.replace(m=2), data, "k,s")
    assert result["a"].value * result["b"].value == pytest.approx(plain["k"].value, rel=1e-3)
    assert result["s"].error == pytest.approx(plain["s"].error, rel=0.1)


def test_observations_too_far_apart_do_not_bound_a_rate():
    result = fpsolve.fit(OU, ou_data(np.arange(100.0) * 20), "k,m,s")
    assert result.status == 1 and result["k"].error == result["s"].error == np.inf
    assert abs(result["m"].value - 2) < result["m"].error < 0.2


def test_a_model_that_does_not_fit_is_not_trusted():
    result = fpsolve.fit(OU.replace(k=1, s=0.15), ou_data(np.arange(200.0)), "m")
    assert result.status == 1 and "does not describe these data" in result.message


def test_errors_of_measurement_are_noticed():
    data = ou_data(np.arange(400.0) / 50)
    data["x"] += np.random.default_rng(1).normal(0, 0.1, 400)
    result = fpsolve.fit(OU.replace(k=1, m=2), data, "s", method="paths")
    assert result.status == 1 and "errors of measurement" in result.message


def test_a_relative_error_is_added_to_the_logarithm(matches):
    random = np.random.default_rng(2)
    y = np.cumsum(random.normal(0.02, 0.1, 120)) + random.normal(0, 0.15, 120)

    def terms(m, s, e):  # the differences are a moving average
        covariance = linalg.toeplitz([s * s + 2 * e * e, -e * e, *np.zeros(117)])
        return stats.multivariate_normal.logpdf(np.diff(y) - m + s * s / 2, cov=covariance) - y[1:].sum()

    problem = Problem(dx="m*x*dt + s*x*dW", parameters={"m": 1, "s": 1}, start={"x": -1})
    result = fpsolve.fit(problem, {"t": np.arange(120), "x": -np.exp(y)}, "m,s", measurement_error="fit%")
    matches(result, lambda *theta: np.array([terms(*theta)]))


@pytest.mark.parametrize(
    "dx, option, measure",
    [
        ("k*x*(1 - x/2)*dt + s*x*dW", "fit", lambda x, noise: x + 0.6 * noise),  # some fall below 0
        ("k*(2 - x)*dt + s*dW", "fit%", lambda x, noise: x * np.exp(0.2 * noise)),
    ],
)
def test_errors_that_are_not_linear_in_the_filters_coordinate(dx, option, measure):
    problem, t = Problem(dx=dx, parameters={"k": 0.5, "s": 0.3}, start={"x": 2}), np.arange(1, 2001) / 2
    x = fpsolve.simulate(problem, times=t, paths=1, dt=0.02).arrays["paths"][0, -len(t) :, 0]
    data = {"t": t, "x": measure(x, np.random.default_rng(0).normal(size=len(t)))}
    result = fpsolve.fit(problem.replace(k=1, s=1), data, "k,s", tol=0.03, measurement_error=option)
    assert result.status == 0, result.message
    for quantity, truth in zip(result.values(), (0.5, 0.3, 0.6 if option == "fit" else 0.2), strict=True):
        assert abs(quantity.value - truth) < quantity.error < truth


def test_an_error_that_is_estimated_as_zero_still_widens_the_intervals():
    data = ou_data(np.arange(150.0) / 2, seed=0)
    problem = OU.replace(k=1, m=2, s=0.5)
    result, exact = (fpsolve.fit(problem, data, "s", tol=1e-3, measurement_error=e) for e in ("fit", None))
    error = result["absolute_error[x]"]
    assert result.status == 0 and error.value < 1e-3 and 0.05 < error.error < 0.5
    assert result["s"].value == pytest.approx(exact["s"].value, rel=2e-3)

    def profile(s):
        def kalman(error):
            keep, mean, variance, total = np.exp(-0.5), data["x"][0], error**2, 0
            for y in data["x"][1:]:
                mean, variance = 2 + keep * (mean - 2), keep**2 * variance + s * s * (1 - keep**2) / 2
                total += (y - mean) ** 2 / (variance + error**2) + np.log(variance + error**2)
                gain = variance / (variance + error**2)
                mean, variance = mean + gain * (y - mean), (1 - gain) * variance
            return total

        return optimize.minimize_scalar(kalman, bounds=(0, 0.5)).fun

    s = result["s"].value
    lowest = optimize.brentq(lambda v: profile(v) - profile(s) - stats.t.ppf(0.9995, 147) ** 2, 0.2, s)
    assert exact["s"].error < 0.98 * (s - lowest) < result["s"].error


def test_the_score_test_is_standard_normal_for_a_true_model():
    family, z = Family(OU.replace(k=1, m=2, s=0.5), ("k", "m", "s")), []
    for seed in range(100):
        data = read_observations(ou_data(np.arange(200.0) / 10, seed), OU.states)
        moments = QuasiLikelihood(family, TimeSeries(family, data, data.times), Settings(MPI.COMM_SELF), 1)
        z.append(ScoreTest(moments, family.guess).statistics["x"])
    assert abs(np.mean(z)) < 0.35 and 0.75 < np.std(z) < 1.25


@pytest.mark.parametrize("given", [None, 0.02])
def test_a_small_error_of_measurement_gets_a_warning(given):
    data = ou_data(np.arange(300.0) / 10)
    data["x"] += np.random.default_rng(1).normal(0, 0.1, 300)
    result = fpsolve.fit(OU.replace(k=1, m=2), data, "k,s", tol=0.01, measurement_error=given)
    assert (
        result.status == 0 and "Warning" in result.message and "--measurement-error x=fit," in result.message
    )
    assert ("beyond those given" in result.message) == bool(given)


def test_averaged_data_get_a_warning():
    x = ou_data(np.arange(12_000.0) / 200)["x"].reshape(-1, 10).mean(axis=1)
    result = fpsolve.fit(OU.replace(k=1, m=2), {"t": np.arange(1200) / 20, "x": x}, "s", tol=0.01)
    assert "more smoothly" in result.message


@pytest.mark.parametrize(
    "option, cause",
    [
        ("y=1", "'y' is not a state"),
        ("-1", "not the size"),
        ("x=big", "x=fit%"),
        ("0,5", "two sizes"),
        ("nan", "not the size"),
    ],
)
def test_a_wrong_error_of_measurement_is_refused(option, cause):
    with pytest.raises(InputError, match=f"--measurement-error: .*{cause}"):
        fpsolve.fit(OU, ou_data(np.arange(9.0)), "s", measurement_error=option)
    with pytest.raises(InputError, match="takes a time series"):
        fpsolve.fit(OU, {"x": np.arange(9.0)}, "s", measurement_error=0.1)


@pytest.mark.parametrize(
    "tables, free, x, cause",
    [
        ({}, "sigma", [1, 2, 3, 4], "'sigma' is not a parameter"),
        ({}, " ", [1, 2, 3, 4], "no parameter is named"),
        ({}, "x", [1, 2, 3, 4], "x is a state"),
        ({}, "s", [1, 2], "too few"),
        ({}, "s", [1, 2, 0, 4], "row 2: x is 0, but in this model it stays positive"),
        ({"walls": {"lid": "x >= 3.5"}}, "s", [1, 2, 3, 4], "row 3 lies behind the wall 'lid'"),
        ({"walls": {"lid": "x >= 5*s"}}, "s", [1, 2, 3, 4], "s moves the wall"),
        ({"dx": "-x(t - 1)*dt + s*dW"}, "s", [1, 2, 3, 4], "delay"),
        ({"dx": "-s*x*dt"}, "s", [1, 2, 3, 4], "without noise"),
        ({"dx": "dt + s*sqrt(x)*dW"}, "s", [1, -2, 3, 4], "row 1: the drift or the noise is undefined"),
    ],
)
def test_refusals(tables, free, x, cause):
    problem = Problem(**{"dx": "s*x*dW", "parameters": {"s": 1}, "start": {"x": 1}} | tables)
    with pytest.raises(InputError, match=cause):
        fpsolve.fit(problem, {"t": np.arange(len(x)), "x": x}, free)
