"""Signs in the simulator's own paths that there is no stationary density. Each raises a `Suspicion`.

    extinction      log|x| has fallen far on every path, at a rate -d E[log|x|]/dt that stays
    spreading       the interdecile range or the median still grows, after any time of the model's own
    collapse        the paths' range has shrunk to rounding
    conservation    c·b = 0 and cᵀσ = 0 at all visited points, for one vector c

They are one line of evidence, and take nothing from the analysis that is to be the other.
"""

from __future__ import annotations

from itertools import compress

import numpy as np

from fpsolve._arrays import Array
from fpsolve._dynamics.claims.claim import Cause, Claim, Finding, Observation, Suspicion
from fpsolve._dynamics.jumps.departures import may_change
from fpsolve._model.parse.names import listed
from fpsolve._model.regimes import diffusing
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.sparse import sparse_columns
from fpsolve._paths.driver.event_loop import Ends
from fpsolve._paths.kernel.layout import BLOWN_UP, LARGEST
from fpsolve._paths.sampler import Sampler

_UNDERFLOW = 700.0  # a fall in log x by a factor of 1e-304, which leaves nothing of x


def _suspect(cause: Cause, states: list[str], reason: str, seen: str, points: Array) -> Suspicion:
    """`points` are where the paths ended, as x."""
    return Suspicion(Finding(Claim(cause, states, reason, "", origin=points), Observation(True, seen)))


def check_blow_up(sampler: Sampler, ends: Ends) -> None:
    x = np.nan_to_num(sampler.coordinates.to_user(ends.positions[ends.outcomes == BLOWN_UP]))
    huge = (abs(x) >= LARGEST).sum(axis=0)
    if huge.any():
        state, when = sampler.problem.states[huge.argmax()], ends.times[ends.outcomes == BLOWN_UP].min()
        seen = f"some passed {LARGEST:g} by t = {when:.3g}"
        raise _suspect(
            Cause.TRANSIENCE,
            [state],
            f"{state} grows without bound",
            seen,
            x[(abs(x) >= LARGEST).any(axis=1)],
        )


def check_extinction(sampler: Sampler, points: Array, horizon: float, fall: float = _UNDERFLOW) -> None:
    """Whether a logarithm has fallen that far on every path, and still falls at a steady rate."""
    stops = points.shape[1]
    quarter, half, end = points[:, stops // 4 - 1], points[:, stops // 2 - 1], points[:, -1]
    earlier, later = (quarter - half).mean(axis=0) * 4 / horizon, (half - end).mean(axis=0) * 2 / horizon
    fallen = (end < sampler.coordinates.from_user(sampler.start) - fall).all(axis=0)
    # The ratio of the two rates is 1 for a steady fall, and 1/√2 for one like √t, as by noise alone.
    for i in np.flatnonzero((sampler.coordinates.signs != 0) & fallen & (later > 2**-0.25 * abs(earlier))):
        state, x = sampler.problem.states[i], sampler.coordinates.to_user(end)
        seen = f"it had fallen on every path by t = {horizon:.3g}"
        raise _suspect(Cause.EXTINCTION, [state], f"{state} dies out, at the rate {later[i]:.3g}", seen, x)


def check_spreading(sampler: Sampler, points: Array, horizon: float) -> None:
    """For a run so long that no model's own time scale can be longer: whether paths still move apart."""
    both = points[:, [points.shape[1] // 8 - 1, -1]]
    early, late = np.ptp(np.quantile(both, [0.1, 0.9], axis=0), axis=0)
    earlier, later = abs(np.median(both, axis=0))
    # In eight times as long, diffusion widens a law by 2.8, and a steady drift moves it 8 times as far.
    distant = later > 4 * np.maximum(earlier, late)
    for i in np.flatnonzero((late > 1.5 * early) | distant):
        state, x = sampler.problem.states[i], sampler.coordinates.to_user(points[:, -1])
        seen = f"it still did at t = {horizon:.0e}"
        raise _suspect(Cause.TRANSIENCE, [state], f"{state} spreads or drifts without end", seen, x)


def collapsed(sampler: Sampler, points: Array, widest: Array) -> list[tuple[str, float]]:
    """The states that have come to rest at one value. `widest` is the largest spread that each has had."""
    late = points[:, points.shape[1] // 2 :].reshape(-1, points.shape[2])
    # Some hundred roundings of the value itself. At zero, where nothing is rounded, a fall by 40 decades.
    resting = np.ptp(late, axis=0) <= np.maximum(1e-13 * abs(late[0]), 1e-40 * widest)
    x, problem = sampler.coordinates.to_user(late[0]), sampler.problem
    for i, state in enumerate(problem.states if diffusing(problem) else ()):
        if resting[i] and state in problem.discrete:  # a regime that is kept for good leaves the others a law
            resting[i] = may_change(problem, state, sampler.coordinates.to_user(late)).any()
    return [(sampler.problem.states[i], x[i]) for i in np.flatnonzero(resting)]


def may_yet_jump(sampler: Sampler, cloud: Array, resting: list[tuple[str, float]]) -> bool:
    """Whether the states that seem to be at rest only wait for a jump."""
    x = sampler.coordinates.to_user(cloud)
    return any(may_change(sampler.problem, state, x).any() for state, _ in resting)


def check_point(sampler: Sampler, points: Array, resting: list[tuple[str, float]]) -> None:
    for state, value in resting:
        reason = f"{state} settles on the one value {0 if abs(value) < 1e-40 else value:.6g}"
        x = sampler.coordinates.to_user(points[:, -1])
        raise _suspect(Cause.ABSORPTION, [state], reason, "all came to rest there", x)


def check_conservation(sampler: Sampler, cloud: Array) -> None:
    """Whether drift and noise leave a linear combination of the states alone, all over the cloud."""
    problem = sampler.problem
    if problem.delays or problem.jumps:
        return
    # Some 256 points are plenty for the rank, or as many as there are states.
    x = sampler.coordinates.to_user(cloud[:: max(len(cloud) // max(256, cloud.shape[1]), 1)])
    # A state that has a noise to itself is in no such sum.
    columns = sparse_columns(problem.noise)
    own = [entry for column in columns if len(column) == 1 for entry in column.items()]
    is_felt = (abs(vectorised(problem, [f for _, f in own])(x)) > 0).any(axis=0)
    shaken = {i for i, _ in compress(own, is_felt)}
    if not (n := len(rest := [i for i in range(cloud.shape[1]) if i not in shaken])):
        return
    vectors = [dict(enumerate(problem.drift)), *(c for c in columns if c.keys() - shaken)]
    moves = vectorised(problem, [vector.get(i, 0) for vector in vectors for i in rest])(x).reshape(-1, n)
    moves = moves[np.isfinite(moves).all(axis=1)]
    sizes = abs(moves).max(axis=0, initial=0)
    if len(moves) <= n or not sizes.all():
        return
    moves = moves / sizes
    moves = moves[moves.any(axis=1)]
    moves /= abs(moves).max(axis=1, keepdims=True)
    _, singular, directions = np.linalg.svd(moves, full_matrices=False)
    if singular[-1] < 1e-13 * singular[0]:  # some hundred roundings
        states = [problem.states[rest[k]] for k in np.flatnonzero(abs(directions[-1]) > 1e-6)]
        if len(problem.periodic.keys() & set(states)) > 1:  # which may yet fill their torus
            return
        reason = (
            f"a sum of {listed(states)} is conserved where paths go, so the law is flat; use it to remove one"
        )
        raise _suspect(Cause.DEGENERATE_NOISE, states, reason, "none of them changed it", x)
