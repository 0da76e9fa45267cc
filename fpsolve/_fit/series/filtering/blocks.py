"""A compiled pass of the filter: each block is predicted from the law that the one before leaves.

Paths from the law of a block's first row give the mean and covariance of its other rows (K. Ito and K. Xiong,
Gaussian filters for nonlinear filtering problems, IEEE Transactions on Automatic Control 45, 2000). A law
that overflowed, or has no spread, turns into NaN rather than an error.
"""

from __future__ import annotations

import math

from fpsolve._arrays import ROUNDING, Array, Indices
from fpsolve._fit.series.filtering.arrays import Cells, Predictions, Work
from fpsolve._fit.series.filtering.update import THINNEST, factorise, update
from fpsolve._paths.driver.compiled import call_kernel, entry, inner

_UNSTABLE = 1e80  # where a step that is too long for the drift ends


@entry
def run_filter(
    address: int,
    constants: Array,
    blocks: Indices,
    noise: Array,
    cells: Cells,
    work: Work,
    found: Predictions,
    begin: int,
    end: int,
) -> None:
    """A row of `blocks` is its first row, length, steps, paths, and the place of its noise."""
    n = len(cells.signs)
    for block in range(begin, end):
        first, length, steps, paths = blocks[block, 0], blocks[block, 1], blocks[block, 2], blocks[block, 3]
        place = blocks[block, 4]
        _start(cells, first, work.start, work.root)
        size = _order(cells, first, length, work.order)
        increments = place + n * paths
        for level in range(2 if steps > 1 else 1):
            pieces = 2 * steps >> level
            increments = _simulate(
                address, constants, noise, place, increments, pieces, cells, first, length, paths, work
            )
            _moments(cells, first, n * length, paths, size, level, work)
            factorise(work.factors[level], size)
        for cell in range(n * length):
            mean, variance = work.means[0, cell], work.variances[0, cell]
            if steps > 1:
                mean += (mean - work.means[1, cell]) / 3
                variance = _geometric(variance, work.variances[1, cell])
            found.means[first + 1 + cell // n, cell % n] = mean
            found.deviations[first + 1 + cell // n, cell % n] = math.sqrt(variance)
        if steps > 1:
            extrapolate(work.centres, work.factors, size)
        found.terms[block] = update(cells, first, length, size, work, found.residuals)


@inner
def _start(cells: Cells, row: int, start: Array, root: Array) -> None:
    """Complete the law of u at that row, of which `start` and `root` have the hidden part."""
    for i in range(len(start)):
        if cells.begins[row] or not cells.hidden[row, i]:
            start[i] = cells.starts[row, i]
            for k in range(len(start)):
                root[i, k] = cells.deviations[row, i] if k == i else 0.0


@inner
def _order(cells: Cells, first: int, length: int, order: Indices) -> int:
    """Fill `order`, and count its cells."""
    n, size = len(cells.signs), 0
    for cell in range(n * length):
        row = first + 1 + cell // n
        if cells.scored[row, cell % n] or row == first + length and cells.hidden[row, cell % n]:
            order[size] = cell
            size += 1
    return size


@inner
def _simulate(
    address: int,
    constants: Array,
    noise: Array,
    normals: int,
    increments: int,
    pieces: int,
    cells: Cells,
    first: int,
    length: int,
    paths: int,
    work: Work,
) -> int:
    """Fill `points`, and give the place after the increments. The table's rows are u, t, h and dW."""
    table, n = work.table, len(cells.signs)
    noises, lanes = table.shape[0] - n - 2, min(table.shape[1], paths)
    for pack in range(0, paths, lanes):
        for i in range(n):
            for lane in range(lanes):
                table[i, lane] = work.start[i]
            for k in range(i + 1):
                weight, source = work.root[i, k], noise[normals + k * paths + pack :]
                for lane in range(lanes if weight else 0):
                    table[i, lane] += weight * source[lane]
        place = increments + pack
        for row in range(first, first + length):
            time, span = cells.times[row], cells.times[row + 1] - cells.times[row]
            root = math.sqrt(span)
            for lane in range(lanes):
                table[n, lane], table[n + 1, lane] = time, span / pieces
            for _ in range(pieces):
                for j in range(noises):
                    source, target = noise[place:], table[n + 2 + j]
                    for lane in range(lanes):
                        target[lane] = root * source[lane]
                    place += paths
                call_kernel(address, table, constants, 0, 1)
            for i in range(n):
                target = work.points[(row - first) * n + i, pack:]
                for lane in range(lanes):
                    target[lane] = table[i, lane] if abs(table[i, lane]) < _UNSTABLE else math.nan
                for lane in range(lanes if cells.plain[row + 1, i] else 0):
                    target[lane] = cells.signs[i] * math.exp(target[lane])
    return increments + length * pieces * noises * paths


@inner
def _dot(left: Array, right: Array, count: int) -> float:
    """The count is a multiple of 4. Four sums side by side hide the latency of one."""
    a = b = c = d = 0.0
    for k in range(0, count, 4):
        a, b = a + left[k] * right[k], b + left[k + 1] * right[k + 1]
        c, d = c + left[k + 2] * right[k + 2], d + left[k + 3] * right[k + 3]
    return a + b + c + d


@inner
def _moments(cells: Cells, first: int, count: int, paths: int, size: int, level: int, work: Work) -> None:
    """Of each cell, and jointly of `order`. An exact value's rounding blurs the state itself."""
    n, joint = len(cells.signs), work.factors[level]
    for cell in range(count):
        points, mean = work.points[cell], 0.0
        for path in range(paths):
            mean += points[path]
        mean /= paths
        for path in range(paths):
            points[path] -= mean
        work.means[level, cell], work.variances[level, cell] = mean, _dot(points, points, paths) / paths
    for a in range(size):
        cell = work.order[a]
        mean, variance = work.means[level, cell], work.variances[level, cell]
        for b in range(a):
            joint[a, b] = _dot(work.points[cell], work.points[work.order[b]], paths) / paths
        blur = 0.0 if cells.is_noisy[cell % n] else cells.rounding[first + 1 + cell // n, cell % n]
        joint[a, a] = variance + blur + THINNEST * variance + (ROUNDING * mean) ** 2 + 1e-280
        work.centres[level, a], work.variances[level, cell] = mean, joint[a, a]


@inner
def extrapolate(centres: Array, factors: Array, size: int) -> None:
    """Richardson's, for order 2, into the fine level. U moves linearly, which keeps a conserved sum."""
    for i in range(size):
        centres[0, i] += (centres[0, i] - centres[1, i]) / 3
        for j in range(i):
            factors[0, i, j] += (factors[0, i, j] - factors[1, i, j]) / 3
        factors[0, i, i] = _geometric(factors[0, i, i], factors[1, i, i])


@inner
def _geometric(fine: float, coarse: float) -> float:
    """Richardson's in logarithms, which keeps a variance positive. Past 100 times, no expansion holds."""
    ratio = fine / coarse
    return fine * (100.0 if ratio > 100 else 0.01 if ratio < 0.01 else ratio) ** (1 / 3)
