"""Linear functionals on a space: the value at a point, v(x), and the integrals ∫ f v of users' formulas."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np
import sympy as sp

from fpsolve._arrays import Array
from fpsolve._errors import InputError, SolverError
from fpsolve._fields.cells import Cells
from fpsolve._model.symbolic.chart import Chart
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._parallel import together
from fpsolve._pde.fem.coefficients import Coefficients
from fpsolve._pde.fem.space import Space

_NEAR_AN_END = 1e-3  # of its value, where the distance to it has lost three digits
_REACH = 1.5  # a cell's points lie within one diameter of a vertex, and a curved cell's a little further


def at_start(space: Space, coefficients: Coefficients) -> Array:
    """The values of the basis functions at the start, by cell."""
    element, source = space.element, np.zeros((*space.dofs.shape, 1))
    point = coefficients.chart.unstretch(coefficients.generator.start)
    distances = np.linalg.norm(space.nodes[:, : len(point) + 1] - point, axis=-1).min(axis=1)
    is_near = (distances < _REACH * space.mesh.diameters) & (space.mesh.regimes == 0)
    near, depth = np.flatnonzero(is_near), -np.inf
    if len(near):
        cells = Cells(space.nodes[near], element.nodes, element.degree)
        (cell,), reference, (depth,) = cells.find(point[None])
    deepest, owner = max(space.comm.allgather((depth, space.comm.rank)))
    if deepest == -np.inf:
        raise SolverError("The start is closer to the boundary than the mesh can tell. Move it further in.")
    if owner == space.comm.rank:
        source[near[cell], :, 0] = element.tabulate(reference)[0][0]
    return source


def evaluated(
    space: Space, coefficients: Coefficients, formulas: Mapping[str, sp.Basic], t: float
) -> list[Array]:
    """Formulas at the quadrature points (cells, points, formulas): inside, and then on each of the sheets.

    Their keys name them in a refusal.
    """
    return _checked(space, coefficients, formulas, _at_states(space, coefficients, formulas.values(), t))


def _at_states(
    space: Space, coefficients: Coefficients, formulas: Iterable[sp.Basic], t: float
) -> list[Array]:
    function = partial(vectorised(coefficients.problem, formulas), t=t)
    on_sheets = (sheet.evaluated(coefficients.chart, function) for sheet in space.sheets)
    return [space.by_chunks(lambda cells: function(all_states(space, coefficients, cells))), *on_sheets]


def all_states(space: Space, coefficients: Coefficients, cells: slice) -> Array:
    """At the quadrature points, with the discrete ones."""
    return coefficients.completed(space.states(coefficients.chart, cells), space.mesh.regimes[cells])


def _checked(
    space: Space, coefficients: Coefficients, names: Iterable[str], found: list[Array]
) -> list[Array]:
    with together(space.comm):
        for values, sheet in zip(found, (None, *space.sheets), strict=True):
            if not np.isfinite(values).all():
                cell, point, column = np.argwhere(~np.isfinite(values))[0]
                where = coefficients.describe((sheet.points if sheet else space.points())[cell, point])
                raise InputError(
                    f"{list(names)[column]} is undefined or too large at {where}, which paths may reach. "
                    "Define it everywhere in the domain."
                )
    return found


def observables(space: Space, coefficients: Coefficients, t: float = 0.0) -> list[Array]:
    """By the natural coordinates where x itself has lost its distance to an end."""
    generator, chart = coefficients.generator, coefficients.chart
    formulas = generator.problem.observables
    found = _at_states(space, coefficients, formulas.values(), t)
    if formulas:
        s, x = chart.stretch(space.points()), space.states(chart)
        lost = chart.is_held(s) & generator.has_logarithms
        for i, end in ((i, end) for i, pair in enumerate(generator.ends) for end in pair if end):
            lost |= np.abs(x[..., i] - end.value) < _NEAR_AN_END * abs(end.value)
        for regime in np.unique(space.mesh.regimes[lost.any(axis=1)]):
            own = coefficients.region.by_regime[regime].generator if coefficients.region else generator
            chosen = lost & (space.mesh.regimes == regime)[:, None]
            found[0][chosen] = own.observed(s[chosen], t)
    return _checked(space, coefficients, [f"observables.{name}" for name in formulas], found)


def states(space: Space, chart: Chart) -> list[Array]:
    """The user's states, in the same layout."""
    return [space.states(chart), *(sheet.evaluated(chart, np.asarray) for sheet in space.sheets)]


def loads(space: Space, values: Iterable[Array]) -> Array:
    """∫ f v by cell, from f in that layout."""
    inside, *others = values
    total = space.load(inside)
    for sheet, at_points in zip(space.sheets, others, strict=True):
        sheet.add_load(total, at_points)
    return total
