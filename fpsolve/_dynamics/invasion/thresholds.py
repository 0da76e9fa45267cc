"""The values of a parameter q at which an invasion rate, or an equilibrium's growth rate, changes sign.

Each root of λ(q) = 0 is bracketed on a grid, and found by Brent's method (Brent 1973, Algorithms for
Minimization without Derivatives).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq

from fpsolve._answer import Estimate
from fpsolve._arrays import Array
from fpsolve._dynamics.flow.equilibria import Equilibrium, Sense, equilibria
from fpsolve._dynamics.flow.orbits import Undecided
from fpsolve._dynamics.flow.system import System
from fpsolve._dynamics.invasion.averages import Solver
from fpsolve._dynamics.invasion.rates import Invasions, invasions
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import QuantityOfInterest

_POINTS = 13  # more would part closer roots, but each may take several solves


@dataclass(frozen=True)
class Threshold(QuantityOfInterest):
    sense: Sense | None  # None for an invasion rate
    subject: str  # a species, or an equilibrium's label
    number: int  # among those of the same rate, from the lowest

    @property
    def name(self) -> str:
        kind = f"{self.sense}_threshold" if self.sense else "threshold"
        return f"{kind}[{self.subject}]" + f"#{self.number}" * (self.number > 1)


@dataclass(frozen=True)
class Crossing:
    threshold: Threshold
    estimate: Estimate
    below: str  # the verdicts on either side
    above: str


class Scan:
    """Rates on a grid of values. Two changes of sign between neighbouring values go unseen."""

    def __init__(
        self, problem: Problem, name: str, ends: tuple[float, float], solver: Solver, tol: float
    ) -> None:
        self.tol = tol
        self.values = (np.geomspace if 0 < 100 * ends[0] <= ends[1] else np.linspace)(*ends, _POINTS)

        @cache
        def linearised(value: float) -> tuple[System, list[Equilibrium]]:
            system = System(problem.replace(**{name: float(value)}))
            return system, equilibria(system)

        @cache
        def invaded(value: float, verdict: bool = False) -> Invasions:
            return invasions(*linearised(value), solver, tol, verdict=verdict)

        self._linearised, self._invaded = linearised, invaded

    def _rate(self, sense: Sense | None, subject: str, value: float) -> Estimate | None:
        if sense is None:
            return self._invaded(value).rates.get(subject)
        return next((e.rate(sense) for e in self._linearised(value)[1] if e.label == subject), None)

    def curve(self, species: str) -> Array:
        """An invasion rate on the grid; NaN where there is none."""
        rates = [self._rate(None, species, value) for value in self.values]
        return np.array([rate.value if rate else np.nan for rate in rates])

    def thresholds(self) -> list[Crossing]:
        invaders = [(None, state) for value in self.values for state in self._invaded(value).rates]
        points = [(s, e.label) for value in self.values for e in self._linearised(value)[1] for s in Sense]
        found = [one for subject in dict.fromkeys([*invaders, *points]) for one in self._crossings(*subject)]
        return sorted(found, key=lambda crossing: crossing.estimate.value)

    def _crossings(self, sense: Sense | None, subject: str) -> list[Crossing]:
        rates = [(value, self._rate(sense, subject, value)) for value in self.values]
        signed = [(value, rate.value) for value, rate in rates if rate and abs(rate.value) > rate.error]
        found: list[Crossing] = []
        for (lo, before), (hi, after) in pairwise(signed):
            if (before > 0) != (after > 0):
                try:
                    root = _root(lambda value: self._rate(sense, subject, value), lo, hi, self.tol)
                except Undecided:
                    continue
                # Clear of the root, where the verdict is undecided, yet short of the next change.
                step = max(10 * root.error, 0.02 * (hi - lo))
                sides = [max(root.value - step, lo), min(root.value + step, hi)]
                below, above = ("stable", "unstable") if after > 0 else ("unstable", "stable")
                if sense is None:
                    below, above = (self._invaded(value, True).verdict for value in sides)
                found.append(Crossing(Threshold(sense, subject, len(found) + 1), root, below, above))
        return found


def _root(rate: Callable[[float], Estimate | None], lo: float, hi: float, tol: float) -> Estimate:
    """The error is a distance at which the rate has opposite signs on the two sides, beyond its own error."""

    def clear(value: float) -> float:
        if (estimate := rate(value)) is None:
            raise Undecided("the rate has no value here, as when its equilibrium is gone")
        return float(np.clip(estimate.value, -1e300, 1e300)) if abs(estimate.value) > estimate.error else 0.0

    # The root and its first error leave most of the tolerance to the error of the rate.
    least = 1e-12 * (hi - lo)
    root = brentq(clear, lo, hi, xtol=least, rtol=max(tol / 100, 1e-14))
    error = max(tol / 10 * abs(root), 10 * least)
    while error < hi - lo and not clear(max(root - error, lo)) * clear(min(root + error, hi)) < 0:
        error *= 3
    return Estimate(float(root), float(error))
