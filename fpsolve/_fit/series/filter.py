"""A Gaussian filter, compiled: each block of a series is predicted from the law that the one before leaves.

Paths from the law of a block's first row give the mean and covariance of its other rows (K. Ito and K. Xiong,
Gaussian filters for nonlinear filtering problems, IEEE Transactions on Automatic Control 45, 2000). Let the
joint covariance of what is observed, y, and what is hidden, z, be U D U' with U = [[A, 0], [B, C]] of unit
diagonal. Then e = A⁻¹ (y - E y) has independent entries with the variances D_y, and z given y is
N(E z + B e, C D_z C'). That is Kalman's update in factored form (G. Bierman, Factorization Methods for
Discrete Sequential Estimation, 1977).

A law that overflowed, or has no spread, turns into NaN rather than an error.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from fpsolve._arrays import ROUNDING, Array, Indices, Mask
from fpsolve._paths.driver.compiled import call_kernel, entry, inner

# No direction is taken to be thinner than this share of the variance, which is all that rounding leaves.
_THINNEST = 1e-12
_UNSTABLE = 1e80  # where a step that is too long for the drift ends


class Cells(NamedTuple):
    """The data. An array has the shape (rows, states), unless it is of the rows or the states alone."""

    times: Array
    signs: Array  # of the states in logarithms, and 0 for the others
    growth: Array  # exp(s²) - 1 for a relative error s that is no added variance, and else 0
    observed: Array  # as x where `plain`, and else as u
    plain: Mask
    variances: Array  # that measuring and rounding add to `observed`
    scored: Mask
    hidden: Mask  # whose law the next block takes over
    starts: Array  # a mean and a deviation for a block that takes none over: as x if `plain` and `hidden`
    deviations: Array
    begins: Mask  # (rows,)


class Work(NamedTuple):
    """Scratch space. Where there is a first axis of 2, it is for the fine steps and for the coarse."""

    table: Array  # the kernel's
    start: Array  # (states,)
    root: Array  # (states, states)
    points: Array  # (cells of a block, paths)
    order: Indices  # the block's scored cells, and then the hidden ones of its last row
    means: Array  # (2, cells)
    variances: Array  # (2, cells)
    centres: Array  # (2, order)
    factors: Array  # (2, order, order): U below the diagonal, and D on it


class Predictions(NamedTuple):
    """For each block its log likelihood; for each cell its mean and deviation, as `observed` is."""

    terms: Array
    means: Array
    deviations: Array
    residuals: Array  # uncorrelated, of unit variance; NaN for a cell that is not scored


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
        scored, size = _order(cells, first, length, work.order)
        increments = place + n * paths
        for level in range(2 if steps > 1 else 1):
            pieces = 2 * steps >> level
            increments = _simulate(
                address, constants, noise, place, increments, pieces, cells, first, length, paths, work
            )
            _moments(cells, first, n * length, paths, scored, size, level, work)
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
        found.terms[block] = _update(cells, first, scored, size, work, found.residuals)


@inner
def _start(cells: Cells, row: int, start: Array, root: Array) -> None:
    """Complete the law of u at that row, of which `start` and `root` have the hidden part."""
    for i in range(len(start)):
        if cells.begins[row] or not cells.hidden[row, i]:
            start[i] = cells.starts[row, i]
            for k in range(len(start)):
                root[i, k] = cells.deviations[row, i] if k == i else 0.0
        if cells.plain[row, i] and cells.hidden[row, i]:
            variance = 0.0
            for k in range(len(start)):
                variance += root[i, k] ** 2
            deviation = math.sqrt(variance) + 1e-300
            start[i], spread = in_logarithms(cells.signs[i] * start[i], deviation)
            for k in range(len(start)):
                root[i, k] *= cells.signs[i] * spread / deviation


@inner
def in_logarithms(mean: float, deviation: float) -> tuple[float, float]:
    """Of log x, for the lognormal law with the moments of a normal one that is cut off at 0."""
    margin = max(mean / deviation, -25.0)  # beyond that the tail underflows
    if margin < 9:
        mills = math.exp(-margin * margin / 2) * math.sqrt(2 / math.pi) / math.erfc(-margin / math.sqrt(2))
        mean, deviation = deviation * (margin + mills), deviation * math.sqrt(1 - mills * (margin + mills))
    variance = math.log1p((deviation / mean) ** 2)
    return math.log(mean) - variance / 2, math.sqrt(variance)


@inner
def _order(cells: Cells, first: int, length: int, order: Indices) -> tuple[int, int]:
    """Fill `order`, and count its scored cells and all."""
    n, size = len(cells.signs), 0
    for cell in range(n * length):
        if cells.scored[first + 1 + cell // n, cell % n]:
            order[size] = cell
            size += 1
    scored = size
    for i in range(n):
        if cells.hidden[first + length, i]:
            order[size] = n * (length - 1) + i
            size += 1
    return scored, size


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
def _moments(
    cells: Cells, first: int, count: int, paths: int, scored: int, size: int, level: int, work: Work
) -> None:
    """Of each cell, and jointly of `order`, in which the scored cells have their errors of measurement."""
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
        growth = cells.growth[cell % n] if a < scored else 0.0
        for b in range(a):
            other = work.order[b]
            gain = math.sqrt((1 + growth) * (1 + (cells.growth[other % n] if b < scored else 0.0)))
            joint[a, b] = gain * _dot(work.points[cell], work.points[other], paths) / paths
        added = cells.variances[first + 1 + cell // n, cell % n] if a < scored else 0.0
        added += _THINNEST * variance + (ROUNDING * mean) ** 2 + 1e-280
        joint[a, a] = (1 + growth) * (variance + growth * (variance + mean * mean)) + added
        work.centres[level, a] = math.sqrt(1 + growth) * mean
    for a in range(scored):
        work.variances[level, work.order[a]] = joint[a, a]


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


@inner
def _update(cells: Cells, first: int, scored: int, size: int, work: Work, residuals: Array) -> float:
    """The log density of the scored cells. Given them, the hidden ones' law goes to `start` and `root`."""
    n, factor, misses, density = len(cells.signs), work.factors[0], work.centres[1], 0.0
    for a in range(size):
        row, i = first + 1 + work.order[a] // n, work.order[a] % n
        mean = work.centres[0, a]
        for b in range(min(a, scored)):
            mean += factor[a, b] * misses[b]
        if a < scored:
            misses[a] = cells.observed[row, i] - mean
            residuals[row, i] = misses[a] / math.sqrt(factor[a, a])
            density -= (residuals[row, i] ** 2 + math.log(2 * math.pi * factor[a, a])) / 2
        else:
            work.start[i] = mean
            for k in range(n):
                work.root[i, k] = 0.0
            for b in range(scored, a + 1):
                work.root[i, work.order[b] % n] = (factor[a, b] if b < a else 1.0) * math.sqrt(factor[b, b])
    return density
