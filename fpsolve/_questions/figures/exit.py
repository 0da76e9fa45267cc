"""Pictures of an exit problem."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fpsolve._arrays import ROUNDING
from fpsolve._fields.linear import boundary_names
from fpsolve._model.quantities import (
    DECAY_RATE,
    MEAN_TIME,
    STD_TIME,
    ExitProbability,
    Integral,
    QuantityOfInterest,
    exit_quantities,
)
from fpsolve._questions.figures import exit_points
from fpsolve._results.core.laws import weighted_quantiles
from fpsolve._results.core.solution import Solution
from fpsolve._results.core.views import UNNAMED
from fpsolve._results.figures import panels, solid
from fpsolve._results.figures.distribution import GRID, Distribution, density_spans
from fpsolve._results.figures.frame import Span, density_label, grid_points, span_of, whole
from fpsolve._results.figures.outline import Boundary, boundaries, draw_boundaries, exit_colour
from fpsolve._results.figures.picture import PATHS_COLOUR, PDE_COLOUR, Picture, label

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MOST_PANELS = 12


def pictures(result: Solution) -> Iterator[Picture]:
    spans, outline = None, []
    if result.field_names:
        spans, outline = _frame(result), boundaries(result)
        yield from _field_pictures(result, spans, outline)
    yield from _densities(result)
    if "paths" in result._answers:
        yield from _exit_times(result)
    yield from exit_points.pictures(result, spans, outline)
    if "quasi_stationary" in result.field_names:
        what = "The quasi-stationary density, the law of paths that have long survived"
        yield from Distribution(result, "quasi_stationary").pictures("quasi_stationary", what)


def _frame(result: Solution) -> list[Span]:
    """All of a bounded domain; of a truncated one, where paths from the start go and leave."""
    fields, states = result._fields, result._axes
    # An end at zero that was rounded up would call for a log scale.
    rounding = (
        10 * ROUNDING * np.abs([result.problem.start[state] for state in states]) * ~fields.chart.logarithmic
    )
    ends = (fields.bounds() * (np.abs(fields.bounds()) > rounding)).T
    guides = [name for name in ("occupation", "quasi_stationary") if name in fields.values]
    if not guides or not UNNAMED.keys() & set(boundary_names(fields)):
        return [whole(state, *end) for state, end in zip(states, ends, strict=True)]
    spans, arrays = density_spans(result, result._field(guides[0])), result._main.arrays
    for i, state in enumerate(states):
        places = [result.problem.start[state]]
        for index in np.unique(arrays.get("exit_indices", ())):
            there = arrays["exit_indices"] == index
            if (weights := arrays["exit_weights"][there]).sum() > 0:
                places += weighted_quantiles(
                    arrays["exit_points"][there, result._columns[i]], weights, [0.02, 0.98]
                ).tolist()
        places = [place * (abs(place) > rounding[i]) for place in places]
        # An infinite time is spent as far out as the truncation lets it, which is no guide.
        if MEAN_TIME.name not in fields.values and np.ptp(places) > 1e-9 * np.abs(places).max():
            spans[i] = whole(state, min(places), max(places)).padded(2)
        spans[i] = spans[i].including(places)
    return [span.padded(0.03).reaching(end, 0.3) for span, end in zip(spans, ends, strict=True)]


def _field_pictures(result: Solution, spans: list[Span], outline: list[Boundary]) -> Iterator[Picture]:
    exits = result.problem.exit_names
    shown = [q for q in exit_quantities(result.problem) if q.name in result.field_names][:_MOST_PANELS]
    if len(exits) == 1 and MEAN_TIME in shown:
        shown = [q for q in shown if not q.is_probability]  # it is 1 everywhere
    if not shown:
        return
    start = np.array([result.problem.start[state] for state in result._axes])
    caption = "The exit time and the probability of each exit, as functions of the start."
    caption += " The regime is that of the start." * bool(result.problem.discrete)
    if len(spans) == 3:
        read = partial(result, field=shown[0].name)
        yield solid.field_picture(
            "exit", shown[0].name, spans, read(grid_points(spans, GRID[3])), read, outline
        )
        x = np.insert(grid_points(spans[:2], GRID[2]), 2, start[2], axis=-1)
        caption += f" The plane is {spans[2].name} = {start[2]:g}."
        outline = [_section(part, start[2]) for part in outline]
    else:
        x = grid_points(spans, GRID[len(spans)])
    location = result._field().locate(x.reshape(-1, len(spans)))
    values = {q: result._field(q.name).at(location).reshape(x.shape[:-1]) for q in shown}
    titles = list(dict.fromkeys(map(_panel_title, shown)))
    layout = (
        panels.Layout(len(titles), (3.1, 2.5)) if len(spans) == 1 else panels.Layout(len(shown), (3.25, 2.65))
    )

    def lines(figure: Figure) -> None:
        (span,), x = spans, spans[0].line(GRID[1])
        for axes, title in zip(layout.axes(figure), titles, strict=True):
            for q in (q for q in shown if _panel_title(q) == title):
                axes.plot(x, values[q], **_line_style(q, exits))
                height = np.interp(span.to_unit(start), span.to_unit(x), values[q])
                axes.plot(start, height, label="start", **panels.START)
            span.padded(0.03).apply(axes, "x")
            axes.set_ylabel(label(title))
            draw_boundaries(axes, outline)

    def planes(figure: Figure) -> None:
        for axes, (q, grid) in zip(layout.axes(figure), values.items(), strict=True):
            panels.contour_panel(axes, spans[:2], grid, is_density=False)
            panels.frame_panel(axes, [span.padded(0.03) for span in spans[:2]])
            draw_boundaries(axes, outline)
            axes.plot(*start[:2], label="start", **panels.START)
            axes.set_title(label(q.name))

    draw = lines if len(spans) == 1 else planes
    yield Picture("exit_plane" if len(spans) == 3 else "exit", caption, layout.size, draw)


def _section(part: Boundary, height: float) -> Boundary:
    """Where a surface meets a horizontal plane."""
    above = part.facets[..., 2] > height
    facets = part.facets[above.any(axis=1) & ~above.all(axis=1)]
    tails, heads = facets, np.roll(facets, 1, axis=1)
    crossing = (tails[..., 2] > height) != (heads[..., 2] > height)
    tails, heads = tails[crossing], heads[crossing]
    points = tails + (heads - tails) * ((height - tails[:, 2]) / (heads[:, 2] - tails[:, 2]))[:, None]
    return replace(part, facets=points[:, :2].reshape(-1, 2, 2))


def _panel_title(quantity: QuantityOfInterest) -> str:
    """On a line the times share a panel, and so do the probabilities."""
    if isinstance(quantity, Integral):
        return quantity.name
    return "probability" if quantity.is_probability else "exit time"


def _line_style(quantity: QuantityOfInterest, exits: tuple[str, ...]) -> dict[str, Any]:
    if isinstance(quantity, ExitProbability):
        return {"color": exit_colour(exits.index(quantity.exit)), "label": label(quantity.exit)}
    legend = None if isinstance(quantity, Integral) else quantity.name
    return {"color": PDE_COLOUR, "ls": "--" if quantity == STD_TIME else "-", "label": legend}


def _densities(result: Solution) -> Iterator[Picture]:
    """Finite elements as lines with their errors, over the paths' histograms."""
    solved, paths = (result._answers.get(method) for method in ("pde", "paths"))
    if not solved or len(grid := solved.arrays.get("exit_time_grid", np.zeros(0))) < 2:
        return
    densities, errors = (solved.arrays[f"exit_time_{key}"].T for key in ("densities", "density_errors"))
    span, sampled = Span("exit time", 0.0, grid[-1]), paths.arrays if paths else {}

    def draw(figure: Figure) -> None:
        plain, tails = figure.subplots(1, 2)
        for axes in (plain, tails):
            for index, name in enumerate(result.problem.exit_names):
                own, error, colour = densities[index], errors[index], exit_colour(index)
                if "exit_times" in sampled:
                    times = np.where(sampled["exit_indices"] == index, sampled["exit_times"], -1.0)
                    axes.stairs(*panels.histogram(span, times), fill=True, color=colour, alpha=0.25)
                axes.fill_between(grid, own - error, own + error, color=colour, alpha=0.4, lw=0)
                axes.plot(grid, own, color=colour, label=label(name))
            span.apply(axes, "x")
        top = 1.08 * densities.max() or 1.0
        plain.set(ylim=(0, top), ylabel="density")
        tails.set(ylim=(top / 3e3, 1.5 * top), yscale="log")

    over = ", over the histograms of the paths" * ("exit_times" in sampled)
    caption = f"The density of the exit time by each exit{over}. Its area is that exit's probability."
    yield Picture("exit_time_densities", caption, (8.0, 3.4), draw)


def _exit_times(result: Solution) -> Iterator[Picture]:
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
