"""The part of each axis that a figure shows: where the mass is, not where the mesh ends."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from fpsolve._arrays import Array
from fpsolve._results.figures.picture import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = np.array([0.0005, 0.01, 0.5, 0.99, 0.9995])
_AT_ZERO = 1e-3  # of the bulk, which is under a pixel. Mass that rests at zero has no place on a log scale.
_SKEWED = 10  # a positive state gets a log axis when its 99% quantile is this many medians


@dataclass(frozen=True)
class Span:
    """The range of one axis. Unit coordinates run from 0 to 1 across it."""

    name: str
    low: float
    high: float
    log: bool = False

    def line(self, count: int) -> Array:
        return self.from_unit(np.linspace(0, 1, count))

    def from_unit(self, unit: ArrayLike) -> Array:
        low, high = self._flat([self.low, self.high])
        flat = low + (high - low) * np.asarray(unit, dtype=float)
        return np.exp(flat) if self.log else flat

    def to_unit(self, x: ArrayLike) -> Array:
        low, high = self._flat([self.low, self.high])
        return (self._flat(x) - low) / (high - low)

    def weight(self, x: Array) -> Array:
        """What turns a density in x into one along this axis, so that area shows probability."""
        return x if self.log else np.ones_like(x)

    def including(self, x: ArrayLike) -> Span:
        values = np.ravel(x)
        values = values[np.isfinite(values) & ((values > 0) | (not self.log))]
        return replace(self, low=values.min(initial=self.low), high=values.max(initial=self.high))

    def padded(self, margin: float) -> Span:
        low, high = self.from_unit([-margin, 1 + margin])
        return replace(self, low=low, high=high)

    def reaching(self, ends: Sequence[float], margin: float) -> Span:
        """Out to the ends of the domain where they are within the margin, and never beyond them."""
        low, high = self.to_unit(ends)
        return replace(
            self, low=ends[0] if low > -margin else self.low, high=ends[1] if high < 1 + margin else self.high
        )

    def apply(self, axes: Axes, which: Literal["x", "y"], named: bool = True) -> None:
        axes.set(**{f"{which}scale": "log" if self.log else "linear", f"{which}lim": (self.low, self.high)})
        if named:
            axes.set(**{f"{which}label": label(self.name)})

    def _flat(self, x: ArrayLike) -> Array:
        return np.log(np.maximum(x, 1e-300)) if self.log else np.asarray(x, dtype=float)


def span_of(name: str, quantiles: Callable[[Array], Array], may_reach_zero: bool = False) -> Span:
    """The span that holds a law, but for the far end of a heavy tail."""
    values = quantiles(_LEVELS)
    log = bool(values[1] > 0 and values[3] > _SKEWED * values[2])
    log &= not (may_reach_zero and values[1] < _AT_ZERO * values[3])
    if not values[-1] > values[0]:
        half = abs(values[2]) / 2 or 1.0
        return Span(name, values[2] - half, values[2] + half)
    low, high = values[[1, 3] if values[3] > values[1] else [0, 4]]
    bulk = Span(name, low, high, log)
    low, high = bulk.from_unit(np.clip(bulk.to_unit(values[[0, 4]]), -0.4, 1.4))
    return Span(name, low, high, log)


def whole(name: str, low: float, high: float) -> Span:
    return Span(name, low, high, log=bool(low > 0 and high > 200 * low))


def union(spans: Sequence[Span]) -> Span:
    low, high = min(span.low for span in spans), max(span.high for span in spans)
    return Span(spans[0].name, low, high, low > 0 and any(span.log for span in spans))


def grid_points(spans: Sequence[Span], count: int) -> Array:
    """A regular grid over the frame: (count, ..., count, states)."""
    return np.stack(np.meshgrid(*(span.line(count) for span in spans), indexing="ij"), axis=-1)


def to_unit(spans: Sequence[Span], x: Array) -> Array:
    return np.stack([span.to_unit(x[..., i]) for i, span in enumerate(spans)], axis=-1)


def density_label(spans: Sequence[Span], word: str = "density") -> str:
    logs = [f"ln {label(span.name, 12)}" for span in spans if span.log]
    return f"{word} per unit {' and '.join(logs)}" if logs else word
