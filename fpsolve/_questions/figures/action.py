"""Pictures of the most likely ways: in the plane over the density, and against time."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from fpsolve._arrays import TINY, Array
from fpsolve._errors import FpsolveError
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.periodic import wrap
from fpsolve._questions.density import density
from fpsolve._questions.exit import exit
from fpsolve._results.core.solution import Solution
from fpsolve._results.figures import panels
from fpsolve._results.figures.distribution import along_axes
from fpsolve._results.figures.frame import Span, density_label, grid_points
from fpsolve._results.figures.outline import draw_boundaries, exit_colour, traced
from fpsolve._results.figures.picture import Picture, label
from fpsolve._supervision import deadline

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The density is a backdrop, worth a few seconds.
_TOL, _MOST_UNKNOWNS, _SECONDS = 1e-2, 40_000, 15.0
_GRID, _ARROWS = 160, 17
_DECADES = 5  # of the density that are shown: a solve to this tolerance has no more
_MOST_STATES = 5  # that get a panel each
_WIDE = 20  # a positive state that changes by this factor gets a log axis


def pictures(result: Solution) -> Iterator[Picture]:
    names, arrays = result.problem.exit_names, result.arrays
    ways = {k: name for k, name in enumerate(names) if f"points[{name}]" in arrays}
    if not ways:
        return
    points = {k: _cut(result.problem, arrays[f"points[{name}]"]) for k, name in ways.items()}
    spans = _spans(result.problem, np.vstack(list(points.values())))
    if len(spans) == 2:
        yield _plane(result, spans, points)
    yield _in_time(result, spans, points)


def _cut(problem: Problem, points: Array) -> Array:
    """Wrapped, with a gap at each seam."""
    wrapped, turns = wrap(problem, points)
    is_new = np.append(False, np.diff(turns, axis=0).any(axis=1))
    return np.where(is_new[:, None], np.nan, wrapped)


def _spans(problem: Problem, points: Array) -> list[Span]:
    lows, highs = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    spans = []
    for state, low, high in zip(problem.states, lows, highs, strict=True):
        if state in problem.periodic:
            spans.append(Span(state, *problem.periodic[state]))
        elif high - low > 1e-3 * max(abs(low), abs(high), (highs - lows).max() * (low * high <= 0)):
            spans.append(Span(state, low, high, log=bool(_WIDE * low < high < 1e3**2 * low)).padded(0.2))
        else:  # it stays where it is
            half = abs(high) / 2 if low * high > 0 else (highs - lows).max() / 2 or 1.0
            spans.append(Span(state, low - half, high + half))
    return spans


def _backdrop(result: Solution, spans: list[Span]) -> tuple[str, Array] | None:
    """The stationary density on a grid, or else the quasi-stationary one, if either comes cheaply."""
    problem = result.problem.with_tables(observables={})
    for kind, question in (("stationary", density), ("quasi-stationary", exit)):
        with suppress(FpsolveError, deadline.OutOfTime):
            solved = question(
                problem, tol=_TOL, max_unknowns=_MOST_UNKNOWNS, max_time=_SECONDS, comm=result.comm
            )
            if all(q.error < np.inf for q in solved.values()):
                values = along_axes(solved._density(), spans, grid_points(spans, _GRID))
                if np.nanmax(values) > 0:
                    return kind, values
    return None


def _plane(result: Solution, spans: list[Span], points: dict[int, Array]) -> Picture:
    problem = result.problem
    backdrop = vars(result).get("_backdrop") or _backdrop(result, spans)
    vars(result)["_backdrop"] = backdrop

    def draw(figure: Figure) -> None:
        axes = figure.subplots()
        if backdrop:
            _draw_density(axes, spans, *backdrop)
        panels.frame_panel(axes, spans)
        _draw_drift(axes, problem, spans)
        draw_boundaries(axes, traced(problem, spans))
        for k, way in points.items():
            name = label(f"way to {problem.exit_names[k]}")
            axes.plot(*way.T, color="white", lw=3.2, zorder=4)
            axes.plot(*way.T, color=exit_colour(k), lw=1.8, zorder=5, label=name)
            axes.plot(*way[-1], "o", color=exit_colour(k), ms=4.5, zorder=5)
        axes.plot(*problem.start.values(), label="start", **panels.START)

    over = f" over the {backdrop[0]} density," if backdrop else ""
    caption = f"The most likely way to each exit,{over} with arrows in the direction of the drift."
    return Picture("ways", caption, (6.0, 4.6), draw)


def _draw_density(axes: Axes, spans: list[Span], kind: str, values: Array) -> None:
    logs = np.log10(np.maximum(np.nan_to_num(values), TINY))
    top = np.ceil(2 * np.log10(panels.ceiling(np.nan_to_num(values)))) / 2
    levels = np.linspace(top - _DECADES, top, 4 * _DECADES + 1)
    colours = panels.density_colours()(np.linspace(0, 0.85, len(levels) - 1))
    x, y = (span.line(_GRID) for span in spans)
    filled = axes.contourf(x, y, logs.clip(levels[0], top).T, levels, colors=colours)
    filled.set_edgecolor("face")  # or vector formats show seams
    title = f"log₁₀ of the {density_label(spans, f'{kind} density')}"
    axes.figure.colorbar(
        filled, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=title, ticks=panels.round_ticks()
    )


def _draw_drift(axes: Axes, problem: Problem, spans: list[Span]) -> None:
    x = grid_points([span.padded(-0.03) for span in spans], _ARROWS).reshape(-1, 2)
    is_outside = vectorised(problem, [*problem.exits.values(), *problem.walls.values()])(x).any(axis=1)
    x = x[~is_outside]
    drift = vectorised(problem, problem.noiseless_drift)(x)
    widths = [x[:, i] * np.log(s.high / s.low) if s.log else s.high - s.low for i, s in enumerate(spans)]
    speeds = np.hypot(drift[:, 0] / widths[0], drift[:, 1] / widths[1]) + TINY
    arrows = drift / speeds[:, None] / (2 * _ARROWS)
    style = {"color": "#7d8790", "width": 0.002, "headwidth": 5, "zorder": 3}
    axes.quiver(*x.T, *arrows.T, angles="xy", scale_units="xy", scale=1, **style)


def _in_time(result: Solution, spans: list[Span], points: dict[int, Array]) -> Picture:
    problem, arrays = result.problem, result.arrays
    are_apart = len(spans) <= _MOST_STATES
    layout = panels.Layout(len(spans) + 1 if are_apart else 2, (3.1, 2.3))

    def draw(figure: Figure) -> None:
        *of_states, last = layout.axes(figure)
        for k, way in points.items():
            name, colour = problem.exit_names[k], exit_colour(k)
            times = arrays[f"times[{name}]"]
            for i, values in enumerate(way.T):
                of_states[i * are_apart].plot(times, values, color=colour, lw=1.5 if are_apart else 0.6)
            last.plot(times, arrays[f"actions[{name}]"], color=colour, label=label(f"way to {name}"))
        for axes, span in zip(of_states, spans, strict=False):
            axes.set(xlabel="t", ylabel="every state")
            if are_apart:
                (span if span.name in problem.periodic else span.padded(-0.1)).apply(axes, "y")
        last.set(xlabel="t", ylabel="action so far")

    caption = (
        "The most likely way to each exit against time. How long it lingers at an equilibrium is arbitrary."
    )
    return Picture("ways_in_time", caption, layout.size, draw)
