import numpy as np
import pytest
import sympy as sp
from scipy import ndimage

import fpsolve
from fpsolve import Problem


def analysed(function, start=(0.1, 0.1), walls=None, **equations):
    equations = {key: text if "dW" in text else f"({text})*dt" for key, text in equations.items()}
    start = dict(zip("xyz", start, strict=False))
    problem = Problem(start=start, walls=walls or {}, lyapunov={"V": function}, **equations)
    result = fpsolve.stability(problem)
    return result, result.details["functions"]["V"]


CIRCLE = "x^2 + y^2"
CASES = {
    "a sign that changes": (CIRCLE, {"dx": "-y", "dy": "x + (x^2 - 1)*y"}, 1, "proved"),
    "tiny units": (CIRCLE, {"dx": "-y", "dy": "x + (1e18*x^2 - 1)*y", "start": (1e-10, 0)}, 1e-18, "proved"),
    "a saddle": ("1 - cos(x) + y^2/2", {"dx": "y", "dy": "-sin(x) - 0.3*y"}, 2, "proved"),
    "the nearer of two wells": (
        "x^4/4 + x^3/3 - x^2 + y^2/2 + 1",
        {"dx": "y", "dy": "-x*(x - 1)*(x + 2) - y", "start": (1.2, 0)},
        1,
        "proved",
    ),
    "a cycle on which dV/dt only touches zero": (
        CIRCLE,
        {"dx": "y - x*(1 - x^2 - y^2)^2", "dy": "-x - y*(1 - x^2 - y^2)^2"},
        1,
        "sampled",
    ),
    "a curved valley": (
        "x^2 + 100*(y - x^2)^2",
        {"dx": "-x*(4 - x^2)", "dy": "-(x^2 + y)*(4 - x^2)"},
        4,
        "proved",
    ),
    "a minimum that floats cannot hold": (
        "(x - 0.1)^2 + (y - 0.7)^2",
        {"dx": "(0.1 - x)*(1.1 - x)", "dy": "0.7 - y", "start": (0.2, 0.5)},
        1,
        "proved",
    ),
    "a minimum in a corner": (CIRCLE, {"dx": "-x + 2*x^2*y", "dy": "-y"}, 8 / 27**0.5, "proved"),
    "a minimum on an axis": ("x - log(x) + y", {"dx": "x*(1 - x - y)", "dy": "y*(x - 2)"}, np.inf, "proved"),
    "no linear part": (CIRCLE, {"dx": "y - x^3", "dy": "-x - y^3"}, np.inf, "proved"),
    "a wall": (CIRCLE, {"dx": "y - x", "dy": "-x - y", "walls": {"w": "x >= 0.5"}}, 0.25, "proved"),
    "a chain, damped at one end": (
        "x - log(x) + y - log(y) + z - log(z)",
        {"dx": "x*(2 - x - y)", "dy": "y*(x - z)", "dz": "z*(y - 1)", "start": (1, 1, 2)},
        np.inf,
        "proved",
    ),
    "an irrational minimum": ("(x - sqrt(2))^2", {"dx": "2 - x^2", "start": (1,)}, 8, "proved"),
    "a tilted washboard": (
        "y^2/2 - cos(x) - x/2",
        {"dx": "y", "dy": "0.5 - sin(x) - 0.5*y"},
        3**0.5 / 2 - 5 * np.pi / 12,
        "sampled",
    ),
    "a state that only V keeps positive": (
        "x - 0.25*log(x) + y - 1.5*log(y)",
        {"dx": "1 - x - 2*x*y", "dy": "y*(2*x - 0.5)"},
        np.inf,
        "proved",
    ),
    "an equilibrium written to ten digits": (
        "x - c - c*log(x/c) + y - k - k*log(y/k)".replace("c", "2.3333333333").replace("k", "0.8888888889"),
        {"dx": "x*((x - 1)*(3 - x) - y)", "dy": "y*(x - 7/3)", "start": (2, 1)},
        -2 / 3 - 7 / 3 * np.log(5 / 7),
        "sampled",
    ),
    "a region far below the start": (CIRCLE, {"dx": "-y", "dy": "x + (1e16*x^2 - 1)*y"}, 1e-16, "proved"),
    "a centre": (CIRCLE + " + 3", {"dx": "y", "dy": "-x"}, 3, "fails"),
    "an undamped plane": (
        CIRCLE + " + z^2",
        {"dx": "-x", "dy": "z", "dz": "-y", "start": (1, 1, 1)},
        0,
        "fails",
    ),
    "a minimum that is no equilibrium": ("(x - 1.1)^2", {"dx": "1 - x", "start": (1,)}, 0, "fails"),
}


