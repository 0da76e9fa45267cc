"""Refusing jumps that land where no path may be. Both methods ask here of the jumps that they meet."""

from __future__ import annotations

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._dynamics.boundaries.faces import near_start, scattered, stops_of
from fpsolve._dynamics.boundaries.feller import ranges
from fpsolve._dynamics.jumps.departures import departures, in_each_regime, landed
from fpsolve._errors import InputError
from fpsolve._model.parse.names import in_words, point_text, quoted
from fpsolve._model.problem import Problem
from fpsolve._model.regimes import diffusing, regimes
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.periodic import is_periodic, wrap
from fpsolve._model.symbolic.regions import clauses

_ON_THE_WAY = np.geomspace(1e-9, 1 - 1e-6, 120)  # shares of the way from the start to a sample
_CONTINUOUS = 1e-9  # of the noise, for its change across the ends of a period
_ROUNDING = 1e-12  # of the sizes of a wall's terms. A jump may land on it.


def check_jumps(problem: Problem, with_exits: bool) -> None:
    """From samples that the start can see. With delays or with jumps alone, only paths can tell."""
    if problem.delays or not diffusing(problem):
        return
    samples = scattered(problem, ranges(problem))
    samples = samples[regimes(problem, with_exits).numbers(samples[:, _discrete(problem)]) >= 0]
    for name, jump in problem.jumps.items():
        rows = departures(problem, jump, samples, with_exits)
        rows = rows[_is_in_sight(problem, rows, with_exits)]
        rows = rows[np.argsort(np.abs(rows[:, :-1] - list(problem.start.values())).max(axis=1))]
        check_landings(problem, name, rows[:, :-1], rows[:, -1], with_exits)


def _discrete(problem: Problem) -> list[int]:
    return [problem.states.index(state) for state in problem.discrete]


def _is_in_sight(problem: Problem, samples: Array, with_exits: bool) -> Mask:
    """Whether noise can carry a path straight there from the start. Without noise only a run can tell."""
    x, moving = samples[:, :-1], diffusing(problem)
    starts = np.array([list(each.start.values()) for each in in_each_regime(problem, with_exits)])
    origins = x.copy()
    origins[:, moving] = starts[regimes(problem, with_exits).numbers(x[:, _discrete(problem)])]
    ways = origins[:, None] + _ON_THE_WAY[:, None] * (x - origins)[:, None]
    is_noisy = vectorised(problem, problem.covariance.diagonal())(ways, samples[:, -1:])[..., moving] > 0
    is_barred = vectorised(problem, stops_of(problem, with_exits))(ways, samples[:, -1:]).any(axis=(1, 2))
    return is_noisy.all(axis=(1, 2)) & ~is_barred


def check_landings(problem: Problem, name: str, x: Array, t: Array | float, with_exits: bool) -> None:
    """Raises for the first of these points (k, states) from which a jump lands where it may not."""
    after = wrap(problem, landed(problem, problem.jumps[name], x, t))[0]
    exits = vectorised(problem, problem.exits.values() if with_exits else ())(after, t).any(axis=1)
    low, high = ranges(problem)
    keep_inside = "Limit it with min or max, or add an exit there."
    faults = {f"where the model is undefined. {keep_inside}": ~((low <= after) & (after <= high)).all(axis=1)}
    for other, jump in problem.jumps.items():
        if jump.when is not None:
            whose = "its own set" if other == name else f"the set of the jump {quoted(other)}"
            holds = vectorised(problem, [jump.when])(after, t)[:, 0] > 0
            faults[f"in {whose}. Let it land where no `when` holds, as where(...) in `to` can."] = holds
    for wall, condition in problem.walls.items():
        margin = _ROUNDING * np.abs(after).max(axis=1, keepdims=True)
        cases = [(vectorised(problem, c)(after, t) > margin).all(axis=1) for c in clauses(condition, problem)]
        faults[f"beyond the wall {quoted(wall)}. {keep_inside}"] = np.any(cases, axis=0)
    for fault, holds in faults.items():
        if (holds := holds & ~exits).any():
            before, there = (point_text(each[holds][0], problem.states) for each in (x, after))
            raise InputError(f"[jumps] {name}: from {before} it lands at {there}, {fault}")


def periodic_warnings(problem: Problem) -> list[str]:
    warnings = []
    for x in (x for x in problem.symbols if x.name in problem.periodic and x.name not in problem.discrete):
        rows = zip(problem.states, problem.drift, problem.noise.tolist(), strict=True)
        entries = [(f"d{state}", f) for state, drift, noise in rows for f in (drift, *noise)]
        rates = {**{name: jump.rate for name, jump in problem.jumps.items()}, **problem.exit_rates}
        entries += [(f"the rate of {quoted(name)}", rate) for name, rate in rates.items() if rate is not None]
        if keys := list(dict.fromkeys(key for key, f in entries if not is_periodic(problem, f, x))):
            low, high = problem.periodic[x.name]
            warnings.append(
                f"Warning: {in_words(keys)} {'is' if len(keys) == 1 else 'are'} not periodic in {x}, and "
                f"{'is' if len(keys) == 1 else 'are'} taken as given from {low:.6g} to {high:.6g}."
            )
    return warnings


def check_noise_wraps(problem: Problem, remedy: str) -> None:
    """Finite elements need the noise continuous, at the ends of a period too."""
    for state in problem.periodic.keys() - set(problem.discrete):
        samples = np.array([near_start(problem)] * 3)
        samples[:2, :, problem.states.index(state)] = np.array(problem.periodic[state])[:, None]
        low, high, usual = vectorised(problem, problem.covariance)(samples[..., :-1], samples[..., -1])
        if (np.abs(high - low) > _CONTINUOUS * np.abs([low, high, usual]).max(axis=0)).any():
            raise InputError(
                f"[periodic] {state}: the noise differs at the two ends, and finite elements need it "
                f"continuous. Check the period. {remedy}"
            )
