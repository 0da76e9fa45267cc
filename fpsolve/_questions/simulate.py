"""Sample paths."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from fpsolve._answer import Answer
from fpsolve._arrays import Array, Mask
from fpsolve._parallel import on_root, together
from fpsolve._questions.ask import ask, recorded_times
from fpsolve._questions.options import Options
from fpsolve._questions.suitability import ProblemOrFile, as_problem
from fpsolve._questions.supervised import supervised
from fpsolve._results.figures import panels
from fpsolve._results.figures.frame import Span, span_of, to_unit
from fpsolve._results.figures.outline import draw_boundaries, exit_colour, traced
from fpsolve._results.figures.picture import PDE_COLOUR, Picture, label
from fpsolve._results.figures.scene import draw_box, project
from fpsolve._results.report.tables import Table
from fpsolve._results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from mpi4py import MPI

    from fpsolve._model.problem import Problem

_MOST_PATHS = 20
_MOST_STATES = 24
_MOST_POINTS = 4000  # of one path
_PATH_POINTS = 1000
_MOST_ROWS = 1_000_000  # what a spreadsheet holds


@supervised
def simulate(
    problem: ProblemOrFile,
    until: float | None = None,
    *,
    times: Iterable[float] | None = None,
    exact: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Sample paths, recorded at `times`, by default a thousand even steps from 0 to `until`.

    They are in the result's `arrays`: times, paths, exit_times, exit_points and exit_indices.
    Under MPI rank 0 has them. If they are large, another rank runs them again when it first reads one.
    With `exact`, events are counted one by one.
    """
    problem = as_problem(problem).with_exact_events() if exact else as_problem(problem)
    return ask(SimulateResult, problem, "paths", options, times=recorded_times(until, times, _PATH_POINTS))


