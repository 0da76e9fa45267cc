"""The first exit, from short runs in each well.

After a burn-in only one slow mode is left for each well. So the law of any path is then a combination of the
laws of the wells' ensembles, and one window of length Δ shows all later ones. With C₁ and C₂ the shares of
each ensemble by the last well at the window's two ends, D = C₁ - C₂, and N_r the mean of (τ - t₁)^r over its
exits within the window, the moments y_r of the time that is left obey

    D y₀ = N₀,    D y₁ = N₁ + Δ C₂ y₀,    D y₂ = N₂ + C₂ (2 Δ y₁ + Δ² y₀).

That is exact for any cores, as in the observable operator models of Nüske and others (2017), "Markov state
models from short non-equilibrium simulations", Journal of Chemical Physics 146. D is tallied from the paths
that move, so nothing cancels. A path from the start is handed over to y one burn-in after its first core.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array
from fpsolve._gth import Chain
from fpsolve._model.quantities import Integral, MeanTimeGiven, QuantityOfInterest, exit_quantities, scales
from fpsolve._paths.driver.tallies import Tallies
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.splitting.design import WINDOWS, Design
from fpsolve._paths.splitting.question import SETTLED, Means, Question, add_late_ends


@dataclass(frozen=True)
class Window:
    """What the wells' ensembles do in it. The first index is the ensemble's."""

    begin: float
    length: float
    moves: Array  # (wells, wells + 1): -D off the diagonal, and the weight that leaves
    shares: Array  # C₂
    exits: Array  # (wells, exits, 3): N
    integrals: Array

    @staticmethod
    def of(design: Design, means: Means, windows: slice) -> Window:
        wells, (begin, end) = (
            len(design.wells),
            design.burn_in * WINDOWS[[windows.start - 1, windows.stop - 1]],
        )
        inflows = np.array([each.inflows[:, :wells, 0] for each in means[:wells]])
        raw = np.array([each.ends[windows, : design.exits].sum(axis=0) for each in means[:wells]])
        exits = raw @ np.array([[1, -begin, begin**2], [0, 1, -2 * begin], [0, 0, 1]])
        moves = np.column_stack([inflows[:, windows].sum(axis=1), exits[..., 0].sum(axis=1)])
        shares = np.eye(wells) + inflows[:, : windows.stop].sum(axis=1)
        integrals = np.array([each.integrals[windows].sum(axis=0) for each in means[:wells]])
        return Window(begin, end - begin, moves, shares, exits, integrals)

    def remaining(self) -> tuple[Array, Array]:
        """y (wells, exits, 3), and the integrals that are left."""
        chain, length = Chain(self.moves), self.length

        def solve(loads: Array) -> Array:
            return chain.solve(loads)[:-1, -1]

        shares = solve(self.exits[..., 0])
        times = solve(self.exits[..., 1] + length * self.shares @ shares)
        squares = solve(self.exits[..., 2] + length * self.shares @ (2 * times + length * shares))
        return np.dstack([shares, times, squares]), solve(self.integrals)


class FirstExit(Question):
    def __init__(self, sampler: Sampler, wanted: Collection[QuantityOfInterest] = ()) -> None:
        """If some quantities are `wanted`, the tolerance binds no others."""
        super().__init__(sampler)
        self.quantities = [*exit_quantities(sampler.problem), *map(MeanTimeGiven, sampler.problem.exit_names)]
        self._is_bound = [
            q in wanted if wanted else not isinstance(q, MeanTimeGiven) for q in self.quantities
        ]

    def _totals(self, design: Design, means: Means, windows: slice) -> tuple[Array, Array]:
        """The mean of 1, τ and τ² by exit, and the integrals of the observables and of their sizes."""
        left, integrals = Window.of(design, means, windows).remaining()
        early, handed = np.split(means[-1].ends.sum(axis=0), [design.exits])
        products = np.einsum("wr,wks->krs", handed, left)
        later = products[:, 0] + products[:, 1, [0, 0, 1]] * [0, 1, 2] + products[:, 2, :1] * [0, 0, 1]
        mass = early[:, 0].sum() + handed[:, 0].sum()
        return (early + later) / mass, (means[-1].integrals.sum(axis=0) + handed[:, 0] @ integrals) / mass

    def solve(self, design: Design, means: Means, windows: slice) -> Array:
        moments, integrals = self._totals(design, means, windows)
        _, mean, square = moments.sum(axis=0)
        spread = np.sqrt(np.maximum(square - mean**2, 0))
        return np.r_[
            mean, spread, moments[:, 0], integrals[: len(integrals) // 2], moments[:, 1] / moments[:, 0]
        ]

    def scales(self, design: Design, means: Means, values: Array) -> Array:
        integrals = [q for q in self.quantities if isinstance(q, Integral)]
        sizes = self._totals(design, means, SETTLED)[1][len(integrals) :] if np.isfinite(values[0]) else ()
        known = dict(zip(self.quantities, values, strict=True))
        found = scales(known, dict(zip(integrals, sizes, strict=False)), self.sampler.floor)
        return np.where(self._is_bound, list(found.values()), math.inf)

    def integral_weights(self, design: Design, means: Means) -> Array:
        """Through the sizes of the observables, in which each integral is linear."""
        weights = super().integral_weights(design, means)
        places = [k for k, quantity in enumerate(self.quantities) if isinstance(quantity, Integral)]
        if not places or not np.isfinite(self.values(design, means)[0]):
            return weights
        sizes, totals = np.arange(len(places), 2 * len(places)), self._totals(design, means, SETTLED)[1]
        for origin, each in enumerate(means):
            doubled = [*means[:origin], each._replace(integrals=2 * each.integrals), *means[origin + 1 :]]
            gains, units = (
                self._totals(design, doubled, SETTLED)[1] - totals,
                totals * each.integrals.sum(axis=0),
            )
            weights[origin, sizes, places] = (gains / np.where(units, units, math.inf))[sizes]
        return weights

    def add_arrivals(self, design: Design, tallies: Tallies, origin: int, target: int, weight: float) -> None:
        if target < design.exits or origin == len(design.wells):
            add_late_ends(tallies, target, weight, design.burn_in * WINDOWS[1])
        else:
            tallies.inflows[1, target - design.exits] += weight
        tallies.inflows[1, origin] -= weight
