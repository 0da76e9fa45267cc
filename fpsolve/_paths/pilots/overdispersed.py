"""Starting points far out in the domain, to find traps that ordinary paths enter too rarely to show.

The idea is that of Gelman and Rubin (1992), "Inference from iterative simulation using multiple sequences",
Statistical Science 7. The points come from du = a dt + c σ dW with the noise and the jumps turned up by
factors c, so they lie where chance can carry a path. It is a heuristic search, and its numbers are
tuned: a wider one finds more traps, and more of them that no path would ever enter.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._dynamics.boundaries.feller import BoundaryKind, boundaries
from fpsolve._dynamics.boundaries.zeros import denominators
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.sparse import nonzero
from fpsolve._paths.pilots.time_scales import recut, visited
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.simulator import Stepping

_NOISE_FACTORS = (3.0, 10.0, 50.0, 1000.0)  # each lowers a barrier's exponent by its square
_PATHS, _STARTS_PER_FACTOR = 32, 64
_LOG_REACH = 4.6  # a factor of 100


def overdispersed_starts(sampler: Sampler, cloud: Array, scale: float, spreads: float) -> Array:
    """Points, as u, outside the cloud: up to that many of its standard deviations, or four times its size."""
    centre, spread = np.median(cloud, axis=0), cloud.std(axis=0)
    linear_reach = np.maximum(spreads * spread, np.minimum(4 * abs(centre), 100 * spreads * spread))
    reach = np.where(sampler.coordinates.signs, np.maximum(_LOG_REACH, 4 * spread), linear_reach)
    reach[(spread == 0) & np.isin(sampler.problem.states, sampler.problem.discrete)] = np.inf
    low, high = np.quantile(cloud, [0.01, 0.99], axis=0)
    found = []
    for factor, u in zip(_NOISE_FACTORS, amplified(sampler, scale), strict=True):
        u = recut(sampler, np.unique(u, axis=0) if sampler.dynamics.is_exact else u, cloud)
        u = u[((u < low) | (u > high)).any(axis=1) & (abs(u - centre) <= reach).all(axis=1)]
        found.append(sampler.generator(int(factor)).permutation(u)[:_STARTS_PER_FACTOR])
    return np.concatenate(found)


def amplified(sampler: Sampler, scale: float) -> Iterator[Array]:
    """The points, as u, that paths visit under each factor."""
    stops = scale * np.geomspace(1e-5, 30, 64)
    for factor in _NOISE_FACTORS:
        ends = sampler.pilot(Stepping(scale, 0.25), stops, _PATHS, noise_factor=factor, step_limit=2000)
        u = visited(ends, stops)[0]
        u = np.where(sampler.coordinates.signs, u, sampler.coordinates.to_user(u))  # clips overshoots
        yield u[_is_reachable(sampler, u)]


def _is_reachable(sampler: Sampler, u: Array) -> Mask:
    """Strong noise jumps over its own zeros and over poles, and to where coefficients are undefined."""
    problem, x = sampler.problem, sampler.coordinates.to_user(u)
    coefficients = [*problem.drift, *nonzero(problem.noise)]
    zeros = [end for found in boundaries(problem) for end in found if end.kind != BoundaryKind.UNDECIDED]
    factors = vectorised(problem, [*denominators(coefficients), *(end.symbol - end.root for end in zeros)])
    with np.errstate(all="ignore"):
        same_side = (factors(x) * factors(sampler.start) >= 0).all(axis=1)
    return same_side & np.isfinite(vectorised(problem, coefficients)(x)).all(axis=1)
