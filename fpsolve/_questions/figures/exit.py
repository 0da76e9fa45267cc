"""Pictures of an exit problem."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fpsolve._arrays import Array
from fpsolve._fields.linear import boundary_names
from fpsolve._questions.figures import exit_points, exit_times
from fpsolve._results.core.laws import weighted_quantiles
from fpsolve._results.figures import panels, solid
from fpsolve._results.figures.distribution import GRID, Distribution, density_spans
from fpsolve._results.figures.frame import Span, grid_points, whole
from fpsolve._results.figures.outline import Boundary, boundaries, draw_boundaries, exit_colour
from fpsolve._results.figures.picture import PDE_COLOUR, Picture, label
from fpsolve._results.report.tables import UNNAMED

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fpsolve._results.result import Result

_MOST_PANELS = 12


def pictures(result: Result) -> Iterator[Picture]:
    spans, outline = None, []
    if result.field_names:
        spans, outline = _frame(result), boundaries(result)
        yield from _field_pictures(result, spans, outline)
    if "paths" in result._answers:
        yield from exit_times.pictures(result)
    yield from exit_points.pictures(result, spans, outline)
    if "quasi_stationary" in result.field_names:
        what = "The quasi-stationary density, the law of paths that have long survived"
        yield from Distribution(result, result._field("quasi_stationary"), None).pictures(
            "quasi_stationary", what
        )


def _frame(result: Result) -> list[Span]:
    """All of a bounded domain; of a truncated one, where paths from the start go and leave."""
    fields, states = result._fields, result.problem.states
    ends = fields.bounds().T
    guides = [name for name in ("occupation", "quasi_stationary") if name in fields.values]
    if not guides or not UNNAMED.keys() & set(boundary_names(fields)):
        return [whole(state, *end) for state, end in zip(states, ends, strict=True)]
    spans, arrays = density_spans(result, result._field(guides[0])), result._main.arrays
    for i, state in enumerate(states):
        places = [result.problem.start[state]]
        for index in np.unique(arrays.get("exit_indices", ())):
            there = arrays["exit_indices"] == index
            if (weights := arrays["exit_weights"][there]).sum() > 0:
                places += weighted_quantiles(arrays["exit_points"][there, i], weights, [0.02, 0.98]).tolist()
        # An infinite time is spent as far out as the truncation lets it, which is no guide.
        if "mean_time" not in fields.values and np.ptp(places) > 1e-9 * np.abs(places).max():
            spans[i] = whole(state, min(places), max(places)).padded(2)
        spans[i] = spans[i].including(places)
    return [span.padded(0.03).reaching(end, 0.3) for span, end in zip(spans, ends, strict=True)]


def _field_pictures(result: Result, spans: list[Span], outline: list[Boundary]) -> Iterator[Picture]:
    exits = result.problem.exit_names
    wanted = ["mean_time", "std_time", *(f"probability[{name}]" for name in exits)]
    wanted += [name for name in result.field_names if name.startswith("integral[")]
    names = [name for name in wanted if name in result.field_names][:_MOST_PANELS]
    if len(exits) == 1 and "mean_time" in names:
        names = [name for name in names if not name.startswith("probability[")]  # it is 1 everywhere
    if not names:
        return
    start = np.array([result.problem.start[state] for state in result.problem.states])
    caption = "The exit time and the probability of each exit, as functions of the start."
    if len(spans) == 3:
        volume = result(grid_points(spans, GRID[3]), names[0])
        yield solid.field_picture("exit", names[0], spans, volume, partial(result, field=names[0]), outline)
        x = np.insert(grid_points(spans[:2], GRID[2]), 2, start[2], axis=-1)
        caption += f" The plane is {spans[2].name} = {start[2]:g}."
        outline = [_section(part, start[2]) for part in outline]
    else:
        x = grid_points(spans, GRID[len(spans)])
    location = result._field().locate(x.reshape(-1, len(spans)))
    values = {name: result._field(name).at(location).reshape(x.shape[:-1]) for name in names}
    if len(spans) == 1:
        groups = _line_groups(values)
        layout = panels.Layout(len(groups), (3.1, 2.5))
        draw = partial(_draw_lines, layout, groups, spans[0], outline, start[0], exits)
    else:
        layout = panels.Layout(len(values), (3.25, 2.65))
        draw = partial(_draw_planes, layout, values, spans[:2], outline, start[:2])  # type: ignore[assignment]
    yield Picture("exit_plane" if len(spans) == 3 else "exit", caption, layout.size, draw)


def _section(part: Boundary, height: float) -> Boundary:
    """Where a surface meets a horizontal plane."""
    above = part.facets[..., 2] > height
    facets = part.facets[above.any(axis=1) & ~above.all(axis=1)]
    tails, heads = facets, np.roll(facets, 1, axis=1)
    crossing = (tails[..., 2] > height) != (heads[..., 2] > height)
    tails, heads = tails[crossing], heads[crossing]
    points = tails + (heads - tails) * ((height - tails[:, 2]) / (heads[:, 2] - tails[:, 2]))[:, None]
    return Boundary(part.name, part.label, part.colour, part.is_exit, points[:, :2].reshape(-1, 2, 2))


def _line_groups(values: dict[str, Array]) -> dict[str, dict[str, Array]]:
    """Curves that share a panel: the times, the probabilities, and each integral."""
    groups: dict[str, dict[str, Array]] = {}
    for name, curve in values.items():
        title = (
            "exit time"
            if name.endswith("_time")
            else "probability"
            if name.startswith("probability[")
            else name
        )
        groups.setdefault(title, {})[name] = curve
    return groups


def _draw_lines(
    layout: panels.Layout,
    groups: dict[str, dict[str, Array]],
    span: Span,
    outline: list[Boundary],
    start: float,
    exits: tuple[str, ...],
    figure: Figure,
) -> None:
    colours = {f"probability[{name}]": exit_colour(i) for i, name in enumerate(exits)}
    for axes, (title, curves) in zip(layout.axes(figure), groups.items(), strict=True):
        for name, curve in curves.items():
            x, legend = span.line(len(curve)), label(name.removeprefix("probability[").removesuffix("]"))
            axes.plot(
                x,
                curve,
                color=colours.get(name, PDE_COLOUR),
                ls="--" if name == "std_time" else "-",
                label=None if name.startswith("integral[") else legend,
            )
            axes.plot(
                start, np.interp(span.to_unit(start), span.to_unit(x), curve), label="start", **panels.START
            )
        span.padded(0.03).apply(axes, "x")
        axes.set_ylabel(label(title))
        draw_boundaries(axes, outline)
    panels.legend(figure)


def _draw_planes(
    layout: panels.Layout,
    values: dict[str, Array],
    spans: list[Span],
    outline: list[Boundary],
    start: Array,
    figure: Figure,
) -> None:
    for axes, (name, grid) in zip(layout.axes(figure), values.items(), strict=True):
        panels.contour_panel(axes, spans, grid, is_density=False)
        panels.frame_panel(axes, [span.padded(0.03) for span in spans])
        draw_boundaries(axes, outline)
        axes.plot(*start, label="start", **panels.START)
        axes.set_title(label(name))
    panels.legend(figure)
