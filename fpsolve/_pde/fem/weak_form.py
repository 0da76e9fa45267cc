"""The weak form of -L, in UFL:

    a(u, v) = ∫ ∇v·D∇u - v β·∇u dx + ∫_Γ (β·n)₊ u v ds

A test holds the matrix that `terms` and `operator` compute to DOLFINx's assembly of this form. The solver
does not compile it, since a model would then wait for a C compiler, and DOLFINx holds the cells straight.
The stabilisation projects within each cell, which UFL cannot state, so it is tested apart.
"""

from __future__ import annotations

import ufl
from ufl import dot, dx, grad, max_value
from ufl.core.expr import Expr


def bilinear_form(space: ufl.FunctionSpace, D: Expr, beta: Expr, ds: ufl.Measure) -> ufl.Form:
    """`ds` measures Γ, the boundary through which the drift alone carries paths away."""
    u, v, n = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(space.ufl_domain())
    diffusion = dot(grad(v), D * grad(u)) * dx
    advection = -v * dot(beta, grad(u)) * dx
    outflow = max_value(dot(beta, n), 0) * u * v * ds
    return diffusion + advection + outflow
