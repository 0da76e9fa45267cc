"""Whatever is given, the outcome is a problem or a refusal."""

import contextlib
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fpsolve import InputError, Problem
from fpsolve._dynamics.boundaries.signs import log_coefficients
from fpsolve._dynamics.domain.checks import check_domain
from fpsolve._model.parse.functions import FUNCTIONS
from fpsolve._model.symbolic.evaluate import vectorised

FUZZ = settings(max_examples=300, derandomize=True, deadline=None, database=None)


def attempt(formula, **tables):
    return Problem(dx=f"({formula})*dt + dW", start={"x": 0.5}, parameters={"a": 2, "z": 0}, **tables)


@pytest.mark.parametrize(
    ("formula", "says"),
    [
        ("9^9^9^9", "exponent"),
        ("(x^1000)^1000", "exponent"),
        ("((9*x)^300)^300", "exponent|range"),
        ("exp(1e300*log(9*x))", "exponent"),
        ("1e999999999", "range"),
        ("1e-999999999", "range"),
        ("9" * 5000, "range"),
        ("*".join(["1e300"] * 3000), "range"),
        ("exp(exp(exp(9)))", "finite"),
        ("(" * 5000 + "x" + ")" * 5000, "nested"),
        ("(" * 10_000 + "x" + ")" * 10_000, "characters"),
        ("-" * 10_000 + "x", "nested"),
        ("x^" * 5000 + "x", "nested"),
        ("not " * 4000 + "x > 0", "nested"),
    ],
    ids=lambda text: text[:20],
)
def test_formula_past_a_limit(formula, says):
    with pytest.raises(InputError, match=says):
        attempt(formula)


@pytest.mark.parametrize("step", ["sin(d{0}) + cos(d{0})", "d{0}*d{0}", "1/(1 + d{0})", "exp(d{0})"])
def test_definitions_that_grow(step):
    definitions = {f"d{k + 1}": step.format(k) for k in range(300)}
    with pytest.raises(InputError, match="limit"):
        attempt("d300", definitions={"d0": "x", **definitions})


@pytest.mark.parametrize(
    "content",
    ["# " + "x" * 2_000_000, "a = " + "[" * 100_000, "a = " + "9" * 100_000, "a." * 400_000 + "a = 1"],
    ids=len,
)
def test_file_past_a_limit(tmp_path, content):
    (tmp_path / "big.toml").write_text(content)
    with pytest.raises(InputError, match="limit|unknown"):
        Problem.from_file(tmp_path / "big.toml")


@pytest.mark.parametrize(
    "condition",
    [
        " + ".join(f"abs(x - {k})" for k in range(40)) + " < 0",
        "abs(1 - " * 20 + "x" + ")" * 20 + " > 9",
        " and ".join(f"(x < {k} or x^2 > {k})" for k in range(60)),
    ],
    ids=len,
)
def test_condition_with_too_many_pieces(condition):
    with pytest.raises(InputError, match=r"\[walls\] w: .*smooth pieces"):
        check_domain(attempt("x", walls={"w": condition}))


def test_formulas_that_are_too_long_together():
    with pytest.raises(InputError, match="together"):
        attempt("x", observables={f"o{k}": "x+" * 5000 + "1" for k in range(30)})


def test_real_use_is_far_below_the_limits():
    states = [f"x{i}" for i in range(40)]
    crowding = " - ".join(f"0.0{i + 1}*{state}" for i, state in enumerate(states))
    equations = {f"d{state}": f"{state}*(1 - {crowding})*dt + 0.1*{state}*dW{state}" for state in states}
    problem = Problem(equations=equations, start=dict.fromkeys(states, 1))
    assert log_coefficients(problem)[1].is_diagonal()
    horner = attempt("1 + x*(" * 20 + "1" + ")" * 20)
    assert vectorised(horner, horner.drift)([0.5]) == 2 - 0.5**20


def test_nested_hyperbolic_functions_do_not_stall_sympy():
    formula, value = "x", 0.5
    for _ in range(12):
        formula, value = f"sqrt(x*sinh({formula}) + 1)", math.sqrt(0.5 * math.sinh(value) + 1)
    problem = attempt(formula)
    assert vectorised(problem, problem.drift)([0.5])[0] == pytest.approx(value)


PIECES = [
    *"xazte0129.,+-*/^()[]|<>=√²⁻½σ₁_ ",
    "dt",
    "dW",
    "1e308",
    " and ",
    "not ",
    *(f"{f}(" for f in FUNCTIONS),
]
UNARY = [name + "({})" for name in FUNCTIONS if name.isalnum() and FUNCTIONS[name].arguments == 1]
BINARY = [f"({{}}) {sign} ({{}})" for sign in "+ - * / ^ < >=".split()]  # noqa: SIM905
BINARY += ["max({}, {})", "min({}, {})", "atan2({}, {})", "where({} > 0, {}, x)", "({} > 1 or not {} < x)"]
FORMULAS = st.recursive(
    st.sampled_from(
        ["x", "x", "x", "a", "z", "t", "0", "1", "-1", "2", "0.5", "0.123456789", "1e300", "999", "pi"]
    ),
    lambda inner: (
        st.builds(str.format, st.sampled_from(UNARY), inner)
        | st.builds(str.format, st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=8,
)


@FUZZ
@given(st.text(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join))
def test_any_text_is_read_or_refused(text):
    with contextlib.suppress(InputError):
        assert attempt(text).noise.shape[0] == 1
    with contextlib.suppress(InputError):
        assert Problem.from_toml(f'{text}\n[start]\nx = {text}\n[equations]\ndx = "dW"').states


@settings(FUZZ, max_examples=100)
@given(FORMULAS, FORMULAS)
def test_any_formula_is_analysed_or_refused(first, second):
    with contextlib.suppress(InputError):
        problem = Problem(
            calculus="stratonovich",
            dx=f"x*({first})*dt + ({second})*dW",
            parameters={"a": 2, "z": 0},
            start={"x": 0.5},
            exits={"out": f"({first}) > 3"},
        )
        drift, noise = log_coefficients(problem)
        assert vectorised(problem, [*drift, *noise])([0.5]).shape == (1 + len(noise),)
        check_domain(problem)


SIGNS = {"+": float.__add__, "-": float.__sub__, "*": float.__mul__, "/": float.__truediv__}
EVALUATED = st.recursive(
    st.sampled_from([("x", 0.5), ("a", 2.0), ("0.3", 0.3), ("7", 7.0)]),
    lambda inner: (
        st.builds(
            lambda s, p, q: (f"({p[0]}) {s} ({q[0]})", SIGNS[s](p[1], q[1])) if abs(q[1]) > 1e-3 else p,
            st.sampled_from(list(SIGNS)),
            inner,
            inner,
        )
        | st.builds(lambda p: (f"sqrt(({p[0]})^2 + 1)", math.hypot(p[1], 1)), inner)
        | st.builds(lambda p: (f"-|{p[0]}|", -abs(p[1])), inner)
    ),
    max_leaves=8,
)


@FUZZ
@given(EVALUATED)
def test_random_formulas_have_their_value(case):
    problem = attempt(case[0])
    assert vectorised(problem, problem.drift)([0.5])[0] == pytest.approx(case[1], rel=1e-9, abs=1e-9)
