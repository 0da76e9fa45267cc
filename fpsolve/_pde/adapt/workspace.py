"""Handing a discretisation on from one solve to the next of the same model, in the caller's workspace."""

from __future__ import annotations

import numpy as np

from fpsolve._dynamics.survey import Survey
from fpsolve._pde.adapt.question import Question
from fpsolve._pde.discretisation import Discretisation

_MOVED = 2.5  # scales, which keeps a well inside the part of the box that is not stretched much


def keep(question: Question, discretisation: Discretisation) -> None:
    if (workspace := question.settings.workspace) is not None:
        workspace["discretisation"] = _key(question), discretisation


def kept(question: Question) -> Discretisation | None:
    if question.region.is_nonlocal:  # which cells a jump leads to may change with any parameter
        return None
    key, discretisation = (question.settings.workspace or {}).get("discretisation", (None, None))
    return discretisation if key == _key(question) else None


def if_suited(discretisation: Discretisation | None, survey: Survey) -> Discretisation | None:
    """One that was made for other parameters, if it has the same wells, near where they now are."""
    if discretisation is None:
        return None
    found, box = survey.attractors, discretisation.box
    if len(found.points) != len(box.pins) or found.cycles or len(found.runaways):
        return None
    gaps = (np.abs(found.points[:, None] - box.pins) / box.scale).max(axis=2)
    return discretisation if (gaps.min(axis=1, initial=np.inf) < _MOVED).all() else None


def _key(question: Question) -> tuple[object, ...]:
    """What must be the same for a mesh to serve again."""
    problem, region, settings = question.problem, question.region, question.settings
    names = {symbol.name for function in region.domain.functions for symbol in function.free_symbols}
    shape = (
        tuple(region.domain.functions),
        [value for name, value in problem.parameters.items() if name in names],
    )
    start = tuple(problem.start.values()) if question.depends_on_start else None
    meshing = region.generator.chart, question.budget.degree, settings.mesh_size, problem.mesh, settings.comm
    return question.name, shape, start, meshing
