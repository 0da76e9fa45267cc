"""Unweighted exit times and points, drawn from what splitting has found.

An exit that the ensemble i makes within its window stands also for the same exit n windows later, with the
weight (e Pⁿ)_i. Here P = C₂ C₁⁻¹ carries the ensembles over one window, and e is the start's share of each
(see `splitting.exit_chain`). So few are drawn that their own scatter outweighs the error of that law.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array
from fpsolve._model.quantities import MEAN_TIME
from fpsolve._paths.questions.exit_points import on_surfaces
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.splitting.estimation import Estimated
from fpsolve._paths.splitting.exit_chain import Window
from fpsolve._paths.splitting.question import SETTLED

_FEWEST, _MOST = 32, 4096
_OCTAVES, _PER_OCTAVE = 160, 8  # of the numbers of windows at which the law is computed


def drawn_exits(sampler: Sampler, found: Estimated) -> dict[str, Array]:
    time, design, random = found.answer.estimates[MEAN_TIME], found.design, sampler.generator(3)
    if not np.isfinite(time.value + time.error):
        return {}
    window, start = Window.of(design, found.means, SETTLED), found.means[-1].ends.sum(axis=0)
    counts, gone = _departures(window, start[design.exits :, 0])
    gone = np.maximum.accumulate(np.maximum(gone, 0))  # a share e may be a little negative
    # The last column has the weight of a root's exits. Those of the start count as they are.
    totals = found.exits[..., -1].sum(axis=0)
    weights = (
        found.exits[..., -1] * np.r_[gone[-1], start[: design.exits, 0].sum()] / np.where(totals, totals, 1)
    )
    if not weights.any():  # none of the roots that were kept has an exit
        return {}
    count = int(
        np.clip(
            min((time.value / time.error) ** 2, weights.sum() ** 2 / (weights**2).sum() / 2), _FEWEST, _MOST
        )
    )
    roots, origins = np.unravel_index(
        random.choice(weights.size, count, p=(weights / weights.sum()).ravel()), weights.shape
    )
    points, (times, exits, surfaces, _) = found.exits[roots, origins, :-4], found.exits[roots, origins, -4:].T
    handover = start[design.exits :, 1].sum() / start[design.exits :, 0].sum()
    for origin in np.unique(origins[origins < len(design.wells)]):
        own, ages = origins == origin, -np.log(np.maximum(1 - gone[:, origin] / gone[-1, origin], 1e-12))
        waits = np.floor(np.interp(random.exponential(size=own.sum()), ages, counts))
        times[own] += handover - window.begin + window.length * waits
    return on_surfaces(sampler, points, times, exits.astype(np.int64), surfaces.astype(np.int64))


def _departures(window: Window, handed: Array) -> tuple[Array, Array]:
    """Numbers of windows, and by ensemble the weight that has left within each."""
    wells, leaving = len(handed), window.moves[:, -1]
    gains = window.moves[:, :-1] * (1 - np.eye(wells))
    gains -= np.diag(gains.sum(axis=1) + leaving)
    # Each ensemble is scaled to a mass of 1, so that a row's sum gives its diagonal and no rate is lost.
    masses = (window.shares - gains).sum(axis=1)
    inverse = np.linalg.inv(window.shares - gains) * masses

    def conserving(chain: Array) -> Array:
        return chain + np.diag(1 - chain.sum(axis=1))

    moves = np.hstack([gains @ inverse, np.diag(leaving)]) / masses[:, None]
    step, first = conserving(np.vstack([moves, 0 * moves])), np.r_[handed @ inverse, np.zeros(wells)]
    powers, counts, rows = [np.linalg.matrix_power(step, n) for n in range(2 * _PER_OCTAVE)], [], []
    for octave in range(_OCTAVES):
        counts += [(2 * _PER_OCTAVE - len(powers) + k) * 2.0**octave for k in range(len(powers))]
        rows += [(first @ power)[wells:] for power in powers]
        powers = [conserving(power @ power) for power in powers[-_PER_OCTAVE:]]
    return np.array(counts), np.array(rows)
