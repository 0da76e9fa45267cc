"""The forward equation M dp/dt = -A'p on one space, with the share of the paths that has left by each part.

What leaves through a prescribed value is the residual there, M (p(a) - p(b)) - A' ∫ p dt. So the shares and
the mass sum to one exactly (Hughes, Engel, Mazzei and Larson 2000, J. Comput. Phys. 163, 467).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fpsolve._arrays import Array
from fpsolve._pde.fem.matrix import CellMatrix
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.solvers.exponential import propagate
from fpsolve._pde.solvers.linear import Solvers


@dataclass(frozen=True)
class Snapshot:
    """Vectors are by unknown, one column."""

    time: float
    density: Array
    left: Array  # the probability of having left by each part of the boundary
    occupation: Array  # the integral over time of the density, given no exit
    error: float = 0.0  # relative, of the time stepping
    survival: tuple[tuple[float, float], ...] = ()  # rows of (time, mass) so far
    balance: Array | float = 0.0  # the sum of `Evolution.balance` over the steps
    time_spent: Array = field(default_factory=lambda: np.zeros(1))  # the integral of the density itself


@dataclass(frozen=True)
class Evolution:
    operator: Operator
    solvers: Solvers
    probes: Array  # as for `propagate`
    samples: int  # of the mass, in each step
    # For an operator, a function of a step's time spent, its loss of density and its error.
    balance: Callable[[Operator], Callable[[Array, Array, float], Array]]

    def projected(self, source: Array) -> Snapshot:
        """The density at time 0, from the initial law tested with the basis, by cell."""
        space, source = self.operator.space, self.operator.space.gather(source)
        masses = CellMatrix(space, space.mass_matrices())
        with self.solvers.solver(masses, self.operator.prescribed, 1) as solver:
            density = solver.solve(source, transposed=True)
        left = space.dot(self.operator.shares, source - space.mass_times(density))[:, 0]
        return Snapshot(0.0, density, left, np.zeros_like(density))

    def advance(self, now: Snapshot, stops: Array) -> list[Snapshot]:
        """The snapshots at the stops, with the coefficients held still."""
        operator, space, snapshots = self.operator, self.operator.space, []
        losses, balance = space.gather(operator.losses), self.balance(operator)
        for step in propagate(operator, self.solvers, now.density, now.time, stops, self.probes):
            net = space.mass_times(now.density - step.density)
            absorbed = net - operator.times(step.integral, transposed=True)
            left = space.total(operator.shares.T @ absorbed + losses.T @ step.integral)[:, 0]
            remaining = space.dot(self.probes[:, :1], (now.density + step.density) / 2).item()
            times = np.linspace(now.time, step.end, self.samples + 1)[1:]
            now = Snapshot(
                step.end,
                step.density,
                now.left + left,
                now.occupation + step.integral / (abs(remaining) or 1.0),
                now.error + step.error,
                (*now.survival, *((time, step.mass_at(time)) for time in times)),
                now.balance + balance(step.integral, net, step.error),
                now.time_spent + step.integral,
            )
            if step.end in stops:
                snapshots.append(now)
        return snapshots
