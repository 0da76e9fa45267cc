"""Steps of dy/dt = f(t, y) by LSODA, which switches between Adams's and backward differentiation formulas.

Petzold (1983), "Automatic selection of methods for solving stiff and nonstiff systems of ordinary
differential equations", SIAM J. Sci. Stat. Comput. 4.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from fpsolve._arrays import Array

if TYPE_CHECKING:
    from scipy.integrate import LSODA


def steps(f: Callable[[float, Array], Array], y: Array, end: float, **options: float) -> Iterator[LSODA]:
    """The solver after each step from t = 0. After the last, its `status` is "finished" or "failed"."""
    from scipy.integrate import LSODA

    solver = LSODA(f, 0.0, y, end, **options)
    while solver.status == "running":
        with warnings.catch_warnings(action="ignore"):
            solver.step()
        yield solver
