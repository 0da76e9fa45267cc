"""The one form of all these terms: ∫ ψ(v) (u - u∘J), for a map J and a weight ψ that is linear in v.

Tested with a density, ψ is the rate at which paths leave a point. One that ends where it lands has the
value of that way out in place of u∘J, and so counts among the losses.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import QuantityOfInterest, tallies
from fpsolve._pde.fem.space import Space
from fpsolve._pde.jumps.couplings import Couplings


class Transfers:
    """Sums by cell. What is added comes in groups of points, each within one cell: (group, point, ...)."""

    def __init__(self, space: Space, problem: Problem) -> None:
        self.space, size = space, space.element.size
        self.blocks = np.zeros((*space.dofs.shape, size))
        self.losses = np.zeros((*space.dofs.shape, len(space.mesh.parts)))
        # Tested with a stationary density, these loads give the velocities and the rates of the jumps.
        self.tallies: dict[QuantityOfInterest, Array] = {
            q: np.zeros(space.dofs.shape) for q in tallies(problem)
        }
        # The losses beyond each face of the box, weighted by how much a landing so far out may matter.
        self.spills = np.zeros((*space.dofs.shape, 2 * space.mesh.dimension))
        # Of the paths that land in an exit: the cells, ψ, the states where they land, and the exits.
        self.departures: list[tuple[Indices, Array, Array, Indices]] = []
        self._pairs = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros((0, size, size)))]

    def leave(self, cells: Indices, tests: Array, values: Array) -> None:
        """∫ ψ u, from the `values` of the basis functions or of anything else that is linear in them."""
        np.add.at(self.blocks, cells, tests.mT @ values)

    def arrive(self, cells: Indices, tests: Array, targets: Indices, values: Array) -> None:
        """-∫ ψ u∘J, from the `values` in the cells where the points land. A target of -1 is left out."""
        span = int(targets.max(initial=0)) + 1
        keys = np.arange(len(cells))[:, None] * span + targets
        groups, others = np.divmod(np.unique(keys[targets >= 0]), span)
        own = tests[groups] * (targets[groups] == others[:, None])[..., None]
        self._pairs.append((cells[groups], others, -own.mT @ values[groups]))

    def end(self, cells: Indices, tests: Array, parts: Indices, states: Array) -> None:
        """The paths from some points end in these parts, at these states."""
        groups, points = np.nonzero(parts != INSIDE)
        ended = cells[groups], tests[groups, points], states[groups, points], parts[groups, points]
        np.add.at(self.losses.mT, (ended[0], ended[3]), ended[1])
        self.departures.append(ended)

    def count(self, quantity: QuantityOfInterest, cells: Indices, tests: Array) -> None:
        np.add.at(self.tallies[quantity], cells, tests.sum(axis=1))

    def couplings(self) -> Couplings:
        """Collective."""
        pairs, self._pairs = map(np.concatenate, zip(*self._pairs, strict=True)), []
        return Couplings.of(self.space.comm, len(self.space.mesh), *pairs)
