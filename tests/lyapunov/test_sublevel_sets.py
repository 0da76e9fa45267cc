"""The parts of the Lyapunov tests, each against a case that can be worked by hand."""

import numpy as np
import pytest
import sympy as sp

from fpsolve import Problem
from fpsolve._dynamics.flow.system import System
from fpsolve._intervals.algebra import is_concave_and_nonpositive
from fpsolve._intervals.signs import FAILS, PROVED, SAMPLED
from fpsolve._lyapunov.minimum import find_minimum
from fpsolve._lyapunov.radially_unbounded import is_radially_unbounded
from fpsolve._lyapunov.violations import Search

PLANE = System(Problem(dx="-x*dt + dW1", dy="-y*dt + dW2", start={"x": 0.5, "y": 0.5}))
x, y = PLANE.symbols


@pytest.mark.parametrize(
    ("function", "status"),
    [
        (x**2 + x * y + y**2, PROVED),
        (x**4 + sp.log(1 + y**2), PROVED),
        (x**4 + x**2 * y**2 + y**4, SAMPLED),
        (x**2 / (1 + x**2) + y**2, FAILS),
        (x**2 + 3 * x * y + y**2, FAILS),
    ],
)
def test_radial_unboundedness(function, status):
    assert is_radially_unbounded(PLANE, function, np.zeros(2, dtype=bool)).status == status


def test_a_sublevel_set_below_the_saddle_has_two_components():
    minimum = find_minimum(PLANE, (x**2 - 1) ** 2 + y**2, [])
    assert minimum.point == pytest.approx([1, 0])
    assert minimum.descends(np.array([[0.3, 0.2], [-0.9, 0.1]])).tolist() == [True, False]
    hull, corners = minimum.component(0.25).hull, np.array([[0.5**0.5, -0.5], [1.5**0.5, 0.5]])
    assert (hull.lo <= corners[0]).all() and (corners[1] <= hull.hi).all()
    assert np.array([hull.lo, hull.hi]) == pytest.approx(corners, abs=0.05)


def test_the_lowest_violation_of_a_half_plane_is_at_its_distance():
    found = Search(find_minimum(PLANE, x**2 + y**2, []), 3 * x + 4 * y - 10, "").along_rays()
    assert min(each.level for each in found if each.sharp) == pytest.approx(2**2)


def test_quadratics_are_nonpositive_when_their_eigenvalues_are():
    random, z = np.random.default_rng(0), sp.Matrix([x, y, 1])
    for _ in range(60):
        root = random.integers(-3, 4, (3, random.integers(1, 4)))
        form = root @ root.T - np.diag(random.random(3) < 0.2)
        f = -(z.T * sp.Matrix(form) * z)[0] / 7
        assert is_concave_and_nonpositive(f, [x, y]) == (np.linalg.eigvalsh(form)[0] > -1e-9)
