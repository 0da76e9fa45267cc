"""The invariant set of La Salle's theorem: can a path stay where dV/dt = 0, but at the minimum of V?

Such a path keeps some equations h = 0 true, and so also dh/dt = 0, d2h/dt2 = 0 and so on. The test is
passed where those have no common solution. Newton's method from random seeds looks for one, and intervals
try to prove that there is none. The seeds' number and spread trade time against a miss.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from fpsolve._arrays import TINY, Array, Mask
from fpsolve._dynamics.flow.equilibria import faces
from fpsolve._dynamics.flow.roots import roots
from fpsolve._intervals import algebra
from fpsolve._intervals.boxes import Region, Test, unsettled
from fpsolve._intervals.enclosure import enclose, exact_box, slopes
from fpsolve._intervals.interval import Interval
from fpsolve._lyapunov.minimum import NEAREST, Minimum

Equations = list[sp.Expr]


def zero_sets(minimum: Minimum, rate: sp.Expr) -> list[Equations]:
    """Systems of equations whose solutions make up the set where a rate that is <= 0 is zero."""
    if algebra.factors(rate)[0][0] == 0:
        return [[]]
    powers = _vanishing_factors(minimum, rate)
    systems = [[g] for g, power in powers if power % 2 == 0]
    if odd := [g for g, power in powers if power % 2]:
        # There a zero is a maximum: of the whole space, or of a face that the minimum lies on.
        peak, symbols = sp.Mul(*odd), minimum.system.symbols
        for face in faces(tuple(np.flatnonzero(minimum.on_face).tolist())):
            flat = [symbols[i] if i in face else g for i, g in enumerate(minimum.system.gradient(peak))]
            systems.append([h for g in (peak, *flat) if (h := _simplest(minimum, g)) != 0])
    return systems


def _vanishing_factors(minimum: Minimum, f: sp.Expr) -> list[tuple[sp.Expr, int]]:
    system = minimum.system
    never = [x for x, is_log in zip(system.symbols, minimum.logs, strict=True) if is_log]
    found = []
    for g, power in algebra.factors(f)[1:]:
        if isinstance(g, sp.Abs):
            g, power = g.args[0], 2 * power
        span = enclose([g], system.symbols, system.space.hull)
        if power > 0 and g not in never and not span.excludes_zero[0]:
            found.append((g, power))
    return found


def _simplest(minimum: Minimum, f: sp.Expr) -> sp.Expr:
    """A formula with the same zeros."""
    is_zero = algebra.factors(f)[0][0] == 0
    return sp.S.Zero if is_zero else sp.Mul(*(g for g, _ in _vanishing_factors(minimum, f)))


def invariant_points(minimum: Minimum, equations: Equations, derivatives: int) -> tuple[Equations, Array]:
    """The equations with as many time derivatives as help, and their lowest solutions around the minimum."""
    newest = equations
    for order in range(derivatives + 1):
        points = _solutions(minimum, equations)
        if not len(points) or order == derivatives:
            break
        newest = [_simplest(minimum, minimum.system.along_flow(h)) for h in newest if algebra.is_tame(h)]
        if not (newest := [h for h in dict.fromkeys(newest) if h != 0 and h not in equations]):
            break
        equations = equations + newest
    return equations, _lowered(minimum, equations, points)


def _solutions(minimum: Minimum, equations: Equations, seeds: Array | None = None) -> Array:
    if seeds is None:
        n = len(minimum.point)
        sizes = np.geomspace(1e-4, 30, 120 * min(n, 3))[:, None]
        random = np.random.default_rng(0)
        seeds = minimum.at(sizes * random.normal(size=(len(sizes), n)))
        seeds[minimum.on_face & (random.random(seeds.shape) < 0.4)] = 0.0
    points = roots(minimum.system, equations, seeds)
    points = points[np.linalg.norm(minimum.coordinates(points), axis=1) > NEAREST]
    points = points[np.argsort(minimum.V(points))][:60]
    return points[minimum.descends(points)]


def _lowered(minimum: Minimum, equations: Equations, points: Array) -> Array:
    """Where the solutions form a curve or a surface, slide down it."""
    random, spread = np.random.default_rng(0), 0.5
    while len(points) > 1 and spread > 1e-4 and np.linalg.norm(s := minimum.coordinates(points[0])) > 1e-3:
        seeds = minimum.at(s + spread * np.linalg.norm(s) * random.normal(size=(24, len(s))))
        seeds[:, minimum.on_face & (points[0] == 0)] = 0.0
        lower = _solutions(minimum, equations, seeds)
        before = minimum.V(points[0]) - minimum.level
        after = minimum.V(lower[0]) - minimum.level if len(lower) else np.inf
        if after < before:
            points = np.vstack([lower[:1], points])
        if not after < (1 - spread**2 / 4) * before:
            spread /= 3
    return points[:1]


def only_solution(equations: Equations, region: Region, point: Sequence[sp.Expr]) -> bool:
    """Whether intervals show that no point of the region but the minimum solves the equations."""
    if not equations:
        return False
    near = _one_to_one([h for h in equations if algebra.vanishes([h], region.symbols, point)], region, point)

    def settle(boxes: Interval) -> Mask:
        done = enclose(equations, region.symbols, boxes).excludes_zero.any(axis=1)
        done[~done] = near(boxes[~done])
        return done

    return not len(unsettled(region, settle, equations, budget=60_000).lo)


def _one_to_one(equations: Equations, region: Region, point: Sequence[sp.Expr]) -> Test:
    """h(x) = J (x - point) for a J in the range of the Jacobian, so full rank leaves no other zero."""
    n, centre = len(point), exact_box(point)
    entries = [slope for h in equations for slope in slopes(h, region.symbols)]
    units = Interval.point(region.scales)

    def jacobians(boxes: Interval) -> Interval:
        return enclose(entries, region.symbols, boxes.hull(centre)).reshape(-1, len(equations), n) * units

    with np.errstate(all="ignore"):
        central = jacobians(centre)[0] if len(equations) >= n else Interval.point([np.nan])
        # A row of rounding errors would be scaled up like any other.
        there = central.middle * central.excludes_zero
    if not np.isfinite(there).all():
        return lambda boxes: np.zeros(len(boxes.lo), dtype=bool)
    # Linear equations hold their rank on any box, so they count for more.
    linear = [all(slope.is_number for slope in entries[k * n : (k + 1) * n]) for k in range(len(equations))]
    rank = np.linalg.matrix_rank(there[linear]) if any(linear) else 0  # older NumPy refuses no rows
    rows = np.array(linear) | (rank < n)
    weights = rows / (np.linalg.norm(there, axis=1) + TINY) * there.any(axis=1)
    inverse = Interval.point(np.linalg.pinv(there * weights[:, None]) * weights)

    def test(boxes: Interval) -> Mask:
        # |C J - I| < 1 for some C gives J full rank. The margin covers the rounding of the norm.
        j = jacobians(boxes)
        product = (inverse[:, None, :] * Interval(j.lo.mT, j.hi.mT)[:, None]).total()
        return (product - Interval.point(np.eye(n))).magnitude.sum(axis=2).max(axis=1) < 0.999

    return test
