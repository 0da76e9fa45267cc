"""The classification of boundaries against the textbook's table, and its use by both methods."""

import numpy as np
import pytest

import fpsolve
from fpsolve._dynamics.boundaries.feller import BoundaryKind, boundaries, ends
from fpsolve._dynamics.generator import Generator
from fpsolve._fit.series.line import Line
from fpsolve._paths.kernel.dynamics import clipping

UNREACHABLE, REPELLING, ABSORBING, OPEN, PERMEABLE, _ = BoundaryKind


@pytest.mark.parametrize(
    ("drift", "noise", "kind"),
    [
        ("{d}*(1 - {d})", "{d}", UNREACHABLE),
        ("-{d}^2", "{d}^1.5", UNREACHABLE),
        ("-{d}", "sqrt({d})", ABSORBING),
        ("{d}", "{d}^0.9", ABSORBING),
        ("-sqrt({d})", "{d}", ABSORBING),
        ("-1", "sqrt({d})", ABSORBING),
        ("0.49 - {d}", "sqrt({d})", OPEN),
        ("0.5 - {d}", "sqrt({d})", REPELLING),
        ("1 - {d}", "{d}", REPELLING),
        ("{d}^(2/3) - {d}", "{d}", UNREACHABLE),
        ("-{d}*log({d})^3", "{d}", UNREACHABLE),
        ("{d}*log({d})^3", "{d}", ABSORBING),
        ("{d}*log({d})", "{d}", UNREACHABLE),
        ("0", "{d}^0.999", ABSORBING),
        ("0.49/{d}", "1", OPEN),
        ("0.5/{d}", "1", REPELLING),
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


@pytest.mark.parametrize("b", [0.25, 0.5, 0.75, 1, 1.5])
@pytest.mark.parametrize("a", [-1, -0.5, 0, 0.25, 0.5, 1, 2, 3])
@pytest.mark.parametrize("c", [-2, -0.3, 0.3, 0.5, 2])
def test_zero_is_reached_as_the_table_of_powers_says(a, b, c):
    """For the drift c x^a and the noise x^b, the scale density is exp(-2c ∫ x^(a - 2b))."""
    by_drift, by_noise = c < 0 and a < 1, b < 1 and (a > 2 * b - 1 or 2 * c < 1)
    reached = by_drift if a < 2 * b - 1 else by_noise
    (found,) = boundaries(fpsolve.Problem(dx=f"{c}*x^({a})*dt + x^{b}*dW", start={"x": 1}))[0]
    assert (found.kind not in (UNREACHABLE, REPELLING)) == reached


@pytest.mark.parametrize(("noise", "kind"), [("0.3*y", REPELLING), ("0.3", PERMEABLE)])
def test_a_drift_holds_a_state_only_if_it_does_for_all_that_the_others_can_be(noise, kind):
    problem = fpsolve.Problem(dx="(y - x)*dt + x*dW1", dy=f"(1 - y)*dt + {noise}*dW2", start={"x": 1, "y": 1})
    assert boundaries(problem)[0][0].kind == kind


@pytest.mark.parametrize(("b", "kind"), [(0.25, OPEN), (0.75, ABSORBING)])
def test_a_wall_reflects_only_at_a_regular_boundary(b, kind):
    problem = fpsolve.Problem(dx=f"-x*dt + x^{b}*dW", start={"x": 1}, walls={"floor": "x <= 0"})
    assert ends(problem, 0)[0].kind == kind


@pytest.mark.parametrize("b", ["1/3", "2/7", "1/sqrt(7)"])
def test_exponents_that_cancel_do_so_exactly(b):
    """Stratonovich's noise alone is Brownian motion in another coordinate, which reaches zero."""
    problem = fpsolve.Problem(dx=f"x^({b})*(2 - x)*dW", calculus="stratonovich", start={"x": 1})
    assert ends(problem, 0)[0].kind == OPEN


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
