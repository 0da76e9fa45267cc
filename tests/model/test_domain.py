"""The checks of the domain find real faults, and raise no false alarm."""

import re
from pathlib import Path

import pytest

from fpsolve import InputError, Problem
from fpsolve._dynamics.domain.checks import check_domain, check_initial

SIR = {
    "infection": {"rate": "0.003*S*I", "change": {"S": -1, "I": 1}},
    "recovery": {"rate": "I", "change": {"I": -1}},
    "birth": {"rate": "0.01*S", "change": {"S": 1}},
}


def line(dx, x=0.5, **tables):
    return Problem(dx=dx, start={"x": x}, **tables)


def plane(dx, dy, **tables):
    return Problem(dx=dx, dy=dy, start={"x": 0.5, "y": 0.5}, **tables)


def births(rate, **tables):
    events = {"birth": {"rate": rate, "change": {"n": 1}}, "death": {"rate": "n", "change": {"n": -1}}}
    return Problem(events=events, start={"n": 10}, **tables)


SOUND = {
    "kept sign": line("x*log(2/x)*dt + x*dW", observables={"size": "log(x)"}),
    "square-root noise": line("(0.1 - x)*dt + sqrt(x)*dW"),
    "absorbing ends": line("sqrt(x*(1 - x))*dW", observables={"entropy": "x*log(x)"}),
    "weak root": line("dt + x^0.25*dW"),
    "Bessel": line("(1/x - sqrt(x))*dt + dW"),
    "wall": line("sqrt(x)*dt + dW", walls={"zero": "x < 0"}),
    "start on a wall": line("sqrt(x)*dt + dW", x=0, walls={"zero": "x <= 0"}),
    "another piece": line("sqrt(3 - x)*dt + dW", exits={"gap": "2 < x < 2.0001"}),
    "thin smooth exit": line("sqrt(30 - x)*dt + dW", exits={"gap": "(x - 2)^2 < 1e-8"}),
    "guarded": line("where(x > 0, sqrt(x), 0)*dt + sqrt(max(x, 0))*dW1 + dW2"),
    "overflow": line("exp(x)/(1 + exp(x))*dt + sqrt(1 + x^2)*dW"),
    "level of a logarithm": line("dW", exits={"low": "log(x) <= -3"}),
    "tiny units": line("sqrt(x)*dt + dW", x=3e-9, exits={"low": "x <= 1e-9"}),
    "disc": plane("sqrt(1 - x^2 - y^2)*dt + dW1", "dW2", exits={"rim": "x^2 + y^2 >= 1"}),
    "Heston": plane("sqrt(y)*x*dW1", "(0.1 - y)*dt + sqrt(y)*dW2"),
    "no noise, inward drift": plane("sqrt(y)*dW", "(x^2 - y)*dt"),
    "epidemic": Problem(events=SIR, start={"S": 500, "I": 5}, exits={"over": "I <= 0"}),
    "capacity": births("2*n*(1 - n/50)", walls={"full": "n >= 50"}),
    "small hole": plane("dW1", "dW2", exits={"hole": "(x - 7)^2 + (y - 3)^2 <= 1e-12"}),
}


@pytest.mark.parametrize("name", SOUND)
def test_no_false_alarm(name):
    assert check_domain(SOUND[name]) == []


def test_no_alarm_on_the_reference_problems():
    paths = [
        path
        for path in (Path(__file__).parents[1] / "cases").glob("*.toml")
        if path.stem not in ("sis", "silent", "slips")  # the last starts in a set, as `transition` allows
    ]
    assert paths and not any(check_domain(Problem.from_file(path)) for path in paths)


@pytest.mark.parametrize(
    ("problem", "says", "low", "high"),
    [
        (births("2*n*(1 - n/50)"), "[events] birth: the rate is negative", 50, 80),
        (births("2*n*(1 - n/5)"), "[events] birth: the rate is negative", 10, 10),
        (births("n*(n - 5)", exits={"gone": "n <= 0"}), "[events] birth: the rate is negative", 0, 5),
        (births("n*(49 - n)", exits={"full": "n >= 50"}), "[events] birth: the rate is negative", 49, 50),
        (births("10"), "[events] death: the rate is negative", -10, 0),
        (line("log(x)*dt + dW"), "[equations] dx: the formula is NaN", -1, 0),
        (line("-dt + sqrt(x)*dW"), "[equations] dx: the formula is NaN", -1, 0),
        (line("asin(x)*dt + dW", walls={"w": "x < 0 or x > 1.01"}), "is NaN", 1, 1.01),
        (line("dt/x + dW", x=0), "infinite", 0, 0),
        (line("-x*dt + dW", observables={"size": "log(x)"}), "[observables] size", -1, 0),
        (line("dW", exits={"far": "sqrt(x) >= 2"}), "[exits] far", -1, 0),
        (line("1e9*sqrt(2e-9 - x)*dt + 1e-9*dW", x=0), "is NaN", 2e-9, 4e-9),
        (plane("sqrt(y)*dW1", "dW2"), "[equations] dx", -100, 100),
    ],
)
def test_hazard_is_refused_with_its_point(problem, says, low, high):
    with pytest.raises(InputError, match=re.escape(says)) as refusal:
        check_domain(problem)
    assert low <= float(re.search(r"at \w = ([^,]+),", str(refusal.value))[1]) <= high


def test_start_outside_and_empty_domain():
    outside = line("dW", x=2, exits={"left": "x <= 0", "right": "x >= 1"})
    with pytest.raises(InputError, match=r"x = 2 is outside the domain, since \[exits\] right holds there\."):
        check_domain(outside)
    assert check_domain(outside, with_exits=False) == []
    with pytest.raises(InputError, match="outside the domain"):
        check_domain(outside.replace(x=1))
    with pytest.raises(InputError, match=r"\[walls\] w"):
        check_domain(line("dW", walls={"w": "x > 0"}), with_exits=False)
    with pytest.raises(InputError, match="empty"):
        check_domain(line("dW", exits={"left": "x >= 0", "right": "x <= 1"}))


@pytest.mark.parametrize(
    ("dx", "condition", "cause"),
    [
        ("x*dW", "x <= 0", "keeps its sign"),
        ("dW", "x >= 2", "behind 'near'"),
        ("dW", "x^2 <= -1", "never holds"),
        ("dW", "1 > 2", "never holds"),
    ],
)
def test_unreachable_exit_gets_a_warning(dx, condition, cause):
    (warning,) = check_domain(line(dx, exits={"near": "x >= 1", "far": condition}))
    assert "'far' can never be reached" in warning and cause in warning


def test_initial_density_need_only_be_sound_in_the_domain():
    problem = line("dW", exits={"out": "x <= 0 or x >= 1"})
    assert check_initial(problem, problem.formula("x*(1 - x)")) == problem.formula("x*(1 - x)")
    for formula in ("x - 0.4", "0", "t*x"):
        with pytest.raises(InputError):
            check_initial(problem, problem.formula(formula))
