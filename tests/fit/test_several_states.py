from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy import linalg, stats

import fpsolve
from fpsolve import Problem
from fpsolve._fit.data.observations import read_observations
from fpsolve._fit.likelihood import Family
from fpsolve._fit.series.quasi_likelihood import QuasiLikelihood
from fpsolve._fit.series.time_series import TimeSeries
from fpsolve._settings import Settings

ONE_NOISE = Problem.from_file(Path(__file__).parents[1] / "cases" / "one_noise.toml")
SPRING = Problem(dx="v*dt", dv="-(x + g*v)*dt + s*dW", parameters={"g": 1.5, "s": 2}, start={"x": 1, "v": 0})


def spring_step(g, s, gap):
    """The exact transition matrix and covariance, by Van Loan's exponential."""
    drift = np.array([[0, 1], [-1, -g]])
    both = linalg.expm(gap * np.block([[-drift, np.diag([0, s * s])], [np.zeros((2, 2)), drift.T]]))
    return both[2:, 2:].T, both[2:, 2:].T @ both[:2, 2:]


def spring_data(rows, gap):
    move, covariance = spring_step(0.4, 0.7, gap)
    random, x = np.random.default_rng(0), [np.array([1.0, 0])]
    for _ in range(rows - 1):
        x.append(random.multivariate_normal(move @ x[-1], covariance))
    return np.array(x)


def kalman_terms(x, gap, g, s, v0=0, errors=(0, 0)):
    (move, noise), measuring = spring_step(g, s, gap), np.diag(np.square(errors))
    mean, covariance, terms = np.where(np.isnan(x[0]), v0, x[0]), measuring, []
    for row in x[1:]:
        mean, covariance, seen = move @ mean, move @ covariance @ move.T + noise, ~np.isnan(row)
        if seen.any():
            miss, own = (row - mean)[seen], (covariance + measuring)[np.ix_(seen, seen)]
            terms.append(-(miss @ np.linalg.solve(own, miss) + np.log(np.linalg.det(2 * np.pi * own))) / 2)
            gain = covariance[:, seen] @ np.linalg.inv(own)
            mean, covariance = mean + gain @ miss, covariance - gain @ covariance[seen]
    return np.array(terms)


def columns(problem, x, gap):
    return {"t": gap * np.arange(len(x)), **dict(zip(problem.states, x.T, strict=True))}


def test_noise_of_rank_one_and_missing_cells_give_kalmans_likelihood(matches):
    x = spring_data(40, 1.0)
    x[[3, 4, 9, 39], [0, 1, 1, 0]] = x[20:27, 1] = np.nan
    matches(
        fpsolve.fit(SPRING, columns(SPRING, x, 1.0), "g,s", tol=5e-3),
        lambda g, s: kalman_terms(x, 1.0, g, s),
        5e-3,
    )


def test_the_start_of_a_hidden_state_can_be_estimated(matches):
    x = spring_data(12, 0.3) * [1, np.nan]
    result = fpsolve.fit(SPRING.replace(g=0.4, s=0.7), columns(SPRING, x, 0.3), "v", tol=1e-2)
    matches(result, lambda v: kalman_terms(x, 0.3, 0.4, 0.7, v), 1e-2)


def test_the_moments_converge_at_better_than_second_order():
    x = spring_data(20, 2.0)
    data = read_observations(columns(SPRING, x, 2.0), SPRING.states)
    family = Family(SPRING, ("g", "s"))
    series = TimeSeries(family, data, data.times)
    levels = [
        QuasiLikelihood(family, series, Settings(MPI.COMM_SELF), 1.0, halvings=k, doublings=2)
        for k in (1, 2, 3)
    ]
    errors = [
        abs(level.terms(np.array([0.4, 0.7])) - kalman_terms(x, 2.0, 0.4, 0.7)).max() for level in levels
    ]
    assert -np.polyfit([1, 2, 3], np.log2(errors), 1)[0] > 2.8 and errors[-1] < 1e-3


