import numpy as np
import pytest

import fpsolve
from fpsolve import Problem

SIGN = "LV has one sign"


def hypotheses(result):
    return result.details["gard"]


def test_the_first_example_has_the_papers_constant_and_bound():
    result = fpsolve.stability(fpsolve.examples()["brownian"].replace(r=0.3, x=0.6), tol=1e-6)
    c = 0.3 * 0.7 / 2
    exact = {"best_constant[V]": c, "time_bound[V]": 0.6**0.3 / c, "probability[top]": 0.6}
    exact["probability_bound[V,top]"] = 0.6**0.3 - c * 0.24
    for name, value in exact.items():
        assert abs(result[name].value - value) <= result[name].error + 1e-14 <= 1e-6 * value
    assert result["best_constant[V]"].value <= c


def test_a_rate_that_depends_on_the_function_alone():
    problem = Problem(
        dx="dW1",
        dy="dW2",
        start={"x": 1.5, "y": 0},
        definitions={"R": "sqrt(x^2 + y^2)"},
        exits={"inner": "R <= 1", "outer": "R >= 2"},
    )
    result = fpsolve.stability(problem)
    assert result.status == 0
    assert 0 <= 0.25 - result["best_constant[R]"].value <= result["best_constant[R]"].error  # LR = 1/(2 R)


def test_no_bound_where_the_domain_holds_the_equilibrium():
    problem = fpsolve.examples()["gard"]
    result = fpsolve.stability(problem)
    assert not any("bound" in name for name in result)
    for name in ("V1", "V2"):
        found = hypotheses(result)[name][SIGN]
        rate = fpsolve.generator(problem, name).subs(
            zip(problem.parameter_symbols, problem.parameters.values(), strict=True)
        )
        signs = [rate.subs(zip(problem.symbols, at, strict=True)) for at in (found["point"], (0.7, 1.1))]
        assert found["status"] == "fails" and signs[0] * signs[1] < 0


@pytest.mark.parametrize(
    "tables, words",
    [
        ({"exits": {"out": "x >= 1"}}, "infinity"),
        ({"exits": {"out": "abs(x) >= 1"}, "walls": {"w": "x <= -0.5"}}, "wall"),
        ({"exits": {"out": "abs(x) >= 1"}, "lyapunov": {"V": "x - abs(x - 0.5)"}}, "kink"),
        ({"exits": {"out": "abs(x) >= 1"}, "lyapunov": {"V": "1/(x - 0.3)^2"}}, "not finite"),
    ],
)
def test_a_broken_hypothesis_is_named_and_gives_no_bound(tables, words):
    result = fpsolve.stability(Problem(dx="dt + dW", start={"x": 0}, **tables))
    assert not any("bound" in name for name in result)
    failures = [
        f["text"] for each in hypotheses(result).values() for f in each.values() if f["status"] == "fails"
    ]
    assert any(words in text for text in failures)


def test_an_absorbing_zero_that_is_no_exit_gives_no_bound():
    events = {"up": {"rate": "n", "change": {"n": 1}}, "down": {"rate": "n", "change": {"n": -1}}}
    problem = Problem(events=events, start={"n": 3}, exits={"many": "n >= 9"}, lyapunov={"V": "sqrt(n)"})
    assert not any("bound" in name for name in fpsolve.stability(problem))


def random_model(random, kind):
    a, b, c, d = np.round(random.uniform(0.2, 1, 4), 2)
    if kind == 0:
        return Problem(
            dx=f"({2 * a - 1} + {b / 2}*sin(3*x))*dt + {c}*sqrt(1 + x^2)*dW",
            start={"x": d / 2},
            exits={"left": "x <= 0", "right": "x >= 1"},
            lyapunov={"up": "exp(4*x)", "down": "exp(-4*x)", "cap": "x*(1 - x)"},
        )
    if kind == 1:
        return Problem(
            dx=f"({a}*y - {b / 4}*x)*dt + {c + 0.5}*dW1",
            dy=f"-{a}*x*dt + {d}*dW2 + 0.2*x*dW1",
            start={"x": 0.6, "y": 0.1},
            exits={"inner": "x^2 + y^2 <= 0.09", "outer": "x^2 + y^2 >= 1"},
        )
    return fpsolve.examples()["gard"].replace(a=1 + a, g1=b, g2=c, alpha=d, eta2=0.01, mu2=0.1, x=0.15, y=0.1)


@pytest.mark.parametrize("kind, models", [(0, 5), (1, 2), (2, 2)])
def test_no_exact_value_lies_outside_the_bounds(kind, models):
    random, compared = np.random.default_rng(kind), 0
    for _ in range(models):
        problem = random_model(random, kind)
        result = fpsolve.stability(problem, tol=1e-3)
        for name, bound in result.items():
            if "_bound[" in name:
                exact = result[
                    "mean_time" if name.startswith("time") else f"probability[{name.rpartition(',')[2]}"
                ]
                assert exact.value - exact.error <= bound.value
                compared += 1
    assert compared >= 2 * models
