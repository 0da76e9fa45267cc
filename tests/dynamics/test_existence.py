"""Each reason why there is no density, on a model that has it and on a neighbour that does not."""

import numpy as np
import pytest
import sympy

from fpsolve import InputError, Problem
from fpsolve._answer import Estimate
from fpsolve._dynamics.claims import existence, structure
from fpsolve._dynamics.claims.brackets import degenerate_noise
from fpsolve._dynamics.claims.claim import Cause
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.flow.system import System
from fpsolve._dynamics.generator import Generator
from fpsolve._dynamics.survey import Survey
from fpsolve._model.quantities import Average
from fpsolve._model.symbolic.evaluate import vectorised


def problem(walls=None, **equations):
    return Problem(**equations, start={name[1:]: 1.0 for name in equations}, walls=walls or {})


def survey(**tables):
    return Survey.of(Region(Generator(problem(**tables)), with_exits=False))


def quadrature(problem, tol):
    """Stationary means on a line, from the speed measure of a model with constant noise."""
    x = np.linspace(-8, 8, 4001)[:, None]
    formulas = [problem.drift[0], problem.covariance[0, 0], *problem.observables.values()]
    drift, variance, *observed = vectorised(problem, formulas)(x).T
    slope = 2 * drift / variance
    weights = np.exp((np.cumsum(slope) - slope / 2) * (x[1] - x[0]))
    means = [Estimate(np.average(f, weights=weights), tol) for f in observed]
    return dict(zip(map(Average, problem.observables), means, strict=True))


def by_formulas(**tables):
    return next(structure.obstructions(problem(**tables), quadrature), None)


@pytest.mark.parametrize(
    ("equations", "says"),
    [
        ({"dx": "-x*dt"}, "no noise"),
        ({"dx": "2*dt + dW"}, "+infinity, at the mean speed 2"),
        ({"dx": "x*(0.1 - x)*dt + x*dW"}, "dies out, exponentially, at the rate 0.4"),
        ({"dx": "x*(0.5 - x)*dt + x*dW"}, "dies out, by noise alone"),
        ({"dx": "x*dt + x*dW"}, "grows without bound, exponentially, at the rate 0.5"),
        ({"dx": "(1e-9*x^2 - x)*dt + dW"}, "+infinity in a finite time"),
        ({"dx": "-0.5*x/(1 + x^2)*dt + dW"}, "by noise alone"),
        ({"dx": "(0.1*tanh(x) - 3*sin(x))*dt + dW"}, "wins on average"),
        ({"dx": "(x + 2)*(1 - x)*dt + sqrt(x + 2)*dW"}, "reaches -2 and stays"),
        ({"dx": "x*(9 - x - y^2)*dt + x^0.8*dW1", "dy": "(x - y)*dt + dW2"}, "x reaches 0 and stays"),
        ({"dx": "(v^2 - 2)*dt", "dv": "-v*dt + dW"}, "-infinity, at the mean speed 1.5"),
        ({"dx": "v*dt", "dv": "(-v - 30*sin(x))*dt + dW"}, "periodic in x"),
        ({"dx": "(1/x - x - y)*dt + dW", "dy": "x*dt"}, "y has no noise, and can only grow"),
        ({"dx": "(y - x)*dt + dW", "dy": "-y*dt"}, "never reaches y"),
    ],
)
def test_the_formulas_prove_that_there_is_no_density(equations, says):
    claim = by_formulas(**equations)
    assert claim.is_proved and says in claim.reason


@pytest.mark.parametrize(
    "tables",
    [
        {"dx": "(x^(2/3) - x)*dt + 0.3*x*dW"},
        {"dx": "x*(0.501 - x)*dt + x*dW"},
        {"dx": "(x - 1e-40*x^3)*dt + dW"},
        {"dx": "-0.501*x/(1 + x^2)*dt + dW"},
        {"dx": "(1 + x^2)*dW"},
        {"dx": "-tanh(1e9*x)*dt + dW/cosh(1e9*x - 1e9)"},
        {"dx": "(1 - exp(1e-13*x))*dt + dW"},
        {"dx": "(-0.2/x - x)*dt + dW", "walls": {"floor": "x <= 0"}},
        {"dx": "(-0.1*tanh(x) - 3*sin(x))*dt + dW"},
        {"dx": "(1 - x)*dt + sqrt(x + 2)*dW"},
        {"dx": "-x*dt + sqrt(x)*dW", "walls": {"low": "x <= 0.1"}},
        {"dx": "2*dt + dW", "walls": {"lid": "x >= 1e9"}},
        {"dx": "(v^2 - x)*dt", "dv": "-v*dt + dW"},
        {"dx": "(y - x)*dt + sqrt(x)*dW1", "dy": "(2 - y)*dt + y*dW2"},
    ],
)
def test_the_formulas_deny_no_density_that_exists(tables):
    assert by_formulas(**tables) is None