def test_noises_that_do_not_commute_have_the_right_covariance():
    """dz = x dW2 - y dW1 is Lévy's area: from the origin its variance at time 1 is 1."""
    problem = Problem(
        dx="s*dW1", dy="s*dW2", dz="x*dW2 - y*dW1", parameters={"s": 1}, start=dict.fromkeys("xyz", 0)
    )
    runs = {"series": np.arange(32) // 2, "t": [0, 1] * 16} | dict.fromkeys("xyz", [0, 0.123456789] * 16)
    data = read_observations(runs, problem.states)
    likelihood = QuasiLikelihood(
        Family(problem, ("s",)),
        TimeSeries(Family(problem, ("s",)), data, data.times),
        Settings(MPI.COMM_SELF),
        1.0,
        doublings=7,
    )
    # Each run has paths of its own, which leave it a sampling error of 2%.
    assert likelihood.predict(np.ones(1)).deviations[1::2].mean(axis=0) == pytest.approx(1, abs=0.015)


def one_noise_path(days, seed):
    """By Milstein's scheme, written out."""
    r, u, c, dt, x, y, path = 0.1971, 0.1913, 0.1991, 2e-3, 0.5, 0.05, []
    for day in np.random.default_rng(seed).normal(0, np.sqrt(dt), (days, 500)).tolist():
        for dw in day:
            eaten = x * y * (2 * dt + dw + (c * x - y) * (dw * dw - dt) / 2)
            x, y = x + r * x * (1 - x) * dt - eaten, y + c * eaten - u * y * dt
        path.append((x, y))
    return np.array(path)


@pytest.mark.parametrize("gap, decimals", [(1, 4), (6, 12)])
def test_one_noise_for_two_states(gap, decimals, tmp_path):
    x = one_noise_path(300, seed=1)[::gap].round(decimals)
    result = fpsolve.fit(ONE_NOISE.replace(q0=1, sigma=0.3), columns(ONE_NOISE, x, gap), "q0,sigma", tol=0.01)
    assert result.status == 0, result.message
    assert abs(result["q0"].value - 2) < result["q0"].error < 0.25
    assert abs(result["sigma"].value - 1) < result["sigma"].error < 0.5
    assert np.nanstd(result.arrays["residuals"], axis=0) == pytest.approx(1, abs=0.25)
    if gap == 1:
        assert result.save(tmp_path) == [] and (tmp_path / "fit.png").exists()
        assert len(fpsolve.load(tmp_path).plot().axes) == 4


def test_a_conserved_sum_is_counted_once(matches):
    steps = np.random.default_rng(2).normal(0.3, 0.5, 50)
    problem = Problem(
        dx="m*dt + s*dW", dy="-m*dt - s*dW", parameters={"m": 1, "s": 1}, start={"x": 0, "y": 1}
    )
    x = np.append(0, np.cumsum(steps))
    result = fpsolve.fit(problem, {"t": np.arange(51), "x": x, "y": 1 - x}, "m,s")
    matches(result, lambda m, s: stats.norm.logpdf(steps, m, s))


def test_states_that_move_in_lockstep():
    """log x - log y has no noise, so the data fix a - b, and a and s are those of x alone."""
    t, steps = np.arange(81), np.random.default_rng(3).normal(0.03, 0.2, 80)
    x = np.exp(np.append(0, np.cumsum(steps)))
    problem = Problem(
        dx="a*x*dt + s*x*dW",
        dy="b*y*dt + s*y*dW",
        parameters=dict.fromkeys("abs", 0.5),
        start={"x": 1, "y": 1},
    )
    result = fpsolve.fit(problem, {"t": t, "x": x, "y": x * np.exp(-0.02 * t)}, "a,b,s")
    assert result.status == 0, result.message
    assert result["a"].value - result["b"].value == pytest.approx(0.02, abs=1e-4)
    assert result["a"].value == pytest.approx(steps.mean() + steps.var() / 2, abs=1e-3)
    assert result["s"].value == pytest.approx(steps.std(), rel=1e-3)


def test_errors_of_measurement_do_not_pass_for_noise():
    x = spring_data(200, 0.1) + np.random.default_rng(1).normal(0, 0.05, (200, 2))
    result = fpsolve.fit(SPRING.replace(g=0.4), columns(SPRING, x, 0.1), "s", tol=0.05)
    assert result["s"].value - result["s"].error > 0.7
    assert result.status == 1 and "errors of measurement" in result.message


@pytest.mark.parametrize("errors, option", [((0.2, 0.1), "x=0.2,v=0.1"), ((0, 0.3), {"v": 0.3})])
def test_given_errors_of_measurement_give_kalmans_likelihood(matches, errors, option):
    x = spring_data(60, 0.7) + np.random.default_rng(1).normal(0, errors, (60, 2))
    x[[3, 4, 9, 59], [0, 1, 1, 0]] = x[20:27, 1] = np.nan
    result = fpsolve.fit(SPRING, columns(SPRING, x, 0.7), "g,s", tol=2e-3, measurement_error=option)
    matches(result, lambda g, s: kalman_terms(x, 0.7, g, s, errors=errors), 2e-3)


def test_estimated_errors_of_measurement_give_kalmans_likelihood(matches, tmp_path):
    x = spring_data(100, 0.5) + np.random.default_rng(2).normal(0, (0.2, 0.3), (100, 2))
    result = fpsolve.fit(SPRING, columns(SPRING, x, 0.5), "s,g", tol=2e-3, measurement_error="fit")
    matches(result, lambda s, g, *errors: kalman_terms(x, 0.5, g, s, errors=errors), 2e-3)
    result.save(tmp_path)
    assert fpsolve.load(tmp_path)["absolute_error[v]"] == result["absolute_error[v]"]


def test_one_noise_with_errors_of_measurement():
    x = one_noise_path(200, seed=2) * np.exp(np.random.default_rng(3).normal(0, 0.05, (200, 2)))
    data, guess = columns(ONE_NOISE, x, 1), ONE_NOISE.replace(q0=1, sigma=0.3)
    ignored = fpsolve.fit(guess, data, "q0,sigma")
    assert ignored.status == 1 and "--measurement-error" in ignored.message
    result = fpsolve.fit(guess, data, "q0,sigma", tol=0.01, measurement_error="x=5%,y=fit%", method="both")
    assert result.status == 0 and all(quantity.agrees for quantity in result.values()), result.message
    for name, truth in {"q0": 2, "sigma": 1, "relative_error[y]": 0.05}.items():
        assert abs(result[name].value - truth) < result[name].error < truth / 2


def test_a_long_series_on_two_levels_has_the_maximum_of_kalmans_likelihood(matches):
    x = spring_data(17_000, 1.0)

    def terms(g, s):
        move, noise = spring_step(g, s, 1.0)
        return stats.multivariate_normal.logpdf(x[1:] - x[:-1] @ move.T, cov=noise)

    result = fpsolve.fit(SPRING, columns(SPRING, x, 1.0), "g,s", tol=1e-3)
    matches(result, terms, 1e-3, log_likelihood=3)
    assert result["s"].error == pytest.approx(3.3 * result.details["standard_error"]["s"], rel=0.1)


def test_a_state_without_noise_casts_no_doubt():
    t, steps = np.arange(60), np.random.default_rng(0).normal(size=59)
    problem = Problem(dx="s*dW", dz="-z*dt/20", parameters={"s": 2}, start={"x": 0, "z": 1})
    result = fpsolve.fit(problem, {"t": t, "x": np.append(0, steps.cumsum()), "z": np.exp(-t / 20)}, "s")
    assert result.status == 0 and result["s"].value == pytest.approx(np.sqrt(np.mean(steps**2)), rel=1e-3)
