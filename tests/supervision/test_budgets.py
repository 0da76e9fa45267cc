"""No solve exceeds the budget: not the first, and not one that serves another."""

import re
from pathlib import Path

import pytest

import fpsolve
from fpsolve._pde.solvers.linear import LinearSolver

CASES = Path(__file__).parents[1] / "cases"
GARD_TIME = 9.9453927893
# The invasion rate of y takes the stationary law of x, which no algebra gives.
INVADER = fpsolve.Problem(
    dx="x*(1 - x - x^3)*dt + 0.5*x*dW1",
    dy="y*(2*x/(1 + x) - 0.5 - y)*dt + 0.3*y*dW2",
    start={"x": 0.5, "y": 0.5},
)


@pytest.fixture
def sizes(monkeypatch):
    """The unknowns of every linear system."""
    seen, solve = [], LinearSolver.solve

    def spy(self, *arguments, **keywords):
        seen.append(self.matrix.space.unknowns)
        return solve(self, *arguments, **keywords)

    monkeypatch.setattr(LinearSolver, "solve", spy)
    return seen


@pytest.mark.parametrize("most", [40, 130, 400])
@pytest.mark.parametrize(
    "question, case, arguments, name, truth",
    [
        ("density", "lotka_volterra", (), "mean[y]", 0.8),
        ("exit", "gard", (), "mean_time", GARD_TIME),
        ("evolve", "wide_start", (100,), "survival", 1),
    ],
)
def test_a_first_mesh_makes_way(sizes, question, case, arguments, name, truth, most):
    result = getattr(fpsolve, question)(CASES / f"{case}.toml", *arguments, max_unknowns=3 * most)
    assert result.status == 1 and "--max-unknowns" in result.message and max(sizes) <= 3 * most
    assert abs(result[name].value - truth) <= result[name].error


@pytest.mark.parametrize("question", ["density", "stability"])
def test_nested_solves_keep_to_it(sizes, question):
    fpsolve.stability(INVADER)
    assert max(sizes) > 60
    sizes.clear()
    getattr(fpsolve, question)(INVADER, max_unknowns=60)
    assert max(sizes) <= 60


def test_a_workspace_brings_no_mesh_that_is_too_large(sizes):
    workspace = {}
    fpsolve.density(CASES / "lotka_volterra.toml", workspace=workspace)
    sizes.clear()
    fpsolve.density(CASES / "lotka_volterra.toml", workspace=workspace, max_unknowns=500)
    assert max(sizes) <= 500


@pytest.mark.parametrize("question", ["exit", "mesh"])
@pytest.mark.parametrize(
    "options, says",
    [
        ({"max_unknowns": 5}, "5 unknowns"),
        ({"max_memory": 0.1}, "--max-memory"),
        ({"mesh_size": 1e-6}, "larger --mesh-size"),
        ({"mesh_size": 0.01, "max_unknowns": 1000}, "larger --mesh-size"),
        ({"degree": 8, "max_unknowns": 50}, "lower --degree"),
    ],
)
def test_a_mesh_that_cannot_fit_is_refused(question, options, says):
    with pytest.raises(fpsolve.SolverError, match=says):
        getattr(fpsolve, question)(CASES / "gard.toml", **options)


def test_a_wide_start():
    result = fpsolve.evolve(CASES / "wide_start.toml", 10_000, initial="1", tol=0.05, max_unknowns=6000)
    assert result.details["unknowns"] <= 6000
    for name, truth in {"mean[x]": 2923.50, "mean[y]": 414.847}.items():
        assert abs(result[name].value - truth) <= result[name].error < 0.01 * truth


def test_a_pole_under_a_root_is_no_surface():
    problem = fpsolve.Problem.from_file(CASES / "silent.toml").replace(x=0.01, y=0.01, z=1.00005)
    result = fpsolve.evolve(problem, 1, max_unknowns=1500)
    assert result.details["degree"] == 4 and "--max-unknowns" in result.message


def test_dear_meshes_that_get_no_nearer_to_a_digit_end_with_that_reason(monkeypatch):
    monkeypatch.setattr("fpsolve._pde.problems.transient.Transient.blind_work", 1e5)
    monkeypatch.setattr("fpsolve._pde.adapt.finer._BLIND_PATIENCE", 1)
    problem = fpsolve.Problem.from_file(CASES / "silent.toml").replace(x=0.01, y=0.01, z=1.00005)
    result = fpsolve.evolve(problem, 1)
    assert (
        result.status == 1 and "gave no digit" in result.message and result["mean[y]"].error == float("inf")
    )


@pytest.mark.parametrize("fixed", [{}, {"dt": 0.02}])
def test_given_paths_yield_to_given_steps(fixed):
    result = fpsolve.exit(CASES / "gard.toml", method="paths", paths=10**9, max_steps=10**7, **fixed)
    assert result.status == 1 and re.search(r"Only [\d,]+ paths fit", result.message)
    assert result.details["steps"] <= 10**7
    assert abs(result["mean_time"].value - GARD_TIME) <= result["mean_time"].error < 1


def test_sample_paths_with_a_given_step():
    result = fpsolve.simulate(CASES / "logistic.toml", 1000, dt=1e-9, max_steps=10**6)
    assert result.status == 1 and "--max-steps" in result.message and result.details["steps"] <= 1.1e6
