"""A sweep's picture: each quantity against one parameter, with a curve for each value of the others."""

from __future__ import annotations

import itertools
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fpsolve._arrays import Array
from fpsolve._errors import InputError
from fpsolve._results.figures import panels
from fpsolve._results.figures.picture import COLOURS, PATHS_COLOUR, Picture, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from fpsolve._sweep.table import Sweep

_MOST_PANELS = 18
_MOST_LABELS = 8


def picture(sweep: Sweep) -> Picture:
    if not sweep:
        raise InputError("No point of the sweep has an answer, so there is nothing to draw.")
    layout = panels.Layout(min(len(sweep), _MOST_PANELS))
    return Picture("sweep", "Each quantity with its error.", layout.size, partial(_draw, sweep, layout))


def _draw(sweep: Sweep, layout: panels.Layout, figure: Figure) -> None:
    across = max(sweep.over, key=lambda name: len(sweep.over[name]))
    order = np.argsort(sweep.over[across])
    x = np.array(sweep.over[across])[order]

    def lines(values: Array) -> Array:
        return np.moveaxis(values, list(sweep.over).index(across), -1).reshape(-1, len(x))[:, order]

    styles, statuses = _styles(sweep, across), lines(sweep.statuses)
    for axes, name in zip(layout.axes(figure), sweep, strict=False):
        values, errors = map(lines, sweep[name])
        sampled, spreads = map(lines, sweep._curve(name, paths=True))
        for k, style in enumerate(styles):
            _curve(axes, x, values[k], errors[k], statuses[k], style)
            if np.isfinite(spreads[k]).any():
                colour = PATHS_COLOUR if len(styles) == 1 else style["color"]
                seen = np.where(np.isfinite(spreads[k]), [sampled[k], spreads[k]], np.nan)
                axes.errorbar(
                    x, seen[0], seen[1], fmt="s", ms=3, mfc="none", color=colour, lw=0.8, label="paths"
                )
        axes.set(xlabel=label(across), title=label(name), xscale=_x_scale(x), yscale=_y_scale(values))
        if axes.get_yscale() == "linear":
            axes.ticklabel_format(axis="y", useOffset=False)
    figure.suptitle(label(sweep.problem.title, 90))
    panels.legend(figure)


def _styles(sweep: Sweep, across: str) -> list[dict[str, Any]]:
    from matplotlib import colormaps

    others = [name for name in sweep.over if name != across]
    points = list(itertools.product(*(sweep.over[name] for name in others)))
    named = set(np.linspace(0, len(points) - 1, _MOST_LABELS).round())
    return [
        {
            "color": COLOURS[0] if len(points) == 1 else colormaps["viridis"](0.75 * k / (len(points) - 1)),
            "label": ", ".join(f"{label(n)} = {v:.4g}" for n, v in zip(others, point, strict=True))
            if k in named
            else "",
        }
        for k, point in enumerate(points)
    ]


def _curve(
    axes: Axes, x: Array, values: Array, errors: Array, statuses: Array, style: dict[str, Any]
) -> None:
    shown = np.where(np.isfinite(values), values, np.nan)
    axes.errorbar(
        x, shown, np.where(np.isfinite(errors), errors, np.nan), fmt="o-", ms=2.5, lw=1, capsize=2, **style
    )
    if (doubtful := (statuses == 1) & np.isfinite(values)).any():
        axes.plot(
            x[doubtful], values[doubtful], "o", ms=8, mfc="none", mec=COLOURS[1], label="inexact or in doubt"
        )
    for where, height, marker, name in (
        (np.isnan(values), 0.03, "x", "no answer"),
        (values == np.inf, 0.97, "^", "infinite"),
        (values == -np.inf, 0.03, "v", "minus infinity"),
    ):
        if where.any():
            axes.plot(
                x[where],
                np.full(where.sum(), height),
                marker,
                color=style["color"],
                ms=4,
                transform=axes.get_xaxis_transform(),
                label=name,
            )


def _x_scale(x: Array) -> str:
    """Logarithmic if that spreads the points more evenly."""
    uneven = x[0] > 0 and x[-1] > 5 * x[0] and len(x) > 3
    return (
        "log"
        if uneven and np.diff(np.log(x)).max() / np.log(x[-1] / x[0]) < np.diff(x).max() / np.ptp(x)
        else "linear"
    )


def _y_scale(values: Array) -> str:
    finite = values[np.isfinite(values)]
    return "log" if len(finite) and finite.min() > 0 and finite.max() > 300 * finite.min() else "linear"
