"""The stationary density."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Unpack

import numpy as np

from fpsolve._arrays import Array
from fpsolve._dynamics.domain.checks import unreachable_exits
from fpsolve._errors import InputError
from fpsolve._fields.current import Current
from fpsolve._fields.field import Field
from fpsolve._model.parse.names import blame, in_words, quoted
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import stationary_quantities
from fpsolve._questions.ask import ask
from fpsolve._questions.figures import regimes
from fpsolve._questions.options import Options
from fpsolve._questions.suitability import ProblemOrFile, as_problem, check_autonomous
from fpsolve._questions.supervised import supervised
from fpsolve._questions.supplements.exact_counts import compared
from fpsolve._results.figures import panels
from fpsolve._results.figures.distribution import Distribution
from fpsolve._results.figures.frame import density_label, grid_points
from fpsolve._results.figures.outline import draw_boundaries
from fpsolve._results.figures.picture import Picture
from fpsolve._results.result import Result
from fpsolve._supervision.silence import with_silenced_methods

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STREAM_GRID = 81


@supervised
def density(
    problem: ProblemOrFile, *, method: str = "pde", exact: bool = False, **options: Unpack[Options]
) -> Result:
    """The stationary density p, which solves L*p = 0, with its moments. Exits are ignored.

    Quantities: mean[x], var[x], cov[x,y], mean[OBSERVABLE], velocity[PERIODIC], rate[JUMP].
    With `exact`, paths that count the events one by one show how good their diffusion is.
    """
    check_stationary(problem := as_problem(problem))
    answer = partial(ask, DensityResult)
    result = compared(problem, method, options, answer, False) if exact else answer(problem, method, options)
    if ignored := [quoted(name) for name in problem.exits if name not in unreachable_exits(problem)]:
        result._main.notes.append(
            f"The density ignores the exit{'s' * (len(ignored) > 1)} {in_words(ignored)}."
        )
    return result


def check_stationary(problem: Problem) -> None:
    with blame(problem.source):
        if problem.mesh and problem.mesh.exits:
            raise InputError(
                "[mesh] exits: the domain ends there, so a stationary density cannot ignore them. "
                "List those groups under walls, or ask `fpsolve exit` for the quasi-stationary density."
            )
        check_autonomous("density", problem, with_exits=False)


@with_silenced_methods
class DensityResult(Result):
    question, _heading, _ignores_exits = "density", "Stationary density", True
    _possible_quantities = staticmethod(stationary_quantities)

    @cached_property
    def nodes(self) -> dict[str, Array]:
        """This rank's share of the mesh, cut into straight cells: "points", "cells", density and current."""
        nodes, mesh = super().nodes, self._linear_mesh
        if self.problem.discrete:  # each regime has a current of its own
            return nodes
        field = self._field()
        current = Current(self.problem, field).of(
            mesh.u, mesh.sample(field.nodal), mesh.gradients(field.name)
        )
        return nodes | {"current": current * (nodes[field.name] > 0)[:, None]}

    def _pictures(self) -> Iterator[Picture]:
        shown = Distribution(self)
        yield from shown.pictures("density", "The stationary density")
        yield from regimes.pictures(self, shown)
        is_planar = len(shown.spans) == 2 and not self.problem.discrete
        if shown.field and is_planar and (flow := _flow(shown, shown.field)) is not None:
            caption = "The probability current over the density. Wider lines carry more."
            yield Picture("current", caption, (5.8, 4.6), lambda figure: _draw_flow(figure, shown, flow))


def _flow(shown: Distribution, field: Field) -> Array | None:
    """The current in unit coordinates; None under detailed balance, where it is all rounding and error."""
    x, problem = grid_points(shown.spans, _STREAM_GRID).reshape(-1, 2), shown.result.problem
    location = field.locate(x)
    flow, coarser = (
        panels.unit_flow(shown.spans, x, Current(problem, each).at(location))
        for each in (field, field.coarser or field)
    )
    noise = flow - coarser
    speed, error = np.hypot(*flow.T), np.hypot(*noise.T)
    if speed.sum() <= 3 * error.sum():  # a heuristic margin, since the error is itself an estimate
        return None
    flow[speed < np.maximum(0.01 * np.quantile(speed, 0.99), error)] = np.nan
    return flow.reshape(_STREAM_GRID, _STREAM_GRID, 2)


def _draw_flow(figure: Figure, shown: Distribution, flow: Array) -> None:
    axes = figure.subplots()
    assert shown.values is not None
    panels.contour_panel(axes, shown.spans, shown.values, is_density=True, bar=density_label(shown.spans))
    draw_boundaries(axes, shown.outline)
    panels.draw_streams(axes, flow, "#D55E00")
