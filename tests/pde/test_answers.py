"""What holds of any answer: units, budgets, fields, and the solvers behind them."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import fpsolve
from fpsolve._pde.truncation import first_box

CASES = Path(__file__).parents[1] / "cases"


def covers(quantity, exact):
    return abs(quantity.value - exact) <= quantity.error + 1e-13 * abs(exact)


def oscillator(a, b, s):
    """Damped, with x in units of a, v in units of b, and time in units of s."""
    return fpsolve.Problem(
        dx="a/s*(v/b)*dt",
        dv="b/s*(-x/a - v/b)*dt + b/sqrt(s)*dW",
        parameters={"a": a, "b": b, "s": s},
        start={"x": 0.2 * a, "v": 0.0},
        exits={"left": "x <= -a", "right": "x >= a"},
    )


@pytest.mark.parametrize(("a", "b", "s"), [(1e-9, 1e9, 1e9), (1e9, 1e-3, 1e-9)])
def test_units_change_only_the_unit_of_the_answer(a, b, s):
    density = fpsolve.density(oscillator(a, b, s))
    assert (
        density.status == 0 and covers(density["var[x]"], a * a / 2) and covers(density["var[v]"], b * b / 2)
    )
    plain, scaled = (fpsolve.exit(oscillator(*units), tol=1e-2) for units in ((1, 1, 1), (a, b, s)))
    assert scaled.status == 0
    for name, unit in {"mean_time": s, "std_time": s, "probability[left]": 1}.items():
        assert (
            abs(scaled[name].value / unit - plain[name].value)
            <= scaled[name].error / unit + plain[name].error
        )


def test_a_spent_budget_gives_the_best_answer_and_status_1():
    result = fpsolve.exit(CASES / "narrow_escape.toml", tol=1e-10, max_unknowns=12_000)
    assert result.status == 1 and "--max-unknowns" in result.message
    assert covers(result["mean_time"], 0.5 - 2 * np.log(np.sin(0.05)))
    assert result["mean_time"].error < 0.1


def test_an_unresolved_rare_exit_claims_no_digit(monkeypatch):
    monkeypatch.setitem(first_box._HIGH_BARRIER, 2, np.inf)  # since weighted test functions resolve it
    result = fpsolve.exit(CASES / "rare_disc.toml", max_unknowns=3000)
    assert result.status == 1 and result["mean_time"].error == np.inf


def test_a_density_that_is_infinite_at_zero_is_right_there():
    x = np.geomspace(1e-3, 2, 9)
    assert fpsolve.density(CASES / "square_root.toml")(x) == pytest.approx(
        stats.gamma.pdf(x, 0.6, scale=0.5), rel=1e-3
    )


def test_a_density_with_an_edge_is_not_negative_and_obeys_its_identities():
    problem = fpsolve.Problem.from_file(CASES / "one_noise.toml")
    r, u, c, q0, sigma = (problem.parameters[name] for name in ("r", "u", "c", "q0", "sigma"))
    result = fpsolve.density(problem, tol=1e-4)
    x, y = result["mean[x]"].value, result["mean[y]"].value
    square = result["var[x]"].value + x * x
    assert c * q0 * x - c * c * sigma**2 * square / 2 == pytest.approx(u, rel=1e-4)
    assert c * r * (x - square) == pytest.approx(u * y, rel=3e-4)
    axes = np.linspace(0.002, 1.3, 200), np.linspace(0.001, 0.2, 200)
    values = result(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)).reshape(200, 200)
    assert values.min() >= 0
    assert np.trapezoid(np.trapezoid(values, axes[1]), axes[0]) == pytest.approx(1, abs=2e-3)


def test_a_slow_return_from_far_away_is_not_taken_for_a_cycle():
    problem = fpsolve.Problem.from_file(CASES / "one_noise.toml").replace(q0=2.4)
    result = fpsolve.density(problem, tol=1e-2)
    x, square = result["mean[x]"].value, result["var[x]"].value + result["mean[x]"].value ** 2
    assert 0.1991 * 2.4 * x - 0.1991**2 * square / 2 == pytest.approx(0.1913, rel=1e-3)


@pytest.mark.parametrize(("sigma", "error"), [(0.3, fpsolve.DoesNotExistError), (1.5, fpsolve.InputError)])
def test_a_resting_point_is_the_law_only_if_it_is_stable_with_the_noise(sigma, error):
    problem = fpsolve.Problem(dx="v*dt", dv=f"(-x - 0.1*v - x^2*v)*dt + {sigma}*x*dW", start={"x": 1, "v": 0})
    with pytest.raises(error, match="x = 0, v = 0"):
        fpsolve.density(problem)


def test_the_exit_point_follows_poissons_kernel():
    problem = fpsolve.Problem(dx="dW1", dy="dW2", start={"x": 0.5, "y": 0}, exits={"rim": "x^2 + y^2 >= 1"})
    arrays = fpsolve.exit(problem, tol=1e-6).arrays
    z = arrays["exit_points"] @ [1, 1j]
    assert [arrays["exit_weights"] @ z**k for k in range(4)] == pytest.approx(0.5 ** np.arange(4), abs=1e-4)


def test_the_quasi_stationary_density_on_an_interval_is_a_sine():
    x = np.linspace(0.05, 0.95, 7)
    result = fpsolve.exit(CASES / "interval.toml", tol=1e-7)
    assert result(x, "quasi_stationary") == pytest.approx(np.pi / 2 * np.sin(np.pi * x), rel=1e-4)


def test_a_decay_rate_that_cannot_be_found_is_left_out():
    problem = fpsolve.Problem(dx="-0.5*dt + dW", start={"x": 2}, exits={"out": "x <= 0"})
    result = fpsolve.exit(problem, tol=1e-6)
    assert covers(result["decay_rate"], 0.125) if "decay_rate" in result else "decay_rate" in result.message


def test_a_point_start_does_not_ring_at_any_time():
    times, x = [0.05, 0.3, 2.0], np.linspace(-3, 5, 161)
    result = fpsolve.evolve(fpsolve.Problem(dx="-x*dt + dW", start={"x": 3}), times=times, tol=1e-6)
    for k, t in enumerate(times):
        exact = stats.norm.pdf(x, 3 * np.exp(-t), np.sqrt(-np.expm1(-2 * t) / 2))
        computed = result(x, f"density[{k}]")
        assert computed.min() >= 0 and np.abs(computed - exact).max() < 1e-3 * exact.max()
    assert (
        np.abs(result.arrays["curve:mean[x]"] - 3 * np.exp(-np.array(times)))
        <= result.arrays["curve_error:mean[x]"]
    ).all()


def test_one_noise_at_a_late_time_agrees_with_the_paths():
    result = fpsolve.evolve(CASES / "one_noise.toml", times=[200], tol=1e-2, method="both")
    checks = json.loads(result.to_json())["marginal_checks"].values()
    assert result.status == 0 and all(quantity.agrees for quantity in result.values())
    assert len(checks) == 2 and all(check["agrees"] and check["allowed"] < 0.05 for check in checks)


def test_survival_shares_and_quantiles_of_the_exit_time():
    problem = fpsolve.Problem(dx="-dt + dW", start={"x": 1}, exits={"out": "x <= 0"})
    arrays, law = fpsolve.evolve(problem, 4, tol=1e-5).arrays, stats.invgauss(1)
    assert (
        np.abs(arrays["curve:survival"] - law.sf(arrays["times"])) <= arrays["curve_error:survival"]
    ).all()
    assert arrays["curve:probability[out]"] == pytest.approx(law.cdf(arrays["times"]), abs=1e-5)
    levels, times, errors = arrays["exit_quantiles"].T
    assert list(levels) == [0.1, 0.5, 0.9] and (np.abs(times - law.ppf(levels)) <= errors).all()


def test_an_initial_density_on_a_given_mesh():
    mesh = {"file": str(Path(__file__).parents[2] / "meshes" / "ell.mesh"), "walls": ["*"]}
    problem = fpsolve.Problem(dx="dW1", dy="dW2", start={"x": 0.25, "y": 0.25}, mesh=mesh)
    kept, uniform = fpsolve.evolve(problem, 0.2, initial="1"), fpsolve.density(problem)
    assert kept["var[x]"].value == pytest.approx(uniform["var[x]"].value, rel=1e-6)


@pytest.mark.parametrize("coarsest", [0, 100_000], ids=["algebraic", "direct"])
def test_multigrid_agrees_with_the_exact_law_in_few_iterations(coarsest, monkeypatch):
    monkeypatch.setattr("fpsolve._pde.solvers.multigrid._LARGEST_DIRECT", coarsest)
    monkeypatch.setattr("fpsolve._pde.solvers.linear.Solvers.prefers_direct", lambda *_: False)
    result = fpsolve.density(CASES / "food_chain.toml", degree=4, mesh_size=0.15, tol=1e-2)
    assert 1 < result.details["iterations"] < 20
    assert covers(result["mean[x]"], 1.0) and covers(result["var[y]"], 0.064)


def test_a_solve_that_did_not_converge_is_no_answer():
    options = {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": "2"}
    with pytest.raises(fpsolve.SolverError, match="DIVERGED"):
        fpsolve.density(CASES / "crowley_martin.toml", petsc_options=options)


def test_a_workspace_spares_the_refinement_but_not_the_accuracy():
    problem, workspace = fpsolve.Problem.from_file(CASES / "lotka_volterra.toml"), {}
    fpsolve.density(problem, tol=4e-5, workspace=workspace)
    name = next(iter(problem.parameters))
    moved = problem.replace(**{name: 1.02 * problem.parameters[name]})
    lines = []
    again, fresh = (
        fpsolve.density(moved, workspace=workspace, progress=lines.append),
        fpsolve.density(moved, tol=1e-7),
    )
    assert len({line.split(";")[0] for line in lines if "solving" in line}) == 1
    assert all(
        abs(again[name].value - fresh[name].value) <= again[name].error + fresh[name].error for name in fresh
    )


def test_a_workspace_does_not_hide_a_new_well():
    problem = fpsolve.Problem(dx="(b*exp(-(x - 30)^2/50) - x)*dt + 3*dW", parameters={"b": 0}, start={"x": 0})
    workspace = {}
    assert covers(fpsolve.density(problem, workspace=workspace)["mean[x]"], 0)
    assert fpsolve.density(problem.replace(b=80), workspace=workspace)["mean[x]"].value > 30
