import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import fpsolve
from fpsolve import InputError, Problem
from fpsolve._paths import method as paths

# At the guess the population dies out, so there is no density to begin from.
LOGISTIC = Problem(dx="x*(a - x)*dt + s*x*dW", parameters={"a": 0.1, "s": 1}, start={"x": 1})
DRAWS = np.random.default_rng(0).gamma(2 * 0.6 / 0.16 - 1, 0.08, 300)


@pytest.mark.parametrize("tol", [1e-4, 1e-7])
def test_the_gamma_law(matches, tol):
    result = fpsolve.fit(LOGISTIC, {"x": DRAWS}, "a,s", tol=tol)
    matches(result, lambda a, s: stats.gamma.logpdf(DRAWS, 2 * a / s**2 - 1, scale=s * s / 2), tol)


def test_rows_with_missing_cells_count_by_their_marginals(matches):
    def covariance(s):
        return np.array([[2 * s * s, s * s], [s * s, s * s + 2]]) / 4

    x = np.random.default_rng(1).multivariate_normal([0, 0], covariance(1), 100)
    x[:20, 0] = x[20:40, 1] = np.nan
    problem = Problem(dx="-x*dt + s*dW1", dy="(x - y)*dt + dW2", parameters={"s": 2}, start={"x": 1, "y": 1})

    def terms(s):
        singles = np.nansum(stats.norm.logpdf(x[:40], 0, np.sqrt(covariance(s).diagonal())), axis=1)
        return np.append(singles, stats.multivariate_normal.logpdf(x[40:], cov=covariance(s)))

    result = fpsolve.fit(problem, {"x": x[:, 0], "y": x[:, 1]}, "s", tol=1e-3)
    matches(result, terms, 1e-3)
    assert len(result.plot().axes) == 3


def test_draws_say_nothing_of_the_speed_of_time():
    problem = Problem(dx="k*(m - x)*dt + s*dW", parameters={"k": 5, "m": 0, "s": 3}, start={"x": 1})
    result = fpsolve.fit(problem, {"x": DRAWS}, "k,m,s")
    assert result.status == 1 and "cannot tell k, s apart" in result.message
    assert result["m"].value == pytest.approx(DRAWS.mean(), rel=1e-4) and result["m"].error < 0.05
    assert result["s"].value ** 2 / (2 * result["k"].value) == pytest.approx(DRAWS.var(), rel=1e-3)


def test_an_outlier_is_named():
    result = fpsolve.fit(LOGISTIC, {"x": np.append(DRAWS, 9)}, "a,s")
    assert result.status == 1 and "next to nothing at row 300" in result.message


def test_a_series_without_its_times_gets_a_warning():
    result = fpsolve.fit(LOGISTIC, {"x": np.convolve(DRAWS, [0.5, 0.5], "valid")}, "a,s", tol=0.01)
    assert "not independent draws" in result.message


def test_paths_alone_are_refused():
    with pytest.raises(InputError, match="needs finite elements"):
        fpsolve.fit(LOGISTIC, {"x": DRAWS}, "a", method="paths")


@pytest.mark.parametrize("stretch, agrees", [(1, True), (1.2, False)])
def test_the_check_by_paths_can_fail(monkeypatch, stretch, agrees):
    density = paths.density

    def stretched(problem, settings):
        answer = density(problem, settings)
        answer.arrays["samples"] *= stretch
        return answer

    monkeypatch.setattr(paths, "density", stretched)
    result = fpsolve.fit(LOGISTIC.replace(s=0.4), {"x": DRAWS}, "a", method="both")
    assert result["a"].agrees is agrees and result.status == int(not agrees)


def test_the_command(tmp_path):
    (tmp_path / "model.toml").write_text(LOGISTIC.to_toml())
    (tmp_path / "data.csv").write_text("Sample\nX\n" + "\n".join(map(str, DRAWS)).replace(".", ","), "utf-16")
    command = [
        Path(sys.executable).with_name("fpsolve"),
        "fit",
        "model.toml",
        "data.csv",
        "--free",
        "a,s",
        "--json",
    ]
    printed = json.loads(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout)
    shape, _, scale = stats.gamma.fit(DRAWS, floc=0)
    assert printed["quantities"]["a"]["value"] == pytest.approx((shape + 1) * scale, rel=1e-4)
    assert (
        3.29
        < printed["quantities"]["a"]["error"] / printed["methods"]["fit"]["details"]["standard_error"]["a"]
        < 4
    )