class SimulateResult(Result):
    question, _heading = "simulate", "Sample paths"
    _has_tolerance = _is_solved = False

    def __init__(self, problem: Problem, answers: Mapping[str, Answer], comm: MPI.Intracomm) -> None:
        """Rank 0 has the paths, and another would run them again to read them. So it shows them for all."""
        super().__init__(problem, answers, comm)
        self._outcomes = on_root(comm, self._counted)

    def _own_tables(self) -> list[Table]:
        return [self._outcomes]

    def _counted(self) -> Table:
        """What became of the paths."""
        taken, lasted = self.arrays["exit_indices"], np.isfinite(self.arrays["paths"][:, -1, 0])
        rows = [
            [f"left by {name}", int((taken == k).sum())] for k, name in enumerate(self.problem.exit_names)
        ]
        rows.append(["reached the last time", int(lasted.sum())])
        if lost := int((~lasted & (taken < 0)).sum()):
            rows.append(["ended otherwise", lost])
        return Table("", ["outcome", "paths"], rows)

    def _sheets(self) -> dict[str, Table]:
        """With a row for each path and time until it ends."""
        times, rows = self.arrays["times"], []
        for number, path in enumerate(self.arrays["paths"][: max(_MOST_ROWS // len(times), 1)]):
            alive = np.isfinite(path).all(axis=1)
            rows += [[number, *row] for row in np.column_stack([times, path])[alive].tolist()]
        return super()._sheets() | {"paths": Table("", ["path", "t", *self.problem.states], rows)}

    def _pictures(self) -> Iterator[Picture]:
        with together(self.comm):
            pictures = list(self._of_the_paths()) if self.comm.rank == 0 else []
        blanks = self.comm.bcast([replace(picture, draw=_nothing) for picture in pictures])
        yield from pictures or blanks

    def _of_the_paths(self) -> Iterator[Picture]:
        paths = self.arrays["paths"][:_MOST_PATHS, :, :_MOST_STATES]
        if not np.isfinite(paths).any():
            return
        ends = _ends(self, len(paths))
        spans = [
            _span(state, np.concatenate([paths[..., i].ravel(), *(x[:, i] for _, _, x in ends.values())]))
            for i, state in enumerate(self.problem.states[:_MOST_STATES])
        ]
        alive = np.isfinite(paths[..., 0]).any(axis=0)
        last = max([self.arrays["times"][alive][-1], *(1.03 * t.max() for _, t, _ in ends.values())])
        stride = -(-paths.shape[1] // _MOST_POINTS)
        times, paths = self.arrays["times"][::stride], paths[:, ::stride]
        layout = panels.Layout(len(spans), *(((5.2, 1.5), 1) if len(spans) <= 3 else ((2.4, 1.7), 4)))
        caption = f"{len(paths)} of {len(self.arrays['paths'])} sample paths, the first in bold."

        periods = [np.ptp(self.problem.periodic.get(state, (0, np.inf))) for state in self.problem.states]
        wraps = np.abs(np.diff(paths, axis=1)) > np.array(periods[:_MOST_STATES]) / 2

        def in_time(figure: Figure) -> None:
            for i, axes in enumerate(layout.axes(figure)):
                lines = np.stack([np.broadcast_to(times, paths.shape[:2]), paths[..., i]], axis=-1)
                _lines(axes, lines, wraps[..., i])
                _marks(
                    axes,
                    {name: (colour, np.column_stack([t, x[:, i]])) for name, (colour, t, x) in ends.items()},
                )
                spans[i].apply(axes, "y")
                axes.set(xlabel="t", xlim=(0, last or 1))

        def in_space(figure: Figure) -> None:
            axes = figure.subplots()

            def place(x: Array) -> Array:
                return x if len(spans) == 2 else project(to_unit(spans, x))[..., :2]

            _lines(axes, place(paths), wraps.any(axis=2))
            _marks(axes, {name: (colour, place(x)) for name, (colour, _, x) in ends.items()})
            axes.plot(*place(np.array(list(self.problem.start.values()))), label="start", **panels.START)
            if len(spans) == 2:
                panels.frame_panel(axes, spans)
                draw_boundaries(axes, traced(self.problem, spans))
            else:
                draw_box(axes, spans)

        yield Picture("paths", caption, (layout.size[0], layout.size[1] + 0.6), in_time)
        if len(self.problem.states) in (2, 3):
            boundaries = ", with the boundaries at t = 0" * self.problem.depends_on_time
            yield Picture(
                "phase", f"The same paths in the space of states{boundaries}.", (5.6, 5.0), in_space
            )


def _nothing(figure: Figure) -> None:
    """Only rank 0 draws."""


def _span(state: str, values: Array) -> Span:
    finite = values[np.isfinite(values)]
    return span_of(state, partial(np.quantile, finite)).including(finite).padded(0.04)


def _ends(result: Result, count: int) -> dict[str, tuple[str, Array, Array]]:
    """By exit: its colour, and when and where the first paths took it."""
    arrays, ends = result.arrays, {}
    for index, name in enumerate(result.problem.exit_names if "exit_indices" in arrays else ()):
        if len(taken := np.flatnonzero(arrays["exit_indices"][:count] == index)):
            ends[name] = exit_colour(index), arrays["exit_times"][taken], arrays["exit_points"][taken]
    return ends


def _lines(axes: Axes, lines: Array, gaps: Mask) -> None:
    first, *others = (
        np.insert(line, np.flatnonzero(own) + 1, np.nan, axis=0)
        for line, own in zip(lines, gaps, strict=True)
    )
    for line in others:
        axes.plot(*line.T, color="#7fa8c9", lw=0.45, alpha=0.55)
    axes.plot(*first.T, color="#0b3d66" if others else PDE_COLOUR, lw=0.9)


def _marks(axes: Axes, marks: dict[str, tuple[str, Any]]) -> None:
    for name, (colour, points) in marks.items():
        axes.plot(*points.T, "o", color=colour, ms=4.5, mec="black", mew=0.5, label=label(name), zorder=7)
