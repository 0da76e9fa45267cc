"""Leading terms against their limits in many digits."""

import math

import mpmath
import pytest
import sympy as sp

from fpsolve import Problem
from fpsolve._model.asymptotics.expansion import Expansion, approaching, period
from fpsolve._model.asymptotics.series import Indeterminate, Undefined

LINE = Problem(dx="dW", start={"x": 1})
X = LINE.symbols[0]


def series(text, value=0.0, side=-1):
    return Expansion(X, approaching(value, side), {})(LINE.formula(text))


@pytest.mark.parametrize(
    ("text", "value", "side"),
    [
        ("x^(2/3) - x", 0, -1),
        ("(1 - exp(-x))^0.75/tanh(2*x)", 0, -1),
        ("sin(x) - x*cos(x)", 0, 1),
        ("x^x - 1", 0, -1),
        ("sqrt(x*(1 - x))*log(x)", 1, 1),
        ("(x^2 - 4)/(1 + x^2.5)", 2, -1),
        ("max(x - 2, 3*(x - 2)^2) + abs(2 - x)", 2, 1),
        ("sqrt(1 + x^2) + x", -math.inf, -1),
        ("x*(1 - tanh(x))", math.inf, 1),
        ("log(1 + exp(3*x))/x - 2", math.inf, 1),
        ("x^3/(1 + x^2) - x", math.inf, 1),
        ("atan(x)*asinh(x) + sin(x)", -math.inf, -1),
        ("where(x > 5, -2*x, x)", math.inf, 1),
    ],
)
def test_the_leading_term_is_the_limit(text, value, side):
    (e, a, k), coefficient = series(text, value, side).leading
    with mpmath.workdps(3000):
        d = mpmath.mpf(10) ** (-3 if "tanh(x)" in text else -200)
        x = side / d if math.isinf(value) else value - side * d
        exact = sp.lambdify(X, LINE.formula(text), "mpmath")(x)
        ratio = exact / (coefficient * mpmath.exp(-e / d) * d**a * mpmath.log(1 / d) ** -k)
    assert float(ratio) == pytest.approx(1, rel=0.01 if k else 1e-6)


@pytest.mark.parametrize("text", ["x*sin(x)", "exp(x^2)", "log(log(x))", "exp(-x^2)", "x*sin(log(x)) + 1"])
def test_what_oscillates_or_is_outside_the_scale_has_no_leading_term(text):
    with pytest.raises(Indeterminate):
        _ = series(text, math.inf, 1).leading


def test_a_root_is_undefined_on_one_side():
    with pytest.raises(Undefined):
        series("sqrt(x)", 0.0, 1)


def test_only_commensurate_waves_have_a_period():
    assert period([LINE.formula("sin(2*x + 1) + cos(3*x)")], X, {}) == pytest.approx(2 * math.pi)
    assert period([LINE.formula("sin(x) + cos(sqrt(2)*x)")], X, {}) is None
