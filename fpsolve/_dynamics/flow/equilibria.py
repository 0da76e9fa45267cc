"""Equilibria without noise, b(x) = 0, inside and on every face, with their linearisation and stability.

On a face the absent states are zero, and the others solve b_i(x) / x_i = 0 by `roots`. The three senses of
stability are those of Khasminskii (2012, Stochastic Stability of Differential Equations, 2nd edition).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum, auto
from itertools import combinations

import numpy as np
import sympy as sp

from fpsolve._answer import Estimate
from fpsolve._arrays import Array
from fpsolve._dynamics.flow import exponent
from fpsolve._dynamics.flow.roots import all_roots, scattered
from fpsolve._dynamics.flow.system import Face, System

MOST_SPECIES = 8  # n species have 2^n faces
_MOST_ON_A_FACE = 12  # for a table that can be read; a curve of equilibria gives one for each seed
_LARGEST_BLOCK = 30  # n states have n² second moments, whose eigenvalues take n⁶ operations


class Sense(StrEnum):
    NOISELESS = auto()
    MEAN_SQUARE = auto()
    ALMOST_SURE = auto()


@dataclass(frozen=True)
class Equilibrium:
    """Near `point`, d(x - point) = F (x - point) dt + sum of (g_k + G_k (x - point)) dW_k."""

    label: str  # "x,0" has x present and the second state absent
    point: Array
    drift: Array  # F, without Stratonovich's correction
    ito_drift: Array  # F with it
    noise: Array  # g_k, as columns; exactly zero where the noise vanishes
    noise_slopes: Array  # G_k
    among_more: bool  # whether its face has others that are not listed

    @property
    def at_rest(self) -> bool:
        """Whether it is a solution with noise too."""
        return not self.noise.any()

    def rate(self, sense: Sense, within: Sequence[int] | None = None) -> Estimate | None:
        """The growth rate of a small disturbance of some states, or None where linearising says nothing."""
        rows = np.array(range(len(self.point)) if within is None else within, dtype=int)
        drift = (self.drift if sense == Sense.NOISELESS else self.ito_drift)[rows[:, None], rows]
        slopes = self.noise_slopes[:, rows[:, None], rows]
        if not np.isfinite(drift).all():
            return None
        if sense == Sense.NOISELESS:
            return exponent.abscissa(drift)
        if not self.at_rest or not np.isfinite(slopes).all() or len(rows) > _LARGEST_BLOCK:
            return None
        return (exponent.mean_square if sense == Sense.MEAN_SQUARE else exponent.almost_sure)(drift, slopes)


def faces(species: Face) -> Iterator[Face]:
    """Every subset, smallest first."""
    return (face for size in range(len(species) + 1) for face in combinations(species, size))


def equilibria(system: System) -> list[Equilibrium]:
    """All that a search from many points finds, short of the walls. Of too many species, all or none."""
    signed = tuple(np.flatnonzero(system.signs).tolist())
    searched = faces(signed) if len(signed) <= MOST_SPECIES else [(), signed]
    return [found for face in searched for found in _on_face(system, [i for i in signed if i not in face])]


def _on_face(system: System, absent: list[int]) -> list[Equilibrium]:
    present = [i for i in range(len(system.symbols)) if i not in absent]
    formulas = [system.without(system.per_capita[i], absent) for i in present]
    is_linear = all(slope.is_number for slope in system.gradient(*formulas))
    seeds = scattered(system, 2 if is_linear else min(60 * len(present), 300))  # more find more, slowly
    seeds[:, absent] = 0
    points = all_roots(system, formulas, seeds)
    for i in np.flatnonzero(system.signs):
        # At a bifurcation, an equilibrium of the next face solves these equations too, as a double root.
        beside = np.where(np.arange(len(system.symbols)) == i, 0.0, points)
        tiny = (points[:, i] != 0) & (np.abs(points[:, i]) < 1e-5 * system.scales[i])
        points = points[~(tiny & system.vanish(formulas, beside).all(axis=1))]
    # Where an event's rate is negative, there is no model.
    noise = [system.without(entry, absent) for entry in system.noise]
    values = system.function([system.wall_depth, *noise])(points)
    real = np.isfinite(values).all(axis=1) | system.vanish(system.covariance, points).all(axis=1)
    points = points[real & ~(values[:, 0] > 0)]
    label = ",".join(state if i in present else "0" for i, state in enumerate(system.states))
    nearest = points[np.argsort(system.distance(points))][: 1 if is_linear else _MOST_ON_A_FACE]
    return [
        _linearise(system, label + f"#{k}" * (len(nearest) > 1), point, len(points) > len(nearest))
        for k, point in enumerate(sorted(nearest, key=tuple), 1)
    ]


def _values(system: System, formulas: Sequence[sp.Expr], point: Array) -> Array:
    """Rounding must not turn a neutral direction into a stable or an unstable one."""
    values = system.function(formulas)(point)
    absent = np.flatnonzero((point == 0) & (system.signs != 0)).tolist()
    for k in np.flatnonzero(np.isnan(values)).tolist() if absent else ():
        values[k] = system.value(system.without(formulas[k], absent), point)
    return np.where(system.vanish(formulas, point), 0.0, values)


def _linearise(system: System, label: str, point: Array, among_more: bool) -> Equilibrium:
    n, m = system.noise.shape
    drift, ito = _values(system, system.gradient(*system.flow, *system.drift), point).reshape(2, n, n)
    slopes = _values(system, system.gradient(*system.noise.T), point)
    quiet = system.vanish(system.covariance.diagonal(), point)
    noise = np.where(quiet[:, None], 0.0, _values(system, list(system.noise), point).reshape(n, m))
    return Equilibrium(label, point, drift, ito, noise, slopes.reshape(m, n, n), among_more)
