"""What the compiled filter reads, works in and writes."""

from __future__ import annotations

from typing import NamedTuple

from fpsolve._arrays import Array, Indices, Mask


class Cells(NamedTuple):
    """The data: by state, by row, and then by both."""

    signs: Array  # of the states in logarithms, and 0 for the others
    is_noisy: Mask  # whether it is measured with an error
    is_exponential: Mask  # whether that is added to x, while the filter holds log |x|
    added: Array  # the variance of the error
    growth: Array  # or exp(s²) - 1, for a relative error s of what is compared as x
    times: Array
    begins: Mask
    observed: Array
    plain: Mask  # whether a state in logarithms is compared as x
    rounding: Array  # its variance in `observed`
    scored: Mask
    hidden: Mask  # whose law the next block takes over
    starts: Array  # a mean and a deviation of u, for a block that takes no law over
    deviations: Array


class Work(NamedTuple):
    """Where there is a first axis of 2, it is for the fine steps and for the coarse."""

    table: Array  # the kernel's
    start: Array  # (states,)
    root: Array  # (states, states), of its covariance
    points: Array  # (cells of a block, paths)
    order: Indices  # the cells of a block that are scored, or hidden in its last row
    means: Array  # (2, cells)
    variances: Array  # (2, cells)
    centres: Array  # (2, order)
    factors: Array  # (2, order, order): of the covariance U D U', U below the diagonal and D on it


class Predictions(NamedTuple):
    """For each block its log likelihood; for each cell its mean and deviation."""

    terms: Array
    means: Array
    deviations: Array
    residuals: Array  # uncorrelated, of unit variance; NaN for a cell that is not scored
