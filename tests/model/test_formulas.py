"""Formulas as they are typed or pasted, and the refusal of what is ambiguous."""

import math
import re

import numpy as np
import pytest
import sympy

from fpsolve import InputError, Problem
from fpsolve._model.symbolic.evaluate import vectorised

PARAMETERS = {"a": 2.0, "sigma": 0.5, "alpha_1": 3.0, "mu": 0.25, "lambda": 4.0, "k2": 5.0}
PLANE = Problem(dx="dW1", dy="dW2", start={"x": 0.7, "y": 1.3}, parameters=PARAMETERS)
X, Y = 0.7, 1.3


def value(text):
    return vectorised(PLANE, [PLANE.formula(text)])([X, Y])[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(X**2)),
        ("2^3^2", 512),
        ("2**-x", 2**-X),
        ("1/2*x", X / 2),
        ("x/y/a", X / Y / 2),
        ("x - y - a", X - Y - 2),
        ("x*-y", -X * Y),
        ("1e-3 + 1.E2 + .5", 100.501),
        ("a − x – y", 2 - X - Y),
        ("a × x · y ⋅ 2 ÷ 4", X * Y),
        ("√x*y + √(x + y)", math.sqrt(X) * Y + math.sqrt(2)),
        ("x² + y³ + x⁻¹ + y¹⁰", X**2 + Y**3 + 1 / X + Y**10),
        ("1.5×10⁻³", 1.5e-3),
        ("xᵃ/y + e⁻ˣ*2", X**2 / Y + 2 * math.exp(-X)),
        ("（1 − x）*2", 2 - 2 * X),
        ("½*σ²", 0.125),
        ("α₁ + α_{1} + μ + \u00b5 + λ + k₂", 15.5),
        ("𝑥 + 𝜎", X + 0.5),
        ("x_t + y(t) + x_{t}", 2 * X + Y),
        ("x\u00a0+\u2009y\u200b\n+ 1", 3),
        ("ln(y) + log(y) + log10(100) + log2(8)", 2 * math.log(Y) + 5),
        ("e^(-x) + e^{y}", math.exp(-X) + math.exp(Y)),
        ("[x + {y - 1}]*2", 2),
        ("|x - y| + ||x| - 2|", 0.6 + 1.3),
        ("min(x, y, a) + max(x,0)", 2 * X),
        ("cos(pi) + cos(π)", -2),
        ("atan2(y, x) + arctan(x) + erf(x)", math.atan2(Y, X) + math.atan(X) + math.erf(X)),
        ("where(x > y, 1, 2) + 10*(x < y) + heaviside(-x)", 12),
        ("0.5 < x < 1", 1),
        ("0 ≤ x ≤ 0.5", 0),
        ("x ≥ 1 or y > 1 and not x < 0", 1),
        ("(x > 1) | (y > 1) & ~(x > 0)", 0),
        ("|x| > 1 || |y| > 1", 1),
    ],
)
def test_value(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    "name", ["gamma", "beta", "S", "I", "E", "N", "O", "σ", "lambda", "pi", "exp", "e", "dWx"]
)
def test_any_identifier_is_the_users(name):
    problem = Problem(dx=f"{name}^2*dt + dW", parameters={name: 3}, start={"x": 0})
    assert vectorised(problem, problem.drift)([0.0]) == 9


@pytest.mark.parametrize(
    ("first", "second", "shared"),
    [
        ("dW", "dW_t", True),
        ("dW(t)", "dWₜ", True),
        ("dW1", "dW₁", True),
        ("dB1", "dB1_t", True),
        ("dB1", "dB2", False),
        ("dW", "dB", False),
    ],
)
def test_one_name_is_one_noise(first, second, shared):
    problem = Problem(dx=first, dy=f"2*{second}", start={"x": 0, "y": 0})
    assert problem.covariance.tolist() == [[1, 2 * shared], [2 * shared, 4]]


