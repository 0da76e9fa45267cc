"""Faces, edges and corners that absorb: exits there, traps, and the mass that rests on them.

Feller's diffusion dx = -k x dt + s √x dW has died out by the time t with the probability
exp(-2 k x / (s² (e^kt - 1))), and independent ones multiply. With equal rates their sum is one too.
"""

import math

import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import quad
from scipy.special import gamma, gammaincc

import fpsolve
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.generator import Generator
from fpsolve._geometry.strata import strata_of
from fpsolve._pde.fem.coefficients import Coefficients
from fpsolve._pde.fem.functionals import loads, states
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.fem.sheets import tilt
from fpsolve._pde.fem.stratified import stratified
from fpsolve._pde.problems.preview import first_discretisation
from fpsolve._settings import Settings

GONE = {"gone": "x <= 0 and y <= 0"}
FIXED = {"first": "x >= 1", "second": "y >= 1", "third": "x + y <= 0"}


def extinct(t, x, k, s=1.0):
    return math.exp(-2 * k * x / s**2 / math.expm1(min(k * t, 600)))


def time_until_all_are_extinct(*strains):
    return quad(lambda t: 1 - math.prod(extinct(t, *each) for each in strains), 0, math.inf, epsabs=1e-12)[0]


def rises(x, level, k=1.0):
    """The probability that one of unit noise gets there, by its scale function."""
    return math.expm1(2 * k * x) / math.expm1(2 * k * level)


def strains(*rows, **tables):
    named = list(zip("xyz", rows, strict=False))
    equations = {f"d{x}": f"-({k})*{x}*dt + {s}*sqrt({x})*dW{x}" for x, (_, k, s) in named}
    return fpsolve.Problem(equations=equations, start={x: row[0] for x, row in named}, **tables)


def alleles(advantage=0, **tables):
    return fpsolve.Problem(
        dx=f"{advantage}*x*(1 - x)*dt + sqrt(x*(1 - x - y))*dW1 + sqrt(x*y)*dW3",
        dy=f"-{advantage}*x*y*dt + sqrt(y*(1 - x - y))*dW2 - sqrt(x*y)*dW3",
        start={"x": 0.2, "y": 0.3},
        **tables,
    )


def assert_covers(result, truths):
    assert result.status == 0, result.message
    for name, truth in truths.items():
        value, error = result[name].value, result[name].error
        assert value == truth or abs(value - truth) <= error + 1e-10, name


@pytest.mark.parametrize("seed", range(3))
def test_random_strains_until_both_are_gone(seed):
    first, second = np.random.default_rng(seed).uniform(0.3, 3, (2, 3)).tolist()
    exit = ["x + y <= 0", "x <= 0 and y <= 0", "x^2 + y^2 <= 0"][seed]
    result = fpsolve.exit(
        strains(first, second, exits={"gone": exit}, observables={"alone": "y <= 0", "n": "x"})
    )
    time = time_until_all_are_extinct(first, second)
    truths = {
        "mean_time": time,
        "integral[alone]": time - time_until_all_are_extinct(second),
        "integral[n]": first[0] / first[1],
        "decay_rate": min(first[1], second[1]),
    }
    assert_covers(result, truths)
    assert not result.arrays["exit_points"].any()
    assert result.arrays["exit_weights"].sum() == pytest.approx(1)


def test_fixation_along_an_oblique_face():
    time = -2 * sum((1 - p) * math.log(1 - p) for p in (0.2, 0.3, 0.5))
    assert_covers(fpsolve.exit(alleles(exits=FIXED)), {"mean_time": time, "probability[third]": 0.5})
    first = rises(0.2, 1, -2)
    truths = {"probability[first]": first, "probability[second]": (1 - first) * 3 / 8}
    assert_covers(fpsolve.exit(alleles(2, exits=FIXED)), truths)


@pytest.mark.parametrize(
    ("x_drift", "y_drift", "time"),
    [
        ("y/2 - 1.3*x", "0.3*x - 1.5*y", 2.76893684583),  # each feeds the other, so only the corner absorbs
        ("0.2 - x", "-y", 3.68880),
    ],
)
def test_faces_that_turn_paths_back(x_drift, y_drift, time):
    """The sum is a diffusion by itself, whose time is a quadrature of its scale and speed."""
    equations = {"dx": f"({x_drift})*dt + sqrt(x)*dW1", "dy": f"({y_drift})*dt + sqrt(y)*dW2"}
    problem = fpsolve.Problem(equations=equations, start={"x": 1, "y": 3}, exits=GONE)
    assert_covers(fpsolve.exit(problem, tol=1e-3), {"mean_time": time})


def test_the_error_covers_close_to_fellers_condition():
    """The time goes as r^0.17 at the corner, so one more degree removes little of its error."""
    equations = {"dx": "(0.403 - x)*dt + sqrt(x)*dW1", "dy": "(0.011 - y)*dt + sqrt(y)*dW2"}
    problem = fpsolve.Problem(equations=equations, start={"x": 0.1, "y": 0.9}, exits=GONE)
    m = 2 * 0.414
    scale_times_speed = lambda r: 2 ** (1 - m) * gamma(m) * gammaincc(m, 2 * r) * math.exp(2 * r)  # noqa: E731
    time = quad(scale_times_speed, 0, 1, weight="alg", wvar=(-m, 0))[0]
    assert_covers(fpsolve.exit(problem, tol=0.1), {"mean_time": time})


