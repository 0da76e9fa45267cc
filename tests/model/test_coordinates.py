"""Kept signs, log coordinates, and conditions as smooth pieces."""

import numpy as np
import pytest
import sympy

from fpsolve import Problem
from fpsolve._dynamics.boundaries.signs import kept_signs, log_coefficients, stuck_at_zero
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.regions import clauses


def plane(dx, x=0.5):
    return Problem(dx=dx, dy="dW2", start={"x": x, "y": 2.0}, parameters={"a": 1.5, "b": 0.5, "zero": 0})


PROPORTIONAL = [
    "x*(a - x)*dt + b*x*dW",
    "(a*x - x^3)*dt + (x*y + x)*dW1 + x*dW2",
    "x*y/(x + y)*dt",
    "y*(1 - exp(-a*x))*dt + x*dW",
    "(log(1 + x^2) + tanh(x))*dt + sin(x)*dW",
    "(a/(1 + x^2) - a)*dt + (sqrt(1 + x^2) - 1)*dW",
    "x*log(a/abs(x))*dt + x*dW",
    "(zero + x)*dt + abs(x)^a*dW",
    "min(x, 2*x)*dt + sqrt(a*x^2 + x^4)*dW",
    "where(y > 1, x, 0)*dt",
    "x*(1 - x(t - 1))*dt + cos(t)*x*dW",
]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("dx", PROPORTIONAL)
def test_log_coefficients_obey_itos_formula(dx, sign):
    problem = plane(dx, 0.5 * sign)
    assert kept_signs(problem) == (sign, 0)
    drift, noise = log_coefficients(problem)
    logs = vectorised(problem, [drift[0], *noise[0, :]])
    points = np.array([[0.3 * sign, 1.5], [1.7 * sign, 0.5], [5e-6 * sign, 2.0]])
    plain = vectorised(problem, [problem.drift[0], *problem.noise[0, :]])(points) / points[:, :1]
    plain[:, 0] -= (plain[:, 1:] ** 2).sum(axis=1) / 2
    np.testing.assert_allclose(logs(points), plain, rtol=1e-9, atol=1e-9)
    assert np.isfinite(logs([1e-250 * sign, 2.0])).all()


def test_no_cancellation_near_zero():
    problem = plane("y*(1 - exp(-a*x))*dt")
    growth = vectorised(problem, log_coefficients(problem)[0][:1])
    x = np.geomspace(1e-30, 1, 200)
    np.testing.assert_allclose(growth(np.c_[x, 1 + 0 * x])[:, 0], -np.expm1(-1.5 * x) / x, rtol=1e-10)
    assert growth([0.0, 2.0]) == 3


@pytest.mark.parametrize(
    "dx",
    [
        "x*dt + dW",
        "(1e-30 + x)*dt + x*dW",
        "x*dt + sqrt(x)*dW",
        "x*dt + x^b*dW",
        "x*dt + x^0.999*dW",
        "x*(1 - y/x)*dt",
        "-x*log(x)^2*dt",
        "(x + max(y - 5, 0))*dt",
        "-x(t - 1)*dt + x*dW",
        "(y - 2)*dt + x*dW",
        "x/(1 - exp(-x))*dt",
    ],
)
def test_sign_is_not_kept(dx):
    assert kept_signs(plane(dx)) == (0, 0)


def test_kept_signs_follow_the_parameters():
    problem = plane("(zero + x)*dt + x^a*dW")
    changed = [problem, problem.replace(zero=1), problem.replace(a=0.5), problem.replace(x=0)]
    assert [kept_signs(p)[0] for p in changed] == [1, 0, 0, 0]
    assert [stuck_at_zero(p) for p in changed] == [(), (), (), ("x",)]


@pytest.mark.parametrize(
    ("text", "pieces"),
    [
        ("abs(x) >= 1", 2),
        ("abs(x) <= 1", 1),
        ("|x|/a + |y|/b >= 1", 4),
        ("max(|x|, |y|) < 1", 1),
        ("min(x, y) <= -abs(a)", 2),
        ("not (x > 0 and -1 < y < 1)", 3),
        ("|x|^3 + y^2 >= 1", 2),
        ("x*|y| > 0.3", 2),
        ("where(x > 0, y, -y) + sign(y) > 0.5", 4),
        ("(x > 0) + (y > 0) > 1", 1),
        ("a > 2 or x > 1", 1),
    ],
)
def test_clauses_are_smooth_and_describe_the_same_set(text, pieces):
    problem = plane("dW")
    condition, points = problem.formula(text), np.random.default_rng(1).uniform(-2, 2, (2000, 2))
    parts = clauses(condition, problem)
    holds = np.any([(vectorised(problem, part)(points) >= 0).all(axis=1) for part in parts], axis=0)
    np.testing.assert_array_equal(holds, vectorised(problem, [condition])(points)[:, 0])
    assert len(parts) == pieces
    kinks = {
        k for part in parts for g in part for k in g.atoms(sympy.Abs, sympy.Min, sympy.Max, sympy.Piecewise)
    }
    assert not any(kink.has(*problem.symbols) for kink in kinks)
