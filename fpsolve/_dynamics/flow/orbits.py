"""Where the start leads when nothing is random: to a point, along an orbit, or away.

The long-run mean of f is the weighted Birkhoff average ∫ w(t/T) f(x(t)) dt / ∫ w(t/T) dt. With a smooth
window w it converges faster than any power of T on a cycle (Das and Yorke 2018, Nonlinearity 31, 491).

When a path counts as at rest, periodic or irregular is a heuristic. Tighter thresholds would mistake fewer
slow transients for the long run, and leave more paths undecided.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
import sympy as sp

from fpsolve._answer import Estimate
from fpsolve._arrays import Array
from fpsolve._dynamics.flow import stepping
from fpsolve._dynamics.flow.exponent import abscissa
from fpsolve._dynamics.flow.roots import coincide, roots
from fpsolve._dynamics.flow.system import Face, System

_MOST_STEPS = 60_000  # a few seconds
_MOST_STRETCHES = 110  # of doubling length, which span rates 1e33 apart
_KAISER = 60  # the window's side lobes are then below rounding
_BATCHES = 8  # of an irregular orbit, whose averages' scatter gives the error
_GONE = 1e-12  # of its start: a species this rare and still falling has died out
# Logarithms of a state over its start: it has escaped above the first, or above the second if the steps
# have shrunk to nothing. One that comes back from below the third is on a heteroclinic cycle.
_ESCAPED, _BLOWN_UP, _GRAZING = 60, 10, -300
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class Undecided(Exception):
    """There is no law to average over, or none that can be found. The message says why."""


class Unbounded(Undecided):
    def __init__(self, system: System, state: int) -> None:
        super().__init__(f"{system.states[state]} grows without bound")
        self.state = state


@dataclass(frozen=True)
class Stretch:
    """Points of a path, with their times as shares of its length and the weights of a plain average."""

    points: Array
    shares: Array
    weights: Array

    def average(self, values: Array) -> Array:
        """With Kaiser's window, which makes a dozen periods of a cycle as good as infinitely many."""
        weights = self.weights * scipy.special.i0(_KAISER * np.sqrt(self.shares * (1 - self.shares)))
        return weights @ values / weights.sum()


@dataclass(frozen=True)
class Orbit:
    """The long run of a path: one point, or its last two stretches."""

    present: Face
    point: Array | None = None
    stretches: tuple[Stretch, ...] = ()
    regular: bool = True

    def average(self, system: System, f: sp.Expr) -> Estimate:
        """The error is a heuristic: the effect of rounding a point, or the change between the stretches."""
        function = system.function([f])
        if self.point is not None:
            value, *nearby = function(self.point * (1 + 1e-12 * np.eye(len(self.point) + 1)[:, 1:]))[:, 0]
            spread = np.abs(nearby - value).sum() if np.isfinite(value) else np.inf
            return Estimate(float(value), float(spread + 1e-14 * abs(value)))
        earlier, value = (float(s.average(function(s.points)[:, 0])) for s in self.stretches)
        last = self.stretches[-1]
        values = function(last.points)[:, 0]
        error = 2 * abs(value - earlier) + 1e-9 * float(last.average(np.abs(values)))
        if not self.regular:
            batches = (_BATCHES * last.shares).astype(int)
            sums, lengths = np.bincount(batches, last.weights * values), np.bincount(batches, last.weights)
            error += 4 * float(np.std(sums[lengths > 0] / lengths[lengths > 0]))
        return Estimate(value, error)


def follow(
    system: System,
    moving: Sequence[int],
    absent: Sequence[int],
    steps: int = _MOST_STEPS,
    origin: Array | None = None,
) -> Orbit:
    """Follow the drift of the logarithms for stretches of doubling length, until the averages settle."""
    path = _Path(system, moving, absent, steps, system.start if origin is None else origin)
    stretches: list[Stretch] = []
    for _ in range(_MOST_STRETCHES):
        stretches = [*stretches[-1:], path.advance()]
        if (rest := path.rest()) is not None:
            return Orbit(tuple(i for i in path.species if rest[i]), rest)
        if len(stretches) == 2:
            present = tuple(i for i in path.species if i not in path.dying(*stretches))
            living = [i for i in moving if i in present or i not in path.species]
            if _alike(stretches[0], stretches[1], living):
                return Orbit(present, None, tuple(stretches))
            if path.steps_left < 2 * len(stretches[1].points) / 3:
                # The steps are nearly spent. An orbit whose range has stopped changing is irregular.
                before, after = [np.ptp(s.points[:, living], axis=0) for s in stretches]
                if not np.allclose(before, after, rtol=0.25, atol=1e-9 * system.scales[living]):
                    break
                return Orbit(present, None, tuple(stretches), regular=False)
    raise Undecided("the path without noise does not settle")


def _alike(earlier: Stretch, later: Stretch, states: list[int]) -> bool:
    """Whether both stretches circle, with means and deviations that agree to the stepper's drift."""
    means = [s.average(s.points[:, states]) for s in (earlier, later)]
    deviations = [np.sqrt(s.average((s.points[:, states] - means[1]) ** 2)) for s in (earlier, later)]
    change = np.abs(means[1] - means[0]) + np.abs(deviations[1] - deviations[0])
    circles = (deviations[1] > 1e-5 * np.abs(means[1])).any()
    return bool(circles and (change <= 1e-7 * deviations[1] + 1e-9 * np.abs(means[1])).all())


