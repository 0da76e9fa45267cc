"""The classification of boundaries against the textbook's table, and its use by both methods."""

import numpy as np
import pytest

import fpsolve
from fpsolve._dynamics.boundaries.feller import BoundaryKind, boundaries, ends
from fpsolve._dynamics.generator import Generator
from fpsolve._fit.series.line import Line
from fpsolve._paths.kernel.dynamics import clipping

UNREACHABLE, ABSORBING, OPEN, PERMEABLE, _ = BoundaryKind


@pytest.mark.parametrize(
    ("drift", "noise", "kind"),
    [
        ("{d}*(1 - {d})", "{d}", UNREACHABLE),
        ("-{d}^2", "{d}^1.5", UNREACHABLE),
        ("-{d}", "sqrt({d})", ABSORBING),
        ("{d}", "{d}^0.9", ABSORBING),
        ("-sqrt({d})", "{d}", ABSORBING),
        ("-1", "sqrt({d})", ABSORBING),
        ("1 - {d}", "sqrt({d})", OPEN),
        ("1 - {d}", "{d}", OPEN),
        ("-1", "{d}", PERMEABLE),
    ],
)
@pytest.mark.parametrize(("value", "side"), [(0, -1), (3, -1), (-2, 1)])
def test_kind_depends_on_the_powers_alone_and_not_on_the_place_or_the_side(drift, noise, kind, value, side):
    distance = f"({-side}*(x - {value}))" if value else "x"
    equation = f"{-side}*({drift})*dt + {noise}*dW".format(d=distance)
    (found,) = boundaries(fpsolve.Problem(dx=equation, start={"x": value - side / 2}))[0]
    assert (found.value, found.side, found.kind) == (value, side, kind)


@pytest.mark.parametrize(("a", "b"), [(0.5, 0.5), (1, 0.75), (2, 0.25)])
def test_evidence_has_the_powers(a, b):
    (found,) = boundaries(fpsolve.Problem(dx=f"-3*x^{a}*dt + 2*x^{b}*dW", start={"x": 1}))[0]
    assert (found.drift_power, found.variance_power) == pytest.approx((a, 2 * b))


def test_noise_that_depends_on_another_state_gives_no_boundary():
    problem = fpsolve.Problem(dx="-x*dt + (x + y)*dW1", dy="-y*dt + dW2", start={"x": 1, "y": 1})
    assert boundaries(problem) == ((), ())


def test_both_methods_and_the_likelihood_see_the_same_ends():
    problem = fpsolve.Problem(dx="(3 - x)*dt + sqrt((x - 2)*(5 - x))*dW", start={"x": 3})
    assert [end.value for end in ends(problem, 0)] == [2, 5]
    assert clipping(problem, 0) == Generator(problem).ends[0] == ends(problem, 0)
    axis = Line(problem, np.array([2.5, 3.0, 4.0])).axis
    assert (axis.origin, axis.origin + axis.width) == pytest.approx((2, 5))


def test_likelihood_ends_where_the_noise_only_touches_zero():
    problem = fpsolve.Problem(dx="x*(1 - x)*(1 - 2*x)*dt + x*(1 - x)*dW", start={"x": 0.4})
    axis = Line(problem, np.array([0.3, 0.4, 0.6])).axis
    assert (axis.origin, axis.width) == pytest.approx((0, 1))
