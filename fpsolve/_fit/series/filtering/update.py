"""From the Gaussian law of a block's cells to their law given the observations, one observation at a time.

Let the covariance be S S', and f the row of S for an observed cell. If the observation moves that cell's mean
by m, and its variance from v = f·f to w, then the mean moves by S f m / v, and S by -(1 - √(w/v)) S f f' / v.
That is Potter's form of Kalman's update (G. Bierman, Factorization Methods for Discrete Sequential
Estimation, 1977). Where an error is added to exp(u), m and w come from a quadrature.
"""

from __future__ import annotations

import math

from fpsolve._arrays import TINY, Array
from fpsolve._fit.series.filtering.arrays import Cells, Work
from fpsolve._paths.driver.compiled import inner

# No direction is taken to be thinner than this share of the variance, which is all that rounding leaves.
THINNEST = 1e-12
_NODES, _STEPS = 64, 25  # of the quadrature, and of the search for its centre


@inner
def factorise(matrix: Array, size: int) -> None:
    """U D U', in place and from the lower triangle."""
    for j in range(size):
        for i in range(j, size):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k] * matrix[k, k]
            matrix[i, j] = value / matrix[j, j] if i > j else value if value > 0 else math.nan


@inner
def update(cells: Cells, first: int, length: int, size: int, work: Work, residuals: Array) -> float:
    """The log density of the scored cells. Given them, the hidden ones' law goes to `start` and `root`."""
    n, centre, root, density = len(cells.signs), work.centres[0], work.factors[1], 0.0
    for a in range(size):
        deviation = math.sqrt(work.factors[0, a, a])
        for b in range(size):
            root[b, a] = deviation * (work.factors[0, b, a] if b > a else 1.0 if b == a else 0.0)
    for a in range(size):
        row, i = first + 1 + work.order[a] // n, work.order[a] % n
        if not cells.scored[row, i]:
            continue
        own, variance = work.centres[1], 0.0
        for k in range(size):
            own[k] = root[a, k]
            variance += own[k] ** 2
        term, residuals[row, i], mean, remaining = _observe(cells, row, i, centre[a], variance)
        density, move, shrinking = density + term, mean - centre[a], 1 - math.sqrt(remaining / variance)
        for b in range(size):
            gain = 0.0
            for k in range(size):
                gain += root[b, k] * own[k] / variance
            centre[b] += gain * move
            for k in range(size):
                root[b, k] -= shrinking * gain * own[k]
    _hand_on(cells, first + length, n * (length - 1), size, work)
    return density


@inner
def _observe(
    cells: Cells, row: int, i: int, mean: float, variance: float
) -> tuple[float, float, float, float]:
    """The observation's log density and residual, and the cell's mean and variance given it."""
    value, error = cells.observed[row, i], 0.0
    if cells.is_exponential[i]:
        return exponential(cells.signs[i] * value, cells.added[i], mean, variance)
    if cells.is_noisy[i]:
        error = cells.added[i] + cells.rounding[row, i] + cells.growth[i] * (variance + mean * mean)
    gain = math.sqrt(1 + cells.growth[i])  # the mean of a relative error's factor
    miss, total = value / gain - mean, variance + error
    density = -(miss * miss / total + math.log(2 * math.pi * total * gain * gain)) / 2
    return density, miss / math.sqrt(total), mean + variance / total * miss, variance * error / total


@inner
def exponential(y: float, error: float, mean: float, variance: float) -> tuple[float, float, float, float]:
    """As `_observe`, for y = exp(u) + N(0, error).

    The law of u given y may be a narrow peak or as wide as before, so the trapezoidal rule is stretched by a
    sinh about the higher of its peaks.
    """
    peak = _peak(y, error, mean, variance, mean)
    if y > 0:
        other = _peak(y, error, mean, variance, math.log(y))
        peak = (
            other
            if _height(y, error, mean, variance, other) > _height(y, error, mean, variance, peak)
            else peak
        )
    width, top = (
        1 / math.sqrt(1 / variance + math.exp(2 * peak) / error),
        _height(y, error, mean, variance, peak),
    )
    # Out to nine deviations of the prediction, unless the peak is too narrow to leave a tail.
    step = 2 * math.asinh(9 / math.sqrt(width * width / variance + 1e-3)) / (_NODES - 1)
    power, ratio, mass, first, second = math.exp(-step * (_NODES - 1) / 2), math.exp(step), 0.0, 0.0, 0.0
    for _ in range(_NODES):
        offset = width * (power - 1 / power) / 2
        weight = (power + 1 / power) * math.exp(_height(y, error, mean, variance, peak + offset) - top)
        mass, first, second = mass + weight, first + weight * offset, second + weight * offset * offset
        power *= ratio
    density = top + math.log(mass * step * width / (4 * math.pi * math.sqrt(variance * error)))
    expected = math.exp(mean + variance / 2)
    residual = (y - expected) / math.sqrt(expected * expected * math.expm1(variance) + error)
    return density, residual, peak + first / mass, max(second / mass - (first / mass) ** 2, 0.0)


@inner
def _height(y: float, error: float, mean: float, variance: float, u: float) -> float:
    return -((u - mean) ** 2 / variance + (y - math.exp(u)) ** 2 / error) / 2


@inner
def _peak(y: float, error: float, mean: float, variance: float, u: float) -> float:
    """By Newton's method, with no less than Gauss's curvature."""
    for _ in range(_STEPS):
        x = math.exp(u)
        step = ((y - x) * x / error - (u - mean) / variance) / (1 / variance + x * max(x, 2 * x - y) / error)
        u += min(max(step, -1.0), 1.0)
        if step * step * (1 / variance + x * x / error) < 1e-8:
            break
    return u


@inner
def _hand_on(cells: Cells, row: int, offset: int, size: int, work: Work) -> None:
    """The law of u for the hidden cells of that row, whose numbers in the block begin at `offset`."""
    n, joint, root = len(cells.signs), work.factors[1], work.root
    for i in range(n):
        for k in range(n):
            root[i, k] = 1.0 if k == i else 0.0
    for a in range(size):
        for b in range(a + 1):
            one, other = work.order[a] - offset, work.order[b] - offset
            if other >= 0 and cells.hidden[row, one] and cells.hidden[row, other]:
                product = 0.0
                for column in range(size):
                    product += joint[a, column] * joint[b, column]
                root[one, other] = product if b < a else (1 + THINNEST) * product + TINY
                work.start[one] = work.centres[0, a]
    factorise(root, n)
    for k in range(n):
        root[k, k] = math.sqrt(root[k, k])
        for i in range(k + 1, n):
            root[i, k] *= root[k, k]
    for i in range(n):
        if cells.plain[row, i] and cells.hidden[row, i]:  # only for a faint error, so log is linear
            for k in range(n):
                root[i, k] /= work.start[i]
            work.start[i] = math.log(abs(work.start[i]))
