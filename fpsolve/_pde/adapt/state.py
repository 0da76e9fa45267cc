"""All that the refinement loop carries from one solve to the next."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._model.quantities import QuantityOfInterest
from fpsolve._pde.adapt import stall
from fpsolve._pde.adapt.question import Quantities
from fpsolve._pde.discretisation import Discretisation
from fpsolve._pde.estimate.errors import Errors
from fpsolve._pde.solvers.linear import Method
from fpsolve._pde.truncation.box import Box
from fpsolve._supervision import deadline


class Stop(Exception):
    """Refinement can go no further. The message says why."""


@dataclass(frozen=True)
class State:
    discretisation: Discretisation
    direct: bool = False  # whether a Krylov solver has failed, so that MUMPS is to take over
    weakest: Method = Method.LIGHT  # of the linear solvers that are still worth a try
    work: int = 0  # unknowns times linear solves
    paces: tuple[float, ...] = ()  # seconds for each unknown in the last two solves, by this rank's clock
    infinite: Quantities = frozenset()
    abandoned: Quantities = frozenset()  # optional goals that no more is spent on
    boxes: tuple[
        tuple[Box, Mapping[QuantityOfInterest, float]], ...
    ] = ()  # the earlier ones, with magnitudes
    is_piloted: bool = False  # whether a cover has been looked for
    optional_solves: int = 0  # since the tolerance was met
    optional_growths: int = 0
    former: Errors | None = None  # the last in the box before
    # Since the box last changed:
    errors: tuple[Errors, ...] = ()
    excesses: tuple[float, ...] = ()  # the largest error over its target, while the errors mean something
    blind_solves: int = 0  # in a row that gave no digit
    remeshings: int = 0

    def in_new_box(self, discretisation: Discretisation) -> State:
        return replace(
            self,
            discretisation=discretisation,
            former=self.errors[-1],
            errors=(),
            excesses=(),
            blind_solves=0,
            remeshings=0,
        )

    def on(self, discretisation: Discretisation) -> State:
        return replace(self, discretisation=discretisation)

    def decisive(self, errors: Errors) -> Mask:
        """The quantities that decide the status."""
        return (errors.efforts == 1) & ~errors.among(self.infinite)

    def worst(self, errors: Errors, part: Array | None = None) -> float:
        """The largest relative error among those, or the largest of a part of their errors."""
        return float(
            errors.relative(errors.total if part is None else part)[self.decisive(errors)].max(initial=0)
        )

    def unknowns_in_time(self) -> float:
        """Those of the largest solve that may yet finish. A larger one costs no less for each."""
        return deadline.affordable(min(self.paces, default=0.0))

    def idle_solves(self, part: Callable[[Errors], Array], solves: Sequence[Errors]) -> Indices:
        """For each of the last solve's quantities, how long a part of its error has stalled in `solves`."""
        rows = [errors.named(part(errors)) for errors in solves]
        return np.array(
            [stall.idle_solves(row[q] for row in rows if q in row) for q in self.errors[-1].quantities]
        )
