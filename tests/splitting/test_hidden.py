"""What the first paths do not show: rates that act far out, wells on the way, and steps that are too long."""

import math
from pathlib import Path

import pytest
from scipy.integrate import quad
from scipy.special import beta, erfcx, ndtr

import fpsolve
from fpsolve import Problem

LOOSE = {"method": "paths", "tol": 0.5, "threads": 1}
WELL = Problem(dx="-x*dt + sqrt(2)*dW", start={"x": 0}, exits={"top": "x >= 5.5"})
FREE = Problem(dx="dW", start={"x": 0}, exits={"top": "x >= 7"})


def covers(estimate, true):
    return abs(estimate.value - true) <= estimate.error


def mills(x):
    return math.sqrt(math.pi / 2) * erfcx(x / math.sqrt(2))


def time_until_killed(level):
    """At the rate 1 beyond the level, where the chance to come back is in proportion to Mills's ratio."""
    density = math.exp(-(level**2) / 2) / math.sqrt(math.tau)
    return quad(lambda x: mills(-x), 0, level)[0] + 1 / (density * (1 / mills(level) - level))


@pytest.mark.parametrize("options", [LOOSE, {"tol": 1e-3}])
def test_a_faint_rate_hides_no_strong_one_further_out(options):
    result = fpsolve.exit(WELL.with_tables(exits={"top": {"rate": "1e-15 + where(x > 7, 1, 0)"}}), **options)
    assert result.status == 0 and covers(result["mean_time"], 1 / (1e-15 + 1 / time_until_killed(7)))


def test_the_box_grows_to_where_a_jump_sets_in():
    problem = WELL.with_tables(
        start={"x": 0, "ill": 0},
        exits={"top": {"rate": "1e-15 + ill"}},
        jumps={"infection": {"rate": "where(x < -7, 1 - ill, 0)", "to": {"ill": 1}}},
    )
    result = fpsolve.exit(problem, tol=1e-3)
    assert result.status == 0 and covers(result["mean_time"], 1 / (1e-15 + 1 / time_until_killed(7)))


def test_a_step_into_a_steep_rate_counts_as_leaving():
    problem = FREE.with_tables(exits={"top": {"rate": "where(x > 2.5, 1e6, 0)"}})
    result = fpsolve.evolve(problem, until=1, floor=1e-4, max_steps=2 * 10**7, **LOOSE | {"tol": 0.1})
    assert "splitting" in result.details and covers(result["probability[top]"], 2 * ndtr(-2.5))
    assert result["probability[top]"].value > ndtr(-2.5)


def test_a_period_far_from_zero_changes_nothing():
    problem = Problem(
        dx="-sin(2*pi*(x - 10.5))*dt + 0.2*dW",
        start={"x": 10.5},
        periodic={"x": [10, 11]},
        exits={"out": "x <= 10.1"},
    )
    result = fpsolve.exit(problem, **LOOSE)
    assert result.status == 0 and covers(result["mean_time"], fpsolve.exit(problem)["mean_time"].value)


@pytest.mark.slow
def test_paths_that_a_well_holds_on_their_way_are_in_the_error():
    problem = Problem(
        dx="tanh((x - 1)*(x - 3))*dt + sqrt(0.05)*dW", start={"x": 3.5}, exits={"ruin": "x <= 0"}
    )
    result = fpsolve.exit(problem, floor=1e-9, max_steps=3 * 10**8, **LOOSE)
    assert result.status == 1 and "may yet leave" in result.message
    assert covers(result["probability[ruin]"], fpsolve.exit(problem)["probability[ruin]"].value)


@pytest.mark.slow
def test_a_rare_jump_counts_although_its_rate_is_zero_in_the_well():
    storm = {"rate": "where(x > 4, 1e-5, 0)", "to": {"x": 10}}
    problem = WELL.with_tables(exits={"top": "x >= 8"}, jumps={"storm": storm})
    result = fpsolve.exit(problem, max_steps=2 * 10**8, **LOOSE)
    assert result.status == 1 and covers(result["mean_time"], 1e5 / ndtr(-4))


@pytest.mark.slow
def test_a_rare_jump_counts_although_its_rate_is_zero_at_first():
    problem = FREE.with_tables(jumps={"storm": {"rate": "1e-8*t", "to": {"x": 10}}})
    result = fpsolve.evolve(problem, until=1, floor=1e-15, max_steps=2 * 10**8, **LOOSE)
    assert result.status == 1 and covers(result["probability[top]"], 5e-9)


@pytest.mark.slow
def test_an_observable_whose_mean_lies_far_out_gets_no_small_error():
    result = fpsolve.exit(WELL.with_tables(observables={"steep": "exp(-8*x)"}), max_steps=10**8, **LOOSE)
    assert result.status == 1 and covers(result["integral[steep]"], result["mean_time"].value * math.exp(32))


def test_an_exit_behind_a_second_well():
    problem = Problem(dx="(x - x^3)*dt + 0.35*dW", start={"x": -1}, exits={"far": "x >= 1.7"})
    result = fpsolve.exit(problem, **LOOSE)
    assert result.status == 0 and covers(result["mean_time"], fpsolve.exit(problem)["mean_time"].value)
    assert result["probability[far]"].error < 1e-12


def test_transitions_under_a_noise_that_changes_near_the_sets():
    problem = Problem(
        dx="0.3*(1 - 2*x)*dt + sqrt(x*(1 - x))*dW", start={"x": 0.5}, exits={"A": "x <= 0.1", "B": "x >= 0.9"}
    )
    scale = quad(lambda x: 2 * (x * (1 - x)) ** -0.6, 0.1, 0.9)[0]
    result = fpsolve.transition(problem, **LOOSE | {"tol": 0.05})
    assert result.status == 0 and covers(result["frequency[A,B]"], 1 / (beta(0.6, 0.6) * scale))


def test_a_rotation_without_noise_is_begun_at_all_phases_alike():
    sets = {"A": "0.1 <= x <= 0.2", "B": "0.5 <= x <= 0.6"}
    problem = Problem(dx="dt", start={"x": 0}, periodic={"x": [0, 1]}, exits=sets)
    for seed in range(5):
        result = fpsolve.transition(problem, seed=seed, **LOOSE)
        assert covers(result["frequency[A,B]"], 1) and covers(result["rate[A,B]"], 2.5)


def test_sets_that_one_step_can_join_get_no_error_bar():
    problem = WELL.with_tables(exits={"A": "x <= 0", "B": "x >= 0.001"})
    result = fpsolve.transition(problem, max_steps=3 * 10**7, **LOOSE)
    assert result.status == 1 and result["frequency[A,B]"].error == math.inf and "apart" in result.message


@pytest.mark.slow
def test_a_shallow_well_is_one_although_some_of_its_paths_go_over():
    result = fpsolve.transition(Path(__file__).parents[1] / "cases" / "switching_plane.toml", **LOOSE)
    assert len(result.details["splitting"]["wells"]) == 2
    assert result.status == 0 and covers(result["frequency[A,B]"], 2.89535100495e-05)
