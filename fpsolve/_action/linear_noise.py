"""The least action when the equation is linearised about the drift's own path m(t).

With C' = JC + CJ' + a, the controllability Gramian, it costs ½ λ·C(T)λ to reach m(T) + C(T)λ at the time T,
along m(t) + C(t) Φ(T, t)'λ (R. Kalman, 1960, Contributions to the theory of optimal control). That gives first
guesses which suit degenerate noise, and each state's scale in its own units.
"""

from __future__ import annotations

import numpy as np

from fpsolve._action.flow import Flight
from fpsolve._action.functional import Task, times
from fpsolve._action.sets import Sets
from fpsolve._arrays import TINY, Array, Indices

_MOST_TIMES = 300  # on the drift's path, and again at its end
_LONGEST_WINDING = 25  # in diameters: some eight turns of a cycle
_SETTLED = 1e-3  # of the path's diameter
_RELAXATIONS = 3  # after which the variance is within 0.3% of its limit
_PROJECTIONS, _LARGEST_LOG_STEP = 40, 2.0


class LinearNoise:
    def __init__(self, task: Task, flight: Flight) -> None:
        system = task.system
        self.times, self.flown = _grid(task, flight)
        self.means = flight(np.minimum(self.times, flight.times[-1]))
        middles, steps = (self.means[1:] + self.means[:-1]) / 2, np.diff(self.times)[:, None, None]
        self._maps, noises = _exponentials(
            steps * np.nan_to_num(system.jacobian(middles), posinf=0, neginf=0),
            steps * np.nan_to_num(system.covariance(middles)),
        )
        gramians = [np.zeros((system.n, system.n))]
        for step, noise in zip(self._maps, noises, strict=True):
            gramians.append(step @ gramians[-1] @ step.T + noise)
        self.gramians = np.nan_to_num(np.array(gramians), posinf=0, neginf=0)

    def path(self, end: int, multiplier: Array) -> Array:
        """Its points at the times up to that of the index `end`."""
        momenta = [multiplier]
        for step in self._maps[:end][::-1]:
            momenta.append(step.T @ momenta[-1])
        return self.means[: end + 1] + times(self.gramians[: end + 1], np.array(momenta[::-1]))


def project(sets: Sets, piece: Indices | None, points: Array, metrics: Array) -> tuple[Array, Array]:
    """Points z + Cλ on the boundary of a piece, or of any, and their λ. NaN where none is found."""
    rows, multipliers = np.arange(len(points)), np.zeros_like(points)
    first = None
    for _ in range(_PROJECTIONS):
        gradients = sets.gradients(points)
        directions = gradients @ metrics
        norms = np.sqrt(np.abs((directions * gradients).sum(axis=-1))) + TINY
        distances = sets.values(points) / norms
        column = sets.deepest(distances)[1] if piece is None else piece[distances[:, piece].argmin(axis=1)]
        lengths = -distances[rows, column] / norms[rows, column]
        largest = np.abs(lengths[:, None] * directions[rows, column] * sets.system.logarithmic).max(axis=1)
        lengths /= np.maximum(largest / _LARGEST_LOG_STEP, 1)
        points = points + lengths[:, None] * directions[rows, column]
        multipliers += lengths[:, None] * gradients[rows, column]
        left = np.abs(distances[rows, column])
        first = left if first is None else first
        if not (left > 1e-6 * first).any():
            break
    is_found = (left <= 1e-2 * first)[:, None]
    return np.where(is_found, points, np.nan), np.where(is_found, multipliers, np.nan)


def _grid(task: Task, flight: Flight) -> tuple[Array, int]:
    """Times along the flight and, if that comes to rest, on until the variance does. Also the first's count."""
    points = flight(flight.times) / task.extent
    arcs = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))
    spans = np.maximum.accumulate(points) - np.minimum.accumulate(points)
    spans = np.where(task.system.periods > 0, np.minimum(spans, task.system.periods / task.extent), spans)
    diameters = np.linalg.norm(spans, axis=1)
    if flight.is_unfinished:
        count = int(np.argmax(np.append(arcs > _LONGEST_WINDING * diameters, True)))
    elif flight.is_stopped:
        count = len(points)
    else:
        is_away = np.linalg.norm(points - points[-1], axis=1) > _SETTLED * max(diameters[-1], _SETTLED)
        count = int(np.flatnonzero(np.append(True, is_away))[-1]) + 1
    flown = flight.times[:count]
    # The integrator strides over a plain drift, so steps of constant ratio are added.
    if len(flown) > 1:
        thinned = flown[:: -int(np.ceil(len(flown) / _MOST_TIMES))]
        flown = np.unique(np.concatenate([[0.0], thinned, flown[-1] / 2 ** np.arange(0.5, 20, 0.5)]))
    if len(flown) > 1 and (flight.is_unfinished or flight.is_stopped):
        return flown, len(flown)
    jacobian = np.nan_to_num(task.system.jacobian(flight(flown[-1:]))[0], posinf=0, neginf=0)
    rates = np.linalg.eigvals(jacobian)
    fastest = np.abs(rates).max()
    decays = np.abs(rates.real)[np.abs(rates.real) > 1e-9 * fastest]
    rate = max(rates.real.max(), decays.min()) if len(decays) else fastest / 10
    rest = _RELAXATIONS / rate if rate > 0 else flown[-1] or 1.0
    count = int(np.clip(2 * rest * np.abs(rates.imag).max(), 24, _MOST_TIMES))
    return np.append(flown, flown[-1] + rest * np.arange(1, count + 1) / count), len(flown)


def _exponentials(jacobians: Array, noises: Array) -> tuple[Array, Array]:
    """e^J and ∫₀¹ e^Jt a e^J't dt, by doubling a short step, which stiffness cannot make overflow."""
    fastest = np.sqrt(np.abs(jacobians * jacobians.mT).sum(axis=2).max())  # a norm that knows no units
    doublings = int(np.clip(np.ceil(np.log2(fastest + TINY)), 0, 60)) + 4
    short, identity = jacobians / 2**doublings, np.eye(jacobians.shape[1])
    half = identity + short / 2 + short @ short / 8
    maps, sums = half @ half, half @ noises @ half.mT / 2**doublings
    for _ in range(doublings):
        maps, sums = maps @ maps, sums + maps @ sums @ maps.mT
    return maps, sums