def test_an_ordinary_exit_is_also_reached_along_a_face():
    result = fpsolve.exit(strains((1, 1, 1), (1, 0.5, 1), exits={"large": "x >= 3"} | GONE))
    assert_covers(result, {"probability[large]": rises(1, 3), "probability[gone]": 1 - rises(1, 3)})


def test_corners_that_are_no_exits_trap_paths():
    observables = {"mixed": "x*(1 - x)", "second": "y", "less": "x - 1/2"}
    truths = {"probability[first]": 0.2, "mean_time": math.inf, "integral[mixed]": 0.16}
    result = fpsolve.exit(alleles(exits={"first": "x >= 1"}, observables=observables))
    assert_covers(result, truths | {"integral[second]": math.inf, "integral[less]": -math.inf})


def test_a_face_is_a_trap_only_if_no_exit_lies_on_it_however_far_away():
    def problem(**exits):
        equations = {"dx": "-x*dt + sqrt(x)*dW1", "dy": "dt + 0.3*dW2"}
        return fpsolve.Problem(equations=equations, start={"x": 1, "y": 0}, exits=exits)

    truths = {"probability[large]": rises(1, 1.5), "mean_time": math.inf}
    assert_covers(fpsolve.exit(problem(large="x >= 1.5"), tol=1e-3), truths)
    far = fpsolve.exit(problem(large="x >= 1.5", far="y >= 30"), tol=1e-3)
    assert_covers(far, {"probability[far]": 1 - rises(1, 1.5)})
    assert 30 * (1 - rises(1, 1.5)) < far["mean_time"].value < 30


def test_mass_at_rest_counts_in_the_moments():
    problem = alleles(observables={"pairs": "x*y", "third_lost": "x + y >= 1", "first_lost": "x <= 0"})
    result = fpsolve.evolve(problem.with_tables(start={"x": 0.4, "y": 0.2}), until=1, tol=1e-3)
    assert_covers(result, {"mean[x]": 0.4, "var[x]": 0.24 * (1 - 1 / math.e), "mean[pairs]": 0.08 / math.e})
    assert result["mean[third_lost]"].value == pytest.approx(result["mean[first_lost]"].value, rel=2e-3)
    assert result.details["density_error"] > 2 * result["mean[first_lost]"].value


def test_the_share_that_has_reached_a_corner():
    result = fpsolve.evolve(strains((1, 0.3, 0.7), (3, 2, 1.5), exits=GONE), until=1.5, tol=1e-2)
    assert_covers(result, {"probability[gone]": extinct(1.5, 1, 0.3, 0.7) * extinct(1.5, 3, 2, 1.5)})


def test_the_operator_is_the_generator_on_each_stratum_of_a_simplex():
    """For four alleles L(x y) = -x y, on the edges and faces as well as inside."""
    names = ["x", "y", "z", "(1 - x - y - z)"]
    events = {
        f"{a} replaces {b}": {
            "rate": f"{a}*{b}/2",
            "change": {k: v for k, v in ((a, 1), (b, -1)) if len(k) == 1},
        }
        for a in names
        for b in names
        if a != b
    }
    problem = fpsolve.Problem(events=events, start={"x": 0.1, "y": 0.2, "z": 0.3}, exits={"fixed": "x >= 1"})
    first, generator = first_discretisation(problem, Settings(MPI.COMM_SELF)), Generator(problem)
    strata = strata_of(Region(generator, True), first.mesh.coarse, first.chart, np.zeros(1))
    space = stratified(first.high, strata)
    assert [sheet.nodes.shape[1] for sheet in space.sheets] == [5, 15]
    assert len(strata.traps) == 3
    operator = Operator(space, Coefficients(generator, first.chart))
    product = first.chart.to_user(space.nodes)[..., :2].prod(axis=-1, keepdims=True)
    load = loads(space, (x[..., :2].prod(axis=-1, keepdims=True) for x in states(space, first.chart)))
    applied, expected = space.gather(operator.apply(product)), space.gather(load)
    for sheet in space.sheets:
        # The test function ω / ω = 1 on each stratum, for which the quadrature is exact.
        omega = np.zeros(space.size)
        omega[space.dofs[sheet.cells[:, None], sheet.nodes]] = tilt(sheet.off, sheet.element.nodes)[0]
        assert (omega @ expected).item() > 1
        assert omega @ applied == pytest.approx(omega @ expected, rel=1e-10)


@pytest.mark.parametrize("unit", [1, 0.0043, 6.1e7])
def test_shared_noise_that_fades_at_an_exit_leaves_its_probability_one(unit):
    """Along the exit β has a pole, which must not cross a facet that rounding has tilted."""
    problem = fpsolve.Problem(
        definitions={"u": f"x/{unit}"},
        dx=f"{unit}*((0.35*tanh(u) - 1.1*u^3)*dt + 0.81*sqrt(u/(1 + u))*dW1)",
        dy="(-1.6*y - 0.58*tanh(u))*dt - 0.22*dW1 + 1.2*dW2",
        start={"x": 0.1 * unit, "y": 0.66},
        exits={"low": "x <= 0"},
    )
    result = fpsolve.exit(problem, tol=1e-3, max_unknowns=30_000)
    assert result.status == 0 and result["probability[low]"].value == pytest.approx(1, abs=1e-3)
