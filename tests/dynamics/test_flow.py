"""The searches along the flow, each against a closed form."""

import numpy as np
import pytest

from fpsolve import Problem
from fpsolve._dynamics.domain.rays import local_scale
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.flow import exponent
from fpsolve._dynamics.flow.attractors import sole_well
from fpsolve._dynamics.flow.orbits import Unbounded, follow
from fpsolve._dynamics.flow.roots import all_roots, scattered, thinned
from fpsolve._dynamics.flow.streamlines import overshoots, streamlines
from fpsolve._dynamics.flow.system import System
from fpsolve._dynamics.generator import Generator
from fpsolve._dynamics.survey import Survey


def model(walls=None, **equations):
    return Problem(**equations, start={name[1:]: 0.5 for name in equations}, walls=walls or {})


def survey(**equations):
    return Survey.of(Region(Generator(model(**equations)), with_exits=False))


def test_the_wells_are_the_stable_zeros_at_every_scale():
    wells = survey(dx="-x*(x - 1)*(x - 3)*(x - 500)*(x - 1000)*dt + dW").attractors.wells
    assert np.sort(wells[:, 0]) == pytest.approx([0, 3, 1000], abs=1e-6)


def test_a_well_is_the_peak_of_the_density_in_logarithms():
    """That of the logistic equation is exp(2 (r - sigma^2 / 2) s / sigma^2 - 2 e^s / sigma^2)."""
    assert np.exp(survey(dx="x*(3 - x)*dt + x*dW").attractors.wells) == pytest.approx(3 - 1 / 2)


def test_a_limit_cycle_is_found_once():
    found = survey(
        dx="(x*(4 - x^2 - y^2) - 3*y)*dt + dW1", dy="(y*(4 - x^2 - y^2) + 3*x)*dt + dW2"
    ).attractors
    (cycle,) = found.cycles
    assert not len(found.wells)
    assert np.linalg.norm(cycle, axis=1) == pytest.approx(2, rel=1e-2)


def test_a_flow_into_a_wall_lands_short_of_it():
    assert 0.5 < survey(dx="dt + dW", walls={"lid": "x >= 7"}).attractors.landing[0] < 7


def test_a_guess_is_the_sole_well_only_if_there_is_no_other():
    one, two = survey(dx="(8 - x^3)*dt + dW"), survey(dx="(4*x - x^3)*dt + dW")
    assert sole_well(one.generator, one.rays, one.scale, np.array([2.1])).wells == pytest.approx(2)
    assert sole_well(two.generator, two.rays, two.scale, np.array([2.1])) is None


@pytest.mark.parametrize(("length", "time"), [(1, 1), (1e-8, 1e5), (1e9, 1e-7)])
def test_the_local_scale_is_the_deviation_in_any_units(length, time):
    """The second state has no noise of its own. The deviations are 1 and 100 / sqrt(2) lengths."""
    equations = {"dx": f"-x/{time}*dt + {length * (2 / time) ** 0.5}*dW", "dy": f"(100*x - y)/{time}*dt"}
    region = Region(Generator(Problem(**equations, start={"x": 0, "y": 0})), with_exits=False)
    ratios = local_scale(region, np.zeros(2)) / (length * np.array([1, 100 / 2**0.5]))
    assert ((ratios > 1 / 5) & (ratios < 5)).all()


@pytest.mark.parametrize("unit", [0.21, 0.3, 1])
def test_a_pole_behind_a_wall_does_not_set_the_scale(unit):
    events = {
        "arrival": {"rate": f"1.2/({unit}*(x/3.5 - 0.9))", "change": {"x": 1.75}},
        "service": {"rate": f"0.92/{unit}", "change": {"x": -1.75}},
    }
    queue = Problem(events=events, start={"x": 20.3}, walls={"empty": "x <= 8.75"})
    region = Region(Generator(queue), with_exits=False)
    assert all(1 < local_scale(region, np.array([x]))[0] < 10 for x in (8.75, 9, 10))


