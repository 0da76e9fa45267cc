"""Grounds on which there is no stationary density. Each check raises DoesNotExistError or returns.

`check_structure` reads the boundaries that `_dynamics.boundaries` classified. The other checks are heuristic
tests on the simulator's own paths:

    extinction      log|x| has fallen far on every path, at a rate -d E[log|x|]/dt that stays
    spreading       the interdecile range or the median still grows, after any time of the model's own
    collapse        the paths' range has shrunk to rounding
    conservation    c·b = 0 and cᵀσ = 0 at all visited points, for one vector c

None takes a verdict from `_dynamics.existence`, since an error there would then reach both methods.
"""

from __future__ import annotations

import itertools

import numpy as np

from fpsolve._arrays import Array
from fpsolve._dynamics.boundaries.feller import NEAR_START, Boundary, BoundaryKind, samples
from fpsolve._dynamics.boundaries.signs import stuck_at_zero
from fpsolve._errors import DoesNotExistError
from fpsolve._model.parse.names import listed
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.evaluate import constant_value, vectorised
from fpsolve._paths.driver.event_loop import Ends
from fpsolve._paths.kernel.dynamics import clipping
from fpsolve._paths.kernel.layout import BLOWN_UP, LARGEST
from fpsolve._paths.sampler import Sampler

_UNDERFLOW = 700.0  # a fall in log x by a factor of 1e-304, which leaves nothing of x


def _deny(reason: str) -> DoesNotExistError:
    return DoesNotExistError(f"There is no stationary density: {reason}.")


def check_structure(sampler: Sampler) -> None:
    """What the formulas alone show."""
    problem, dynamics = sampler.problem, sampler.dynamics
    for state in stuck_at_zero(problem):
        raise _deny(f"{state} starts at zero and never leaves it")
    if not dynamics.columns:
        raise _deny(f"there is no noise in {listed(problem.states)}")
    formulas = itertools.chain(dynamics.drift, *dynamics.columns, dynamics.surfaces)
    felt = set().union(*(formula.free_symbols for formula in formulas))
    felt |= {dynamics.symbols[delay.state] for delay in dynamics.delays}
    for i, (state, symbol) in enumerate(zip(problem.states, dynamics.symbols, strict=True)):
        if symbol not in felt and not problem.mesh:
            raise _deny(_unrestrained(sampler, i))
        for end in () if problem.delays else clipping(problem, i):
            if end and end.kind == BoundaryKind.ABSORBING and not _is_walled_off(problem, i, end):
                raise _deny(
                    f"{state} reaches {end.value:g} and stays there, as its drift and noise both vanish"
                )


def _is_walled_off(problem: Problem, i: int, bound: Boundary) -> bool:
    """Whether a wall holds just inside the bound: far above rounding, and below any feature of a model."""
    points = samples(problem, i, bound.value + 1e-9 * (problem.start[problem.states[i]] - bound.value))
    return bool(problem.mesh or vectorised(problem, problem.walls.values())(points[NEAR_START]).any())


def _unrestrained(sampler: Sampler, i: int) -> str:
    state, drift = sampler.problem.states[i], sampler.dynamics.drift[i]
    if not drift.free_symbols <= set(sampler.problem.parameter_symbols):
        return f"nothing depends on {state}, so nothing holds it back"
    rate = constant_value(drift, sampler.problem.parameters)
    if rate == 0:
        return f"nothing holds {state} back, and it spreads without end"
    if sampler.dynamics.signs[i]:
        return f"{state} {'dies out' if rate < 0 else 'grows without bound'} at the rate {abs(rate):.3g}"
    return f"{state} drifts away at the speed {abs(rate):.3g}"


def check_blow_up(sampler: Sampler, ends: Ends) -> None:
    x = abs(sampler.coordinates.to_user(ends.positions[ends.outcomes == BLOWN_UP]))
    huge = (x >= LARGEST).sum(axis=0)
    if huge.any():
        state, when = sampler.problem.states[huge.argmax()], ends.times[ends.outcomes == BLOWN_UP].min()
        raise _deny(f"{state} grows without bound, on some paths by t = {when:.3g}")


