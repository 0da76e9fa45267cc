"""The moments ∫ f p of a density p: the states' means and covariances, and the observables' means."""

from __future__ import annotations

from functools import partial

import numpy as np

from fpsolve._arrays import Array
from fpsolve._model.quantities import QuantityOfInterest, moments
from fpsolve._pde.fem.coefficients import Coefficients
from fpsolve._pde.fem.functionals import observables, states
from fpsolve._pde.fem.space import Space


class Moments:
    """Of a density of unit mass, given by cell (cells, nodes, 1)."""

    def __init__(self, space: Space, coefficients: Coefficients, density: Array, t: float = 0.0) -> None:
        self._space, self._problem = space, coefficients.generator.problem
        self._states, self._observables = (
            states(space, coefficients.chart),
            observables(space, coefficients, t),
        )
        self.quantities, self.masses = moments(self._problem), space.point_masses(density)
        masses = [self.masses, *(sheet.weights * sheet.density(density)[..., 0] for sheet in space.sheets)]
        means = space.total(sum(map(partial(np.einsum, "cq,cqi->i"), masses, self._states)))
        self._means = dict(zip(self._problem.states, means, strict=True))
        sums = np.zeros((2, len(self.quantities)))
        blocks = [(0, cells) for cells in space.chunks()] + [(k, slice(None)) for k in range(1, len(masses))]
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

    def loads(self, about: Moments) -> Array:
        """∫ (f - mean f) v by cell, for the function f and the mean that each moment has in `about`."""
        loads = np.empty((*self._space.dofs.shape, len(self.quantities)))
        for cells in self._space.chunks():
            loads[cells] = self._space.load(self._integrands(about, cells) - about._array, cells)
        return loads

    def leverage(self, scales: Array) -> Array:
        """By how many of their scales the moments (cells, moments) would move with all the mass in a cell."""
        pulls = [
            np.abs(self._integrands(self, cells) - self._array).max(axis=1) for cells in self._space.chunks()
        ]
        return 1 + np.vstack([np.zeros((0, len(scales))), *pulls]) / np.where(scales > 0, scales, np.inf)

    def _integrands(self, about: Moments, cells: slice, sheet: int = 0) -> Array:
        """Sheet 0 is the inside."""
        values = dict(zip(self._problem.states, np.moveaxis(self._states[sheet][cells], 2, 0), strict=True))
        observed = dict(
            zip(self._problem.observables, np.moveaxis(self._observables[sheet][cells], 2, 0), strict=True)
        )
        return np.stack([each.integrand(values, observed, about._means) for each in self.quantities], axis=-1)
