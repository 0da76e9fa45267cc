"""A model in the coordinates in which it was drawn, with what is known of it."""

from dataclasses import dataclass, field
from typing import Any, Protocol

import sympy as sp

from .oracles.panels import Array


class HasMeans(Protocol):
    def mean(self, formula: sp.Basic) -> Array: ...


@dataclass
class Model:
    """dz = drift dt + noise dW, and the events, each a rate and a change.

    `truths` holds quantities that no change of coordinates alters, as numbers or as pairs from an oracle.
    `law` gives the means of the states and of the observables. `absent` says why what is asked for does not
    exist: a density, or any exit. `warps` names a curved map for each state, and `bends`
    allows maps that mix states. `longest` lifts the limit on a time.
    """

    domains: list[str]
    drift: sp.Matrix
    noise: sp.Matrix
    start: list[sp.Expr]
    events: list[tuple[sp.Expr, list[sp.Expr]]] = field(default_factory=list)
    stratonovich: bool = False
    exits: dict[str, sp.Basic] = field(default_factory=dict)
    walls: dict[str, sp.Basic] = field(default_factory=dict)
    observables: dict[str, sp.Basic] = field(default_factory=dict)
    until: sp.Expr | None = None
    truths: dict[str, Any] = field(default_factory=dict)
    law: HasMeans | None = None
    absent: str = ""
    warps: list[str] | None = None
    bends: bool = True
    longest: float = 0.0
    notes: list[str] = field(default_factory=list)
