"""Coefficients that overflow, underflow or round off where no path goes must not decide the answer."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.linalg import solve_continuous_lyapunov

import fpsolve
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.flow.streamlines import followed
from fpsolve._dynamics.generator import Generator
from fpsolve._dynamics.survey import Survey
from fpsolve._pde.problems.preview import first_discretisation
from fpsolve._settings import Settings


def covers(result, name, truth):
    return abs(result[name].value - truth) <= result[name].error


def test_a_tail_that_falls_as_a_double_exponential_gets_a_near_box():
    """x and sinh y have the density exp(-x^4/4 - sinh(y)^2/2), and a flow that turns along its contours."""
    problem = fpsolve.Problem(
        calculus="stratonovich",
        dx="(-x^3 + 0.1*sinh(y))*dt + sqrt(2)*dW1",
        dy="(-sinh(y) - 0.1*x^3)/cosh(y)*dt + sqrt(2)/cosh(y)*dW2",
        start={"x": 1, "y": 1},
        observables={"f": "sinh(y)^2", "g": "x^4"},
    )
    box = first_discretisation(problem, Settings(MPI.COMM_SELF, tol=1e-4)).box
    assert np.abs(box.bounds).max() < 8
    result = fpsolve.density(problem, tol=1e-4)
    assert result.status == 0 and covers(result, "mean[f]", 1) and covers(result, "mean[g]", 1)


def test_one_noise_reaches_both_states_of_a_linear_model_in_steep_coordinates():
    """In x and sinh(u) the model is linear, with a single noise."""
    problem = fpsolve.Problem(
        definitions={"u": "y + x^2/4", "b": "-1.361 + 0.17*x + 0.86*sinh(u)"},
        dx="b*dt + 0.1*dW",
        dy="(-0.0025 - x*b/2 + (3.3095 - 0.92*x - 1.51*sinh(u))/cosh(u) - sinh(u)/cosh(u)^3/32)*dt"
        " + (0.25/cosh(u) - 0.05*x)*dW",
        start={"x": 2.02, "y": -2.5},
    )
    noise = np.array([0.1, 0.25])
    covariance = solve_continuous_lyapunov([[0.17, 0.86], [-0.92, -1.51]], -np.outer(noise, noise))
    result = fpsolve.density(problem, tol=1e-3)
    assert result.status == 0 and covers(result, "var[x]", covariance[0, 0])


@pytest.mark.parametrize("method", ["pde", "paths"])
@pytest.mark.parametrize("condition", ["u <= 0", "x <= 1.3*K", "x^2 <= 1.69*K^2", "u/(2 + tanh(y)) <= 0"])
def test_rounding_carries_no_path_to_an_end_that_it_only_tends_to(condition, method):
    problem = fpsolve.Problem(
        definitions={"u": "x/K - 1.3"},
        parameters={"K": 3.7e6},
        dx="K*(-u^2*(2 + tanh(y))*dt + 0.6*u*dW1)",
        dy="-(y + tanh(u))*dt + dW2",
        start={"x": "3*K", "y": 1},
        exits={"gone": condition},
    )
    result = fpsolve.exit(problem, method=method)
    assert (result.status, result["mean_time"].value, result["probability[gone]"].value) == (0, np.inf, 0)


@pytest.mark.parametrize("condition", ["x/(x + y) <= 0", "x/(1 + y^2) <= 0", "x/(-1 - y^2) >= 0"])
def test_a_share_is_zero_when_its_state_is(condition):
    def mean_time(gone):
        problem = fpsolve.Problem(
            dx="-x*y*dt + sqrt(x)*dW1",
            dy="y*(1 - y)*dt + 0.3*y*dW2",
            start={"x": 1, "y": 1},
            exits={"gone": gone},
        )
        return fpsolve.exit(problem, tol=1e-3)["mean_time"]

    share, plain = mean_time(condition), mean_time("x <= 0")
    assert abs(share.value - plain.value) <= share.error + plain.error < 1e-2


@pytest.mark.parametrize("unknowns", [13_000, 30_000])
def test_a_box_too_wide_for_its_mesh_gives_no_false_bar(unknowns):
    """x is a martingale, and its logarithm all but stops on the way down."""
    problem = fpsolve.Problem(
        dx="0.33*x^1.5*dW1",
        dy="(1.3*tanh(x) - 0.94*y)*dt - 0.27*dW1 + 1.2*dW2",
        start={"x": 0.14, "y": 0.39},
        exits={"high": "x >= 1.84"},
    )
    assert covers(fpsolve.exit(problem, tol=1e-4, max_unknowns=unknowns), "probability[high]", 0.14 / 1.84)


def test_a_fast_rotation_that_swings_far_out_is_no_escape():
    """In y and sinh x the radius is that of an Ornstein-Uhlenbeck process, whatever the rotation."""
    problem = fpsolve.Problem(
        definitions={"w": "sinh(x)", "turn": "0.46*(y^2 + w^2)"},
        dx="(-0.4*w + turn*y - 0.1922*w/cosh(x)^2)/cosh(x)*dt + 0.62/cosh(x)*dW2",
        dy="(-0.4*y - turn*w)*dt + 0.62*dW1",
        start={"x": -0.36, "y": -0.5},
        exits={"low": "y^2 + w^2 <= 0.17"},
    )
    # T' = 1 / (0.4 r)
    truth = np.log((np.sinh(0.36) ** 2 + 0.25) / 0.17) / 0.8
    result = fpsolve.exit(problem, tol=1e-2)
    assert result.status == 0 and covers(result, "mean_time", truth)


@pytest.mark.parametrize(
    ("dx", "dy", "origin", "leaves"),
    [
        ("-x + (x/300)^9", "x - y", (1e3, 0), True),
        ("-x + (x/300)^9", "x - y", (500, 0), False),
        ("-x - x^3", "x^6 - y", (1e3, 0), False),
    ],
)
def test_accurate_steps_tell_an_escape_from_an_excursion(dx, dy, origin, leaves):
    problem = fpsolve.Problem(dx=f"({dx})*dt + dW1", dy=f"({dy})*dt + dW2", start={"x": 0, "y": 0})
    assert followed(Generator(problem), np.array(origin, float), np.zeros(2), np.ones(2))[0] is leaves


@pytest.mark.parametrize("push", ["(x/10)^2", "(x/30)^5", "(x/300)^9"])
def test_a_blow_up_behind_a_high_barrier_leaves_no_density(push):
    problem = fpsolve.Problem(
        dx=f"({push} - x - 0.1*y)*dt + dW1", dy="(x - y)*dt + dW2", start={"x": 0, "y": 0}
    )
    with pytest.raises(fpsolve.DoesNotExistError, match="x escapes"):
        fpsolve.density(problem)


@pytest.mark.parametrize(("growth", "exists"), [("x^2/100", False), ("x^3/1e4 - x^4/1e9", True)])
def test_a_species_that_explodes_beyond_a_threshold_has_no_density(growth, exists):
    problem = fpsolve.Problem(
        dx=f"x*(1 - x + {growth} - 0.1*y)*dt + 0.2*x*dW1",
        dy="y*(1 - y + 0.1*x/(1 + x))*dt + 0.2*y*dW2",
        start={"x": 1, "y": 1},
    )
    assert (Survey.of(Region(Generator(problem), with_exits=False)).escape is None) == exists


@pytest.mark.parametrize("shear", [0.37, 0.6])
def test_an_excursion_beyond_floating_point_is_no_escape(shear):
    """Far out v² + log x is conserved, so from v = -30 the flow returns only from e^900."""
    problem = fpsolve.Problem(
        definitions={"v": f"{shear}*sqrt(1 + x^2) - y", "b": "-2*x - 0.17*v*(1 + x^2)"},
        dx="b*dt + dW1",
        dy=f"({shear}*x*b/sqrt(1 + x^2) + 2*v - 0.085*x)*dt + dW2",
        start={"x": 0.6, "y": 2.7},
    )
    assert Survey.of(Region(Generator(problem), with_exits=False)).escape is None
