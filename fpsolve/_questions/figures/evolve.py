"""Pictures of a distribution in time."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fpsolve._answer import Answer
from fpsolve._arrays import Array
from fpsolve._fields.field import Field
from fpsolve._model.quantities import (
    SURVIVAL,
    Average,
    Covariance,
    ExitProbability,
    Mean,
    QuantityOfInterest,
    moments,
)
from fpsolve._results.core.solution import Solution
from fpsolve._results.figures import panels
from fpsolve._results.figures.distribution import Distribution, along_axes, density_spans, marginal_curve
from fpsolve._results.figures.frame import Span, density_label, grid_points, union
from fpsolve._results.figures.outline import Boundary, boundaries, draw_boundaries, exit_colour
from fpsolve._results.figures.picture import PATHS_COLOUR, PDE_COLOUR, Picture, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_SNAPSHOTS = 6
_MOST_CURVES = 12
_SPECK = 0.15  # of an axis: a density that fills less of the common frame cannot be seen in it
_ROUGH = 0.01  # of the mass, lost to ripples


def pictures(result: Solution) -> Iterator[Picture]:
    if len(result.field_names) > 1:
        yield _snapshots(result)
    times = result.arrays.get("times", np.zeros(0))
    given = ", given no exit" if result.problem.exit_names else ""
    means = [q for q in moments(result.problem) if isinstance(q, Mean | Average) and _is_drawn(result, q)]
    if len(times) > 1 and means:
        layout = panels.Layout(min(len(means), _MOST_CURVES), (3.1, 2.3))
        caption = f"The means in time{given}; a band is one standard deviation either way."
        yield Picture("moments", caption, layout.size, partial(_draw_means, result, layout, means))
    if len(times) > 1 and result.problem.exit_names and result._main.curve(SURVIVAL):
        caption = "The survival curve with each exit's share, and the density of the exit time."
        caption += " Lines are finite elements, and dots are paths." * result._compared
        yield Picture("survival", caption, (8.0, 3.4), partial(_draw_survival, result))
    if len(times) and Mean(result.problem.states[0]) in result._main.estimates:
        yield from Distribution(result).pictures("density", f"The density at t = {times[-1]:g}{given}")


def _is_drawn(result: Solution, quantity: QuantityOfInterest) -> bool:
    curve = result._main.curve(quantity)
    return bool(curve) and bool(np.isfinite(curve[0]).any())


def _snapshots(result: Solution) -> Picture:
    names = result.field_names
    # Denser early on, when most happens.
    picks = np.rint(np.linspace(0, 1, _SNAPSHOTS) ** 1.7 * (len(names) - 1)).astype(int)
    chosen = names if len(names) <= _SNAPSHOTS else [names[k] for k in np.unique(picks)]
    fields = {_title(result, name): result._field(name) for name in chosen}
    return side_by_side(result, fields, "evolve", "in time")


def side_by_side(result: Solution, fields: dict[str, Field], name: str, how: str) -> Picture:
    """Several densities, by their titles. Boundaries that move are left out."""
    frames = {title: density_spans(result, field) for title, field in fields.items()}
    spans = [union(axis) for axis in zip(*frames.values(), strict=True)]
    outline = [] if result._fields.charts else boundaries(result)
    if len(spans) != 2:
        return _lines(fields, spans, outline if len(spans) == 1 else [], name, how)
    travels = any(
        np.ptp(spans[i].to_unit([f[i].low, f[i].high])) < _SPECK for f in frames.values() for i in (0, 1)
    )
    frames = frames if travels else dict.fromkeys(frames, spans)
    planes = {title: along_axes(fields[title], f, grid_points(f, 161)) for title, f in frames.items()}
    layout = panels.Layout(len(planes), (3.3, 2.55))

    def draw(figure: Figure) -> None:
        for axes, (title, frame) in zip(layout.axes(figure), frames.items(), strict=True):
            panels.contour_panel(axes, frame, planes[title], is_density=True, bar=density_label(frame))
            panels.frame_panel(axes, [span.padded(0.02) for span in frame])
            draw_boundaries(axes, outline)
            axes.set_title(title)

    caption = f"The density {how}" + (", each in a frame of its own." if travels else ".")
    return Picture(name, caption, layout.size, draw)


def _title(result: Solution, name: str) -> str:
    return f"t = {result._field_times[name]:.4g}" + " (rough)" * (result._field(name).undershoot > _ROUGH)


def _lines(
    fields: dict[str, Field], spans: list[Span], outline: list[Boundary], name: str, how: str
) -> Picture:
    curves = {title: [marginal_curve(f, i, s) for i, s in enumerate(spans)] for title, f in fields.items()}
    layout = panels.Layout(len(spans), (3.6, 2.6) if len(spans) == 1 else (3.1, 2.6))

    def draw(figure: Figure) -> None:
        from matplotlib import colormaps

        shades = colormaps["viridis"](np.linspace(0.85, 0, len(curves)))
        for i, (axes, span) in enumerate(zip(layout.axes(figure), spans, strict=True)):
            for shade, (title, marginals) in zip(shades, curves.items(), strict=True):
                axes.plot(span.line(len(marginals[i])), marginals[i], color=shade, label=title)
            span.padded(0.01).apply(axes, "x")
            top = max(panels.ceiling(marginals[i]) for marginals in curves.values())
            axes.set(ylim=(0, 1.05 * top), ylabel=density_label([span]))
            draw_boundaries(axes, outline)

    caption = f"The density {how}." if len(spans) == 1 else f"The marginal densities {how}."
    return Picture(name, caption, layout.size, draw)


def _curve(
    axes: Axes,
    result: Solution,
    quantity: QuantityOfInterest,
    colour: str | None = None,
    legend: str | None = None,
) -> None:
    """A quantity in time: finite elements as a line, and paths as dots with their errors."""
    for method, answer in result._answers.items():
        if not (curve := answer.curve(quantity)):
            continue
        if method == "pde" or not result._compared:
            t, values = _from_zero(result, answer, quantity)
            default = (PDE_COLOUR, "finite elements") if method == "pde" else (PATHS_COLOUR, "paths")
            axes.plot(t, values, color=colour or default[0], label=legend or default[1])
        if method == "paths":
            t, values, errors = np.array([answer.arrays["times"], *curve])[:, np.isfinite(curve[1])]
            style: dict[str, Any] = {"fmt": "o", "ms": 2.5, "lw": 0.8, "color": colour or PATHS_COLOUR}
            axes.errorbar(t, values, errors, label=None if legend else "paths", **style)
    axes.set(xlabel="t", xlim=(0, None))


def _from_zero(result: Solution, answer: Answer, quantity: QuantityOfInterest) -> tuple[Array, Array]:
    """A curve where its error is finite, with its value at time 0 if that is certain."""
    t, (values, errors) = answer.arrays["times"], answer.curve(quantity)
    values = np.where(np.isfinite(errors), values, np.nan)
    known: dict[QuantityOfInterest, float] = {
        ExitProbability(name): 0.0 for name in result.problem.exit_names
    }
    for state, x in () if "initial" in result.details else result.problem.start.items():
        known |= {Mean(state): x, Covariance(state, state): 0.0}
    first = 1.0 if quantity == SURVIVAL else known.get(quantity)
    return (np.append(0.0, t), np.append(first, values)) if t[0] > 0 and first is not None else (t, values)


def _draw_means(result: Solution, layout: panels.Layout, means: list[Mean | Average], figure: Figure) -> None:
    for axes, mean in zip(layout.axes(figure), means, strict=False):
        if isinstance(mean, Mean):
            t, middle = _from_zero(result, result._main, mean)
            variance = _from_zero(result, result._main, Covariance(mean.state, mean.state))[1]
            spread = np.sqrt(np.maximum(variance, 0))
            shade = PDE_COLOUR if "pde" in result._answers else PATHS_COLOUR
            axes.fill_between(t, middle - spread, middle + spread, color=shade, alpha=0.15, lw=0)
        _curve(axes, result, mean)
        axes.set_ylabel(label(mean.name))


def _draw_survival(result: Solution, figure: Figure) -> None:
    shares, rates = figure.subplots(1, 2)
    _curve(shares, result, SURVIVAL, "black", "survival")
    below = 0.0
    for index, name in enumerate(result.problem.exit_names):
        if result._main.curve(share := ExitProbability(name)):
            _curve(shares, result, share, exit_colour(index), label(name))
            t, taken = _from_zero(result, result._main, share)
            above = below + np.maximum(np.diff(taken) / np.diff(t), 0)
            rates.stairs(above, t, baseline=below, fill=True, color=exit_colour(index))
            below = above  # type: ignore[assignment]
    shares.set(ylim=(0, 1.02), ylabel="probability")
    rates.set(xlabel="exit time", ylabel="density, stacked by exit", xlim=shares.get_xlim())
