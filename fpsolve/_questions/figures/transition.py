"""Pictures of transitions: the numbers, the reactive paths of each pair of sets, and the committors."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import permutations
from typing import TYPE_CHECKING, Any

import numpy as np

from fpsolve._arrays import Array
from fpsolve._bulk import bulk
from fpsolve._fields import reactive
from fpsolve._fields.field import Field
from fpsolve._fields.polynomials import quadrature
from fpsolve._model.quantities import Duration, Frequency, TransitionRate
from fpsolve._model.regimes import InRegime, regimes
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._parallel import on_root
from fpsolve._results.core.laws import weighted_quantiles
from fpsolve._results.core.solution import Solution
from fpsolve._results.figures import panels, solid
from fpsolve._results.figures.distribution import GRID, along_axes
from fpsolve._results.figures.frame import density_label, grid_points, span_of, union
from fpsolve._results.figures.outline import boundaries, draw_boundaries, exit_colour
from fpsolve._results.figures.picture import PATHS_COLOUR, PDE_COLOUR, Picture, label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

type Pairs = Mapping[str, tuple[str, str]]  # the source and the target, by the name of a reactive density

_MOST_PANELS, _MOST_SOLIDS, _MOST_ROWS = 12, 2, 30
_VAGUE = 0.2  # a committor with a larger error is left blank, as it is far out in the tails
_ORDERS = {1: 40, 2: 8, 3: 4}  # of the quadrature that finds a frame, to a small part of a cell
_STREAM_GRID = 121
_WEAKEST = 0.03  # of the strongest current, below which no line is drawn


def pictures(result: Solution, pairs: Pairs) -> Iterator[Picture]:
    if result.field_names:
        view = _View(result, dict(list(pairs.items())[:_MOST_PANELS]))
        yield from view.pictures()
    yield from _numbers(result)


class _View:
    """A frame around the stationary density and the reactive ones. With three states, a section of it."""

    def __init__(self, result: Solution, pairs: Pairs) -> None:
        self._result, self._pairs, self._names = result, pairs, result.problem.exit_names
        laws = [_quantiles(result._field(name)) for name in (reactive.STATIONARY, *pairs)]
        self._spans = [
            union([span_of(state, law[i], not is_log) for law in laws]).padded(0.06).reaching(ends, 0.1)
            for i, (state, ends, is_log) in enumerate(
                zip(result._axes, result._fields.bounds().T, result._fields.chart.logarithmic, strict=True)
            )
        ]
        # The section goes through the middle of the first reactive density.
        self._level = np.array([each(0.5) for each in laws[bool(pairs)][2:]])
        self._outline = boundaries(result)
        self._x = self._grid(GRID[min(len(self._spans), 2)])
        start = InRegime(result.problem, regimes(result.problem, False).values[0])
        self._holds = np.nan_to_num(vectorised(start, start.exits.values())(self._x))

    def pictures(self) -> Iterator[Picture]:
        result, spans, is_line = self._result, self._spans, len(self._spans) == 1
        where = "".join(f" The plane is {spans[2].name} = {level:.3g}." for level in self._level)
        regime = " Sets and committors are those of the start's regime." * bool(result.problem.discrete)
        for k, name in enumerate(list(self._pairs)[: _MOST_SOLIDS * (len(spans) == 3)]):
            read, (source, target) = partial(along_axes, result._field(name), spans), self._pairs[name]
            what = f"The density of the paths on their way from {source} to {target}"
            values = solid.sharpened(spans, read(grid_points(spans, GRID[3])), read)
            yield solid.density_picture(f"reactive_{k + 1}", what, spans, values, read, self._outline)
        if densities := {name: along_axes(result._field(name), spans, self._x) for name in self._pairs}:
            flows = (
                {} if is_line or result.problem.discrete else {name: self._flow(name) for name in densities}
            )
            caption = "The density of the paths on their way from one set to another"
            caption += ", under their current. Wider lines carry more." if flows else "."
            layout = panels.Layout(1, (4.2, 2.4)) if is_line else panels.Layout(len(densities), (3.4, 2.65))
            draw = (
                partial(self._lines, densities)
                if is_line
                else partial(self._reactive, layout, densities, flows)
            )
            yield Picture("reactive", caption + where + regime, layout.size, draw)
        kinds = reactive.committor, reactive.backward_committor
        sets = self._names[: _MOST_PANELS // 2]
        # Of two sets, the other's committors are one less these.
        shown = [kinds[0](sets[1]), kinds[1](sets[0])] if len(sets) == 2 and not is_line else []
        chances = {name: self._committor(name) for name in shown or [kind(s) for kind in kinds for s in sets]}
        layout = panels.Layout(2, (3.1, 2.5)) if is_line else panels.Layout(len(chances), (3.4, 2.65))
        caption = "The probability that each set is the next to be visited, and that it was the last."
        caption += " They are left blank where they are not resolved." * (not is_line)
        yield Picture(
            "committors", caption + where + regime, layout.size, partial(self._committors, layout, chances)
        )

    def _grid(self, count: int) -> Array:
        x = grid_points(self._spans[:2], count)
        return np.concatenate([x, np.broadcast_to(self._level, (*x.shape[:-1], len(self._level)))], axis=-1)

    def _committor(self, name: str) -> Array:
        field = self._result._field(name)
        location = field.locate(self._x.reshape(-1, len(self._spans)))
        is_known = location.cell_values(field.fields, field.cell_errors) < _VAGUE
        return np.where(is_known, field.at(location), np.nan).reshape(self._x.shape[:-1])

    def _flow(self, name: str) -> Array:
        x = self._grid(_STREAM_GRID)
        return panels.unit_flow(self._spans[:2], x[..., :2], self._result.current(x, name)[..., :2])

    def _sets(self, axes: Axes) -> None:
        lines = [span.line(len(self._x)) for span in self._spans[:2]]
        for k, name in enumerate(self._names):
            if not (holds := self._holds[..., k]).any():
                continue
            style: dict[str, Any] = {"color": exit_colour(k), "lw": 0, "label": label(name)}
            if len(lines) == 1:
                axes.fill_between(
                    lines[0], 0, 1, where=holds > 0, transform=axes.get_xaxis_transform(), alpha=0.2, **style
                )
                continue
            axes.contourf(*lines, holds.T, [0.5, 1.5], colors=["white"], zorder=3)
            axes.contourf(*lines, holds.T, [0.5, 1.5], colors=[exit_colour(k)], alpha=0.45, zorder=3)
            axes.fill([], [], alpha=0.45, **style)
        if len(self._spans) < 3:
            draw_boundaries(axes, [part for part in self._outline if len(lines) > 1 or not part.is_exit])

    def _lines(self, densities: Mapping[str, Array], figure: Figure) -> None:
        axes, (span,) = figure.subplots(), self._spans
        for name, values in densities.items():
            source, target = map(self._names.index, self._pairs[name])
            # Under detailed balance, the two directions have the same density.
            style = "-" if source < target else "--"
            axes.plot(
                self._x[:, 0], values, style, color=exit_colour(source), label=_arrow(self._pairs[name])
            )
        span.apply(axes, "x")
        axes.set(ylabel=density_label([span]), ylim=(0, None))
        self._sets(axes)

    def _reactive(
        self,
        layout: panels.Layout,
        densities: Mapping[str, Array],
        flows: Mapping[str, Array],
        figure: Figure,
    ) -> None:
        for axes, (name, values) in zip(layout.axes(figure), densities.items(), strict=True):
            panels.contour_panel(axes, self._spans[:2], values, is_density=True)
            self._sets(axes)
            axes.set_title(_arrow(self._pairs[name]))
            if name in flows and (speed := np.hypot(*flows[name].T).T).any():
                is_weak = speed < _WEAKEST * np.quantile(speed[speed > 0], 0.99)
                panels.draw_streams(axes, np.where(is_weak[..., None], np.nan, flows[name]), "#222222")

    def _committors(self, layout: panels.Layout, values: Mapping[str, Array], figure: Figure) -> None:
        every, names = layout.axes(figure), list(values)
        if len(self._spans) == 1:
            for axes, own in zip(every, np.reshape(names, (2, -1)), strict=True):
                for k, name in enumerate(own):
                    axes.plot(self._x[:, 0], values[name], color=exit_colour(k), label=label(self._names[k]))
                self._spans[0].apply(axes, "x")
                axes.set(ylabel=own[0].partition("[")[0].replace("_", " "), ylim=(-0.03, 1.03))
                self._sets(axes)
            return
        for axes, name in zip(every, names, strict=True):
            panels.contour_panel(axes, self._spans[:2], values[name], is_density=False)
            self._sets(axes)
            axes.set_title(label(name))


def _quantiles(density: Field) -> list[Callable[..., Array]]:
    """Of each state, roughly: a marginal of curved cells in space takes seconds. They are collective."""
    fields = density.fields
    points, weights = quadrature(fields.dimension, _ORDERS[fields.dimension])
    table, cells = fields.cells.basis.table(points), np.arange(len(fields.nodes))
    masses = np.maximum(density.nodal @ table.T * fields.cells.volume_ratios(points, cells) * weights, 0)
    rows = np.dstack([fields.chart.to_user(table @ fields.nodes), masses]).reshape(-1, fields.dimension + 1)
    *states, masses = np.concatenate(bulk(fields.comm).gather(rows) or [rows[:0]]).T

    def quantiles(x: Array, levels: Array) -> Array:
        return on_root(fields.comm, lambda: weighted_quantiles(x, masses, levels))

    return [partial(quantiles, x) for x in states]


def _arrow(pair: Sequence[str]) -> str:
    return " → ".join(label(name, 18) for name in pair)


def _numbers(result: Solution) -> Iterator[Picture]:
    """Each method's values with their errors, on logarithmic scales."""
    kinds, estimates = (Frequency, TransitionRate, Duration), result._main.estimates
    pairs = [
        p
        for p in permutations(result.problem.exit_names, 2)
        if (e := estimates.get(Frequency(*p))) and e.value > 0
    ]
    if not (pairs := pairs[:_MOST_ROWS]):
        return
    styles = {"pde": ("finite elements", PDE_COLOUR), "paths": ("paths", PATHS_COLOUR)}

    def draw(figure: Figure) -> None:
        for axes, kind in zip(figure.subplots(1, 3, sharey=True), kinds, strict=True):
            shown = [1.0]
            for k, (method, answer) in enumerate(result._answers.items()):
                found = [(row, answer.estimates.get(kind(*pair))) for row, pair in enumerate(pairs)]
                table = [(row, e.value, e.error) for row, e in found if e and 0 < e.value < np.inf]
                rows, values, errors = np.reshape(table, (-1, 3)).T
                bars = np.minimum(errors, [0.9 * values, 9 * values])  # a decade, where there is no digit
                rows += 0.2 * (k - (len(result._answers) - 1) / 2)
                axes.errorbar(
                    values, rows, xerr=bars, fmt="o", ms=4, color=styles[method][1], label=styles[method][0]
                )
                shown += values.tolist()
            shown = shown[1:] or shown
            decades = np.floor(np.log10(min(shown) / 1.3)), np.ceil(np.log10(max(shown) * 1.3))
            axes.set(xscale="log", xlabel=kind.kind, xlim=np.power(10.0, decades))
            axes.tick_params(axis="x", which="minor", labelbottom=False)
            axes.set(
                yticks=range(len(pairs)), yticklabels=list(map(_arrow, pairs)), ylim=(len(pairs) - 0.5, -0.5)
            )
            axes.grid(color="#dde1e6", lw=0.5)

    caption = "The frequency, the rate and the mean duration of each transition, with their errors."
    yield Picture("transitions", caption, (8.0, 1.3 + 0.3 * len(pairs)), draw)
