"""Regimes: the values that the states without an equation can take, and the diffusion within each.

Together they make a switching diffusion (Yin and Zhu 2010, Hybrid Switching Diffusions).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from types import MappingProxyType
from typing import Any

import numpy as np
import sympy as sp

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._model.model import Jump
from fpsolve._model.problem import Problem

MOST_REGIMES = 64  # each takes a copy of the mesh
_DIGITS = 12  # to which two values agree if they are one, as 0.1 + 0.2 and 0.3 are

type Regime = tuple[float, ...]  # a value for each of the problem's `discrete` states


@dataclass(frozen=True)
class Regimes:
    values: tuple[Regime, ...]  # the start's is the first
    switches: tuple[tuple[int, int, str], ...]  # from one to another, by a jump that may happen there
    endless: str | None = None  # a state with too many values, of which only the first are listed

    @property
    def table(self) -> Array:
        return np.reshape(self.values, (len(self.values), -1))

    @property
    def leads(self) -> Mask:
        """Whether a jump leads from one to another."""
        found = np.zeros((len(self.values), len(self.values)), dtype=bool)
        for before, after, _ in self.switches:
            found[before, after] = True
        return found

    def numbers(self, values: Array) -> Indices:
        """Of points (..., discrete states), and -1 where they are none of these."""
        found = np.full(values.shape[:-1], -1)
        for k, regime in enumerate(self.values):
            is_close = np.isclose(values, regime, rtol=10.0 ** (1 - _DIGITS), atol=10.0**-_DIGITS)
            found[is_close.all(axis=-1)] = k
        return found


@lru_cache(maxsize=16)
def regimes(problem: Problem, with_exits: bool = False) -> Regimes:
    """Those that jumps lead to from the start, unless a rate or a condition plainly rules that out."""
    values = [tuple(problem.start[state] for state in problem.discrete)]
    switches: list[tuple[int, int, str]] = []
    changing = {name: jump for name, jump in problem.jumps.items() if jump.to.keys() & set(problem.discrete)}
    for k, regime in enumerate(values):  # which grows meanwhile
        for name, jump in changing.items():
            if not may_happen(problem, jump, regime):
                continue
            targets = [
                jump.to.get(state, sp.Float(value)) for state, value in _named(problem, regime).items()
            ]
            targets = [in_regime(problem, target, regime) for target in targets]
            for state in (
                s for s, target in zip(problem.discrete, targets, strict=True) if target.free_symbols
            ):
                return Regimes(tuple(values), tuple(switches), state)
            target = tuple(round(float(f"{float(sp.re(each)):.{_DIGITS}g}"), _DIGITS) for each in targets)
            target = tuple(_wrapped(problem, *entry) for entry in _named(problem, target).items())
            if with_exits and any(in_regime(problem, c, target) == sp.true for c in problem.exits.values()):
                continue
            known = int(Regimes(tuple(values), ()).numbers(np.array(target)))
            if known < 0 and len(values) == MOST_REGIMES:
                counts = [len(set(column)) for column in zip(*values, strict=True)]
                return Regimes(tuple(values), tuple(switches), problem.discrete[int(np.argmax(counts))])
            values += [target] * (known < 0)
            switches.append((k, known % len(values), name))
    return Regimes(tuple(values), tuple(switches))


def reachable(leads: Mask) -> Mask:
    """Which nodes of a graph can be got to from which, in any number of steps (Warshall's closure)."""
    leads = leads | np.eye(len(leads), dtype=bool)
    for via in range(len(leads)):
        leads |= leads[:, [via]] & leads[via]
    return leads


def closed_classes(leads: Mask) -> Mask:
    """A row for each set of nodes that lead to one another, and to no others."""
    leads = reachable(leads)
    return np.unique(leads[~(leads & ~leads.T).any(axis=1)], axis=0)


def _wrapped(problem: Problem, state: str, value: float) -> float:
    low, high = problem.periodic.get(state, (0.0, 0.0))
    return low + (value - low) % (high - low) if low < high else value


def _named(problem: Problem, regime: Regime) -> dict[str, float]:
    return dict(zip(problem.discrete, regime, strict=True))


def in_regime[F: sp.Basic](problem: Problem, formula: F, regime: Regime) -> F:
    """With the values of the regime and of the parameters."""
    values = {**problem.parameters, **_named(problem, regime)}
    numbers = {x: sp.Rational(repr(values[x.name])) for x in formula.free_symbols if x.name in values}
    try:
        return formula.xreplace(numbers).doit()
    except (TypeError, ValueError):  # a branch that is not taken may divide by zero
        return formula


def may_happen(problem: Problem, jump: Jump, regime: Regime) -> bool:
    cause = in_regime(problem, jump.when if jump.rate is None else jump.rate, regime)
    return cause != sp.false and not (isinstance(cause, sp.Expr) and cause.is_zero)


def label(problem: Problem, regime: Regime) -> str:
    return ", ".join(f"{state}={value:g}" for state, value in _named(problem, regime).items())


class InRegime(Problem):
    """The diffusion in one regime of a `whole` problem. The discrete states are among its parameters."""

    whole: Problem
    regime: Regime

    def __init__(self, whole: Problem, regime: Regime, start: Mapping[str, float] | None = None) -> None:
        rows = diffusing(whole)
        fixed = [x for x in whole.symbols if x.name in whole.discrete]
        own = {name: tuple(getattr(whole, name)[i] for i in rows) for name in _BY_STATE}
        vars(self).update(
            vars(whole) | own,
            whole=whole,
            regime=regime,
            discrete=(),
            parameters=MappingProxyType({**whole.parameters, **_named(whole, regime)}),
            parameter_symbols=(*whole.parameter_symbols, *fixed),
            start=MappingProxyType({state: (start or whole.start)[state] for state in own["states"]}),
        )
        vars(self).pop("_hash", None)  # that of the whole

    @property
    def noise(self) -> sp.ImmutableMatrix:
        return self.whole.noise[diffusing(self.whole), :]

    @property
    def covariance(self) -> sp.ImmutableMatrix:
        return self.whole.covariance[diffusing(self.whole), diffusing(self.whole)]

    def _meaning(self) -> list[Any]:
        return [self.whole, *super()._meaning()]


_BY_STATE = "states", "symbols", "drift", "noiseless_drift"


def diffusing(problem: Problem) -> list[int]:
    """The numbers of the states that have an equation or an event."""
    return [i for i, state in enumerate(problem.states) if state not in problem.discrete]


def whole(problem: Problem) -> Problem:
    return problem.whole if isinstance(problem, InRegime) else problem


def completed(problem: Problem, x: Array, values: Array) -> Array:
    """All states, from the diffusing ones (k, ..., n) and the discrete ones of each k."""
    if not problem.discrete:
        return x
    states = np.empty((*x.shape[:-1], len(problem.states)))
    is_discrete = np.isin(problem.states, problem.discrete)
    states[..., ~is_discrete] = x
    states[..., is_discrete] = np.expand_dims(values, tuple(range(values.ndim - 1, x.ndim - 1)))
    return states
