"""The stationary density."""

from __future__ import annotations

from functools import cached_property
from typing import Unpack

from fpsolve._arrays import Array
from fpsolve._errors import InputError
from fpsolve._fields.current import Current
from fpsolve._model.parse.names import blame
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import (
    moments,
)
from fpsolve._questions.ask import ask
from fpsolve._questions.figures.density import pictures
from fpsolve._questions.options import Options
from fpsolve._questions.suitability import ProblemOrFile, as_problem, check_autonomous
from fpsolve._results.result import Result


def density(problem: ProblemOrFile, *, method: str = "pde", **options: Unpack[Options]) -> Result:
    """The stationary density p, which solves L*p = 0, with its moments. Exits are ignored.

    Quantities: mean[x], var[x], cov[x,y], mean[OBSERVABLE].
    """
    check_stationary(problem := as_problem(problem))
    return ask(DensityResult, problem, method, options)


def check_stationary(problem: Problem) -> None:
    with blame(problem.source):
        if problem.mesh and problem.mesh.exits:
            raise InputError(
                "[mesh] exits: the domain ends there, so a stationary density cannot ignore them. "
                "List those groups under walls, or ask `fpsolve exit` for the quasi-stationary density."
            )
        check_autonomous("density", problem, with_exits=False)


class DensityResult(Result):
    question, _heading, _ignores_exits = "density", "Stationary density", True
    _possible_quantities = staticmethod(moments)
    _pictures = pictures

    @cached_property
    def nodes(self) -> dict[str, Array]:
        """This rank's share of the mesh, cut into straight cells: "points", "cells", density and current."""
        nodes, mesh = super().nodes, self._linear_mesh
        field = self._field()
        current = Current(self.problem, field).of(
            mesh.u, mesh.sample(field.nodal), mesh.gradients(field.name)
        )
        return nodes | {"current": current * (nodes[field.name] > 0)[:, None]}
