"""Dynkin's equations: -L u = f inside and u = g on the exits give u(x) = E_x[∫₀^τ f dt + g(X_τ)].

With f = 1 that is the mean time T, with f = 2T the second moment of τ, and with g = 1 on one exit its
probability (Øksendal 2003, Stochastic Differential Equations, chapters 7 and 9).
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fpsolve._arrays import Array
from fpsolve._dynamics.domain.surfaces import PartKind
from fpsolve._model.quantities import MEAN_TIME, ExitProbability, Integral, QuantityOfInterest, Scalar
from fpsolve._pde.fem.functionals import at_start, loads, observables
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.fem.space import Space
from fpsolve._pde.solvers.eigenpairs import Mode, slowest_mode
from fpsolve._pde.solvers.pinned import Inverse, Solution

NEVER = Scalar("never leaving")  # the probability of a trap, or of flowing out through the truncation
SECOND_MOMENT = Scalar("the mean squared time")


class Dynkin:
    """The arrays have a column for each of the `quantities`, but `loads` has none for the second moment."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.space = operator, (space := operator.space)
        problem, parts = operator.coefficients.generator.problem, space.mesh.parts
        self.source, f = at_start(space, operator.coefficients), observables(space, operator.coefficients)
        self.absolute_loads = loads(space, map(np.abs, f))
        running: list[QuantityOfInterest] = [MEAN_TIME, *map(Integral, problem.observables)]
        ends = {
            ExitProbability(name): [p.kind == PartKind.EXIT and p.name == name for p in parts]
            for name in problem.exit_names
        }
        g = np.array(
            [*ends.values(), [p.kind in (PartKind.TRAP, PartKind.TRUNCATION) for p in parts]], dtype=float
        ).T
        self.quantities = [*running, *ends, NEVER, SECOND_MOMENT]
        self.on_parts = np.pad(g, ((0, 0), (len(running), 1)))
        self.prescribed = operator.shares @ self.on_parts
        self.loads = np.dstack(
            [loads(space, (np.insert(part, 0, 1.0, axis=2) for part in f)), operator.losses @ g]
        )

    def solve(self, inverse: Inverse) -> Solution:
        first = inverse.solve(self.loads, self.prescribed[:, :-1])
        second = inverse.solve(2 * self.space.mass(first.values[..., :1]))
        return Solution(
            np.dstack([first.level, second.level]), np.dstack([first.variation, second.variation])
        )

    def timed(self, solution: Solution, exits: Sequence[str], space: Space | None = None) -> Array:
        """The loads of E[τ; exit], which are its probability: at this degree, or in another `space`."""
        columns = [self.quantities.index(ExitProbability(name)) for name in exits]
        values = solution.level[..., columns] + solution.variation[..., columns]
        return space.mass(space.interpolate(values, self.space)) if space else self.space.mass(values)

    def at_start(self, solution: Solution) -> dict[QuantityOfInterest, float]:
        values = self.space.total(np.einsum("cj,cjk->k", self.source[..., 0], solution.values))
        return dict(zip(self.quantities, values.tolist(), strict=True))

    def occupations(self, inverse: Inverse) -> tuple[Array, Array]:
        """The adjoint solutions by unknown, and their fluxes into the prescribed unknowns.

        They are the time spent at each place, -L* z = δ_start, and that weighted with twice the age, -L* w =
        2z.
        """
        first = inverse.solve_transposed(source := self.space.gather(self.source))
        second = inverse.solve_transposed(aged := 2 * self.space.mass_times(first))
        both = np.hstack([first, second])
        fluxes = np.hstack([source, aged]) - self.operator.times(both, transposed=True)
        return both, fluxes * self.operator.prescribed[:, None]

    def survival_mode(self, inverse: Inverse, guess: Array, tol: float) -> Mode:
        """-L φ = λ φ: how the chance of a long survival depends on the start. The guess is by cell."""
        space = self.space

        def step(u: Array) -> Array:
            return space.averaged(inverse.solve(space.mass(space.spread(u))).values)

        return slowest_mode(space.comm, step, space.averaged(guess), tol)

    def quasi_stationary_mode(self, inverse: Inverse, guess: Array, tol: float) -> Mode:
        """-L* q = λ q: where the paths are that have survived long."""
        return slowest_mode(
            self.space.comm, lambda q: inverse.solve_transposed(self.space.mass_times(q)), guess, tol
        )
