"""The largest c for which a rate, dV/dt or LV, is <= 0 on the component of {V < c} around a minimum.

A search finds the lowest violation. Intervals then try to prove that there is none just below it; a point
that they turn up instead restarts the search.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from fpsolve._answer import Estimate
from fpsolve._intervals import algebra
from fpsolve._intervals.boxes import Region
from fpsolve._intervals.signs import FAILS, PROVED, SAMPLED, Finding, Status, nonpositive, sign_carrier
from fpsolve._lyapunov.invariance import Equations, invariant_points, only_solution, zero_sets
from fpsolve._lyapunov.minimum import Minimum
from fpsolve._lyapunov.radially_unbounded import is_radially_unbounded
from fpsolve._lyapunov.violations import Search, Violation

_RETREATS = (1e-3, 0.03, 0.3)  # shares of the way down to the minimum, by which a failed proof falls back


@dataclass(frozen=True)
class Level:
    estimate: Estimate
    status: Status
    proved_to: float  # -inf if nothing is proved
    violation: Violation | None

    def finding(self, minimum: Minimum, claim: str) -> Finding:
        """The claim, with the set on which it holds."""
        signed = zip(minimum.system.states, minimum.system.signs, strict=True)
        sides = ", ".join(f"{x} {'>' if sign > 0 else '<'} 0" for x, sign in signed if sign)
        sides = sides and f" with {sides}"
        if self.violation is None:
            return Finding(self.status, f"{claim} from everywhere{sides}")
        reason, point = self.violation.reason, self.violation.point
        if self.status == FAILS:
            return Finding(FAILS, f"right next to {minimum.describe()}, {reason}", point)
        in_part = self.status != PROVED and self.proved_to > -np.inf
        proved = f" (proved up to {self.proved_to:.6g})" * in_part
        extent = f"V < {self.estimate.value:.6g}{sides if minimum.on_face.any() else ''}{proved}"
        return Finding(self.status, f"{claim} from {extent}, where {reason}", point)


class LevelSearch:
    """With `invariant`, a path must also be unable to stay where the rate is zero, but at the minimum."""

    def __init__(self, minimum: Minimum, rate: sp.Expr, name: str, invariant: bool) -> None:
        self.minimum, self.rate, self.invariant = minimum, rate, invariant
        system = minimum.system
        self.exact = minimum.exact_point()
        self._searches = [Search(minimum, sign_carrier(rate, system.space), f"{name} turns positive")]
        if system.problem.walls:
            self._searches.append(Search(minimum, system.wall_depth, "a wall is met"))
        self._zero_sets: list[Equations] = []

    def largest(self, known: Sequence[Violation], tol: float) -> Level:
        minimum = self.minimum
        violations = [*known, *(v for search in self._searches for v in search.along_rays())]
        violations += self._searches[0].saddles()
        if self.invariant and all(v.level > minimum.level for v in violations):
            violations += self._invariant_points()
        for _ in range(8):  # after so many restarts the level is given as sampled, with a wide error
            level, missed = self._verify(_lowest(minimum, violations), tol)
            if not missed:
                break
            violations += missed
        return level

    def _invariant_points(self) -> list[Violation]:
        minimum, found = self.minimum, []
        for equations in zero_sets(minimum, self.rate):
            equations, points = invariant_points(minimum, equations, len(minimum.point))
            self._zero_sets.append(equations)
            for point in points:
                is_central = np.linalg.norm(minimum.coordinates(point)) < 1e-3
                level = minimum.level if is_central else float(minimum.V(point))
                found.append(Violation(level, point, "a path stays where dV/dt = 0"))
        return found

    def _verify(self, lowest: list[Violation], tol: float) -> tuple[Level, list[Violation]]:
        if not lowest:
            return self._verify_all()
        minimum, violation = self.minimum, lowest[0]
        depth, rounding = violation.level - minimum.level, 1e-13 * abs(violation.level)
        if depth <= 0:
            return Level(Estimate(minimum.level, rounding), FAILS, -np.inf, violation), []
        # The proof is for a level this much lower, which is the error. Intervals need some room.
        least = max(min(tol / 4, 1e-5) * min(depth, abs(violation.level)), 1e-9 * depth, rounding)
        gaps = [least, *(share * depth for share in _RETREATS if share * depth > least)]
        error, proved_to = least if violation.sharp else None, -np.inf
        for gap in gaps:
            level = violation.level - gap
            component = minimum.component(level, [each.point for each in lowest[:4]])
            if component is None and gap > least:
                continue
            # Without a cover nothing is proved, but the whole sublevel set can still be searched.
            proved, missed = self._check(component or minimum.sublevel_set(level), level)
            if missed:
                return Level(Estimate(violation.level, depth), SAMPLED, -np.inf, violation), missed
            if component is None:
                continue
            error, proved_to = error or gap, level if proved else -np.inf
            if proved or self.exact is None:
                break
        status = PROVED if proved_to == violation.level - least else SAMPLED
        return Level(Estimate(violation.level, error or depth), status, proved_to, violation), []

    def _verify_all(self) -> tuple[Level, list[Violation]]:
        minimum = self.minimum
        proved, missed = self._check(minimum.system.space, np.inf)
        growth = is_radially_unbounded(minimum.system, minimum.function, minimum.logs)
        if growth.point is not None and self.invariant and minimum.descends(growth.point[None])[0]:
            missed.append(Violation(float(minimum.V(growth.point)), growth.point, "V stops growing", False))
        status = PROVED if proved and growth.status == PROVED else SAMPLED
        estimate = Estimate(np.inf, np.inf if growth.status == FAILS else 0.0)
        return Level(estimate, status, np.inf if status == PROVED else -np.inf, None), missed

    def _check(self, region: Region, level: float) -> tuple[bool, list[Violation]]:
        """Whether the whole claim is proved on a region, and violations in it that the search missed."""
        minimum, proved = self.minimum, True
        if self.exact is None:
            # The minimum is an equilibrium only to rounding, so the sign is lost right next to it.
            rim = minimum.V(minimum.at(1e-4 * minimum.directions(16))).max()
            region = region.where(sp.Rational(float(rim)) - minimum.function)
        for search in self._searches:
            found = nonpositive(self.rate if search is self._searches[0] else search.sign, region, self.exact)
            if (point := found.point) is not None and minimum.descends(point[None])[0]:
                missed = Violation(min(float(minimum.V(point)), level), point, search.reason, sharp=False)
                return False, [missed, *search.lowered(point)]
            proved &= found.status == PROVED
        if not (proved and self.exact):
            return False, []
        return all(only_solution(equations, region, self.exact) for equations in self._zero_sets), []


def _lowest(minimum: Minimum, violations: Sequence[Violation]) -> list[Violation]:
    """Those that tie for the lowest level: first the ones that are located sharply, then the nearest."""
    depth = min((v.level - minimum.level for v in violations), default=0.0)
    tied = [v for v in violations if v.level - minimum.level <= depth + 1e-8 * abs(depth)]
    return sorted(tied, key=lambda v: (not v.sharp, np.linalg.norm(minimum.coordinates(v.point))))


def is_negative_definite(minimum: Minimum, rate: sp.Expr, level: float) -> Status:
    """Whether a rate that is <= 0 near the minimum is zero nowhere else near it."""
    exact = minimum.exact_point()
    rim = float(minimum.V(minimum.at(1e-2 * minimum.directions(16))).min())
    near, status = min(rim, (minimum.level + level) / 2), PROVED if algebra.is_tame(rate) else SAMPLED
    component = minimum.component(near)
    for equations in zero_sets(minimum, rate):
        if exact and component and only_solution(equations, component, exact):
            continue
        if (minimum.V(invariant_points(minimum, equations, 0)[1]) <= near).any():
            return FAILS
        status = SAMPLED
    return status