@pytest.mark.parametrize(
    "tables",
    [
        {"dx": "2*dt + dW", "walls": {"thin": "abs(x - 7) <= 1e-3"}},
        {"dx": "(3 - exp(x/2))*dt + (3 - exp(x/2))*dW"},
        {"dx": "sin(x)*dt + cos(x)*dW1", "dy": "(sin(x) - y)*dt + dW2"},
    ],
)
def test_nothing_is_proved_beyond_a_place_that_paths_may_not_pass(tables):
    assert not any(claim.is_proved for claim in structure.obstructions(problem(**tables), quadrature))


def test_a_species_that_starts_at_zero_is_stuck():
    claim = next(structure.obstructions(problem(dx="x*(1 - x)*dt + x*dW").replace(x=0), quadrature))
    assert (claim.cause, list(claim.states)) == (Cause.ABSORPTION, ["x"])


@pytest.mark.parametrize("seed", range(6))
def test_hormanders_condition_is_kalmans_for_linear_models(seed):
    matrix = np.random.default_rng(seed).integers(1, 4, (3, 3)) - 9 * np.eye(3, dtype=int)
    matrix[2, :2] *= [0, seed % 2]
    rows = [f"(1 + {a}*x + {b}*y + {c}*z)*dt" for a, b, c in matrix]
    found = degenerate_noise(survey(dx=f"{rows[0]} + dW", dy=rows[1], dz=rows[2]))
    rank = np.linalg.matrix_rank([np.linalg.matrix_power(matrix, k)[:, 0] for k in range(3)])
    assert (found and (found.cause, found.states)) == (None if rank == 3 else (Cause.DEGENERATE_NOISE, ["z"]))


@pytest.mark.parametrize("equations", [("(y - x)*dt + dW", "(x - y)*dt - dW"), ("-x*dt + dW", "-y*dt + dW")])
def test_a_combination_that_is_conserved_or_decays_is_named(equations):
    assert degenerate_noise(survey(dx=equations[0], dy=equations[1])).states == ["x", "y"]


def test_a_rotation_needs_no_noise():
    dx, dy = (f"({turn} + {x}*(1 - x^2 - y^2))*dt + 0.4*{x}*dW" for x, turn in (("x", "-y"), ("y", "x")))
    assert degenerate_noise(survey(dx=dx, dy=dy)) is None


def test_a_weak_coupling_is_no_cancellation():
    assert degenerate_noise(survey(dx="-x*dt + dW", dy="(-y + 1e-9*x)*dt + dW")) is None


def test_a_noiseless_well_attracts_while_its_exponent_is_negative():
    """Fast rotation spreads the angle evenly, which gives the exponent -0.1 + sigma^2 / 4."""

    def claim(s):
        dx, dy = f"(5*y - 0.1*(x - 2))*dt + {s}*y*dW1", f"(10 - 5*x - 0.1*y)*dt + {s}*(x - 2)*dW2"
        return existence.noiseless_well(survey(dx=dx, dy=dy))

    assert claim(0.55).limits == pytest.approx({"x": 2, "y": 0}, abs=1e-5)
    with pytest.raises(InputError, match="drives paths away"):
        claim(0.7)


def test_a_well_with_noise_is_no_obstruction():
    assert not list(existence.obstructions(survey(dx="y*dt", dy="(x - x^3 - y)*dt + dW"), quadrature))


def test_an_escape_has_a_state_and_a_side_but_no_proof():
    model = survey(dx="-x*dt + dW1", dy="(tanh(x) - 3)*dt + dW2")
    assert (model.escape.state, model.escape.side) == (1, -1) and not existence.runaway(model).is_proved


def test_there_is_no_escape_past_a_wall_or_where_noise_turns_the_flow():
    assert survey(dx="2*dt + dW", walls={"lid": "x >= 50"}).escape is None
    # The flow runs away along y = 0, but the mean of y^2 is 1/2.
    model = survey(dx="(0.1 - y^2)*tanh(x)*dt + dW1", dy="-y*dt + dW2")
    assert len(model.attractors.runaways) and model.escape is None


