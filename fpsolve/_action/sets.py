"""The set to be reached and those to be avoided: unions of pieces ∩_j {g_j ≥ 0}, in the coordinates z.

The depth of a point in a piece is min_j g_j/|∇g_j|, a first-order distance in units of each state's extent
(G. Taubin, 1991, IEEE Transactions on Pattern Analysis and Machine Intelligence 13).
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import product

import numpy as np
import sympy as sp

from fpsolve._action.hamiltonian import Hamiltonian
from fpsolve._action.jets import Jet
from fpsolve._arrays import TINY, Array, Indices
from fpsolve._model.symbolic.periodic import intervals, is_periodic, wrap
from fpsolve._model.symbolic.regions import clauses

# The search along a curve resolves a billionth of a step, and gives up where the curve clings to a surface.
_HALVINGS, _MOST_SAMPLES = 30, 4000
_OPPOSITE = -0.9  # the cosine between two normals


class Sets:
    """A piece that is not periodic is cut to the interval, and has a copy a period to either side."""

    def __init__(self, system: Hamiltonian, pieces: Iterable[Sequence[sp.Expr]]) -> None:
        self.system, problem = system, system.problem
        surfaces: dict[sp.Expr, int] = {}
        copies: list[tuple[list[int], Array]] = []
        for piece in pieces:
            ends = {
                x: (x - low, high - x)
                for x, (low, high) in intervals(problem).items()
                if not all(is_periodic(problem, g, x) for g in piece)
            }
            bounded = [*piece, *(g for pair in ends.values() for g in pair)] or [sp.S.One]
            members = [surfaces.setdefault(g, len(surfaces)) for g in bounded]
            turns = product(*((0, -1, 1) if x in ends else (0,) for x in problem.symbols))
            copies += [(members, system.periods * each) for each in turns]
        self.jet, self.count = Jet(problem, list(surfaces), system.logarithmic), len(surfaces)
        shifts = np.array([shift for _, shift in copies]).reshape(-1, system.n)
        self._shifts, which = np.unique(shifts, axis=0, return_inverse=True)
        # A column is a surface under a shift.
        self.pieces = [
            k * self.count + np.array(members) for k, (members, _) in zip(which, copies, strict=True)
        ]
        self.surface_of = np.tile(np.arange(self.count), len(self._shifts))

    @classmethod
    def where(cls, system: Hamiltonian, conditions: Iterable[sp.Basic]) -> Sets:
        return cls(system, [piece for each in conditions for piece in clauses(each, system.problem)])

    def _seen(self, z: Array) -> Array:
        x = self.system.to_user(z)
        if self.system.periods.any():
            x = (wrap(self.system.problem, x)[0][:, None] + self._shifts).reshape(-1, self.system.n)
        return x

    def values(self, z: Array) -> Array:
        """Of shape (points, columns). A condition fails where it is undefined."""
        values = self.jet.values(self._seen(z)).reshape(len(z), -1)
        return np.where(np.isnan(values), -np.inf, values)

    def gradients(self, z: Array) -> Array:
        gradients = self.jet.gradients(self._seen(z)).reshape(len(z), -1, self.system.n)
        return np.where(np.isfinite(gradients), gradients, 0.0)

    def hessians(self, z: Array, columns: Indices) -> Array:
        """Of one column at each point."""
        x = self._seen(z).reshape(len(z), -1, self.system.n)[np.arange(len(z)), columns // self.count]
        return self.jet.hessian(x, np.eye(self.count)[columns % self.count])

    def deepest(self, distances: Array) -> tuple[Array, Indices]:
        """From each column's signed distance, each point's depth and the column that decides it."""
        rows = np.arange(len(distances))
        depth, column = np.full(len(rows), -np.inf), np.zeros(len(rows), dtype=int)
        for piece in self.pieces:
            nearest = piece[distances[:, piece].argmin(axis=1)]
            is_deeper = distances[rows, nearest] > depth
            depth[is_deeper], column[is_deeper] = distances[rows, nearest][is_deeper], nearest[is_deeper]
        return depth, column

    def _distances(self, z: Array, extent: Array) -> tuple[Array, Array]:
        steepness = np.linalg.norm(self.gradients(z) * extent, axis=-1)
        return self.values(z) / (steepness + TINY), steepness

    def depth(self, z: Array, extent: Array) -> Array:
        return self.deepest(self._distances(z, extent)[0])[0] if self.pieces else np.full(len(z), -np.inf)

    def steepness(self, z: Array, extent: Array) -> Array:
        """Each column's |∇g|, at the point that comes nearest to its surface."""
        if not self.pieces:
            return np.ones(0)
        distances, steepness = (each.reshape(-1, self.count) for each in self._distances(z, extent))
        nearest = steepness[np.abs(distances).argmin(axis=0), np.arange(self.count)]
        return np.where(nearest > 0, nearest, 1.0)[self.surface_of]

    def along(
        self, curve: Callable[[Array], Array], times: Array, extent: Array, least: float
    ) -> tuple[Array, Array]:
        """Times and depths on a curve. Steps longer than `least` and than their distance are halved."""
        points = curve(times)
        depths = self.depth(points, extent)
        for _ in range(_HALVINGS):
            lengths = np.linalg.norm(np.diff(points, axis=0) / extent, axis=1)
            is_open = (
                (np.abs(depths[:-1]) + np.abs(depths[1:]) < 2 * lengths)
                & (depths[:-1] <= 0)
                & (lengths > least)
            )
            places = np.flatnonzero(is_open) + 1
            if not 0 < len(places) <= _MOST_SAMPLES:
                break
            added = curve(middles := (times[places - 1] + times[places]) / 2)
            times, points = np.insert(times, places, middles), np.insert(points, places, added, axis=0)
            depths = np.insert(depths, places, self.depth(added, extent))
        return times, depths

    def passages(self, points: Array, depths: Array, extent: Array) -> Array:
        """For each point of a curve, how far from its rim the curve next goes right through a piece, or 0.

        However thin that is, it is no small intrusion. The normals before and after are then opposite.
        """
        outside, found = np.flatnonzero(depths <= 0), np.zeros(len(points))
        if len(outside) < 2:
            return found
        z, gaps = points[outside], -depths[outside]
        column = self.deepest(self._distances(z, extent)[0])[1]
        normals, chords = self._normals(z, extent)[np.arange(len(z)), column], np.diff(z, axis=0) / extent
        advances = np.minimum(np.vecdot(normals[:-1], chords), -np.vecdot(normals[1:], chords))
        is_through = (np.vecdot(normals[:-1], normals[1:]) < _OPPOSITE) & (
            advances > 0.9 * (gaps[:-1] + gaps[1:])
        )
        for k in np.flatnonzero(is_through):
            middle = z[k : k + 2].mean(axis=0, keepdims=True)
            is_rim = np.abs(self._normals(middle, extent)[0] @ normals[k]) < -_OPPOSITE
            rims = np.where(is_rim, self._distances(middle, extent)[0][0], 1.0)
            found[outside[k]] = np.clip(
                max(rims[piece].min() for piece in self.pieces if column[k] in piece), 0, 1
            )
        return found

    def _normals(self, z: Array, extent: Array) -> Array:
        gradients = self.gradients(z) * extent
        return gradients / (np.linalg.norm(gradients, axis=-1, keepdims=True) + TINY)

    def entry(self, curve: Callable[[Array], Array], times: Array, extent: Array, margin: float) -> float:
        """When the curve enters the set, on its way to a depth above the margin; infinite if never."""
        times, depths = self.along(curve, times, extent, margin)
        if not (depths > margin).any():
            return np.inf
        outside = np.flatnonzero(depths[: np.argmax(depths > margin)] < 0)
        return float(times[outside[-1] + 1 if len(outside) else 0])
