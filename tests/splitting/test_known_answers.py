"""Splitting against closed forms, quadrature and the finite elements."""

import json
import math
import subprocess
import sys

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid, quad
from scipy.special import erfcx, log_ndtr

import fpsolve
from fpsolve import Problem

LOOSE = {"method": "paths", "tol": 0.5, "threads": 1}
WELL = Problem(dx="-x*dt + sqrt(2)*dW", start={"x": 0}, exits={"top": "x >= 5.5"})
THREE_WELLS = Problem(dx="-sin(2*x)*dt + 0.5*dW", start={"x": 0}, walls={"ends": "abs(x) >= 4.5"})


def assert_covered(result, truth):
    assert result.status == 0, result.message
    for name, true in truth.items():
        assert abs(result[name].value - true) <= result[name].error <= 0.5 * result[name].value, name


def passage(level):
    return quad(lambda x: math.sqrt(math.pi / 2) * erfcx(-x / math.sqrt(2)), 0, level)[0]


def on_a_line(exponent, diffusion, ends, first, second):
    """Between x <= first and x >= second, for the density exp(-exponent)."""
    x = np.linspace(*ends, 200_001)
    density = np.exp(-exponent(x)) / np.trapezoid(np.exp(-exponent(x)), x)
    scale = cumulative_trapezoid(((first < x) & (x < second)) / density, x, initial=0)
    committor, frequency = scale / scale[-1], diffusion / scale[-1]
    return {
        "frequency[A,B]": frequency,
        "frequency[B,A]": frequency,
        "rate[A,B]": frequency / np.trapezoid(density * (1 - committor), x),
        "duration[A,B]": np.trapezoid(density * committor * (1 - committor), x) / frequency,
    }


@pytest.fixture(scope="module")
def well():
    return fpsolve.exit(WELL, **LOOSE)


def test_the_time_to_leave_a_well(well):
    assert_covered(well, {"mean_time": passage(5.5), "std_time": passage(5.5)})
    assert well.details["steps"] < 100 * passage(5.5) and well.details["splitting"]["levels"] > 12


def test_the_drawn_exits_have_its_exponential_law(well):
    times = np.sort(well.arrays["exit_times"]) / well["mean_time"].value
    gaps = abs(1 - np.exp(-times) - np.arange(len(times)) / len(times))
    assert gaps.max() < 2 / math.sqrt(len(times)) and well.arrays["exit_points"] == pytest.approx(5.5)


def test_a_seed_gives_the_same_bits_on_two_threads(well):
    assert dict(fpsolve.exit(WELL, **LOOSE | {"threads": 2})) == dict(well)


def test_ruin_against_a_drift_that_carries_most_paths_away():
    problem = Problem(dx="dt + 0.4*dW", start={"x": 2.3}, exits={"ruin": "x <= 0"})
    result = fpsolve.exit(problem, floor=1e-15, **LOOSE)
    assert_covered(result, {"probability[ruin]": math.exp(-2 * 2.3 / 0.16), "mean_time[ruin]": 2.3})
    assert result["mean_time"].value == math.inf


def test_a_rare_exit_within_a_time():
    problem = Problem(dx="dW", start={"x": 0}, exits={"top": "x >= 4.2"})
    result = fpsolve.evolve(problem, until=1, floor=1e-15, **LOOSE)
    assert_covered(result, {"probability[top]": 2 * math.exp(log_ndtr(-4.2))})
    curve, errors = (result.arrays[f"{kind}:probability[top]"] for kind in ("curve", "curve_error"))
    assert curve[-1] == result["probability[top]"].value and errors.max() < 1e-4


def test_a_start_that_rarely_falls_into_a_deep_well():
    problem = Problem(dx="(x - x^3)*dt + 0.2*dW", start={"x": 0.4}, exits={"right": "x >= 0.8"})
    truth = fpsolve.exit(problem)
    assert_covered(fpsolve.exit(problem, **LOOSE), {q: truth[q].value for q in ("mean_time", "std_time")})


def test_sets_on_the_flanks_of_one_well_which_remembers_the_last():
    result = fpsolve.transition(WELL.with_tables(exits={"A": "x <= -4", "B": "x >= 4.4"}), **LOOSE)
    assert_covered(result, on_a_line(lambda x: x * x / 2, 1, (-9, 9), -4, 4.4))


def test_a_model_that_splitting_cannot_take_keeps_its_lower_bound():
    delayed = WELL.with_tables(equations={"dx": "-x(t - 0.1)*dt + dW"})
    result = fpsolve.exit(delayed, max_steps=10**7, **LOOSE)
    assert result.status == 1 and "lower bound" in result.message and result["mean_time"].error == math.inf


