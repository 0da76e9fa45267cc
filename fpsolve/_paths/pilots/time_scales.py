"""Time scales of a model, read from its coefficients at the points that paths visit.

    drift      Σ r / Σ r² over the points, with r = max_i (Σ_j |J_ij J_ji|)^½ for the drift's Jacobian J
    noise      2 var(u) / E[σ²], in which the noise crosses the points
    jumps      1 / E[Λ], for the total Λ of the rates that change between jumps
    forcing    ∫|f'| dt / ∫|f''| dt, for each formula f of time, or of a state that runs at a fixed speed

For du = -θ u dt + σ dW the first two are both 1/θ, and for sin ωt the third is 1/ω. They are heuristics,
which decide only the first step that is tried.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import sympy

from fpsolve._arrays import Array
from fpsolve._dynamics import forcing
from fpsolve._errors import InputError
from fpsolve._model.parse.names import point_text
from fpsolve._model.problem import TIME, Problem
from fpsolve._model.regimes import diffusing
from fpsolve._model.symbolic.calculus import derivative, symbols_in
from fpsolve._model.symbolic.evaluate import constant_value, vectorised
from fpsolve._model.symbolic.sparse import nonzero, sparse_rows
from fpsolve._paths.driver.event_loop import Ends
from fpsolve._paths.sampler import Sampler

_MOST_POINTS = 2048  # a mean over so many is good to a few percent


def lags(problem: Problem) -> list[float]:
    return [constant_value(delay.lag, problem.parameters) for delay in problem.delays]


def _variances(sampler: Sampler, x: Array, t: Array | float) -> Array:
    """The variance rate of each u."""
    return vectorised(sampler.problem, sampler.dynamics.variances)(x, t)


def _loops(sampler: Sampler, x: Array, t: Array | float) -> Array:
    """Σ_j |J_ij J_ji| for each point and state i. Only the entries that have a partner are evaluated."""
    dynamics = sampler.dynamics
    places = {symbol: i for i, symbol in enumerate(dynamics.symbols)}
    places |= {delay.symbol: delay.state for delay in dynamics.delays}
    causes: dict[tuple[int, int], list[sympy.Symbol]] = {}
    for i, drift in enumerate(dynamics.drift):
        for symbol in sorted(symbols_in(drift) & places.keys(), key=lambda symbol: symbol.name):
            causes.setdefault((i, places[symbol]), []).append(symbol)

    @functools.cache
    def size(slope: sympy.Expr, j: int) -> sympy.Expr:
        by_u = sympy.Mul(slope, dynamics.symbols[j], evaluate=False) if dynamics.signs[j] else slope
        return sympy.Abs(by_u, evaluate=False)

    entries = {
        (i, j): sympy.Add(
            *[size(derivative(dynamics.drift[i], symbol), j) for symbol in found], evaluate=False
        )
        for (i, j), found in causes.items()
        if (j, i) in causes
    }
    # Equal terms, as a mean field gives, are evaluated once.
    terms = Counter((i, entry, entries[j, i]) for (i, j), entry in sorted(entries.items()))
    columns = {entry: k for k, entry in enumerate(dict.fromkeys(entry for _, entry, _ in terms))}
    sizes, loops = vectorised(sampler.problem, columns)(x, t).T.copy(), np.zeros(x.shape[::-1])
    for (i, forth, back), count in terms.items():
        loops[i] += count * sizes[columns[forth]] * sizes[columns[back]]
    return loops.T


def _rates(sampler: Sampler, x: Array, t: Array | float) -> Array:
    """The kernel's rate of the drift at each point, with delayed states counted as present ones."""
    dynamics = sampler.dynamics
    rates = np.sqrt(_loops(sampler, x, t))
    # Coefficients vary like exp(u), so a step may not move a logarithm far, however flat they are here.
    speeds = np.maximum(abs(vectorised(sampler.problem, dynamics.drift)(x, t)), _variances(sampler, x, t))
    rates = np.maximum(rates, np.where(sampler.coordinates.signs, speeds / 2, 0))
    for i, low, high in dynamics.periods:  # nor an angle by much more than a radian
        drift, radian = vectorised(sampler.problem, [dynamics.drift[i]])(x, t)[:, 0], (high - low) / math.tau
        rates[:, i] = np.max(
            [rates[:, i], abs(drift) / radian, _variances(sampler, x, t)[:, i] / radian**2], 0
        )
    return np.where(np.isfinite(rates), rates, 0).max(axis=1)


def _between_jumps(sampler: Sampler, x: Array, t: Array | float, rates: Sequence[sympy.Expr]) -> float:
    return float(1 / np.nan_to_num(vectorised(sampler.problem, rates)(x, t)).sum(axis=1).mean())


