"""A problem's first mesh, with nothing solved on it."""

from __future__ import annotations

from fpsolve._fields import Fields
from fpsolve._model.problem import Problem
from fpsolve._pde.adapt.question import as_fields
from fpsolve._pde.fem.space import Space
from fpsolve._pde.problems.first_exit import FirstExit
from fpsolve._pde.problems.stationary import Stationary
from fpsolve._pde.truncation.box import build
from fpsolve._settings import Settings


def mesh(problem: Problem, settings: Settings) -> Fields:
    question = (FirstExit if problem.exit_names else Stationary)(problem, settings)
    site = build(question.region, question.first_layout(), settings.comm, settings.mesh_size)
    return as_fields(site, Space(site.mesh, question.budget.degree), {})
