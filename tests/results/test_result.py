"""What a result offers to the library's users, on real solutions."""

import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy import stats

import fpsolve
from fpsolve import Quantity
from fpsolve._answer import Answer, Estimate
from fpsolve._model.quantities import MEAN_TIME
from fpsolve._questions.exit import ExitResult
from fpsolve._results.core.laws import Sampled

CASES = Path(__file__).parents[1] / "cases"
PREY, PREDATOR = stats.gamma(12.5, scale=0.08), stats.gamma(10, scale=0.08)


@pytest.fixture(scope="module")
def gammas():
    return fpsolve.density(CASES / "lotka_volterra.toml", tol=1e-6)


@pytest.fixture(scope="module")
def disc():
    return fpsolve.exit(
        fpsolve.Problem(dx="dW1", dy="dW2", start={"x": 0.5, "y": 0}, exits={"rim": "x^2 + y^2 >= 1"})
    )


def test_the_density_and_its_error_at_points(gammas):
    x = np.exp(np.random.default_rng(0).normal(-0.2, 0.5, (4, 100, 2)))
    exact = PREY.pdf(x[..., 0]) * PREDATOR.pdf(x[..., 1])
    assert (np.abs(gammas(x) - exact) <= gammas.error_at(x)).all()
    np.testing.assert_allclose(gammas(x), exact, atol=2e-4 * exact.max())
    assert gammas({"y": 0.8, "x": [1, -1]}).tolist() == [gammas([1, 0.8]), 0]
    # On a log axis any ripple would be magnified without bound.
    assert gammas({"x": np.geomspace(1e-12, 1e-2, 200), "y": 0.8}).max() < 1e-3


def test_quantiles_and_the_mode_are_within_their_errors(gammas):
    for level in (1e-4, 0.05, 0.5, 0.999):
        quantile = gammas.quantile("y", level)
        assert abs(quantile.value - PREDATOR.ppf(level)) <= quantile.error
    assert gammas.quantile("x", 0.5).error < 1e-4
    (mode,) = gammas.modes()
    assert (np.abs(mode.point - [0.92, 0.72]) <= mode.error).all() and mode.error.max() < 5e-3


def test_the_stationary_current_carries_nothing_across_a_line(gammas):
    y = np.linspace(0.01, 3, 600)
    across = gammas.current({"x": 1.1, "y": y})[:, 0]
    assert np.trapezoid(np.abs(across), y) > 0.05
    assert abs(np.trapezoid(across, y)) < 1e-4


def test_the_fields_of_a_disc(disc):
    x = np.array([[0, 0], [0.3, -0.6], [0.6, 0.8], [0.8, 0.8]])
    r2 = np.array([0, 0.45, 1, np.nan])
    np.testing.assert_allclose(disc(x), (1 - r2) / 2, atol=1e-5)
    np.testing.assert_allclose(disc(x, "std_time") ** 2, (1 - r2**2) / 8, atol=1e-5)
    assert disc(x, "quasi_stationary")[-1] == 0
    median = disc.quantile("y", 0.5)
    assert abs(median.value) <= median.error < 1e-2
    # Optional stopping: the exit point's mean is the start.
    np.testing.assert_allclose(disc.arrays["exit_weights"] @ disc.arrays["exit_points"], [0.5, 0], atol=0.02)


def test_the_exit_point_has_poissons_density(disc):
    points = disc.arrays["exit_points"]
    kernel = 0.75 / (2 * np.pi * ((points - [0.5, 0]) ** 2).sum(axis=1))
    np.testing.assert_allclose(disc.arrays["exit_densities"], kernel, atol=0.05 * kernel.max())


def test_a_coarse_density_keeps_its_flanks():
    result = fpsolve.density(CASES / "food_chain.toml", tol=1e-2)
    laws = [stats.gamma(mean / 0.08, scale=0.08) for mean in (1, 0.8, 0.6)]
    x = np.column_stack(
        [law.ppf(u**2) for law, u in zip(laws, np.random.default_rng(0).random((3, 5000)), strict=True)]
    )
    exact = np.prod([law.pdf(column) for law, column in zip(laws, x.T, strict=True)], axis=0)
    np.testing.assert_allclose(result(x), exact, atol=0.04 * exact.max())


def test_the_mode_of_a_limit_cycle_is_anywhere_on_it():
    equations = {"dx": "(x*g - y)*dt + 0.5*dW1", "dy": "(y*g + x)*dt + 0.5*dW2"}
    problem = fpsolve.Problem(definitions={"g": "1 - x^2 - y^2"}, start={"x": 1, "y": 0}, **equations)
    (mode,) = fpsolve.density(problem).modes()
    assert np.hypot(*mode.point) == pytest.approx(1, abs=0.01)
    assert (np.abs(mode.point) + 1 <= 1.02 * mode.error).all()


def test_a_time_names_a_density_of_evolve():
    result = fpsolve.evolve(fpsolve.Problem(dx="dW", start={"x": 0}), times=[0.3, 1])
    law = stats.norm(0, math.sqrt(0.3))
    assert result(0.5, 0.1 + 0.2) == pytest.approx(law.pdf(0.5), rel=1e-3)
    assert result.current(0.5, 0.3) == pytest.approx(law.pdf(0.5) * 0.5 / 0.6, rel=1e-2)
    assert result.quantile("x", 0.9, 0.3).value == pytest.approx(law.ppf(0.9), rel=1e-3)
    with pytest.raises(fpsolve.InputError, match="are: 0.3, 1"):
        result(0.5, 0.5)


