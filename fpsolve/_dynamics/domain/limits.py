"""The natural limits of a domain: the surfaces g = 0 at which the model ends."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._dynamics.boundaries.feller import Boundary
from fpsolve._model.symbolic.chart import Chart


@dataclass(frozen=True)
class Limit:
    """A surface of the domain beyond which the model is not defined, and at which paths may arrive."""

    surface: int
    state: int | None = None  # the one that is constant on it, unless it is oblique
    end: Boundary | None = None
    fades: bool = True  # whether the noise across it vanishes in the solver's coordinates too


def snapped(x: Array, limits: Sequence[Limit], on: Mask) -> Array:
    """States (..., n), with the exact values that they have `on` (..., limits) the limits."""
    x = x.copy()
    for k, limit in enumerate(limits):
        if limit.end:
            x[..., limit.state] = np.where(on[..., k], limit.end.value, x[..., limit.state])
    return x


def held_levels(limits: Sequence[Limit], on: Mask, natural: Chart) -> Array:
    """The natural coordinates (..., n) that being `on` the limits fixes, and NaN for the others."""
    return natural.to_solver(snapped(np.full((*on.shape[:-1], len(natural.axes)), np.nan), limits, on))
