"""What finite elements cannot take together with jumps, regimes, periods and exits at a rate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from fpsolve._arrays import Array
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import TRAP
from fpsolve._dynamics.forcing import formulas_of, switches
from fpsolve._dynamics.jumps.departures import may_change
from fpsolve._errors import InputError
from fpsolve._geometry.strata import strata_of
from fpsolve._model.parse.names import point_text
from fpsolve._model.problem import Problem
from fpsolve._model.regimes import Regime, closed_classes, diffusing, in_regime, label, may_happen, regimes
from fpsolve._model.symbolic.evaluate import vectorised

if TYPE_CHECKING:
    from fpsolve._pde.discretisation import Discretisation

_BESIDE = 1e-6  # of a state's size


def check_supported(region: Region, discretisation: Discretisation) -> None:
    """Refuse a boundary on which paths go on after a state is absorbed, since the terms do not act there."""
    if not region.has_transfers:
        return
    strata = strata_of(region.meshed, discretisation.mesh.coarse, discretisation.chart, np.zeros(1))
    if strata or (discretisation.mesh.touches(TRAP) and not _is_final(region)):
        table = "jumps" if region.whole.jumps else "periodic" if region.whole.periodic else "exits"
        raise InputError(
            f"[{table}]: a state is absorbed on a boundary that is no exit, and finite elements cannot "
            "follow jumps, periods or exits at a rate along it. Make it an exit, or use --method paths."
        )


def check_atoms(problem: Problem, name: str, landings: Array, t: float) -> None:
    """Refuse a jump to where a state comes to rest, if paths just beside that place fare otherwise.

    A solution of Dynkin's equation then jumps there, and no element is small enough to show it.
    """
    for i in (i for i in diffusing(problem) if problem.states[i] in problem.jumps[name].to):
        motion = vectorised(problem, [problem.drift[i], problem.covariance[i, i]])
        if not len(x := landings[(motion(landings, t) == 0).all(axis=1)]):
            continue
        gaps = _BESIDE * np.maximum(np.abs(x), abs(problem.start[problem.states[i]]) or 1)
        gaps = np.multiply.outer([-1, 1], gaps * (np.arange(x.shape[1]) == i))
        drift, variance = np.moveaxis(motion(x + gaps, t), 2, 0)
        own = [g for g in switches(problem, formulas_of(problem)) if g.has(problem.symbols[i])]
        is_apart = ((variance > 0) | (drift * gaps[..., i] > 0)).any(axis=0)
        if (is_apart := is_apart | (vectorised(problem, own)(x, t) == 0).any(axis=1)).any():
            raise InputError(
                f"[jumps] {name}: it lands at {point_text(x[is_apart][0], problem.states)}, where "
                f"{problem.states[i]} is at rest, and finite elements cannot tell that from the points "
                "beside it. Make it an exit, let a regime stand for it, or use --method paths."
            )


def check_regimes_end(problem: Problem) -> None:
    """Refuse regimes that keep a path for good, since Dynkin's equations are singular in them."""
    found = regimes(problem, True)
    for closed in closed_classes(found.leads) if problem.discrete else ():
        own = [regime for regime, is_in in zip(found.values, closed, strict=True) if is_in]
        if not any(_may_end(problem, regime) for regime in own):
            raise InputError(
                f"[jumps]: a path that comes to {label(problem, own[0])} never exits, so the mean time "
                "may be infinite. Make that regime an exit to have the probabilities, or use "
                "--method paths."
            )


def _may_end(problem: Problem, regime: Regime) -> bool:
    def holds(formula: sp.Basic) -> bool:
        return (value := in_regime(problem, formula, regime)) != sp.false and not value.is_zero

    jumps = [jump for jump in problem.jumps.values() if may_happen(problem, jump, regime)]
    landings = [{x: jump.to.get(x.name, x) for x in problem.symbols} for jump in jumps]
    moves = any(map(holds, (*problem.drift, *problem.noise)))
    exits = [c.xreplace(to) for c in problem.exits.values() for to in (*landings, *[{}] * moves)]
    return any(map(holds, (*problem.exit_rates.values(), *exits)))


def _is_final(region: Region) -> bool:
    """Whether the end of a line keeps a path for good, in a model without regimes."""
    problem = region.whole
    ends = np.array([[end.value] for end in region.generator.ends[0] if end])
    return not problem.discrete and not (
        vectorised(problem, problem.exit_rates.values())(ends).any()
        or may_change(problem, problem.states[0], ends).any()
    )
