"""Each estimator of an error by itself, with no refinement, against an identity or a closed form."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI
from scipy.special import gamma, ndtr

import fpsolve
from fpsolve._dynamics.generator import Generator
from fpsolve._model.quantities import DECAY_RATE, MEAN_TIME, STD_TIME, Average, Covariance, ExitProbability
from fpsolve._model.symbolic.chart import Axis, AxisKind, Chart
from fpsolve._pde.estimate import in_time
from fpsolve._pde.estimate.barriers import ESCAPE_TIMES
from fpsolve._pde.estimate.divergence import diverges
from fpsolve._pde.estimate.dual_weighted_residual import next_degree
from fpsolve._pde.estimate.errors import SAFETY, Errors, Goal
from fpsolve._pde.estimate.fields import density_errors
from fpsolve._pde.estimate.indicators import Indicators
from fpsolve._pde.estimate.truncation import Layer
from fpsolve._pde.fem.coefficients import Coefficients
from fpsolve._pde.fem.element import element
from fpsolve._pde.problems.exit_quantiles import exit_quantiles
from fpsolve._pde.problems.preview import first_discretisation
from fpsolve._pde.solvers.evolution import Snapshot
from fpsolve._settings import Settings

NORMAL = fpsolve.Problem(dx="-x*dt + sqrt(2)*dW", start={"x": 0})


def first(problem, **options):
    return first_discretisation(problem, Settings(MPI.COMM_SELF, **options))


def gaussian(discretisation, space):
    """The standard normal density, in solver coordinates."""
    x, slopes = discretisation.chart.to_user(space.nodes), discretisation.chart.jacobian(space.nodes)
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi) * slopes[..., None]


@pytest.mark.parametrize("seed", range(3))
def test_indicators_sum_to_the_change_with_the_degree(on_one_mesh, seed):
    a, b, c = np.random.default_rng(seed).uniform(0.5, 2, 3)
    problem = fpsolve.Problem(
        dx=f"({a}*y - x^3)*dt + (1 + x^2/{b})*dW1",
        dy=f"sin({c}*x)*dt + dW2",
        start={"x": 0.2, "y": 0.1},
        exits={"rim": "x^2 + y^2 >= 1", "cut": "x <= -0.6"},
    )
    goals = on_one_mesh(problem, degree=3, tol=1e-8)[0].goals
    for goal in (goals[q] for q in (MEAN_TIME, STD_TIME, ExitProbability("cut"), DECAY_RATE)):
        assert abs(goal.value - goal.lower) > 1e-7 * goal.value
        assert goal.indicators.changes.sum() == pytest.approx(goal.value - goal.lower, rel=1e-5)


@pytest.mark.parametrize("reach", [3.0, 4.0, 5.0])
def test_truncation_error_covers_that_of_a_gaussian_cut_short(on_one_mesh, reach):
    _, errors = on_one_mesh(NORMAL, [[-reach], [reach]], mesh_size=0.02)
    variance = Covariance("x", "x")
    error = 2 * reach * np.exp(-(reach**2) / 2) / np.sqrt(2 * np.pi) / (2 * ndtr(reach) - 1)
    assert 1 - errors.named(errors.values)[variance] == pytest.approx(error, rel=1e-4)
    assert error < errors.named(errors.truncation)[variance] < 20 * error


def test_mass_beyond_the_truncation_covers_the_gaussian_tail():
    discretisation = first(NORMAL, mesh_size=0.02)
    layer = Layer(discretisation, Coefficients(Generator(NORMAL), discretisation.chart))
    estimate = layer.mass_beyond(gaussian(discretisation, discretisation.high)).truncation.sum()
    tail = ndtr(-np.abs(discretisation.box.bounds)).sum()
    assert tail < estimate < 20 * tail


def test_truncation_in_time_grows_with_the_leverage_and_the_lost_mass():
    discretisation = first(NORMAL, mesh_size=0.02)
    layer = Layer(discretisation, Coefficients(Generator(NORMAL), discretisation.chart))
    density = gaussian(discretisation, discretisation.high)
    measures, leverage = np.dstack([density, density]), np.tile([1.0, 2.0], (len(density), 1))
    none, some = (
        in_time.truncation(discretisation, layer, measures, lost, leverage, np.zeros(2)).truncation.sum(
            axis=0
        )
        for lost in (0.0, 1e-3)
    )
    assert none == pytest.approx(layer.mass_beyond(density).truncation.sum() * leverage[0], rel=1e-9, abs=0)
    assert some - none == pytest.approx(1e-3 * leverage[0])


@pytest.mark.parametrize("ratio", [0.7, 2.0, 5.0])
@pytest.mark.parametrize("on_a_line", [False, True])
def test_safety_factor_is_measured_from_a_refinement(ratio, on_a_line):
    """The true value is 1, and the error is `ratio` times the change with the degree."""
    plane = fpsolve.Problem(dx="-x*dt + dW1", dy="-y*dt + dW2", start={"x": 0, "y": 0})
    space, errors = first(NORMAL if on_a_line else plane).high, None
    for change in (1e-2, 4e-3):
        value = 1 + ratio * change
        goal = Goal(value, value - change, 1.0, Indicators.of(np.array([change])))
        errors = Errors.of({MEAN_TIME: goal}, space, errors, smooth=False)
    assert errors.total == pytest.approx([SAFETY * max(ratio, on_a_line) * change])


def test_failure_of_the_indicators_to_add_up_is_the_algebraic_error():
    goal = Goal(1.0, 0.99, 1.0, Indicators.of(np.array([0.02, -0.013])))
    errors = Errors.of({MEAN_TIME: goal}, first(NORMAL).high, None, smooth=False)
    assert (errors.algebraic, errors.unsigned) == pytest.approx((0.003, 0.033))


@pytest.mark.parametrize("f", [np.exp, lambda x: np.cos(3 * (x - 0.5))])
def test_next_degree_covers_what_a_resolved_cell_leaves_out(f):
    cell, points = element(1, 5), np.linspace(0, 1, 101)[:, None]
    error = np.abs(cell.tabulate(points)[0] @ f(cell.nodes) - f(points)).max()
    assert error / 2 < next_degree(cell, f(cell.nodes)[None]).item() < 30 * error


def test_density_error_covers_the_distance_to_the_true_density(on_one_mesh):
    assessment, _ = on_one_mesh(NORMAL, degree=3)
    discretisation, space = assessment.discretisation, assessment.discretisation.high
    fine, coarse = (fields["density"][..., None] for fields in (assessment.fields, assessment.coarser))
    u = space.points()
    true = np.exp(-(discretisation.chart.to_user(u)[..., 0] ** 2) / 2) * discretisation.chart.jacobian(u)
    error = np.abs(space.point_masses(fine) - space.weights * true / np.sqrt(2 * np.pi)).sum()
    assert error < sum(density_errors(discretisation, fine, coarse)).item() < 20 * error


def test_a_leaking_barrier_takes_away_every_error_bar(on_one_mesh):
    problem = fpsolve.Problem(dx="(x - x^3 + 0.1)*dt + 0.15*dW", start={"x": 1})
    _, leaking = on_one_mesh(problem, degree=3, mesh_size=0.05)
    assert np.isinf(leaking.total[~leaking.among([ESCAPE_TIMES])]).all()
    _, resolved = on_one_mesh(problem, mesh_size=0.005)
    assert resolved.named(resolved.values)[ESCAPE_TIMES] == pytest.approx(1, abs=1e-3)
    assert np.isfinite(resolved.total).all()


def test_underflow_covers_a_slow_power_of_a_state_too_small_to_hold(on_one_mesh):
    shape, power = 0.01, 1e-4
    problem = fpsolve.Problem(
        dx=f"x*(1 + {shape} - x)*dt + sqrt(2)*x*dW", start={"x": 1}, observables={"slow": f"x^{power}"}
    )
    assessment, _ = on_one_mesh(problem, [[-2500.0], [4.0]], mesh_size=0.001)
    goal = assessment.goals[Average("slow")]
    assert 1 < goal.other / (goal.value - gamma(shape + power) / gamma(shape)) < 1.1


@pytest.mark.parametrize(("power", "expected"), [(0.5, True), (1.0, True), (1.01, False), (2.0, False)])
def test_divergence_follows_the_power_of_the_tail(power, expected):
    box, radii = first(NORMAL).box, np.array([1e3, 1e8, 1e16])
    integrals = np.log(radii) if power == 1 else (radii ** (1 - power) - 1) / (1 - power)
    boxes = [replace(box, bounds=np.array([[-1.0], [radius]])) for radius in radii]
    assert (
        diverges(Chart((Axis(AxisKind.LINEAR),)), (1, 0), list(zip(boxes, integrals, strict=True)))
        == expected
    )


def test_a_gap_that_vanishes_by_chance_is_filled_from_its_neighbours():
    times, fine = np.array([0.9, 1.0]), np.ones((2, 3))
    gaps = in_time.relative_gaps(times, fine, fine - [[1e-3, 0, 1e-2], [0, 0, 0]], fine, states=1)
    assert (gaps[0] >= [0.99e-3, 0.99e-4, 0.99e-2]).all() and (gaps[1] > gaps[0] / 4).all()


def test_memory_fades_no_faster_than_the_curves_settle():
    times = np.linspace(0.5, 10, 20)
    memory = in_time.memory(times, np.exp(-times)[:, None])
    assert memory[-1] == 1 and memory[0] < 0.05 and (memory >= np.exp(times - 10)).all()


def test_quantiles_of_an_exponential_exit_time():
    def until(end):
        times = np.linspace(0, end, 21)[1:]
        curves = (tuple(zip(times, np.exp(-rate * times), strict=True)) for rate in (1.0001, 1.001))
        return tuple(Snapshot(end, *[np.zeros(0)] * 3, survival=curve) for curve in curves)

    levels, times, errors = exit_quantiles(until(2.0), until).T
    assert list(levels) == [0.1, 0.5]
    assert (np.abs(times + np.log(1 - levels)) < errors).all() and (errors < 1e-2 * times).all()
