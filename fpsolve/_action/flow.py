"""The path of the drift alone, dz = b dt, which costs nothing, up to the first set that it enters."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice

import numpy as np
import scipy

from fpsolve._action.functional import Task
from fpsolve._arrays import Array
from fpsolve._dynamics.flow import stepping

_MARGIN = 100  # a set counts as entered at so many times the error of a step
_BATCH = 100  # steps between two looks at the sets
_LONGEST, _FARTHEST = 1e12, 1e9  # in time scales and extents: so slow or so far is at rest or gone


@dataclass(frozen=True)
class Flight:
    times: Array  # of the integrator's steps
    solution: scipy.integrate.OdeSolution | None
    start: Array
    arrives: bool = False  # at the target
    is_stopped: bool = False  # by an obstacle
    is_unfinished: bool = False  # it was still moving when the steps ran out

    def __call__(self, times: Array) -> Array:
        return self.solution(times).T if self.solution else np.tile(self.start, (len(times), 1))


def fly(task: Task, start: Array, tol: float, most_steps: int, longest: float | None = None) -> Flight:
    system, extent = task.system, task.extent
    speed = np.abs(system.drift(start[None])[0] / extent).max()
    if not 0 < speed < np.inf:
        return Flight(np.zeros(1), None, start)
    longest = longest or _LONGEST / max(
        speed, np.nan_to_num(np.abs(system.jacobian(start[None])[0].diagonal())).max()
    )
    solvers = stepping.steps(lambda _, z: system.drift(z), start, longest, rtol=tol, atol=tol * extent)
    times, pieces = [0.0], []
    while len(pieces) < most_steps:
        done = len(pieces)
        for solver in islice(solvers, _BATCH):
            if not (solver.t > times[-1] and (np.abs(solver.y - start) < _FARTHEST * extent).all()):
                break
            times.append(solver.t)
            pieces.append(solver.dense_output())
        if len(pieces) > done:
            flight = Flight(np.array(times), scipy.integrate.OdeSolution(times, pieces), start)
            arrival, stop = (
                sets.entry(flight, flight.times[max(done - _BATCH, 0) :], extent, _MARGIN * tol)
                for sets in (task.target, task.obstacles)
            )
            if (end := min(arrival, stop)) < np.inf:
                kept = np.append(flight.times[flight.times < end], end)
                return Flight(kept, flight.solution, start, arrival < stop, stop <= arrival)
        if len(pieces) < done + _BATCH:
            break
    solution = scipy.integrate.OdeSolution(times, pieces) if pieces else None
    return Flight(np.array(times), solution, start, is_unfinished=len(pieces) >= most_steps)
