"""The weights c of the control variates, by least squares on paths that serve nothing else.

    c = argmin Σ (f - Σ_k c_k Lφ_k - constant)²,    over averages along short pieces of the paths

The main runs are independent of c, so a poor fit costs time and no accuracy: Glasserman (2004), Monte Carlo
Methods in Financial Engineering, section 4.1.3. Further paths, held out of the fit, show what each degree
would save. That choice is a heuristic, and its numbers are tuned.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from fpsolve._arrays import Array
from fpsolve._parallel import serial_blas, together
from fpsolve._paths.estimation.batch_means import DEVIATIONS, UNSEEN, growth_for
from fpsolve._paths.estimation.controls import Averages, Basis, Controls, basis_size, free_states
from fpsolve._paths.estimation.estimator import Estimator
from fpsolve._paths.kernel.schemes import DEFAULT_SCHEME
from fpsolve._paths.kernel.step import kernel_for
from fpsolve._paths.pilots.burn_in import PILOT_SHARE
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.simulator import Stepping

_FITTED, _HELD_OUT, _PIECES = 512, 256, 32  # paths, and the pieces of each: 16 for each of the most controls
_MOST_CONTROLS, _HIGHEST_DEGREE = 1000, 8
_FRACTION = 1 / 8  # of the time scale: long, since a pilot needs no accuracy, yet stable
_RIDGE = 1e-10  # on the diagonal of the correlations: far above their rounding, and below any gain of use
# In operations of the kernel: a look at a path, and each control in it. A path takes about two runs' looks,
# and 21 steps in each time scale.
_LOOK, _CONTROL, _STEPS = 2000, 50, 21


def fit_controls(
    sampler: Sampler,
    estimator: Estimator,
    averages: Averages,
    scales: Callable[[Array], Array],
) -> Controls | None:
    """None where no control is valid, or none saves time.

    `averages` gives the features to control, and `scales` what their tolerance is relative to, from u.
    """
    states, count, steps = free_states(sampler), _FITTED + _HELD_OUT, estimator.cost / _FRACTION
    if not states or count * steps > PILOT_SHARE * sampler.budget:
        return None
    sampler.settings.progress("paths: fitting control variates")
    starts = estimator.starts(count, (3,)) if estimator.starts else count
    limit = 64 * (steps + len(estimator.stops))
    u = sampler.pilot(Stepping(estimator.scale, _FRACTION), estimator.stops, starts, step_limit=limit).points
    if np.isnan(u).any():
        return None
    step = kernel_for(sampler.dynamics, DEFAULT_SCHEME, True, False).operations

    def cost(controls: int) -> float:
        look = 2 * _LOOK + controls * _CONTROL if controls else _LOOK
        return _STEPS * estimator.cost * step + 2 * len(estimator.stops) * look

    with together(sampler.settings.comm), serial_blas(), np.errstate(all="ignore"):
        regression = _Regression(sampler, u, states, averages, scales(u) * sampler.tolerance)
        found = regression.cheapest(cost, estimator.kept_paths)
    # Processors of two kinds differ in the last bits, and might choose differently.
    degree, weights = sampler.settings.comm.bcast(found)
    if not degree:
        return None
    with serial_blas():
        return Controls(
            regression.basis(degree), weights, regression.deviations, cost(weights.shape[1]) / cost(0)
        )


class _Regression:
    def __init__(
        self,
        sampler: Sampler,
        u: Array,
        states: list[int],
        averages: Averages,
        targets: Array,
    ) -> None:
        self._sampler, self._targets, (_, stops, n) = sampler, targets, u.shape
        self._pieces = u[:_FITTED, : stops - stops % _PIECES].reshape(_FITTED * _PIECES, -1, n)
        self._cloud, self._held_out = self._pieces[:, 0], u[_FITTED:]
        spreads = np.ptp(np.quantile(self._cloud, [0.01, 0.99], axis=0), axis=0)
        self._states = [i for i in states if spreads[i] > 0]
        self._fitted, self._tested = averages(self._pieces), averages(self._held_out)
        self.deviations = averages(self._cloud[:, None]).std(axis=1)

    def basis(self, degree: int) -> Basis:
        return Basis(self._sampler, self._states, self._cloud, degree)

    def cheapest(self, cost: Callable[[int], float], fewest: int) -> tuple[int, Array]:
        """The degree, or zero, and its weights. `cost` is that of a path with so many controls."""
        best, least = (0, np.zeros(0)), self._paths(self._tested.std(axis=1)) * cost(0)
        fewest = max(fewest, int(min(self._paths(0 * self._targets), 2**62)))
        for degree in self._degrees():
            controls = basis_size(len(self._states), degree)
            fitting = _FITTED * _PIECES * controls**2
            if not fitting + fewest * cost(controls) < least:  # even if it left no noise
                break
            weights, deviations = self._fit(self.basis(degree))
            if (total := max(self._paths(deviations), fewest) * cost(controls)) < least:
                best, least = (degree, weights), total
        return best

    def _degrees(self) -> list[int]:
        """Even ones, since under a symmetric law an odd one adds nothing for a variance, and the highest."""
        sizes = {d: basis_size(len(self._states), d) for d in range(2, _HIGHEST_DEGREE + 1)}
        possible = [degree for degree, size in sizes.items() if 0 < size <= _MOST_CONTROLS]
        return sorted({*possible[::2], *possible[-1:]})

    def _paths(self, deviations: Array) -> float:
        """That the tolerance needs, if one path's features have these deviations."""
        needed = growth_for(math.sqrt(2) * DEVIATIONS * deviations, UNSEEN * self.deviations, self._targets)
        return float(needed[np.isfinite(needed)].max(initial=0))

    def _fit(self, basis: Basis) -> tuple[Array, Array]:
        """The weights, and the deviations that they leave on the paths held out. None is made worse."""
        controls, plain = basis.averages(self._pieces), self._tested.std(axis=1)
        controls -= controls.mean(axis=1, keepdims=True)
        gram = controls @ controls.T
        if not np.isfinite(gram).all():
            return np.zeros((len(plain), len(gram))), plain
        sizes = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))[:, None]
        correlations = gram / sizes / sizes.T + _RIDGE * np.eye(len(gram))
        weights = (np.linalg.solve(correlations, controls @ self._fitted.T / sizes) / sizes).T
        left = (self._tested - weights @ basis.averages(self._held_out)).std(axis=1)
        return np.where((left < plain)[:, None], weights, 0.0), np.fmin(left, plain)
