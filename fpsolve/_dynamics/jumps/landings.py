"""Where a jump takes points that are given in the coordinates of a chart."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._dynamics.domain.rays import FARTHEST_LOG
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._dynamics.jumps.departures import landed
from fpsolve._model.model import Jump
from fpsolve._model.regimes import diffusing
from fpsolve._model.symbolic.chart import LARGEST_EXPONENT, Chart
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.periodic import wrap


@dataclass(frozen=True)
class Landings:
    """Arrays run over the points (k, ...)."""

    states: Array  # all of them, wrapped
    turns: Array  # by which each state was lowered to wrap it
    points: Array  # in the chart's coordinates
    regimes: Indices  # -1 for none that is known
    exits: Indices  # the first that holds there, or INSIDE

    @staticmethod
    def of(region: Region, chart: Chart, jump: Jump, u: Array, regimes: Indices, t: float = 0.0) -> Landings:
        """From points (k, ..., n), where each k has its regime."""
        problem, moving = region.whole, diffusing(region.whole)
        states, turns = wrap(problem, landed(problem, jump, region.completed(chart.to_user(u), regimes), t))
        points = u.copy()
        for k, (axis, i) in enumerate(zip(chart.axes, moving, strict=True)):
            if problem.states[i] in jump.to:
                before, after = axis.natural(u[..., k]), axis.natural(axis.to_solver(states[..., i]))
                if axis.is_logarithmic:  # a factor still counts where the chart holds the state still
                    beyond = before - np.clip(before, -LARGEST_EXPONENT, LARGEST_EXPONENT)
                    after += beyond * (np.abs(after) > FARTHEST_LOG)
                points[..., k] = axis.unstretch(after)
        holds = vectorised(problem, [*(problem.exits.values() if region.with_exits else ()), True])(states, t)
        exits = np.where(holds[..., :-1].any(axis=-1), holds.argmax(axis=-1), INSIDE)
        return Landings(states, turns, points, region.regimes.numbers(np.delete(states, moving, -1)), exits)