@pytest.mark.parametrize("function, model, exact, status", CASES.values(), ids=CASES)
def test_the_level_and_how_far_it_is_proved(function, model, exact, status):
    result, found = analysed(function, **model)
    level = result["attraction_level[V]"]
    assert level.value == exact or abs(level.value - exact) <= level.error <= 1e-4 * abs(exact)
    assert (found["attraction"]["status"], result.status) == (status, 0)


def test_without_noise_there_is_no_stratonovich_correction():
    problem = Problem(
        dx="(-x + 2*x^3)*dt + 0.8*x*dW", start={"x": 0.1}, lyapunov={"V": "x^2"}, calculus="stratonovich"
    )
    result = fpsolve.stability(problem)
    assert result["attraction_level[V]"].value == pytest.approx(0.5, rel=1e-5)
    origin, other = result.details["equilibria"]
    assert other["point"] == pytest.approx([0.5**0.5])
    rates = [origin[sense]["value"] for sense in ("noiseless", "mean_square", "almost_sure")]
    assert rates == pytest.approx([-1, -2 + 2 * 0.64, -1])


def test_a_minimum_that_misses_the_equilibrium_gets_its_digits():
    _, found = analysed("(x - 0.333)^2", start=(1,), dx="1 - 3*x")
    assert found["attraction"]["status"] == "fails" and "0.333333333333" in found["attraction"]["text"]


def test_a_function_that_levels_off_bounds_nothing_beyond():
    result, _ = analysed("x^2/(1 + x^2) + y^2", dx="-6*x/(1 + x^2)^2 + 2*y", dy="-2*(x + y)/(1 + x^2)^2")
    assert abs(result["attraction_level[V]"].value - 1) <= result["attraction_level[V]"].error < 0.1


def test_random_levels_are_the_largest_that_a_fine_grid_allows():
    random, proofs = np.random.default_rng(5), 0
    for _ in range(4):
        a, b, c, d, e, f = random.integers(-10, 11, size=6) / 10
        problem = Problem(
            dx=f"(-x + 2*y + {a}*x^2 + {b}*x*y + {c}*y^3)*dt",
            dy=f"(-x - 0.3*y + {d}*y^2 + {e}*x^2*y + {f}*x^3)*dt",
            start={"x": 0.1, "y": 0.1},
        )
        function = fpsolve.lyapunov_function(problem, "quadratic", near={"x": 0, "y": 0})
        result = fpsolve.stability(problem, functions={"V": function})
        level = result["attraction_level[V]"]
        proofs += result.details["functions"]["V"]["attraction"]["status"] == "proved"
        grid = np.meshgrid(*2 * [np.linspace(-3, 3, 800) * level.value**0.5])
        height, rate = sp.lambdify(problem.symbols, [function, fpsolve.generator(problem, function)])(*grid)
        pieces = ndimage.label(height < 2 * level.value)[0]
        first_fault = height[(rate > 0) & (pieces == pieces[400, 400])].min()
        assert level.value - level.error <= first_fault <= 1.02 * level.value
    assert proofs == 4


def test_stability_in_probability():
    _, found = analysed(CIRCLE, dx="(y - x + x^3)*dt + 0.5*y*dW", dy="(-x - y)*dt + x*dW")
    assert found["stability"]["status"] == "proved"
    assert "asymptotically stable: LV ≤ 0 for V < 0.5" in found["stability"]["text"]
    _, found = analysed("x^2", start=(1,), dx="-x*dt + 1.5*x*dW")
    assert found["stability"]["status"] == "fails"
    _, found = analysed("x^2", start=(1,), dx="-x*dt + dW")
    assert (found["stability"]["status"], found["stability"]["point"]) == ("fails", [0])


@pytest.mark.parametrize(
    "function, equation, status",
    [
        ("x + x^-0.5", "x*(1 - x)*dt + x*dW", "proved"),
        ("x + x^-1.5", "x*(1 - x)*dt + x*dW", "fails"),  # that moment is infinite
        ("x", "x*(1 - x)*dt + 2*x*dW", "fails"),  # blind to extinction
        ("x^2", "-x*dt + dW", "proved"),
        ("log(1 + x^2)", "-x/(1 + x^2)*dt + dW", "fails"),  # LV tends to zero
        ("x^2", "(-x + 1e-9*x^3)*dt + dW", "fails"),
    ],
)
def test_the_condition_for_a_stationary_law(function, equation, status):
    found = analysed(function, start=(1,), dx=equation)[1]["stationary_law"]
    assert found["status"] == status
    assert (found["point"] is None) == (status == "proved")
