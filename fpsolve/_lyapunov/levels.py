"""The largest level set around a minimum on which a rate, dV/dt or LV, is <= 0.

A search finds the lowest obstacle. Intervals then try to prove that there is none just below it; a point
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
from fpsolve._intervals.signs import FAILS, PROVED, SAMPLED, Finding, nonpositive, sign_carrier, weakest
from fpsolve._lyapunov import invariance
from fpsolve._lyapunov.growth import is_proper
from fpsolve._lyapunov.obstacles import Obstacle, Search
from fpsolve._lyapunov.well import Well

_RETREATS = (1e-3, 0.03, 0.3)  # shares of the well's depth, to which a proof falls back


@dataclass(frozen=True)
class Level:
    estimate: Estimate
    status: str
    proved_to: float  # -inf if nothing is proved
    obstacle: Obstacle | None


class LevelSearch:
    """With `invariant`, a path must also be unable to stay where the rate is zero, except at the bottom."""

    def __init__(self, well: Well, rate: sp.Expr, name: str, invariant: bool) -> None:
        self.well, self.rate, self.invariant = well, rate, invariant
        system = well.system
        self.exact = well.exact_bottom()
        self._searches = [Search(well, sign_carrier(rate, system.space), f"{name} turns positive")]
        if system.problem.walls:
            self._searches.append(Search(well, system.wall_depth, "a wall is met"))
        self._zero_sets: list[invariance.Equations] = []

    def largest(self, known: Sequence[Obstacle], tol: float) -> Level:
        well = self.well
        obstacles = [*known, *(o for search in self._searches for o in search.along_rays())]
        obstacles += self._searches[0].passes()
        if self.invariant and all(o.level > well.floor for o in obstacles):
            obstacles += self._lingering()
        for _ in range(8):
            level, missed = self._verify(_lowest(well, obstacles), tol)
            if not missed:
                break
            obstacles += missed
        return level

    def _lingering(self) -> list[Obstacle]:
        well, found = self.well, []
        for equations in invariance.zero_sets(well, self.rate):
            equations, points = invariance.lingering(well, equations, len(well.bottom))
            self._zero_sets.append(equations)
            for point in points:
                at_bottom = np.linalg.norm(well.coordinates(point)) < 1e-3
                level = well.floor if at_bottom else float(well.height(point))
                found.append(Obstacle(level, point, "a path stays where dV/dt = 0"))
        return found

    def _verify(self, lowest: list[Obstacle], tol: float) -> tuple[Level, list[Obstacle]]:
        if not lowest:
            return self._verify_all()
        well, obstacle = self.well, lowest[0]
        depth, rounding = obstacle.level - well.floor, 1e-13 * abs(obstacle.level)
        if depth <= 0:
            return Level(Estimate(well.floor, rounding), FAILS, -np.inf, obstacle), []
        least = max(min(tol / 4, 1e-5) * min(depth, abs(obstacle.level)), 1e-9 * depth, rounding)
        gaps = [least, *(share * depth for share in _RETREATS if share * depth > least)]
        error, proved_to = least if obstacle.sharp else None, -np.inf
        for gap in gaps:
            piece = well.piece(obstacle.level - gap, [o.point for o in lowest[:4]])
            if piece is None and gap > least:
                continue
            # Without a cover nothing is proved, but the whole level set can still be searched.
            status, missed = self._check(piece or well.below(obstacle.level - gap), obstacle.level - gap)
            if missed:
                return Level(Estimate(obstacle.level, depth), SAMPLED, -np.inf, obstacle), missed
            if piece is None:
                continue
            error = error or gap
            if status == PROVED:
                proved_to = obstacle.level - gap
            if status == PROVED or self.exact is None:
                break
        status = PROVED if proved_to == obstacle.level - least else SAMPLED
        return Level(Estimate(obstacle.level, error or depth), status, proved_to, obstacle), []

    def _verify_all(self) -> tuple[Level, list[Obstacle]]:
        well = self.well
        status, missed = self._check(well.system.space, np.inf)
        growth = is_proper(well.system, well.function, well.logs)
        if growth.point is not None and self.invariant and well.joins(growth.point[None])[0]:
            missed.append(Obstacle(float(well.height(growth.point)), growth.point, "V stops growing", False))
        status = PROVED if weakest([status, growth.status]) == PROVED else SAMPLED
        estimate = Estimate(np.inf, np.inf if growth.status == FAILS else 0.0)
        return Level(estimate, status, np.inf if status == PROVED else -np.inf, None), missed

    def _check(self, region: Region, level: float) -> tuple[str, list[Obstacle]]:
        """The status of the whole claim on a region, and obstacles in it that the search missed."""
        well, statuses = self.well, [PROVED if self.exact else SAMPLED]
        if self.exact is None:
            # The bottom is an equilibrium only to rounding, so the sign is lost right next to it.
            rim = well.height(well.at(1e-4 * well.directions(16))).max()
            region = region.where(sp.Rational(float(rim)) - well.function)
        for search in self._searches:
            finding = nonpositive(
                self.rate if search is self._searches[0] else search.sign, region, self.exact
            )
            if missed := self._missed(search, finding, level):
                return FAILS, missed
            statuses.append(finding.status)
        if self.exact and weakest(statuses) == PROVED:
            alone = all(invariance.only_solution(e, region, self.exact) for e in self._zero_sets)
            return PROVED if alone else SAMPLED, []
        return SAMPLED, []

    def _missed(self, search: Search, finding: Finding, level: float) -> list[Obstacle]:
        point = finding.point
        if point is None or not self.well.joins(point[None])[0]:
            return []
        height = min(float(self.well.height(point)), level)
        return [Obstacle(height, point, search.reason, sharp=False), *search.below(point)]


def _lowest(well: Well, obstacles: Sequence[Obstacle]) -> list[Obstacle]:
    """Those that tie for the lowest level: first the ones that are located sharply, then the nearest."""
    depth = min((o.level - well.floor for o in obstacles), default=0.0)
    tied = [o for o in obstacles if o.level - well.floor <= depth + 1e-8 * abs(depth)]
    return sorted(tied, key=lambda o: (not o.sharp, np.linalg.norm(well.coordinates(o.point))))


def is_strict(well: Well, rate: sp.Expr, level: float) -> str:
    """Whether a rate that is <= 0 near the bottom is zero nowhere else near it."""
    exact = well.exact_bottom()
    rim = float(well.height(well.at(1e-2 * well.directions(16))).min())
    near, statuses = min(rim, (well.floor + level) / 2), [PROVED if algebra.is_tame(rate) else SAMPLED]
    piece = well.piece(near)
    for equations in invariance.zero_sets(well, rate):
        if exact and piece and invariance.only_solution(equations, piece, exact):
            continue
        points = invariance.lingering(well, equations, 0)[1]
        statuses.append(FAILS if (well.height(points) <= near).any() else SAMPLED)
    return weakest(statuses)
