"""Zeros of the drift without noise, inside and on every face, with their linearisation and stability."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import sympy as sp

from fpsolve._answer import Estimate
from fpsolve._arrays import Array
from fpsolve._dynamics.flow import exponent
from fpsolve._dynamics.flow.roots import all_roots, scattered
from fpsolve._dynamics.flow.system import Face, System

MOST_SPECIES = 8  # n species have 2^n faces
_MOST_ON_A_FACE = 12
SENSES = ("noiseless", "mean_square", "almost_sure")


@dataclass(frozen=True)
class Equilibrium:
    """Near `point`, d(x - point) = F (x - point) dt + sum of (g_k + G_k (x - point)) dW_k."""

    label: str  # "x,0" has x present and the second state absent
    point: Array
    drift: Array  # F, without Stratonovich's correction
    ito_drift: Array  # F with it
    noise: Array  # g_k, as columns; exactly zero where the noise vanishes
    noise_slopes: Array  # G_k
    among_more: bool = False  # whether its face has others that are not listed

    @property
    def at_rest(self) -> bool:
        """Whether it is a solution with noise too."""
        return not self.noise.any()

    def rate(self, sense: str, within: Sequence[int] | None = None) -> Estimate | None:
        """The growth rate of a small disturbance of some states, or None where linearising says nothing."""
        rows = np.array(range(len(self.point)) if within is None else within, dtype=int)
        drift = (self.drift if sense == "noiseless" else self.ito_drift)[rows[:, None], rows]
        slopes = self.noise_slopes[:, rows[:, None], rows]
        if not np.isfinite(drift).all():
            return None
        if sense == "noiseless":
            return exponent.abscissa(drift)
        if not self.at_rest or not np.isfinite(slopes).all() or len(rows) > 30:
            return None
        return (exponent.mean_square if sense == "mean_square" else exponent.almost_sure)(drift, slopes)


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
    is_linear = all(slope.is_number for f in formulas for slope in system.gradient(f))
    seeds = scattered(system, 2 if is_linear else min(60 * len(present), 300))
    seeds[:, absent] = 0
    points = all_roots(system, formulas, seeds)
    for i in np.flatnonzero(system.signs):
        # At a bifurcation, an equilibrium of the next face solves these equations too.
        beside = np.where(np.arange(len(system.symbols)) == i, 0.0, points)
        tiny = (points[:, i] != 0) & (np.abs(points[:, i]) < 1e-5 * system.scales[i])
        points = points[~(tiny & system.vanish(formulas, beside).all(axis=1))]
    # Where an event's rate is negative, there is no model.
    noise = [system.without(entry, absent) for entry in system.noise]
    values = system.function([system.wall_depth, *noise])(points)
    real = np.isfinite(values).all(axis=1) | system.vanish(system.covariance, points).all(axis=1)
    points = points[real & ~(values[:, 0] > 0)]
    nearest = points[np.argsort(np.abs((points - system.start) / system.scales).sum(axis=1))]
    label = ",".join(state if i in present else "0" for i, state in enumerate(system.states))
    most = 1 if is_linear else _MOST_ON_A_FACE
    found = [_linearise(system, label, p) for p in sorted(nearest[:most], key=tuple)]
    if len(found) > 1:
        found = [replace(e, label=f"{label}#{k}") for k, e in enumerate(found, 1)]
    return [replace(e, among_more=len(points) > most) for e in found]


def _values(system: System, formulas: Sequence[sp.Expr], point: Array) -> Array:
    """Rounding must not turn a neutral direction into a stable or an unstable one."""
    values = system.function(formulas)(point)
    absent = np.flatnonzero((point == 0) & (system.signs != 0)).tolist()
    for k in np.flatnonzero(np.isnan(values)).tolist() if absent else ():
        values[k] = system.function([system.without(formulas[k], absent)])(point)[0]
    return np.where(system.vanish(formulas, point), 0.0, values)


def _linearise(system: System, label: str, point: Array) -> Equilibrium:
    n, m = system.noise.shape
    drift, ito = (
        _values(system, [slope for b in each for slope in system.gradient(b)], point).reshape(n, n)
        for each in (system.flow, system.drift)
    )
    slopes = _values(system, [slope for g in system.noise.T for slope in system.gradient(g)], point)
    quiet = system.vanish(system.covariance.diagonal(), point)
    noise = np.where(quiet[:, None], 0.0, _values(system, list(system.noise), point).reshape(n, m))
    return Equilibrium(label, point, drift, ito, noise, slopes.reshape(m, n, n))
