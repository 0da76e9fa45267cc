"""`evolve` to a time by which every path has left."""

import math

import numpy as np
import pytest

import fpsolve

INTERVAL = fpsolve.Problem(dx="dW", start={"x": 0.3}, exits={"left": "x <= 0", "right": "x >= 1"})


def covers(quantity, truth):
    return abs(quantity.value - truth) <= quantity.error < 0.01


@pytest.mark.parametrize("method", ["pde", "paths", "both"])
def test_the_shares_are_given_and_saved(method, tmp_path):
    result = fpsolve.evolve(INTERVAL, times=[0.1, 1000], method=method, tol=0.03)
    assert result.status == 0 and "no survivors to average" in result.message
    assert list(result) == ["survival", "probability[left]", "probability[right]"]
    assert covers(result["survival"], 0) and covers(result["probability[left]"], 0.7)
    assert np.isfinite(result.arrays["curve:mean[x]"]).tolist() == [True, False]
    with pytest.raises(fpsolve.InputError, match="no survivors"):
        result.marginal("x")
    result.save(tmp_path / "out")
    assert "no survivors to average" in (tmp_path / "out" / "report.html").read_text()
    assert dict(fpsolve.load(tmp_path / "out")) == dict(result)


def test_the_drift_carries_every_path_out():
    problem = fpsolve.Problem(dx="dt + 0.1*dW", start={"x": 0}, exits={"far": "x >= 1", "back": "x <= -0.01"})
    result = fpsolve.evolve(problem, 5)
    assert result.status == 0 and "mean[x]" not in result
    assert covers(result["probability[back]"], math.exp(-2))
    # An earlier density is still there. By the method of images:
    peak = (1 - math.exp(-2.04)) / (1 - math.exp(-2)) / math.sqrt(0.01 * math.pi)
    assert result([0.5], 0.5) == pytest.approx(peak, rel=1e-3)


def test_coefficients_that_change():
    problem = fpsolve.Problem(dx="(1 + t/100)*dW", start={"x": 0.3}, exits={"left": "x<=0", "right": "x>=1"})
    result = fpsolve.evolve(problem, times=[200], tol=1e-2)
    assert result.status == 0 and covers(result["probability[left]"], 0.7)


def test_a_quasi_stationary_law_is_kept_however_few_survive():
    result = fpsolve.evolve(INTERVAL, 10)
    assert result.status == 0 and covers(result["var[x]"], 1 / 4 - 2 / math.pi**2)
