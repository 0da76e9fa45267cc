"""The law of one state, from a density over all of them: p_i(x_i) = ∫ p(x) Π_j≠i dx_j.

`projection` integrates. The error is the gap to the marginal of the lower degree, as in `field`, taken at
probes that are even in the log odds of the distribution function. Its factors of 2 are heuristic margins.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fpsolve._arrays import Array
from fpsolve._fields.clipping import clipped
from fpsolve._fields.decay import pole
from fpsolve._fields.fields import Fields
from fpsolve._fields.linear import solved_box
from fpsolve._fields.projection import Projection
from fpsolve._model.parse.names import NATURAL_NAME
from fpsolve._supervision.silence import with_silenced_methods

# Into how many parts the edges of curved cells are cut, by dimension. The lower degree gets fewer,
# so that the difference of the two shows this error as well.
_PARTS = {1: (32, 16), 2: (12, 6), 3: (3, 2)}
_PROBE_LEVELS = 1 / (1 + np.exp(-np.linspace(-24, 24, 385)))  # eight to a factor of e, out to 4e-11
_NEARBY = 8  # probes on either side, a factor of e in the odds


@with_silenced_methods
class Marginal:
    """The law of one state, in the user's coordinates. Calling it gives the density.

    Under MPI every rank must make the same calls.
    """

    def __init__(self, fields: Fields, coarser: Fields | None, name: str, axis: int, accuracy: float) -> None:
        self._coarser, self._name, self._index, self._accuracy = coarser, name, axis, accuracy
        self._fields, self._axis = fields, fields.chart.axes[axis]
        self._fine = Projection(fields, name, axis, _PARTS[fields.dimension][0])
        self._rising = self._axis.width * self._axis.scale > 0
        self._support = np.sort(self._axis.to_user(np.array([self._fine.low, self._fine.high])))

    def __call__(self, x: ArrayLike) -> Array:
        return self._per_unit_state(x, lambda u: self._shown(u) / self._masses[0])

    def error(self, x: ArrayLike) -> Array:
        """The error of the density; infinite beyond a truncation, where it reads 0."""

        def errors(u: Array) -> Array:
            shown = self._shown(u)
            cut = np.abs(self._fine.density(u) - shown)
            gaps = self._nearby(u, self._gaps[0])
            if NATURAL_NAME in self._fields.boundaries:
                cut += pole(shown, gaps / 2, self._fine.depths(u), self._fields.degree)
            return 2 * gaps + cut + (self._accuracy + self._masses[1]) * shown

        u = self._axis.to_solver(np.asarray(x, dtype=float))
        low, high = solved_box(self._fields)[:, self._index]
        return np.where(
            (u < low) | (u > high) | np.isinf(self._accuracy), np.inf, self._per_unit_state(x, errors)
        )[()]

    def cdf(self, x: ArrayLike) -> Array:
        """The probability that the state is at most x."""
        below = np.clip(self._fine.cdf(self._to_solver(x)), 0, 1).reshape(np.shape(x))
        return np.where(np.isnan(x), np.nan, below if self._rising else 1 - below)[()]

    def cdf_error(self, x: ArrayLike) -> Array:
        """The error of `cdf`."""
        gaps = self._nearby(self._to_solver(x), self._gaps[1]).reshape(np.shape(x))
        return gaps + self._accuracy + self._masses[1] + 1e-13  # and rounding

    def quantiles(self, levels: ArrayLike) -> Array:
        """The inverse of `cdf`."""
        flat = np.ravel(levels).astype(float)
        u = self._fine.quantiles(flat if self._rising else 1 - flat)
        return self._axis.to_user(u).reshape(np.shape(levels))[()]

    def quantile_errors(self, levels: ArrayLike) -> Array:
        """How far the error of `cdf` may move the quantiles."""
        x = self.quantiles(levels)
        error = self.cdf_error(x)
        low, high = self.quantiles(np.clip([np.subtract(levels, error), np.add(levels, error)], 0, 1))
        # Beyond what is resolved, the quantile may lie outside a truncated domain.
        resolved = error < np.minimum(levels, np.subtract(1, levels))
        return np.where(resolved, np.maximum(high - x, x - low), np.inf)[()]

    def _to_solver(self, x: ArrayLike) -> Array:
        u = self._axis.to_solver(np.clip(np.ravel(x), *self._support))
        return np.clip(np.nan_to_num(u), self._fine.low, self._fine.high)

    def _per_unit_state(self, x: ArrayLike, density: Callable[[Array], Array]) -> Array:
        u, flat = self._to_solver(x), np.ravel(x)
        inside = (self._support[0] <= flat) & (flat <= self._support[1])
        with np.errstate(all="ignore"):
            values = np.where(inside, density(u) / np.abs(self._axis.slope(u)), 0.0)
        return values.reshape(np.shape(x))[()]

    def _nearby(self, u: Array, gaps: Array) -> Array:
        """Twice the largest gap around each point, since at the point itself it may vanish by chance."""
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(gaps, _NEARBY), 2 * _NEARBY + 1)
        return 2 * windows.max(axis=1)[np.minimum(np.searchsorted(self._probes, u), len(gaps) - 1)]

    @cached_property
    def _probes(self) -> Array:
        """Points that follow the mass into both tails."""
        u = np.linspace(self._fine.low, self._fine.high, 129)
        for _ in range(3):
            probes = np.interp(_PROBE_LEVELS, np.maximum.accumulate(self._fine.cdf(u)), u)
            u = np.union1d(u, probes)
        return probes

    def _shown(self, u: Array) -> Array:
        gaps = np.nan_to_num(self._gaps[0], posinf=0.0)
        bulk_error = 2 * gaps.max() / abs(self._axis.slope(self._probes[len(gaps) // 2]))
        slopes = np.abs(self._axis.slope(u))
        return clipped(self._fine.density(u), self._nearby(u, gaps), slopes, float(bulk_error))

    @cached_property
    def _masses(self) -> tuple[float, float]:
        """Of what is shown, and of what is cut off."""
        u = np.union1d(self._probes, np.linspace(self._fine.low, self._fine.high, 513))
        masses, shown = np.diff(self._fine.cdf(u)), self._shown((u[1:] + u[:-1]) / 2) > 0
        return float(masses[shown].sum()), float(np.abs(masses[~shown]).sum())

    @cached_property
    def _gaps(self) -> Array:
        """Between the two degrees at the probes: a row for the density, and one for the cdf."""
        u, lower = self._probes, self._coarser
        if lower is None:
            return np.full((2, len(u)), np.inf)
        coarse = Projection(lower, self._name, self._index, _PARTS[lower.dimension][1])
        return np.abs([self._fine.density(u) - coarse.density(u), self._fine.cdf(u) - coarse.cdf(u)])
