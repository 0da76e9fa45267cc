"""The density on one space, carried through time, with the share that has left by each exit."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from fpsolve._arrays import Array
from fpsolve._errors import SolverError
from fpsolve._pde.adapt.question import Question
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.solvers.exponential import propagate

# Two exponentials of these blends of the coefficients at a step's start, middle and end are of order 4
# (a commutator-free Magnus method). Using the ends lets no jump in time slip between two steps.
_BLENDS = ((1 / 2, 2 / 3, -1 / 6), (-1 / 6, 2 / 3, 1 / 2))
_MOST_STEPS = 5000


@dataclass(frozen=True)
class State:
    """Vectors are by unknown, one column."""

    time: float
    density: Array
    left: Array  # the probability of having left by each part of the boundary
    exposure: Array  # the integral over time of the density, given no exit
    error: float = 0.0  # relative, of the time stepping
    masses: tuple[Array, ...] = field(default=())  # rows of (time, mass)


class History:
    def __init__(self, question: Question, operator: Operator, source: Array, probes: Array) -> None:
        """`source` is the initial law tested with the basis, by cell; `probes` as for `propagate`."""
        self.question, self.operator, self.probes = question, operator, probes
        self.space = space = operator.space
        masses = (space.weights @ space.element.masses).reshape(operator.matrices.shape)
        source = space.gather(source)
        with question.solver(space, masses, operator.prescribed, 1) as solver:
            density = solver.solve(source)
        left = space.dot(operator.shares, source - self._tested(density))[:, 0]
        self.first = State(0.0, density, left, 0 * density)

    def _tested(self, density: Array) -> Array:
        return self.space.gather(self.space.mass(self.space.spread(density)))

    def advance(self, operator: Operator, state: State, stops: Array) -> list[State]:
        """The states at the stops, under one operator."""
        space, states = self.space, []
        leaks = space.gather(operator.leaks(np.eye(len(space.mesh.parts))))
        for leg in propagate(self.question, operator, state.density, state.time, stops, self.probes):
            absorbed = self._tested(state.density - leg.density) - operator.times(
                leg.integral, transposed=True
            )
            left = state.left + space.total(operator.shares.T @ absorbed + leaks.T @ leg.integral)[:, 0]
            mass = space.dot(self.probes[:, :1], (state.density + leg.density) / 2).item()
            exposure = state.exposure + leg.integral / abs(mass)
            state = State(
                leg.end, leg.density, left, exposure, state.error + leg.error, (*state.masses, leg.masses)
            )
            if leg.end in stops:
                states.append(state)
        return states

    def steady(self, times: Array) -> list[State]:
        return self.advance(self.operator, self.first, times)

    def along(self, grid: list[float], times: Array) -> list[State]:
        """With coefficients that change, in given steps."""
        states = [self.first]
        for end in grid:
            state = self._step(states[-1], end)
            states[len(states) - (states[-1].time not in times) :] = [state]
        return states

    def controlled(self, times: Array) -> tuple[list[State], list[float]]:
        """With coefficients that change, each step checked against its two halves. Also the steps taken."""
        state, grid = self.first, []
        states: list[State] = []
        tol, length = 0.2 * self.question.budget.tol, times[-1] / 16
        for _ in range(_MOST_STEPS):
            stop = times[len(states)]
            end = stop if state.time + 1.1 * length >= stop else state.time + length
            middle, length = (state.time + end) / 2, end - state.time
            whole, halves = self._step(state, end), self._step(self._step(state, middle), end)
            gap = self.space.dot(self.probes, halves.density - whole.density) / self.space.dot(
                self.probes, halves.density
            )
            by_cell = self.space.spread(np.hstack([halves.density - whole.density, halves.density]))
            sizes = self.space.total((by_cell * self.space.mass(by_cell)).sum(axis=(0, 1)))
            # Stiffness lowers the order to about 2, so the halves are taken to err by a third of the gap.
            error = max(np.abs(gap).max(), np.sqrt(sizes[0] / sizes[1])) / 3
            allowed = tol * max(length / times[-1], 0.01)
            if error <= allowed:
                state = replace(halves, error=halves.error + error)
                grid += [middle, end]
                if end == stop:
                    states.append(state)
                    if len(states) == len(times):
                        return states, grid
            length = min(
                length * np.clip(0.85 * (allowed / max(error, 1e-300)) ** 0.25, 0.2, 2.5), times[-1] / 16
            )
        raise SolverError("The coefficients change too often in this span of time. Use --method paths.")

    def _step(self, state: State, end: float) -> State:
        moments = np.linspace(state.time, end, 3)
        for blend, stop in zip(_BLENDS, moments[1:], strict=True):
            operator = Operator(
                self.space,
                self.operator.generator,
                self.operator.chart,
                tuple(zip(moments, blend, strict=True)),
                held=self.operator.held_facets,
            )
            (state,) = self.advance(operator, state, np.array([stop]))
        # Within a step the blends are not the true coefficients, so only its end is a point of the curve.
        kept = [rows for rows in state.masses if len(rows) and rows[-1, 0] <= moments[0]]
        return replace(state, masses=(*kept, state.masses[-1][-1:]))
