"""Cases in which a filter, or a shortcut for long series, would give a wrong number with confidence."""

import numpy as np
import pytest
from scipy import integrate, optimize

import fpsolve
from fpsolve import InputError, Problem

OU = Problem(dx="-a*x*dt + s*dW", parameters={"a": 0.5, "s": 1}, start={"x": 0})


def covers(result, **truths):
    return all(abs(result[name].value - truth) <= result[name].error for name, truth in truths.items())


def test_a_noise_that_is_estimated_as_zero_leaves_the_drift_its_interval():
    random, t = np.random.default_rng(0), np.arange(100.0)
    y = np.cumsum(0.1 + 0.1 * random.standard_normal(100)) + random.standard_normal(100)
    problem = Problem(dx="m*dt + s*dW", parameters={"m": 0.1, "s": 0.2}, start={"x": 0})
    result = fpsolve.fit(problem, {"t": t, "x": y}, "m,s", measurement_error=1, tol=0.02)
    # The profile of Kalman's likelihood reaches from 0.066 to 0.152.
    assert result["s"].value < 2e-3 and covers(result, m=0.07) and covers(result, m=0.15)


def test_many_short_series_are_not_biased_by_their_first_errors():
    random, keep = np.random.default_rng(0), np.exp(-0.25)
    x = [random.standard_normal(3000)]
    for _ in range(2):
        x.append(keep * x[-1] + np.sqrt(1 - keep**2) * random.standard_normal(3000))
    y = np.transpose(x) + 0.7 * random.standard_normal((3000, 3))
    data = {"series": np.repeat(np.arange(3000), 3), "t": np.tile([0, 0.5, 1], 3000), "x": y.ravel()}
    result = fpsolve.fit(OU, data, "a,s", measurement_error=0.7, tol=0.02)
    assert result.status == 0 and covers(result, a=0.5, s=1) and result["a"].error < 0.2


def sampled(dx, error, rows, **parameters):
    problem, t = Problem(dx=dx, parameters=parameters, start={"x": 1}), np.arange(1.0, rows + 1)
    x = fpsolve.simulate(problem, times=t, paths=1, dt=0.01, seed=3).arrays["paths"][0, -rows:, 0]
    data = {"t": t, "x": x + np.random.default_rng(3).normal(0, error, rows)}
    return fpsolve.fit(problem, data, list(parameters), measurement_error=error, tol=0.05)


def test_an_absolute_error_that_swamps_a_small_population():
    result = sampled("x*(a - x)*dt + s*x*dW", 0.1, 1500, a=0.6, s=0.8)
    assert result.status == 0 and covers(result, a=0.6, s=0.8) and result["a"].error < 0.17


def test_the_filters_bias_between_two_wells_is_in_the_interval():
    result = sampled("(a*x - x^3)*dt + s*dW", 0.6, 3000, a=1, s=0.7)
    assert result.status == 0 and covers(result, a=1, s=0.7) and "filter's approximation" in result.message


def test_the_error_of_a_state_that_is_seen_once_counts():
    problem = Problem(dx="k*y*dt + 0.01*dW", dy="0*dt", parameters={"k": 1}, start={"x": 0, "y": 1})
    x = np.arange(30) + np.cumsum(np.random.default_rng(0).normal(0, 0.01, 30))
    data = {"t": np.arange(30), "x": x, "y": [1.2, *[None] * 29]}
    result = fpsolve.fit(problem, data, "k", measurement_error="y=0.1", tol=0.02)
    assert 0.95 < result.details["standard_error"]["k"] / (0.1 / 1.2**2) < 1.25  # as k = 1/y has it
    with pytest.raises(InputError, match="too seldom"):
        fpsolve.fit(problem, data, "k", measurement_error="y=fit")


def test_a_hidden_state_that_starts_at_zero_hides_no_conserved_sum():
    problem = Problem(dx="v*dt", dv="-(k*x + v)*dt + dW", parameters={"k": 4}, start={"x": 1, "v": 0})
    t = np.arange(200) / 2
    x = fpsolve.simulate(problem, times=t, paths=1, dt=0.01).arrays["paths"][0, :, 0]
    result = fpsolve.fit(problem.replace(k=3), {"t": t, "x": x}, "k", columns={"v": None}, tol=0.02)
    assert result.status == 0 and covers(result, k=4) and result["k"].error < 1.5


def test_rounding_in_a_far_tail_does_not_pass_for_curvature():
    random = np.random.default_rng(6)
    gaps, x = np.append(1.2, random.choice([0.15, 1.2], 100)[1:]), [13.0]
    for gap in gaps:
        x.append(x[-1] * np.exp(-gap) + np.sqrt(-np.expm1(-2 * gap)) * random.standard_normal())

    def misfit(theta):
        variance = theta[1] ** 2 / 2 / theta[0] * -np.expm1(-2 * theta[0] * gaps)
        return ((x[1:] - x[:-1] * np.exp(-theta[0] * gaps)) ** 2 / variance + np.log(variance)).sum() / 2

    best = optimize.minimize(misfit, [1, 1.4])
    result = fpsolve.fit(OU.replace(a=1, s=1.4), {"t": np.append(0, gaps.cumsum()), "x": x}, "a,s", tol=0.02)
    assert [result["a"].value, result["s"].value] == pytest.approx(best.x, rel=0.02)
    assert list(result.details["standard_error"].values()) == pytest.approx(
        np.sqrt(best.hess_inv.diagonal()), rel=0.3
    )


@pytest.mark.slow
def test_a_pulse_outside_the_sample_of_a_long_series():
    problem = Problem(
        dx="(A*exp(-((t - 300.3)/0.06)^2) - a*x)*dt + s*dW",
        parameters={"a": 0.5, "s": 0.1, "A": 30},
        start={"x": 0},
    )
    kick = (
        50 * integrate.quad(lambda u: np.exp(-(((u - 0.3) / 0.06) ** 2) - (1 - u) / 2), 0, 1, points=[0.3])[0]
    )
    x, keep = [0.0], np.exp(-0.5)
    for row, noise in enumerate(np.random.default_rng(0).normal(0, 0.1 * np.sqrt(1 - keep**2), 17_000), 1):
        x.append(keep * x[-1] + noise + kick * (row == 301))
    result = fpsolve.fit(problem, {"t": np.arange(len(x)), "x": x}, "a,s,A", tol=0.02)
    assert covers(result, A=50) and result["A"].error < 6
