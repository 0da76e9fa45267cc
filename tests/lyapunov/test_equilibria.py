import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import gamma

import fpsolve
from fpsolve import Problem
from fpsolve._dynamics.flow import exponent
from fpsolve._dynamics.flow.equilibria import Sense, equilibria
from fpsolve._dynamics.flow.system import System


def found(problem):
    return {e.label: e for e in equilibria(System(problem))}


def test_the_linearisation_on_an_axis_is_the_papers():
    problem = fpsolve.examples()["one_noise"].replace(q0=1.0)
    r, u, c = (problem.parameters[name] for name in "ruc")
    points = found(problem)
    assert list(points) == ["0,0", "x,0", "x,y"]
    axis = points["x,0"]
    assert axis.drift == pytest.approx(np.array([[-r, -1], [0, c - u]]))
    assert axis.noise_slopes[0] == pytest.approx(np.array([[0, -1], [0, c]]))
    assert axis.rate(Sense.NOISELESS).value == pytest.approx(c - u)
    assert axis.rate(Sense.MEAN_SQUARE).value == pytest.approx(2 * (c - u) + c**2)
    assert axis.rate(Sense.ALMOST_SURE).value == pytest.approx(c - u - c**2 / 2)
    assert points["x,y"].point == pytest.approx([u / c, r * (1 - u / c)])
    assert points["x,y"].rate(Sense.MEAN_SQUARE) is None


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_every_equilibrium_is_found_in_any_unit(unit):
    problem = Problem(
        dx="x*(-(x/k - 1)*(x/k - 3) - y)*dt",
        dy="y*(x/k - 2.5)*dt",
        parameters={"k": unit},
        start={"x": 2 * unit, "y": 1},
    )
    points = np.array([e.point for e in found(problem).values()]) / [unit, 1]
    assert points == pytest.approx(np.array([[0, 0], [1, 0], [3, 0], [2.5, 0.75]]))


def test_a_bifurcation_point_is_listed_once_and_undecided():
    points = found(Problem(dx="x*(-log(x) - y)*dt", dy="y*(x - 1)*dt", start={"x": 0.5, "y": 0.5}))
    assert list(points) == ["0,0", "x,0"]
    rate = points["x,0"].rate(Sense.NOISELESS)
    assert abs(rate.value) <= rate.error


def test_walls_and_negative_rates_hide_equilibria():
    walled = Problem(dx="(x - x^3)*dt + dW", start={"x": 1}, walls={"floor": "x <= -0.5"})
    assert [e.point[0] for e in found(walled).values()] == pytest.approx([0, 1])
    events = {"arrival": {"rate": "2 + n", "change": {"n": 1}}, "death": {"rate": "n^2", "change": {"n": -1}}}
    assert [e.point[0] for e in found(Problem(events=events, start={"n": 1})).values()][-1] == pytest.approx(
        2
    )


def test_the_exponent_of_a_free_particle_in_a_random_potential():
    # x'' = x dW/dt has the exponent (3/4)^(1/3) sqrt(pi) / Gamma(1/6), by Halperin's formula at zero energy.
    rate = exponent.almost_sure(np.array([[0.0, 1], [0, 0]]), np.array([[[0.0, 0], [1, 0]]]))
    assert abs(rate.value - 0.75 ** (1 / 3) * np.sqrt(np.pi) / gamma(1 / 6)) <= rate.error < 1e-5


def test_exponents_in_three_dimensions_match_products_of_random_matrices():
    random = np.random.default_rng(4)
    drift, noises = 0.5 * random.normal(size=(3, 3)), 0.5 * random.normal(size=(2, 3, 3))
    rate = exponent.almost_sure(drift, noises, tol=1e-3)
    step, vectors, logs = 0.004, random.normal(size=(2000, 3)), []
    half = expm(drift * step / 2).T
    for _ in range(4000):
        vectors = vectors @ half
        kicks = random.choice([-1, 1], size=(2, len(vectors), 1)) * step**0.5
        vectors = (vectors + (kicks * (vectors @ noises.mT)).sum(axis=0)) @ half
        logs.append(np.log(sizes := np.linalg.norm(vectors, axis=1)).mean())
        vectors /= sizes[:, None]
    assert rate.error < 0.03
    assert np.mean(logs[1000:]) / step == pytest.approx(rate.value, abs=rate.error + 0.02)
    assert rate.value < exponent.mean_square(drift, noises).value / 2


def test_a_disguised_triangular_equation_is_still_bracketed():
    basis = np.array([[1.0, 2], [-1, 1]])
    drift, noise = (basis @ m @ np.linalg.inv(basis) for m in ([[-0.2, -1], [0, 0.1]], [[0, -1], [0, 0.6]]))
    rate = exponent.almost_sure(drift, noise[None])
    assert abs(rate.value - (0.1 - 0.18)) <= rate.error
