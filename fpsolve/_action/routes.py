"""Rough minimisers of the action S = ½∫|u|² dt, with u = σ'p and dS = p·dx, as guides for other methods."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import sympy as sp

from fpsolve._action.descent import Descent
from fpsolve._action.flow import Flight, fly
from fpsolve._action.functional import Evaluation
from fpsolve._action.guesses import Guesses
from fpsolve._action.hamiltonian import Hamiltonian
from fpsolve._action.path import DEGREE
from fpsolve._action.search import minima, posed
from fpsolve._action.sets import Sets
from fpsolve._arrays import Array
from fpsolve._model.problem import Problem

_SAMPLES = 2 * DEGREE  # of each element
_FLIGHT_TOL, _FLIGHT_STEPS = 1e-7, 1500
_GUESSES, _GUESSES_IF_LARGE, _LARGE = 8, 3, 20  # a step costs the cube of the number of states
_NEAR = 0.02  # of the way to a point: the drift takes for ever to reach a well's very centre


@dataclass(frozen=True)
class Route:
    """In the user's coordinates, with periodic states unwrapped."""

    times: Array  # (k,)
    points: Array  # (k, n)
    momenta: Array  # (k, n)
    actions: Array  # (k,), gathered so far

    @classmethod
    def steered(cls, system: Hamiltonian, at: Evaluation) -> Route:
        path = at.path
        moments = path.times(_SAMPLES)
        z, p = path(moments), path.interpolate(at.momenta.reshape(-1, DEGREE, system.n), moments)
        rates = np.abs(np.nan_to_num(np.einsum("ti,tij,tj->t", p, system.covariance(z), p)))
        spent = np.append(0.0, np.cumsum(np.diff(moments) * (rates[1:] + rates[:-1])))
        return cls(
            moments, system.to_user(z), system.user_momenta(z, p), spent * at.action / (spent[-1] or 1.0)
        )

    @classmethod
    def free(cls, system: Hamiltonian, flight: Flight) -> Route:
        moments = np.union1d(flight.times, np.linspace(0, flight.times[-1], 50))
        points = system.to_user(flight(moments))
        return cls(moments, points, np.zeros_like(points), np.zeros_like(moments))


def routes(problem: Problem, start: Array, target: int | Array) -> list[Route]:
    """The distinct local minimisers that are found, least action first, to a few percent.

    The target is the index of an exit, or a point. Jumps, rates and a mesh are ignored. Nothing here
    communicates or looks at the time limit, and a numerical failure gives no route.
    """
    if problem.delays or (problem.mesh and np.ndim(target) == 0):
        return []
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, ValueError, ArithmeticError):
        return _routes(Hamiltonian(problem), np.asarray(start, dtype=float), target)
    return []


def _routes(system: Hamiltonian, start: Array, target: int | Array) -> list[Route]:
    exits, begin = list(system.problem.exits.values()), system.to_chart(start)
    if isinstance(target, int | np.integer):
        goal = Sets.where(system, [exits.pop(target)])
    else:
        goal = _around(system, start, np.asarray(target, dtype=float))
    if not goal.pieces:
        return []
    task = posed(system, begin, goal, Sets.where(system, [*exits, *system.problem.walls.values()]))
    flight = fly(task, begin, _FLIGHT_TOL, _FLIGHT_STEPS)
    if flight.arrives:
        return [Route.free(system, flight)]
    guesses = Guesses(task, flight)
    paths = guesses.paths(_GUESSES if system.n <= _LARGE else _GUESSES_IF_LARGE, np.empty((0, system.n)))
    found = minima(Descent(guesses.task, guesses.slack, lambda: None), paths, lambda _: None)
    return [Route.steered(system, each.at) for each in sorted(found, key=lambda each: each.action)]


def _around(system: Hamiltonian, start: Array, point: Array) -> Sets:
    """A small ellipsoid. A state that is the same at both ends is left free, as its scale is unknown."""
    gaps = system.to_chart(point) - system.to_chart(start)
    gaps = np.abs(np.where(system.periods > 0, system.periods / 2, gaps))
    sizes = np.where(system.logarithmic, 1.0, np.maximum(np.abs(start), np.abs(point)))
    # A species that is absent from the well has only to become rare.
    terms = []
    for i, x in enumerate(system.problem.symbols):
        if system.logarithmic[i] and point[i] == 0:
            terms.append((x / start[i]) ** 2)
        elif system.periods[i]:
            terms.append(sp.sin(sp.pi * (x - point[i]) / system.periods[i]) ** 2)
        elif gaps[i] > 1e-6 * max(sizes[i], 1e-6 * sizes.max()):
            gap = sp.log(x / point[i]) if system.logarithmic[i] else x - point[i]
            terms.append((gap / max(gaps[i], sizes[i] / 10)) ** 2)
    return Sets(system, [[len(terms) * _NEAR**2 - sp.Add(*terms)]] if terms else [])
