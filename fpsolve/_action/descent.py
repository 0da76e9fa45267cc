"""From a guess to a local minimum of the action, and the error of that.

Each round minimises on one mesh. It then stiffens the penalties and spreads the defect z' - b - ap evenly over
a new mesh (U. Ascher, R. Mattheij and R. Russell, Numerical Solution of Boundary Value Problems for Ordinary
Differential Equations, chapter 9). When that has settled, longer paths are tried. The error is made of what
they gain, of the change when every element is halved, and of what the penalties let through.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from fpsolve._action import duration
from fpsolve._action.functional import (
    GUARDS,
    Evaluation,
    Functional,
    Penalties,
    Task,
    times,
    velocities,
    whitener,
)
from fpsolve._action.newton import minimise
from fpsolve._action.path import DEGREE, POINTS, Path, basis, gauss
from fpsolve._arrays import ROUNDING, TINY, Array

_CHECKS, _CHECK_WEIGHTS = gauss(DEGREE + 1)  # between the points at which the defect is zero
_VALUES, _SLOPES, _MOMENTA = basis(_CHECKS), basis(_CHECKS, order=1), basis(_CHECKS, POINTS)
_SHARE = 0.05  # of the tolerance, for each source of error
_FIRST_SOFTNESS = 0.01  # the end of a guess may miss by about this share of the extents
# An element of twice the length has 64 times the error, and must not gain that much. The second is in tolerances.
_FIRST_GAUGE, _GAUGE = 0.1, 5
_MOST_STIFFENING = 30  # in one round, which Newton's method follows in a few steps
_ROUNDS, _NEWTON_STEPS, _LENGTHENINGS = 20, 20, 40
_FEWEST_ELEMENTS, _MOST_ENTRIES = 8, 2e7  # the latter in the elements' matrices: about a gigabyte in all
_MOST_ELEMENTS = 4000
_LONGEST_STEP = 1.5  # in radians of a rotation, or in e-folds of an instability
_SAFETY = 3  # covers an error that falls by a quarter or more when the mesh is halved or the duration doubled
VANISHED = 1e-9  # of the first guess's action: less is taken to be on its way to zero


@dataclass(frozen=True)
class Minimum:
    """The parts of the error are absolute."""

    at: Evaluation
    penalties: Penalties
    unsettled: float  # what more of Newton's steps and of stretching would gain
    defects: Array  # the estimate of each element's error
    intrusion: float  # what is saved by cutting into obstacles between the guarded points
    mesh_error: float = np.inf
    duration_error: float = np.inf

    @property
    def action(self) -> float:
        return self.at.action

    @property
    def violation(self) -> float:
        return self.at.slack_penalty + self.at.set_penalty + self.intrusion

    @property
    def rough_error(self) -> float:
        """As far as one mesh shows it."""
        longer = self.duration_error if self.duration_error < np.inf else 0.0
        return 2 * self.violation + _SAFETY * self.unsettled + float(self.defects.sum()) + longer

    @property
    def errors(self) -> dict[str, float]:
        return {
            "mesh": self.mesh_error,
            "duration": self.duration_error,
            "constraints": 2 * self.violation,
            "iteration": _SAFETY * self.unsettled + 100 * ROUNDING * self.action,
        }

    @property
    def error(self) -> float:
        return sum(self.errors.values())


class Descent:
    def __init__(self, task: Task, slack: Array, check: Callable[[], None]) -> None:
        self.task, self._slack, self._check = task, slack, check
        self.floor = 0.0  # an action below which there is no more to do
        self._most = int(np.clip(_MOST_ENTRIES / ((DEGREE + 1) * task.system.n) ** 2, 64, _MOST_ELEMENTS))

    def begin(self, guess: Path, tol: float, is_known: Callable[[Minimum], bool]) -> Minimum | None:
        penalties = Penalties(1.0, self._slack, _FIRST_SOFTNESS, _FIRST_GAUGE)
        if not (at := Functional(self.task, guess, penalties).first):
            return None
        size = float(at.costs.sum()) + at.slack_penalty + TINY
        if found := self._solve(guess, replace(penalties, size=size), tol):
            self.floor = self.floor or VANISHED * found.action
        return found and self.settle(found, tol, is_known)

    def _solve(self, path: Path, penalties: Penalties, tol: float) -> Minimum | None:
        functional = Functional(self.task, path, penalties)
        if not (at := functional.first):
            return None
        at, left = minimise(functional, at, _SHARE * tol / 5, _NEWTON_STEPS, self._check)
        intrusions = self._intrusions(at, functional.stiffness, tol)
        defects = self._defects(at, penalties.slack)
        return Minimum(
            at, penalties, left + 2 * at.gauge_penalty, defects + intrusions, float(intrusions.sum())
        )

    def _defects(self, at: Evaluation, slack: Array) -> Array:
        """The action of the control that would make up for the defect."""
        path, system = at.path, self.task.system
        z = (_VALUES @ path.elements).reshape(-1, system.n)
        p = (_MOMENTA @ at.momenta.reshape(-1, DEGREE, system.n)).reshape(z.shape)
        a = np.nan_to_num(system.covariance(z))
        defect = np.nan_to_num(velocities(path, _SLOPES) - system.drift(z) - times(a, p) - slack * p)
        # A defect outside the range of the noise is made good by way of the other states.
        try:
            rates = (defect * np.linalg.solve(a + np.diag(self._slack), defect[..., None])[..., 0]).sum(
                axis=1
            )
        except np.linalg.LinAlgError:
            rates = defect**2 @ (1 / self._slack)
        return path.steps * (np.abs(rates).reshape(len(path.steps), -1) @ _CHECK_WEIGHTS) / 2

    def _intrusions(self, at: Evaluation, stiffness: float, tol: float) -> Array:
        """Each element's share of the force of the obstacles times the greatest depth in them."""
        path, obstacles, extent = at.path, self.task.obstacles, self.task.extent
        deepest = np.zeros(len(path.steps))
        if obstacles.pieces:
            moments, depths = obstacles.along(path, path.times(4 * GUARDS), extent, _SHARE * tol)
            np.maximum.at(deepest, path.locate(moments)[0], np.minimum(depths, 1))
        if not deepest.any():
            return deepest
        contacts = at.contacts[1]
        forces = np.bincount(contacts.element, stiffness * contacts.violation, len(deepest))
        forces = np.convolve(np.pad(forces, 1), np.ones(3), "valid")
        # An obstacle that no guarded point has felt may be worth the whole action.
        return deepest * np.where(forces > 0, forces, at.action)

    def settle(
        self, found: Minimum, tol: float, is_known: Callable[[Minimum], bool] = lambda _: False
    ) -> Minimum:
        """Until the mesh, the penalties and the elements' durations all suit the tolerance."""
        stuck = 0
        for _ in range(_ROUNDS):
            budget = _SHARE * tol * found.action
            if (
                max(found.unsettled, found.violation, found.defects.sum()) < budget
                or found.action <= self.floor
            ):
                break
            better = self._solve(self._remeshed(found, budget), self._stiffened(found, tol), tol)
            better = better or self._solve(found.at.path, self._stiffened(found, tol), tol)
            if not better:
                break
            # Where no control leads on, stiffer penalties only cost more.
            stuck = (stuck + 1) * (
                better.violation > 0.2 * better.action and better.action > 2 * found.action
            )
            found = better
            if stuck > 4 or is_known(found):
                break
        return found

    def _stiffened(self, found: Minimum, tol: float) -> Penalties:
        at, old = found.at, found.penalties
        wanted = _SHARE * tol * found.action / 8
        slack, sets = (
            np.clip(wanted / (each + TINY), 1 / _MOST_STIFFENING, 1)
            for each in (at.slack_penalty, at.set_penalty)
        )
        softness = min(old.softness * sets * max(found.action / old.size, 1), old.softness)
        return Penalties(
            found.action,
            old.slack * slack,
            softness,
            min(max(_GAUGE * tol, old.gauge / _MOST_STIFFENING), _FIRST_GAUGE),
        )

    def _remeshed(self, found: Minimum, budget: float) -> Path:
        path, extent = found.at.path, self.task.extent
        # The count that brings the sum of errors of this order to a fifth of the budget with the least work.
        roots = (found.defects + TINY) ** (1 / (2 * DEGREE + 1))
        shares = (roots * (5 * roots.sum() / budget) ** (1 / (2 * DEGREE))).clip(0.6, 4)
        # The minimiser seeks out long elements in which to pass a saddle cheaply, so it is left none.
        rates = np.linalg.eigvals(
            np.nan_to_num(self.task.system.jacobian(path.elements[:, 1]), posinf=0, neginf=0)
        )
        growth = np.maximum(rates.real, np.abs(rates.imag) + rates.real).max(axis=1)
        shares = np.maximum(shares, np.minimum(path.steps * growth / _LONGEST_STEP, 3))
        if found.defects.sum() > budget:
            shares = np.maximum(
                np.maximum(shares, 1), 0.75 * np.maximum(np.roll(shares, 1), np.roll(shares, -1))
            )
        shares *= np.clip(shares.sum(), _FEWEST_ELEMENTS, self._most) / shares.sum()
        path = path.divided(shares)
        arrival = self.task.target.entry(path, path.times(), extent, 1e-3)
        return path.between(0.0, arrival) if 0 < arrival < path.duration else path

    def lengthen(self, found: Minimum, tol: float) -> Minimum:
        """Until no longer path gains more than its share of the tolerance."""
        gain = np.inf
        for _ in range(_LENGTHENINGS):
            if found.action <= self.floor or found.violation > 0.1 * found.action:
                break
            at, budget, gain = found.at, _SHARE * tol * found.action, 0.0
            longer = chain(
                duration.paused(self.task, at, self._slack),
                duration.looped(self.task, at),
                duration.released(self.task, at, _SHARE * tol),
            )
            for path in (path for path in longer if len(path.steps) <= 2 * self._most):
                trial = self._solve(path, found.penalties, tol)
                if trial and trial.action - _SAFETY * trial.unsettled < found.action - budget:
                    trial = self.settle(trial, tol)
                if not trial or trial.violation > max(10 * found.violation, budget):
                    continue
                gain += max(found.action - trial.action, 0.0)
                if trial.action < found.action - 2 * budget:
                    found = trial
                    break
            else:
                break
        return replace(found, duration_error=_SAFETY * gain)

    def finish(self, found: Minimum, tol: float) -> Minimum:
        """With every part of its error."""
        for aim in (tol, tol / 10, tol / 100):
            coarse = self.lengthen(self.settle(found, aim), aim)
            halved = coarse.at.path.divided(np.full(len(coarse.defects), 2))
            if coarse.action <= self.floor or not (fine := self._solve(halved, coarse.penalties, aim)):
                return coarse
            error = _SAFETY * abs(fine.action - coarse.action) + float(fine.defects.sum())
            fine = replace(fine, mesh_error=error, duration_error=coarse.duration_error)
            found = fine if fine.error <= found.error or fine.action < found.action - found.error else found
            if (
                fine.error <= tol * fine.action
                or fine.violation > 0.1 * fine.action
                or len(halved.steps) > self._most
            ):
                break
        return found
