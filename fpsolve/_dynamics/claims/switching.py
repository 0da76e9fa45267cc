"""Claims that there is no stationary density, for a model whose paths jump or whose states are periodic.

| Claim                | Grounds                                                                         |
|----------------------|---------------------------------------------------------------------------------|
| regimes are for good | the closed classes of the regimes; proved if the regimes switch by themselves   |
| a species dies out   | its growth rate when rare, E[g + Σ λ log(J(x)/x)], under the law of all else    |
| a state escapes      | the same mean for log abs(x) is positive far out, with the other states held    |

Here g is the drift of log x, and J a jump at the rate λ (Benaïm 2018, Stochastic Persistence,
arXiv:1806.08450). The last two are never taken as proved, so paths must agree.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cache

import numpy as np
import sympy as sp

from fpsolve._answer import Estimate
from fpsolve._arrays import TINY, Array
from fpsolve._dynamics.boundaries.faces import stops_of
from fpsolve._dynamics.boundaries.feller import ends
from fpsolve._dynamics.boundaries.signs import kept_signs, log_coefficients
from fpsolve._dynamics.claims.claim import Cause, Claim
from fpsolve._dynamics.claims.on_a_line import ASK_EXIT
from fpsolve._dynamics.invasion.averages import Solver
from fpsolve._errors import FpsolveError, InputError
from fpsolve._model.parse.names import in_words
from fpsolve._model.problem import Problem, without_states
from fpsolve._model.quantities import Average
from fpsolve._model.regimes import closed_classes, completed, diffusing, in_regime, label, regimes
from fpsolve._model.symbolic.evaluate import constant_value, vectorised
from fpsolve._model.symbolic.quotients import quotient

_RATE = Average("growth rate when rare")
_TOLERANCE = 1e-3  # which gives a sign, and three digits for the message
_FAR = 1e7  # times the start, where leading terms rule and a jump of 1 keeps nine digits
_MOST_SPECIES = 3  # since each set of them may take a solve


def closed_regimes(problem: Problem) -> Iterator[Claim]:
    if not problem.discrete or (found := regimes(problem)).endless:
        return
    classes = closed_classes(found.leads)
    is_proved, grounds = _switches_alone(problem), "the jumps between the regimes"
    if len(classes) > 1:
        names = in_words([label(problem, found.values[each.argmax()]) for each in classes])
        reason = f"no jump leads back from {names}, so the law is not unique"
        yield Claim(Cause.ABSORPTION, problem.discrete, reason, grounds, is_proved, "Ask `evolve`.")
    for state, values in zip(problem.discrete, found.table[classes[0]].T, strict=True):
        if len(classes) == 1 and not np.ptp(values) and not diffusing(problem):
            reason = f"{state} settles on the one value {values[0]:g}"
            advice = "Ask `exit` or `evolve` how it gets there, or make it a parameter."
            yield Claim(
                Cause.ABSORPTION, [state], reason, grounds, is_proved, advice, limits={state: values[0]}
            )


def _switches_alone(problem: Problem) -> bool:
    """Whether the regimes are a Markov chain by themselves."""
    causes = [jump.rate for jump in problem.jumps.values() if jump.to.keys() & set(problem.discrete)]
    others = [problem.symbols[i] for i in diffusing(problem)]
    return all(rate is not None and not rate.has(*others) for rate in causes)


def extinction(problem: Problem, solver: Solver) -> Iterator[Claim]:
    species = frozenset(
        state for state, sign in zip(problem.states, kept_signs(problem), strict=True) if sign
    )
    if problem.delays or len(species) > _MOST_SPECIES:
        return

    @cache
    def dying(absent: frozenset[str]) -> dict[str, Estimate]:
        """The species that do not clearly grow when rare, where these are absent, with their rates."""
        rates = {}
        for state in sorted(species - absent, key=problem.states.index):
            with suppress(FpsolveError):
                gone = absent | {state}
                while (growth := _growth(problem, state, gone)).has(*problem.symbols) and dying(gone):
                    gone |= {min((rate.value, name) for name, rate in dying(gone).items())[1]}
                rates[state] = _mean(problem, growth, gone, solver)
        return {state: rate for state, rate in rates.items() if rate.value <= rate.error}

    if found := dying(frozenset()):
        falls = [
            f"log {x} falls at the mean rate {abs(r.value):.3g} when {x} is rare" for x, r in found.items()
        ]
        yield Claim(
            Cause.EXTINCTION,
            list(found),
            f"{' or '.join(found)} dies out, as {in_words(falls)}"
            + ", its jumps included" * bool(problem.jumps),
            "the growth rates when rare",
            advice="Ask `exit` how long that takes.",
            is_weak=len(species) > 2 or all(rate.value >= -rate.error for rate in found.values()),
        )


def _growth(problem: Problem, state: str, absent: frozenset[str]) -> sp.Expr:
    """Raises unless that is a finite formula, and every jump multiplies the species at some rate."""
    i, zeros = problem.states.index(state), {x: sp.S.Zero for x in problem.symbols if x.name in absent}
    x, terms = problem.symbols[i], [log_coefficients(problem)[0][i]]
    for jump in (jump for jump in problem.jumps.values() if state in jump.to):
        if jump.rate is None or (factor := quotient(jump.to[state], x, kept_signs(problem)[i])) is None:
            raise InputError("a jump may bring the species back.")
        terms.append(jump.rate * sp.log(factor))
    try:
        growth = sp.Add(*terms).xreplace(zeros)
    except (TypeError, ValueError):  # a comparison of what is undefined there
        growth = sp.nan
    if growth.has(sp.nan, sp.zoo, sp.oo, -sp.oo) or any(wall.has(x) for wall in problem.walls.values()):
        raise InputError("the growth rate has no limit, or a wall may keep the species from zero.")
    return growth


def _mean(problem: Problem, growth: sp.Expr, absent: frozenset[str], solver: Solver) -> Estimate:
    moving = growth.free_symbols & set(problem.symbols)
    if not moving:
        return Estimate(constant_value(growth, problem.parameters), 0.0)
    if all(x.name in problem.discrete for x in moving) and _switches_alone(problem):
        return _over_the_chain(problem, growth)
    return solver(without_states(problem, absent, {_RATE.observable: growth}), _TOLERANCE)[_RATE]


def _over_the_chain(problem: Problem, f: sp.Expr) -> Estimate:
    values = np.array([float(in_regime(problem, f, regime)) for regime in regimes(problem).values])
    return Estimate(float(_law(problem) @ values), 1e-12 * float(np.abs(values).max()))  # rounding


def _law(problem: Problem) -> Array:
    """The stationary one of regimes that switch alone."""
    if (found := regimes(problem)).endless:
        raise InputError("the regimes are too many.")
    rates = np.zeros((len(found.values), len(found.values)))
    for before, after, name in found.switches:
        rates[before, after] += float(
            in_regime(problem, problem.jumps[name].formulas[0], found.values[before])
        )
    system = np.vstack([rates.T - np.diag(rates.sum(axis=1)), np.full(len(rates), rates.max(initial=1.0))])
    return np.linalg.lstsq(system, system[:, 0] * (np.arange(len(system)) == len(rates)))[0]


def growth(problem: Problem) -> Iterator[Claim]:
    """Many models with a density give such grounds, where the other states do not stay put."""
    if not problem.jumps or problem.delays or not diffusing(problem) or (found := regimes(problem)).endless:
        return
    start = np.array(list(problem.start.values()))
    for i in (i for i in diffusing(problem) if problem.states[i] not in problem.periodic):
        x, state = problem.symbols[i], problem.states[i]
        terms = [problem.drift[i] / x, -problem.covariance[i, i] / (2 * x * x)]
        moves = (jump for jump in problem.jumps.values() if jump.rate is not None and state in jump.to)
        terms += [jump.rate * sp.log(sp.Abs(jump.to[state] / x) + TINY) for jump in moves]
        for side in (side for side, end in zip((-1, 1), ends(problem, i), strict=True) if not end):
            far = np.where(np.arange(len(start)) == i, side * _FAR * (abs(start[i]) or 1.0), start)
            points = completed(problem, np.tile(far[diffusing(problem)], (len(found.values), 1)), found.table)
            rates = vectorised(problem, terms)(points).sum(axis=1)
            rate = _law(problem) @ rates if _switches_alone(problem) else rates.min()
            if rate > 0 and not vectorised(problem, stops_of(problem, False))(points).any():
                reason = f"{state} escapes to {'+' if side > 0 else '-'}infinity, its jumps included"
                yield Claim(
                    Cause.TRANSIENCE, [state], reason, "their mean far out", advice=ASK_EXIT, is_weak=True
                )
