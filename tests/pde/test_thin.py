"""Thin and fast densities: the shapes of cells, the level set, and the solvers for dominant drift."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import fpsolve
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.generator import Generator
from fpsolve._dynamics.survey import Survey
from fpsolve._pde.adapt.anisotropy import Model
from fpsolve._pde.adapt.state import State
from fpsolve._pde.budget import Budget
from fpsolve._pde.discretisation import discretise
from fpsolve._pde.estimate.cancellation import share_left
from fpsolve._pde.fem import products
from fpsolve._pde.fem.coefficients import Coefficients
from fpsolve._pde.fem.element import interpolation
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.fem.space import Space
from fpsolve._pde.problems.preview import first_discretisation
from fpsolve._pde.solvers.linear import LinearSolver, Method, Solvers
from fpsolve._pde.truncation import cover, first_box
from fpsolve._settings import Settings

CASES = Path(__file__).parents[1] / "cases"
ALONE = Settings(MPI.COMM_SELF, degree=3)
FILTERS = fpsolve.Problem(dx="-x*dt + dW", dy="(x - y)*dt", dz="(y - z)*dt", start=dict.fromkeys("xyz", 0))
# x is normal with the variance 1/2, and so is y - x² with the variance 1/20000.
BANANA = fpsolve.Problem(
    dx="-x*dt + dW1", dy="(1 - 2*x^2 - (y - x^2))*dt + 2*x*dW1 + 0.01*dW2", start={"x": 0, "y": 0}
)
RING = fpsolve.Problem(
    dx="(x*(1 - x^2 - y^2) - 20*y)*dt + 0.05*dW1",
    dy="(y*(1 - x^2 - y^2) + 20*x)*dt + 0.05*dW2",
    start={"x": 1, "y": 0},
)


def covers(quantity, exact):
    return abs(quantity.value - exact) <= quantity.error


def piloted(problem):
    survey = Survey.of(Region(Generator(problem), with_exits=False))
    return survey.region, first_box.from_pilot(survey, first_box.for_density(survey, 15), 15)


@pytest.fixture(scope="module")
def filters():
    region, box = piloted(FILTERS)
    return discretise(region, box, ALONE), region.generator


@pytest.mark.parametrize("n", [2, 3])
def test_cells_are_to_be_thin_across_a_ridge(n):
    problem = fpsolve.Problem(
        **{f"d{x}": f"-{x}*dt + dW{k}" for k, x in enumerate("xyz"[:n])}, start=dict.fromkeys("xyz"[:n], 0)
    )
    space = first_discretisation(problem, ALONE).high
    normal = np.arange(1.0, n + 1) / np.linalg.norm(np.arange(1.0, n + 1))
    ridge = (space.nodes @ normal)[..., None] ** 3
    model = Model.of(space.mesh, np.ones(len(space.mesh)), 6.0, [(ridge, space.element, None)])
    thinnest = np.linalg.eigh(model.shapes.mean(axis=0))[1][:, -1]
    assert abs(thinnest @ normal) > 0.97 and model.gains.max() < 0.3


def test_the_sizes_give_each_cell_the_same_error():
    mesh = first_discretisation(RING, ALONE).mesh
    errors = np.random.default_rng(0).uniform(1, 100, len(mesh))
    model = Model(mesh, errors, 8.0, np.zeros((len(mesh), 2, 2)), np.ones(len(mesh)))
    counts = model.counts(errors.sum() / 20, 0, np.inf)
    each = errors * counts**-4
    assert np.ptp(each) < 1e-9 * each[0] and 0.8 < 20 * (each @ counts) / errors.sum() <= 1


def test_a_cover_holds_the_level_set_of_a_ring_and_little_else():
    holds, angles = piloted(RING)[1].cover.holds, np.linspace(0, 2 * np.pi, 100)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    # The radius has the deviation 0.025.
    assert holds(0.87 * circle).all() and holds(1.13 * circle).all()
    assert not holds(0.6 * circle).any() and not holds(1.5 * circle).any()


@pytest.mark.parametrize(
    ("problem", "exact", "most"),
    [
        (BANANA, {"mean[y]": 0.5, "var[x]": 0.5, "var[y]": 0.5 + 5e-5}, 100_000),
        (RING, {"mean[x]": 0.0, "var[x]": 0.5, "cov[x,y]": 0.0}, 60_000),
    ],
    ids=["banana", "ring"],
)
def test_a_thin_density_takes_few_unknowns(problem, exact, most):
    result = fpsolve.density(problem, tol=1e-3)
    assert result.status == 0 and result.details["unknowns"] < most
    assert all(covers(result[name], value) for name, value in exact.items())


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6])
def test_the_first_mesh_serves_a_normal_law(tol):
    problem = fpsolve.Problem(dx="-x*dt + dW1", dy="(x/2 - y)*dt + dW2", start={"x": 0, "y": 0})
    result = fpsolve.density(problem, tol=tol)
    assert len(result._main.history) == 1 and covers(result["cov[x,y]"], 0.125)


@pytest.mark.slow
def test_a_settled_solution_skips_a_mesh_if_it_lacks_many_digits():
    result = fpsolve.density(CASES / "food_chain.toml", tol=1e-5)
    first, second = (each["work"] for each in result._main.history[:2])
    assert result.status == 0 and covers(result["var[x]"], 0.08) and second > 2.5 * first


def test_a_level_set_that_is_too_small_gives_way_to_the_box(monkeypatch):
    monkeypatch.setattr(cover, "_MARGIN", 0.4)
    monkeypatch.setattr("fpsolve._pde.adapt.remedies._PILOT_AFTER", 0)
    result = fpsolve.density(CASES / "lotka_volterra.toml", tol=1e-7, degree=4)
    exact = fpsolve.density(CASES / "lotka_volterra.toml", tol=1e-9, mesh_size=0.03)
    assert result.status == 0 and covers(result["var[x]"], exact["var[x]"].value)


def student(k):
    """x has the density (1 + x²)^-k, and so the variance 1/(2k - 3)."""
    return fpsolve.Problem(
        dx=f"-{2 * k}*x/(1 + x^2)*dt + sqrt(2)*dW1", dy="-y*dt + sqrt(2)*dW2", start={"x": 0.3, "y": 0.2}
    )


@pytest.mark.parametrize("k", [1.8, 2.05, 4])
def test_a_power_tail_is_not_lost_beyond_a_cover(k, monkeypatch):
    def first(question, box):
        return State(question.discretise(question.covered(box)), is_piloted=True)

    monkeypatch.setattr("fpsolve._pde.adapt.loop._first", first)
    monkeypatch.setattr("fpsolve._pde.adapt.loop._MOST_SOLVES", 3)
    assert covers(fpsolve.density(student(k), tol=1e-3)["var[x]"], 1 / (2 * k - 3))


def test_no_error_is_claimed_beyond_a_level_set(monkeypatch):
    monkeypatch.setattr("fpsolve._pde.adapt.remedies._PILOT_AFTER", 0)
    result = fpsolve.density(RING, tol=1e-3)
    low, high = result.nodes["points"].min(axis=0), result.nodes["points"].max(axis=0)
    on_the_ring, in_a_corner = result.error_at([[1.0, 0.0], 0.97 * np.array([low[0], high[1]])])
    assert on_the_ring < 0.3 * result([1.0, 0.0]) and in_a_corner == np.inf


def test_random_errors_cancel_but_neither_a_bias_nor_a_few_large_ones(filters):
    space = filters[0].high
    noise, x = np.random.default_rng(0).normal(size=len(space.mesh)), space.mesh.corners[:, :, 0].mean(axis=1)
    pair = np.zeros(len(x))
    pair[:2] = 1, -1
    random, biased, two_regions, few = share_left(
        space, np.column_stack([noise, 1 + 0 * x, np.sign(x), pair])
    )
    assert random < 0.3 and biased == pytest.approx(1) and two_regions > 0.6 and few == 1


@pytest.mark.parametrize("transposed", [False, True])
def test_iterations_stay_few_with_noise_on_one_state_of_three(filters, transposed):
    (first, generator), iterations = filters, []
    for mesh in (first.mesh, first.mesh.halved()):
        space = Space(mesh, 3)
        operator = Operator(space, Coefficients(generator, first.chart))
        held = space.nearest_vertex(np.zeros(3), np.ones(space.size, dtype=bool))[:, 0] > 0
        loads = space.gather(space.load(np.exp(-(space.points() ** 2).sum(axis=-1, keepdims=True))))
        solver = LinearSolver(operator, held, {}, [Method.STARS], (1e-6, 1e-8))
        residual = (operator.times(solver.solve(loads, transposed), transposed) - loads)[~held]
        solver.close()
        assert np.linalg.norm(residual) < 2e-6 * np.linalg.norm(loads)
        iterations.append(solver.iterations)
    assert iterations[1] < min(1.6 * iterations[0], 50)


@pytest.mark.parametrize(
    ("problem", "fails"), [(FILTERS, True), (CASES / "food_chain.toml", False)], ids=["drift", "noise"]
)
def test_the_light_smoother_makes_way_where_it_fails(problem, fails, monkeypatch):
    monkeypatch.setattr("fpsolve._pde.solvers.linear._LIGHT_DEGREE", 3)
    monkeypatch.setattr(Solvers, "prefers_direct", lambda *_: False)
    problem = problem if fails else fpsolve.Problem.from_file(problem)
    first = first_discretisation(problem, replace(ALONE, mesh_size=0.15))
    operator, space = Operator(first.high, Coefficients(Generator(problem), first.chart)), first.high
    home = space.nearest_vertex(np.zeros(3), np.ones(space.size, dtype=bool))
    solvers, loads = Solvers(Budget.of(ALONE, 3), {}), -operator.times(home, True)
    with solvers.solver(operator, home[:, 0] > 0, 1) as solver:
        residual = operator.times(solver.solve(loads, True), True) - loads
    assert (solver.method != Method.LIGHT) == (solvers.weakest != Method.LIGHT) == fails
    assert np.abs(residual[home == 0]).max() < 1e-7 * np.abs(loads).max()


def test_a_stronger_method_takes_over_when_gmres_fails(filters, monkeypatch):
    first, generator = filters
    space = Space(first.mesh, 4)
    operator = Operator(space, Coefficients(generator, first.chart))
    home = space.nearest_vertex(np.zeros(3), np.ones(space.size, dtype=bool))
    loads = -operator.times(home, True)

    def solved(methods, **options):
        solver = LinearSolver(operator, home[:, 0] > 0, options, methods, (1e-8, 1e-8))
        residual = operator.times(solver.solve(loads, True), True) - loads
        solver.close()
        assert np.abs(residual[home == 0]).max() < 1e-7 * np.abs(loads).max()
        return solver

    needed = solved([Method.NEXT_DEGREE]).iterations
    for most, method in ((needed, Method.NEXT_DEGREE), (2, Method.DIRECT)):
        assert solved(list(Method), ksp_max_it=str(most)).method == method


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("kind", "accuracy"), [(np.float64, 1e-14), (np.int16, 1e-6)])
def test_compiled_products_are_those_of_numpy(filters, kind, accuracy, transposed):
    space, random = filters[0].high, np.random.default_rng(0)
    blocks = random.integers(-30_000, 30_000, (*space.dofs.shape, space.element.size)).astype(kind)
    units, x = random.uniform(size=len(blocks)).astype(np.float32), random.normal(size=(space.size, 1))
    exact = space.gather(units[:, None, None] * ((blocks.mT if transposed else blocks) @ space.spread(x)))
    found = products.summed(space, blocks, x, transposed, units)
    assert np.abs(found - exact).max() < accuracy * np.abs(exact).max()


def test_compiled_transfers_keep_a_parabola_and_are_adjoint(filters):
    fine, lower = filters[0].high, filters[0].low
    table, y = (
        interpolation(lower.element, fine.element),
        np.random.default_rng(0).normal(size=(fine.size, 1)),
    )
    high, low = (each.averaged((each.nodes**2).sum(axis=2, keepdims=True)) for each in (fine, lower))
    raised = products.transferred(fine, lower, table, low, is_upward=True)
    np.testing.assert_allclose(raised / fine.multiplicity, high, atol=1e-10)
    assert products.transferred(fine, lower, table, y, is_upward=False).T @ low == pytest.approx(y.T @ raised)


def test_the_thrift_of_large_solves_changes_no_answer(monkeypatch):
    options = {"degree": 4, "mesh_size": 0.15, "tol": 1e-3}
    plain = fpsolve.density(CASES / "food_chain.toml", **options)
    monkeypatch.setattr("fpsolve._pde.fem.space._LARGE", 0)
    monkeypatch.setattr(products, "_COMPILED", 0)
    monkeypatch.setattr("fpsolve._pde.solvers.linear._LIGHT_UNKNOWNS", 0)
    monkeypatch.setattr("fpsolve._pde.solvers.linear._BASIS_ENTRIES", 0)
    monkeypatch.setattr("fpsolve._pde.solvers.multigrid._LARGEST_IF_LIGHT", {1: 0, 2: 0})
    monkeypatch.setattr(Solvers, "prefers_direct", lambda *_: False)
    thrifty = fpsolve.density(CASES / "food_chain.toml", **options)
    for name in plain:
        assert abs(thrifty[name].value - plain[name].value) < 0.01 * plain[name].error
        assert thrifty[name].error == pytest.approx(plain[name].error, rel=0.1)


@pytest.mark.slow
def test_a_latent_stage_against_the_balance_of_its_flows():
    result = fpsolve.density(CASES / "seir.toml", tol=0.03)
    s, e, i = (result[f"mean[{name}]"] for name in "SEI")
    assert result.status == 0
    assert abs(0.3 * e.value - 0.22 * i.value) <= 0.3 * e.error + 0.22 * i.error
    assert abs(0.02 - 0.02 * s.value - 0.32 * e.value) <= 0.02 * s.error + 0.32 * e.error


def test_rough_steps_that_fly_off_a_fast_rotation_are_no_escape():
    """A model with a density of the form e^-U, seen through a shear."""
    u, v = "(0.61*x^2 - y)", "x"
    dv = f"(-24.662*tanh{u} - 2.816*{v}/(1 + {v}^2))"
    problem = fpsolve.Problem(
        dx=f"{dv}*dt + 0.77*dW2",
        dy=f"(0.36 + 1.608*tanh{u} - 61.655*{v}/(1 + {v}^2) + 1.22*{v}*{dv})*dt - 0.92*dW1 + 0.9394*{v}*dW2",
        start={"x": -0.57, "y": -1.19},
    )
    assert Survey.of(Region(Generator(problem), with_exits=False)).escape is None
