"""A pilot run: short, rough paths under a stronger noise, which show where to put the mesh.

With small noise the density is e^-U, where U is the quasi-potential (Freidlin and Wentzell 2012, Random
Perturbations of Dynamical Systems, chapter 4). With T times the variance it is e^(-U/T), so N samples fill
the level set U < T log N, however thin or bent it is. They decide no number, and share no code with the
simulator.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import TINY, Array
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._supervision import deadline

_PATHS, _LAP, _MOST_LAPS = 400, 100, 24
_KEPT = 4  # every so many steps, which is about the time in which the fastest motion forgets
# A step is this share of the time in which the flow changes, so that Heun's method hardly feeds a rotation.
_STEP, _CHANGES = 0.3, (0.3, 1.3)
_FARTHEST = 0.5  # that a step goes, in scales or in distances from the centre
_SETTLED = 0.03  # of a deviation or a variance: the change in the law that ends the run
_FINEST = 0.01  # scales, which is what a step may err by in a state without noise
_LEVEL_REACHED = 8.0  # by the samples of a run, which are some thousands of independent ones
_MOST_SAMPLES = 50_000
_FULL_RANK = 1e-10  # on the diagonal, so that a degenerate noise has a Cholesky factor


def samples(region: Region, origins: Array, scale: Array, level: float) -> tuple[Array, Array]:
    """Points (k, n) in natural coordinates of paths from the origins: of the law, and up to that level."""
    generator, n, random = region.generator, len(scale), np.random.default_rng(0)
    points = origins[np.arange(_PATHS) * len(origins) // _PATHS]
    is_hot = np.arange(_PATHS) % 3 > 0
    heat = np.where(is_hot, level / _LEVEL_REACHED, 1.0)[:, None]
    centre, steps, kept = origins.mean(axis=0), np.full((_PATHS, 1), np.inf), []
    for lap in range(1, _MOST_LAPS + 1):
        deadline.check()
        for count in range(_LAP):
            with np.errstate(all="ignore"):
                diffusion, flow = generator.natural(points)
                variances = 2 * heat * np.einsum("kii->ki", diffusion)
                far = _FARTHEST * np.maximum(scale, np.abs(points - centre) / 4)
                longest = np.minimum(far / np.abs(flow), far**2 / np.abs(variances))
                steps = np.fmin(steps, longest.min(axis=1, keepdims=True))
                kick = np.sqrt(steps) * _noise(
                    2 * heat[..., None] * diffusion, random.standard_normal((_PATHS, n))
                )
                kick += heat * (generator.drift(points) - flow) * steps
                move = flow * steps + kick
                change = generator.flow(points + move) - flow
                moved = points + move + change * steps / 2
                rates = _lengths(change / scale) / _lengths(move / scale)
                # Across a thin density, a step is to err by less than the noise moves it.
                blur = np.sqrt(np.abs(variances) * steps) + _FINEST * scale
                rates = np.maximum(rates, _STEP / 2 * np.abs(change / blur).max(axis=1, keepdims=True))
                taken = np.isfinite(moved).all(axis=1, keepdims=True) & (rates * steps < 1)
                if region.domain.surfaces:
                    taken &= region.part_at(moved)[:, None] == INSIDE
                steps = steps * np.where(taken, np.clip(_STEP / (rates * steps), *_CHANGES), 2 * _CHANGES[0])
            points = np.where(taken, moved, points)
            if count % _KEPT == 0:
                kept.append(points)
        # A bent density is wider than its linear model.
        scale = np.maximum(scale, np.subtract(*np.percentile(points[~is_hot], [84, 16], axis=0)) / 2)
        if lap > 1 and _agree(*np.array_split(np.vstack(kept[len(kept) // 4 :]), 2)):
            break
    typical, outlying = (np.array(kept)[:, chosen].reshape(-1, n) for chosen in (~is_hot, is_hot))
    return typical[:: 1 + len(typical) // _MOST_SAMPLES], outlying[:: 1 + len(outlying) // _MOST_SAMPLES]


def _lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("ki,ki->k", vectors, vectors))[:, None] + TINY


def _noise(covariances: Array, normals: Array) -> Array:
    deviations = np.sqrt(np.nan_to_num(np.maximum(np.einsum("kii->ki", covariances), 0), posinf=0))
    correlations = np.nan_to_num(
        covariances / deviations[:, :, None] / deviations[:, None], posinf=0, neginf=0
    )
    diagonal = np.arange(normals.shape[1])
    correlations[:, diagonal, diagonal] = 1 + _FULL_RANK
    try:
        return deviations * (np.linalg.cholesky(correlations) @ normals[..., None])[..., 0]
    except np.linalg.LinAlgError:  # where a variance has turned negative
        return deviations * normals


def _agree(earlier: Array, later: Array) -> bool:
    deviations = later.std(axis=0)
    gaps = np.abs([earlier.mean(axis=0) - later.mean(axis=0), earlier.std(axis=0) - deviations])
    return bool((gaps <= _SETTLED * deviations).all())
