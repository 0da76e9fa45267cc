"""What a method hands back: the same kind of thing for finite elements and for paths."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from fpsolve._arrays import Array

if TYPE_CHECKING:
    from fpsolve._fields import Fields
    from fpsolve._model.quantities import QuantityOfInterest


# Probabilities smaller than these are wanted to an absolute accuracy only. Finite elements meet rounding
# there, and the paths needed for a relative accuracy grow as one over the probability.
PDE_PROBABILITY_FLOOR = 1e-12
PATHS_PROBABILITY_FLOOR = 0.1
_CURVES = "curve", "curve_error"


@dataclass(frozen=True)
class Estimate:
    """A value and an absolute error that covers the true one."""

    value: float
    error: float


@dataclass
class Answer:
    """One method's answer to one question. All but `fields` reads the same on every rank."""

    method: str
    estimates: dict[QuantityOfInterest, Estimate]
    converged: bool = True
    # Sentences for the user; when not converged, one says why.
    notes: list[str] = field(default_factory=list)
    # Curves and samples, in the user's coordinates.
    arrays: dict[str, Array] = field(default_factory=dict)
    # One row per refinement: "work" (unknowns or steps), "seconds", "error" (the worst relative one).
    history: list[dict[str, float]] = field(default_factory=list)
    # How it was computed, such as the degree, the step and the seed; fit for JSON.
    details: dict[str, Any] = field(default_factory=dict)
    fields: Fields | None = None

    def curve(self, quantity: QuantityOfInterest) -> list[Array]:
        """What `curve_arrays` holds of a quantity: its values and errors, its values alone, or nothing."""
        return [self.arrays[key] for kind in _CURVES if (key := f"{kind}:{quantity.name}") in self.arrays]

    def set_curve(self, quantity: QuantityOfInterest, values: Array, errors: Array) -> None:
        self.arrays |= curve_arrays([quantity], values[:, None], errors[:, None])


def curve_arrays(quantities: Sequence[QuantityOfInterest], *tables: Array) -> dict[str, Array]:
    """The entries of `Answer.arrays` for quantities in time or along a parameter.

    The tables are the values and, if known, the errors, with a column for each quantity.
    """
    kinds = zip(_CURVES, tables, strict=False)
    return {f"{kind}:{q.name}": table[:, k] for kind, table in kinds for k, q in enumerate(quantities)}
