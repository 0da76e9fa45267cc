"""Pictures of one distribution: a density, samples of it, or both."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from fpsolve._arrays import Array
from fpsolve._fields.field import Field
from fpsolve._results.core.solution import Solution
from fpsolve._results.figures import panels, solid
from fpsolve._results.figures.frame import Span, density_label, grid_points, span_of
from fpsolve._results.figures.outline import boundaries, draw_boundaries, traced
from fpsolve._results.figures.picture import Picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


GRID = {1: 601, 2: 241, 3: 48}
_MOST_STATES, _MOST_BARS = 24, 300


def density_spans(result: Solution, field: Field) -> list[Span]:
    """A frame around a density's mass, out to the domain's ends where those are near. Collective."""
    states, ends = result._axes, field.fields.bounds().T
    is_linear = ~field.fields.chart.logarithmic
    spans = [span_of(state, field.marginal(i).quantiles, is_linear[i]) for i, state in enumerate(states)]
    return [span.padded(0.06).reaching(end, 0.1) for span, end in zip(spans, ends, strict=True)]


def along_axes(field: Field, spans: list[Span], x: Array) -> Array:
    """The density at points (..., states), per unit of the spans' own scales. Collective."""
    if len(spans) > 1:  # a density may be infinite on the very edge
        x = np.clip(x, *np.transpose([span.from_unit([0.003, 0.997]) for span in spans]))
    values = field(x.reshape(-1, len(spans))).reshape(x.shape[:-1])
    return values * np.prod([span.weight(x[..., i]) for i, span in enumerate(spans)], axis=0)


def marginal_curve(field: Field, axis: int, span: Span) -> Array:
    x = span.line(GRID[1])
    return field.marginal(axis)(x) * span.weight(x)


