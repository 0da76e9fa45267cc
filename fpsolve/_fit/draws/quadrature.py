"""The density of what each draw observes, ∫ p(x_seen, x_missing) dx_missing, by the midpoint rule."""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array
from fpsolve._fields import Fields
from fpsolve._fields.locate import Location

# Along each missing state, by their number. Too few show in the error, which is taken against fewer still.
_POINTS = {1: 192, 2: 48}


class Quadrature:
    """A quadrature for each row of x, for one mesh. Collective."""

    def __init__(self, fields: Fields, x: Array, fineness: float) -> None:
        self._chart, self._nodes, missing = fields.chart, fields.nodes, np.isnan(x)
        u = fields.chart.to_solver(x)
        low, high = fields.solver_bounds()
        points, self._rows, weights = [], np.empty(0, int), []
        for pattern in np.unique(missing, axis=0):
            rows = np.flatnonzero((missing == pattern).all(axis=1))
            count = int(_POINTS[pattern.sum()] * fineness) if pattern.any() else 1
            lattice = (np.array(list(np.ndindex((count,) * pattern.sum()))) + 0.5) / count
            spread = np.repeat(u[rows, None], len(lattice), axis=1)
            spread[..., pattern] = low[pattern] + lattice * (high - low)[pattern]
            points.append(spread.reshape(-1, x.shape[1]))
            self._rows = np.append(self._rows, np.repeat(rows, len(lattice)))
            weights.append(np.full(len(points[-1]), ((high - low)[pattern] / count).prod()))
        self.location, self._weights = Location(fields, np.concatenate(points)), np.concatenate(weights)
        with np.errstate(all="ignore"):
            self.log_jacobians = np.nansum(np.log(abs(fields.chart.slopes(u))), axis=1)

    def suit(self, fields: Fields) -> bool:
        """Whether the fields are on the mesh that these points were found in."""
        same = fields.chart == self._chart and np.array_equal(fields.nodes, self._nodes)
        return bool(fields.comm.allreduce(same, op=min))

    def densities(self, fields: Fields) -> Array:
        """The density of what each row observes, in the solver's coordinates."""
        return self.integrated(self.location.values(fields, "density"))

    def integrated(self, values: Array) -> Array:
        """From values at the points of `location` to one for each row."""
        return np.bincount(self._rows, np.nan_to_num(values) * self._weights)