@pytest.mark.slow
def test_two_wells_two_exits_and_an_observable():
    problem = Problem(
        dx="(x - x^3)*dt + 0.22*dW",
        start={"x": 0.05},
        exits={"right": "x >= 1.55", "left": "x <= -1.5"},
        observables={"positive": "x > 0"},
    )
    truth = {name: each.value for name, each in fpsolve.exit(problem).items() if name != "decay_rate"}
    assert_covered(fpsolve.exit(problem, floor=1e-6, **LOOSE | {"tol": 0.3}), truth)


@pytest.mark.slow
def test_extinction_of_exact_counts():
    jumps = {
        "birth": {"rate": "2*n*(1 - n/120)", "to": {"n": "n + 1"}},
        "death": {"rate": "n", "to": {"n": "n - 1"}},
    }
    descents = [0.0]  # the mean time from n to n - 1
    for n in range(120, 0, -1):
        descents.append((1 + 2 * n * (1 - n / 120) * descents[-1]) / n)
    problem = Problem(jumps=jumps, start={"n": 60}, exits={"extinct": "n <= 0"})
    assert_covered(fpsolve.exit(problem, **LOOSE), {"mean_time": sum(descents[-60:])})


@pytest.mark.slow
def test_an_exit_at_a_rate_too_low_for_any_path_to_take():
    problem = WELL.with_tables(exits={"top": "x >= 6.5", "eaten": {"rate": "1e-9*(1 + x^2)"}})
    rates = np.array([1 / passage(6.5), 2e-9])
    assert_covered(
        fpsolve.exit(problem, **LOOSE),
        {"mean_time": 1 / rates.sum(), "probability[top]": rates[0] / rates.sum()},
    )


@pytest.mark.slow
def test_a_jump_too_rare_to_be_seen_is_in_the_error():
    problem = WELL.with_tables(exits={"top": "x >= 7"}, jumps={"storm": {"rate": "1e-9", "to": {"x": 10}}})
    result = fpsolve.exit(problem, max_steps=2 * 10**8, **LOOSE)
    assert result.status == 1 and result["mean_time"].value - result["mean_time"].error < 1e9


@pytest.mark.slow
def test_a_spring_with_noise_on_its_velocity_alone():
    """Rice's rate of upcrossings is an upper bound, and clumps take under a tenth off it here."""
    problem = Problem(
        dx="v*dt", dv="(-4*x - 0.8*v)*dt + 0.4*dW", start={"x": 0, "v": 0}, exits={"far": "x >= 1"}
    )
    assert_covered(fpsolve.exit(problem, **LOOSE), {"mean_time": math.pi * math.exp(20)})


@pytest.mark.slow
def test_both_gives_a_verdict_on_the_two_ways_off_a_limit_cycle():
    problem = Problem(
        dx="(x - 2*y - x*(x^2 + y^2))*dt + 0.16*dW1",
        dy="(y + 2*x - y*(x^2 + y^2))*dt + 0.16*dW2",
        start={"x": 1, "y": 0},
        exits={"inward": "x^2 + y^2 <= 0.04", "outward": "x >= 1.42"},
    )
    result = fpsolve.exit(problem, method="both", tol=1e-2)
    assert result.status == 0 and result["mean_time"].agrees and result["probability[inward]"].agrees


@pytest.mark.slow
def test_a_well_between_the_sets_holds_the_reactive_paths():
    result = fpsolve.transition(THREE_WELLS.with_tables(exits={"A": "x <= -3", "B": "x >= 3"}), **LOOSE)
    assert_covered(result, on_a_line(lambda x: -4 * np.cos(2 * x), 0.125, (-4.5, 4.5), -3, 3))


@pytest.mark.slow
def test_a_pair_that_a_third_set_separates_has_a_bound_and_no_duration():
    sets = {"A": "x <= -3", "B": "abs(x) <= 0.2", "C": "x >= 3"}
    result = fpsolve.transition(THREE_WELLS.with_tables(exits=sets), **LOOSE)
    assert_covered(result, on_a_line(lambda x: -4 * np.cos(2 * x), 0.125, (-4.5, 4.5), -3, -0.2))
    assert result["frequency[A,C]"].value == 0 and "duration[A,C]" not in result
    assert result["frequency[A,C]"].error < result["frequency[A,B]"].value


@pytest.mark.slow
def test_a_seed_gives_the_same_bits_on_two_ranks(well, tmp_path):
    (tmp_path / "well.toml").write_text(WELL.to_toml())
    words = ["exit", "well.toml", "--method", "paths", "--tol", "0.5", "--json", "--out", "out"]
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "fpsolve", *words]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["quantities"] == json.loads(well.to_json())["quantities"]
    assert dict(fpsolve.load(tmp_path / "out")) == dict(well)
