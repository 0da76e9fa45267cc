"""A pass of the filter over a series: the arrays that it takes, and the ranks' shares of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._fit.measurement import MeasurementError
from fpsolve._fit.series.filtering.arrays import Cells, Predictions, Work
from fpsolve._fit.series.filtering.blocks import run_filter
from fpsolve._fit.series.filtering.first_rows import in_logarithms, shrunk
from fpsolve._fit.series.quasi_monte_carlo import SETS, increments, normals
from fpsolve._fit.series.time_series import TimeSeries
from fpsolve._model.problem import Problem
from fpsolve._parallel import all_reduce, together

if TYPE_CHECKING:
    from mpi4py import MPI

_MOST_NUMBERS = 4e6  # of noise, past which there are no further sets


class Predictor:
    """Each block takes its `steps` from one row to the next, on its `paths`.

    `in_logs` says whether the exact values of states that keep their sign are compared as u or as x.
    """

    def __init__(self, series: TimeSeries, steps: Indices, paths: Indices, in_logs: bool, seed: int) -> None:
        self._series, logarithmic = series, series.flow.chart.logarithmic
        self._plain, self._is_exponential = (
            series.exact & logarithmic & (not in_logs),
            series.absolute & logarithmic,
        )
        self.as_x: Mask = self._plain | series.known & self._is_exponential  # of the states in logarithms
        with np.errstate(all="ignore"):
            self._slopes = np.where(series.known & logarithmic, abs(series.x), 1)  # dx/du
        jacobians = np.log(np.where(series.scored & ~self.as_x, self._slopes, 1)).sum(axis=1)
        first, length = series.blocks.first, series.blocks.length
        self._jacobians = np.add.reduceat(np.where(series.begins, 0, jacobians), first + 1)
        shapes, kind = np.unique(np.column_stack([length, steps, paths]), axis=0, return_inverse=True)
        # More sets average out better, and cost only memory.
        numbers = shapes[:, 2] @ (series.x.shape[1] + 3 * series.flow.noises * shapes[:, 0] * shapes[:, 1])
        count = SETS * int(np.clip(min(len(first) / SETS, _MOST_NUMBERS / numbers) // SETS, 1, 16))
        sets = [self._noise(a, b, c, seed, count) for a, b, c in shapes.tolist()]
        sizes = np.array([one.shape[1] for one in sets])
        places = (count * (np.cumsum(sizes) - sizes))[kind] + np.arange(len(first)) % count * sizes[kind]
        self._blocks = np.column_stack([first, length, steps, paths, places])
        self._noises = np.concatenate([one.ravel() for one in sets])

    def _noise(self, length: int, steps: int, paths: int, seed: int, sets: int) -> Array:
        """For each set the normals of the start, the increments of the steps, and those of half as many."""
        n, shape = self._series.x.shape[1], (2 * steps, length, self._series.flow.noises)
        points = normals(n + int(np.prod(shape)), paths, seed, sets)
        coefficients = points[..., n:].reshape(sets, paths, *shape).transpose(2, 0, 3, 4, 1)
        walks = [np.moveaxis(increments(coefficients, count), 0, 2) for count in (steps, steps // 2) if count]
        return np.concatenate([part.reshape(sets, -1) for part in (points[..., :n].mT, *walks)], axis=1)

    def run(
        self, problem: Problem, errors: Sequence[MeasurementError], further: Array | None, comm: MPI.Intracomm
    ) -> Predictions:
        """`further` are variances beyond the `errors`: in u, or of an absolute error in x. Collective."""
        series, stepper = self._series, self._series.stepper
        with together(comm), np.errstate(all="ignore"):
            cells = self._cells(problem, np.array([error.size for error in errors]), further)
            found = Predictions(np.zeros(len(self._blocks)), *np.zeros((3, *series.x.shape)))
            arrays = stepper.constants(problem), self._blocks, self._noises
            run_filter(stepper.address, *arrays, cells, self._work(), found, *self._share(cells, comm))
        terms, means, deviations, residuals = (all_reduce(comm, part) for part in found)
        with np.errstate(all="ignore"):
            means, deviations = self._as_observed(cells, means, deviations)
        means[series.begins] = deviations[series.begins] = np.nan
        residuals[~series.scored | series.begins[:, None]] = np.nan
        return Predictions(terms - self._jacobians, means, deviations, residuals)

    def _as_observed(self, cells: Cells, means: Array, deviations: Array) -> tuple[Array, Array]:
        """From the predictions of the states to those of their measurements."""
        if not cells.is_noisy.any():
            return means, deviations
        known, variances = self._series.known, deviations**2
        lognormal = known & cells.is_exponential
        means = np.where(lognormal, cells.signs * np.exp(means + variances / 2), means)
        variances = np.where(lognormal, means**2 * np.expm1(variances), variances)
        return means, np.sqrt(variances + known * (cells.added + cells.growth * (variances + means**2)))

    def _cells(self, problem: Problem, sizes: Array, further: Array | None) -> Cells:
        series, signs = self._series, np.array(self._series.flow.signs, dtype=float)
        is_noisy, squares = series.absolute | series.relative, sizes**2
        if further is not None:
            is_noisy, squares = np.ones_like(is_noisy), squares + further
        in_proportion = series.relative & (signs == 0) | self._plain.any(axis=0)
        added, growth = squares * ~in_proportion, np.expm1(squares * in_proportion)
        observed, in_u = (
            np.where(self.as_x, series.x, series.u),
            np.nan_to_num(series.rounding / self._slopes),
        )
        rounding = np.where(self._plain, series.rounding, in_u) ** 2
        starts, deviations = np.where(series.known, series.u, 0), in_u.copy()
        first = series.begins
        errors = np.where(self._plain[first], squares, added + growth * np.nan_to_num(observed[first]) ** 2)
        starts[first], deviations[first] = self._first_laws(problem, errors)
        deviations[first] = np.hypot(deviations[first], in_u[first])
        by_state = signs, is_noisy, self._is_exponential, added, growth
        by_cell = observed, self._plain, rounding, series.scored, ~series.known | is_noisy, starts, deviations
        return Cells._make(map(np.ascontiguousarray, (*by_state, series.times, series.begins, *by_cell)))

    def _first_laws(self, problem: Problem, errors: Array) -> tuple[Array, Array]:
        """A missing first value is as uncertain as its column is spread. One never seen is the start."""
        series, first = self._series, self._series.begins
        values = np.where(self._is_exponential, series.x[first] * series.flow.signs, series.u[first])
        means, variances = shrunk(values, errors)
        law = np.array([means, np.sqrt(variances)])
        law = np.where(self._is_exponential, in_logarithms(*law), law)
        start = series.flow.chart.to_solver(np.array(list(problem.start.values())))
        missing = np.where(series.never_seen, start, series.filled[first])
        return np.where(series.known[first], law[0], missing), np.where(
            series.known[first], law[1], series.spreads
        )

    def _work(self) -> Work:
        n = self._series.x.shape[1]
        cells, paths = n * self._blocks[:, 1].max(), self._blocks[:, 3].max()
        start, root, points = np.zeros(n), np.zeros((n, n)), np.zeros((cells, paths))
        joint = np.zeros((2, cells)), np.zeros((2, cells, cells))
        order, table = np.zeros(cells, dtype=np.int64), self._series.stepper.table()
        return Work(table, start, root, points, order, np.zeros((2, cells)), np.zeros((2, cells)), *joint)

    def _share(self, cells: Cells, comm: MPI.Intracomm) -> tuple[int, int]:
        """This rank's blocks. They begin with one that takes nothing over from the block before."""
        count, first = len(self._blocks), self._blocks[:, 0]
        if comm.size == 1:
            return 0, count
        cuts = np.append(np.flatnonzero(cells.begins[first] | ~cells.hidden[first].any(axis=1)), count)
        begin, end = cuts[np.searchsorted(cuts, count * (comm.rank + np.arange(2)) // comm.size)]
        return int(begin), int(end)

    def in_user_units(self, values: Array) -> Array:
        """From values (..., rows, states) that are like the predicted means."""
        with np.errstate(all="ignore"):
            return np.where(self.as_x, values, self._series.flow.chart.to_user(values))
