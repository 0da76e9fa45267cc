"""Files and meshes in, closed forms out."""

import math
import runpy
from pathlib import Path

import pytest

import fpsolve

ROOT = Path(__file__).parents[2]


def covers(estimate, low, high=None):
    return low - estimate.error <= estimate.value <= (low if high is None else high) + estimate.error


def test_a_gmsh_ring_gives_the_closed_form_by_both_methods():
    demo = runpy.run_path(str(ROOT / "demos" / "annulus.py"))
    result = demo["main"]()
    assert result.status == 0
    for name in ("mean_time", "probability[inner]"):
        low, high = demo["bounds"](name, 1.5)
        assert high - low < 2e-3 * low
        assert (
            covers(result[name], low, high) and covers(result[name].paths, low, high) and result[name].agrees
        )


def test_a_box_with_reflecting_sides_is_an_interval():
    mesh = {"file": ROOT / "meshes" / "box.msh", "exits": ["floor", "lid"], "walls": "sides"}
    problem = fpsolve.Problem(dx="dW1", dy="dW2", dz="dW3", start={"x": 0.5, "y": 0.4, "z": 0.3}, mesh=mesh)
    result = fpsolve.exit(problem, tol=1e-2, method="both", paths=4000, dt=0.005)
    assert result["mean_time"].agrees and result["probability[lid]"].agrees
    assert covers(result["mean_time"], 0.21) and covers(result["probability[lid]"], 0.3)


def test_the_density_on_a_walled_ell_is_uniform_and_is_saved_with_its_mesh(tmp_path):
    mesh = {"file": ROOT / "meshes" / "ell.mesh", "walls": "*"}
    problem = fpsolve.Problem(dx="dW1", dy="dW2", start={"x": 0.5, "y": 0.5}, mesh=mesh)
    fpsolve.density(problem).save(tmp_path)
    result = fpsolve.load(tmp_path)
    assert covers(result["mean[x]"], 5 / 6) and len(result.problem.mesh.cells) == 6
    assert result.problem.with_tables(observables={"left": "x < 1"}).mesh is result.problem.mesh
    assert fpsolve.Problem.from_toml(result.problem.to_toml()).mesh.walls == ("rest",)
    assert result([[1.5, 0.5], [1.5, 1.5]]) == pytest.approx([1 / 3, 0])
    with pytest.raises(fpsolve.InputError, match="walls"):
        fpsolve.density(problem.with_tables(mesh=mesh | {"exits": [1]}))


def test_warnings_reach_the_message():
    exits = {"out": "x^2 >= 1", "behind": "x >= 3"}
    result = fpsolve.exit(fpsolve.Problem(dx="dW", start={"x": 0}, exits=exits), paths=10)
    assert (result.status, result["probability[behind]"].value) == (0, 0)
    assert "'behind' can never be reached" in result.message and "--paths has no effect" in result.message


def test_stratonovich_noise_raises_the_mean():
    problem = fpsolve.Problem(calculus="stratonovich", dx="x*(0.6 - x)*dt + 0.4*x*dW", start={"x": 1})
    assert covers(fpsolve.density(problem)["mean[x]"], 0.6)


@pytest.mark.parametrize(
    "options", [{"tolerance": 1e-3}, {"tol": "small"}, {"tol": math.inf}, {"method": "fem"}, {"seed": -1}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(fpsolve.InputError, match=next(iter(options))):
        fpsolve.density(ROOT / "tests" / "cases" / "logistic.toml", **options)


def test_every_public_name_exists_and_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in fpsolve.__all__ if not getattr(fpsolve, name) or f"`{name}" not in manual] == []