def test_errors_cover_out_to_a_truncation_and_beyond(gammas):
    result = fpsolve.exit(fpsolve.Problem(dx="-0.5*dt + dW", start={"x": 1}, exits={"out": "x <= 0"}))
    x = np.geomspace(0.01, 300, 400)
    errors = result.error_at(x)
    assert not (np.abs(result(x) - 2 * x) > errors).any()
    assert errors[x < 10].max() < 1e-3 and errors[-1] == np.inf and np.isnan(result.error_at(-1))
    assert gammas.error_at([[50, 1], [-1, 1]]).tolist() == [np.inf, 0]
    assert gammas.marginal("x").error([50, -1]).tolist() == [np.inf, 0]


def test_the_quasi_stationary_density_is_within_its_error():
    result, law = fpsolve.exit(CASES / "interval.toml"), stats.anglit(0.5, 2 / np.pi)
    x, field = np.linspace(0.01, 0.99, 99), "quasi_stationary"
    assert (np.abs(result(x, field) - law.pdf(x)) <= result.error_at(x, field)).all()
    quantile = result.quantile("x", 0.01)
    assert abs(quantile.value - law.ppf(0.01)) <= quantile.error < 1e-3


def test_numpy_pyvista_and_dolfinx_see_the_users_coordinates(gammas, disc):
    x, y = gammas.nodes["points"].T
    np.testing.assert_allclose(gammas.nodes["density"], PREY.pdf(x) * PREDATOR.pdf(y), atol=2e-3)
    assert gammas.grid.integrate_data()["density"][0] == pytest.approx(1, abs=0.01)
    for result, exact in (
        (gammas, lambda x, y: PREY.pdf(x) * PREDATOR.pdf(y)),
        (disc, lambda x, y: (1 - x**2 - y**2) / 2),
    ):
        points = result.function.function_space.tabulate_dof_coordinates()
        np.testing.assert_allclose(result.function.x.array, exact(*points.T[:2]), atol=2e-3)


def test_the_errors_of_sampled_laws_cover():
    levels, misses = np.array([0.01, 0.5, 0.9]), 0
    for samples in np.random.default_rng(0).exponential(size=(300, 4000)):
        law = Sampled(samples)
        misses += (np.abs(law.quantiles(levels) + np.log1p(-levels)) > law.quantile_errors(levels)).sum()
    assert misses <= 1
    assert law.quantile_errors(0.5) < 0.08 and law.quantile_errors(1e-4) == np.inf
    x = np.linspace(-1, 15, 100_000)
    assert np.trapezoid(law(x), x) == pytest.approx(1, abs=1e-3)
    assert abs(law(1.0) - np.exp(-1)) < law.error(1.0) < 0.2


@pytest.mark.parametrize(
    ("call", "says"),
    [
        (lambda r: r([1, 2, 3]), "shape"),
        (lambda r: r({"x": 1}), "each of x, y"),
        (lambda r: r("here"), "not an array of numbers"),
        (lambda r: r([0, 0], "densty"), "There are: mean_time"),
        (lambda r: r.marginal("z"), "states are x, y"),
        (lambda r: r.modes("mean_time"), "no density"),
        (lambda r: r.quantile("x", 95), "0.95"),
    ],
)
def test_bad_arguments_name_the_remedy(disc, call, says):
    with pytest.raises(fpsolve.InputError, match=says):
        call(disc)


def test_json_is_strict_and_a_missed_tolerance_is_status_one(disc):
    answer = Answer(
        "pde", {MEAN_TIME: Estimate(math.inf, 0.0)}, converged=False, details={"x": np.float32("nan")}
    )
    result = ExitResult(disc.problem, {"pde": answer}, MPI.COMM_SELF)
    document = json.loads(result.to_json(), parse_constant=pytest.fail)
    assert document["quantities"] == {"mean_time": {"value": "inf", "error": 0.0}}
    assert (document["format"], document["status"]) == (1, 1) and "tolerance" in document["message"]
    with pytest.raises(fpsolve.InputError, match="no fields"):
        result([0, 0])


def test_a_printed_error_covers_and_the_value_keeps_its_digits():
    random = np.random.default_rng(0)
    for value, relative in zip(
        10 ** random.uniform(-30, 30, 2000), 10 ** random.uniform(-13, 2, 2000), strict=True
    ):
        shown, error = map(float, str(Quantity(value, value * relative)).split(" ± "))
        assert 1 - 1e-9 <= error / (value * relative) < 1.11
        assert abs(shown - value) <= 0.051 * error


def test_importing_results_loads_nothing_heavy():
    code = "import sys, fpsolve._results.result; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"matplotlib", "pyvista", "dolfinx", "scipy", "numba", "sympy", "basix"} & set(loaded)


@pytest.mark.parametrize("method", ["pde", "paths"])
@pytest.mark.parametrize(("question", "arguments"), [("density", {}), ("evolve", {"until": 8})])
def test_a_state_among_the_observables_has_one_mean(question, arguments, method):
    problem = fpsolve.Problem(dx="(2 - x)*dt + dW", start={"x": 2}, observables={"x": "x", "square": "x^2"})
    result = getattr(fpsolve, question)(problem, method=method, tol=0.03, **arguments)
    assert [name for name in result if name != "survival"] == ["mean[x]", "var[x]", "mean[square]"]
    for name, exact in {"mean[x]": 2, "mean[square]": 4.5}.items():
        assert abs(result[name].value - exact) <= result[name].error + 1e-6