def test_a_wide_spiral_of_logarithms_is_no_escape():
    """The log odds of x, and y, make a stable linear system."""
    spiral = Problem(
        dx="x*(1 - x)*(3.674*log(x/(1 - x)) + 3.47*y + 0.045*(1 - 2*x))*dt + 0.3*x*(1 - x)*dW1",
        dy="(-5.019*y - 5.946*log(x/(1 - x)))*dt + 0.38*dW2",
        start={"x": 0.53, "y": -0.15},
    )
    assert Survey.of(Region(Generator(spiral), with_exits=False)).escape is None


@pytest.mark.parametrize("power", [5, 7])
def test_a_flow_that_passes_the_horizon_on_its_way_back_is_no_escape(power):
    """Far out, the flow keeps to the level sets of 3 x^(1/3) + 3 y^(power + 1) / (power + 1), or sinks."""
    model = survey(
        dx=f"(x - x^(4/3)/6 + 3*y^{power}*x^(4/3) + 0.5*x)*dt + x*dW1",
        dy=f"(4*x^(1/3) - x^(2/3) - y^{power}/2)*dt + dW2",
    )
    assert len(model.attractors.runaways) and model.escape is None


@pytest.mark.parametrize(("damping", "says"), [(0.2, None), (0, "neutral"), (-0.2, "at the rate 0.1")])
def test_an_oscillator_needs_damping(damping, says):
    found = existence.uncontracted_volume(survey(dx="v*dt", dv=f"(-x - {damping}*v)*dt + dW"))
    assert found.is_proved and says in found.reason if says else found is None


def test_a_predator_dies_out_at_its_rate_when_rare():
    """The prey's mean is 1 - 0.2^2 / 2, so the rate is 0.98 - 1 - 0.4^2 / 2."""
    equations = {"dx": "x*(1 - x - y)*dt + 0.2*x*dW1", "dy": "y*(x - d)*dt + 0.4*y*dW2"}
    model = Problem(**equations, parameters={"d": 1}, start={"x": 1, "y": 1})
    found = existence.extinction(model, quadrature)
    assert found.is_proved and found.states == ["y"] and found.reason.endswith("at the mean rate 0.1")
    assert existence.extinction(model.replace(d=0.85), quadrature) is None


def test_a_cycle_of_species_that_persist_raises_no_doubt_though_far_flows_dive():
    model = survey(
        dx="x*(1 - x/3 - 5*y/(1 + 5*x))*dt + 0.1*x*dW1", dy="y*(5*x/(1 + 5*x) - 0.4)*dt + 0.1*y*dW2"
    )
    assert existence.no_attractor(model, ["y"]) and not existence.no_attractor(model, ["x", "y"])


def test_rouths_table_agrees_with_the_eigenvalues():
    random, verdicts = np.random.default_rng(0), []
    for size in random.integers(1, 5, 120):
        matrix = random.integers(-2, 3, (size, size)) - np.eye(size, dtype=int)
        verdicts.append(existence._is_hurwitz(sympy.Matrix(matrix)))
        assert verdicts[-1] == (np.linalg.eigvals(matrix).real.max() < -1e-3)
    assert 20 < sum(verdicts) < 100


@pytest.mark.parametrize(("damping", "has_none"), [(0, True), (1e-9, False)])
def test_an_undamped_pair_is_seen_beside_a_damped_state(damping, has_none):
    found = survey(dx="y^3*dt + dW1", dy=f"(-x - {damping}*y)*dt + dW2", dz="(x - z)*dt + dW3")
    claim = existence.undamped(found)
    assert (claim.is_proved and claim.states == ["x", "y"]) if has_none else claim is None


@pytest.mark.parametrize(
    ("formula", "limit"),
    [
        ("y*(1 - exp(-2*x))/x + 3", "2*y + 3"),
        ("y + x*log(x/(2 + tanh(y)))^3/(1 + log(x/(2 + tanh(y)))^2)", "y"),
        ("y - log(x)", "oo"),
        ("y - log(5*x/(27*(2 + tanh(y/7))))^3 + 1/(1 + log(5*x/(27*(2 + tanh(y/7))))^2)", "oo"),
    ],
)
def test_limits_where_a_species_is_absent(formula, limit):
    model = problem(dx="x*(1 - x)*dt + x*dW1", dy="-y*dt + dW2")
    found = System(model).without(model.formula(formula), [0])
    assert found == (getattr(sympy, limit) if limit in ("oo", "nan") else model.formula(limit))
