"""Transitions by finite elements, against quadrature, closed forms, identities and a plain simulation."""

from pathlib import Path

import numpy as np
import pytest
import sympy as sp
from transition_truths import FAMILIES, X, by_quadrature, tables

import fpsolve
from fpsolve import Problem

CASES = Path(__file__).parents[1] / "cases"
OUTER = [(-np.inf, -0.9), (0.8, np.inf)]
HALVES = {"A": "x <= -0.7", "B": "x >= 0.7"}
SLOW = pytest.mark.slow


def assert_known(problem, truth, tol):
    result = fpsolve.transition(problem, tol=tol)
    assert result.status == 0, result.message
    for name, exact in truth.items():
        assert abs(result[name].value - exact) - 1e-12 * exact <= result[name].error <= 1.01 * tol * exact, (
            name
        )
    return result


def test_the_quadrature_has_the_closed_form_of_brownian_motion():
    truth = by_quadrature(sp.S.Zero, sp.S.One, [(-np.inf, 0.1), (0.6, np.inf)], (0, 1))
    assert [truth[f"{kind}[A,B]"] for kind in ("frequency", "rate", "duration")] == pytest.approx(
        [1, 1 / 0.35, 0.25 / 3], rel=1e-12
    )


def test_a_line_and_a_curved_view_of_it_in_the_plane():
    truth = by_quadrature(X - X**3 - 0.1, sp.sqrt(0.08), OUTER, (-3, 3))
    assert list(assert_known(CASES / "switching.toml", truth, 1e-8)) == list(truth)
    assert_known(CASES / "switching_plane.toml", truth, 1e-3)


@pytest.mark.parametrize(
    "drift, noise, sets",
    [
        (X - X**3 - 0.1, 0.11, OUTER),
        (-X * (X**2 - 1) * (X**2 - 4), 0.25, [(-np.inf, -1.9), (1.9, np.inf)]),  # a deep well in neither set
        (-X, 0.3, [(-np.inf, -0.2), (2.1, np.inf)]),  # a set far out in the tail
    ],
)
def test_very_rare_transitions_keep_their_digits(drift, noise, sets):
    truth = by_quadrature(drift, sp.Float(noise), sets, (-3.2, 3.2))
    assert truth["frequency[A,B]"] < 1e-20
    assert_known(Problem(**tables([drift], sp.Matrix([noise]), sets)), truth, 1e-5)


@pytest.mark.parametrize(
    "family, seeds, tol",
    [
        ("line", range(3), 1e-7),
        ("circle", [0, 19], 1e-9),  # the second has a set that begins at the end of the period
        ("telegraph", [0], 1e-6),
        ("cylinder", [0], 1e-3),
        ("degenerate", [0], 1e-3),
        pytest.param("plane", range(6), 1e-5, marks=SLOW),
        pytest.param("rare", [0], 1e-3, marks=SLOW),
        pytest.param("space", [0], 1e-2, marks=SLOW),
    ],
)
def test_random_models(family, seeds, tol):
    for seed in seeds:
        model, truth = FAMILIES[family](np.random.default_rng([seed, list(FAMILIES).index(family)]))
        assert set(assert_known(Problem(**model), truth, tol)) == set(truth) or family == "telegraph"


def test_a_set_may_be_a_wall():
    walls, exits = {"left": "x <= 0", "right": "x >= 1"}, {"A": "x <= 0", "B": "x >= 0.75"}
    truth = {"frequency[A,B]": 2 / 3, "rate[A,B]": 16 / 9, "duration[B,A]": 3 / 16}
    assert_known(Problem(dx="dW", start={"x": 0.5}, walls=walls, exits=exits), truth, 1e-9)


def test_jumps_straight_from_one_set_to_another_take_no_time():
    jumps = {"on": {"rate": "0.3*(1 - s)", "to": {"s": 1}}, "off": {"rate": "0.7*s", "to": {"s": 0}}}
    exits = {"A": "s <= 0.2", "B": "s >= 0.8"}
    problem = Problem(dx="(s - x)*dt + 0.5*dW", start={"x": 0, "s": 1}, jumps=jumps, exits=exits)
    truth = {"frequency[A,B]": 0.21, "rate[A,B]": 0.3, "rate[B,A]": 0.7, "duration[A,B]": 0}
    assert "reactive_density[A,B]" not in assert_known(problem, truth, 1e-8).field_names


def test_a_reset_from_within_one_set_into_the_other():
    """At the unit speed, the times are those of Wald's identity."""
    low, high, exits = 0.2, 0.7, {"A": "x <= 0.2", "B": "x >= 0.7"}
    jumps = {"fire": {"when": "x >= 1", "to": {"x": 0}}}
    fires = np.expm1(-2 * (high - low)) / np.expm1(-2 * (1 - low))
    after_b, after_a = fires + (1 - fires) * low - high, high - (1 - fires) * low
    truth = {"frequency[B,A]": 1 / (after_a + after_b), "rate[A,B]": 1 / after_a, "rate[B,A]": 1 / after_b}
    assert_known(Problem(dx="dt + dW", start={"x": 0.5}, jumps=jumps, exits=exits), truth, 1e-7)


