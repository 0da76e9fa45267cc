"""What a problem means: events, Stratonovich noise, delays, and copies of it."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import sympy

from fpsolve import InputError, Problem
from fpsolve._model.problem import TIME
from fpsolve._model.quantities import Average, moments, scales
from fpsolve._model.symbolic.calculus import derivative, generator
from fpsolve._model.symbolic.evaluate import constant_value, vectorised

CASES = sorted((Path(__file__).parents[1] / "cases").glob("*.toml"))


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_copies_mean_the_same(path):
    problem = Problem.from_file(path)
    original, problem = problem, problem.replace(**{problem.states[0]: 1 / 3})
    assert problem != original
    assert Problem.from_toml(problem.to_toml()) == problem
    assert pickle.loads(pickle.dumps(problem)) == problem


def test_file_and_keywords_agree():
    problem = Problem(
        title="Logistic growth in a noisy environment",
        dx="x*(a - b*x)*dt + sigma*x*dW",
        parameters={"a": 0.6, "b": 1, "sigma": "2/5"},
        start={"x": 0.5},
        observables={"scarce": "x < 0.2"},
    )
    assert problem == Problem.from_file(CASES[0].with_name("logistic.toml"))


def test_titles_and_names_stay_text():
    text = '"""\\ <b>$x$</b> \'; = # ✓'
    problem = Problem(title=text + "\n\x1b", dx="dW", start={"x": 0}, exits={text: "x > 1"})
    assert Problem.from_toml(problem.to_toml()) == problem


def test_replace_leaves_the_original():
    problem = Problem(dx="-b*x*dt + dW", parameters={"a": 1, "b": "2*a"}, start={"x": "a + b"})
    changed = problem.replace(a="1/2")
    assert (problem.start["x"], changed.start["x"], changed.replace(x=7).replace(a=3).start["x"]) == (
        3,
        1.5,
        7,
    )
    assert vectorised(changed, changed.drift)([1.0]) == -1
    with pytest.raises(AttributeError):
        problem.title = "other"
    with pytest.raises(TypeError):
        problem.parameters["a"] = 2
    for bad in ({"A": 1}, {"a": float("nan")}, {"a": "x"}, {"a": None}, {"a": True}, {"a": 10**400}):
        with pytest.raises(InputError):
            problem.replace(**bad)


def test_with_tables_keeps_the_rest():
    problem = Problem(dx="a*dW", parameters={"a": 1}, start={"x": 0}, exits={"low": "x < -1"}).replace(a=2)
    other = problem.with_tables(exits={"high": problem.symbols[0] >= 3})
    assert (other.exit_names, other.parameters, problem.exit_names) == (("high",), {"a": 2}, ("low",))


def test_states_follow_the_start_and_may_be_named_like_noises():
    problem = Problem(dW="B*dt + dW1", dB="dt", start={"B": 1, "W": 2})
    assert problem.states == ("B", "W")
    assert problem.drift == (1, problem.symbols[0])
    assert problem.noise.tolist() == [[0], [1]]


def test_events_add_to_equations_and_stay_ito():
    problem = Problem(
        calculus="stratonovich",
        dS="S*dW",
        events={"infection": {"rate": "2*S*I", "change": {"S": -1, "I": 3}}},
        start={"S": 5, "I": 7},
    )
    values = vectorised(problem, [*problem.drift, *problem.covariance, *(problem.noise * problem.noise.T)])
    np.testing.assert_allclose(values([5, 7]), [2.5 - 70, 210, *[25 + 70, -210, -210, 630] * 2])


def test_stratonovich_rotation_keeps_the_radius():
    problem = Problem(calculus="Stratonovich", dx="-y*dW", dy="x*dW", start={"x": 1, "y": 0})
    x, y = problem.symbols
    assert problem.drift == (-x / 2, -y / 2)
    assert sympy.expand(generator(problem, x**2 + y**2)) == 0


def test_definitions_come_in_any_order_and_may_hold_noise():
    definitions = {"mixed": "rho*dW1 + rest*dW2", "rest": "sqrt(1 - rho^2)"}
    problem = Problem(
        dx="dW1", dy="mixed", definitions=definitions, parameters={"rho": 0.6}, start={"x": 0, "y": 0}
    )
    np.testing.assert_allclose(vectorised(problem, problem.covariance)([0, 0]), [1, 0.6, 0.6, 1])


def test_delays_and_history():
    problem = Problem(
        dx="(x(t - tau) + 2*x(-tau + t) + y(t - 1/2))*dt",
        dy="x(t - 2*tau)*dW",
        parameters={"tau": 1.5},
        start={"x": 1, "y": 4},
        history={"x": "cos(tau*t)"},
    )
    lags = [(delay.state, constant_value(delay.lag, problem.parameters)) for delay in problem.delays]
    assert lags == [(0, 1.5), (1, 0.5), (0, 3)]
    assert not problem.depends_on_time
    assert vectorised(problem, problem.drift[:1])([0, 0, 10, 1, 0]) == 31
    assert problem.history["x"].has(TIME) and float(problem.replace(y=5).history["y"]) == 5


@pytest.mark.parametrize(
    "text",
    ["|log(x)|*y", "max(x, y^2, 1)", "min(x*y, 2)", "x^y", "where(x > 1, x^3, sin(x))", "atan2(y, x)*erf(x)"],
)
def test_derivative_matches_differences(text):
    problem = Problem(dx="dW", dy="dt", start={"x": 1, "y": 1})
    f, points = problem.formula(text), np.random.default_rng(0).uniform(0.2, 3, (50, 2))
    for x, step in zip(problem.symbols, 1e-6 * np.eye(2), strict=True):
        both = vectorised(problem, [f, derivative(f, x)])
        slope = (both(points + step) - both(points - step))[:, 0] / 2e-6
        np.testing.assert_allclose(both(points)[:, 1], slope, rtol=1e-6, atol=1e-8)


def test_tolerance_scales():
    problem = Problem(dx="dW1", dy="dW2", start={"x": 0, "y": 0}, observables={"low": "x < 0", "odd": "x"})
    values = dict(zip(moments(problem), [0.1, -5, 4, 9, 0, 0, 0], strict=True))
    names = ["mean[x]", "mean[y]", "var[x]", "var[y]", "cov[x,y]", "mean[low]", "mean[odd]"]
    assert [quantity.name for quantity in values] == names
    assert list(scales(values, {Average("odd"): 1.5}, floor=0.1).values()) == [2, 5, 4, 9, 6, 0.1, 1.5]
