"""Pictures of a distribution in time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fpsolve._arrays import Array
from fpsolve._results.figures import panels
from fpsolve._results.figures.distribution import Distribution, along_axes, density_spans, marginal_curve
from fpsolve._results.figures.frame import Span, density_label, grid_points, union
from fpsolve._results.figures.outline import Boundary, boundaries, draw_boundaries, exit_colour
from fpsolve._results.figures.picture import PATHS_COLOUR, PDE_COLOUR, Picture, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from fpsolve._results.result import Result

_SNAPSHOTS = 6
_MOST_CURVES = 12
_SPECK = 0.15  # of an axis: a density that fills less of the common frame cannot be seen in it
_ROUGH = 0.01  # of the mass, lost to ripples


def pictures(result: Result) -> Iterator[Picture]:
    if len(result.field_names) > 1:
        yield _snapshots(result)
    times = result.arrays.get("times", np.zeros(0))
    given = ", given no exit" if result.problem.exit_names else ""
    means = [name for name in result if name.startswith("mean[") and f"curve:{name}" in result.arrays]
    if len(times) > 1 and means:
        layout = panels.Layout(min(len(means), _MOST_CURVES), (3.1, 2.3))
        caption = f"The means in time{given}; a band is one standard deviation either way."
        yield Picture("moments", caption, layout.size, partial(_draw_means, result, layout, means))
    if len(times) > 1 and result.problem.exit_names and "curve:survival" in result.arrays:
        caption = "The survival curve with each exit's share, and the density of the exit time."
        caption += " Lines are finite elements, and dots are paths." * result._compared
        yield Picture("survival", caption, (8.0, 3.4), partial(_draw_survival, result))
    field, samples = result._field() if result.field_names else None, result.arrays.get("samples")
    if field is not None or (samples is not None and len(samples)):
        yield from Distribution(result, field, samples).pictures(
            "density", f"The density at t = {times[-1]:g}{given}"
        )


def _snapshots(result: Result) -> Picture:
    names = result.field_names
    # Denser early on, when most happens.
    picks = np.rint(np.linspace(0, 1, _SNAPSHOTS) ** 1.7 * (len(names) - 1)).astype(int)
    chosen = names if len(names) <= _SNAPSHOTS else [names[k] for k in np.unique(picks)]
    fields = {_title(result, name): result._field(name) for name in chosen}
    frames = {title: density_spans(result, field) for title, field in fields.items()}
    spans, outline = [union(axis) for axis in zip(*frames.values(), strict=True)], boundaries(result)
    if len(spans) == 2:
        shares = [
            np.ptp(s.to_unit([own.low, own.high]))
            for f in frames.values()
            for s, own in zip(spans, f, strict=True)
        ]
        travels = min(shares) < _SPECK
        frames = frames if travels else dict.fromkeys(frames, spans)
        planes = {t: (f, along_axes(fields[t], f, grid_points(f, 161))) for t, f in frames.items()}
        layout = panels.Layout(len(planes), (3.3, 2.55))
        caption = "The density in time" + (", each in a frame of its own." if travels else ".")
        return Picture("evolve", caption, layout.size, partial(_draw_planes, layout, planes, outline))
    curves = {
        title: [marginal_curve(f, i, span) for i, span in enumerate(spans)] for title, f in fields.items()
    }
    layout = panels.Layout(len(spans), (3.6, 2.6) if len(spans) == 1 else (3.1, 2.6))
    caption = "The density in time." if len(spans) == 1 else "The marginal densities in time."
    draw = partial(_draw_lines, layout, spans, curves, outline if len(spans) == 1 else [])
    return Picture("evolve", caption, layout.size, draw)


def _title(result: Result, name: str) -> str:
    return f"t = {result._time_of(name):.4g}" + " (rough)" * (result._field(name).undershoot > _ROUGH)


def _draw_lines(
    layout: panels.Layout,
    spans: list[Span],
    curves: dict[str, list[Array]],
    outline: list[Boundary],
    figure: Figure,
) -> None:
    from matplotlib import colormaps

    shades = colormaps["viridis"](np.linspace(0.85, 0, len(curves)))
    for i, (axes, span) in enumerate(zip(layout.axes(figure), spans, strict=True)):
        for shade, (title, marginals) in zip(shades, curves.items(), strict=True):
            axes.plot(span.line(len(marginals[i])), marginals[i], color=shade, label=title)
        span.padded(0.01).apply(axes, "x")
        top = max(panels.ceiling(marginals[i]) for marginals in curves.values())
        axes.set(ylim=(0, 1.05 * top), ylabel=density_label([span]))
        draw_boundaries(axes, outline)
    panels.legend(figure)


def _draw_planes(
    layout: panels.Layout,
    planes: dict[str, tuple[list[Span], Array]],
    outline: list[Boundary],
    figure: Figure,
) -> None:
    for axes, (title, (spans, values)) in zip(layout.axes(figure), planes.items(), strict=True):
        panels.contour_panel(axes, spans, values, is_density=True, bar=density_label(spans))
        panels.frame_panel(axes, [span.padded(0.02) for span in spans])
        draw_boundaries(axes, outline)
        axes.set_title(title)
    panels.legend(figure)


def _curve(
    axes: Axes, result: Result, name: str, colour: str | None = None, legend: str | None = None
) -> None:
    """A quantity in time: finite elements as a line, and paths as dots with their errors."""
    for method, answer in result._answers.items():
        if f"curve:{name}" not in answer.arrays:
            continue
        errors = answer.arrays[f"curve_error:{name}"]
        if method == "pde" or not result._compared:
            t, values = _from_zero(result, answer.arrays, name)
            default = (PDE_COLOUR, "finite elements") if method == "pde" else (PATHS_COLOUR, "paths")
            axes.plot(t, values, color=colour or default[0], label=legend or default[1])
        if method == "paths":
            known = np.isfinite(errors)
            t, values = answer.arrays["times"][known], answer.arrays[f"curve:{name}"][known]
            style: dict[str, Any] = {"fmt": "o", "ms": 2.5, "lw": 0.8, "color": colour or PATHS_COLOUR}
            axes.errorbar(t, values, errors[known], label=None if legend else "paths", **style)
    axes.set(xlabel="t", xlim=(0, None))


def _from_zero(result: Result, arrays: Mapping[str, Array], name: str) -> tuple[Array, Array]:
    """A curve where its error is finite, with its value at time 0 if that is certain."""
    t = arrays["times"]
    values = np.where(np.isfinite(arrays[f"curve_error:{name}"]), arrays[f"curve:{name}"], np.nan)
    known = {"survival": 1.0} | {f"probability[{exit}]": 0.0 for exit in result.problem.exit_names}
    for state, x in () if "initial" in result.details else result.problem.start.items():
        known |= {f"mean[{state}]": x, f"var[{state}]": 0.0}
    return (np.append(0.0, t), np.append(known[name], values)) if t[0] > 0 and name in known else (t, values)


def _draw_means(result: Result, layout: panels.Layout, names: list[str], figure: Figure) -> None:
    arrays = result.arrays
    for axes, name in zip(layout.axes(figure), names, strict=False):
        if f"curve:{(variance := name.replace('mean', 'var', 1))}" in arrays:
            t, mean = _from_zero(result, arrays, name)
            spread = np.sqrt(np.maximum(_from_zero(result, arrays, variance)[1], 0))
            shade = PDE_COLOUR if "pde" in result._answers else PATHS_COLOUR
            axes.fill_between(t, mean - spread, mean + spread, color=shade, alpha=0.15, lw=0)
        _curve(axes, result, name)
        axes.set_ylabel(label(name))
    panels.legend(figure)


def _draw_survival(result: Result, figure: Figure) -> None:
    shares, rates = figure.subplots(1, 2)
    _curve(shares, result, "survival", "black", "survival")
    below = 0.0
    for index, name in enumerate(result.problem.exit_names):
        if f"curve:probability[{name}]" in result.arrays:
            _curve(shares, result, f"probability[{name}]", exit_colour(index), label(name))
            t, taken = _from_zero(result, result.arrays, f"probability[{name}]")
            above = below + np.maximum(np.diff(taken) / np.diff(t), 0)
            rates.stairs(above, t, baseline=below, fill=True, color=exit_colour(index))
            below = above  # type: ignore[assignment]
    shares.set(ylim=(0, 1.02), ylabel="probability")
    rates.set(xlabel="exit time", ylabel="density, stacked by exit", xlim=shares.get_xlim())
    panels.legend(figure)
