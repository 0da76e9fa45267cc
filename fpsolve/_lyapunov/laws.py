"""The stationary laws on the faces where some species are absent, and the growth rates against them.

Built up from the origin, as in the theory of stochastic persistence: a face has a law of its own if some
weighted sum of its species' growth rates is positive under every law on its boundary. A law attracts if
every absent species declines under it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from fpsolve._answer import Array, Estimate
from fpsolve._lyapunov.averages import Solver, spread_average
from fpsolve._lyapunov.equilibria import Equilibrium, faces
from fpsolve._lyapunov.flow import Orbit, Undecided, follow
from fpsolve._lyapunov.roots import coincide, scattered
from fpsolve._lyapunov.system import Face, System


@dataclass(frozen=True, eq=False)
class Law:
    """An ergodic law: on a point or a noiseless orbit, or else spread out by the noise."""

    present: Face
    orbit: Orbit | None = None
    stable: bool = True  # within its face

    @property
    def point(self) -> Array | None:
        return self.orbit.point if self.orbit else None


@dataclass(frozen=True)
class Outcome:
    """The laws that paths from the start may end in."""

    laws: list[Law]
    # False if the noise acts in too few directions to be sure that it carries the start to them.
    certain: bool = True


class Laws:
    def __init__(self, system: System, equilibria: list[Equilibrium], solver: Solver, tol: float) -> None:
        self.system, self._equilibria, self._solver, self._tol = system, equilibria, solver, tol
        self.rates: dict[tuple[Law, int], Estimate] = {}
        self._on: dict[Face, list[Law]] = {}
        self._flows: dict[Face, Law] = {}

    def _absent(self, face: Face) -> list[int]:
        return [i for i in self.system.species if i not in face]

    def _moving(self, face: Face) -> list[int]:
        return [i for i in range(len(self.system.symbols)) if i in face or i not in self.system.species]

    def _is_noiseless(self, face: Face) -> bool:
        variances = (self.system.covariance[i, i] for i in self._moving(face))
        return all(self.system.without(variance, self._absent(face)) == 0 for variance in variances)

    def rate(self, law: Law, i: int) -> Estimate:
        """The mean growth rate of the logarithm of an absent species."""
        if (law, i) not in self.rates:
            system, absent = self.system, self._absent(law.present)
            growth = system.without(system.growth[i], absent)
            if growth.is_number and growth.is_extended_real:
                value = float(growth)
                rate = Estimate(value, 2e-16 * abs(value) if np.isfinite(value) else 0.0)
            elif growth.is_number:
                raise Undecided(f"the growth rate of {system.states[i]} has no limit as it becomes rare")
            elif law.orbit:
                rate = law.orbit.average(system, growth)
            else:
                rate = spread_average(system, absent, growth, self._solver, self._tol)
            self.rates[law, i] = rate
        return self.rates[law, i]

    def reached(self, face: Face) -> Outcome:
        """Where the start leads when only these species are present."""
        if self._is_noiseless(face):
            return Outcome([self._flow(face)])
        laws = [law for part in faces(face) for law in self.on(part) if self._attracts(law, face)]
        if not laws:
            raise Undecided(self._why_none(face))
        spread = laws[0].present == face and not laws[0].orbit
        return Outcome(laws, spread or self._is_elliptic(face) or self._drifts_to(laws, face))

    def on(self, face: Face) -> list[Law]:
        """The laws under which exactly these species are present."""
        if face not in self._on:
            laws = self._points(face)
            if self._is_noiseless(face):
                law = self._flow(face)
                if law.present == face and not any(self._same_point(law, other) for other in laws):
                    laws.append(law)
            elif not any(law.stable for law in laws) and self._persists(face):
                laws.append(Law(face))
            self._on[face] = laws
        return self._on[face]

    def _points(self, face: Face) -> list[Law]:
        species, moving = self.system.species, self._moving(face)
        if not moving:
            return [self._flow(face)]
        here = [e for e in self._equilibria if tuple(i for i in species if e.point[i]) == face]
        rates = [(e, e.rate("almost_sure", moving)) for e in here if e.at_rest]
        return [Law(face, Orbit(face, e.point), bool(r and r.value < -r.error)) for e, r in rates]

    def _flow(self, face: Face) -> Law:
        if face not in self._flows:
            moving = self._moving(face)
            if moving:
                orbit = follow(self.system, moving, self._absent(face))
            else:
                orbit = Orbit((), np.zeros(len(self.system.symbols)))
            self._flows[face] = Law(orbit.present, orbit)
        return self._flows[face]

    def _attracts(self, law: Law, face: Face) -> bool:
        rates = (self.rate(law, i) for i in face if i not in law.present)
        return law.stable and all(rate.value < -rate.error for rate in rates)

    def _boundary(self, face: Face) -> list[Law]:
        return [law for part in faces(face) if part != face for law in self.on(part)]

    def _persists(self, face: Face) -> bool:
        """Whether some positive weights make the weighted growth rate positive under every boundary law."""
        rows = [[self._least_rate(law, i) for i in face] for law in self._boundary(face)]
        if not rows:
            return True
        rates = np.clip(rows, -1e100, 1e100)
        if not (rates.max(axis=1) > 0).all():
            return False
        # A law under which nothing declines sets no condition, and its tiny rates would upset the solver.
        rates = rates[rates.min(axis=1) < 0]
        if not len(rates):
            return True
        rates = np.maximum(rates / rates.max(axis=1, keepdims=True), -1e14)
        return bool(linprog(np.ones(len(face)), -rates, -np.ones(len(rates)), bounds=(1, None)).success)

    def _least_rate(self, law: Law, i: int) -> float:
        return 0.0 if i in law.present else self.rate(law, i).value - self.rate(law, i).error

    def _why_none(self, face: Face) -> str:
        for law in self._boundary(face):
            for i in face:
                if i not in law.present and abs(self.rate(law, i).value) <= self.rate(law, i).error:
                    return (
                        f"the growth rate of {self.system.states[i]} when rare is zero, to within its error"
                    )
        return "no law attracts, yet the boundary does not repel: paths may cycle ever closer to it"

    def _is_elliptic(self, face: Face) -> bool:
        """Whether the noise moves the states every way, at some point at least."""
        moving, points = self._moving(face), scattered(self.system, 8)
        points[:, self._absent(face)] = 0
        values = self.system.function(self.system.covariance.extract(moving, moving))(points)
        matrices = np.nan_to_num(values).reshape(len(points), len(moving), -1)
        return bool((np.linalg.det(matrices) > 1e-10 * np.einsum("kii->ki", matrices).prod(axis=1)).any())

    def _drifts_to(self, laws: Sequence[Law], face: Face) -> bool:
        """Whether the drift alone takes the start to the only one of the laws."""
        try:
            end = self._flow(face)
        except Undecided:
            return False
        if len(laws) > 1 or end.present != laws[0].present:
            return False
        return laws[0].point is None or self._same_point(end, laws[0])

    def _same_point(self, law: Law, other: Law) -> bool:
        if law.point is None or other.point is None:
            return False
        return bool(coincide(self.system, law.point, other.point))
