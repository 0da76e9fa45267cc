"""The claims that Feller's test makes of a state that is a diffusion by itself.

| Claim                              | At some end                                                    |
|------------------------------------|----------------------------------------------------------------|
| no stationary density              | it absorbs or attracts, or ∫ m diverges                        |
| the mean of f is infinite          | ∫ |f| m diverges                                               |
| the mean exit time is infinite     | that is no exit, and attracts, or ∫ m diverges                 |
| its variance is infinite           | ∫ T m diverges, with the mean time T                           |
| the integral of f is infinite      | ∫ |f| S m diverges if it attracts, and ∫ |f| m if it does not  |

Each function also tells what it finds to be finite, so that no numerical growth is taken for a divergence.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import sympy as sp

from fpsolve._dynamics.claims.claim import Cause, Claim
from fpsolve._dynamics.claims.line import End, Line, lines, singular_points
from fpsolve._model.asymptotics.series import ONE, D, Indeterminate
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import (
    MEAN_TIME,
    STD_TIME,
    Average,
    Covariance,
    ExitProbability,
    Integral,
    Mean,
    QuantityOfInterest,
    moments,
)
from fpsolve._model.symbolic.evaluate import constant_value

ASK_EXIT = "Ask `exit` how long that takes, or `evolve` for the law at a time."
ON_BOTH_SIDES = ". It diverges in both directions, so it has no sign"


@dataclass
class Decided:
    claims: list[Claim] = field(default_factory=list)
    finite: set[QuantityOfInterest] = field(default_factory=set)
    certain: str | None = None  # the exit that every path takes, if that may take infinitely long on average


def _claim(end: End, cause: Cause, reason: str, advice: str = "") -> Claim:
    limits = {end.state: end.value} if math.isfinite(end.value) else {}
    grounds = f"Feller's test at {end.place}"
    origin = end.beyond_barriers if end.is_accessible else None
    return Claim(cause, [end.state], reason, grounds, end.is_accessible, advice, limits=limits, origin=origin)


def obstructions(problem: Problem) -> Iterator[Claim]:
    """Why there is no stationary density, with the ends that attract first."""
    found = []
    for end in (end for line in lines(problem, with_exits=False) for end in singular_points(line)):
        with suppress(Indeterminate):
            if end.keeps_paths or not end.test.has_mean():
                found.append((not end.keeps_paths, end))
    for _, end in sorted(found, key=lambda pair: pair[0]):
        if end.is_trap:
            yield _claim(end, Cause.ABSORPTION, *absorption(end.state, end.value))
        else:
            yield _claim(end, Cause.EXTINCTION if end.value == 0 else Cause.TRANSIENCE, _fate(end), ASK_EXIT)


def is_recurrent(problem: Problem) -> bool:
    """Whether the problem has one state, and neither of its ends stands in the way of a density."""
    try:
        found = (
            [singular_points(line) for line in lines(problem, with_exits=False)]
            if len(problem.states) == 1
            else []
        )
        return bool(found) and all(not end.keeps_paths and end.test.has_mean() for end in found[0])
    except Indeterminate:
        return False


def absorption(state: str, value: float) -> tuple[str, str]:
    """The reason and the advice."""
    advice = "Ask `exit` for the time that takes and the quasi-stationary density, or put a wall short of"
    return (
        f"{state} reaches {value:.6g} and stays there, since that value is absorbing",
        f"{advice} {value:.6g}.",
    )


def _fate(end: End) -> str:
    """What the state does at an end that stands in the way of a density."""
    if math.isinf(end.value):
        fate = f"{end.state} escapes to {end.place}"
    else:
        fate = f"{end.state} dies out" if end.value == 0 else f"{end.state} tends to {end.place}"
    if not end.test.attracts:
        return f"{fate}, by noise alone, on ever longer excursions"
    if end.test.is_reached:
        return f"{fate} in a finite time"
    if end.is_periodic:
        return f"{fate}, since its drift wins on average"
    with suppress(Indeterminate):
        drift, variance = map(end.series, end.face.coefficients)
        per = D if math.isinf(end.value) else D.power(-1)  # one over the distance, or over |x|
        speed = drift.scaled(end.face.side)
        rate = speed.scaled(1, per) + variance.scaled(-0.5 if math.isinf(end.value) else 0.5, per.power(2))
        if math.isinf(end.value) and speed.bound == ONE:
            return f"{fate}, at the mean speed {speed.limit:.4g}"
        if rate.bound == ONE:
            grows = f"{end.state} grows without bound" if math.isinf(end.value) else fate
            return f"{grows}, exponentially, at the rate {rate.limit:.4g}"
    return fate


def _of_one_state(problem: Problem, x: sp.Symbol) -> dict[str, sp.Basic]:
    own = {x, *problem.parameter_symbols}
    return {name: f for name, f in problem.observables.items() if f.free_symbols <= own}


def _decide(
    decided: Decided,
    quantity: QuantityOfInterest,
    ends: list[End],
    sign_at: Callable[[End], int],
    cause: Cause,
    reason: Callable[[End], str],
) -> None:
    """The quantity is finite if it is so at every end, and infinite if at any."""
    signs: dict[End, int] = {}
    for end in ends:
        with suppress(Indeterminate):
            signs[end] = sign_at(end)
    if diverging := [end for end, sign in signs.items() if sign]:
        both = len({signs[end] for end in diverging}) > 1
        text = reason(diverging[0]) + ON_BOTH_SIDES * both
        value = math.inf * (1 if both else signs[diverging[0]])
        if (
            decided.claims
            and (last := decided.claims[-1]).reason == text
            and last.states == [diverging[0].state]
        ):
            decided.claims[-1] = replace(last, quantities={**last.quantities, quantity: value})
        else:
            decided.claims.append(replace(_claim(diverging[0], cause, text), quantities={quantity: value}))
    elif len(signs) == len(ends):
        decided.finite.add(quantity)


def stationary_moments(problem: Problem) -> Decided:
    """Given that there is a density."""
    decided, known = Decided(), moments(problem)
    for line in lines(problem, with_exits=False):
        state, x = line[0].state, problem.symbols[line[0].face.state]
        observed = _of_one_state(problem, x)
        integrands = {Mean(state): x, Covariance(state, state): x**2}
        integrands |= {
            q: observed[q.observable] for q in known if isinstance(q, Average) and q.observable in observed
        }
        for quantity, f in integrands.items():
            _decide(
                decided,
                quantity,
                singular_points(line, f),
                lambda end, f=f: end.divergence(f, end.test.has_mean),  # type: ignore[misc]
                Cause.HEAVY_TAIL,
                lambda end: f"the density is too heavy towards {end.place}",
            )
    return decided


def exit_quantities(problem: Problem) -> Decided:
    decided = Decided()
    for line in lines(problem, with_exits=True):
        if not any(end.is_passable for end in line):
            _unreached(decided, problem, line)
        if not any(end.exit for end in line):
            break
        inner = [end for end in singular_points(line) if not end.exit]
        _decide(
            decided, MEAN_TIME, inner, lambda end: _gathers(end, sp.S.One), Cause.LONG_SURVIVAL, _why_long
        )
        _decide(decided, STD_TIME, inner, _spreads, Cause.LONG_SURVIVAL, _why_long)
        with suppress(Indeterminate):
            if (
                MEAN_TIME not in decided.finite
                and inner
                and not inner[0].keeps_paths
                and inner[0].is_accessible
            ):
                decided.certain = next(end.exit for end in line if end.exit)
        for name, f in _of_one_state(problem, problem.symbols[line[0].face.state]).items():
            _decide(
                decided,
                Integral(name),
                singular_points(line, f),
                lambda end, f=f: _gathers(end, f),  # type: ignore[misc]
                Cause.LONG_SURVIVAL,
                lambda end: f"paths gather too much of it towards {end.place}",
            )
    return decided


def _unreached(decided: Decided, problem: Problem, line: Line) -> None:
    lower, upper = line
    for name in (name for name in problem.exits if name not in (lower.exit, upper.exit)):
        reason = (
            f"{lower.state} stays between {lower.place} and {upper.place}, or leaves there by another way"
        )
        if all(end.is_accessible for end in line):
            decided.claims.append(
                Claim(
                    Cause.UNREACHABLE_EXIT,
                    [lower.state],
                    reason,
                    "Feller's test",
                    True,
                    quantities={ExitProbability(name): 0.0},
                )
            )


def _gathers(end: End, f: sp.Basic) -> int:
    if end.is_trap:
        there = constant_value(f, {**end.face.problem.parameters, end.state: end.value})
        if there := end.series(f).limit if math.isnan(there) else there:
            return 1 if there > 0 else -1
    # One that reaches infinity has not left, and its time goes on.
    if math.isinf(end.value) and end.test.is_reached and end.series(f).bound <= ONE:
        return end.series(f).sign
    return end.divergence(
        f, end.test.is_finite_on_the_way if end.exit or end.keeps_paths else end.test.has_mean
    )


def _spreads(end: End) -> int:
    return int(bool(_gathers(end, sp.S.One)) or not end.test.has_mean(end.test.return_time))


def _why_long(end: End) -> str:
    if end.is_trap:
        return f"a path may never exit, as {absorption(end.state, end.value)[0]}"
    if end.keeps_paths:
        return f"a path may never exit, as {_fate(end)}"
    return f"every path exits, but some first wander too far towards {end.place}"
