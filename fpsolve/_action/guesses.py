"""First guesses: the paths of the linearised equation, and straight and bent lines to points of the target.

The action has several local minima, and a symmetric path may be only a saddle of it (R. Maier and D. Stein,
1993, Effect of focusing and caustics on exit phenomena in systems lacking detailed balance, Physical Review
Letters 71). A line is timed as a minimiser is, by |z'| = |b| in the metric of the noise.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, cycle, islice, zip_longest

import numpy as np

from fpsolve._action.flow import Flight
from fpsolve._action.functional import Task, times, whitener
from fpsolve._action.linear_noise import LinearNoise, project
from fpsolve._action.path import Path
from fpsolve._arrays import TINY, Array
from fpsolve._dynamics.flow.roots import thinned

_ELEMENTS = 12  # of a line
_SEEDS = 24  # of the search for points of each piece of the target
_MOST_PIECES = 32
_APART = 0.3  # of the extents: nearer points lead to the same minimum
_BENDS = (0.25, 0.5, 1.0)  # of the extents
_DETOURS = 40  # bends that are drawn in search of one that clears the obstacles
_FIRST_SLACK = 0.03  # of the variance that builds up along a guess


class Guesses:
    """It also settles the scales: `task` has the extents, and `slack` is small beside any state's noise."""

    def __init__(self, task: Task, flight: Flight) -> None:
        self._flight, self._random = flight, np.random.default_rng(0)
        self._linear = linear = LinearNoise(task, flight)
        self._aimed = self._aims(task)
        last = self._aimed[0][0] if self._aimed else len(linear.times) - 1
        variances = np.abs(linear.gramians[: last + 1].diagonal(axis1=1, axis2=2)).max(axis=0)
        is_reached = variances > 0
        ratios = variances[is_reached] / task.extent[is_reached] ** 2
        variances = np.where(is_reached, variances, task.extent**2 * (ratios.max() if len(ratios) else 1.0))
        self._hub = min(last, linear.flown - 1)
        self._ends = self._targets(task, linear.means[self._hub], np.sqrt(variances))
        reach = np.abs(self._ends[0] - linear.means[self._hub]) if len(self._ends) else task.extent
        deviations = np.sqrt(variances) * (reach / np.sqrt(variances)).max()
        extent = np.maximum(deviations, np.ptp(linear.means[: self._hub + 1], axis=0))
        extent = np.where(task.system.periods > 0, np.minimum(extent, task.system.periods), extent)
        # A state with far more noise than the one that has to move says little about its own range.
        self.task = replace(
            task, extent=np.where(task.system.logarithmic, np.minimum(extent, np.maximum(reach, 2)), extent)
        )
        self._duration = linear.times[last]
        self.slack = _FIRST_SLACK * variances / self._duration

    def _aims(self, task: Task) -> list[tuple[int, Array]]:
        """The ends in time and the multipliers of the linearised paths, cheapest first."""
        linear, found = self._linear, []
        for piece in task.target.pieces[:_MOST_PIECES]:
            multipliers = project(task.target, piece, linear.means, linear.gramians)[1]
            costs = (multipliers * times(linear.gramians, multipliers)).sum(axis=1)
            costs = np.where(costs > 0, costs, np.inf)
            padded = np.concatenate([[np.inf], costs, [np.inf]])
            minima = np.flatnonzero((costs < padded[:-2]) & (costs <= padded[2:]))
            found += [(costs[k], int(k), multipliers[k]) for k in minima]
        return [(k, multiplier) for _, k, multiplier in sorted(found, key=lambda each: each[:2])]

    def _targets(self, task: Task, hub: Array, deviations: Array) -> Array:
        """Points of the target's boundary: first the nearest of each piece, and then others."""
        target, metric, periods = task.target, np.diag(deviations**2), task.system.periods
        directions = self._random.normal(size=(_SEEDS, len(hub))) * deviations / np.sqrt(len(hub))
        nudge = 1e-3 * directions / np.abs(directions / task.extent).max()  # off a centre, where ∇g = 0
        nearest, others = [], []
        for piece in target.pieces[:_MOST_PIECES]:
            near = project(target, piece, hub + np.vstack([nudge, -nudge]), metric)[0]
            distances = np.nan_to_num(np.linalg.norm((near - hub) / deviations, axis=1), nan=np.inf)
            if np.isfinite(radius := distances.min()):
                nearest.append(near[distances.argmin()])
            seeds = hub + directions * (radius if np.isfinite(radius) else (task.extent / deviations).min())
            others += [*near, *project(target, piece, seeds, metric)[0]]
        nearest.sort(key=lambda end: np.linalg.norm((end - hub) / deviations))
        turned = [
            end - np.sign(end - hub) * turn for end in nearest[:1] for turn in np.diag(periods)[periods > 0]
        ]
        ends = np.array([*nearest[:1], *turned, *nearest[1:], *others]).reshape(-1, len(hub))
        ends = ends[np.isfinite(ends + task.system.drift(ends)).all(axis=1)] if len(ends) else ends
        if not len(ends):
            return ends
        unit = deviations * np.abs((ends[0] - hub) / deviations).max()
        ends = ends[np.argsort(task.obstacles.depth(ends, unit) > 1e-6, kind="stable")]
        return ends[thinned(ends / unit, lambda rest, one: np.linalg.norm(rest - one, axis=1) < _APART)]

    def paths(self, count: int, passes: Array) -> Iterator[Path]:
        """About so many, of each kind in turn. `passes` are points, such as saddles, to try ways through."""
        linear, ends, hubs = self._linear, self._ends, self._hubs()
        aimed = (self._polygon(linear.times[: k + 1], linear.path(k, each)) for k, each in self._aimed)
        straight = (self._line(hub, end) for end in ends for hub in hubs[: 1 if end is not ends[0] else None])
        early = (self._line(hub, ends[0]) for hub in hubs[1:] if len(ends))
        through = (self._line(hubs[0], self._nearest_end(via), via) for via in passes if len(ends))
        bent = self._bent(hubs) if len(ends) and self.task.system.n > 1 else iter(())
        kinds = islice(aimed, max(count // 4, 1)), straight, early, through, bent, bent
        found = islice(chain.from_iterable(zip_longest(*kinds)), len(kinds) * count)
        return islice((path for path in found if path and np.isfinite(path.nodes).all()), count)

    def _hubs(self) -> list[int]:
        """When to leave the drift's path: at its end, at once, and where it is nearest to the target."""
        means = self._linear.means[: self._linear.flown]
        nearest = int(self.task.target.depth(means, self.task.extent).argmax())
        hubs = np.array([self._hub, len(means) - 1, 0, nearest])
        hubs = hubs[np.abs((means[hubs] - means[self._hub]) / self.task.extent).max(axis=1) < 10]
        places = means[hubs] / self.task.extent
        return hubs[
            thinned(places, lambda rest, one: np.linalg.norm(rest - one, axis=1) < _APART / 3)
        ].tolist()

    def _nearest_end(self, point: Array) -> Array:
        end = project(self.task.target, None, point[None], np.diag(self.task.extent**2))[0][0]
        return end if np.isfinite(end).all() else self._ends[0]

    def _bent(self, hubs: list[int]) -> Iterator[Path | None]:
        """In pairs that bend to opposite sides."""
        extent = self.task.extent
        for k, size in enumerate(cycle(_BENDS)):
            hub, end = hubs[k // 2 % len(hubs)], self._ends[k // 3 % len(self._ends)]
            begin = self._linear.means[hub]
            chord, direction = (end - begin) / extent, self._random.normal(size=len(end))
            direction -= chord * (chord @ direction) / (chord @ chord + TINY)
            for side in (1, -1):
                bend = side * size * extent * direction / np.abs(direction).max()
                yield self._line(hub, end, (begin + end) / 2 + bend)

    def _line(self, hub: int, end: Array, via: Array | None = None) -> Path | None:
        """Along the drift to a hub, and on to the end. Where that is barred, by a random detour."""
        task, begin = self.task, self._linear.means[hub]
        shares = np.linspace(0, 1, 4 * _ELEMENTS + 1)[:, None]
        middle = (begin + end) / 2
        bend = np.zeros(len(end)) if via is None else via - middle
        fallback = None
        for k in range(_DETOURS):
            # No guess is quite symmetric, or it would stay so.
            detour = (
                self._random.normal(size=len(end))
                * task.extent
                * (0.01 + 1.5 * k / _DETOURS)
                * (len(end) > 1)
            )
            points = begin + shares * (end - begin) + np.sin(np.pi * shares) * (bend * 0.8**k + detour)
            if (durations := self._timed(points)) is None:
                continue
            line = self._polygon(np.append(0.0, np.cumsum(durations)), points, _ELEMENTS)
            fallback = fallback or line
            if task.obstacles.entry(line, line.times(), task.extent, 1e-3) == np.inf:
                break
        else:
            if not (line := fallback):
                return None
        if not hub:
            return line
        return self._polygon(self._linear.times[: hub + 1], self._linear.means[: hub + 1]).then(line)

    def _timed(self, points: Array) -> Array | None:
        middles, system = (points[1:] + points[:-1]) / 2, self.task.system
        if (white := whitener(system, middles, 10 * self.slack)) is None:
            return None
        lengths, speeds = (
            np.linalg.norm(times(white, each), axis=1)
            for each in (np.diff(points, axis=0), system.drift(middles))
        )
        if not np.isfinite(speeds).all() or not lengths.all():
            return None
        return lengths / (
            np.maximum(speeds, np.median(speeds) / 3) if np.median(speeds) else lengths.sum() / self._duration
        )

    def _polygon(self, moments: Array, points: Array, count: int = 0) -> Path:
        """With elements spread by length, turning and time."""
        chords = np.diff(points, axis=0) / self.task.extent
        lengths = np.linalg.norm(chords, axis=1) + TINY
        tangents = chords / lengths[:, None]
        turns = np.append(0.0, np.linalg.norm(np.diff(tangents, axis=0), axis=1))
        shares = 4 * lengths / lengths.sum() + 4 * np.diff(moments) / moments[-1] + np.minimum(turns, 1) / 1.5
        counts = np.append(0.0, np.cumsum(shares))
        edges = np.interp(np.linspace(0, counts[-1], (count or int(counts[-1])) + 1), counts, moments)
        return Path.through(lambda at: np.stack([np.interp(at, moments, x) for x in points.T], axis=1), edges)
