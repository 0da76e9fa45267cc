"""The stationary laws μ on the faces, and the invasion rates λ_i(μ) = ∫ (b_i / x_i - D_ii / x_i²) dμ.

They are built up from the origin. A face has a law of its own if, for some weights p > 0, the sum of
p_i λ_i(μ) is positive for every μ on its boundary. A law attracts if λ_i(μ) < 0 for every absent species.
See Schreiber, Benaïm and Atchadé (2011), Persistence in fluctuating environments, J. Math. Biol. 62, and
Hening and Nguyen (2018), Coexistence and extinction for stochastic Kolmogorov systems, Ann. Appl. Probab. 28.
Their conditions at infinity are not checked; `reach` has heuristics in their place.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy
import sympy as sp

from fpsolve._answer import Estimate
from fpsolve._arrays import Array
from fpsolve._dynamics.flow.equilibria import Equilibrium, Sense, equilibria, faces
from fpsolve._dynamics.flow.orbits import Orbit, Undecided, follow
from fpsolve._dynamics.flow.roots import coincide
from fpsolve._dynamics.flow.system import Face, System
from fpsolve._dynamics.invasion import reach
from fpsolve._dynamics.invasion.averages import Solver, spread_average
from fpsolve._dynamics.invasion.face import Restriction, check_bounded


class Unrepelled(Undecided):
    """The boundary of a face does not repel, although no law on it attracts."""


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
    # A species that dies out under the laws, but grows without bound once it is large.
    escaping: int | None = None


class Laws:
    def __init__(self, system: System, equilibria: list[Equilibrium], solver: Solver, tol: float) -> None:
        self.system, self._equilibria, self._solver, self._tol = system, equilibria, solver, tol
        # Laws are told apart by identity, so each is made once.
        self.rate, self.on, self._flow = cache(self._rate), cache(self._on), cache(self._followed)

    def _is_noiseless(self, face: Face) -> bool:
        moving = self.system.moving(face)
        return self.system.noiseless(moving, self.system.absent(face)) == moving

    def _rate(self, law: Law, i: int) -> Estimate:
        """The mean growth rate of the logarithm of an absent species."""
        growth = self.system.without(self.system.growth[i], self.system.absent(law.present))
        if growth.is_number and not growth.is_extended_real:
            raise Undecided(f"the growth rate of {self.system.states[i]} has no limit as it becomes rare")
        if growth.is_number:
            check_bounded(self.system, i, self.system.absent(law.present))
        return self._average(law, growth)

    def _average(self, law: Law, f: sp.Expr) -> Estimate:
        system = self.system
        f = system.without(f, system.absent(law.present))
        if f.is_number and not f.is_extended_real:
            raise Undecided(f"a growth rate has no limit without {system.names(system.absent(law.present))}")
        if f.is_number:
            return Estimate(float(f), 2e-16 * abs(float(f)) if f.is_finite else 0.0)
        if law.orbit:
            return law.orbit.average(system, f)
        face = Restriction(system, system.absent(law.present))
        states = face.upstream(f)
        if any(map(face.can_die_out, states)):
            part = System(face.problem(states))
            if len(part.species) > len(set(states) & set(system.species)):
                return Laws(part, equilibria(part), self._solver, self._tol)._from_the_start(f)
        return spread_average(face, f, self._solver, self._tol)

    def _from_the_start(self, f: sp.Expr) -> Estimate:
        outcome = self.reached(tuple(i for i in self.system.species if self.system.start[i]))
        if len(outcome.laws) > 1 or not outcome.certain or outcome.escaping is not None:
            raise Undecided(f"{', '.join(self.system.states)} alone may end in one of several laws")
        return self._average(outcome.laws[0], f)

    def reached(self, face: Face) -> Outcome:
        """Where the start leads when only these species are present."""
        system = self.system
        if self._is_noiseless(face):
            return Outcome([self._flow(face)])
        laws = [law for part in faces(face) for law in self.on(part) if self._attracts(law, face)]
        if not laws:
            raise Unrepelled(self._why_none(face))
        if laws[0].present == face and not laws[0].orbit:
            return Outcome(laws)
        lost = [i for i in face if not any(i in law.present for law in laws)]
        for i in lost:
            for size, passable in reach.gates(system, (i, *laws[0].present), i):
                if (above := size < system.scales[i]) and system.moving(face) == [i]:
                    return Outcome([Law(face)])
                if above or passable:
                    state = system.states[i]
                    raise Undecided(f"{state} may be held above {size:.6g}, where its noise vanishes")
        certain = reach.noise_leads_there(system, face, lost) or self._drifts_to(laws, face)
        return Outcome(laws, certain, reach.escaping(system, face, lost) if lost else None)

    def _on(self, face: Face) -> list[Law]:
        """The laws under which exactly these species are present."""
        if reach.is_walled_off(self.system, self.system.absent(face)):
            return []
        laws = self._points(face)
        if self._is_noiseless(face):
            law = self._flow(face)
            is_new = law.present == face and not any(self._same_point(law, other) for other in laws)
            return [*laws, law] if is_new else laws
        return [*laws, Law(face)] if not any(law.stable for law in laws) and self._persists(face) else laws

    def _points(self, face: Face) -> list[Law]:
        species, moving = self.system.species, self.system.moving(face)
        if not moving:
            return [self._flow(face)]
        here = [e for e in self._equilibria if tuple(i for i in species if e.point[i]) == face]
        rates = [(e, e.rate(Sense.ALMOST_SURE, moving)) for e in here if e.at_rest]
        return [Law(face, Orbit(face, e.point), bool(r and r.value < -r.error)) for e, r in rates]

    def _followed(self, face: Face) -> Law:
        moving, origin = self.system.moving(face), np.zeros(len(self.system.symbols))
        orbit = follow(self.system, moving, self.system.absent(face)) if moving else Orbit((), origin)
        return Law(orbit.present, orbit)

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
        rates = np.clip(rows, -1e100, 1e100)  # a rate may be infinite
        if not (rates.max(axis=1) > 0).all():
            return False
        # A law under which nothing declines sets no condition, and its tiny rates would upset the solver.
        rates = rates[rates.min(axis=1) < 0]
        if not len(rates):
            return True
        rates = np.maximum(rates / rates.max(axis=1, keepdims=True), -1e14)  # HiGHS refuses 1e15
        found = scipy.optimize.linprog(np.ones(len(face)), -rates, -np.ones(len(rates)), bounds=(1, None))
        return bool(found.success)

    def _least_rate(self, law: Law, i: int) -> float:
        return 0.0 if i in law.present else self.rate(law, i).value - self.rate(law, i).error

    def _why_none(self, face: Face) -> str:
        for law in self._boundary(face):
            for i, state in ((i, self.system.states[i]) for i in face if i not in law.present):
                if abs(self.rate(law, i).value) <= self.rate(law, i).error:
                    return f"the growth rate of {state} when rare is zero, to within its error"
        return "no law attracts, yet the boundary does not repel: paths may cycle ever closer to it"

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
        a, b = law.point, other.point
        return a is not None and b is not None and bool(coincide(self.system, a, b))
