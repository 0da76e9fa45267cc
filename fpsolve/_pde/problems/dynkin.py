"""Dynkin's equations on one space: L u = -f inside, and u = g on the exits."""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array
from fpsolve._errors import SolverError
from fpsolve._fields.cells import Cells
from fpsolve._pde.adapt.question import Question
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.fem.space import Space
from fpsolve._pde.solvers.eigenpairs import Mode, slowest_mode
from fpsolve._pde.solvers.pinned import Inverse, Solution
from fpsolve._pde.truncation.box import unstretched


class Dynkin:
    """The columns are the mean time, the integrals, their absolute versions, each exit, and being lost."""

    def __init__(self, question: Question, operator: Operator) -> None:
        self.operator, self.space = operator, (space := operator.space)
        problem, parts = question.problem, space.mesh.parts
        self.source = point_source(space, unstretched(operator.chart, question.generator.start))
        observables = question.evaluated(
            space, operator.chart, {f"observables.{k}": f for k, f in problem.observables.items()}
        )
        running = space.load(np.concatenate([np.ones((*observables.shape[:2], 1)), observables], axis=2))
        self.absolute_loads = space.load(np.abs(observables))
        ends = [
            [part.kind == "exit" and part.name == name for name in problem.exit_names]
            + [part.kind in ("trap", "truncation")]
            for part in parts
        ]
        self.on_parts = np.hstack([np.zeros((len(parts), running.shape[2])), ends])
        self.loads = np.concatenate([running, operator.leaks(np.array(ends, dtype=float))], axis=2)
        self.prescribed = operator.shares @ self.on_parts

    def solve(self, inverse: Inverse) -> Solution:
        """The columns, and after them the second moment of the exit time."""
        first = inverse.solve(self.loads, self.prescribed)
        second = inverse.solve(2 * self.space.mass(first.values[..., :1]))
        return Solution(
            *(
                np.concatenate(both, axis=2)
                for both in ((first.level, second.level), (first.variation, second.variation))
            )
        )

    def at_start(self, solution: Solution) -> Array:
        return self.space.total(np.einsum("cj,cjk->k", self.source[..., 0], solution.values))

    def occupations(self, inverse: Inverse) -> tuple[Array, Array]:
        """By unknown, the time spent at each place and that time weighted with twice the age; and their
        fluxes into the prescribed unknowns."""
        space = self.space
        sources = [space.gather(self.source)]
        measures = [inverse.solve_transposed(sources[0])]
        sources.append(2 * space.gather(space.mass(space.spread(measures[0]))))
        measures.append(inverse.solve_transposed(sources[1]))
        both = np.hstack(measures)
        return both, (
            np.hstack(sources) - self.operator.times(both, transposed=True)
        ) * self.operator.prescribed[:, None]

    def survival_mode(self, inverse: Inverse, guess: Array, tol: float) -> Mode:
        space = self.space

        def step(u: Array) -> Array:
            return space.averaged(inverse.solve(space.mass(space.spread(u))).values)

        return slowest_mode(space, step, space.averaged(guess), tol)

    def lingering_mode(self, inverse: Inverse, guess: Array, tol: float) -> Mode:
        space = self.space
        return slowest_mode(
            space, lambda p: inverse.solve_transposed(space.gather(space.mass(space.spread(p)))), guess, tol
        )


def point_source(space: Space, point: Array) -> Array:
    """The values of the basis functions at a point, by cell."""
    element, source = space.element, np.zeros((*space.dofs.shape, 1))
    corners, diameters = space.nodes[:, : len(point) + 1], space.mesh.diameters
    near = np.flatnonzero(np.linalg.norm(corners - point, axis=-1).min(axis=1) < 1.5 * diameters)
    depth = -np.inf
    if len(near):
        (cell,), reference, (depth,) = Cells(space.nodes[near], element.nodes, element.degree).find(
            point[None]
        )
    deepest, owner = max(space.comm.allgather((depth, space.comm.rank)))
    if deepest == -np.inf:
        raise SolverError("The start is closer to the boundary than the mesh can tell. Move it further in.")
    if owner == space.comm.rank:
        source[near[cell], :, 0] = element.tabulate(reference)[0][0]
    return source
