from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy as sp

from fpsolve import Problem
from fpsolve._intervals.enclosure import enclose
from fpsolve._intervals.interval import Interval

FORMULAS = [
    "x*y - x/y + 1/3",
    "x^2 - y^3 + x^-2 - y^-3",
    "sqrt(x) + y^(-0.37) + x^y",
    "exp(x) - log(y)",
    "sin(x) + cos(y*x)",
    "tan(x) + atan(y)",
    "asin(x) + acos(y)",
    "sinh(x) - cosh(y) + tanh(x/y)",
    "asinh(x) + acosh(y) + atanh(x)",
    "erf(x) + erfc(y)",
    "abs(x) - min(x, y) + max(x, 2*y) + sign(y) + floor(x)",
    "where(x > y and not y >= 1, x, -y) + pi",
]


def parsed(text):
    problem = Problem(dx="dW1", dy="dW2", start={"x": 0, "y": 0})
    return problem.formula(text), problem.symbols


@pytest.mark.parametrize("text", FORMULAS)
def test_a_range_holds_the_value_at_fifty_digits(text):
    formula, symbols = parsed(text)
    random = np.random.default_rng(1)
    points = random.normal(size=(300, 2)) * random.choice([0.3, 1, 8], size=(300, 2))
    widths = random.random((2, 300, 2)) * random.choice([0, 1e-9, 0.1, 3], size=(300, 1))
    ranges = enclose([formula], symbols, Interval(points - widths[0], points + widths[1]))[:, 0]
    function = sp.lambdify(symbols, formula, "mpmath")
    defined = np.flatnonzero(~np.isnan(ranges.lo))
    assert len(defined) > 10
    with mpmath.workdps(50):
        for k in defined:
            assert float(ranges.lo[k]) <= function(*map(mpmath.mpf, points[k])) <= float(ranges.hi[k])
    thin = defined[(widths[:, defined] == 0).all(axis=(0, 2))]
    assert np.median((ranges.hi - ranges.lo)[thin] / (1 + ranges.magnitude[thin])) < 1e-13


def test_rounding_is_outward_where_floats_overflow_and_underflow():
    sizes = [0.0, 5e-324, 1e-200, 0.1, 3.0, 1e200, 1.7e308]
    values = [sign * size for size in sizes for sign in (1, -1)]
    with np.errstate(all="ignore"):
        for a in values:
            for b in values:
                p, q = Interval.point(a), Interval.point(b)
                cases = [(p * q, Fraction(a) * Fraction(b)), (p + q, Fraction(a) + Fraction(b))]
                cases += [(p.whole_power(3), Fraction(a) ** 3)]
                cases += [(q.reciprocal(), 1 / Fraction(b))] if b else []
                for found, exact in cases:
                    assert float(found.lo) <= exact <= float(found.hi)


def test_infinite_boxes_keep_their_signs():
    formula, symbols = parsed("-x^2*y/(1 + y)")
    found = enclose([formula], symbols, Interval(np.array([-np.inf, 0.0]), np.array([np.inf, np.inf])))
    assert (found.lo[0], found.hi[0]) == (-np.inf, 0)


@pytest.mark.parametrize("text", ["log(x)", "sqrt(x)", "0.5 + y*sqrt(x)", "atan2(x, y)"])
def test_what_may_be_undefined_has_no_range(text):
    formula, symbols = parsed(text)
    assert np.isnan(enclose([formula], symbols, Interval(np.array([-1.0, 0]), np.array([1.0, 0]))).hi[0])
