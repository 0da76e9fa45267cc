"""Where the flow presses against a wall there is a well, which may hold any share of the mass."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

from fpsolve import Problem, density, exit
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.generator import Generator
from fpsolve._dynamics.survey import Survey

# The potential x²/2 - x³/3 has a well at 0 and a barrier of 1/6 at 1, and is back at 0 for x = 1.5.
NOISE, WALL = 0.1, 1.51
CUBIC = f"(x^2 - x)*dt + {NOISE}*dW1"


def weight(x, sign=1):
    return math.exp(-sign * 2 * (x**2 / 2 - x**3 / 3) / NOISE**2)


def integral(f, low, high):
    points = [p for p in (0, 1, WALL - 0.05) if low < p < high]
    return quad(f, low, high, points=points, epsabs=0, epsrel=1e-10, limit=200)[0]


MEAN = integral(lambda x: x * weight(x), -1, WALL) / integral(weight, -1, WALL)


def assert_right(result, name, exact):
    assert result.status == 0 and abs(result[name].value - exact) <= result[name].error + 1e-9 * abs(exact)


def on_walls(**tables):
    generator = Generator(Problem(**tables))
    return generator.chart.to_user(Survey.of(Region(generator, with_exits=True)).attractors.on_walls)


def test_a_wall_behind_a_barrier_holds_its_share():
    assert 0.1 < MEAN < 1
    assert_right(density(Problem(dx=CUBIC, start={"x": 0}, walls={"w": f"x >= {WALL}"})), "mean[x]", MEAN)


def test_so_it_does_in_the_plane():
    problem = Problem(
        dx=CUBIC, dy="(x - y)*dt + 0.3*dW2", start={"x": 0, "y": 0}, walls={"w": f"x >= {WALL}"}
    )
    assert_right(density(problem, tol=1e-2), "mean[y]", MEAN)


def test_a_thin_basin_at_an_end_where_the_noise_vanishes():
    problem = Problem(
        dx="(-0.37 + 0.64*sqrt(x) - 1.6*x*log(x))*dt + 0.27*x^0.4*dW",
        start={"x": 0.97},
        walls={"w": "x <= 0"},
    )

    def speed(s):
        """In s = x^(1/5), where the speed measure is smooth."""
        rise = -1.85 * s + 0.64 / 0.7 * s**3.5 - 1.6 * s**6 * (5 * math.log(s) / 1.2 - 1 / 1.44)
        return math.exp(2 * rise / 0.27**2)

    mass, first = (quad(lambda s, k=k: s**k * speed(s), 0, 1.4, points=[0.1, 1], epsabs=0)[0] for k in (0, 5))
    assert_right(density(problem, tol=1e-5), "mean[x]", first / mass)


def test_a_rare_visit_to_a_deep_well_on_a_wall_makes_the_mean_time():
    problem = Problem(dx=CUBIC, start={"x": 0}, walls={"w": "x >= 1.6"}, exits={"out": "x <= -0.1"})
    exact = integral(lambda x: 2 / NOISE**2 * weight(x, -1) * integral(weight, x, 1.6), -0.1, 0)
    assert exact > 1e4
    assert_right(exit(problem), "mean_time", exact)


@pytest.mark.parametrize(
    ("drifts", "walls", "expected"),
    [
        (("1", "2 - y"), ["x >= 3"], [[3, 2]]),
        (("1", "y - y^3"), ["x >= 3"], [[3, -1], [3, 1]]),
        (("1", "1"), ["x >= 3", "y >= 2"], [[3, 2]]),
        (("3", "4"), ["x^2 + y^2 >= 25"], [[3, 4]]),
        (("1", "0"), ["x >= 3"], []),
        (("-x", "-y"), ["x >= 3"], []),
    ],
)
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_the_flow_slides_to_the_minima_of_its_potential(drifts, walls, expected, unit):
    found = on_walls(
        definitions={"y": f"z/{unit}"},
        dx=f"({drifts[0]})*dt + dW1",
        dz=f"{unit}*({drifts[1]})*dt + {unit}*dW2",
        start={"x": 0.1, "z": 0.2 * unit},
        walls={f"wall{k}": wall for k, wall in enumerate(walls)},
    ) / [1, unit]
    assert found[np.argsort(found[:, 1])] == pytest.approx(np.reshape(expected, (-1, 2)), abs=0.01)


def test_correlated_noise_reflects_obliquely():
    """β = -D∇U for U = y²/2 - x, whose minimum on the wall is at y = 0."""
    found = on_walls(
        dx="(1 - y)/2*dt + dW1",
        dy="(1 - 2*y)/2*dt + dW1 + dW2",
        start={"x": 0, "y": 1},
        walls={"w": "x >= 3"},
    )
    assert found == pytest.approx(np.array([[3, 0]]), abs=0.01)
