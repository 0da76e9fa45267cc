"""The floor of a probability's tolerance, in the finite elements."""

import pytest
from scipy import special, stats

import fpsolve
from fpsolve import Problem

NORMAL = {"dx": "-x*dt + sqrt(2)*dW", "start": {"x": 0}}


@pytest.mark.parametrize(
    "question, tables, name, exact",
    [
        (fpsolve.density, {"observables": {"far": "x >= 9"}}, "mean[far]", stats.norm.sf(9)),
        (
            fpsolve.exit,
            {"exits": {"near": "x <= -1", "far": "x >= 10"}},
            "probability[far]",
            special.erfi(0.5**0.5) / special.erfi([0.5**0.5, 50**0.5]).sum(),
        ),
    ],
)
def test_a_low_floor_gives_the_digits_of_a_tiny_probability(question, tables, name, exact):
    usual, low = (question(Problem(**NORMAL, **tables), floor=floor)[name] for floor in (None, 1e-30))
    assert abs(low.value - exact) <= low.error <= 1e-4 * exact < usual.error


def test_a_low_floor_binds_the_shares_of_exits_in_time():
    problem = Problem(dx="dW", start={"x": 0}, exits={"far": "x >= 4.5"})
    usual, low = (fpsolve.evolve(problem, until=1, tol=1e-2, floor=floor) for floor in (None, 1e-9))
    found, exact = low["probability[far]"], 2 * stats.norm.sf(4.5)
    assert abs(found.value - exact) <= found.error <= 1e-2 * exact
    assert found.error < usual["probability[far]"].error