class Distribution:
    """The named or default density and the samples, gathered from all ranks. With neither, no pictures."""

    values: Array | None = None

    def __init__(self, result: Solution, name: str | None = None) -> None:
        self.result, self.field = result, (field := result._field(name) if result.field_names else None)
        self.samples = result.arrays["samples"] if len(result.arrays.get("samples", ())) else None
        # Regimes are shown only where there is nothing else, as with counts.
        states, self.spans, self.outline = (result._axes or result.problem.states)[:_MOST_STATES], [], []
        if self.samples is not None and result._axes:
            self.samples = self.samples[:, result._columns]
        if field is not None:
            self.spans = density_spans(result, field)
        elif self.samples is not None:
            self.spans = [_sample_span(state, self.samples[:, i]) for i, state in enumerate(states)]
            for i, edges in enumerate(map(self._counted, range(len(states)))):
                self.spans[i] = self.spans[i] if edges is None else Span(states[i], edges[0], edges[-1])
        self.curves = [marginal_curve(field, i, span) if field else None for i, span in enumerate(self.spans)]
        if field is not None:
            self.values = along_axes(field, self.spans, grid_points(self.spans, GRID[len(states)]))
            self.outline = boundaries(result)
        elif len(self.spans) == 2 == len(result.problem.states):
            ignored = result._ignores_exits and result.problem.exits
            problem = result.problem.with_tables(exits={}) if ignored else result.problem
            self.outline = traced(problem, self.spans, result.arrays.get("times", [0.0])[-1])

    def pictures(self, name: str, what: str) -> Iterator[Picture]:
        count = len(self.spans)
        over = " over the histograms of the paths" if self.field and self.samples is not None else ""
        if count == 1:
            yield Picture(name, f"{what}{over}; on the right, its tails.", (8.0, 3.4), self._line)
        elif count == 2:
            yield Picture(name, f"{what}, with its marginals{over}.", (6.4, 5.6), self._plane)
        elif count == 3:
            if self.field is not None and self.values is not None:
                read = partial(along_axes, self.field, self.spans)
                self.values = solid.sharpened(self.spans, self.values, read)
                yield solid.density_picture(name, what, self.spans, self.values, read, self.outline)
            caption = f"{what}: the marginals of each state{over}, and of each pair."
            yield Picture(f"{name}_marginals" if self.field else name, caption, (7.6, 7.0), self._corner)
        elif count:
            shown = (
                f"the first {count} states"
                if count == _MOST_STATES < len(self.result.problem.states)
                else "each state"
            )
            layout = panels.Layout(count, (2.3, 1.7), widest=4)
            yield Picture(
                name, f"{what}: the marginals of {shown}.", layout.size, partial(self._many, layout)
            )

    def _marginal(self, axes: Axes, i: int, sideways: bool = False) -> None:
        samples = None if self.samples is None else self.samples[:, i]
        if samples is not None and (edges := self._counted(i)) is not None:
            shares = np.histogram(samples, edges)[0] / len(samples)
            axes.stairs(shares, edges, orientation="horizontal" if sideways else "vertical", **panels.BARS)
            self.spans[i].apply(axes, "y" if sideways else "x")
            (axes.set_xlabel if sideways else axes.set_ylabel)("probability")
            return
        panels.marginal_panel(axes, self.spans[i], self.curves[i], samples, sideways)
        (axes.set_xlabel if sideways else axes.set_ylabel)(density_label([self.spans[i]]))

    def _counted(self, i: int) -> Array | None:
        """Bins with one value in each, for a state that only jumps among few."""
        if self.result._axes or self.samples is None or not len(values := np.unique(self.samples[:, i])) > 1:
            return None
        step = np.diff(values).min()
        return (
            np.arange(values[0] - step / 2, values[-1] + step, step)
            if np.ptp(values) < _MOST_BARS * step
            else None
        )

    def _pair(self, axes: Axes, i: int, j: int) -> Any:
        spans = [self.spans[i], self.spans[j]]
        if self.values is not None:
            values = self.values
            for k in set(range(values.ndim)) - {i, j}:
                line = self.spans[k].line(values.shape[k])
                values = np.asarray(np.trapezoid(values, np.log(line) if self.spans[k].log else line, axis=k))
            image = panels.contour_panel(axes, spans, values, is_density=True, bar=None)
        elif self.samples is not None:
            edges = [span.line(int(np.clip(len(self.samples) ** 0.37, 12, 50))) for span in spans]
            edges = [
                e if (own := self._counted(k)) is None else own for k, e in zip((i, j), edges, strict=True)
            ]
            widths = [np.diff(np.log(e) if span.log else e) for span, e in zip(spans, edges, strict=True)]
            counts = np.histogram2d(self.samples[:, i], self.samples[:, j], edges)[0] / len(self.samples)
            image = axes.pcolormesh(*edges, (counts / np.outer(*widths)).T, cmap=panels.density_colours())
            panels.frame_panel(axes, spans)
        axes.set_aspect("auto")
        return image

    def _line(self, figure: Figure) -> None:
        plain, tails = figure.subplots(1, 2)
        for axes in (plain, tails):
            self._marginal(axes, 0)
            self.spans[0].padded(0.01).apply(axes, "x")
            draw_boundaries(axes, self.outline)
        top = plain.get_ylim()[1]
        tails.set(ylim=(top / 3e3, 1.5 * top), yscale="log")

    def _plane(self, figure: Figure) -> None:
        grid = figure.add_gridspec(2, 3, width_ratios=(4, 1.1, 0.13), height_ratios=(1.1, 4))
        joint = figure.add_subplot(grid[1, 0])
        top, side = figure.add_subplot(grid[0, 0], sharex=joint), figure.add_subplot(grid[1, 1], sharey=joint)
        self._marginal(top, 0)
        self._marginal(side, 1, sideways=True)
        top.set(xlabel="", ylabel="marginal")
        side.set(xlabel="marginal", ylabel="")
        top.tick_params(which="both", labelbottom=False)
        side.tick_params(which="both", labelleft=False)
        image = self._pair(joint, 0, 1)
        bar = figure.add_subplot(grid[1, 2])
        figure.colorbar(image, cax=bar, label=density_label(self.spans), ticks=panels.round_ticks())
        panels.frame_panel(joint, [span.padded(0.01) for span in self.spans])
        joint.set_aspect("auto")
        draw_boundaries(joint, self.outline)

    def _corner(self, figure: Figure) -> None:
        grid = figure.add_gridspec(3, 3)
        for i in range(3):
            self._marginal(figure.add_subplot(grid[i, i]), i)
        for i, j in combinations(range(3), 2):
            self._pair(figure.add_subplot(grid[j, i]), i, j)

    def _many(self, layout: panels.Layout, figure: Figure) -> None:
        for i, axes in enumerate(layout.axes(figure)):
            self._marginal(axes, i)
            axes.patches[0].set_label(
                ""
            )  # only paths reach so many states, so there is nothing to tell apart


def _sample_span(state: str, samples: Array) -> Span:
    span = span_of(state, partial(np.quantile, samples))
    return span.padded(0.06).reaching([samples.min(), samples.max()], 0.0) if np.ptp(samples) else span
