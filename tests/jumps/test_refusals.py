"""Bad input names its key and a remedy, and no question ignores a feature."""

import numpy as np
import pytest

import fpsolve
from fpsolve import InputError, Problem

PLAIN = {"dx": "-a*x*dt + dW", "parameters": {"a": 1}, "start": {"x": 0}}


def jump(to, **cause):
    return {"jumps": {"j": cause | {"to": to}}}


FAULTS = {
    "negative rate": (jump({"x": 0}, rate="-1"), r"\[jumps\] j: the rate is negative.*max\(rate, 0\)"),
    "negative further out": (jump({"x": 0}, rate="1 - x"), r"\[jumps\] j: the rate is negative"),
    "beyond a wall": (
        jump({"x": "x + 3"}, rate=1) | {"walls": {"top": "x >= 2"}},
        r"\[jumps\] j: .*beyond the wall 'top'. Limit it",
    ),
    "into its own set": (jump({"x": 2}, when="x >= 1"), r"\[jumps\] j: .*its own set. Let it land"),
    "empty period": ({"periodic": {"x": [1, 1]}}, r"\[periodic\] x: .*empty"),
    "one end": ({"periodic": {"x": [1]}}, r"\[periodic\] x: "),
    "period of no state": ({"periodic": {"y": [0, 1]}}, r"\[periodic\]: the key 'y' is not a state"),
    "two causes": (jump({"x": 0}, rate=1, when="x >= 1"), r"\[jumps\] j: "),
    "no cause": (jump({"x": 0}), r"\[jumps\] j: "),
    "no target": (jump({}, rate=1), r"\[jumps\] j"),
    "no such state": (jump({"y": 0}, rate=1), r"\[start\]|\[jumps\] j"),
    "noise in a jump": (jump({"x": "x + dW"}, rate=1), r"\[jumps\] j: .*holds dt or dW"),
}


@pytest.mark.parametrize("method", ["pde", "paths"])
@pytest.mark.parametrize("fault", FAULTS)
def test_bad_input_is_refused(fault, method):
    tables, message = FAULTS[fault]
    with pytest.raises(InputError, match=message):
        fpsolve.density(Problem(**PLAIN | tables), method=method)


@pytest.mark.parametrize("method", ["pde", "paths"])
def test_an_exit_at_a_negative_rate_is_refused(method):
    with pytest.raises(InputError, match=r"\[exits\] eaten: the rate is negative"):
        fpsolve.exit(Problem(**PLAIN, exits={"eaten": {"rate": "x + 0.1"}}), method=method)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (jump({"n": "n + 1"}, rate="2.5 - n"), "negative .* at n = 3"),
        (jump({"n": "n + 1"}, rate="1/(3 - n)^2"), "undefined at n = 3"),
        (jump({"n": "n + 1"}, rate="sqrt(2.5 - n)*log(2.5 - n)^2"), "undefined at n = 3"),
        (
            jump({"n": "n + 1"}, rate=1) | {"walls": {"full": "n >= 2.5"}},
            "from n = 2 it lands at n = 3, beyond",
        ),
    ],
)
def test_a_fault_that_only_paths_can_find_is_refused(tables, message):
    with pytest.raises(InputError, match=rf"\[jumps\] j: .*{message}"):
        fpsolve.simulate(Problem(start={"n": 0}, **tables), 50, paths=20)


def test_a_regime_with_too_many_values_is_left_to_paths():
    problem = Problem(dx="(n - x)*dt + dW", start={"x": 0, "n": 0}, **jump({"n": "n + 1"}, rate=2))
    with pytest.raises(InputError, match=r"\[start\] n: .*too many values.*--method paths"):
        fpsolve.evolve(problem, 1)
    found = fpsolve.evolve(problem, times=[1], method="paths", tol=0.05)["mean[x]"]
    assert abs(found.value - 2 / np.e) <= found.error


@pytest.mark.parametrize(
    ("tables", "named"),
    [
        (jump({"x": 0}, rate=1), r"\[jumps\] j: .*jumps or regimes"),
        ({"periodic": {"x": [-1, 1]}}, r"\[periodic\] x: .*periodic states"),
        ({"exits": {"eaten": {"rate": 1}}}, r"\[exits\] eaten: .*exits at a rate"),
    ],
)
def test_fit_and_stability_name_what_they_cannot_take(tables, named):
    problem = Problem(**PLAIN | tables)
    with pytest.raises(InputError, match=named):
        fpsolve.stability(problem)
    with pytest.raises(InputError, match=named):
        fpsolve.fit(problem, {"x": np.linspace(-0.5, 0.5, 30)}, "a")


def test_exact_counts_need_events():
    with pytest.raises(InputError, match=r"no \[events\]"):
        fpsolve.density(Problem(**PLAIN), exact=True)


def test_coefficients_that_are_not_periodic_earn_a_warning():
    result = fpsolve.density(Problem(**PLAIN, periodic={"x": [-1, 1]}))
    assert "dx is not periodic in x" in result.message
    exact = (1 - 2 / (np.e * 1.493648265624854)) / 2  # of exp(-x²) on the interval, whose integral that is
    assert abs(result["var[x]"].value - exact) <= result["var[x]"].error + 1e-12


@pytest.mark.parametrize("noise", [0.2, 0])
def test_a_crash_to_exactly_zero_is_left_to_paths(noise):
    problem = Problem(
        dx=f"x*(1 - x)*dt + {noise}*x*dW",
        start={"x": 1},
        exits={"seen": {"rate": "0.2*(x > 0)"}},
        **jump({"x": 0}, rate=0.1),
    )
    with pytest.raises(InputError, match=r"\[jumps\] j: it lands at x = 0, where x is at rest"):
        fpsolve.evolve(problem, times=[5])
    found = fpsolve.evolve(problem, times=[5], method="paths", tol=0.05)["probability[seen]"]
    assert abs(found.value - 2 / 3 * (1 - np.exp(-1.5))) <= found.error


@pytest.mark.parametrize("method", ["pde", "paths"])
def test_a_rate_that_turns_negative_later_is_refused(method):
    with pytest.raises(InputError, match=r"\[exits\] k: the rate is negative .* t = "):
        fpsolve.evolve(Problem(**PLAIN, exits={"k": {"rate": "cos(t)"}}), times=[5], method=method, tol=0.1)


@pytest.mark.parametrize(
    ("dx", "way_out"), [("(1 - r)*dW", "abs(x) >= 1"), ("-x*dt + dW", "x >= 1 and r < 1")]
)
def test_a_regime_with_no_way_out_is_named(dx, way_out):
    problem = Problem(dx=dx, start={"x": 0, "r": 0}, exits={"out": way_out}, **jump({"r": 1}, rate="1 - r"))
    with pytest.raises(InputError, match="comes to r=1 never exits"):
        fpsolve.exit(problem)
