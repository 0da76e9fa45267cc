"""A sweep's picture: each quantity against one parameter, with a curve for each value of the others."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fpsolve._arrays import Array
from fpsolve._results.figures import panels
from fpsolve._results.figures.picture import COLOURS, PATHS_COLOUR, Picture, label
from fpsolve._sweep.grid import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 18
_MOST_LABELS = 8


def picture(title: str, over: Grid, statuses: Array, curves: Mapping[str, Sequence[Array]]) -> Picture:
    """`curves` has each quantity's values and errors over the grid, and then those of the paths."""
    layout, across = (
        panels.Layout(min(len(curves), _MOST_PANELS)),
        max(over, key=lambda name: len(over[name])),
    )
    x, order, styles = np.sort(over[across]), np.argsort(over[across]), _styles(over, across)

    def lines(values: Array) -> Array:
        return np.moveaxis(values, list(over).index(across), -1).reshape(-1, len(x))[:, order]

    def draw(figure: Figure) -> None:
        for axes, name in zip(layout.axes(figure), curves, strict=False):
            values, errors, sampled, spreads, marks = map(lines, [*curves[name], statuses])
            for k, style in enumerate(styles):
                _curve(axes, x, values[k], errors[k], marks[k], style)
                if np.isfinite(spreads[k]).any():
                    colour = PATHS_COLOUR if len(styles) == 1 else style["color"]
                    y, bars = np.where(np.isfinite(spreads[k]), [sampled[k], spreads[k]], np.nan)
                    axes.errorbar(x, y, bars, fmt="s", ms=3, mfc="none", color=colour, lw=0.8, label="paths")
            axes.set(xlabel=label(across), title=label(name), xscale=_x_scale(x), yscale=_y_scale(values))
            if axes.get_yscale() == "linear":
                axes.ticklabel_format(axis="y", useOffset=False)
        figure.suptitle(label(title, 90))

    return Picture("sweep", "Each quantity with its error.", layout.size, draw)


def _styles(over: Grid, across: str) -> list[dict[str, Any]]:
    from matplotlib import colormaps

    others = [name for name in over if name != across]
    points = list(itertools.product(*(over[name] for name in others)))
    named = set(np.linspace(0, len(points) - 1, _MOST_LABELS).round())
    shades = colormaps["viridis"](np.linspace(0, 0.75, len(points))) if len(points) > 1 else COLOURS
    labels = [", ".join(f"{label(n)} = {v:.4g}" for n, v in zip(others, p, strict=True)) for p in points]
    return [{"color": shades[k], "label": text * (k in named)} for k, text in enumerate(labels)]


def _curve(
    axes: Axes, x: Array, values: Array, errors: Array, statuses: Array, style: dict[str, Any]
) -> None:
    shown, bars = np.where(np.isfinite([values, errors]), [values, errors], np.nan)
    axes.errorbar(x, shown, bars, fmt="o-", ms=2.5, lw=1, capsize=2, **style)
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
            y, edge = np.full(where.sum(), height), axes.get_xaxis_transform()
            axes.plot(x[where], y, marker, color=style["color"], ms=4, transform=edge, label=name)


def _x_scale(x: Array) -> str:
    """Logarithmic if that spreads the points more evenly."""
    if not (x[0] > 0 and x[-1] > 5 * x[0] and len(x) > 3):
        return "linear"
    return (
        "log" if np.diff(np.log(x)).max() / np.log(x[-1] / x[0]) < np.diff(x).max() / np.ptp(x) else "linear"
    )


def _y_scale(values: Array) -> str:
    finite = values[np.isfinite(values)]
    return "log" if len(finite) and finite.min() > 0 and finite.max() > 300 * finite.min() else "linear"
