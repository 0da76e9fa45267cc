"""La Salle's region of attraction without noise, and Khasminskii's conditions with it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from fpsolve._answer import Estimate
from fpsolve._arrays import Array
from fpsolve._dynamics.flow.equilibria import Equilibrium
from fpsolve._dynamics.flow.roots import coincide
from fpsolve._dynamics.flow.system import System
from fpsolve._intervals import algebra
from fpsolve._intervals.boxes import Region
from fpsolve._intervals.enclosure import at_points, is_smooth
from fpsolve._intervals.interval import Interval
from fpsolve._intervals.signs import FAILS, PROVED, SAMPLED, Finding, nonpositive, weakest
from fpsolve._lyapunov.growth import is_proper, shell
from fpsolve._lyapunov.levels import Level, LevelSearch, is_strict
from fpsolve._lyapunov.obstacles import Obstacle
from fpsolve._lyapunov.well import Well
from fpsolve._model.quantities import QuantityOfInterest

_ROUNDED = 1e-6  # how far, relatively, the minimum of V may lie from the equilibrium that it stands for


@dataclass(frozen=True)
class AttractionLevel(QuantityOfInterest):
    function: str

    @property
    def name(self) -> str:
        return f"attraction_level[{self.function}]"


def attraction(well: Well, equilibria: list[Equilibrium], tol: float) -> tuple[Level, Finding]:
    """The largest level whose piece has dV/dt <= 0 and holds no whole path with dV/dt = 0 but the bottom."""
    system, nudged = well.system, False
    if not system.vanish(system.flow, well.bottom, _ROUNDED * np.abs(well.bottom)).all():
        return _misplaced(well, equilibria)
    if well.exact_bottom() is None and (moved := _nudged(well)):
        well, nudged = moved, True
    level = _largest(well, [e.point for e in equilibria], tol)
    if level.status == FAILS and level.obstacle and not well.bottom.any():
        # Only the start gives a scale here, and the whole region may lie below what that resolves.
        share = float(np.abs(level.obstacle.point / system.scales).max())
        if 1e-15 < share < 1e-5:
            closer = Well(system.altered(scales=share * system.scales), well.function, well.bottom)
            again = _largest(closer, [e.point for e in equilibria], tol)
            level = again if again.proved_to > -np.inf else level
    claim = f"paths tend to {system.describe(well.bottom)}"
    if nudged and level.status != FAILS:
        claim += " (proved for the model moved by rounding)" * (level.status == PROVED)
        level = replace(level, status=SAMPLED, proved_to=-np.inf)
    return level, _finding(well, level, claim)


def _largest(well: Well, equilibria: list[Array], tol: float) -> Level:
    system = well.system
    others = np.array([p for p in equilibria if not coincide(system, p, well.bottom, 3 * _ROUNDED)])
    others = others.reshape(-1, len(well.bottom))
    others = others[np.isfinite(well.height(others)) & (others * system.signs >= 0).all(axis=1)]
    known = [
        Obstacle(float(well.height(p)), p, "there is another equilibrium") for p in others[well.joins(others)]
    ]
    return LevelSearch(well, system.along_flow(well.function), "dV/dt", invariant=True).largest(known, tol)


def _misplaced(well: Well, equilibria: list[Equilibrium]) -> tuple[Level, Finding]:
    system, text = well.system, f"{_minimum(well)} is not an equilibrium"
    for e in equilibria:
        if coincide(system, e.point, well.bottom, 0.02):
            text += f" (centre V on {', '.join(f'{x:.12g}' for x in e.point)})"
    level = Level(Estimate(well.floor, 1e-13 * abs(well.floor)), FAILS, -np.inf, None)
    return level, Finding(FAILS, text, well.bottom)


def _nudged(well: Well) -> Well | None:
    """The model moved by rounding, so that the bottom is exactly an equilibrium.

    Otherwise a V with 0.8888889 for 8/9 has dV/dt > 0 on a sliver, wherever the true one has a line of zeros.
    """
    system = well.system
    if (bottom := well.exact_bottom(of_flow_too=False)) is None:
        return None
    there, flow = dict(zip(system.symbols, bottom, strict=True)), list(system.flow)
    for i, (x, rate) in enumerate(zip(system.symbols, system.per_capita, strict=True)):
        if not well.on_face[i]:
            if not (excess := rate.xreplace(there)).is_Rational:
                return None
            flow[i] -= excess * (x if system.signs[i] else 1)
    return Well(system.altered(flow=flow), well.function, well.bottom)


def _point(level: Level) -> Array | None:
    return level.obstacle.point if level.obstacle else None


def _minimum(well: Well) -> str:
    return f"the minimum, at {well.system.describe(well.bottom)},"


def _sides(system: System) -> str:
    sides = [
        f"{x} {'>' if sign > 0 else '<'} 0"
        for x, sign in zip(system.states, system.signs, strict=True)
        if sign
    ]
    return f" with {', '.join(sides)}" if sides else ""


def _finding(well: Well, level: Level, claim: str) -> Finding:
    if level.obstacle is None:
        return Finding(level.status, f"{claim} from everywhere{_sides(well.system)}")
    if level.status == FAILS:
        return Finding(FAILS, f"right next to {_minimum(well)} {level.obstacle.reason}", _point(level))
    proved = (
        f" (proved up to {level.proved_to:.6g})"
        if level.status != PROVED and level.proved_to > -np.inf
        else ""
    )
    sides = _sides(well.system) if well.on_face.any() else ""
    text = f"{claim} from V < {level.estimate.value:.6g}{sides}{proved}, where {level.obstacle.reason}"
    return Finding(level.status, text, _point(level))


def stability_in_probability(well: Well, tol: float) -> Finding:
    """V is positive definite about a point where drift and noise vanish, and LV <= 0 near it."""
    system = well.system
    rate = system.generator(well.function)
    if not is_smooth(well.function) and any(system.covariance):
        return Finding(FAILS, "V has a kink")
    radius = 1e-9 * np.abs(well.bottom)
    for name, formulas in (("drift", system.drift), ("noise", system.covariance.diagonal())):
        if not system.vanish(formulas, well.bottom, radius).all():
            value = float(system.function([rate])(well.bottom)[0])
            return Finding(
                FAILS, f"the {name} does not vanish at the minimum, where LV = {value:.6g}", well.bottom
            )
    level = LevelSearch(well, rate, "LV", invariant=False).largest([], tol)
    if level.status == FAILS:
        return _finding(well, level, "")
    strict = is_strict(well, rate, level.estimate.value)
    slopes = system.function(system.gradient(well.function))(well.bottom) * system.signs
    level_ways = ~(well.on_face & (slopes > 0))
    curved = np.linalg.eigvalsh(well.curvature[np.ix_(level_ways, level_ways)])
    definite = PROVED if (curved > 1e-9 * curved.max(initial=0)).all() else SAMPLED
    status = weakest(
        [definite, PROVED if level.proved_to > -np.inf else SAMPLED, strict if strict != FAILS else PROVED]
    )
    kind = "stable" if strict == FAILS else "asymptotically stable"
    reach = "everywhere" if level.obstacle is None else f"for V < {level.estimate.value:.6g}"
    extent = "" if level.status == PROVED else " (sampled that far)"
    return Finding(status, f"{system.describe(well.bottom)} is {kind}: LV ≤ 0 {reach}{extent}", _point(level))


def stationary_law(system: System, function: sp.Expr) -> Finding:
    """V grows without bound towards the edge of the state space, and LV <= -c < 0 outside a box."""
    if system.problem.walls or system.problem.mesh:
        return Finding(FAILS, "the conditions take no account of walls")
    if system.counted:
        return Finding(FAILS, f"{system.names(system.counted)} can reach zero in finite time")
    if not is_smooth(function):
        return Finding(FAILS, "V has a kink or a jump")
    logs, rate = system.signs != 0, system.generator(function)
    growth = is_proper(system, function, logs)
    if growth.status == FAILS:
        return replace(growth, text="V is undefined, or stays bounded towards the edge of the state space")
    tidy = algebra.factored(rate)
    shells = [shell(system, logs, decades) for decades in (1, 2, 4, 8, 16, 32)]
    values = [np.nan_to_num(at_points(tidy, system.symbols, p).lo, nan=-np.inf) for p in shells]
    peaks = [v.max() for v in values]
    if not peaks[-1] < 1e-3 * min(peaks[-2], 0.0):
        k = 3 if peaks[3] >= 0 else 5
        return Finding(
            FAILS, "LV does not stay below a negative constant far out", shells[k][values[k].argmax()]
        )
    usual = np.nanmedian(np.abs(system.function([rate])(shell(system, logs, 0.2))))
    margin = algebra.rounded(min(usual, *(-peak / 2 for peak in peaks[3:] if peak < 0)), 1)
    points = np.vstack([system.start, *shells, *(shell(system, logs, d) for d in (0.2, 0.5, 1.5, 3, 6, 12))])
    inner = np.vstack([system.start, points[at_points(tidy + margin, system.symbols, points).lo > 0]])
    for _ in range(6):
        box = _box_around(system, inner)
        sign = nonpositive(rate + margin, _outside(system, box))
        if sign.point is None:
            sides = zip(box.lo, system.states, box.hi, strict=True)
            where = ", ".join(f"{lo:.3g} < {state} < {hi:.3g}" for lo, state, hi in sides)
            return Finding(weakest([growth.status, sign.status]), f"LV ≤ {-float(margin):g} outside {where}")
        inner = np.vstack([inner, sign.point])
    return Finding(FAILS, "LV does not stay below a negative constant far out", sign.point)


def _box_around(system: System, points: Array) -> Interval:
    """With sides at powers of ten."""
    sizes = np.log10(np.abs(np.where(points == 0, system.scales, points)))
    least, most = 10 ** np.floor(sizes.min(axis=0) - 0.3), 10 ** np.ceil(sizes.max(axis=0) + 0.3)
    signs = system.signs
    return Interval(np.where(signs > 0, least, -most), np.where(signs < 0, -least, most))


def _outside(system: System, box: Interval) -> Region:
    """Two slabs for each state, which lie within the box in the states before it."""
    n, space = len(box.lo), system.space.hull
    earlier = np.tri(n, k=-1, dtype=bool)
    lo, hi, own = (
        np.where(earlier, box.lo, space.lo),
        np.where(earlier, box.hi, space.hi),
        np.eye(n, dtype=bool),
    )
    slabs = Interval(np.vstack([lo, np.where(own, box.hi, lo)]), np.vstack([np.where(own, box.lo, hi), hi]))
    return replace(system.space, boxes=slabs)
