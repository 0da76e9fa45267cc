"""A problem's first mesh, with nothing solved on it."""

from __future__ import annotations

from fpsolve._answer import Answer
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.survey import Survey
from fpsolve._model.problem import Problem
from fpsolve._pde.budget import Budget
from fpsolve._pde.discretisation import Discretisation, discretise
from fpsolve._pde.problems.density_answer import surveyed
from fpsolve._pde.truncation import first_box, with_jumps
from fpsolve._settings import Settings
from fpsolve._supervision import progress


def mesh(problem: Problem, settings: Settings) -> Answer:
    progress.note("mesh: finding the domain and its first mesh")
    discretisation = first_discretisation(problem, settings)
    fields, total = discretisation.fields(discretisation.high, {}), settings.comm.allreduce
    facets = {name: total(len(rows)) for name, rows in fields.boundaries.items()}
    details = {"degree": fields.degree, "cells": total(len(fields.nodes)), "facets": facets}
    return Answer("pde", {}, details=details, fields=fields)


def first_discretisation(problem: Problem, settings: Settings) -> Discretisation:
    """That of `exit` if the problem has exits, and of `density` if not."""
    region = Region.of(problem, with_exits=bool(problem.exit_names))
    budget, boxes = (
        Budget.of(settings, region.generator.dimension),
        with_jumps if region.is_nonlocal else first_box,
    )
    if problem.exit_names:
        box = boxes.for_exit(Survey.of(region), budget.level)
    else:
        box = boxes.for_density(surveyed(problem, settings), budget.level)
    return discretise(region, box, settings, is_smooth=not problem.exit_names and region.is_smooth)
