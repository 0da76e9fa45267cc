"""Pictures of a fit: the model at the estimate, over the data."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fpsolve._results.core.solution import Solution
from fpsolve._results.figures import panels
from fpsolve._results.figures.distribution import Distribution
from fpsolve._results.figures.frame import Span, density_label, whole
from fpsolve._results.figures.picture import PDE_COLOUR, Picture, label

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MOST_STATES = 6
_MOST_DOTS = 3000


def pictures(result: Solution) -> Iterator[Picture]:
    if "data_times" in result.arrays:
        count = min(len(result.problem.states), _MOST_STATES)
        caption = (
            "The data, with the fitted model's prediction of each row from those before it. "
            "On the right, the residuals in standard deviations, under the normal density."
        )
        yield Picture("fit", caption, (9.0, 0.9 + 2.1 * count), partial(_series, result, count))
    elif result.field_names:
        shown = Distribution(result)
        layout = panels.Layout(len(shown.spans) + (len(shown.spans) == 2))
        yield Picture(
            "fit", "The fitted stationary density over the data.", layout.size, partial(_draws, shown, layout)
        )


def _title(result: Solution, figure: Figure) -> None:
    figure.suptitle(",   ".join(f"{label(name)} = {quantity}" for name, quantity in list(result.items())[:4]))


def _series(result: Solution, count: int, figure: Figure) -> None:
    arrays, grid = result.arrays, figure.subplots(count, 2, width_ratios=(4, 1), sharex="col", squeeze=False)
    times, span, z = arrays["data_times"], Span("residual", -5, 5), np.linspace(-5, 5, 201)
    for i, (state, (axes, side)) in enumerate(zip(result.problem.states, grid, strict=False)):
        data, low, middle, high = (
            arrays[key][:, i] for key in ("data", "predicted_low", "predicted", "predicted_high")
        )
        axes.fill_between(times, low, high, color=PDE_COLOUR, alpha=0.22, lw=0, label="95% of predictions")
        axes.plot(times, middle, color=PDE_COLOUR, lw=0.8, label="predicted")
        axes.plot(times, data, ".", color="black", ms=3 if len(times) < 500 else 1, label="data")
        seen = np.append(data, middle)
        is_log = whole(state, np.nanmin(seen), np.nanmax(seen)).log
        axes.set(ylabel=label(state), yscale="log" if is_log else "linear")
        residuals = arrays["residuals"][:, i]
        panels.draw_histogram(side, span, residuals[np.isfinite(residuals)])
        side.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), color=PDE_COLOUR, lw=1)
        side.set_yticks([])
    grid[-1, 0].set_xlabel("t")
    grid[-1, 1].set_xlabel("residual")
    _title(result, figure)


def _draws(shown: Distribution, layout: panels.Layout, figure: Figure) -> None:
    data, all_axes = shown.result.arrays["data"], layout.axes(figure)
    for axes, span, curve, column in zip(all_axes, shown.spans, shown.curves, data.T, strict=False):
        assert isinstance(curve, np.ndarray)
        panels.draw_histogram(axes, span, column[np.isfinite(column)], label="data")
        axes.plot(span.line(len(curve)), curve, color=PDE_COLOUR, label="fitted")
        span.apply(axes, "x")
        axes.set(ylabel=density_label([span]), ylim=(0, min(axes.get_ylim()[1], 2 * panels.ceiling(curve))))
    if len(shown.spans) == 2 and isinstance(shown.values, np.ndarray):
        all_axes[2].plot(*data[:_MOST_DOTS].T, ".", color="#D55E00", ms=2, mew=0, zorder=3)
        panels.contour_panel(all_axes[2], shown.spans, shown.values, is_density=True, bar=None)
        all_axes[2].set_aspect("auto")
    _title(shown.result, figure)
