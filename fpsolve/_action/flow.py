"""The path of the drift alone, dz = b dt, which costs nothing, up to the first set that it enters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import scipy

from fpsolve._action.functional import Task
from fpsolve._action.path import DEGREE, closely, gauss
from fpsolve._arrays import TINY, Array
from fpsolve._dynamics.flow import stepping

_MARGIN = 100  # a set counts as entered at so many times the error of a step
_BATCH = 100  # steps between two looks at the sets, at first
_LEAP = 1e-5  # of the extents, by which a step is then wrong
_ATTEMPTS, _SHORTENING = 4, 30
_LONGEST, _FARTHEST = 1e12, 1e9  # in time scales and extents: so slow or so far is at rest or gone


@dataclass(frozen=True)
class Flight:
    times: Array  # of the integrator's steps
    solution: scipy.integrate.OdeSolution | None
    start: Array
    arrives: bool = False  # at the target
    is_stopped: bool = False  # by an obstacle

    def __call__(self, times: Array) -> Array:
        return self.solution(times).T if self.solution else np.tile(self.start, (len(times), 1))


def fly_closely(task: Task, start: Array, tol: float, most_steps: int) -> Flight:
    """Where the drift is even, the steps grow until they may leap a barrier. Those are made shorter."""
    step = np.inf
    for _ in range(_ATTEMPTS):
        flight = fly(task, start, tol, most_steps, max_step=step)
        if not flight.arrives or (leap := _shortest_leap(task, flight)) == np.inf:
            return flight
        step = leap / _SHORTENING
    return replace(flight, arrives=False)


def _shortest_leap(task: Task, flight: Flight) -> float:
    """Of the steps over which the drift, read at many points, does not add up to the way that was made."""
    points, steps = flight(flight.times), np.diff(flight.times)
    lengths = np.abs(np.diff(points, axis=0) / task.extent).max(axis=1)
    parts = (lengths / (lengths.sum() + TINY) * closely(task.system.n) / DEGREE).astype(int)
    for k in sorted(np.flatnonzero(parts > 1), key=steps.__getitem__):
        shares, weights = gauss(DEGREE, parts[k])
        made = steps[k] * weights @ task.system.drift(flight(flight.times[k] + steps[k] * shares))
        if np.abs((points[k] + made - points[k + 1]) / task.extent).max() > _LEAP:
            return float(steps[k])
    return np.inf


def fly(
    task: Task,
    start: Array,
    tol: float,
    most_steps: int,
    longest: float | None = None,
    max_step: float = np.inf,
) -> Flight:
    system, extent = task.system, task.extent
    speed = np.abs(system.drift(start[None])[0] / extent).max()
    if not 0 < speed < np.inf:
        return Flight(np.zeros(1), None, start)
    longest = longest or _LONGEST / max(
        speed, np.nan_to_num(np.abs(system.jacobian(start[None])[0].diagonal())).max()
    )

    def jacobian(_: float, z: Array) -> Array:
        return np.nan_to_num(system.jacobian(z[None])[0], posinf=0, neginf=0)

    options: dict[str, Any] = {"rtol": tol, "atol": tol * extent, "jac": jacobian, "max_step": max_step}
    solvers = stepping.steps(lambda _, z: system.drift(z), start, longest, **options)
    times = [0.0]
    pieces: list[scipy.integrate.DenseOutput] = []
    while len(pieces) < most_steps:
        done, batch = len(pieces), max(_BATCH, len(pieces) // 4)
        for solver in islice(solvers, batch):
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
        if len(pieces) < done + batch:
            break
    solution = scipy.integrate.OdeSolution(times, pieces) if pieces else None
    return Flight(np.array(times), solution, start)
