"""A search for places that paths can reach and where a formula is undefined, along random lines.

It checks the input, so it works in the user's coordinates, for any number of states and with delays.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import ROUNDING, Array
from fpsolve._dynamics.boundaries.feller import NEVER_REACHED, ends
from fpsolve._dynamics.boundaries.signs import kept_signs, stuck_at_zero
from fpsolve._dynamics.boundaries.zeros import candidates
from fpsolve._dynamics.domain.hazards import Hazards
from fpsolve._model.parse.names import blame
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.regions import clauses

# In units of the start. So wide a range serves any unit of the states.
_DISTANCES = np.concatenate([[0], np.geomspace(1e-12, 1e12, 140)])
_SLANTED_RAYS, _EDGES_EXAMINED = 24, 12  # more would find more, but every problem waits for this search


class HazardSearch:
    def __init__(self, problem: Problem, with_exits: bool) -> None:
        resets = {name: jump.when for name, jump in problem.jumps.items() if jump.when is not None}
        tables = {"exits": problem.exits if with_exits else {}, "jumps": resets, "walls": problem.walls}
        self.boundaries = {f"[{t}] {name}": c for t, table in tables.items() for name, c in table.items()}
        self._clauses = []
        for key, when in self.boundaries.items():
            with blame(key):
                self._clauses += [vectorised(problem, clause) for clause in clauses(when, problem)]
        self._problem = problem
        self.holding = vectorised(problem, self.boundaries.values())
        self.hazards = Hazards(problem, self.boundaries, with_exits)
        self.start = np.array(list(problem.start.values()))
        self._kept = np.array(kept_signs(problem)) != 0
        stuck = *stuck_at_zero(problem), *problem.discrete
        self._moving = np.array([state not in stuck for state in problem.states])
        self._random = np.random.default_rng(0)

    def inside(self, points: Array) -> np.ndarray:
        return ~self.holding(points).any(axis=-1)

    def directions(self) -> Array:
        """Along each axis, and at random."""
        axes = np.eye(len(self.start))
        slanted = self._random.normal(size=(_SLANTED_RAYS * (len(axes) > 1), len(axes)))
        return np.concatenate([axes[:40], -axes[:40], slanted]) * self._moving

    def cast(self, origins: Array) -> Array:
        """Points (ray, step, state) out to great distances, keeping the signs that paths keep."""
        steps = self.directions()[:, None, :] * _DISTANCES[:, None]
        origins = origins[self._random.integers(len(origins), size=len(steps)), None, :]
        scaled = origins * (1 + abs(steps)) ** np.sign(steps)
        return np.where(self._kept, scaled, origins + steps * np.where(origins == 0, 1, abs(origins)))

    def explore(self, origin: Array) -> Array:
        """Points that paths may reach. Raises the refusal for a hazard that paths can enter."""
        found = origin[None, :]
        for _ in range(3 if len(origin) > 1 else 1):  # rays from the points of earlier rays turn corners
            points = self.cast(found)
            held, hazard = self._stop_at_boundaries(points), self.hazards.at(points)
            open_ = np.logical_and.accumulate(~hazard & ~self._may_have_left(points) & ~held, axis=1)
            lengths = open_.sum(axis=1)
            edges = [ray[end - 1 : end + 1] for ray, end in zip(points, lengths, strict=True) if end > 0]
            stopped = [edge for edge in edges if len(edge) == 2 and self.hazards.at(edge[1])]
            for edge in stopped[:_EDGES_EXAMINED]:
                if not self._may_have_skipped(edge):
                    self._examine(*edge)
            # Far enough from the origin to be new, and near enough to be of the problem's own size.
            reached = points[open_ & (_DISTANCES > 1e-2) & (_DISTANCES < 30)]
            found = np.concatenate([found, reached if len(reached) else points[open_]])
        return found

    def _stop_at_boundaries(self, points: Array) -> np.ndarray:
        """Shorten each step that passes a place which neither noise nor drift crosses, and say which did."""
        problem, held = self._problem, np.zeros(points.shape[:-1], dtype=bool)
        for i in range(len(self.start)):
            coefficients = vectorised(problem, [problem.drift[i], problem.covariance[i, i]])
            remote = [e.value for e in ends(problem, i) if e and (e.is_pole or e.kind in NEVER_REACHED)]
            for value in candidates(problem, i):
                gaps = points[..., i] - value
                rays, steps = np.nonzero(np.sign(gaps[:, :-1]) * np.sign(gaps[:, 1:]) < 0)
                before, after = points[rays, steps], points[rays, steps + 1]
                crossings = before + (after - before) * (gaps[rays, steps] / (before - after)[:, i])[:, None]
                crossings[:, i] = value
                (drift, variance), (_, usual) = coefficients(crossings).T, coefficients(before).T
                holds = (abs(variance) <= ROUNDING * usual) & (drift * gaps[rays, steps] >= 0)
                holds |= value in remote
                short = crossings + 1e-9 * (before - crossings)
                held[rays[holds], steps[holds] + 1], points[rays[holds], steps[holds] + 1] = (
                    True,
                    short[holds],
                )
        return held

    def _may_have_left(self, points: Array) -> np.ndarray:
        """Whether a boundary holds at each point, or may lie between it and the one before."""
        left = ~self.inside(points)
        for clause in self._clauses:
            g = clause(points)
            crossed = ~(g[:, 1:] < 0) | ~(g[:, :-1] < 0)
            crossed[:, 1:] |= (g[:, 1:-1] > g[:, :-2]) & (g[:, 1:-1] > g[:, 2:])  # a peak may hide a thin one
            left[:, 1:] |= crossed.all(axis=-1)
        return left

    def _may_have_skipped(self, edge: Array) -> bool:
        """Whether a step passes a boundary that holds at neither end."""
        for clause in self._clauses:
            g = clause(edge)
            if (g >= 0).any(axis=0).all() and not (g[1] >= 0).all():
                return True
        return False

    def _examine(self, good: Array, bad: Array) -> None:
        """Find the edge of the hazard between two points, and refuse if paths get across it."""
        step, below, above = bad - good, good, bad
        for _ in range(8):  # 32^8 = 1e12, so the edge is known far better than the probes beside it
            line = np.linspace(below, above, 33)
            first = max(int(np.argmax(self.hazards.at(line) | ~self.inside(line))), 1)
            below, above = line[first - 1], line[first]
        beyond = above + step * np.array([[1e-9], [1e-3], [0.1]])
        close, farther = below - 1e-9 * step, below - 1e-3 * step
        if not (self.inside(np.array([above, *beyond[:2]])).all() and self.hazards.at(beyond[:2]).all()):
            return
        if self.hazards.is_crossed(close, farther, beyond[0]):
            shown = beyond[2] if self.inside(beyond[2]) and self.hazards.at(beyond[2]) else beyond[1]
            raise self.hazards.refusal(shown)
