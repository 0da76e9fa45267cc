"""The distinct local minima of the action that a set of first guesses leads to."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from fpsolve._action.descent import Descent, Minimum
from fpsolve._action.functional import Task
from fpsolve._action.hamiltonian import Hamiltonian
from fpsolve._action.linear_noise import project
from fpsolve._action.path import Path
from fpsolve._action.sets import Sets
from fpsolve._arrays import Array

ROUGH = 0.1  # the tolerance of the search. Each source of error gets a twentieth of it.
_SAME_PLACE, _SAME_ACTION = 0.08, 0.03  # of the extents, and relative
_LEVELS = np.linspace(0.2, 0.95, 8)  # shares of the action, at which two paths are compared


def posed(system: Hamiltonian, start: Array, target: Sets, obstacles: Sets) -> Task:
    """With extents that serve until the guesses know better: the way to the target, or the start's size."""
    sizes = np.where(system.logarithmic | (start == 0), 1.0, np.abs(start))
    nudged = start + 1e-3 * sizes * np.random.default_rng(0).normal(size=(4, system.n))
    ways = (
        np.abs(project(target, None, nudged, np.diag(sizes**2))[0] - nudged) if target.pieces else nudged[:0]
    )
    ways = np.fmax.reduce(ways, axis=0, initial=0.0)
    return Task(system, target, obstacles, np.where(ways > 0, ways, sizes))


def minima(descent: Descent, guesses: Iterable[Path], report: Callable[[int], None]) -> Iterator[Minimum]:
    """Each as it is found. A path that still breaks the constraints is none."""
    seen: list[Minimum] = []

    def is_known(found: Minimum) -> bool:
        return any(is_same(descent.task, found, each) for each in seen)

    for k, guess in enumerate(guesses):
        report(k)
        first = descent.begin(guess, ROUGH, is_known)
        if not first or not is_feasible(first) or is_known(first):
            continue
        found = descent.lengthen(first, ROUGH)
        if not is_known(found):
            yield found
        if found.action <= descent.floor:
            return
        seen += [first, found]


def is_feasible(found: Minimum) -> bool:
    return found.violation + found.defects.sum() <= ROUGH * found.action


def is_same(task: Task, one: Minimum, other: Minimum) -> bool:
    """Whether they spend the same action in the same places."""
    if abs(one.action - other.action) > _SAME_ACTION * one.action:
        return False
    for a, b in ((one.at, other.at), (other.at, one.at)):
        spent = np.append(0.0, np.cumsum(a.costs))
        gaps = a.path(np.interp(_LEVELS * spent[-1], spent, a.path.edges))[:, None] - b.path(b.path.times(12))
        if np.abs((gaps - task.system.turns(gaps)) / task.extent).max(axis=2).min(axis=1).max() > _SAME_PLACE:
            return False
    return True
