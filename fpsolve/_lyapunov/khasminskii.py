"""Khasminskii's two conditions on a Lyapunov function V, with L the generator.

An equilibrium is stable in probability if V is positive definite about it and LV <= 0 near it, and
asymptotically so if LV < 0. A stationary law exists if V is radially unbounded and LV <= -c < 0 outside a
compact set. See Khasminskii (2012), Stochastic Stability of Differential Equations, 2nd edition.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import sympy as sp

from fpsolve._arrays import Array
from fpsolve._dynamics.flow.system import System
from fpsolve._intervals import algebra
from fpsolve._intervals.boxes import Region
from fpsolve._intervals.enclosure import at_points, is_smooth
from fpsolve._intervals.interval import Interval
from fpsolve._intervals.signs import FAILS, PROVED, SAMPLED, Finding, nonpositive, weakest
from fpsolve._lyapunov.minimum import Minimum
from fpsolve._lyapunov.radially_unbounded import is_radially_unbounded, shell
from fpsolve._lyapunov.sublevel_sets import LevelSearch, is_negative_definite


def stability_in_probability(minimum: Minimum, tol: float) -> Finding:
    """V is positive definite about a point where drift and noise vanish, and LV <= 0 near it."""
    system = minimum.system
    rate = system.generator(minimum.function)
    if not is_smooth(minimum.function) and any(system.covariance):
        return Finding(FAILS, "V has a kink")
    radius = 1e-9 * np.abs(minimum.point)
    for name, formulas in (("drift", system.drift), ("noise", system.covariance.diagonal())):
        if not system.vanish(formulas, minimum.point, radius).all():
            there = f"at the minimum, where LV = {system.value(rate, minimum.point):.6g}"
            return Finding(FAILS, f"the {name} does not vanish {there}", minimum.point)
    level = LevelSearch(minimum, rate, "LV", invariant=False).largest([], tol)
    if level.status == FAILS:
        return level.finding(minimum, "")
    strict = is_negative_definite(minimum, rate, level.estimate.value)
    slopes = system.function(system.gradient(minimum.function))(minimum.point) * system.signs
    level_ways = ~(minimum.on_face & (slopes > 0))
    curved = np.linalg.eigvalsh(minimum.curvature[np.ix_(level_ways, level_ways)])
    definite = (curved > 1e-9 * curved.max(initial=0)).all()  # well beyond rounding
    status = PROVED if definite and level.proved_to > -np.inf and strict != SAMPLED else SAMPLED
    kind = "stable" if strict == FAILS else "asymptotically stable"
    reach = "everywhere" if level.violation is None else f"for V < {level.estimate.value:.6g}"
    extent = "" if level.status == PROVED else " (sampled that far)"
    text = f"{system.describe(minimum.point)} is {kind}: LV ≤ 0 {reach}{extent}"
    return Finding(status, text, level.violation.point if level.violation else None)


def stationary_law(system: System, function: sp.Expr) -> Finding:
    """Samples suggest c and a box. Intervals then prove LV <= -c outside it, or enlarge it."""
    if system.problem.walls or system.problem.mesh:
        return Finding(FAILS, "the conditions take no account of walls")
    if system.counted:
        return Finding(FAILS, f"{system.names(system.counted)} can reach zero in finite time")
    if not is_smooth(function):
        return Finding(FAILS, "V has a kink or a jump")
    logs, rate = system.signs != 0, system.generator(function)
    growth = is_radially_unbounded(system, function, logs)
    if growth.status == FAILS:
        return replace(growth, text="V is undefined, or stays bounded towards the edge of the state space")
    tidy = algebra.factored(rate)
    shells = [shell(system, logs, decades) for decades in (1, 2, 4, 8, 16, 32)]
    values = [np.nan_to_num(at_points(tidy, system.symbols, p).lo, nan=-np.inf) for p in shells]
    peaks = [v.max() for v in values]
    failure = "LV does not stay below a negative constant far out"
    if not peaks[-1] < 1e-3 * min(peaks[-2], 0.0):  # a negative LV may also fade to zero
        k = 3 if peaks[3] >= 0 else 5
        return Finding(FAILS, failure, shells[k][values[k].argmax()])
    usual = np.nanmedian(np.abs(system.value(rate, shell(system, logs, 0.2))))
    margin = algebra.rounded(min(usual, *(-peak / 2 for peak in peaks[3:] if peak < 0)), 1)
    points = np.vstack([system.start, *shells, *(shell(system, logs, d) for d in (0.2, 0.5, 1.5, 3, 6, 12))])
    inner = np.vstack([system.start, points[at_points(tidy + margin, system.symbols, points).lo > 0]])
    for _ in range(6):
        box = _box_around(system, inner)
        sign = nonpositive(rate + margin, _outside(system, box))
        if sign.point is None:
            sides = zip(box.lo, system.states, box.hi, strict=True)
            where = ", ".join(f"{lo:.3g} < {state} < {hi:.3g}" for lo, state, hi in sides)
            return Finding(weakest(growth.status, sign.status), f"LV ≤ {-float(margin):g} outside {where}")
        inner = np.vstack([inner, sign.point])
    return Finding(FAILS, failure, sign.point)


def _box_around(system: System, points: Array) -> Interval:
    """With sides at powers of ten, and at least a factor of two (0.3 decades) clear of the points."""
    sizes = np.log10(np.abs(np.where(points == 0, system.scales, points)))
    least, most = 10 ** np.floor(sizes.min(axis=0) - 0.3), 10 ** np.ceil(sizes.max(axis=0) + 0.3)
    signs = system.signs
    return Interval(np.where(signs > 0, least, -most), np.where(signs < 0, -least, most))


def _outside(system: System, box: Interval) -> Region:
    """Two slabs for each state, which lie within the box in the states before it."""
    n, space = len(box.lo), system.space.hull
    earlier, own = np.tri(n, k=-1, dtype=bool), np.eye(n, dtype=bool)
    lo, hi = np.where(earlier, box.lo, space.lo), np.where(earlier, box.hi, space.hi)
    slabs = Interval(np.vstack([lo, np.where(own, box.hi, lo)]), np.vstack([np.where(own, box.lo, hi), hi]))
    return replace(system.space, boxes=slabs)