class _Path:
    def __init__(
        self, system: System, moving: Sequence[int], absent: Sequence[int], steps: int, origin: Array
    ) -> None:
        self.system, self.moving, self.absent, self.steps_left = system, list(moving), list(absent), steps
        # A short run only has to show where the path goes.
        self._tol = 1e-12 if steps == _MOST_STEPS else 1e-7
        self.species = [i for i in moving if i in system.species]
        self._logs = np.isin(moving, system.species)
        self._units = np.where(self._logs, 1.0, system.scales[self.moving])
        self._growth = system.function([system.without(system.growth[i], absent) for i in moving])
        self._origin = np.where(np.isin(range(len(system.start)), absent), 0.0, origin)
        self._u = np.where(self._logs, 0.0, origin[self.moving] / self._units)
        # The first stretch is ten times the fastest time scale, by the velocity and by its differences.
        speeds = self._velocity(0.0, self._u + 1e-3 * np.eye(len(moving) + 1)[:, 1:])
        fastest = max(np.abs(speeds).max(initial=0), 1e3 * np.abs(speeds - speeds[0]).max(initial=0))
        self._length = 10 / fastest if fastest > 0 else 1.0

    def _points(self, u: Array) -> Array:
        points = np.tile(self._origin, (*u.shape[:-1], 1))
        grown = self._origin[self.moving] * np.exp(np.clip(u, -600, 100))
        points[..., self.moving] = np.where(self._logs, grown, u * self._units)
        return points

    def _velocity(self, time: float, u: Array) -> Array:
        return self._growth(self._points(u)) / self._units

    def advance(self) -> Stretch:
        """The next stretch, with Gauss's rule on each step."""
        times, weights, states = [], [], []
        for solver in stepping.steps(self._velocity, self._u, self._length, rtol=self._tol, atol=self._tol):
            self.steps_left -= 1
            self._check(solver)
            half = (solver.t - solver.t_old) / 2
            times.append(solver.t_old + half * (1 + _NODES))
            weights.append(half * _WEIGHTS)
            states.append(solver.dense_output()(times[-1]).T)
        u = np.vstack(states)
        stretch = Stretch(self._points(u), np.hstack(times) / solver.t, np.hstack(weights))
        if (self.system.value(self.system.wall_depth, stretch.points) > 0).any():
            raise Undecided("the path without noise runs into a wall")
        if ((np.diff(u, axis=0) > 0) & (u[1:] < _GRAZING) & self._logs).any():
            raise Undecided("the path without noise comes ever closer to the boundary, and back")
        self._u, self._length = solver.y, 2 * self._length
        return stretch

    def _check(self, solver: scipy.integrate.OdeSolver) -> None:
        size = np.where(self._logs, solver.y, np.log1p(np.abs(solver.y)))
        if size.max() > _ESCAPED or (solver.t == solver.t_old and size.max() > _BLOWN_UP):
            raise Unbounded(self.system, self.moving[size.argmax()])
        if solver.status == "failed" or not np.isfinite(size).all() or self.steps_left < -_MOST_STEPS:
            raise Undecided("the path without noise could not be followed to its end")

    def dying(self, earlier: Stretch, later: Stretch) -> list[int]:
        peaks = [np.abs(s.points).max(axis=0) / self.system.scales for s in (earlier, later)]
        return [i for i in self.species if peaks[1][i] < _GONE and peaks[1][i] <= peaks[0][i]]

    def _is_rare(self, i: int, point: Array) -> bool:
        """Whether it grows at its limiting rate. It may have started far above the size at which it rests."""
        shares = np.where(np.arange(len(point)) == i, [[1.0], [0.3], [0.03], [1e-30], [1e-60]], 1.0)
        *now, rarer, limit = self._growth(point * shares)[:, self.moving.index(i)].tolist()
        has_limit = abs(rarer - limit) < 1e-6 * abs(limit)
        return not has_limit or all(abs(g - limit) < 0.1 * abs(limit) for g in now)

    def rest(self) -> Array | None:
        """The equilibrium that the path has reached and will not leave."""
        system, end = self.system, self._points(self._u)
        gone = [i for i in self.species if abs(end[i]) < _GONE * system.scales[i] and self._is_rare(i, end)]
        living = [i for i in self.moving if i not in gone]
        end[gone] = 0.0
        formulas = [system.without(system.growth[i], self.absent + gone) for i in living]
        found = roots(system, formulas, end[None])
        if not len(found) or not coincide(system, end, found[0], 1e-4):
            return None
        slopes = system.jacobian(formulas, found[0])[:, living]
        slopes *= np.where(np.isin(living, self.species), found[0, living], 1.0)[:, None]
        rate = abscissa(np.nan_to_num(slopes))
        returning = system.function([system.growth[i] for i in gone])(found[0]) > 1e-12 / self._length
        # An unstable point holds a path that sits on it to rounding, as a symmetric start does.
        holds = rate.value <= rate.error or coincide(system, end, found[0], 1e-13)
        return found[0] if holds and not returning.any() else None