def test_a_band_separates_and_an_ellipse_only_nearly():
    def between(middle):
        exits = {"A": "x <= -1", "B": middle, "C": "x >= 1"}
        problem = Problem(dx="-x*dt + dW", dy="-y*dt + dW2", start={"x": 0, "y": 0}, exits=exits)
        result = fpsolve.transition(problem, tol=1e-2)
        assert result.status == 0 and "duration[A,C]" not in result and "from 'A' to 'C'" in result.message
        assert result["frequency[A,C]"].value == result["rate[C,A]"].value == 0
        return result["frequency[A,C]"].error

    assert between("abs(x) <= 0.3") == 0 < between("(x/0.3)^2 + (y/40)^2 <= 1") < 1e-4


def test_as_many_paths_leave_a_set_as_arrive_although_they_circle():
    discs = {"A": (1, 0), "B": (-0.5, 0.75**0.5), "C": (-0.5, -(0.75**0.5))}
    exits = {name: f"(x - {x})^2 + (y - {y})^2 <= 0.2" for name, (x, y) in discs.items()}
    problem = Problem(dx="(-x - y)*dt + dW", dy="(x - y)*dt + dW2", start={"x": 0, "y": 0}, exits=exits)
    result = fpsolve.transition(problem, tol=1e-2)
    for one, other in (("A,B", "B,C"), ("B,C", "C,A"), ("B,A", "A,C")):  # the model has this symmetry
        for first, second in (
            [result[f"{kind}[{p}]"] for p in (one, other)] for kind in ("rate", "duration")
        ):
            assert abs(first.value - second.value) <= first.error + second.error
    out, back = (
        [result[f"frequency[{pair}]"] for pair in pairs] for pairs in (("A,B", "A,C"), ("B,A", "C,A"))
    )
    assert sum(map(float, out)) == pytest.approx(sum(map(float, back)), rel=1e-4)
    assert out[0].value > 2 * out[1].value
    assert 3 * out[0].value == pytest.approx(result["rate[A,B]"].value, abs=result["rate[A,B]"].error)


def simulated_duffing(step=0.02, paths=4000, span=60):
    """Frequency, rate and duration from A to B by BAOAB, with their standard errors."""
    rng = np.random.default_rng(0)
    x, v = rng.choice([-1.0, 1.0], paths), np.zeros(paths)
    is_from_a, age, sums = x < 0, np.zeros(paths), np.zeros((3, paths))
    for k in range(round((span + 20) / step)):
        v += step * (x - x**3 - 0.05)
        x += step / 2 * v
        v = np.exp(-step) * v + np.sqrt(-0.25 * np.expm1(-2 * step)) * rng.standard_normal(paths)
        x += step / 2 * v
        arrives, age = is_from_a & (x >= 0.7), age + step
        sums += np.array([arrives, step * is_from_a, arrives * (age - step)]) * (k * step >= 20)
        is_from_a, age = (is_from_a | (x <= -0.7)) & (x < 0.7), age * (np.abs(x) < 0.7)
    count, share, time = sums
    for above, below in ((count, span + 0 * count), (count, share), (time, count)):
        ratio = above.mean() / below.mean()
        yield ratio, (above - ratio * below).std() / below.mean() / paths**0.5


def test_noise_on_the_velocity_alone():
    problem = Problem(
        dx="v*dt", dv="(x - x^3 - 0.05 - v)*dt + sqrt(0.5)*dW", start={"x": 1, "v": 0}, exits=HALVES
    )
    result = fpsolve.transition(problem, tol=2e-3)
    for kind, (value, deviation) in zip(("frequency", "rate", "duration"), simulated_duffing(), strict=True):
        assert abs(result[f"{kind}[A,B]"].value - value) < 3.3 * deviation < 0.05 * value
    # Time reversal only turns the velocity round.
    there, back = result["duration[A,B]"], result["duration[B,A]"]
    assert abs(there.value - back.value) <= there.error + back.error
    x = np.array([[-0.4, 0.3], [0.2, -0.5], [-0.69, 0.8]])
    assert result(x * [1, -1], "backward_committor[B]") == pytest.approx(result(x, "committor[B]"), abs=5e-3)


@SLOW
def test_errors_cover_where_the_drift_grazes_a_surface_that_is_curved():
    force, start = "(X - X^3 - v)", {"u": 1, "v": 0}
    plain = {"definitions": {"X": "u"}, "du": "v*dt", "dv": f"{force}*dt + sqrt(0.2)*dW", "start": start}
    plain["exits"] = {"A": "X <= -0.7", "B": "X >= 0.7"}
    du = f"(v + 0.3*cos(v)*{force} - 0.03*sin(v))*dt + 0.3*cos(v)*sqrt(0.2)*dW"
    finer = {name: each.value for name, each in fpsolve.transition(Problem(**plain), tol=3e-6).items()}
    for model in (plain, plain | {"definitions": {"X": "u - 0.3*sin(v)"}, "du": du}):
        for tol in (1e-3, 1e-4):
            assert_known(Problem(**model), finer, tol)
