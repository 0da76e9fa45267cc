"""Each block of a series as the model predicts it from the rows before.

Paths from the law of a block's first row give the mean and covariance of its other rows, and the observed
cells then condition the hidden ones. That is a Gaussian filter (K. Ito and K. Xiong, Gaussian filters for
nonlinear filtering problems, IEEE Transactions on Automatic Control 45, 2000).
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._fit.series.gaussian import Moments, conditioned, extrapolated, sample_moments
from fpsolve._fit.series.quasi_monte_carlo import SETS, increments, normals
from fpsolve._fit.series.time_series import TimeSeries
from fpsolve._model.problem import Problem
from fpsolve._parallel import together

if TYPE_CHECKING:
    from mpi4py import MPI


class Batch(NamedTuple):
    """Blocks of one depth and length, simulated side by side."""

    blocks: Indices
    depth: int
    length: int
    steps: int  # from one row to the next
    paths: int


class Predictions(NamedTuple):
    """For each block its log likelihood; for each cell its mean and deviation."""

    terms: Array
    means: Array
    deviations: Array
    residuals: Array  # uncorrelated, of unit variance; NaN for a cell that is not scored


class Predictor:
    """One pass over a series. `in_logs` says whether observed values are compared as u or as x."""

    def __init__(self, problem: Problem, series: TimeSeries, in_logs: bool, seed: int) -> None:
        self._problem, self._series, self._in_logs, self._seed = problem, series, in_logs, seed
        self._starts, self._roots = series.first_laws(problem)
        self._found = Predictions(np.empty(len(series.blocks.first)), *np.full((3, *series.x.shape), np.nan))

    def run(self, batches: Sequence[Batch], comm: MPI.Intracomm) -> Predictions:
        """The ranks share the batches of each depth, which must ascend. Collective."""
        for _, group in itertools.groupby(batches, lambda batch: batch.depth):
            with together(comm), np.errstate(all="ignore"):
                mine = [(batch, *self._predict(batch)) for batch in list(group)[comm.rank :: comm.size]]
            for outcome in itertools.chain(*comm.allgather(mine)) if comm.size > 1 else mine:
                self._keep(*outcome)
        return self._found

    def _rows(self, batch: Batch) -> Indices:
        return self._series.blocks.first[batch.blocks, None] + np.arange(1, batch.length + 1)

    def _keep(self, batch: Batch, predicted: Predictions, start: Array, root: Array) -> None:
        rows = self._rows(batch)
        self._found.terms[batch.blocks] = predicted.terms
        for whole, part in zip(self._found[1:], predicted[1:], strict=True):
            whole[rows] = part.reshape(*rows.shape, -1)
        last = rows[:, -1]
        hidden = ~self._series.known[last]
        self._starts[last] = np.where(hidden, start, self._starts[last])
        self._roots[last] = np.where(hidden[..., None], root, self._roots[last])

    def _predict(self, batch: Batch) -> tuple[Predictions, Array, Array]:
        """The predictions, and the law of the hidden part of each block's last row."""
        series, rows = self._series, self._rows(batch)
        plain = series.known[rows] & (not self._in_logs)
        scored = series.scored[rows].reshape(len(rows), -1)
        observed = np.where(plain, series.x[rows], series.u[rows]).reshape(scored.shape)
        slopes = np.where(series.flow.chart.logarithmic & ~plain, abs(series.x[rows]), 1).reshape(
            scored.shape
        )
        rounding = np.nan_to_num(series.rounding[rows].reshape(scored.shape) / slopes)

        def moments(steps: int) -> Moments:
            u = self._simulate(batch, steps)
            seen = u if self._in_logs else np.where(plain[:, None], series.flow.chart.to_user(u), u)
            return sample_moments(seen.reshape(len(rows), batch.paths, -1), rounding)

        law = extrapolated(moments(batch.steps), moments(batch.steps // 2)) if batch.steps > 1 else moments(1)
        terms, residuals, start, root = conditioned(*law, observed, scored, ~series.known[rows[:, -1]])
        terms -= np.where(scored, np.log(slopes), 0).sum(axis=1)
        return Predictions(terms, law[0], np.sqrt(law[1].diagonal(axis1=1, axis2=2)), residuals), start, root

    def _simulate(self, batch: Batch, steps: int) -> Array:
        """(blocks, paths, rows, states). Fewer steps than the batch's follow the same Brownian paths."""
        series, n = self._series, len(self._problem.states)
        first, shape = series.blocks.first[batch.blocks], (2 * batch.steps, batch.length, series.flow.noises)
        points = normals(n + int(np.prod(shape)), batch.paths, self._seed)[batch.blocks % SETS]
        u, seen = self._starts[first, None] + points[..., :n] @ self._roots[first].mT, []
        noise = points[..., n:].reshape(*u.shape[:2], *shape).transpose(3, 2, 0, 1, 4)
        for row, coefficients in zip(self._rows(batch).T, noise, strict=True):
            time, spans = series.times[row - 1], series.times[row] - series.times[row - 1]
            u = series.flow.advance(self._problem, u, time, spans, increments(coefficients, steps))
            seen.append(u)
        return np.stack(seen, axis=2)
