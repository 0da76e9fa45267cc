"""Handing a mesh on from one solve to the next of the same model."""

from __future__ import annotations

from fpsolve._pde.adapt.question import Question
from fpsolve._pde.estimate.dual_weighted_residual import Pair
from fpsolve._pde.fem.space import Space
from fpsolve._pde.truncation.box import Site


def keep(question: Question, pair: Pair) -> None:
    if (workspace := question.settings.workspace) is not None:
        workspace["site"] = _key(question), pair.site, (pair.high.space, pair.low.space)


def kept(question: Question) -> tuple[Site, tuple[Space, Space]] | None:
    key, site, spaces = (question.settings.workspace or {}).get("site", (None, None, None))
    if key != _key(question) or site.mesh.comm != question.settings.comm:
        return None
    return (site, spaces) if is_frozen(question) or question.still_suits(site.layout) else None


def is_frozen(question: Question) -> bool:
    return bool((question.settings.workspace or {}).get("frozen"))


def _key(question: Question) -> tuple[object, ...]:
    """What must be the same for a mesh to serve again."""
    problem, functions = question.problem, question.region.domain.functions
    names = {symbol.name for function in functions for symbol in function.free_symbols}
    shape = tuple(functions), tuple(value for name, value in problem.parameters.items() if name in names)
    start = tuple(problem.start.values()) if question.name != "density" or problem.walls else None
    settings = question.settings
    return (
        question.name,
        shape,
        start,
        question.generator.chart,
        question.budget.degree,
        settings.mesh_size,
        problem.mesh,
    )
