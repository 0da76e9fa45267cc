"""Paths that last longer than a given one, and may cost less.

A minimiser takes for ever to leave or to reach an equilibrium or a cycle, and costs nothing once the drift
alone leads to the target (M. Freidlin and A. Wentzell, Random Perturbations of Dynamical Systems, chapters 4
and 6). Where the drift turns, the action has a local minimum in the duration at each turn, so no descent finds
the longer path. It is put together here.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fpsolve._action.flow import fly
from fpsolve._action.functional import Evaluation, Task, times, whitener
from fpsolve._action.path import DEGREE, POINTS, Path
from fpsolve._arrays import Array

_MOST_PAUSES, _MOST_LOOPS = 5, 2
_APART = 0.15  # of the extents, between two places to linger
_CLOSED = 0.1  # the gap of a loop, over its length
_MOST_SAMPLES = 600  # all pairs of which are compared
_FLIGHT_TOL, _FLIGHT_STEPS, _STEPS_PER_ELEMENT = 1e-6, 600, 5


def paused(task: Task, at: Evaluation, slack: Array) -> Iterator[Path]:
    """With a wait as long as the whole, at each place where waiting is cheap."""
    path = at.path
    moments = np.append(0.0, path.edges[:-1, None] + path.steps[:, None] * POINTS)
    points = np.vstack([path.nodes[:1], at.points])
    if (white := whitener(task.system, points, slack)) is None:
        return
    rates = (times(white, task.system.drift(points)) ** 2).sum(axis=1) / 2
    padded = np.concatenate([[np.inf], rates, [np.inf]])
    is_open = (rates <= padded[:-2]) & (rates <= padded[2:]) & (rates * path.duration < at.action)
    for _ in range(_MOST_PAUSES):
        if not is_open.any():
            return
        k = np.flatnonzero(is_open)[rates[is_open].argmin()]
        is_open &= np.linalg.norm((points - points[k]) / task.extent, axis=1) > _APART
        step = max(path.steps[path.locate(moments[k : k + 1])[0][0]], np.median(path.steps))
        count = int(np.clip(path.duration / step, 4, len(path.steps)))
        wait = Path(np.full(count, path.duration / count), np.tile(points[k], (count * DEGREE + 1, 1)))
        yield _spliced(path, moments[k], wait)


def looped(task: Task, at: Evaluation) -> Iterator[Path]:
    """With a cheap loop of its own repeated for half as long as the whole."""
    path, system = at.path, task.system
    moments = path.times(2 * DEGREE)
    moments = moments[:: int(np.ceil(len(moments) / _MOST_SAMPLES))]
    points, spent = path(moments), np.interp(moments, path.edges, np.append(0.0, np.cumsum(at.costs)))
    arcs = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(points, axis=0) / task.extent, axis=1)))
    squares = np.zeros((len(points), len(points)))
    for x, period, extent in zip(points.T, system.periods, task.extent, strict=True):
        gaps = x - x[:, None]
        squares += ((gaps - period * np.round(gaps / (period or 1.0))) / extent) ** 2
    lengths = arcs - arcs[:, None]
    is_return = (squares < (_CLOSED * lengths) ** 2) & (lengths > 2 * _APART)
    is_return[:, 1:-1] &= (squares[:, 1:-1] <= squares[:, :-2]) & (squares[:, 1:-1] <= squares[:, 2:])
    begins = np.flatnonzero(is_return.any(axis=1))
    ends = is_return[begins].argmax(axis=1)
    costs = (spent[ends] - spent[begins]) / at.action + squares[begins, ends]
    costs /= lengths[begins, ends] ** 2  # or the last turns of a spiral would always win
    for _ in range(_MOST_LOOPS):
        if not np.isfinite(costs).any():
            return
        i, j = begins[costs.argmin()], ends[costs.argmin()]
        costs[np.sqrt(squares[i:j].min(axis=0))[begins] < _APART] = np.inf
        loop, turns = path.between(moments[i], moments[j]), system.turns(points[j] - points[i])
        ramp = np.linspace(1, 0, len(loop.nodes))[:, None]
        nodes = loop.nodes + turns + ramp * (points[j] - points[i] - turns)
        loops = Path(loop.steps, nodes)
        for k in range(1, int(path.duration / loop.duration / 2)):
            loops = loops.then(Path(loop.steps, nodes + k * turns))
        yield _spliced(path, moments[j], loops)


def released(task: Task, at: Evaluation, least: float) -> Iterator[Path]:
    """Left to the drift from an earlier point, if that arrives and saves more than the share `least`."""
    path, to_come = at.path, np.cumsum(at.costs[::-1])[::-1] / at.action
    tried = {0}
    for share in np.geomspace(0.3, least, 4):
        if (k := int(np.count_nonzero(to_come > share)) - 1) in tried or k < 0:
            continue
        tried.add(k)
        flight = fly(task, path.nodes[k * DEGREE], _FLIGHT_TOL, _FLIGHT_STEPS, 100 * path.duration)
        if flight.arrives and flight.times[-1] > 0:
            edges = np.append(0.0, flight.times[:0:-_STEPS_PER_ELEMENT][::-1])
            edges = edges[(edges == 0) | (edges > min(path.steps[k], edges[-1]) / 4)]
            yield path.between(0.0, path.edges[k]).then(Path.through(flight, edges))
            return


def _spliced(path: Path, moment: float, piece: Path) -> Path:
    """The rest follows on from the piece, which may have wound round a periodic state."""
    whole = path.between(0.0, moment).then(piece) if moment > 0 else piece
    if moment >= path.duration:
        return whole
    rest = path.between(moment, path.duration)
    return whole.then(Path(rest.steps, rest.nodes + piece.nodes[-1] - piece.nodes[0]))
