"""Linear functionals on a space: the value at a point, v(x), and the integrals ∫ f v of users' formulas."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import sympy as sp

from fpsolve._arrays import Array
from fpsolve._errors import InputError, SolverError
from fpsolve._fields.cells import Cells
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._parallel import together
from fpsolve._pde.fem.coefficients import Coefficients
from fpsolve._pde.fem.space import Space

_REACH = 1.5  # a cell's points lie within one diameter of a vertex, and a curved cell's a little further


def at_start(space: Space, coefficients: Coefficients) -> Array:
    """The values of the basis functions at the start, by cell."""
    element, source = space.element, np.zeros((*space.dofs.shape, 1))
    point = coefficients.chart.unstretch(coefficients.generator.start)
    distances = np.linalg.norm(space.nodes[:, : len(point) + 1] - point, axis=-1).min(axis=1)
    near, depth = np.flatnonzero(distances < _REACH * space.mesh.diameters), -np.inf
    if len(near):
        cells = Cells(space.nodes[near], element.nodes, element.degree)
        (cell,), reference, (depth,) = cells.find(point[None])
    deepest, owner = max(space.comm.allgather((depth, space.comm.rank)))
    if deepest == -np.inf:
        raise SolverError("The start is closer to the boundary than the mesh can tell. Move it further in.")
    if owner == space.comm.rank:
        source[near[cell], :, 0] = element.tabulate(reference)[0][0]
    return source


def evaluated(space: Space, coefficients: Coefficients, formulas: Mapping[str, sp.Basic], t: float) -> Array:
    """Formulas at the quadrature points (cells, points, formulas). Their keys name them in a refusal."""
    values = vectorised(coefficients.generator.problem, formulas.values())(
        space.states(coefficients.chart), t
    )
    with together(space.comm):
        if not np.isfinite(values).all():
            cell, point, column = np.argwhere(~np.isfinite(values))[0]
            where = coefficients.describe(space.points()[cell, point])
            raise InputError(
                f"{list(formulas)[column]} is undefined or too large at {where}, which paths may reach. "
                "Define it everywhere in the domain."
            )
    return values


def observables(space: Space, coefficients: Coefficients, t: float = 0.0) -> Array:
    formulas = coefficients.generator.problem.observables
    return evaluated(space, coefficients, {f"observables.{name}": f for name, f in formulas.items()}, t)
