"""The picture of the paths' exit times."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fpsolve._model.quantities import DECAY_RATE
from fpsolve._results.core.solution import Solution
from fpsolve._results.figures import panels
from fpsolve._results.figures.frame import Span, density_label, span_of
from fpsolve._results.figures.outline import exit_colour
from fpsolve._results.figures.picture import PATHS_COLOUR, PDE_COLOUR, Picture, label

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def pictures(result: Solution) -> Iterator[Picture]:
    arrays = result._answers["paths"].arrays
    indices = arrays.get("exit_indices", np.zeros(0))
    if (indices >= 0).sum() < 10:
        return
    times = arrays["exit_times"]
    span = span_of("exit time", partial(np.quantile, times[indices >= 0]))
    span = span if span.log else Span(span.name, 0.0, span.high)

    def draw(figure: Figure) -> None:
        spread, survival = figure.subplots(1, 2)
        below = 0.0
        for index, name in enumerate(result.problem.exit_names):
            heights, edges = panels.histogram(span, np.where(indices == index, times, -1.0))
            spread.stairs(
                below + heights, edges, baseline=below, fill=True, color=exit_colour(index), label=label(name)
            )
            below = below + heights  # type: ignore[assignment]
        t = span.line(400)
        running = 1 - np.searchsorted(np.sort(times[indices >= 0]), t, "right") / len(times)
        survival.plot(t, np.where(running > 0, running, np.nan), color=PATHS_COLOUR, label="paths")
        if (rate := result._main.estimates.get(DECAY_RATE)) and rate.value > 0:
            # The slope alone is known, so the line is drawn through the last point that is well sampled.
            k = np.flatnonzero(running >= min(0.02, running[0]))[-1]
            exponent = np.minimum(np.log(running[k]) - rate.value * (t - t[k]), 1.0)
            tail = np.where(exponent <= 0, np.exp(exponent), np.nan)
            survival.plot(t, tail, "--", color=PDE_COLOUR, lw=1, label="slope of decay_rate")
        spread.set_ylabel(density_label([span]))
        survival.set(yscale="log" if running[-1] < 0.1 else "linear", ylabel="share not yet out")
        span.apply(spread, "x")
        span.apply(survival, "x")

    yield Picture(
        "exit_times", "The paths' exit times, stacked by exit, and their survival curve.", (8.0, 3.4), draw
    )
