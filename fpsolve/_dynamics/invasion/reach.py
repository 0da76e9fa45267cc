"""What can keep a path from a law that attracts it nearby: walls, gaps in the noise, and infinity.

These are heuristics. Each judges at scattered points, or along one path without noise. More points and more
steps would see more, and delay every verdict.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from fpsolve._dynamics.flow.equilibria import MOST_SPECIES, faces
from fpsolve._dynamics.flow.orbits import Unbounded, Undecided, follow
from fpsolve._dynamics.flow.roots import roots, scattered
from fpsolve._dynamics.flow.system import Face, System
from fpsolve._dynamics.generator import is_elliptic
from fpsolve._intervals import algebra

_FAR = 1e6  # times the start: taken to be beyond any threshold of the model
_TO_ZERO = np.r_[np.geomspace(1, 1e-30, 3000), 0.0]  # in steps of 2%, so a thinner wall may be missed


def is_walled_off(system: System, absent: Sequence[int]) -> bool:
    """Whether a wall lies between the start and the face without these species."""
    if not system.problem.walls or not absent:
        return False
    points = np.repeat(scattered(system, 30)[:, None], len(_TO_ZERO), axis=1)
    points[..., absent] = system.start[list(absent)] * _TO_ZERO[:, None]
    return bool((system.value(system.wall_depth, points) > 0).any(axis=1).all())


def noise_leads_there(system: System, face: Face, lost: Sequence[int]) -> bool:
    """Whether the noise can bring a path near any law under which the species in `lost` are absent.

    It can hold the states that it moves independently at any values. The others must be among the lost,
    and decline all the way at some such values.
    """
    absent, points = system.absent(face), scattered(system, 60)
    points[:, absent] = 0
    quiet = system.noiseless(system.moving(face), absent)
    noisy = [i for i in system.moving(face) if i not in quiet]
    values = system.function(system.covariance.extract(noisy, noisy))(points)
    if not is_elliptic(values.reshape(len(points), len(noisy), -1)).any():
        return False
    if not quiet or not set(quiet) <= set(lost):
        return not quiet
    shares = 10 ** -np.random.default_rng(0).exponential(2, size=(200, len(quiet)))
    points = np.repeat(points[:, None], len(shares), axis=1)
    points[..., quiet] = system.start[quiet] * shares
    rates = system.function([system.without(system.growth[i], absent) for i in quiet])(points)
    return bool((rates < 0).all(axis=(1, 2)).any())


def gates(system: System, face: Face, i: int) -> Iterator[tuple[float, bool]]:
    """The sizes at which a species' noise vanishes and its drift lets no path through towards zero.

    Each comes with whether the drift lets paths through the other way.
    """
    x, absent = system.symbols[i], system.absent(face)
    factors = algebra.factors(system.without(system.covariance[i, i], absent))
    for g in (g for g, power in factors if power > 0 and g.free_symbols == {x} and g != x):
        for size in np.unique(roots(system, [g], scattered(system, 30))[:, i].astype(np.float32)):
            points = scattered(system, 30)
            points[:, absent], points[:, i] = 0.0, size
            drift = [system.without(system.drift[i], absent)]
            outward = system.signs[i] * system.function(drift)(points)
            outward[system.vanish(drift, points, 1e-6 * np.abs(points))] = 0.0  # `size` has seven digits
            if (outward >= 0).all():
                yield abs(float(size)), bool(outward.any())


def unsettled(system: System, moving: Sequence[int], raised: Sequence[int], steps: int) -> Undecided | None:
    """Why the drift does not settle, if it does not, from the start with the states in `raised` large."""
    states = range(len(system.start))
    origin = system.start * np.where(np.isin(states, raised), _FAR, 1.0)
    try:
        follow(system, moving, [i for i in states if i not in moving], steps, origin)
    except Undecided as reason:
        return reason
    return None


def escaping(system: System, face: Face, lost: Sequence[int]) -> int | None:
    """A species that dies out when rare, but that the drift takes to infinity when it is common."""
    reason = unsettled(system, system.moving(face), lost, 300)
    return reason.state if isinstance(reason, Unbounded) and reason.state in lost else None


def doomed(system: System) -> list[int]:
    """The states that demographic noise takes to zero for certain, since nothing lets them escape."""
    counted = list(system.counted)
    signed = (*(i for i in system.species if system.start[i]), *counted)
    if not counted or system.problem.walls or len(signed) > MOST_SPECIES:
        return []
    for i in counted:
        x = system.symbols[i]
        rates = system.covariance[i, i] / x, system.drift[i] / x
        variance, growth = system.function([system.without(rate, [i]) for rate in rates])(system.start)
        if not (abs(variance) > 0 and np.isfinite(growth)):
            return []
    unsigned = np.flatnonzero(system.signs == 0).tolist()
    for face in faces(signed):
        raised = [i for i in face if i in counted]
        if raised and unsettled(system, sorted([*face, *unsigned]), raised, 5000):
            return []
    return counted