def at_start(sampler: Sampler) -> float:
    """A first guess: the shortest time in which something changes at the start."""
    problem, x = sampler.problem, sampler.start[None]
    with np.errstate(all="ignore"):
        variances = _variances(sampler, x, 0.0)[0]
        speeds = abs(vectorised(problem, sampler.dynamics.drift)(x)[0])
        times = [1 / _rates(sampler, x, 0.0)[0], *lags(problem)]
        times.append(_between_jumps(sampler, x, 0.0, sampler.dynamics.rates))
        for g in sampler.dynamics.surfaces:
            level, *slopes = abs(vectorised(problem, [g, *(derivative(g, s) for s in problem.symbols)])(x)[0])
            normal = slopes * abs(sampler.coordinates.slopes(x)[0])
            times += [level**2 / (normal**2 @ variances), level / (normal @ speeds)]
        if problem.mesh:
            extent = np.ptp(problem.mesh.vertices, axis=0) / abs(sampler.coordinates.slopes(x)[0])
            times += list(extent**2 / variances / 16)  # to cross a quarter of the mesh
    return min((float(time) for time in times if 0 < time < math.inf), default=1.0)


def visited(ends: Ends, stops: Array) -> tuple[Array, Array]:
    """The recorded points of a run, as u, and their times."""
    present = ~np.isnan(ends.points[..., 0])
    return ends.points[present], np.broadcast_to(stops, present.shape)[present]


def recut(sampler: Sampler, u: Array, cloud: Array) -> Array:
    """With each period cut open opposite the cloud's circular mean, so that no cut runs through a well."""
    u = u.copy()
    for i, low, high in sampler.dynamics.periods:
        radian = (high - low) / math.tau
        cut = radian * (np.angle(np.nansum(np.exp(1j * cloud[..., i] / radian))) - math.pi)
        u[..., i] = cut + (u[..., i] - cut) % (high - low)
    return u


def among(sampler: Sampler, u: Array, t: Array) -> float:
    """The time scale for a cloud of points: that of the drift, or that in which noise crosses the cloud."""
    if len(u) < 8:  # too few for a variance
        return math.inf
    chosen = np.linspace(0, len(u) - 1, min(len(u), _MOST_POINTS)).astype(int)
    x, t = sampler.coordinates.to_user(u[chosen]), t[chosen]
    _refuse_undefined(sampler, x, t)
    with np.errstate(all="ignore"):
        rates = _rates(sampler, x, t)
        rates = np.minimum(rates, np.quantile(rates, 0.98))  # or the point nearest a pole would decide
        crossings = (
            2 * recut(sampler, u, u).var(axis=0) / np.nan_to_num(_variances(sampler, x, t)).mean(axis=0)
        )
        # Weighted by the rate itself, so that the places where things happen count most.
        times = [rates.sum() / (rates**2).sum(), *crossings]
        moving = [TIME, *(sampler.problem.symbols[i] for i in diffusing(sampler.problem))]
        times.append(_between_jumps(sampler, x, t, [f for f in sampler.dynamics.rates if f.has(*moving)]))
        times += _of_clocks(sampler.problem, x)
    return min((float(time) for time in times if time > 0), default=math.inf)


def _of_clocks(problem: Problem, x: Array) -> Iterator[float]:
    """A state that runs at a fixed speed is a time, whose pulses the steps could pass on every path."""
    parameters = set(problem.parameter_symbols)
    for i, (state, speed) in enumerate(zip(problem.symbols, problem.drift, strict=True)):
        if speed != 0 and symbols_in(speed) <= parameters and not sparse_rows(problem.noise)[i]:
            ends = problem.periodic.get(state.name) or (
                min(x[:, i].min(), problem.start[state.name]),
                x[:, i].max(),
            )
            scale = forcing.variation_scale(problem, forcing.formulas_of(problem), state, *ends)
            yield scale / np.float64(abs(constant_value(speed, problem.parameters)))


def _refuse_undefined(sampler: Sampler, x: Array, t: Array) -> None:
    """The kernel takes the root of a negative number as zero, which is right only for an overshoot."""
    problem = sampler.problem
    undefined = np.isnan(vectorised(problem, [*problem.drift, *nonzero(problem.noise)])(x, t)).any(axis=1)
    # At extreme sizes the cause may be an overflow, and on a few points an overshoot.
    is_moderate = (abs(x) < 1e30) & ((abs(x) > 1e-30) | (sampler.coordinates.signs == 0))
    beyond_a_face = vectorised(problem, [g for g, _ in sampler.dynamics.faces])(x, t) >= 0
    undefined &= is_moderate.all(axis=1) & ~beyond_a_face.any(axis=1)
    if undefined.mean() > 0.25 and not problem.delays:
        point = point_text(x[undefined][0], problem.states)
        raise InputError(
            f"a rate is negative or a coefficient is undefined at {point}, where paths go. "
            "Add an exit or a wall that keeps them out, or mend the formula."
        )
