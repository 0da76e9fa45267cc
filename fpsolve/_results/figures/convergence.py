"""The picture of how the error fell."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from fpsolve._results.core.summary import Summary
from fpsolve._results.figures.panels import Layout
from fpsolve._results.figures.picture import PATHS_COLOUR, PDE_COLOUR, Picture
from fpsolve._results.report.tables import WORK

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_STYLES = {"pde": ("finite elements", PDE_COLOUR), "paths": ("paths", PATHS_COLOUR)}


def convergence(result: Summary) -> Iterator[Picture]:
    """Its picture, if some method took more than one round."""
    histories = {}
    for method, answer in result._answers.items():
        rows = [(row["work"], row["error"]) for row in answer.history if 0 < row["error"] < math.inf]
        if method in _STYLES and len(rows) > 1:
            histories[method] = rows
    layout = Layout(len(histories), (2.9, 2.0))

    def draw(figure: Figure) -> None:
        for axes, (method, rows) in zip(layout.axes(figure), histories.items(), strict=True):
            title, colour = _STYLES[method]
            axes.loglog(*zip(*rows, strict=True), "o-", color=colour, ms=4)
            axes.set(title=title, xlabel=WORK[method], ylabel="worst relative error")
            axes.tick_params(which="minor", labelsize=6)
            axes.grid(color="#e8ebee")

    if histories:
        yield Picture("convergence", "The estimated error after each round.", layout.size, draw)
