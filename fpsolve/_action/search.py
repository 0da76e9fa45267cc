"""The distinct local minima of the action that a set of first guesses leads to."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from fpsolve._action.descent import SMALL, Descent, Minimum, is_above
from fpsolve._action.functional import Task
from fpsolve._action.hamiltonian import Hamiltonian
from fpsolve._action.linear_noise import project
from fpsolve._action.path import Path
from fpsolve._action.sets import Sets
from fpsolve._arrays import Array

ROUGH = 0.1  # the tolerance of the search. Each source of error gets a twentieth of it.
_SAME_PLACE, _SAME_ACTION = 0.08, 0.03  # of the extents, and relative
_SAME_DURATION = 1.1  # as a ratio
_FIRM = 1e-4  # of the action: a path that pulls less at its elements has found its duration
_HOPELESS = 10  # times the least action so far: a descent that stays above that is given up
_NUDGES = np.array([0, 1e-6, 1e-3, 0.1, 1])[:, None]
_LEVELS = np.linspace(0.2, 0.95, 8)  # shares of the action, at which two paths are compared


def posed(system: Hamiltonian, start: Array, target: Sets, obstacles: Sets) -> Task:
    """With extents that serve until the guesses know better: the way to the target, or the start's size."""
    sizes = np.where(system.logarithmic | (start == 0), 1.0, np.abs(start))
    # Off a centre, where ∇g = 0, and by little enough for a state that is far from its zero.
    nudged = start + _NUDGES * sizes * np.random.default_rng(0).normal(size=(len(_NUDGES), system.n))
    ways = (
        np.abs(project(target, None, nudged, np.diag(sizes**2))[0] - nudged) if target.pieces else nudged[:0]
    )
    ways = next((way for way in ways if np.isfinite(way).all()), np.zeros(system.n))
    return Task(system, target, obstacles, np.where(ways > 1e-2 * sizes * (ways / sizes).max(), ways, sizes))


def minima(descent: Descent, guesses: Iterable[Path], report: Callable[[int], None]) -> Iterator[Minimum]:
    """Each as it is found. A path that still breaks the constraints is none."""
    seen: list[Minimum] = []

    def is_known(found: Minimum) -> bool:
        least = min((each.action for each in seen), default=np.inf)
        return is_above(_HOPELESS * least, found) or any(is_same(descent.task, found, each) for each in seen)

    for k, guess in enumerate(sorted(guesses, key=descent.cost)):
        report(k)
        first = descent.begin(guess, ROUGH, is_known)
        if not first or not is_feasible(first) or is_known(first):
            continue
        found = descent.lengthen(first, ROUGH)
        if not is_known(found):
            yield found
        if found.action < SMALL:  # no other way could matter
            return
        seen += [first, found]


def is_feasible(found: Minimum) -> bool:
    return not found.is_loose and float(found.defects.sum()) <= ROUGH * found.size


def is_same(task: Task, one: Minimum, other: Minimum) -> bool:
    """Whether they spend the same action in the same places."""
    if abs(one.action - other.action) > _SAME_ACTION * one.action:
        return False
    # A start that is not at rest has a minimum at each turn of the drift, all alike but for their durations.
    shorter, longer = sorted(each.at.path.duration for each in (one, other))
    travel = np.abs(task.system.drift(one.at.path.nodes[:1]) / task.extent).max() * shorter
    is_firm = max(each.at.gauge_penalty / each.size for each in (one, other)) < _FIRM
    if is_firm and travel > _SAME_PLACE / 10 and longer > _SAME_DURATION * shorter:
        return False
    for a, b in ((one.at, other.at), (other.at, one.at)):
        spent = np.append(0.0, np.cumsum(a.costs))
        gaps = a.path(np.interp(_LEVELS * spent[-1], spent, a.path.edges))[:, None] - b.path(b.path.times(12))
        if np.abs((gaps - task.system.turns(gaps)) / task.extent).max(axis=2).min(axis=1).max() > _SAME_PLACE:
            return False
    return True