def test_streamlines_of_a_rotation_are_circles():
    generator = Generator(model(dx="-y*dt + dW1", dy="x*dt + dW2"))
    points = np.vstack(list(streamlines(generator, np.array([[20.0, 0]]), np.zeros(2), np.ones(2))))
    assert np.linalg.norm(points, axis=1) == pytest.approx(20, rel=1e-3)
    assert np.unwrap(np.arctan2(points[:, 1], points[:, 0]))[-1] > 2 * np.pi


def test_the_overshoot_of_a_shear_is_its_transient_growth():
    """From (0, y) the flow is (40 t, 1) y exp(-t), which is furthest out near t = 1."""
    arguments = np.array([[0, 10.0]]), np.zeros(2), np.ones(2)
    shear = Generator(model(dx="(40*y - x)*dt + dW1", dy="-y*dt + dW2"))
    assert overshoots(shear, *arguments) == pytest.approx(40 / np.e, rel=0.06)  # one step
    assert overshoots(Generator(model(dx="x*dt + dW1", dy="y*dt + dW2")), *arguments) == 1


def test_the_roots_are_where_a_circle_meets_a_hyperbola():
    system = System(model(dx="(x^2 + y^2 - 25)*dt", dy="(x*y - 12)*dt"))
    found = all_roots(system, system.flow, scattered(system, 60))
    assert found[np.argsort(found[:, 0])] == pytest.approx(np.array([[-4, -3], [-3, -4], [3, 4], [4, 3]]))


def test_a_near_miss_is_no_root():
    system = System(model(dx="((x - 1)^2 + 1e-9)*dt"))
    assert not len(all_roots(system, system.flow, scattered(system, 60)))


def test_thinning_keeps_the_first_of_each_cluster():
    points = np.array([3.0, 3.1, 0, 2.9, 7, 0.2])
    assert thinned(points, lambda others, one: np.abs(others - one) < 0.5) == [0, 2, 4]
    assert thinned(points, lambda others, one: np.abs(others - one) < 0.5, most=2) == [0, 2]


def test_the_means_over_a_cycle_of_lotka_and_volterra_are_its_equilibrium():
    system = System(model(dx="x*(2 - y)*dt", dy="y*(x - 3)*dt"))
    orbit = follow(system, [0, 1], [])
    assert orbit.point is None and orbit.regular
    for x, exact in zip(system.symbols, (3, 2), strict=True):
        mean = orbit.average(system, x)
        assert abs(mean.value - exact) <= mean.error < 1e-5


def test_an_orbit_loses_a_species_or_grows_without_bound():
    system = System(model(dx="x*(2 - x - y)*dt", dy="y*(x - 3)*dt"))
    orbit = follow(system, [0, 1], [])
    assert (orbit.present, orbit.point.tolist()) == ((0,), pytest.approx([2, 0]))
    with pytest.raises(Unbounded, match="y grows"):
        follow(System(model(dx="x*(1 - x)*dt", dy="x*y*dt")), [0, 1], [])


def test_the_three_rates_of_geometric_brownian_motion():
    drift, noises = np.array([[0.3]]), np.array([[[1.0]], [[0.5]]])
    assert exponent.abscissa(drift).value == pytest.approx(0.3)
    assert exponent.mean_square(drift, noises).value == pytest.approx(2 * 0.3 + 1.25)
    assert exponent.almost_sure(drift, noises).value == pytest.approx(0.3 - 1.25 / 2)


def test_the_exponent_under_a_random_rotation_matches_the_law_of_the_angle():
    """The angle has the density exp(a cos(2 angle) / sigma^2), and log |X| the drift a cos(2 angle)."""
    a, sigma, angles = 0.7, 0.9, np.linspace(0, np.pi, 64, endpoint=False)
    exact = np.average(a * np.cos(2 * angles), weights=np.exp(a * np.cos(2 * angles) / sigma**2))
    noises = sigma * np.array([[[0, -1.0], [1, 0]]])
    rate = exponent.almost_sure(np.diag([a, -a]) - sigma**2 / 2 * np.eye(2), noises)
    assert abs(rate.value - exact) <= rate.error < 1e-5
