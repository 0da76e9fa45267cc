"""Models that break one hypothesis of a theorem, or that mislead a search."""

import math

import pytest

import fpsolve
from fpsolve import DoesNotExistError, Problem

OU = "-y*dt + dW2"


def model(x, y=0.0, **tables):
    return Problem(start={"x": x} | ({"y": y} if "dy" in tables else {}), **tables)


NO_DENSITY = {
    "below an Allee threshold": model(
        0.1, 1, dx="x*(4*(x - 0.2)*(1 - x) - 0.1*y)*dt + 0.03*x*dW1", dy="(x - y)*dt + 0.03*y*dW2"
    ),
    "infinity is a regular boundary": model(1, dx="x*(1 - x)*dt + 0.2*x^2*dW", calculus="stratonovich"),
    "a pole draws paths in": model(4, dx="(4 - x - 1/x)*dt + 0.5*dW"),
    "a cubic zero absorbs": model(0.5, dx="x*(1 - x^3)*dt + 0.3*x*sqrt(1 - x^3)*dW"),
    "shared noise synchronises": model(1, -1, dx="(x - x^3)*dt + dW", dy="(y - y^3)*dt + dW"),
    "an undamped pair drives a third state": Problem(
        dx="sinh(y)*dt + dW1", dy="-x^3*dt + dW2", dz="(x - z)*dt + dW3", start={"x": 0, "y": 0, "z": 0}
    ),
    "a neutral mode of a linear model": Problem(
        dx="(y - x + z)*dt + dW1",
        dy="(z - x)*dt + dW2",
        dz="(x - y - z)*dt + dW3",
        start={"x": 0, "y": 0, "z": 0},
    ),
    "a distant barrier": model(0, dx="(0.001*x^3 - x + 0.1*y)*dt + 0.1*dW1", dy=OU),
}


@pytest.mark.parametrize(
    ("name", "method"), [*((name, "pde") for name in NO_DENSITY), ("a distant barrier", "paths")]
)
def test_there_is_no_density(name, method):
    with pytest.raises(DoesNotExistError):
        fpsolve.density(NO_DENSITY[name], method=method)


POLE = "(0.5*sign(x)/sqrt(abs(x)) - x)*dt + dW"
COUNTED = {"alive": "x > 0", "dead": "x <= 0"}
ANSWERS = {
    "an integrable pole is crossed": (
        "exit",
        model(1, dx=POLE, exits={"left": "x <= -1"}),
        {"mean_time": 6.38379},
    ),
    "an end is left for good": (
        "density",
        model(-1, dx="(1 - x)*dt + 2*x*dW", walls={"lid": "x >= 3"}),
        {"var[x]": 0.286174},
    ),
    "a cosine's zero confines": ("density", model(0, dx="(0.1*x^3 - x)*dt + 0.5*cos(x)*dW"), {"mean[x]": 0}),
    "an exit beyond thirty decades": (
        "exit",
        model(1, dx="x*dt + 0.5*x*dW", exits={"up": "log(x) >= 80"}),
        {"mean_time": 80 / 0.875},
    ),
    "paths that range over hundreds of decades": (
        "exit",
        model(2, dx="0.0449*x*dt + 0.3*x*dW", exits={"out": "x <= 1"}),
        {"mean_time": math.log(2) / 1e-4},
    ),
    "a trap has its own value": (
        "exit",
        model(1, dx="sqrt(x)*dW", exits={"up": "x >= 2"}, observables=COUNTED),
        {"integral[alive]": 2 * math.log(2), "integral[dead]": math.inf},
    ),
    "an observable has a pole": (
        "density",
        model(
            2,
            dx="(2 - x)*dt + 0.5*dW",
            walls={"floor": "x <= 0"},
            observables={"f": "1/x", "g": "1/(x - 4)^2"},
        ),
        {"mean[f]": math.inf, "mean[g]": math.inf},
    ),
    "a face absorbs, though rarely": (
        "exit",
        model(8, dx="x*(8 + 0.1*tanh(y) - x)*dt + sqrt(x)*dW1", dy=OU, exits={"up": "x >= 9"}),
        {"mean_time": math.inf},
    ),
}


@pytest.mark.parametrize("name", ANSWERS)
def test_the_answer_is_right(name):
    question, problem, exact = ANSWERS[name]
    result = getattr(fpsolve, question)(problem, tol=1e-3)
    assert result.status == 0
    for key, value in exact.items():
        assert result[key].value == pytest.approx(value, abs=result[key].error + 1e-5)


UNSURE = {
    "a late cut-off": (
        "density",
        model(1, dx="(1 - x - 1e-5*x^2 + 0.1*tanh(y))*dt + 1.7*x*dW1", dy=OU),
        "var[x]",
        False,
    ),
    "a late tail": (
        "density",
        model(0, dx="(0.1*y - x)*dt + 0.05*dW1 + 1.5*x^2/sqrt(1 + x^2)*dW3", dy=OU),
        "var[x]",
        True,
    ),
    "a mean drift near zero": (
        "exit",
        model(1, dx="(0.01 + sign(cos(x) - 0.03))*dt + dW", exits={"out": "x <= 0"}),
        "mean_time",
        False,
    ),
    "a slow fall of two logarithms": (
        "exit",
        model(
            2,
            3,
            dx="0.0449*x*dt + 0.3*x*dW1",
            dy="0.0449*y*dt + 0.3*y*(0.8*dW2 - 0.6*dW1)",
            exits={"out": "x <= 1 or y <= 1"},
        ),
        "std_time",
        False,
    ),
    "weak damping": ("density", model(1, dx="y*dt", dy="(-x - 1e-7*y)*dt + dW"), "var[x]", False),
}


@pytest.mark.parametrize("name", UNSURE)
def test_finite_and_infinite_are_never_confused(name):
    question, problem, key, is_infinite = UNSURE[name]
    found = getattr(fpsolve, question)(problem, tol=1e-2, max_unknowns=5000)[key]
    assert found.error == math.inf or (found.value == math.inf) == is_infinite


def test_paths_that_deny_a_density_disagree(monkeypatch):
    from fpsolve._dynamics.claims import existence

    monkeypatch.setattr(existence, "obstructions", lambda survey, solver: [])
    result = fpsolve.density(NO_DENSITY["below an Allee threshold"], method="both", tol=1e-2)
    assert result.status == 1 and "disagree" in result.message
