"""The Gaussian likelihood of a series, with the true mean and covariance of each transition.

    log L = -1/2 sum of (y - m)' C^-1 (y - m) + log det(2 pi C)

Its score has mean zero whenever m and C are right, whatever the shape of the transition's law, so
the estimate is consistent at any spacing. C is regular even for noise of rank one, because the drift
spreads the noise during the transition. For a linear model it is the exact likelihood.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fpsolve._answer import Array
from fpsolve._errors import InputError
from fpsolve._fit.likelihood import Family, Likelihood, Shifts
from fpsolve._fit.series.gaussian import conditioned, extrapolated, sample_moments
from fpsolve._fit.series.normals import SETS, increments, normals
from fpsolve._fit.series.record import Indices, Record
from fpsolve._model.problem import Problem
from fpsolve._parallel import together
from fpsolve._settings import Settings

_CHUNK = 8192  # points at a time, to stay in the cache
_SECONDS_PER_STEP = 1e-7  # of one path, state and half step
_SECONDS_PER_PASS = 2e-4  # of one chunk and half step
_MOST_SECONDS = 1.0
_MOST_STEPS = 1024


class Predictions(NamedTuple):
    """For each block its term; for each cell its mean and deviation, given the rows before its block."""

    terms: Array
    means: Array
    deviations: Array
    residuals: Array  # uncorrelated, of unit variance, NaN for a cell that is not scored


@dataclass(frozen=True)
class MomentLikelihood:
    family: Family
    record: Record
    settings: Settings
    rate: float  # the steps are about 1 / rate long, before they are halved
    smooth: bool = True
    in_logs: bool = True  # whether the observed values are compared as u or as x
    halvings: int = 0
    doublings: int = 0  # of the number of paths

    description = "Gaussian, with the mean and covariance of each transition from paths"

    def terms(self, theta: Array) -> Array:
        try:
            return self.predict(self.family.at(theta)).terms
        except InputError:  # a start that is a formula of the parameters has no value
            return np.full(len(self.record.blocks.first), np.nan)

    def errors(self, shifts: Shifts) -> dict[str, Array]:
        # The rougher steps have at least four times the error; twice, beside a wall or a jump.
        steps = abs(shifts(replace(self, halvings=self.halvings - 1).terms).sum(axis=0)) / (
            3 if self.smooth else 1
        )
        # Half as many other paths have at least twice the variance, and twice the bias.
        moved = shifts(replace(self, doublings=self.doublings - 1).terms)
        by_set = np.array([moved[k::SETS].sum(axis=0) for k in range(SETS)])
        return {
            "steps": steps,
            "paths": np.maximum(abs(by_set.sum(axis=0)), 2 * np.linalg.norm(by_set, axis=0)),
        }

    def refined(self, cause: str, theta: Array) -> Likelihood:
        if cause == "steps":
            return replace(self, halvings=self.halvings + 1)
        return replace(self, doublings=self.doublings + 2)

    def suited(self, theta: Array) -> MomentLikelihood:
        try:
            rate = self.record.rate(self.family.at(theta))
        except InputError:
            return self
        finer = replace(self, rate=rate)
        if rate < 1.5 * self.rate or (finer._steps == self._steps).all() or finer.cost > _MOST_SECONDS:
            return self
        return finer

    @property
    def cost(self) -> float:
        n, seconds = self.record.x.shape[1], 0.0
        for _, chunk, length, steps in self._chunks():
            seconds += (
                3
                * steps
                * length
                * (_SECONDS_PER_PASS + _SECONDS_PER_STEP * n * len(chunk) * self._paths(length, steps))
            )
        return seconds

    @property
    def _steps(self) -> Indices:
        """The steps between two rows of each block, a power of two."""
        blocks, gaps = self.record.blocks, np.diff(self.record.times)
        longest = np.max(
            [gaps[blocks.first + np.minimum(k, blocks.length - 1)] for k in range(blocks.length.max())],
            axis=0,
        )
        return 2 ** (
            np.ceil(np.log2(np.clip(self.rate * longest, 2, _MOST_STEPS))).astype(int) + self.halvings
        )

    def _dimension(self, length: int, steps: int) -> int:
        return self.record.x.shape[1] + 2 * steps * length * self.record.flow.noises

    def _paths(self, length: int, steps: int) -> int:
        """Enough to match the covariance of the start and of the unrefined noise, up to 64 dimensions."""
        n, unrefined = self.record.x.shape[1], steps * 2.0**-self.halvings
        dimension = max(min(self._dimension(length, int(unrefined)), 64), n * (length + 1), 8)
        return 2 ** (math.ceil(math.log2(4 * dimension)) + self.doublings)

    def _chunks(self) -> Iterator[tuple[int, Indices, int, int]]:
        """Blocks of one depth, length and number of steps."""
        blocks = self.record.blocks
        kinds, which = np.unique(
            np.column_stack([blocks.depth, blocks.length, self._steps]), axis=0, return_inverse=True
        )
        members = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
        for (depth, length, steps), alike in zip(kinds.tolist(), members, strict=True):
            size = max(_CHUNK // self._paths(length, steps), 1)
            for begin in range(0, len(alike), size):
                yield depth, alike[begin : begin + size], length, steps

    def predict(self, problem: Problem) -> Predictions:
        """Collective: the ranks share the chunks of each depth."""
        record, comm = self.record, self.settings.comm
        starts, roots = record.first_laws(problem)
        result = Predictions(np.empty(len(record.blocks.first)), *np.full((3, *record.x.shape), np.nan))
        by_depth: dict[int, list[tuple[Indices, int, int]]] = {}
        for depth, *chunk in self._chunks():
            by_depth.setdefault(depth, []).append(tuple(chunk))  # type: ignore[arg-type]
        for chunks in by_depth.values():
            with together(comm), np.errstate(all="ignore"):
                mine = [(c, self._block(problem, starts, roots, *c)) for c in chunks[comm.rank :: comm.size]]
            for share in comm.allgather(mine) if comm.size > 1 else [mine]:
                for (chunk, length, _), (predicted, start, root) in share:
                    rows = record.blocks.first[chunk, None] + np.arange(1, length + 1)
                    result.terms[chunk] = predicted.terms
                    for whole, part in zip(result[1:], predicted[1:], strict=True):
                        whole[rows] = part.reshape(*rows.shape, -1)
                    hidden = ~record.known[rows[:, -1]]
                    starts[rows[:, -1]] = np.where(hidden, start, starts[rows[:, -1]])
                    roots[rows[:, -1]] = np.where(
                        hidden[..., None], root, roots[rows[:, -1]] * ~hidden[:, None]
                    )
        return result

    def _block(
        self, problem: Problem, starts: Array, roots: Array, chunk: Indices, length: int, steps: int
    ) -> tuple[Predictions, Array, Array]:
        """The predictions of a chunk of blocks, and the law of the hidden part of their last rows."""
        record, first, n = self.record, self.record.blocks.first[chunk], self.record.x.shape[1]
        rows = first[:, None] + np.arange(1, length + 1)
        points = normals(self._dimension(length, steps), self._paths(length, steps), self.settings.seed)[
            chunk % SETS
        ]
        u = starts[first, None] + points[..., :n] @ roots[first].mT
        noise = (
            points[..., n:]
            .reshape(*u.shape[:2], 2 * steps, length, record.flow.noises)
            .transpose(3, 2, 0, 1, 4)
        )
        plain = record.known[rows] & (record.flow.signs != 0) & (not self.in_logs)
        logged = np.where((record.flow.signs != 0) & ~plain, abs(record.x[rows]), 1)  # dx/dy
        floor = np.nan_to_num(record.rounding[rows] / logged)

        def moments(count: int) -> tuple[Array, Array]:
            point, seen = u, []
            for k, row in enumerate(rows.T):
                time = record.times[row - 1]
                point = record.flow.advance(
                    problem, point, time, record.times[row] - time, increments(noise[k], count)
                )
                seen.append(
                    point if self.in_logs else np.where(plain[:, k, None], record.flow.to_user(point), point)
                )
            return sample_moments(np.concatenate(seen, axis=-1), floor.reshape(len(chunk), -1))

        mean, covariance = extrapolated(moments(steps), moments(steps // 2)) if steps > 1 else moments(1)
        scored = record.scored[rows].reshape(len(chunk), -1)
        observed = np.where(plain, record.x[rows], record.u[rows]).reshape(scored.shape)
        terms, residuals, start, root = conditioned(
            mean, covariance, observed, scored, ~record.known[rows[:, -1]]
        )
        terms -= np.where(scored, np.log(logged).reshape(scored.shape), 0).sum(axis=1)
        return (
            Predictions(terms, mean, np.sqrt(covariance.diagonal(axis1=1, axis2=2)), residuals),
            start,
            root,
        )
