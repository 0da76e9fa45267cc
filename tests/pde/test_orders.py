"""Fields of degree p converge to closed forms at the order p + 1, on straight and on curved domains."""

import numpy as np
import pytest
from scipy.special import erf

import fpsolve

SIZES = 0.2 / 2 ** np.arange(3)
UNIT = np.random.default_rng(0).uniform(0.01, 0.99, (400, 2))
RADII, ANGLES = 1 + UNIT[:, 0], 2 * np.pi * UNIT[:, 1]
RING = RADII[:, None] * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
X, Y = UNIT.T
CIRCLES = {"inner": "x^2 + y^2 <= 1", "outer": "x^2 + y^2 >= 4"}
CENTRE, IN_RING = {"x": 0.5, "y": 0.5}, {"x": 1.5, "y": 0}

TO_RIGHT = np.expm1(-3 * X) / np.expm1(-3)
TO_OUTER = np.log2(RADII)
CASES = {
    "density, straight": (
        fpsolve.density,
        fpsolve.Problem(
            dx="-dt + dW1",
            dy="-2*y*dt + dW2",
            start=CENTRE,
            walls={"box": "x <= 0 or x >= 1 or y <= 0 or y >= 1"},
        ),
        UNIT,
        {"density": np.exp(-2 * X - 2 * Y**2) / (-np.expm1(-2) / 2 * np.sqrt(np.pi / 8) * erf(2**0.5))},
    ),
    "density, curved": (
        fpsolve.density,
        fpsolve.Problem(dx="(-x - y)*dt + dW1", dy="(x - y)*dt + dW2", start=IN_RING, walls=CIRCLES),
        RING,
        {"density": np.exp(-(RADII**2)) / (np.pi * (np.exp(-1) - np.exp(-4)))},
    ),
    "exit, straight": (
        fpsolve.exit,
        fpsolve.Problem(
            dx="1.5*dt + dW1",
            dy="x*dt + dW2",
            start=CENTRE,
            exits={"left": "x <= 0", "right": "x >= 1"},
            walls={"banks": "y <= 0 or y >= 1"},
        ),
        UNIT,
        {"mean_time": (TO_RIGHT - X) / 1.5, "probability[right]": TO_RIGHT},
    ),
    "exit, curved": (
        fpsolve.exit,
        fpsolve.Problem(dx="-y*dt + dW1", dy="x*dt + dW2", start=IN_RING, exits=CIRCLES),
        RING,
        {"mean_time": (1 - RADII**2 + 3 * TO_OUTER) / 2, "probability[outer]": TO_OUTER},
    ),
}


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("case", CASES)
def test_order_of_convergence(case, degree):
    question, problem, points, fields = CASES[case]
    results = [question(problem, degree=degree, mesh_size=size) for size in SIZES]
    for name, exact in fields.items():
        errors = [np.sqrt(np.mean((result(points, name) - exact) ** 2)) for result in results]
        order = np.polyfit(np.log(SIZES), np.log(errors), 1)[0]
        assert degree + 0.6 < order < degree + 1.6, (name, errors)
        assert errors[-1] < 10.0 ** -(degree + 1) * exact.max()