def check_extinction(sampler: Sampler, points: Array, horizon: float, fall: float = _UNDERFLOW) -> None:
    """Whether a logarithm has fallen that far on every path, and still falls at a steady rate."""
    stops = points.shape[1]
    quarter, half, end = points[:, stops // 4 - 1], points[:, stops // 2 - 1], points[:, -1]
    earlier, later = (quarter - half).mean(axis=0) * 4 / horizon, (half - end).mean(axis=0) * 2 / horizon
    fallen = (end < sampler.coordinates.from_user(sampler.start) - fall).all(axis=0)
    # The ratio of the two rates is 1 for a steady fall. For one like √t, as by noise alone, it is 1/√2, on
    # the threshold.
    for i in np.flatnonzero((sampler.coordinates.signs != 0) & fallen & (later > 0.7 * abs(earlier))):
        raise _deny(f"{sampler.problem.states[i]} dies out, at the rate {later[i]:.3g}")


def check_spreading(sampler: Sampler, points: Array, horizon: float) -> None:
    """For a run so long that no model's own time scale can be longer: whether paths still move apart."""
    both = points[:, [points.shape[1] // 8 - 1, -1]]
    early, late = np.ptp(np.quantile(both, [0.1, 0.9], axis=0), axis=0)
    earlier, later = abs(np.median(both, axis=0))
    # In eight times as long, diffusion widens a law by 2.8, and a steady drift moves it 8 times as far.
    distant = later > 4 * np.maximum(earlier, late)
    for i in np.flatnonzero((late > 1.5 * early) | distant):
        raise _deny(f"{sampler.problem.states[i]} spreads or drifts without end, still at t = {horizon:.0e}")


def collapsed(sampler: Sampler, points: Array, widest: Array) -> list[tuple[str, float]]:
    """The states that have come to rest at one value. `widest` is the largest spread that each has had."""
    late = points[:, points.shape[1] // 2 :].reshape(-1, points.shape[2])
    # Some hundred roundings of the value itself. At zero, where nothing is rounded, a fall by 40 decades.
    resting = np.ptp(late, axis=0) <= np.maximum(1e-13 * abs(late[0]), 1e-40 * widest)
    x = sampler.coordinates.to_user(late[0])
    return [(sampler.problem.states[i], x[i]) for i in np.flatnonzero(resting)]


def check_point(resting: list[tuple[str, float]]) -> None:
    for state, value in resting:
        raise _deny(f"{state} settles on the one value {0 if abs(value) < 1e-40 else value:.6g}")


def check_conservation(sampler: Sampler, cloud: Array) -> None:
    """Whether drift and noise leave a linear combination of the states alone, all over the cloud."""
    problem, n = sampler.problem, len(sampler.start)
    # Some 256 points are plenty for the rank of n columns.
    x = sampler.coordinates.to_user(cloud[:: max(len(cloud) // 256, 1)])
    moves = vectorised(problem, [*problem.drift, *problem.noise.T])(x).reshape(-1, n)
    moves = moves[np.isfinite(moves).all(axis=1)]
    sizes = abs(moves).max(axis=0, initial=0)
    if problem.delays or len(moves) <= n or not sizes.all():
        return
    moves = moves / sizes
    moves = moves[moves.any(axis=1)]
    moves /= abs(moves).max(axis=1, keepdims=True)
    _, singular, directions = np.linalg.svd(moves, full_matrices=False)
    if singular[-1] < 1e-13 * singular[0]:  # some hundred roundings
        states = [problem.states[i] for i in np.flatnonzero(abs(directions[-1]) > 1e-6)]
        raise _deny(
            f"a sum of {listed(states)} is conserved, so each start has its own law; use it to remove one"
        )
