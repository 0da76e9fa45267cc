"""Multigrid over the degrees p, 2 and 1 on one mesh (Rønquist and Patera 1987, J. Sci. Comput. 2, 389).

Each level is the Galerkin product P'A P with the interpolation P from the degree below, and so inherits
the stabilisation. The smoother is ILU on each rank's block.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
from petsc4py import PETSc

from fpsolve._arrays import Mask
from fpsolve._pde.fem.space import Space

_SMOOTHER = {
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "gmres",
    "mg_levels_ksp_max_it": "2",
    "mg_levels_pc_type": "bjacobi",
}
_ALGEBRAIC = {"ksp_type": "gmres", "ksp_max_it": "4", "pc_type": "gamg"}
_LARGEST_DIRECT_COARSE = 100_000  # past this, factorising the coarsest level would outweigh the finest


def set_levels(
    preconditioner: PETSc.PC, space: Space, held: Mask, direct: Mapping[str, str]
) -> dict[str, str]:
    """Returns PETSc's options for the levels. `direct` are those of a factorisation."""
    spaces = [space, *(Space(space.mesh, lower) for lower in ([2, 1] if space.element.degree > 3 else [1]))]
    preconditioner.setType("mg")
    preconditioner.setMGLevels(len(spaces))
    for level, (fine, coarse) in enumerate(pairwise(spaces), start=1):
        matrix, held = prolongation(fine, coarse, held)
        preconditioner.setMGInterpolation(len(spaces) - level, matrix)
        matrix.destroy()
    coarsest = {**direct, **(_ALGEBRAIC if spaces[-1].unknowns > _LARGEST_DIRECT_COARSE else {})}
    return _SMOOTHER | {f"mg_coarse_{option}": value for option, value in coarsest.items()}


def prolongation(fine: Space, coarse: Space, held: Mask) -> tuple[PETSc.Mat, Mask]:
    """DOLFINx's interpolation, kept from joining free unknowns to held ones; and the held coarse unknowns."""
    from dolfinx.fem.petsc import interpolation_matrix

    nearest = np.linalg.norm(coarse.element.nodes[:, None] - fine.element.nodes, axis=-1).argmin(axis=1)
    coarse_held = coarse.gather(fine.spread(held[:, None].astype(float))[:, nearest])[:, 0] > 0
    matrix = interpolation_matrix(coarse.dolfinx, fine.dolfinx)
    matrix.assemble()
    # With S = ±1 for free and held unknowns, P + S P S is 2P where they are alike and 0 where they are not.
    signed, (columns, rows) = matrix.copy(), matrix.createVecs()
    rows.array[:], columns.array[:] = 0.5 - held, 0.5 - coarse_held
    signed.diagonalScale(rows, columns)
    matrix.aypx(0.25, signed, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    matrix.scale(2)
    signed.destroy(), rows.destroy(), columns.destroy()
    return matrix, coarse_held
