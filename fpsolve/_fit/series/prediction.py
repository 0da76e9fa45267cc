"""A pass of the filter over a series: the arrays that it takes, and the ranks' shares of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._fit.measurement import MeasurementError
from fpsolve._fit.series.filter import Cells, Predictions, Work, run_filter
from fpsolve._fit.series.quasi_monte_carlo import SETS, increments, normals
from fpsolve._fit.series.time_series import TimeSeries
from fpsolve._model.problem import Problem
from fpsolve._parallel import all_reduce, together

if TYPE_CHECKING:
    from mpi4py import MPI

_MOST_NUMBERS = 4e6  # of noise, past which there are no further sets


class Predictor:
    """Each block takes its `steps` from one row to the next, on its `paths`.

    `in_logs` says whether the exact values of states that keep their sign are compared as u or as x. Errors
    of measurement decide that for themselves, since they are added to one or the other.
    """

    def __init__(self, series: TimeSeries, steps: Indices, paths: Indices, in_logs: bool, seed: int) -> None:
        self._series, logarithmic = series, series.flow.chart.logarithmic
        self.plain: Mask = series.known & logarithmic & ~series.relative & (series.absolute | (not in_logs))
        with np.errstate(all="ignore"):
            self._slopes = np.where(series.known & logarithmic, abs(series.x), 1)  # dx/du
        jacobians = np.log(np.where(series.scored & ~self.plain, self._slopes, 1)).sum(axis=1)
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
        """`further` are variances of measurement in u beyond the `errors`, for each state. Collective."""
        series, stepper = self._series, self._series.stepper
        with together(comm), np.errstate(all="ignore"):
            cells = self._cells(problem, np.array([error.size for error in errors]), further)
            found = Predictions(np.zeros(len(self._blocks)), *np.zeros((3, *series.x.shape)))
            arrays = stepper.constants(problem), self._blocks, self._noises
            run_filter(stepper.address, *arrays, cells, self._work(), found, *self._share(cells, comm))
        terms, means, deviations, residuals = (all_reduce(comm, part) for part in found)
        means[series.begins] = deviations[series.begins] = np.nan
        residuals[~series.scored | series.begins[:, None]] = np.nan
        return Predictions(terms - self._jacobians, means, deviations, residuals)

    def _cells(self, problem: Problem, sizes: Array, further: Array | None) -> Cells:
        """A missing first value is as uncertain as its column is spread. One never seen is the start."""
        series, signs = self._series, np.array(self._series.flow.signs, dtype=float)
        hidden = ~series.exact if further is None else np.ones_like(series.exact)
        to_observed = np.where(self.plain, self._slopes, 1)  # from u
        in_proportion = series.relative & (signs == 0)
        growth = np.where(in_proportion, np.expm1(np.where(in_proportion, sizes, 0) ** 2), 0)
        rounding = np.nan_to_num(series.rounding / self._slopes)
        variances = (rounding**2 + (0 if further is None else further)) * to_observed**2
        variances += np.where(in_proportion | series.exact, 0, sizes**2)
        observed = np.where(self.plain, series.x, series.u)
        start = series.flow.chart.to_solver(np.array(list(problem.start.values())))
        missing = np.where(series.never_seen, start, series.filled)
        starts = np.where(series.known, np.where(hidden, observed, series.u), missing)
        deviations = np.where(hidden, np.sqrt(variances + growth * observed**2), rounding)
        deviations = np.where(series.known, deviations, series.spreads)
        tables = observed, self.plain, variances, series.scored, hidden, starts, deviations, series.begins
        return Cells(*map(np.ascontiguousarray, (series.times, signs, growth, *tables)))

    def _work(self) -> Work:
        n = self._series.x.shape[1]
        cells, paths = n * self._blocks[:, 1].max(), self._blocks[:, 3].max()
        start, root, points = np.zeros(n), np.zeros((n, n)), np.zeros((cells, paths))
        joint = np.zeros((2, cells + n)), np.zeros((2, cells + n, cells + n))
        order, table = np.zeros(cells + n, dtype=np.int64), self._series.stepper.table()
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
            return np.where(self.plain, values, self._series.flow.chart.to_user(values))
