"""Paths at bounds that absorb or repel them: corners, oblique faces, and both sides of Feller's condition."""

import math

import numpy as np
import pytest

import fpsolve
from fpsolve._paths.kernel.dynamics import dynamics_of

ALLELES = {
    "dx": "2*x*(1 - x)*dt + sqrt(x*(1 - x - y))*dW1 + sqrt(x*y)*dW3",
    "dy": "-2*x*y*dt + sqrt(y*(1 - x - y))*dW2 - sqrt(x*y)*dW3",
}


def immigration(first, second, exit):
    equations = {"dx": "(a - x)*dt + sqrt(x)*dW1", "dy": "(b - y)*dt + sqrt(y)*dW2"}
    parameters, start = {"a": first, "b": second}, {"x": 1, "y": 3}
    return fpsolve.Problem(equations=equations, parameters=parameters, start=start, exits={"gone": exit})


@pytest.mark.parametrize("exit", ["x + y <= 0", "x <= 0 and y <= 0"])
@pytest.mark.parametrize(
    ("first", "second"), [(0, 0), (0.3, 0), (0.6, 0), (0.2, 0.2), (0.3, 0.3), (0.1, 0.4)]
)
def test_a_corner_is_an_exit_only_if_the_sum_fails_fellers_condition(first, second, exit):
    dynamics = dynamics_of(immigration(first, second, exit), True)
    assert bool(dynamics.exits) == (first + second < 0.5)
    assert dynamics.resists_exit == (0 < first + second < 0.5)


def test_the_bias_is_of_a_low_order_only_close_to_fellers_condition():
    orders = [dynamics_of(immigration(a, 0, "x + y <= 0"), True).least_order(True) for a in (0.45, 0.495)]
    assert orders == pytest.approx([1, 0.02], abs=1e-6)


def test_paths_stay_on_an_oblique_face_and_in_the_simplex():
    run = fpsolve.simulate(fpsolve.Problem(equations=ALLELES, start={"x": 0.2, "y": 0.3}), until=3, paths=200)
    third = 1 - run.arrays["paths"].sum(axis=2)
    lost = third <= 0
    assert lost[:, -1].mean() > 0.5
    assert (lost[:, 1:] >= lost[:, :-1]).all()
    assert np.median(third[lost]) > -1e-12


def test_a_corner_that_is_no_exit_keeps_its_paths():
    problem = fpsolve.Problem(equations=ALLELES, start={"x": 0.2, "y": 0.3}, exits={"third": "x + y <= 0"})
    result = fpsolve.exit(problem, method="paths", tol=0.3)
    share, truth = result["probability[third]"], (1 - math.expm1(-0.8) / math.expm1(-4)) * 5 / 8
    assert result["mean_time"].value == math.inf
    assert abs(share.value - truth) < share.error < 0.1
