"""Gard's bounds on how, and how soon, a path leaves a bounded domain.

Let least <= V <= most on the domain, and LV >= c > 0. Dynkin's formula, E V(exit point) >= V(start) + c E T,
gives E T <= (most - V(start)) / c, and for an exit on which V = least

    P(exit) <= (most - V(start) - c E T) / (most - least).

For LV <= -c, the same holds for -V. See Gard (2000), Transient effects of stochastic multi-population models,
Electron. J. Diff. Eqns., Conf. 05, 81-90, Theorem 1.

Three suprema enter a bound, and each gets a tenth of the tolerance. A search that only asks yes or no has a
smaller budget of boxes. One that runs out weakens a status or a bound, and leaves it true.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import sympy as sp

from fpsolve._answer import Estimate
from fpsolve._arrays import ROUNDING, Mask
from fpsolve._dynamics.flow.system import System
from fpsolve._intervals import algebra
from fpsolve._intervals.boxes import Region, Supremum, supremum, unsettled
from fpsolve._intervals.cover import MOST_STATES, cover
from fpsolve._intervals.enclosure import enclose, exact_box, is_smooth
from fpsolve._intervals.interval import Interval
from fpsolve._intervals.signs import FAILS, PROVED, SAMPLED, Finding
from fpsolve._model.quantities import QuantityOfInterest
from fpsolve._model.symbolic.calculus import derivative


@dataclass(frozen=True)
class BestConstant(QuantityOfInterest):
    function: str

    @property
    def name(self) -> str:
        return f"best_constant[{self.function}]"


@dataclass(frozen=True)
class Bound(QuantityOfInterest):
    """On the probability of an exit, or without one on the mean time."""

    function: str
    exit: str = ""

    @property
    def name(self) -> str:
        v, way = self.function, self.exit
        return f"probability_bound[{v},{way}]" if way else f"time_bound[{v}]"


@dataclass
class Bounds:
    """What one function gives. Each bound errs on the safe side by at most its error."""

    hypotheses: dict[str, Finding]
    constant: Estimate | None = None
    time: Estimate | None = None
    # For each exit: most - V(start) and most - least.
    exits: dict[str, tuple[Estimate, Estimate]] = field(default_factory=dict)

    def probability(self, name: str, time: Estimate | None) -> Estimate:
        """The bound for an exit, which the mean exit time sharpens where that is known."""
        assert self.constant
        time = time or Estimate(0.0, 0.0)
        (room, span), c = self.exits[name], self.constant
        high = (room.value - c.value * max(time.value - time.error, 0.0)) / span.value
        low = room.value - room.error - (c.value + c.error) * (time.value + time.error)
        return Estimate(high, abs(high - low / (span.value + span.error)))


def boundary_functions(system: System) -> list[sp.Expr]:
    """The functions whose level sets bound the domain, as the exits have them."""
    sides = (side for when in system.problem.exits.values() if when.is_Relational for side in when.args)
    return list(dict.fromkeys(side for side in sides if side.has(*system.symbols)))


def domain(system: System) -> tuple[Region | None, dict[str, Finding]]:
    """A cover of the domain, and the hypotheses that concern it alone."""
    name = "the domain is bounded, with exits all round"
    if len(system.symbols) > MOST_STATES:
        return None, {name: Finding(FAILS, f"it can be checked for at most {MOST_STATES} states")}
    conditions = system.problem.exits.values()
    limits = tuple(clause for condition in conditions for clause in system.clauses(condition))
    # Demographic noise takes a state to zero, and only an exit there ends the path.
    species, space = np.isin(range(len(system.symbols)), system.species), system.space.boxes
    space = Interval(np.where(species, space.lo, -np.inf), np.where(species, space.hi, np.inf))
    whole = _clipped(replace(system.space, boxes=space, limits=limits))
    region = cover(whole, system.start, species & (system.start != 0))
    if region is None:
        return None, {name: Finding(FAILS, "it runs to infinity, to where a species is zero, or to a wall")}
    wall = supremum(system.wall_depth, region, goal=0.0, budget=20_000)
    if wall.ceiling > 0:
        return None, {name: Finding(FAILS, "a wall reflects paths", wall.point if wall.reached > 0 else None)}
    return region, {name: Finding(PROVED), "the noise acts in every direction": _elliptic(system, region)}


def _clipped(region: Region) -> Region:
    """An exit such as x <= 0 becomes a side of the box, so that no formula is evaluated beyond it."""
    lo, hi = region.hull.lo.copy(), region.hull.hi.copy()
    for g in (limit[0] for limit in region.limits if len(limit) == 1 and is_smooth(limit[0])):
        for i, x in enumerate(region.symbols):
            if g.free_symbols == {x} and (slope := derivative(g, x)).is_number and slope != 0:
                side = exact_box([-g.xreplace({x: sp.S.Zero}) / slope])
                if slope > 0:
                    hi[i] = min(hi[i], side.hi[0])
                else:
                    lo[i] = max(lo[i], side.lo[0])
    return replace(region, boxes=Interval(lo[None], hi[None]))


def _elliptic(system: System, region: Region) -> Finding:
    determinant = system.covariance.det(method="berkowitz")
    found = supremum(-algebra.factored(determinant), region, tol=0.9, budget=20_000)  # only the sign
    if found.ceiling < 0:
        return Finding(PROVED)
    typical = abs(float(system.value(sp.prod(system.covariance.diagonal()), system.start)))
    if found.reached < -1e-6 * typical:
        return Finding(SAMPLED)
    return Finding(FAILS, "it only serves to make an exit certain, as one sign of LV does too", found.point)


def bounds(system: System, region: Region, function: sp.Expr, tol: float) -> Bounds:
    smooth = _differentiable(system, region, function)
    found = Bounds({"V is twice differentiable": smooth})
    if smooth.status == FAILS:
        return found
    rate = algebra.shortest(system.generator(function))
    if turned := bool(system.value(rate, system.start) < 0):
        function, rate = -function, -rate
    if c := _constant_by_levels(region, -function if turned else function, rate, tol):
        sign = _one_sign(c, turned)
    else:
        c, sign = _best_constant(system, region, rate, turned, tol)
    found.constant, found.hypotheses["LV has one sign"] = c, sign
    if c is None:
        return found
    most, least = _greatest(function, region, tol), _greatest(-function, region, tol)
    start = float(system.value(function, system.start))
    room = Estimate(most.value - start + ROUNDING * abs(start), most.error + 2 * ROUNDING * abs(start))
    longest = room.value / c.value
    found.time = Estimate(longest, longest - (room.value - room.error) / (c.value + c.error))
    allowed = -least.value + least.error + tol / 10 * (most.value + least.value)
    for name, condition in system.problem.exits.items():
        if (level := _level_of(system, region, condition, function, allowed)) is not None:
            found.exits[name] = room, Estimate(most.value - level, abs(level + least.value) + most.error)
    exits = Finding(PROVED if found.exits else FAILS, ", ".join(found.exits) or "only the time is bounded")
    found.hypotheses[f"an exit is the level set where V is {'greatest' if turned else 'least'}"] = exits
    return found


def _constant_by_levels(region: Region, function: sp.Expr, rate: sp.Expr, tol: float) -> Estimate | None:
    """The best c for a rate that depends on V alone. Boxes would have to line a whole level set."""
    level = sp.Dummy(real=True)
    if len(region.symbols) == 1 or (reduced := rate.subs(function, level)).free_symbols != {level}:
        return None
    most, least = _greatest(function, region, tol), _greatest(-function, region, tol)

    def lowest(inward: int) -> Supremum:
        ends = np.array([[[inward * least.error - least.value]], [[most.value - inward * most.error]]])
        return supremum(-reduced, Region((level,), Interval(*ends), np.ones(1)), tol=tol / 10)

    ceiling = lowest(0).ceiling
    return Estimate(-ceiling, ceiling - lowest(1).reached) if ceiling < 0 else None


def _one_sign(c: Estimate, turned: bool) -> Finding:
    return Finding(PROVED, f"LV {'≤ -c' if turned else '≥ c'}, with c = {c.value:.6g}")


def _best_constant(
    system: System, region: Region, rate: sp.Expr, turned: bool, tol: float
) -> tuple[Estimate | None, Finding]:
    """The largest c for which rate >= c is proved. `turned` says that the rate is -LV."""
    if rate == 0:
        return None, Finding(FAILS, "there is no bound: LV is 0 everywhere")
    lowest = supremum(-rate, region, goal=0.0, budget=30_000)
    if lowest.reached <= 0:
        lowest = supremum(-rate, region, tol=tol / 10)
    if lowest.ceiling < 0:
        c = Estimate(-lowest.ceiling, lowest.ceiling - lowest.reached)
        return c, _one_sign(c, turned)
    at_start = float(system.value(rate, system.start))
    if lowest.reached < -1e-3 * at_start:
        return None, Finding(SAMPLED, "no c > 0 could be proved, so there is no bound")
    first, then = (sign * (-1 if turned else 1) + 0.0 for sign in (at_start, -lowest.reached))
    text = f"there is no bound: LV is {first:.3g} at the start and {then:.3g}"
    return None, Finding(FAILS, text, lowest.point)


def _differentiable(system: System, region: Region, function: sp.Expr) -> Finding:
    """Finite on the closed domain, and with finite second derivatives inside it."""
    if not is_smooth(function):
        return Finding(FAILS, "it has a kink or a jump")
    curvature = [entry for slope in system.gradient(function) for entry in system.gradient(slope)]

    def finite(boxes: Interval) -> Mask:
        return np.isfinite(enclose([function, *curvature], region.symbols, boxes).magnitude).all(axis=1)

    rest = unsettled(region, finite, [function], budget=20_000)
    bad = region.holds(rest) | ~np.isfinite(enclose([function], region.symbols, rest).magnitude[:, 0])
    if bad.any():
        return Finding(FAILS, "it or a derivative is not finite", region.centres(rest)[bad.argmax()])
    return Finding(PROVED if not len(rest.lo) or len(region.symbols) == 1 else SAMPLED)


def _value_where_zero(f: sp.Expr, g: sp.Expr, region: Region) -> tuple[float, bool] | None:
    """If f = value + k g for a number k: the value, rounded up, and whether k is positive."""
    x = next((x for x in region.symbols if derivative(g, x) != 0), None)
    if x is None or not algebra.is_tame(f) or not algebra.is_tame(g):
        return None
    k = algebra.factored(derivative(f, x) / derivative(g, x))
    if not k.is_number or not (value := sp.expand(f - k * g)).is_number:
        return None
    return float(exact_box([value]).hi[0]), bool(k > 0)


def _greatest(f: sp.Expr, region: Region, tol: float) -> Estimate:
    """A ceiling of f on the region, and how far above the supremum it may be."""
    levels = [_value_where_zero(f, limit[0], region) for limit in region.limits if len(limit) == 1]
    ceiling = min((level[0] for level in levels if level and level[1]), default=np.inf)
    # A limit that is a level set of f gives the supremum, unless the other limits keep the domain off it.
    if ceiling < np.inf and ceiling <= supremum(f, region, tol=1e-3, budget=30_000).ceiling:
        return Estimate(ceiling, 0.0)
    found = supremum(f, region, tol=tol / 10)
    return Estimate(found.ceiling, found.ceiling - found.reached)


def _level_of(
    system: System, region: Region, condition: sp.Basic, f: sp.Expr, allowed: float
) -> float | None:
    """A ceiling of f on an exit, if there is one below `allowed`."""
    ceilings = []
    for clause in system.clauses(condition):
        known = [level[0] for g in clause if (level := _value_where_zero(f, g, region))]
        side = region.where(*(-g for g in clause))
        ceilings.append(min(known) if known else supremum(f, side, goal=allowed, budget=30_000).ceiling)
    return max(ceilings) if ceilings and -np.inf < max(ceilings) <= allowed else None
