"""Errors that two degrees alone would miss."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import fpsolve
from fpsolve._fields.decay import foretold, legendre_table
from fpsolve._results.core.laws import Sampled

CASES = Path(__file__).parents[1] / "cases"


def covers(quantity, exact):
    return abs(quantity.value - exact) <= quantity.error


@pytest.mark.parametrize("options", [{}, {"max_unknowns": 75}])
def test_two_degrees_that_agree_by_chance(options):
    """On the first mesh, the time spent has next to no term of degree 6 in the cell that matters."""
    time = fpsolve.exit(CASES / "short_bar.toml", **options)["mean_time"]
    assert abs(time.value - 57.336494) < time.error + 5e-7 < 0.05


def test_a_coefficient_that_vanishes_does_not_hide_the_next():
    nodes, coefficients = np.linspace(0, 1, 7)[:, None], 0.3 ** np.arange(7)
    for gap in (None, 5, 6):
        values = legendre_table(nodes) @ np.where(np.arange(7) == gap, 0, coefficients)
        size, _ = foretold(nodes, values[None, :, None])
        assert 0.1 < size.item() / 0.3**7 < 1.01


def test_an_early_quantile_of_the_exit_time():
    level, time, error = fpsolve.evolve(CASES / "near_bound.toml", 2).arrays["exit_quantiles"][0]
    assert level == 0.1 and abs(time - 0.00331153) < error < 0.01 * time


@pytest.mark.parametrize("seed", range(8))
def test_curves_and_quantiles_on_a_poor_mesh(seed):
    rng = np.random.default_rng(seed)
    drift, height = 10 ** rng.uniform(-0.7, 0.4, 2)
    law = stats.invgauss(1 / (drift * height), scale=height**2)
    problem = fpsolve.Problem(dx=f"-{drift}*dt + dW", start={"x": height}, exits={"low": "x <= 0"})
    arrays = fpsolve.evolve(problem, 2, mesh_size=rng.uniform(0.05, 0.4), degree=2 + seed % 5).arrays
    assert (
        np.abs(arrays["curve:survival"] - law.sf(arrays["times"])) <= arrays["curve_error:survival"]
    ).all()
    levels, times, errors = arrays["exit_quantiles"].T
    assert (np.abs(times - law.ppf(levels)) <= errors).all()


@pytest.mark.parametrize("start", [0, 1e-13, 1e-9, 1e-6, 1e-3])
def test_a_start_on_a_wall_or_next_to_it(start):
    problem = fpsolve.Problem(dx="dW", start={"x": start}, walls={"floor": "x < 0"})
    result = fpsolve.evolve(problem, times=[1])
    assert result.status == 0 and covers(result["mean[x]"], stats.foldnorm(start).mean())


@pytest.mark.parametrize("until", [None, 1])
def test_observables_that_set_in_beyond_the_first_box(until):
    observables = {"rare": "x > 7", "excess": "max(x - 7, 0)", "never": "max(x - 300, 0)"}
    problem = fpsolve.Problem(dx="-x*dt + sqrt(2)*dW", start={"x": 0}, observables=observables)
    result = fpsolve.evolve(problem, times=[until], tol=1e-2) if until else fpsolve.density(problem, tol=1e-2)
    law = stats.norm(scale=math.sqrt(1 - math.exp(-2)) if until else 1)
    assert result.status == 0 and covers(result["mean[rare]"], law.sf(7))
    assert covers(result["mean[excess]"], law.var() * law.pdf(7) - 7 * law.sf(7))
    assert result["mean[never]"].value == 0 < result["mean[never]"].error


@pytest.mark.parametrize("level", [5, 6])
def test_a_rare_condition_in_time(level):
    problem = fpsolve.Problem(dx="-x*dt + sqrt(2)*dW", start={"x": 0}, observables={"rare": f"x > {level}"})
    result = fpsolve.evolve(problem, times=[1], tol=1e-2)
    assert result.status == 0 and covers(
        result["mean[rare]"], stats.norm.sf(level / (1 - math.exp(-2)) ** 0.5)
    )


def test_the_time_spent_beyond_the_first_box():
    """Under a drift of -1 from 1 to 0, it is (e² - 1) e^(-2a) / 2 above a."""
    problem = fpsolve.Problem(
        dx="-dt + dW", start={"x": 1}, exits={"low": "x <= 0"}, observables={"far": "x > 13"}
    )
    result = fpsolve.exit(problem, tol=1e-2)
    assert result.status == 0 and covers(result["integral[far]"], math.expm1(2) * math.exp(-26) / 2)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_a_density_with_a_pole(shape):
    result = fpsolve.density(fpsolve.Problem(dx=f"({shape} - x)*dt + sqrt(2*x)*dW", start={"x": 1}))
    x, marginal = np.geomspace(1e-14, 5, 30), result.marginal("x")
    for values, errors in ((result(x), result.error_at(x)), (marginal(x), marginal.error(x))):
        assert (np.abs(values - stats.gamma.pdf(x, shape)) <= errors).all() and errors[-2] < 1e-2


@pytest.mark.parametrize("law", [stats.norm(), stats.gamma(0.5), stats.t(3)], ids=["normal", "pole", "heavy"])
def test_a_histogram_covers_its_bins_and_the_shift_of_its_samples(law):
    found = Sampled(law.rvs(200_000, random_state=1) + 0.01, shift=0.01)
    x = law.ppf(levels := np.linspace(1e-4, 1 - 1e-4, 400))
    assert (np.abs(found(x) - law.pdf(x)) <= found.error(x)).all() and np.median(
        found.error(x) / law.pdf(x)
    ) < 0.4
    assert (np.abs(found.cdf(x) - levels) <= found.cdf_error(x)).all()
    assert (np.abs(found.quantiles(levels) - x) <= found.quantile_errors(levels)).all()
