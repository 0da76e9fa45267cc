from collections import Counter

import numpy as np
import pytest
import sympy as sp

from fpsolve._intervals.boxes import Region, supremum
from fpsolve._intervals.dominance import Dominance
from fpsolve._intervals.interval import Interval
from fpsolve._intervals.signs import nonpositive

x, y = sp.symbols("x y", real=True)
R = sp.Rational


def box(lo, hi):
    return Region((x, y), Interval(np.array([lo], dtype=float), np.array([hi], dtype=float)), np.ones(2))


PLANE, QUADRANT = box([-np.inf] * 2, [np.inf] * 2), box([0, 0], [np.inf] * 2)


@pytest.mark.parametrize(
    "f, region, zero",
    [
        (sp.expand(-((x - R(5, 2)) ** 2) * (x - R(3, 2))), box([1.6, 0], [9, 9]), None),
        (-(x**2) + R(19, 10) * x * y - y**2, PLANE, None),
        (-(x**4) + x**2 * y - y**2, PLANE, (R(0), R(0))),
        (3 * x - x**2 - 1 / sp.sqrt(y) + sp.sqrt(y) - y**2 - 3, QUADRANT, None),
        (sp.cos(x - 1) - 1 - y**2 + (x - 1) * y, box([0, -1], [2, 1]), (R(1), R(0))),
        (x + y - R(1415, 1000), box([-2, -2], [2, 2]).where(x**2 + y**2 - 1), None),
    ],
)
def test_true_signs_are_proved(f, region, zero):
    assert nonpositive(f, region, zero).status == "proved"


@pytest.mark.parametrize(
    "f, region",
    [
        (R(1, 10**12) - (x - R(1, 3)) ** 2 - (y - R(2, 7)) ** 2, box([0, 0], [1, 1])),
        (x**3 / 10**15 - x**2 - y**2, QUADRANT),
        (-(x**2) + R(201, 100) * x * y - y**2 - 1, PLANE),
        (x + y - R(1414, 1000), box([-2, -2], [2, 2]).where(x**2 + y**2 - 1)),
        (sp.Piecewise((1, (x > R(3, 10)) & (x < R(301, 1000))), (-1, True)), box([0, 0], [1, 1])),
    ],
)
def test_a_false_sign_fails_at_a_point_however_thin_the_fault(f, region):
    found = nonpositive(f, region)
    assert found.status == "fails"
    assert f.subs(dict(zip((x, y), map(R, found.point), strict=True))) > 0


def test_what_intervals_cannot_show_is_only_sampled():
    assert nonpositive(sp.sin(x * y) ** 2 + sp.cos(x * y) ** 2 - 1, box([0, 0], [1, 1])).status == "sampled"


def test_a_supremum_on_a_curved_boundary_is_bracketed():
    found = supremum(x + 2 * y, box([-2, -2], [2, 2]).where(x**2 + y**2 - 1), tol=1e-8)
    assert found.reached <= 5**0.5 <= found.ceiling <= found.reached * (1 + 1e-8)


def random_formula(random, positive):
    powers = [R(-1), R(-1, 2), R(1, 2), 0, 0, 1, 1, 2, 3] if positive else [0, 1, 1, 2, 3]
    terms = [
        R(int(random.integers(-20, 21)), 10) * x ** random.choice(powers) * y ** random.choice(powers)
        for _ in range(3)
    ]
    walls = x**6 + y**6 + (x**-2 + y**-2 if positive else 0)
    return sp.Add(*terms) - walls - R(int(random.integers(0, 30)), 10)


def test_dense_sampling_never_contradicts_a_proof():
    random, seen = np.random.default_rng(2), Counter()
    for trial in range(40):
        f = random_formula(random, positive := trial % 2)
        found = nonpositive(f, QUADRANT if positive else PLANE)
        seen[found.status] += 1
        points = 10 ** (random.normal(size=(2, 200_000)) * random.choice([0.3, 3], size=200_000))
        points *= 1 if positive else random.choice([-1, 1], size=points.shape)
        function = sp.lambdify((x, y), f)
        if found.status == "fails":
            assert function(*found.point) > 0
        else:
            assert function(*points).max() <= 0
    assert seen["proved"] >= 10 and seen["fails"] >= 5


def test_dominance_accepts_no_box_with_a_positive_point():
    random, accepted = np.random.default_rng(3), 0
    for trial in range(20):
        f = random_formula(random, positive := trial % 2)
        edges = [0, 0.01, 0.5, 1, 3, 50, np.inf] + [-np.inf, -2, -0.1] * (1 - positive)
        ends = np.sort(random.choice(edges, size=(2, 60, 2)), axis=0)
        ends = ends[:, (ends[0] < ends[1]).all(axis=1)]
        for lo, hi in zip(*ends[:, Dominance(f, (x, y), (R(0), R(0)))(Interval(*ends))], strict=True):
            a, b = np.arcsinh(1e4 * np.clip([lo, hi], -1e6, 1e6))
            assert sp.lambdify((x, y), f)(*np.sinh(random.uniform(a, b, (4000, 2))).T / 1e4).max() <= 0
            accepted += 1
    assert accepted > 50
