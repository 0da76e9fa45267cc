"""A number with its error, and how it is written."""

from __future__ import annotations

import math
from dataclasses import dataclass

from fpsolve._answer import Estimate


@dataclass(frozen=True)
class Quantity:
    """A value and an absolute error that covers the true one.

    After `method="both"`, `paths` is the Monte Carlo estimate and `agrees` the verdict on it,
    or None where the paths could not check. After `exact=True`, `exact` is what counting the events gives.
    """

    value: float
    error: float
    paths: Estimate | None = None
    agrees: bool | None = None
    exact: Estimate | None = None

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, specification: str) -> str:
        return format(self.value, specification) if specification else str(self)

    def __str__(self) -> str:
        return f"{value_text(self.value, self.error)} ± {error_text(self.error)}"

    def __repr__(self) -> str:
        if self.paths is None:
            return str(self)
        return f"{self} (paths: {Quantity(self.paths.value, self.paths.error)}, agrees: {self.agrees})"


def value_text(value: float, error: float) -> str:
    """The value, down to the second digit of its error."""
    if value == 0 or not math.isfinite(value):
        return f"{value + 0.0:g}"
    if not 0 < error < math.inf:
        return f"{value:.12g}" if error == 0 else f"{value:.3g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    digits = min(max(digits, 1), 15)
    if 10**digits <= abs(value) < 1e6:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".replace(".e", "e").rstrip(".")


def error_text(error: float) -> str:
    """Two digits, rounded up so that the printed error still covers."""
    if not 0 < error < math.inf:
        return f"{error:g}"
    text = f"{error:.1e}"
    if float(text) < error * (1 - 1e-12):
        text = f"{float(text) + 10.0 ** (int(text.partition('e')[2]) - 1):.1e}"
    return text
