"""The exact likelihood of a series of one state: log L = Σ log p(t_i+1 - t_i, x_i, x_i+1).

The densities are those of `chain`, on grids of n and 2n cells that are even in Lamperti's coordinate, with
Richardson's extrapolation (4 log p_2n - log p_n) / 3. The sizes of the grids and groups are heuristics that
trade cost against the first error, which is then estimated and refined.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline

from fpsolve._arrays import Array, Indices
from fpsolve._errors import InputError
from fpsolve._fit.likelihood import Family, Likelihood, Shifts, total_shift
from fpsolve._fit.newton import NoLikelihoodError
from fpsolve._fit.series.chain import Chain
from fpsolve._fit.series.line import Line
from fpsolve._fit.series.time_series import TimeSeries
from fpsolve._model.problem import Problem
from fpsolve._parallel import on_root
from fpsolve._settings import Settings

# In standard deviations of a transition's noise: how far a grid reaches past its data, and across them.
_REACH, _WINDOW = 5.0, 30.0
_SPAN_RATIO = 9.0  # of the longest to the shortest time on one grid
_UNVISITED = 30.0  # a fall in the log stationary density that no path climbs down
_MOST_SECONDS, _MOST_PER_ROW, _MOST_CHAINS = 1.0, 3e-6, 200  # past these, the Gaussian likelihood takes over


@dataclass(frozen=True)
class ExactLikelihood:
    """Each chain covers a group of transitions of like length and place, so that its grid stays small."""

    family: Family
    series: TimeSeries
    settings: Settings
    chains: list[tuple[Indices, Chain]]
    made_for: Array
    doublings: int = 0

    description = "exact, with transition densities from the Fokker-Planck equation"
    smooth = True

    @classmethod
    def around(cls, family: Family, series: TimeSeries, settings: Settings, theta: Array) -> ExactLikelihood:
        """Raises NoLikelihoodError where no grid of modest size will do."""
        with np.errstate(all="ignore"):
            likelihood = cls(family, series, settings, _chains(family.at(theta), series), theta)
        if likelihood.cost > _MOST_SECONDS + _MOST_PER_ROW * len(series.times):
            raise NoLikelihoodError
        return likelihood

    def terms(self, theta: Array) -> Array:
        def compute() -> Array:
            terms = np.full(len(self.series.blocks.first), np.nan)
            with suppress(InputError), np.errstate(all="ignore"):
                problem = self.family.at(theta)
                for members, chain in self.chains:
                    cells = int(chain.cells * 2.0**self.doublings)
                    fine, coarse = (chain.log_density(problem, n) for n in (2 * cells, cells))
                    terms[members] = (4 * fine - coarse) / 3
            return terms

        return on_root(self.settings.comm, compute)

    @property
    def cost(self) -> float:
        # Each mode costs in proportion to the cells and the data, and there are more on a wider grid.
        finer = 2.0**self.doublings
        return sum(
            2e-3 + 2e-7 * c.cells**2 * finer + (1e-6 + 2e-9 * c.cells) * len(c.x) for _, c in self.chains
        )

    def errors(self, shifts: Shifts) -> dict[str, Array]:
        # The order is 4, but only about 2 beside an end where the noise vanishes.
        return {"grid": total_shift(shifts(replace(self, doublings=self.doublings - 1).terms)) / 3}

    def refined(self, cause: str, theta: Array) -> Likelihood | None:
        # Five doublings divide the error by a million, at order 4.
        return replace(self, doublings=self.doublings + 1) if self.doublings < 5 else None

    def suited(self, theta: Array) -> Likelihood:
        line = self.chains[0][1].line
        v = line.axis.to_solver(self.series.x[:: len(self.series.x) // 50 + 1, 0])
        with np.errstate(all="ignore"):
            old, new = (line.coefficients(self.family.at(p), v) for p in (self.made_for, theta))
            # The grids serve while the noise is within a third, and the drift confines at least half as hard.
            if abs(np.log(new[2] / old[2])).max() < 0.3 and abs(new[0]).max() > abs(old[0]).max() / 2:
                return self
        return replace(self.around(self.family, self.series, self.settings, theta), doublings=self.doublings)


def _chains(problem: Problem, series: TimeSeries) -> list[tuple[Indices, Chain]]:
    line, first = Line(problem, series.x[:, 0]), series.blocks.first
    ends = line.axis.to_solver(series.x[[first, first + 1], 0])
    spans = series.times[first + 1] - series.times[first]
    distance, height = line.lamperti(problem)
    sound = np.isfinite(distance) & np.isfinite(height) & (np.diff(distance, prepend=-np.inf) > 0)
    v, distance, height = line.v[sound], distance[sound], height[sound]
    if len(v) < 100 or not (v[0] <= ends.min() and ends.max() <= v[-1]):
        raise NoLikelihoodError
    positions, chains = CubicSpline(v, distance)(ends), []
    for members in _groups(positions[0], spans):
        own, reach = positions[:, members], _REACH * math.sqrt(spans[members].max())
        low = len(v) - 1 - _limit(-distance[::-1], height[::-1], -own.min(), reach)
        high = _limit(distance, height, own.max(), reach)
        low, high = max(min(low, high - 3), 0), min(max(high, low + 3), len(v) - 1)
        width = distance[high] - distance[low]
        grid = CubicSpline((distance[low : high + 1] - distance[low]) / width, v[low : high + 1])
        places = (own - distance[low]) / width
        for _ in range(3):  # the two splines are inverses only nearly
            places -= (grid(places) - ends[:, members]) / grid(places, 1)
        # Four to a standard deviation of the shortest transition, and an even number, which can be halved.
        cells = 2 * max(math.ceil(2 * width / math.sqrt(spans[members].min())), 32)
        x, y = ends[:, members]
        chains.append((members, Chain(line, grid, cells, x, y, places, spans[members])))
    return chains


def _groups(positions: Array, spans: Array) -> list[Indices]:
    length = np.floor(np.log(spans.max() / spans) / math.log(_SPAN_RATIO))
    window = (positions - positions.min()) // (_WINDOW * np.sqrt(spans.max() / _SPAN_RATIO**length))
    groups = np.unique([length, window], axis=1, return_inverse=True)[1]
    if groups.max() > _MOST_CHAINS:
        raise NoLikelihoodError
    return [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]


def _limit(distance: Array, height: Array, edge: float, reach: float) -> int:
    """The first entry of the tables above `edge` that paths between the data do not get to."""
    begin = min(int(np.searchsorted(distance, edge)), len(distance) - 1)
    fall = np.maximum.accumulate(height[begin:]) - height[begin:]
    beyond = (distance[begin:] > edge + reach) | (fall > _UNVISITED)
    return begin + int(beyond.argmax()) if beyond.any() else len(distance) - 1
