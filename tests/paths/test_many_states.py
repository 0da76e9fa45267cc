"""Models with many states: steps compiled in parts, and covariances summed as matrices."""

from functools import partial

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

import fpsolve
from fpsolve import Problem
from fpsolve._paths.estimation.batch_means import Assessment
from fpsolve._paths.estimation.bias import with_bias
from fpsolve._paths.estimation.moments import _FEW_STATES
from fpsolve._paths.kernel.dynamics import dynamics_of
from fpsolve._paths.kernel.step import kernel_for
from fpsolve._paths.vector import assembly

SIZE = _FEW_STATES + 2
DRIFT = 0.7 * np.roll(np.eye(SIZE), -1, axis=1) - np.eye(SIZE)
STATIONARY = solve_continuous_lyapunov(DRIFT, -np.eye(SIZE))


def ring(size, equation="(0.7*{a} - {x})*dt + {dW}", **tables):
    rows = {f"dx{i}": equation.format(x=f"x{i}", a=f"x{(i - 1) % size}", dW=f"dW{i}") for i in range(size)}
    return Problem(equations=rows, start={f"x{i}": 1 + i / size for i in range(size)}, **tables)


def share_covered(result, means, covariances):
    truth = {f"mean[x{i}]": means[i] for i in range(SIZE)}
    truth |= {f"var[x{i}]": covariances[i, i] for i in range(SIZE)}
    truth |= {f"cov[x{i},x{j}]": covariances[i, j] for j in range(SIZE) for i in range(j)}
    return np.mean([abs(result[name].value - true) <= result[name].error for name, true in truth.items()])


def test_a_step_in_parts_gives_the_same_bits(monkeypatch):
    problem = ring(
        2,
        "(1 - {x}*{a})*dt + 0.4*{a}*{dW}",
        exits={"far": "x0 + x1 >= 2.7"},
        walls={"floor": "x0 <= 0.5"},
        observables={"product": "x0*x1"},
    )
    simulate = partial(fpsolve.simulate, problem, 3, paths=40, threads=1)
    whole = simulate().arrays
    monkeypatch.setattr(assembly, "_LONGEST_WHOLE", 0)
    monkeypatch.setattr(assembly, "_PART", 23)
    kernel_for.cache_clear()
    split = simulate().arrays
    kernel_for.cache_clear()
    assert 0 < np.isnan(whole["paths"][:, -1, 0]).sum() < 40
    for name, array in whole.items():
        np.testing.assert_array_equal(split[name], array)


def test_the_instructions_of_a_sparse_model_grow_with_its_states():
    equation = "({a} - {x})*dt + sqrt(1 + {a}^2)*{dW}"
    few, many = (kernel_for(dynamics_of(ring(n, equation), True), "platen", True).operations for n in (4, 16))
    assert many < 4 * few


@pytest.mark.parametrize("has_curves", [True, False])
def test_evolve_gives_every_covariance_at_the_last_time(has_curves, monkeypatch):
    if not has_curves:
        monkeypatch.setattr("fpsolve._paths.questions.evolve._MOST_CROSSED", SIZE - 1)
    problem = ring(SIZE, observables={"sum": "x0 + x1"})
    result = fpsolve.evolve(problem, times=[0.5, 1], method="paths", tol=0.1, threads=1)
    means, flow = expm(DRIFT) @ list(problem.start.values()), expm(DRIFT)
    assert (
        result.status == 0 and share_covered(result, means, STATIONARY - flow @ STATIONARY @ flow.T) > 0.995
    )
    assert result["mean[sum]"].value == pytest.approx(means[0] + means[1], abs=result["mean[sum]"].error)
    assert result.arrays["curve:var[x3]"][-1] == result["var[x3]"].value
    assert result.arrays["curve:survival"].tolist() == [1, 1]
    assert ("curve:cov[x0,x1]" in result.arrays) == has_curves


@pytest.mark.slow
def test_density_gives_every_covariance():
    result = fpsolve.density(ring(SIZE), method="paths", tol=0.1, threads=1)
    assert result.status == 0 and share_covered(result, np.zeros(SIZE), STATIONARY) > 0.995


@pytest.mark.parametrize("change", [0.0, 8.0])
def test_noise_among_many_quantities_is_no_low_order_but_a_common_change_is(change):
    count, random = 20_000, np.random.default_rng(0)
    runs = (
        Assessment(random.normal(c, 1, count), np.ones(count), np.zeros(count)) for c in (0, change, change)
    )
    bias = with_bias(*runs, 1.0, count).bias
    assert np.median(bias) > change if change else bias.max() < 2.5
