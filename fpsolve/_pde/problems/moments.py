"""The moments ∫ f p of a density p: the states' means and covariances, and the observables' means."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from fpsolve._arrays import Array
from fpsolve._model.quantities import QuantityOfInterest, Velocity, moments
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._pde.fem.coefficients import Coefficients
from fpsolve._pde.fem.functionals import all_states, observables
from fpsolve._pde.fem.space import Space


class Moments:
    """Of a density of unit mass, given by cell (cells, nodes, 1). Any `tallies` follow, from their loads."""

    def __init__(
        self,
        space: Space,
        coefficients: Coefficients,
        density: Array,
        t: float = 0.0,
        tallies: Mapping[QuantityOfInterest, Array] | None = None,
    ) -> None:
        self._space, self._problem, self._tallies = space, coefficients.problem, tallies or {}
        self._coefficients, self._observables = coefficients, observables(space, coefficients, t)
        self._on_sheets = [sheet.evaluated(coefficients.chart, np.asarray) for sheet in space.sheets]
        self.quantities, self.masses = moments(self._problem), space.point_masses(density)
        masses = [self.masses, *(sheet.weights * sheet.density(density)[..., 0] for sheet in space.sheets)]
        blocks = [(0, cells) for cells in space.chunks()] + [(k, slice(None)) for k in range(1, len(masses))]
        means, sums = np.zeros(len(self._problem.states)), np.zeros((2, len(self.quantities)))
        for k, cells in blocks:
            means += np.einsum("cq,cqi->i", masses[k][cells], self._states(cells, k))
        self._means = dict(zip(self._problem.states, space.total(means), strict=True))
        for k, cells in blocks:
            own, integrands = (
                masses[k][cells].ravel(),
                self._integrands(self, cells, k).reshape(-1, sums.shape[1]),
            )
            sums += [own @ integrands, np.abs(own) @ np.abs(integrands)]
        self._array, absolute = space.total(sums)
        self.values: dict[QuantityOfInterest, float] = dict(
            zip(self.quantities, self._array.tolist(), strict=True)
        )
        self.magnitudes: dict[QuantityOfInterest, float] = dict(
            zip(self.quantities, absolute.tolist(), strict=True)
        )
        for quantity, load in self._tallies.items():
            self.values[quantity] = float(space.total((density[..., 0] * load).sum()))
            self.magnitudes[quantity] = self._winding(quantity) if isinstance(quantity, Velocity) else 0.0

    def _winding(self, velocity: Velocity) -> float:
        problem, i = self._problem, self._problem.states.index(velocity.state)
        motion = vectorised(problem, [problem.drift[i], problem.covariance[i, i] / 2])(
            self._states(slice(None), 0)
        )
        speed, diffusivity = self._space.total(np.einsum("cq,cqk->k", self.masses, np.abs(motion)))
        return velocity.magnitude(speed, diffusivity, float(np.ptp(problem.periodic[velocity.state])))

    def loads(self, about: Moments) -> Array:
        """∫ (f - mean f) v by cell, for the function f and the mean that each moment has in `about`."""
        space = self._space
        loads = space.by_chunks(
            lambda cells: space.load(self._integrands(about, cells) - about._array, cells)
        )
        if not self._tallies:
            return loads
        unit = space.weights @ space.element.values
        return np.dstack([loads, *(load - about.values[q] * unit for q, load in self._tallies.items())])

    def leverage(self, scales: Array) -> Array:
        """By how many of their scales the moments (cells, moments) would move with all the mass in a cell."""
        pulls = self._space.by_chunks(lambda c: np.abs(self._integrands(self, c) - self._array).max(axis=1))
        return 1 + pulls / np.where(scales > 0, scales, np.inf)

    def _states(self, cells: slice, sheet: int) -> Array:
        """Sheet 0 is the inside."""
        return self._on_sheets[sheet - 1] if sheet else all_states(self._space, self._coefficients, cells)

    def _integrands(self, about: Moments, cells: slice, sheet: int = 0) -> Array:
        values = dict(zip(self._problem.states, np.moveaxis(self._states(cells, sheet), 2, 0), strict=True))
        observed = dict(
            zip(self._problem.observables, np.moveaxis(self._observables[sheet][cells], 2, 0), strict=True)
        )
        return np.stack([each.integrand(values, observed, about._means) for each in self.quantities], axis=-1)
