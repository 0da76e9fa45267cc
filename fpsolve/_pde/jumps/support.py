"""What finite elements cannot take together with jumps, periods and exits at a rate."""

from __future__ import annotations

import numpy as np

from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import TRAP
from fpsolve._dynamics.jumps.departures import may_change
from fpsolve._errors import InputError
from fpsolve._geometry.strata import strata_of
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._pde.discretisation import Discretisation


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


def _is_final(region: Region) -> bool:
    """Whether the end of a line keeps a path for good, in a model without regimes."""
    problem = region.whole
    ends = np.array([[end.value] for end in region.generator.ends[0] if end])
    return not problem.discrete and not (
        vectorised(problem, problem.exit_rates.values())(ends).any()
        or may_change(problem, problem.states[0], ends).any()
    )
