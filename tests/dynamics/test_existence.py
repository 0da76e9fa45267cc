"""Each reason why there is no density, on a model that has it and on a neighbour that does not."""

import numpy as np
import pytest

from fpsolve import Problem
from fpsolve._answer import Estimate
from fpsolve._dynamics import existence
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.existence import Cause
from fpsolve._dynamics.generator import Generator
from fpsolve._dynamics.survey import Survey
from fpsolve._model.quantities import Average
from fpsolve._model.symbolic.evaluate import vectorised


def survey(walls=None, **equations):
    problem = Problem(**equations, start={name[1:]: 1.0 for name in equations}, walls=walls or {})
    return Survey.of(Region(Generator(problem), with_exits=False))


def quadrature(problem, tol):
    """Stationary means on a line, from the speed measure of a model with constant noise."""
    x = np.linspace(-8, 8, 4001)[:, None]
    formulas = [problem.drift[0], problem.covariance[0, 0], *problem.observables.values()]
    drift, variance, *observed = vectorised(problem, formulas)(x).T
    slope = 2 * drift / variance
    weights = np.exp((np.cumsum(slope) - slope / 2) * (x[1] - x[0]))
    means = [Estimate(np.average(f, weights=weights), tol) for f in observed]
    return dict(zip(map(Average, problem.observables), means, strict=True))


def test_a_species_that_starts_at_zero_is_stuck():
    problem = Problem(dx="x*(1 - x)*dt + x*dW", start={"x": 0})
    found = existence.stuck(problem)
    assert (found.cause, list(found.states)) == (Cause.ABSORPTION, ["x"])
    assert existence.stuck(problem.replace(x=0.1)) is None


def test_an_absorbing_end_counts_unless_a_wall_hides_it():
    equation = "(x + 2)*(1 - x)*dt + sqrt(x + 2)*dW"
    found = existence.absorbing_end(survey(dx=equation))
    assert (found.cause, found.values) == (Cause.ABSORPTION, [-2])
    assert existence.absorbing_end(survey(dx=equation, walls={"floor": "x <= -1"})) is None
    assert existence.absorbing_end(survey(dx="(1 - x)*dt + sqrt(x + 2)*dW")) is None


@pytest.mark.parametrize("seed", range(6))
def test_hormanders_condition_is_kalmans_for_linear_models(seed):
    matrix = np.random.default_rng(seed).integers(1, 4, (3, 3)) - 9 * np.eye(3, dtype=int)
    matrix[2, :2] *= [0, seed % 2]
    rows = [f"({a}*x + {b}*y + {c}*z)*dt" for a, b, c in matrix]
    found = existence.degenerate_noise(survey(dx=f"{rows[0]} + dW", dy=rows[1], dz=rows[2]))
    rank = np.linalg.matrix_rank([np.linalg.matrix_power(matrix, k)[:, 0] for k in range(3)])
    assert (found and (found.cause, found.states)) == (None if rank == 3 else (Cause.DEGENERATE_NOISE, ["z"]))


def test_a_conserved_sum_is_named():
    assert existence.degenerate_noise(survey(dx="(y - x)*dt + dW", dy="(x - y)*dt - dW")).states == ["x", "y"]


@pytest.mark.parametrize(("sigma", "cause"), [(0.55, Cause.ABSORPTION), (0.7, Cause.SINGULARITY)])
def test_a_noiseless_well_attracts_while_its_exponent_is_negative(sigma, cause):
    """Fast rotation spreads the angle evenly, which gives the exponent -0.1 + sigma^2 / 4."""
    dx, dy = f"(5*y - 0.1*(x - 2))*dt + {sigma}*y*dW1", f"(10 - 5*x - 0.1*y)*dt + {sigma}*(x - 2)*dW2"
    found = existence.noiseless_well(survey(dx=dx, dy=dy))
    assert found.cause == cause
    assert found.values == pytest.approx([2, 0], abs=1e-5)


def test_a_well_with_noise_is_no_obstruction():
    assert existence.obstruction(survey(dx="y*dt", dy="(x - x^3 - y)*dt + dW"), quadrature) is None


@pytest.mark.parametrize(
    ("equation", "rate", "says"),
    [
        ("2*dt + dW", 2, "+infinity, at the mean speed 2"),
        ("x*(0.1 - x)*dt + x*dW", 0.1 - 1 / 2, "dies out, exponentially, at the rate 0.4"),
        ("x*dt + x*dW", 1 - 1 / 2, "grows without bound, exponentially, at the rate 0.5"),
    ],
)
def test_a_runaway_has_the_drift_of_its_natural_coordinate(equation, rate, says):
    found = existence.runaway(survey(dx=equation))
    assert (found.cause, found.values) == (Cause.TRANSIENCE, [pytest.approx(rate)])
    assert says in found.message


def test_an_escape_has_a_state_and_a_side():
    escape = survey(dx="-x*dt + dW1", dy="-3*dt + dW2").escape
    assert (escape.state, escape.side) == (1, -1)


def test_there_is_no_escape_past_a_wall_or_where_noise_turns_the_flow():
    assert survey(dx="2*dt + dW", walls={"lid": "x >= 50"}).escape is None
    # The flow runs away along y = 0, but the mean of y^2 is 1/2.
    model = survey(dx="(0.1 - y^2)*tanh(x)*dt + dW1", dy="-y*dt + dW2")
    assert len(model.attractors.runaways) and model.escape is None


def test_a_state_that_nothing_depends_on_moves_at_its_mean_drift():
    found = existence.translation_invariant(survey(dx="(v^2 - 2)*dt", dv="-v*dt + dW").generator, quadrature)
    assert (found.states, found.values) == (["x"], [pytest.approx(1 / 2 - 2)])
    held = survey(dx="(v^2 - x)*dt", dv="-v*dt + dW")
    assert existence.translation_invariant(held.generator, quadrature) is None


@pytest.mark.parametrize(("damping", "rates"), [(0.2, None), (0, [0]), (-0.2, [0.1])])
def test_an_oscillator_needs_damping(damping, rates):
    found = existence.uncontracted_volume(survey(dx="v*dt", dv=f"(-x - {damping}*v)*dt + dW"))
    assert (found and found.values) == (rates and pytest.approx(rates))


def test_a_predator_dies_out_at_its_rate_when_rare():
    """The prey's mean is 1 - 0.2^2 / 2."""
    equations = {"dx": "x*(1 - x - y)*dt + 0.2*x*dW1", "dy": "y*(x - d)*dt + 0.4*y*dW2"}
    problem = Problem(**equations, parameters={"d": 1}, start={"x": 1, "y": 1})
    found = existence.extinction(problem, quadrature)
    assert (found.cause, found.states) == (Cause.EXTINCTION, ["y"])
    assert found.values == pytest.approx([0.98 - 1 - 0.4**2 / 2])
    assert existence.extinction(problem.replace(d=0.85), quadrature) is None
