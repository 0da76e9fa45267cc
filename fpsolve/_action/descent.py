"""From a guess to a local minimum of the action, and the error of that.

Each round minimises on one mesh. It then stiffens the penalties and spreads the defect z' - b - ap evenly
over a new mesh (U. Ascher, R. Mattheij and R. Russell, Numerical Solution of Boundary Value Problems for
Ordinary Differential Equations, chapter 9). When that has settled, longer paths are tried. The error is made
of what they gain, of the change when every element is halved, and of what the penalties let through.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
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
)
from fpsolve._action.newton import minimise
from fpsolve._action.path import DEGREE, POINTS, Path, basis, closely, gauss
from fpsolve._arrays import ROUNDING, TINY, Array

_CHECKS = DEGREE + 1  # Gauss points, which lie between those at which the defect is zero
_SHARE = 0.05  # of the tolerance, for each source of error
_FIRST_SOFTNESS = 0.01  # the end of a guess may miss by about this share of the extents
# An element of twice the length has 64 times the error, and must not gain by it. The second is in tolerances.
_FIRST_GAUGE, _GAUGE = 0.1, 5
_ASTRAY = 0.3  # of the extents: an end that misses by so much has not arrived
_MOST_STIFFENING = 30  # in one round, which Newton's method follows in a few steps
_ROUNDS, _NEWTON_STEPS, _LENGTHENINGS, _RESTARTS = 20, 20, 50, 6
_FEWEST_ELEMENTS, _MOST_ENTRIES = 8, 2e7  # the latter in the elements' matrices: about a gigabyte in all
_MOST_ELEMENTS = 4000
_LONGEST_STEP = 1.5  # in radians of a rotation, or in e-folds of an instability
_SAFETY = 3  # covers an error that falls by a quarter or more when the mesh is halved or the duration doubled
_LOOSE = 0.1  # where the penalties take a greater share of the action, their correction of it is no guide
_STIFF = 1e-3  # a penalty with a smaller share has a narrow valley
_CREEP = 60  # steps that creep along a valley were seen to leave up to 40 times their recent gain
_CLOSER = 30  # than the others is the last solve converged, so that creeping shows
_SLACK_RATIO = 4  # between the last two solves
_LEAST_POWER = 0.02  # of the softness: penalties that fall more slowly are lost in the change of mesh
_PATIENCE = 4  # rounds of stiffening that bring a path no nearer to obeying
# The action is an exponent, and has no unit. The tolerance is relative to at least the first, and what falls
# below the second is taken to be on its way to zero.
SMALL, _VANISHED = 1e-6, 1e-10


@dataclass(frozen=True)
class Minimum:
    """The parts of the error are absolute."""

    at: Evaluation
    penalties: Penalties
    unfinished: float  # what more of Newton's steps would gain
    has_converged: bool
    defects: Array  # the estimate of each element's error
    intrusion: float  # what is saved by cutting into obstacles between the guarded points
    mesh_error: float = np.inf
    duration_error: float = np.inf
    slack_error: float = 0.0  # beyond the first order

    @property
    def action(self) -> float:
        return self.at.action

    @property
    def size(self) -> float:
        return max(self.action, SMALL)

    @property
    def unsettled(self) -> float:
        """With what more stretching would."""
        return self.unfinished + 2 * self.at.gauge_penalty

    @property
    def is_loose(self) -> bool:
        return self.violation > _LOOSE * self.action

    @property
    def vanishes(self) -> bool:
        return not self.is_loose and self.action + float(self.defects.sum()) < _VANISHED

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
            "constraints": 2 * self.violation + self.slack_error,
            "iteration": _SAFETY * self.unsettled
            + (0 if self.has_converged else _CREEP * self.unfinished + abs(self.at.energy))
            + 100 * ROUNDING * self.action,
        }

    @property
    def error(self) -> float:
        return sum(self.errors.values())


def _slack_error(coarse: Minimum, fine: Minimum) -> float:
    """Where the noise dies away, a softness ε saves like ε^γ, and so 1/γ times its penalty."""
    before, after = (each.at.slack_penalty + each.at.set_penalty + TINY for each in (coarse, fine))
    power = float(np.clip(np.log(before / after) / np.log(_SLACK_RATIO), _LEAST_POWER, 1))
    return _SAFETY * after * (1 / power - 1)


def is_above(level: float, found: Minimum) -> bool:
    return found.action - _SAFETY * found.unsettled > level


class Descent:
    def __init__(self, task: Task, slack: Array, check: Callable[[], None], is_close: bool = False) -> None:
        """If it `is_close`, defects are sought at thousands of points, lest an element leap a feature."""
        self.task, self._slack, self._check, self._is_close = task, slack, check, is_close
        self._most = int(np.clip(_MOST_ENTRIES / ((DEGREE + 1) * task.system.n) ** 2, 64, _MOST_ELEMENTS))

    def cost(self, guess: Path) -> float:
        """As it stands, and wherever it ends."""
        at = Functional(self.task, guess, Penalties(1.0, self._slack, _FIRST_SOFTNESS, _FIRST_GAUGE)).first
        return float(at.costs.sum()) + at.slack_penalty + TINY if at else np.inf

    def begin(self, guess: Path, tol: float, is_done: Callable[[Minimum], bool]) -> Minimum | None:
        found = self._solve(
            guess, Penalties(self.cost(guess), self._slack, _FIRST_SOFTNESS, _FIRST_GAUGE), tol
        )
        return found and self.settle(found, tol, is_done)

    def _solve(self, path: Path, penalties: Penalties, tol: float) -> Minimum | None:
        functional = Functional(self.task, path, penalties)
        if not (at := functional.first):
            return None
        at, left, has_converged = minimise(functional, at, _SHARE * tol / 5, _NEWTON_STEPS, self._check)
        intrusions = self._intrusions(at, functional.stiffness, tol)
        defects = self._defects(at, penalties.slack, self._is_close)
        return Minimum(at, penalties, left, has_converged, defects + intrusions, float(intrusions.sum()))

    def overlooks(self, found: Minimum) -> bool:
        """Whether a close look shows defects beyond its error."""
        if self._is_close:  # its error has them already
            return False
        close = float(self._defects(found.at, found.penalties.slack, True).sum())
        return close > (_VANISHED if found.vanishes else found.error)

    def _defects(self, at: Evaluation, slack: Array, is_close: bool) -> Array:
        """The action of the control that would make up for the defect."""
        path, system = at.path, self.task.system
        parts = int(np.ceil(closely(system.n) / len(path.steps) / _CHECKS)) if is_close else 1
        checks, weights = gauss(_CHECKS, parts)
        z = (basis(checks) @ path.elements).reshape(-1, system.n)
        p = (basis(checks, POINTS) @ at.momenta.reshape(-1, DEGREE, system.n)).reshape(z.shape)
        a = np.nan_to_num(system.covariance(z))
        defect = np.nan_to_num(
            velocities(path, basis(checks, order=1)) - system.drift(z) - times(a, p) - slack * p
        )
        # A defect outside the range of the noise is made good by way of the other states.
        try:
            rates = (defect * np.linalg.solve(a + np.diag(self._slack), defect[..., None])[..., 0]).sum(
                axis=1
            )
        except np.linalg.LinAlgError:
            rates = defect**2 @ (1 / self._slack)
        # The work of the momenta is of second order too, unless the Gauss points have missed something.
        work = np.abs(np.vecdot(p, defect).reshape(len(path.steps), -1) @ weights) if is_close else 0.0
        return path.steps * (np.abs(rates).reshape(len(path.steps), -1) @ weights / 2 + work)

    def _intrusions(self, at: Evaluation, stiffness: float, tol: float) -> Array:
        """By element, the force of the obstacles times the depth in them, and the action where it cheats."""
        path, obstacles, extent = at.path, self.task.obstacles, self.task.extent
        deepest, passed = np.zeros((2, len(path.steps)))
        if obstacles.pieces:
            moments, depths = obstacles.along(path, path.times(4 * GUARDS), extent, _SHARE * tol)
            np.maximum.at(deepest, path.locate(moments)[0], np.minimum(depths, 1))
            np.maximum.at(passed, path.locate(moments)[0], obstacles.passages(path(moments), depths, extent))
        # The penalty measures a miss by a gradient from elsewhere on the guess, which may hide a large one.
        passed[-1] += self.task.target.depth(path.nodes[-1:], extent)[0] < -_ASTRAY
        contacts = at.contacts[1]
        forces = np.bincount(contacts.element, stiffness * contacts.violation, len(deepest))
        forces = np.convolve(np.pad(forces, 1), np.ones(3), "valid")
        # An obstacle that no guarded point has felt may be worth the whole action.
        return deepest * np.where(forces > 0, forces, at.action) + passed * at.action

    def settle(
        self, found: Minimum, tol: float, is_done: Callable[[Minimum], bool] = lambda _: False
    ) -> Minimum:
        """Until the mesh, the penalties and the elements' durations all suit the tolerance."""
        stuck, best = 0, found
        for _ in range(_ROUNDS):
            budget = _SHARE * tol * found.size
            is_obeyed = found.violation < min(budget, _LOOSE * found.action / 2)
            if (is_obeyed and max(found.unsettled, found.defects.sum()) < budget) or found.vanishes:
                return found
            penalties = self._adjusted(found, tol)
            better = self._solve(self._remeshed(found, budget), penalties, tol)
            if not (better := better or self._solve(found.at.path, penalties, tol)):
                break
            # Where no control leads on, stiffer penalties only cost more.
            stuck = (stuck + 1) * (better.is_loose and better.action > 2 * found.action)
            found = better
            if is_done(found):
                return found
            best = min(best, found, key=lambda each: (each.is_loose, each.action + each.rough_error))
            if stuck > _PATIENCE:
                break
        return best

    def _adjusted(self, found: Minimum, tol: float) -> Penalties:
        """Stiffer penalties, unless Newton's method is already lost in their valleys."""
        at, old = found.at, found.penalties
        gauge = min(max(_GAUGE * tol, old.gauge / _MOST_STIFFENING), _FIRST_GAUGE)
        if found.unfinished > max(_LOOSE * found.action / 10, found.violation):
            softness = (
                min(10 * old.softness, _FIRST_SOFTNESS)
                if at.set_penalty < _STIFF * found.action
                else old.softness
            )
            slack = (
                np.minimum(10 * old.slack, self._slack)
                if at.slack_penalty < _STIFF * found.action
                else old.slack
            )
            return Penalties(min(old.size, found.action), slack, softness, gauge)
        wanted = min(_SHARE * tol * found.size, _LOOSE * found.action) / 8
        slack, sets = (
            np.clip(wanted / (each + TINY), 1 / _MOST_STIFFENING, 1)
            for each in (at.slack_penalty, at.set_penalty)
        )
        softness = min(old.softness * sets * found.action / old.size, old.softness)
        return Penalties(found.action, old.slack * slack, softness, gauge)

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
            if found.vanishes or found.is_loose:
                break
            at, budget, gain = found.at, _SHARE * tol * found.size, 0.0
            is_hopeless = partial(is_above, found.action - budget)
            longer = chain(
                duration.paused(self.task, at, self._slack),
                duration.looped(self.task, at),
                duration.released(self.task, at, _SHARE * tol),
            )
            for path in longer:
                if len(path.steps) > 2 * self._most:  # so its gain stays unknown
                    gain = np.inf
                    continue
                trial = self._solve(path, found.penalties, tol)
                if trial and not is_hopeless(trial):
                    trial = self.settle(trial, tol, is_hopeless)
                if (
                    not trial
                    or trial.is_loose
                    or trial.defects.sum()
                    > max(10 * found.defects.sum(), abs(found.action - trial.action), budget)
                ):
                    continue
                gain += max(found.action - trial.action, 0.0)
                if trial.action < found.action - 2 * budget:
                    found = trial
                    break
            else:
                break
        return replace(found, duration_error=_SAFETY * gain)

    def _closely(self, path: Path, old: Penalties, tol: float) -> Minimum | None:
        """With stiffer penalties. Where the noise dies away, a path may be undefined without its slack."""
        for slack in (old.slack / _SLACK_RATIO, old.slack):
            penalties = replace(old, slack=slack, softness=old.softness / _SLACK_RATIO)
            if found := self._solve(path, penalties, tol / _CLOSER):
                break
        for _ in range(_RESTARTS):
            if not found or _CREEP * found.unfinished < _SHARE * tol * found.size:
                break
            found = self._solve(found.at.path, penalties, tol / _CLOSER) or found
        return found

    def finish(self, found: Minimum, tol: float) -> Minimum:
        """With every part of its error."""
        for aim in (tol, tol / 10, tol / 100):
            coarse = self.lengthen(self.settle(found, aim), aim)
            halved = coarse.at.path.divided(np.full(len(coarse.defects), 2))
            if coarse.vanishes or not (fine := self._closely(halved, coarse.penalties, aim)):
                return found if found.error < np.inf else coarse
            error = _SAFETY * abs(fine.action - coarse.action) + float(fine.defects.sum())
            fine = replace(
                fine,
                mesh_error=error,
                duration_error=coarse.duration_error,
                slack_error=_slack_error(coarse, fine),
            )
            found = fine if fine.error <= found.error or fine.action < found.action - found.error else found
            if fine.error <= tol * fine.size or fine.is_loose or len(halved.steps) > self._most:
                break
        return found
