"""The least action to one exit, over the local minima that are found, with its error.

Its exponential is the mean time to that exit to logarithmic accuracy (M. Freidlin and A. Wentzell, Random
Perturbations of Dynamical Systems, chapter 4). A wall is kept clear of like another exit, which is right
unless the drift presses the path against it: the reflection would then do part of the control's work.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from fpsolve._action.descent import Descent, Minimum
from fpsolve._action.flow import Flight, fly_closely
from fpsolve._action.functional import Task, times
from fpsolve._action.guesses import Guesses
from fpsolve._action.hamiltonian import Hamiltonian
from fpsolve._action.path import WEIGHTS
from fpsolve._action.routes import Route
from fpsolve._action.search import ROUGH, is_feasible, is_same, minima, posed
from fpsolve._action.sets import Sets
from fpsolve._answer import Estimate
from fpsolve._arrays import TINY, Array
from fpsolve._dynamics.flow.roots import all_roots, scattered
from fpsolve._dynamics.flow.system import System
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import Action
from fpsolve._supervision import deadline, progress

_FLIGHT_TOL, _FLIGHT_STEPS, _MORE_STEPS = 1e-9, 6000, 15
_GUESSES, _GUESSES_IF_LARGE, _LARGE = 16, 6, 20  # a step costs the cube of the number of states
_LADDER = 30  # the ratio of one tolerance to the next, at each of which dearer minima are dropped
_MOST_RIVALS = 4  # more that are level at a thousandth are images under a symmetry
_MOST_PASSES, _FARTHEST_PASS = 4, 4  # the latter in extents
_TOUCHING, _ARRIVED = 1e-3, 1e-7  # of the extents; the latter is a hundred errors of the flight
_CAUSES = {
    "mesh": "the path is not resolved, as happens where a coefficient jumps or is singular",
    "duration": "the action may still fall as the path takes longer",
    "constraints": "the path does not quite obey the equation or the exits",
    "iteration": "the minimisation does not settle",
}


@dataclass
class Way:
    """What is known so far. The value is NaN while no way is."""

    estimate: Estimate = field(default_factory=lambda: Estimate(math.nan, math.inf))
    route: Route | None = None
    actions: list[float] = field(default_factory=list)  # of the distinct local minima, roughly
    guesses: int = 0
    vanishes: bool = False  # the action falls towards zero as the duration grows
    shortfall: str = "the search was not finished"  # empty if the tolerance is met


def least_action(system: Hamiltonian, name: str, tol: float) -> Way:
    """When the time is up, it returns what it has."""
    way = Way()
    with suppress(deadline.OutOfTime), np.errstate(all="ignore"):
        deadline.check()
        _search(way, system, name, tol)
    return way


def _search(way: Way, system: Hamiltonian, name: str, tol: float) -> None:
    problem, label = system.problem, Action(name).name
    start = system.to_chart(np.array(list(problem.start.values())))
    others = [condition for key, condition in problem.exits.items() if key != name]
    target = Sets.where(system, [problem.exits[name]])
    task = posed(system, start, target, Sets.where(system, [*others, *problem.walls.values()]))
    if (flight := _flight(task, start)).arrives:
        way.estimate, way.route, way.shortfall = Estimate(0.0, 0.0), Route.free(system, flight), ""
        return
    if (left := _last_push(task, flight)) is not None:
        way.estimate, way.route, way.shortfall = Estimate(0.0, left), Route.free(system, flight), ""
        way.vanishes = True
        return
    guesses = Guesses(task, flight)
    for is_close in (False, True):
        descent = Descent(guesses.task, guesses.slack, deadline.check, is_close)
        if not (best := _minimise(way, descent, guesses, flight, label, tol)) or not descent.overlooks(best):
            break
        way.estimate, way.vanishes, way.shortfall = Way().estimate, False, Way().shortfall


def _minimise(
    way: Way, descent: Descent, guesses: Guesses, flight: Flight, label: str, tol: float
) -> Minimum | None:
    task, system, start = descent.task, descent.task.system, flight.start
    count = _GUESSES if system.n <= _LARGE else _GUESSES_IF_LARGE
    walls = Sets.where(system, system.problem.walls.values())

    def hold(found: list[Minimum], error: float = math.inf) -> None:
        best = min(found, key=lambda each: each.action)
        way.estimate, way.route = Estimate(best.action, error), Route.steered(system, best.at)
        progress.best([(label, best.action, error if error < math.inf else math.nan)])

    def announce(k: int) -> None:
        way.guesses = k + 1
        progress.report(f"{label}: first guess {k + 1}")

    found: list[Minimum] = []
    for each in minima(descent, guesses.paths(count, _passes(task, start)), announce):
        hold(found := [*found, each])
    dropped, level = [], ROUGH
    while found and level > tol and not any(each.vanishes for each in found):
        found.sort(key=lambda each: each.action)
        close = sum(each.action - each.rough_error < (1 + level / 3) * found[0].action for each in found)
        count = close if level == ROUGH else min(close, _MOST_RIVALS)
        dropped += found[count:]
        level = max(level / _LADDER, tol)
        progress.report(f"{label}: refining to {level:.0e}")
        found = [descent.lengthen(descent.settle(each, level), level) for each in found[:count]]
        if found := _distinct(task, found):
            hold(found)
        if found and level > tol and found[0].rough_error > ROUGH * found[0].size:
            break
    if not found:
        way.estimate, way.route, way.shortfall = Estimate(math.nan, math.inf), None, "no way was found"
        return None
    found.sort(key=lambda each: each.action)
    best = descent.finish(found[0], tol)
    # A rival that is level within its own error may be the true minimum.
    error = max([best.error, *(best.action - each.action + each.rough_error for each in found[1:])])
    hold([best], error if best.rough_error < ROUGH * best.size else math.inf)
    way.actions = [
        best.action,
        *sorted(each.action for each in _distinct(task, [best, *found[1:], *dropped])[1:]),
    ]
    way.shortfall = _CAUSES[max(best.errors, key=best.errors.__getitem__)] * bool(error > tol * best.size)
    if best.vanishes:
        way.estimate, way.vanishes, way.shortfall = (
            Estimate(0.0, 2 * (best.action + float(best.defects.sum()))),
            True,
            "",
        )
    elif _is_pressed(task, walls, flight, [best, *found, *dropped], tol):
        way.estimate = Estimate(best.action, best.action)
        way.shortfall = "the drift presses on a wall, and a path that slides along that may cost less"
    return best


def _flight(task: Task, start: Array) -> Flight:
    """A path that is still closing in when its steps run out, as a slow spiral does, gets many more."""
    flight = fly_closely(task, start, _FLIGHT_TOL, _FLIGHT_STEPS)
    if flight.arrives or flight.is_stopped or len(flight.times) < _FLIGHT_STEPS:
        return flight
    depths = task.target.depth(flight(flight.times), task.extent)
    earlier, later = (half.max() for half in np.array_split(depths, 2))
    if (later - earlier) * _MORE_STEPS**2 < -later:  # generous, since growth may be exponential
        return flight
    deadline.check()
    longer = fly_closely(task, start, _FLIGHT_TOL, _MORE_STEPS * _FLIGHT_STEPS)
    return longer if longer.arrives else flight


def _last_push(task: Task, flight: Flight) -> float | None:
    """Where the drift tends to the exit, and the noise dies away less fast than the distance d: a bound.

    To cross what is left at the drift's own speed v costs 2 v d / a, with the variance a across the exit.
    """
    system, target = task.system, task.target
    z = flight(flight.times)
    distances = -target.depth(z, task.extent)
    if flight.is_stopped or abs(distances[-1]) > _ARRIVED or distances[0] < _TOUCHING:
        return None
    z = z[[np.flatnonzero(distances > each)[-1] for each in (_TOUCHING, _ARRIVED)]]
    values, rows = target.values(z), np.arange(2)
    column = target.deepest(values / target.steepness(z, task.extent))[1]
    normals = target.gradients(z)[rows, column]
    variances = (normals * times(system.covariance(z), normals)).sum(axis=1)
    earlier, later = np.abs(2 * (normals * system.drift(z)).sum(axis=1) * values[rows, column] / variances)
    return 2 * float(later) if later < earlier / 100 else None


def _distinct(task: Task, found: list[Minimum]) -> list[Minimum]:
    kept: list[Minimum] = []
    for each in sorted(filter(is_feasible, found), key=lambda each: each.action):
        if not any(is_same(task, each, other) for other in kept):
            kept.append(each)
    return kept


def _passes(task: Task, start: Array) -> Array:
    """The nearest equilibria other than the start. Ways lead through saddles and further wells."""
    system = task.system
    if not 1 < system.n <= _LARGE:
        return np.empty((0, system.n))
    points = system.to_chart(_equilibria(system.problem))
    points = points[np.isfinite(points).all(axis=1)]
    points -= system.turns(points - start)
    distances = np.abs((points - start) / task.extent).max(axis=1)
    is_open = (distances > _TOUCHING) & (distances < _FARTHEST_PASS)
    for sets in (task.target, task.obstacles) if len(points) else ():
        is_open &= sets.depth(points, task.extent) < _TOUCHING
    return points[is_open][np.argsort(distances[is_open])][:_MOST_PASSES]


@lru_cache(maxsize=1)
def _equilibria(problem: Problem) -> Array:
    system = System(problem)
    return all_roots(system, system.per_capita, scattered(system, 20 * len(problem.states)))


def _is_pressed(task: Task, walls: Sets, flight: Flight, found: list[Minimum], tol: float) -> bool:
    """Whether a reflection would have saved more than the tolerance. On a line no path gains by one."""
    system = task.system
    if system.n == 1 or not walls.pieces:
        return False
    if flight.is_stopped and walls.depth(flight(flight.times[-1:]), task.extent)[0] > -_TOUCHING:
        return True
    for at in (each.at for each in found):
        z = at.points
        depth, column = walls.deepest(walls.values(z) / walls.steepness(z, task.extent))
        normals = walls.gradients(z)[np.arange(len(z)), column]
        pressure = np.where(depth > -_TOUCHING, np.maximum((normals * at.drift).sum(axis=1), 0), 0)
        variance = np.abs((normals * times(system.covariance(z), normals)).sum(axis=1)) + TINY
        if np.outer(at.path.steps, WEIGHTS).ravel() @ (pressure**2 / variance) > tol * at.action:
            return True
    return False
