"""Steps of dy/dt = f(t, y) by LSODA, which switches between Adams's and backward differentiation formulas.

Petzold (1983), "Automatic selection of methods for solving stiff and nonstiff systems of ordinary
differential equations", SIAM J. Sci. Stat. Comput. 4.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator

import scipy  # loads a subpackage on first use: most densities need none, and would wait for it

from fpsolve._arrays import Array


def steps(f: Callable[..., Array], y: Array, end: float, **options: float) -> Iterator[scipy.integrate.LSODA]:
    """The solver after each step from t = 0. After the last, its `status` is "finished" or "failed"."""
    solver = scipy.integrate.LSODA(f, 0.0, y, end, **options)
    while solver.status == "running":
        with warnings.catch_warnings(action="ignore"):
            solver.step()
        yield solver
