"""La Salle's region of attraction, without noise.

If dV/dt = b·∇V <= 0 on a bounded component of {V < c}, every path in it tends to the largest invariant set in
{dV/dt = 0}. Where that is the minimum of V alone, the component is a region of attraction. See Gatto and
Rinaldi (1975), Stability analysis of predator-prey models via the Liapunov method, IIASA RM-75-052.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fpsolve._answer import Estimate
from fpsolve._dynamics.flow.equilibria import Equilibrium
from fpsolve._dynamics.flow.roots import coincide
from fpsolve._intervals.signs import FAILS, PROVED, SAMPLED, Finding
from fpsolve._lyapunov.minimum import NEAREST, Minimum
from fpsolve._lyapunov.sublevel_sets import Level, LevelSearch
from fpsolve._lyapunov.violations import Violation
from fpsolve._model.quantities import QuantityOfInterest

_ROUNDED = 1e-6  # how far, relatively, the minimum of V may lie from the equilibrium that it stands for


@dataclass(frozen=True)
class AttractionLevel(QuantityOfInterest):
    function: str

    @property
    def name(self) -> str:
        return f"attraction_level[{self.function}]"


def attraction(minimum: Minimum, equilibria: list[Equilibrium], tol: float) -> tuple[Level, Finding]:
    """The largest c for which the theorem holds, and what it shows."""
    system, nudged = minimum.system, False
    if not system.vanish(system.flow, minimum.point, _ROUNDED * np.abs(minimum.point)).all():
        return _misplaced(minimum, equilibria)
    if minimum.exact_point() is None and (moved := _nudged(minimum)):
        minimum, nudged = moved, True
    level = _largest(minimum, equilibria, tol)
    if level.status == FAILS and level.violation and not minimum.point.any():
        # Only the start gives a scale here, and the whole region may lie below what that resolves.
        share = float(np.abs(level.violation.point / system.scales).max())
        if 1e-15 < share < NEAREST:
            closer = Minimum(system.altered(scales=share * system.scales), minimum.function, minimum.point)
            again = _largest(closer, equilibria, tol)
            level = again if again.proved_to > -np.inf else level
    claim = f"paths tend to {system.describe(minimum.point)}"
    if nudged and level.status != FAILS:
        claim += " (proved for the model moved by rounding)" * (level.status == PROVED)
        level = replace(level, status=SAMPLED, proved_to=-np.inf)
    return level, level.finding(minimum, claim)


def _largest(minimum: Minimum, equilibria: list[Equilibrium], tol: float) -> Level:
    system = minimum.system
    others = np.reshape([e.point for e in equilibria], (-1, len(minimum.point)))
    others = others[~coincide(system, others, minimum.point, 3 * _ROUNDED)]
    others = others[np.isfinite(minimum.V(others)) & (others * system.signs >= 0).all(axis=1)]
    others = others[minimum.descends(others)]
    known = [Violation(float(minimum.V(p)), p, "there is another equilibrium") for p in others]
    rate = system.along_flow(minimum.function)
    return LevelSearch(minimum, rate, "dV/dt", invariant=True).largest(known, tol)


def _misplaced(minimum: Minimum, equilibria: list[Equilibrium]) -> tuple[Level, Finding]:
    system, text = minimum.system, f"{minimum.describe()}, is not an equilibrium"
    for e in equilibria:
        if coincide(system, e.point, minimum.point, 0.02):  # as if V had its centre to two digits
            text += f" (centre V on {', '.join(f'{x:.12g}' for x in e.point)})"
    level = Level(Estimate(minimum.level, 1e-13 * abs(minimum.level)), FAILS, -np.inf, None)
    return level, Finding(FAILS, text, minimum.point)


def _nudged(minimum: Minimum) -> Minimum | None:
    """The model moved by rounding, so that the minimum is exactly an equilibrium.

    Otherwise a V with 0.8888889 for 8/9 has dV/dt > 0 on a sliver, wherever the true one has a line of zeros.
    """
    system = minimum.system
    if (point := minimum.exact_point(of_flow_too=False)) is None:
        return None
    there, flow = dict(zip(system.symbols, point, strict=True)), list(system.flow)
    for i, (x, rate) in enumerate(zip(system.symbols, system.per_capita, strict=True)):
        if not minimum.on_face[i]:
            if not (excess := rate.xreplace(there)).is_Rational:
                return None
            flow[i] -= excess * (x if system.signs[i] else 1)
    return Minimum(system.altered(flow=flow), minimum.function, minimum.point)
