"""Multigrid over the degrees p, 2 and 1 on one mesh (Rønquist and Patera 1987, J. Sci. Comput. 2, 389).

A coarser level is the Galerkin product P'A P with the interpolation P from its degree. The stabilisation acts
only on the highest degree and is lost in that product, so each level gets its own. The smoother is `schwarz`,
or on the finest level the lighter `cellwise`.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._pde.fem import products
from fpsolve._pde.fem.element import interpolation
from fpsolve._pde.fem.matrix import CellMatrix
from fpsolve._pde.fem.space import Space
from fpsolve._pde.fem.terms import damped
from fpsolve._pde.solvers import ksp
from fpsolve._pde.solvers.cellwise import Cellwise
from fpsolve._pde.solvers.schwarz import Schwarz

_ALGEBRAIC = {
    "ksp_type": "gmres",
    "ksp_max_it": "4",
    "ksp_convergence_test": "skip",
    "pc_type": "gamg",
    # Chebyshev's smoother takes the eigenvalues to be real.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "bjacobi",
}
_DAMPING = 2  # times its stabilisation, since a coarse level is to be stable rather than accurate
# The unknowns of the largest level that is factorised. Degree 2 carries drift much better than degree 1,
# but a problem that the light smoother can solve does not need it.
_LARGEST_DIRECT, _LARGEST_IF_LIGHT = 200_000, {1: 40_000, 2: 10_000}


class Multigrid:
    """One V-cycle, for several columns at once."""

    def __init__(
        self,
        matrix: CellMatrix,
        held: Mask,
        is_light: bool = False,
        is_finest: bool = True,
        factorised: int | None = None,
    ) -> None:
        """Given a degree that is to be `factorised`, that is the only coarse level."""
        self._matrix, self._free, fine = matrix, ~held[:, None], matrix.space
        self._smoother = (Cellwise if is_light and is_finest else Schwarz)(matrix, held)
        self._lower = lower = Space(fine.mesh, factorised or min(fine.element.degree - 1, 2) or 1)
        self._table = table = interpolation(lower.element, fine.element)
        nearest = np.linalg.norm(lower.element.nodes[:, None] - fine.element.nodes, axis=-1).argmin(axis=1)
        marks = fine.spread(held[:, None].astype(float))
        # A lone pin holds ever more firmly at a lower degree, which would leave a slow mode. So it is only
        # cut out of the coarse functions, which keeps its capacity.
        pins = marks * (fine.spread(fine.gather(marks * (marks.sum(axis=1, keepdims=True) - 1))) == 0)
        pins *= lower.element.degree < fine.element.degree
        self._held = held = lower.gather((marks - pins)[:, nearest])[:, 0] > 0
        self._weights = self._free / fine.multiplicity
        coarse = CellMatrix(lower, np.empty((*lower.dofs.shape, lower.element.size)), matrix.damping)
        for cells in fine.chunks():
            coarse.blocks[cells] = table.T @ matrix.blocks[cells] @ table
        tables = table * (1 - pins[(pinned := pins.any(axis=(1, 2)))])
        coarse.blocks[pinned] = tables.mT @ matrix.blocks[pinned] @ tables
        if pairs := matrix.couplings:
            tests, trials = (
                table * (1 - each) for each in (pins[pairs.rows], pairs.halo.borrowed(pins)[pairs.columns])
            )
            coarse.couplings = pairs.with_blocks(tests.mT @ pairs.blocks @ trials)
        del marks, pins
        if matrix.damping is not None and lower.element.degree < fine.element.degree:
            coarse.blocks += _DAMPING * damped(matrix.damping, lower.element)
        self._coarse: Multigrid | ksp.Assembled
        if factorised or lower.unknowns <= (
            _LARGEST_IF_LIGHT[lower.element.degree] if is_light else _LARGEST_DIRECT
        ):
            self._coarse = ksp.Assembled(coarse, held, ksp.direct(lower))
        elif lower.element.degree > 1:
            self._coarse = Multigrid(coarse, held, is_light, is_finest=False)
        else:
            self._coarse = ksp.Assembled(coarse, held, _ALGEBRAIC)

    def solve(self, loads: Array, transposed: bool) -> Array:
        x = self._smoother(loads, transposed)
        residuals = self._weights * (loads - self._matrix.times(x, transposed))
        restricted = self._transferred(residuals, is_upward=False)
        restricted[self._held] = 0
        x += self._weights * self._transferred(self._coarse.solve(restricted, transposed), is_upward=True)
        x += self._smoother(loads - self._matrix.times(x, transposed), transposed)
        return x

    def _transferred(self, owned: Array, is_upward: bool) -> Array:
        fine, lower = self._matrix.space, self._lower
        if products.is_quicker(fine, owned):
            return products.transferred(fine, lower, self._table, owned, is_upward)
        if is_upward:
            return fine.gather(self._table @ lower.spread(owned))
        return lower.gather(self._table.T @ fine.spread(owned))

    def close(self) -> None:
        self._coarse.close()
