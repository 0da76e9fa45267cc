"""Things in the unit cube, seen from one fixed side, and the labelled box around them.

The view is a parallel projection. So Matplotlib can draw the axes around an image from PyVista,
and no text of the user's reaches the renderer.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from fpsolve._arrays import Array
from fpsolve._results.figures.frame import Span
from fpsolve._results.figures.picture import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

type Colour = tuple[float, float, float, float]

_AZIMUTH, _ELEVATION = np.radians(-57), np.radians(24)
_EYE = np.array([*(np.cos(_ELEVATION) * np.array([np.cos(_AZIMUTH), np.sin(_AZIMUTH)])), np.sin(_ELEVATION)])
_RIGHT = np.array([-np.sin(_AZIMUTH), np.cos(_AZIMUTH), 0.0])
# Rows: to the right, up, and towards the viewer.
VIEW = np.array([_RIGHT, np.cross(_EYE, _RIGHT), _EYE])
HALF_WIDTH = 0.8  # of the square image, which is centred on the cube
# For each state: the edge that carries its ticks, and the direction in which its labels stand off.
_EDGES = (((0, 0, 0), (0, -1, 0)), ((1, 0, 0), (1, 0, 0)), ((0, 0, 0), -_RIGHT))
# For each state: the other two coordinates of a grid line, as it runs over the far faces.
_GRID_LINES = (((0, 0), (1, 0), (1, 1)), ((1, 0), (0, 0), (0, 1)), ((0, 0), (0, 1), (1, 1)))


@dataclass(frozen=True)
class Surface:
    polygons: Array  # (polygons, corners, 3)
    colours: Array  # (polygons, 4), or (4,) for all
    shaded: bool = True
    edges: bool = False


@dataclass
class Scene:
    surfaces: list[Surface] = field(default_factory=list)
    # Values on a regular grid, NaN outside the domain, and the colour of each isosurface.
    volume: Array | None = None
    levels: dict[float, Colour] = field(default_factory=dict)


def project(unit: Array) -> Array:
    """Screen coordinates and depth."""
    return (unit - 0.5) @ VIEW.T


def draw_box(axes: Axes, spans: Sequence[Span]) -> None:
    """The three far faces, with grid lines, ticks and the states' names."""
    for i, far in enumerate((0, 1, 0)):
        face = np.insert(np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]]), i, far, axis=1)
        axes.fill(*project(face).T[:2], fc="#f6f7f9", ec="#aab2bb", lw=0.6, zorder=0)
    for i, (span, (corner, outward)) in enumerate(zip(spans, _EDGES, strict=True)):
        along, out = np.eye(3)[i], np.array(outward, dtype=float)
        for unit, text in _ticks(span):
            line = np.insert(np.array(_GRID_LINES[i], dtype=float), i, unit, axis=1)
            axes.plot(*project(line).T[:2], color="#dde1e6", lw=0.5, zorder=0.5)
            x, y, _ = project(corner + unit * along + (0.03 if i == 2 else 0.1) * out)
            if i < 2 or unit > 0.04:  # at the foot of the upright axis, the first one has a label
                axes.text(x, y, text, fontsize=7.5, ha="right" if i == 2 else "center", va="center")
        x, y, _ = project(corner + 0.5 * along + (0.2 if i == 2 else 0.27) * out)
        axes.text(x, y, label(span.name, 16), ha="center", va="center", rotation=90 * (i == 2))
    axes.set(xlim=(-0.95, 0.82), ylim=(-0.82, 0.76), aspect="equal")
    axes.set_axis_off()


def _ticks(span: Span) -> list[tuple[float, str]]:
    from matplotlib.ticker import LogLocator, MaxNLocator

    locator = (
        LogLocator(numticks=5) if span.log and span.high > 100 * span.low else MaxNLocator(5, steps=[1, 2, 5])
    )
    values = np.asarray(locator.tick_values(span.low, span.high))
    units = span.to_unit(values)
    return [
        (u, f"{v + 0:.8g}".replace("-", "−"))
        for u, v in zip(units, values, strict=True)
        if -1e-9 <= u <= 1 + 1e-9
    ]
