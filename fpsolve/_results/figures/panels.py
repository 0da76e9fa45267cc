"""The kinds of panel that several figures share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from fpsolve._arrays import Array
from fpsolve._results.figures.frame import Span
from fpsolve._results.figures.picture import PATHS_COLOUR, PDE_COLOUR

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure
    from matplotlib.ticker import Locator

BARS: dict[str, Any] = {"fill": True, "color": PATHS_COLOUR, "alpha": 0.55}
START: dict[str, Any] = {"marker": "o", "ms": 5, "mfc": "white", "mec": "black", "ls": "", "zorder": 6}


@dataclass(frozen=True)
class Layout:
    """Panels in rows of equal length, as far as possible."""

    count: int
    panel: tuple[float, float] = (3.1, 2.6)
    widest: int = 3

    @property
    def shape(self) -> tuple[int, int]:
        rows = math.ceil(self.count / self.widest)
        return rows, math.ceil(self.count / rows)

    @property
    def size(self) -> tuple[float, float]:
        rows, columns = self.shape
        zoom = {1: 1.5, 2: 1.25}.get(columns, 1.0)
        return columns * self.panel[0] * zoom, rows * self.panel[1] * min(zoom, 1.35) + 0.3

    def axes(self, figure: Figure) -> list[Axes]:
        grid = figure.add_gridspec(*self.shape)
        return [figure.add_subplot(grid[k]) for k in range(self.count)]


def histogram(span: Span, samples: Array) -> tuple[Array, Array]:
    """Heights and edges, as a density along the axis of all the samples, shown or not."""
    edges = span.line(int(np.clip(2 * len(samples) ** (1 / 3), 12, 60)) + 1)
    widths = np.diff(np.log(edges) if span.log else edges)
    return np.histogram(samples, edges)[0] / (max(len(samples), 1) * widths), edges


def draw_histogram(axes: Axes, span: Span, samples: Array, **style: Any) -> float:
    """Returns its height."""
    heights, edges = histogram(span, samples)
    axes.stairs(heights, edges, **BARS, **style)
    return heights.max()


def marginal_panel(
    axes: Axes, span: Span, density: Array | None, samples: Array | None, sideways: bool = False
) -> None:
    """A density along `span.line` over the histogram of the paths; either may be missing."""
    way = "horizontal" if sideways else "vertical"
    tallest = 0.0 if samples is None else draw_histogram(axes, span, samples, orientation=way, label="paths")
    if density is not None:
        x = span.line(len(density))
        name = None if samples is None else "finite elements"
        axes.plot(*((density, x) if sideways else (x, density)), color=PDE_COLOUR, label=name)
        if samples is None:
            fill = axes.fill_betweenx if sideways else axes.fill_between
            fill(x, density, color=PDE_COLOUR, alpha=0.12, lw=0)
        tallest = max(tallest, ceiling(density))
    span.apply(axes, "y" if sideways else "x")
    (axes.set_xlim if sideways else axes.set_ylim)(0, 1.06 * tallest or 1)


def ceiling(density: Array) -> float:
    """The top of the scale: the peak, unless that is a spike at the edge, where a density may be infinite."""
    rim = len(density) // 100 + 1
    interior = density[(slice(rim, -rim),) * density.ndim]
    return float(min(density.max(), 1.5 * interior.max()) or density.max())


def density_colours() -> Colormap:
    from matplotlib.colors import LinearSegmentedColormap

    shades = ["#ffffff", "#cfe8e2", "#7cc3c4", "#2f92b8", "#1f5a9e", "#15215c"]
    stops = zip([0, 0.13, 0.35, 0.6, 0.8, 1], shades, strict=True)
    return LinearSegmentedColormap.from_list("density", list(stops))


def contour_panel(
    axes: Axes, spans: Sequence[Span], values: Array, is_density: bool, bar: str | None = ""
) -> Any:
    """Filled contours of values on the regular grid of two spans, with a colour bar if `bar` is a label."""
    from matplotlib.ticker import MaxNLocator

    low, high = (0.0, ceiling(values)) if is_density else value_range(values)
    high -= 1e-3 * (high - low)  # or a probability of 1.0001 would add a level
    levels = MaxNLocator(24, steps=[1, 2, 2.5, 4, 5, 10]).tick_values(low, high or 1.0)
    x, y = (span.line(count) for span, count in zip(spans, values.shape, strict=True))
    shown = np.ma.masked_invalid(np.clip(values, levels[0], levels[-1]).T)
    bands = density_colours()(np.linspace(0, 1, len(levels) - 1))  # the lowest is white, however many
    filled = axes.contourf(x, y, shown, levels, **({"colors": bands} if is_density else {"cmap": "viridis"}))
    filled.set_edgecolor("face")  # or vector formats show seams
    filled.set_linewidth(0.2)
    if is_density and shown.max() > levels[1]:
        axes.contour(x, y, shown, [levels[-1] / 200], colors="#9fc9c6", linewidths=0.5)
    frame_panel(axes, spans)
    if bar is not None:
        axes.figure.colorbar(filled, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=bar, ticks=round_ticks())
    return filled


def unit_flow(spans: Sequence[Span], x: Array, current: Array) -> Array:
    """A current at the points (..., 2), in unit coordinates."""
    weights = np.stack([span.weight(x[..., i]) for i, span in enumerate(spans)], axis=-1)
    lengths = [np.log(s.high / s.low) if s.log else s.high - s.low for s in spans]
    return current * (weights[..., ::-1] / lengths)


def draw_streams(axes: Axes, flow: Array, colour: str) -> None:
    """Of such a current on a regular grid, but for where it is NaN. Wider lines carry more."""
    # Streamlines need an even grid, which log axes are only in unit coordinates.
    overlay, unit = axes.inset_axes((0, 0, 1, 1)), np.linspace(0, 1, len(flow))
    speed = np.nan_to_num(np.hypot(*flow.T))
    widths = 0.3 + 1.5 * np.minimum(speed / np.quantile(speed[speed > 0], 0.98), 1)
    across, up = np.ma.masked_invalid(flow.T)
    overlay.streamplot(unit, unit, across, up, color=colour, linewidth=widths, arrowsize=0.8)
    overlay.set(xlim=(0, 1), ylim=(0, 1))
    overlay.set_axis_off()


def round_ticks() -> Locator:
    from matplotlib.ticker import MaxNLocator

    return MaxNLocator(7, steps=[1, 2, 5, 10])


def value_range(values: Array) -> tuple[float, float]:
    """The range of the finite values, widened if they are all but constant."""
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 1.0)
    return (low, high) if high - low > 1e-6 * abs(high) else (min(low, 0.0), max(high, 0.0) or 1.0)


def frame_panel(axes: Axes, spans: Sequence[Span]) -> None:
    """Two states' axes, to the same scale where their ranges are alike, so that discs look round."""
    spans[0].apply(axes, "x")
    spans[1].apply(axes, "y")
    ratio = (spans[1].high - spans[1].low) / (spans[0].high - spans[0].low)
    if not spans[0].log and not spans[1].log and 0.45 < ratio < 1.3:
        axes.set_aspect("equal")
