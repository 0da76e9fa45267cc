"""The heuristics that place the box and steer the refinement, on cases where they should be exact."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import brentq

import fpsolve
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.generator import Generator
from fpsolve._dynamics.survey import Survey
from fpsolve._pde.adapt.marking import refined
from fpsolve._pde.adapt.stall import idle_solves
from fpsolve._pde.problems.preview import first_discretisation
from fpsolve._pde.truncation.gaussian_closure import closure, rough_moments
from fpsolve._pde.truncation.quasi_potential import around_equilibrium, around_point
from fpsolve._settings import Settings

OSCILLATOR = fpsolve.Problem(dx="v*dt", dv="(-4*x - v)*dt + sqrt(2)*dW", start={"x": 1, "v": 0})


def region_of(problem):
    return Region(Generator(problem), with_exits=False)


def test_level_set_of_an_oscillator_is_that_of_its_energy():
    found = around_equilibrium(region_of(OSCILLATOR), np.zeros(2), level=8.0)
    assert found.width == pytest.approx([0.5, 1])
    assert np.abs(found.bounds) == pytest.approx(np.array([[2, 4]] * 2), rel=0.15)


@pytest.mark.parametrize("around", [around_equilibrium, around_point])
def test_level_set_of_a_logistic_model_is_that_of_volterras_function(around):
    problem = fpsolve.Problem(dx="x*(5 - 4*x)*dt + sqrt(2)*x*dW", start={"x": 1})
    ends = [brentq(lambda s: 4 * (np.expm1(s) - s) - 8, 0, far) for far in (-10, 10)]
    assert around(region_of(problem), np.zeros(1), 8.0).bounds[:, 0] == pytest.approx(ends, rel=0.15)


def test_gaussian_closure_is_exact_for_a_linear_model():
    problem = fpsolve.Problem(dx="-x*dt + sqrt(2)*dW", start={"x": 3})
    times, means, variances = closure(Survey.of(region_of(problem)), np.array([3.0]), np.zeros((1, 1)), 2.0)
    deviations = np.sqrt(variances[..., 0])
    assert means[:, 0] == pytest.approx(3 * np.exp(-times), abs=2e-3)
    assert deviations[:, 0] ** 2 == pytest.approx(1 - np.exp(-2 * times), abs=2e-3)


def test_rough_moments_find_a_narrow_gaussian():
    mean, covariance = rough_moments(
        Survey.of(region_of(OSCILLATOR)),
        lambda s: np.exp(-(((s - [1.2, 0.1]) / [0.05, 0.3]) ** 2).sum(axis=1) / 2),
    )
    assert [*mean, *np.sqrt(np.diag(covariance))] == pytest.approx([1.2, 0.1, 0.05, 0.3], rel=1e-2)


@pytest.mark.parametrize(
    ("errors", "idle"),
    [([1, 0.5, 0.25], 0), ([1, 0.9, 0.8], 2), ([1, 0.8, 0.64], 0), ([1, 0.1, 1, 0.2], 2), ([np.inf] * 3, 3)],
)
def test_an_error_stalls_until_it_falls_below_its_record(errors, idle):
    assert idle_solves(errors) == idle


@pytest.mark.parametrize("seed", range(3))
def test_marking_leaves_a_fraction_of_the_target_and_splits_only_the_worst(seed):
    problem = fpsolve.Problem(dx="dW", start={"x": 0}, exits={"out": "abs(x) >= 1"})
    mesh = first_discretisation(problem, Settings(MPI.COMM_SELF, mesh_size=0.01)).mesh
    excesses = np.random.default_rng(seed).lognormal(sigma=2, size=len(mesh))
    excesses *= 3 / excesses.sum()
    finer = refined(mesh, excesses[:, None], caution=1)
    whole = np.isclose(mesh.corners.mean(axis=1), finer.corners.mean(axis=1).T).any(axis=1)
    assert 0.15 < excesses[whole].sum() < 0.25
    assert excesses[whole].max() < excesses[~whole].min()
