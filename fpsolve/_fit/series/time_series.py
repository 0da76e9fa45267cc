"""A time series in the coordinates of its flow, cut into blocks that are predicted in turn.

By the Markov property the likelihood is a product over the stretches between exact rows. A sum c·x with
c·b = 0 and c'σ = 0 is conserved, so one of its cells is not scored. A value rounded to a unit q has the
variance q²/12 (Sheppard's correction).
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from fpsolve._arrays import TINY, Array, Indices, Mask
from fpsolve._fit.data.observations import Observations
from fpsolve._fit.likelihood import Family
from fpsolve._fit.measurement import kinds
from fpsolve._fit.series.filtering.runge_kutta import RungeKutta
from fpsolve._fit.series.flow import Flow
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.evaluate import vectorised

# Up to so many rows are predicted jointly from a complete one, which needs no law for the missing cells.
LONGEST_BLOCK = 4
_RANK = 1e-10  # a singular value of unit columns that is put down to rounding
_BLUR = 1e-3  # of the innovation of a transition: a millionth of its variance


@dataclass(frozen=True)
class Blocks:
    """Each block predicts `length` rows from the row `first`."""

    first: Indices
    length: Indices


class TimeSeries:
    def __init__(self, family: Family, data: Observations, times: Array) -> None:
        problem = family.generic
        self.flow, self.times, self.begins = Flow(problem), times, data.begins
        self.x, self.known = data.values, data.known
        # The states that are measured with either kind of error, and the cells that have none.
        self.absolute, self.relative = kinds(family.errors_at(family.guess))
        self.exact = self.known & ~(self.absolute | self.relative)
        self.u = self.flow.chart.to_solver(_with_kept_signs(self.x, np.array(self.flow.signs)))
        self.never_seen = ~self.known.any(axis=0)
        # The data with every gap filled somehow: places at which to look at the coefficients.
        self.filled = np.tile(
            self.flow.chart.to_solver(np.array(list(problem.start.values()))), (len(times), 1)
        )
        for i in np.flatnonzero(~self.never_seen):
            rows = np.flatnonzero(self.known[:, i])
            self.filled[:, i] = np.interp(np.arange(len(times)), rows, self.u[rows, i])
        self.spreads = np.where(self.never_seen, 0, self.filled.std(axis=0))
        noise = np.nan_to_num(self.flow.ito(problem, self.filled, times)[1])
        directions = noise / (np.linalg.norm(noise, axis=-1, keepdims=True) + TINY)
        rank = np.max(np.linalg.matrix_rank(directions, _RANK)) if noise.size else 0
        self.degenerate = bool(rank < len(problem.states))
        # Where some direction has almost no noise, the data's last digit is a noise that counts.
        self.rounding = _rounding(self.x) * self.exact if self.degenerate else np.zeros_like(self.x)
        self.scored = self.known & ~self._implied(problem)
        self.blocks = _blocks(self.known.all(axis=1), self.begins)
        if self.degenerate:
            self._blur_exact_relations()

    @cached_property
    def stepper(self) -> RungeKutta:
        return RungeKutta(self.flow)

    def part(self, rows: Indices, begins: Mask, x: Array) -> TimeSeries:
        """These rows as series of their own. `x` fills the gaps in the rows that begin them."""
        part = copy.copy(self)
        part.stepper, part.begins = self.stepper, begins
        for name in ("times", "x", "u", "known", "exact", "filled", "rounding", "scored"):
            setattr(part, name, getattr(self, name)[rows])
        gaps = ~part.known & (begins & ~self.begins[rows])[:, None] & np.isfinite(x)
        part.x, part.u = np.where(gaps, x, part.x), np.where(gaps, self.flow.chart.to_solver(x), part.u)
        part.known, part.exact = part.known | gaps, part.exact | gaps
        part.blocks = _blocks(part.known.all(axis=1), begins)
        return part

    def _blur_exact_relations(self) -> None:
        """Where one state's innovation follows exactly from the others', the likelihood is a knife's edge.

        So a faint noise is added, to the data and to the model alike, which keeps the estimate consistent.
        """
        states = (self.scored & self.exact).any(axis=0)
        complete = self.known[:, states].all(axis=1)
        rows = np.flatnonzero(complete[:-1] & complete[1:] & ~self.begins[1:])
        if states.sum() < 2 or len(rows) < 2 * states.sum() + 4:
            return
        before, after = self.u[rows][:, states], self.u[rows + 1][:, states]
        causes = np.column_stack([np.ones(len(rows)), np.diff(self.times)[rows], before])
        basis = scipy.linalg.orth(causes / (abs(causes).max(axis=0) + TINY))
        innovations = after - basis @ (basis.T @ after)
        spread = innovations.std(axis=0) + TINY
        if np.linalg.svd(innovations / spread, compute_uv=False)[-1] < _BLUR / 10 * math.sqrt(len(rows)):
            blur = np.zeros(len(states))
            blur[states] = _BLUR * spread
            self.u = self.u + blur * np.random.default_rng(0).standard_normal(self.u.shape)
            self.x = np.where(states, self.flow.chart.to_user(self.u), self.x)
            self.rounding = np.hypot(self.rounding, blur * np.where(self.flow.chart.logarithmic, self.x, 1))

    def _implied(self, problem: Problem) -> Mask:
        """The cells that follow from the exact ones in their row by a conserved sum, such as S + I + R."""
        x, n = self.flow.chart.to_user(self.filled), len(problem.states)
        # Moved off the data, on which a sum may be constant by accident.
        x = x + 1e-3 * np.where(x == 0, 1, x) * np.sin(np.arange(x.size)).reshape(x.shape)
        columns = vectorised(problem, [*problem.drift, *problem.noise.T])(x, self.times).reshape(-1, n)
        columns = np.nan_to_num(columns, posinf=0, neginf=0)
        columns = columns / (np.linalg.norm(columns, axis=0) + TINY)
        sums = scipy.linalg.null_space(np.linalg.qr(columns, mode="r"), _RANK).T
        implied = np.zeros_like(self.known)
        for pattern in np.unique(self.exact, axis=0) if len(sums) else ():
            unseen = np.where(abs(sums) > _RANK, sums, 0)[:, ~pattern]
            visible = scipy.linalg.null_space(unseen.T, _RANK).T @ sums if unseen.size else sums
            if len(visible):
                pivots = scipy.linalg.qr(visible, pivoting=True)[2][: len(visible)]
                implied[np.ix_((self.exact == pattern).all(axis=1), pivots)] = True
        return implied

    def rate(self, problem: Problem) -> float:
        """How fast the model changes a small disturbance, at nearly all the data: this sets the step."""
        rows = np.unique(np.linspace(0, len(self.times) - 1, 200).astype(int))
        u, t = self.filled[rows], self.times[rows]
        # Forward differences. The rate only sets the first step, so a rough one will do.
        widths = 1e-5 * (u.std(axis=0) + 1e-3 * abs(u).max(axis=0) + TINY)
        drift, noise = self.flow.ito(problem, u, t)
        moved = [self.flow.ito(problem, u + step, t) for step in np.diag(widths)]
        drifts = np.stack([b - drift for b, _ in moved], axis=-1) / widths
        noises = np.moveaxis(np.stack([s - noise for _, s in moved], axis=-1) / widths, 2, 0)
        jacobians = (np.nan_to_num(j, posinf=0, neginf=0) for j in (drifts, noises))
        radii = [abs(np.linalg.eigvals(j)).max(axis=-1) for j in jacobians]
        # The slope of square-root noise is unbounded, so only its median counts.
        return float(np.quantile(radii[0], 0.9) + np.median((radii[1] ** 2).sum(axis=0)))


def _with_kept_signs(x: Array, signs: Array) -> Array:
    """An absolute error may take a value across 0. As a place to look, the nearest true one stands in."""
    sizes = np.where(x * signs > 0, abs(x), np.inf).min(axis=0)
    return np.where((signs != 0) & (x * signs <= 0), signs * np.where(np.isinf(sizes), 1, sizes), x)


def _rounding(x: Array) -> Array:
    """The standard deviation of each value's rounding, to a column's most decimals or most digits."""
    result = np.zeros_like(x)
    for column, deviations in zip(x.T, result.T, strict=True):
        rows = np.flatnonzero(np.nan_to_num(column))
        if len(rows):
            parts = [f"{abs(value):.11e}".split("e") for value in column[rows]]
            digits = np.array([len(mantissa.rstrip("0")) - 1 for mantissa, _ in parts])
            powers = np.array([int(power) for _, power in parts])
            finest = (powers - digits).min()
            deviations[:] = 10.0 ** (finest + 1) / math.sqrt(12)
            deviations[rows] = 10.0 ** (np.maximum(finest, powers - digits.max()) + 1) / math.sqrt(12)
    return result


def _blocks(complete: Mask, begins: Mask) -> Blocks:
    ends = np.append(begins[1:], True)
    anchors = np.flatnonzero(complete | begins | ends)
    blocks = []
    for first, last in zip(anchors[:-1], anchors[1:], strict=True):
        if not ends[first]:
            if last - first <= LONGEST_BLOCK:
                blocks.append((first, last - first))
            else:
                blocks += [(row, 1) for row in range(first, last)]
    return Blocks(*np.array(blocks, dtype=np.intp).reshape(-1, 2).T)
