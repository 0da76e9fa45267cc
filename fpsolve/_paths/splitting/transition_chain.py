"""Transitions between sets under the stationary law, from short runs in each well.

After a burn-in the stationary law is a combination Σ π_i of the wells' ensembles, as in `exit_chain`, with
the π under which no well gains over a window. Paths that have met no set yet stand for paths whose last set,
and whose age since then, lie before the run. Where a well holds such paths for long, they get the last set a
with the weight β_ia, and the further age α_ia, under which no pair of a well and a last set gains either
weight or age. Counting the arrivals, their ages and the time by the last set then gives the quantities of E
and Vanden-Eijnden (2006), "Towards a theory of transition paths", Journal of Statistical Physics 123.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import scipy

from fpsolve._arrays import Array
from fpsolve._gth import Chain
from fpsolve._model.quantities import Frequency, transition_quantities
from fpsolve._paths.driver.tallies import Tallies
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.splitting.design import Design
from fpsolve._paths.splitting.question import SETTLED, Means, Question

# The share of an ensemble that has met no set after the burn-in, from which it has β and α of its own. A
# smaller one dies away so fast that it is under 1e-3 over the windows, and takes the last sets of the others.
_UNTOUCHED = 0.01


@dataclass(frozen=True)
class _Stationary:
    wells: Array  # π
    arrivals: Array  # (sets, sets), over the windows
    ages: Array  # their sum
    times: Array  # by the last set


def _stationary(means: Means, windows: slice) -> _Stationary:
    count, sets = len(means), means[0].arrivals.shape[2]
    gains = np.array([each.inflows[windows, :count].sum(axis=0) for each in means])
    ageing = np.array(
        [each.ages[windows.stop - 1, :count] - each.ages[windows.start - 1, :count] for each in means]
    )
    arrivals = np.array([each.arrivals[windows].sum(axis=0) for each in means])
    times = np.array([each.times[windows].sum(axis=0) for each in means])

    moves = gains.sum(axis=2)
    # The well that is left least is one that paths end up in.
    last = int((moves * (1 - np.eye(count))).sum(axis=1).argmin())
    others, wells = np.flatnonzero(np.arange(count) != last), np.ones(count)
    wells[others] = Chain(moves[others][:, [*others, last]]).solve_transposed(moves[last, others, None])[:, 0]
    wells /= wells.sum()

    lasting = np.array([1 + each.inflows[0, k, sets] > _UNTOUCHED for k, each in enumerate(means)])
    met = times[:, :sets]
    labels, older = wells[:, None] * np.nan_to_num(met / met.sum(axis=1, keepdims=True)), np.zeros(met.shape)
    first = arrivals[:, sets]  # of the paths that had met none
    if lasting.any():
        leaving = first[lasting, :, 0].sum(axis=1) + gains[lasting][:, ~lasting, sets].sum(axis=1)
        chain = Chain(np.column_stack([gains[lasting][:, lasting, sets], leaving]))

        def balanced(changes: Array) -> Array:
            known = np.einsum("i,ija->ja", wells, changes[..., :sets]) + changes[..., sets].T @ labels
            return chain.solve_transposed(known[lasting])

        labels[lasting] = 0
        labels[lasting] = balanced(gains)
        older[lasting] = balanced(ageing)
    counted = np.einsum("i,iabm->abm", wells, arrivals[:, :sets]) + np.einsum("ia,ibm->abm", labels, first)
    ages = counted[..., 1] + older.T @ first[..., 0]
    return _Stationary(wells, counted[..., 0], ages, wells @ met + times[:, sets] @ labels)


class Transitions(Question):
    def __init__(self, sampler: Sampler) -> None:
        super().__init__(sampler)
        self.quantities = transition_quantities(sampler.problem)
        self._pairs = tuple(np.array(list(permutations(range(len(sampler.problem.exit_names)), 2))).T)

    def solve(self, design: Design, means: Means, windows: slice) -> Array:
        found = _stationary(means, windows)
        counts, times = found.arrivals[self._pairs], found.times[self._pairs[0]]
        return np.column_stack(
            [counts / found.times.sum(), counts / times, found.ages[self._pairs] / counts]
        ).ravel()

    def scales(self, design: Design, means: Means, values: Array) -> Array:
        """A pair that was never seen has a bound, and no digits to ask for."""
        return np.where(np.repeat(values[::3] == 0, 3), math.inf, abs(values))

    def shortest_time(self, design: Design, means: Means) -> float:
        """A step meets one set at most, so a transition must take several."""
        durations = self.values(design, means)[2::3]
        return float(durations[durations > 0].min(initial=math.inf))

    def is_connected(self, unseen: Collection[Frequency]) -> bool:
        """Whether the other pairs lead from each set to every other."""
        links = np.zeros((len(self.sampler.problem.exit_names),) * 2, dtype=bool)
        links[self._pairs] = [frequency not in unseen for frequency in self.quantities[::3]]
        return bool(scipy.sparse.csgraph.connected_components(links, connection="strong")[0] == 1)

    def add_arrivals(self, design: Design, tallies: Tallies, origin: int, target: int, weight: float) -> None:
        """With the last set that most of the origin's paths have."""
        source = int(tallies.times[SETTLED].sum(axis=0).argmax())
        if source == target:
            return
        tallies.inflows[1, origin, source] -= weight
        if target >= design.exits:
            tallies.inflows[1, target - design.exits, source] += weight
            return
        tallies.inflows[1, origin, target] += weight
        tallies.arrivals[1, source, target] += weight, weight * design.burn_in / 2

    def sensitivities(self, design: Design, elasticities: Array) -> Array:
        """Every arrival in a set counts in full, for the sake of the paths that go on from there."""
        return np.where(np.arange(elasticities.shape[1]) < design.exits, 1.0, elasticities.max(axis=2))

    def unseen(self, design: Design, means: Means, weights: Array) -> Array:
        """A pair that was not seen may have come about in any ensemble, also by way of another well."""
        values, of_wells = self.values(design, means), weights * (np.arange(weights.shape[1]) >= design.exits)
        if np.isnan(values[::3]).any():
            return np.full(len(values), math.inf)
        found = _stationary(means, SETTLED)
        largest = np.maximum(weights[:, : design.exits], 2**3 * of_wells.max(axis=1, keepdims=True))
        counts = (abs(found.wells) @ largest)[self._pairs[1]]
        bounds = np.column_stack(
            [counts / found.times.sum(), counts / found.times[self._pairs[0]], counts * math.nan]
        )
        errors = super().unseen(design, means, weights)
        return np.where(np.repeat(values[::3] == 0, 3), bounds.ravel(), errors)
