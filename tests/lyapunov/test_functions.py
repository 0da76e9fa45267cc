import numpy as np
import pytest
import sympy as sp
from scipy.linalg import solve_continuous_lyapunov

import fpsolve
from fpsolve import InputError, Problem

MODELS = fpsolve.examples()


def in_numbers(problem, formula):
    values = map(sp.nsimplify, problem.parameters.values())
    return formula.subs(zip(problem.parameter_symbols, values, strict=True))


def test_the_generator_of_a_monomial_is_gards_formula():
    problem = MODELS["gard"]
    printed = problem.formula("V1*(a - b*x + alpha*k - h*(y + alpha*m*x) + alpha*(alpha + 1)*g2^2/2)")
    assert sp.simplify(fpsolve.generator(problem, "V1") - printed) == 0


def test_volterras_weights_cancel_predator_and_prey():
    problem = MODELS["logistic_prey"].replace(b=0.3, d=2, sigma=0)
    rate = fpsolve.generator(problem, fpsolve.lyapunov_function(problem, "volterra"))
    x = problem.symbols[0]
    assert sp.simplify(in_numbers(problem, rate) + (x - sp.Rational(1, 4)) ** 2 / 2) == 0


def test_volterras_weights_are_searched_for_around_a_loop():
    problem = Problem(
        dx="x*(11.01 - x - 10*y - 0.01*z)*dt",
        dy="y*(1.001 - 0.001*x - y)*dt + y*10*(1 - z)*dt",
        dz="z*(1.000001 - z - 0.000001*y)*dt + z*0.001*(1 - x)*dt",
        start={"x": 2, "y": 2, "z": 2},
    )
    result = fpsolve.stability(problem, functions={"V": "volterra"})
    assert result["attraction_level[V]"].value == np.inf


def test_volterras_function_takes_a_state_with_an_inflow():
    problem = Problem(dS="(1 - S - 2*S*I)*dt + 0.1*S*dW", dI="I*(2*S - 0.5)*dt", start={"S": 1, "I": 0.1})
    result = fpsolve.stability(problem, functions={"V": "volterra"})
    found = result.details["functions"]["V"]
    assert found["minimum"] == pytest.approx([0.25, 1.5])
    assert (result["attraction_level[V]"].value, found["attraction"]["status"]) == (np.inf, "proved")


def test_the_quadratic_functions_solve_their_equations():
    problem = Problem(dx="y*dt", dy="(-2*x - y)*dt + s*x*dW", parameters={"s": 0.8}, start={"x": 1, "y": 0})
    x, y = problem.symbols
    form = np.array(sp.hessian(fpsolve.lyapunov_function(problem, "quadratic"), (x, y)), dtype=float) / 2
    assert form == pytest.approx(solve_continuous_lyapunov(np.array([[0, -2], [1, -1]]), -np.eye(2)))
    rate = in_numbers(
        problem, fpsolve.generator(problem, fpsolve.lyapunov_function(problem, "noisy_quadratic"))
    )
    assert np.array(sp.hessian(rate, (x, y)), dtype=float) == pytest.approx(-2 * np.eye(2), abs=1e-10)
    with pytest.raises(InputError, match="not stable in mean square"):
        fpsolve.lyapunov_function(problem.replace(s=3), "noisy_quadratic")


def test_the_sum_of_powers_proves_that_a_stationary_law_exists():
    result = fpsolve.stability(MODELS["crowley_martin"], functions={"V": "power_sum"})
    assert result.details["functions"]["V"]["stationary_law"]["status"] == "proved"


@pytest.mark.parametrize("kind", ["volterra", "quadratic", "noisy_quadratic", "monomial", "power_sum"])
def test_each_kind_bounds_a_domain(kind):
    problem = Problem(dx="x*(1 - x)*dt + 0.5*x*dW", start={"x": 1})
    function = fpsolve.lyapunov_function(problem, kind)
    edge = function >= function.subs(problem.symbols[0], sp.Rational(3, 2))
    ends = [sp.nsolve(edge.lhs - edge.rhs, (1e-3, 0.75), solver="bisect")] if kind != "monomial" else []
    plain = " or ".join(["x >= 1.5", *(f"x <= {end}" for end in ends)])
    for ask, table, name in ((fpsolve.exit, "exits", "mean_time"), (fpsolve.density, "walls", "mean[x]")):
        values = [
            ask(problem.with_tables(**{table: {"edge": e}}), tol=1e-6)[name].value for e in (edge, plain)
        ]
        assert values[0] == pytest.approx(values[1], rel=3e-6)


@pytest.mark.parametrize(
    "kind, keywords, words",
    [
        ("energy", {}, "Choose from"),
        ("volterra", {}, "keep their sign"),
        ("power_sum", {}, "keep their sign"),
        ("quadratic", {"gamma": 1}, "no meaning"),
        ("quadratic", {}, "none was found"),
        ("monomial", {"powers": {"q": 1}}, "not a state"),
        ("monomial", {"powers": {"x": float("nan")}}, "not a finite number"),
    ],
)
def test_refusals(kind, keywords, words):
    with pytest.raises(InputError, match=words):
        fpsolve.lyapunov_function(Problem(dx="dt + dW", start={"x": 1}), kind, **keywords)
