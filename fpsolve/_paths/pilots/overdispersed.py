"""Starting points far out in the domain, to find traps that ordinary paths enter too rarely to show.

They are found with the noise turned up, so they lie where the noise can in principle carry a path.
"""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._paths.kernel.bounds import denominators, silencers
from fpsolve._paths.pilots.time_scales import visited
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.simulator import Stepping

_HEATS = (3.0, 10.0, 50.0, 1000.0)
_PATHS = 32
_STARTS_PER_HEAT = 64
_LOG_REACH = 4.6  # a factor of 100


def overdispersed_starts(sampler: Sampler, cloud: Array, scale: float, spreads: float) -> Array:
    """Points, as u, outside the cloud: up to that many of its standard deviations, or four times its size."""
    centre, spread = np.median(cloud, axis=0), cloud.std(axis=0)
    linear_reach = np.maximum(spreads * spread, np.minimum(4 * abs(centre), 100 * spreads * spread))
    reach = np.where(sampler.coordinates.signs, np.maximum(_LOG_REACH, 4 * spread), linear_reach)
    low, high = np.quantile(cloud, [0.01, 0.99], axis=0)
    stops, found = scale * np.geomspace(1e-5, 30, 64), []
    for heat in _HEATS:
        ends = sampler.pilot(Stepping(scale, 0.25), stops, _PATHS, heat=heat, step_limit=2000)
        u = _clipped(sampler, visited(ends, stops)[0])
        outside = ((u < low) | (u > high)).any(axis=1)
        u = u[outside & (abs(u - centre) <= reach).all(axis=1) & _is_reachable(sampler, u)]
        found.append(sampler.generator(int(heat)).permutation(u)[:_STARTS_PER_HEAT])
    return np.concatenate(found)


def _clipped(sampler: Sampler, u: Array) -> Array:
    coordinates = sampler.coordinates
    return np.where(coordinates.signs, u, np.clip(u, coordinates.low, coordinates.high))


def _is_reachable(sampler: Sampler, u: Array) -> Mask:
    """Strong noise jumps over its own zeros and over poles, and to where coefficients are undefined."""
    problem, x = sampler.problem, sampler.coordinates.to_user(u)
    coefficients = [*problem.drift, *problem.noise.values()]
    factors = vectorised(problem, [*denominators(coefficients), *silencers(problem)])
    with np.errstate(all="ignore"):
        same_side = (factors(x) * factors(sampler.start) >= 0).all(axis=1)
    return same_side & np.isfinite(vectorised(problem, coefficients)(x)).all(axis=1)


def describe(sampler: Sampler, u: Array) -> str:
    x = sampler.coordinates.to_user(u)
    return ", ".join(
        f"{state} = {value:.3g}" for state, value in list(zip(sampler.problem.states, x, strict=True))[:6]
    )