@pytest.mark.parametrize(
    ("equation", "says"),
    [
        ("2x*dt", "'2*x*dt'"),
        ("xy*dt", "'x*y'"),
        ("σx*dW", "'sigma*x'"),
        ("xdt", "'x*dt'"),
        ("a(1 - x)*dt", "'a*(1 - x)'"),
        ("x(1 - x)*dt", "'x*(1 - x)'"),
        ("ax(1 - x)*dt", "'a*x*(1 - x)'"),
        ("(1 - x)(1 + x) dt + σ dW", "'(1 - x)*(1 + x)*dt + σ*dW'"),
        ("0,5*x*dt", "'0.5'"),
        ("exp(0,5*x)*dt", "decimal comma"),
        ("min(x, 0,5)*dt", "decimal comma"),
        ("a - x*dt", "'a' has neither dt nor dW"),
        ("a*x", "'(a*x)*dt'"),
        ("x*dW^2", "for dW squared write dt"),
        ("dW²", "not linear"),
        ("dW*dW", "not linear"),
        ("dt*dW", "not linear"),
        ("x/dt", "not linear"),
        ("sqrt(dt)", "not linear"),
        ("sigam*dW", "Did you mean 'sigma'"),
        ("X*dt", "Did you mean 'x'"),
        ("x*dw", "'dW'"),
        ("sqr(x)*dt", "Did you mean 'sqrt'"),
        ("sin x*dt", "sin(...)"),
        ("(x*dt", "not closed"),
        ("x*dt)", "out of place"),
        ("x*dt +", "stops short"),
        ("", "empty"),
        ("x ∘ dW", "stratonovich"),
        ("\\nabla*dW", "LaTeX"),
        ("dy", "change of a state"),
        ("dW1 + dW_1", "one noise or two"),
        ("x(t - y)*dt", "not constant"),
        ("x(t + 1)*dt", "future"),
        ("(x == 1)*dt", "<, <=, > or >="),
        ("(0 < x > 1)*dt", "mixes"),
        ("x/0*dt", "divides by zero"),
        ("log(-1)*dt", "not a finite real number"),
        ("(-8)^(1/3)*dt", "not a finite real number"),
        ("__import__('os').getcwd()", "no meaning"),
        ("x.real*dt", "no meaning"),
        ("x²⁺¹*dt", "x^(n - 1)"),
        ("x²ᵃ*dt", "x^(n - 1)"),
        ("1 000*dt", "not one number"),
        ("1 1/2*dt", "not one number"),
        ("2½*dt", "not one number"),
        ("1d-3*dt", "not one number"),
        ("1.000,5*dt", "'1000.5'"),
        ("σ²/2a*dt", "under one '/'"),
        ("sin²(x)*dt", "sin(...)^2"),
        ("Sqrt[x]*dt", "sqrt(...)"),
        ("x*d t", "Write dt"),
        ("dW_{1,t}", "dW1, dW2"),
        ("dW^1_t", "dW1, dW2"),
        ("x*dZ", "begins with dW"),
        ("dx = dW", "repeats the key"),
    ],
)
def test_refusal_names_the_key_and_the_remedy(equation, says):
    with pytest.raises(InputError, match=re.escape(says)) as refusal:
        Problem(dx=equation, dy="dt", start={"x": 1, "y": 1}, parameters=PARAMETERS)
    assert "[equations]" in str(refusal.value) or "future" in says


def test_sympy_expressions_serve_as_formulas():
    x, e, dt, dw = sympy.symbols("x E dt dW")
    drift = sympy.Piecewise(
        (sympy.E * e, x < 0), (sympy.Max(x, 1) ** sympy.Rational(1, 3) + 0.1 + 2e-17, True)
    )
    problem = Problem(
        equations={sympy.Symbol("dx"): drift * dt + sympy.Abs(x) * sympy.pi * dw},
        parameters={e: sympy.Rational(1, 2)},
        start={x: np.float32(1)},
        exits={"out": (x > 9) | ~(x > -9)},
    )
    values = vectorised(problem, [*problem.drift, *problem.noise, problem.exits["out"]])([[-10.0], [8.0]])
    np.testing.assert_allclose(values, [[math.e / 2, 10 * math.pi, 1], [2.1, 8 * math.pi, 0]], rtol=1e-15)


def test_undefined_values_are_nan_without_warnings(recwarn):
    function = vectorised(PLANE, [PLANE.formula(f) for f in ("sqrt(x)", "log(x) > 0", "1/y", "a*t")])
    values = function(np.tile([-1.0, 0.0], (3, 5000, 1)), t=np.arange(5000))
    np.testing.assert_array_equal(values[2, 4999], [np.nan, 0, np.inf, 9998])
    assert not recwarn
