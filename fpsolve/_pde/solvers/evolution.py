"""The forward equation M dp/dt = -A'p on one space, with the share of the paths that has left by each part.

What leaves through a prescribed value is the residual there, M (p(a) - p(b)) - A' ∫ p dt. So the shares and
the mass sum to one exactly (Hughes, Engel, Mazzei and Larson 2000, J. Comput. Phys. 163, 467).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fpsolve._arrays import Array
from fpsolve._pde.fem.matrix import CellMatrix
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.solvers.exponential import propagate
from fpsolve._pde.solvers.linear import Solvers

# From a step's time spent, its loss of density and its error: what left by each part, its balance, and
# what is gathered.
type Tally = Callable[[Array, Array, float], tuple[Array, Array, Array | float]]
type Gathering = Callable[[Array, Array], Array]  # from the time spent and what left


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
    gathered: Array | float = 0.0  # the sum of `Evolution.gathering`


@dataclass(frozen=True)
class Evolution:
    operator: Operator
    solvers: Solvers
    probes: Array  # as for `propagate`
    samples: int  # of the mass, in each step
    # For an operator, a function of a step's time spent, its loss of density and its error.
    balance: Callable[[Operator], Callable[[Array, Array, float], Array]]
    tightening: float = 1.0  # of the exponential's tolerance
    gathering: Callable[[Operator], Gathering] | None = None
    norm_share: float = 1.0  # of a step's error in L² that counts, beside that in the probes
    least_mass: float = 0.0  # below which the errors of a step in time are relative to that, and not the mass

    def projected(self, source: Array) -> Snapshot:
        """The density at time 0, from the initial law tested with the basis, by cell."""
        space, source = self.operator.space, self.operator.space.gather(source)
        masses = CellMatrix(space, space.mass_matrices())
        with self.solvers.solver(masses, self.operator.prescribed, 1) as solver:
            density = solver.solve(source, transposed=True)
        left = space.dot(self.operator.shares, source - space.mass_times(density))[:, 0]
        return Snapshot(0.0, density, left, np.zeros_like(density))

    def resumed(self, now: Snapshot) -> Snapshot:
        """From a density of another mesh. What it has on the prescribed unknowns leaves at once."""
        operator = self.operator
        gone = operator.space.dot(operator.shares, now.density * self.probes[:, :1])[:, 0]
        return replace(now, density=now.density * ~operator.prescribed[:, None], left=now.left + gone)

    def advance(self, now: Snapshot, stops: Array) -> list[Snapshot]:
        """The snapshots at the stops, with the coefficients held still."""
        tally, snapshots = self.tally(self.operator), []
        for step in propagate(
            self.operator,
            self.solvers,
            now.density,
            now.time,
            stops,
            self.probes,
            self.samples,
            self.tightening,
        ):
            now = self.after(now, step.end, step.density, [(tally, step.integral)], step.error, step.masses)
            if step.end in stops:
                snapshots.append(now)
        return snapshots

    def tally(self, operator: Operator) -> Tally:
        space, losses = operator.space, operator.space.gather(operator.losses)
        balance, gathering = self.balance(operator), self.gathering and self.gathering(operator)

        def tally(spent: Array, net: Array, error: float) -> tuple[Array, Array, Array | float]:
            absorbed = net - operator.times(spent, transposed=True)
            left = space.total(operator.shares.T @ absorbed + losses.T @ spent)[:, 0]
            return left, balance(spent, net, error), gathering(spent, left) if gathering else 0.0

        return tally

    def fluxes(self, snapshots: Sequence[Snapshot]) -> Array:
        """The rates (snapshot, part) at which paths then leave."""
        space, pulls, direct = self.operator.space, [], []
        changes = self.operator.coefficients.problem.depends_on_time
        for each in snapshots:
            operator = self.at(((each.time, 1.0),)) if changes else self.operator
            pulls.append(-operator.times(each.density, transposed=True))
            direct.append(space.dot(space.gather(operator.losses), each.density))
        masses = CellMatrix(space, space.mass_matrices())
        with self.solvers.solver(masses, self.operator.prescribed, len(pulls)) as solver:
            slopes = solver.solve(np.hstack(pulls), transposed=True)
        residuals = space.dot(self.operator.shares, np.hstack(pulls) - space.mass_times(slopes))
        return (residuals + np.hstack(direct)).T

    def at(self, blend: tuple[tuple[float, float], ...]) -> Operator:
        """With the coefficients of other times, and the same unknowns prescribed."""
        mean = self.operator
        return Operator(
            mean.space, replace(mean.coefficients, blend=blend), mean.terms, dirichlet=mean.dirichlet
        )

    def after(
        self,
        now: Snapshot,
        end: float,
        density: Array,
        spent: Sequence[tuple[Tally, Array]],
        error: float,
        survival: Iterable[tuple[float, float]],
    ) -> Snapshot:
        """A step later. The time that is `spent` in it comes in parts, each under one operator."""
        space, integral = self.operator.space, np.sum([part for _, part in spent], axis=0)
        net = space.mass_times(now.density - density) / len(spent)
        left, balance, gathered = map(
            sum, zip(*(tally(part, net, error / len(spent)) for tally, part in spent), strict=True)
        )
        remaining = space.dot(self.probes[:, :1], (now.density + density) / 2).item()
        return Snapshot(
            end,
            density,
            now.left + left,
            now.occupation + integral / (abs(remaining) or 1.0),
            now.error + error,
            (*now.survival, *survival),
            now.balance + balance,
            now.time_spent + integral,
            now.gathered + gathered,
        )
