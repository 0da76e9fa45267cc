"""The searches for cells and for peaks, and the chart's derivatives, against brute force."""

import numpy as np
import pytest
from scipy import signal

from fpsolve._fields.boxes import BoxTree
from fpsolve._fields.modes import _peaks
from fpsolve._model.symbolic.chart import Axis, AxisKind


@pytest.mark.parametrize("count, dimension", [(1, 1), (37, 2), (100, 3)])
def test_the_tree_finds_every_box_around_a_point(count, dimension):
    random = np.random.default_rng(0)
    low, points = random.random((count, dimension)), random.random((300, dimension))
    high = low + 10 ** random.uniform(-2, 0, low.shape)
    points[0], points[1] = high[0], np.nan
    holds = ((low <= points[:, None]) & (points[:, None] <= high)).all(axis=-1)
    assert sorted(np.transpose(BoxTree(low, high).search(points)).tolist()) == np.argwhere(holds).tolist()


def test_peaks_are_those_whose_prominence_is_two_percent_and_above_the_error():
    x = np.linspace(-4, 4, 801)
    heights = np.exp(-(x**2) / 4) * (1 + 0.12 * np.cos(12 * x - 1))
    maxima, found = signal.find_peaks(heights, prominence=0)
    counts = []
    for error in (0, 0.02):
        valleys = heights[maxima] - found["prominences"]
        expected = maxima[valleys + error < 0.98 * (heights[maxima] - error)]
        assert sorted(i for (i,) in _peaks(heights, np.full_like(x, error))) == expected.tolist()
        counts.append(len(expected))
    assert len(maxima) > counts[0] > counts[1] > 1


@pytest.mark.parametrize("kind", [kind for kind in AxisKind if not Axis(kind).is_algebraic])
@pytest.mark.parametrize("knee", [0, 2])
def test_the_derivatives_of_an_axis_are_its_differences(kind, knee):
    axis, u, h = Axis(kind, 1, -3, 0.2, 0.7, knee), np.linspace(-2, 2, 9), 1e-4
    behind, here, ahead = (axis.to_user(u + step) for step in (-h, 0, h))
    assert axis.to_solver(here) == pytest.approx(u)
    assert axis.slope(u) == pytest.approx((ahead - behind) / (2 * h))
    assert axis.bend(u) * axis.slope(u) == pytest.approx((ahead - 2 * here + behind) / h**2, abs=1e-5)
