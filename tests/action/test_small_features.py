"""What lies between the points of a mesh in time, and ends that only seem to arrive."""

import math

import pytest

import fpsolve
from fpsolve import Problem


def least(dx, start, far, **tables):
    exits = {"far": far, **tables.pop("exits", {})}
    return fpsolve.action(Problem(dx=dx, start={"x": start}, exits=exits, **tables))


def assert_covered(result, true):
    assert result.status == 0 and abs(result["action[far]"].value - true) <= result["action[far]"].error


def test_a_threshold_many_decades_away():
    assert_covered(least("-x*log(x)*dt + x*dW", 1, "x >= 1e6"), math.log(1e6) ** 2)


def test_the_drift_does_not_leap_a_barrier():
    zero = math.sqrt(math.log(3))
    barrier = 0.5 * (3 * math.sqrt(math.pi) * math.erf(zero) - 2 * zero)
    assert_covered(least("(1 - 3*exp(-((x - 10)/0.5)^2))*dt + 0.1*dW", 0, "x >= 20"), 200 * barrier)


def test_a_narrow_bump_on_the_way_counts():
    result = least("(-x - 20*exp(-((x - 2.3)/0.005)^2))*dt + dW", 0, "x >= 3")
    assert_covered(result, 9 + 0.2 * math.sqrt(math.pi))


@pytest.mark.parametrize(
    ("dx", "table"), [("-x*dt + dW", "exits"), ("-x*dt + dW", "walls"), ("dt + dW", "exits")]
)
def test_no_way_leads_through_a_thin_obstacle(dx, table):
    result = least(dx, 0, "x >= 2", **{table: {"strip": "1 <= x <= 1.01"}})
    assert not math.isfinite(result["action[far]"].value) and "reach" in result.message
