"""The plane on which one state has a given value, and samples of the other states on it.

A sample is a row of the states, the delayed states and the time.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress
from types import MappingProxyType, SimpleNamespace

import numpy as np
import sympy as sp

from fpsolve._arrays import Array, Indices
from fpsolve._dynamics.boundaries.integrals import FellerTest
from fpsolve._model.asymptotics.expansion import Expansion, approaching
from fpsolve._model.asymptotics.series import Series
from fpsolve._model.problem import TIME, Problem
from fpsolve._model.regimes import diffusing, regimes
from fpsolve._model.symbolic.calculus import by_symbol, symbols_in
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.sparse import nonzero

# Shares by which the samples near the start are off it. The first is just enough to break a coincidence.
_SPREADS = np.array([1e-3, 0.05, 0.05])[:, None]
_LATER = 0.371  # no round time, so that a forcing such as sin(t) is not seen only where it vanishes
_SCATTERED, _DECADES = 400, 8  # samples all over a box, and how far they go towards its sides
_BESIDE = 1e-7  # of the way to the start: near enough for the leading term to rule, and far above rounding


def _with_delays(problem: Problem, states: Array) -> Array:
    return np.concatenate([states, states[..., [delay.state for delay in problem.delays]]], axis=-1)


@lru_cache(maxsize=16)
def near_start(problem: Problem) -> Array:
    start = _with_delays(problem, np.array(list(problem.start.values())))
    phases = np.outer(1 + np.arange(len(_SPREADS)), 1.7 + np.arange(len(start)))  # any that do not repeat
    # A state that starts at zero has no size to go by, and may have to stay positive.
    states = np.where(start == 0, _SPREADS, start) * (1 + _SPREADS * np.sin(phases))
    samples = np.column_stack([states, _LATER * (1 + np.arange(len(states)))])
    return _in_each_regime(problem, np.tile(samples, (len(_regimes(problem)), 1)), len(samples))


def _regimes(problem: Problem) -> Array:
    if not diffusing(problem):  # and so nothing depends on them
        return np.array([list(problem.start.values())])
    return regimes(problem).table


def _in_each_regime(problem: Problem, samples: Array, run: int = 1) -> Array:
    """Discrete states get the values that they can take, each for a run of samples in turn."""
    table = _regimes(problem)
    columns = [problem.states.index(state) for state in problem.discrete]
    samples[:, columns] = table[np.arange(len(samples)) // run % len(table)]
    return samples


def stops_of(problem: Problem, with_exits: bool = True) -> list[sp.Basic]:
    """The conditions that hold where no path goes on."""
    resets = [jump.when for jump in problem.jumps.values() if jump.when is not None]
    return [*(problem.exits.values() if with_exits else ()), *resets, *problem.walls.values()]


@lru_cache(maxsize=16)
def _columns(problem: Problem) -> dict[str, int]:
    """Of a sample, but for the time."""
    return {name: i for i, name in enumerate([*problem.states, *(d.symbol.name for d in problem.delays)])}


def values_at(problem: Problem, sample: Array) -> Mapping[str, float]:
    """The value of every symbol."""
    return _values_at(problem, np.asarray(sample, dtype=float).tobytes())


@lru_cache(maxsize=16)
def _values_at(problem: Problem, sample: bytes) -> Mapping[str, float]:
    values = zip([*_columns(problem), TIME.name], np.frombuffer(sample).tolist(), strict=True)
    return MappingProxyType({**problem.parameters, **dict(values)})


@dataclass(frozen=True)
class Face:
    """Seen from the start, which is above it if `side` is -1."""

    problem: Problem
    state: int
    value: float
    side: int

    @property
    def coefficients(self) -> tuple[sp.Expr, sp.Expr]:
        return self.problem.drift[self.state], self.problem.covariance[self.state, self.state]

    @property
    def is_noiseless(self) -> bool:
        return self.coefficients[1] == 0

    @property
    def is_coupled(self) -> bool:
        """Whether the state's drift or variance depends on anything else that moves."""
        others = {x.name for f in self.coefficients for x in symbols_in(f)} - {
            self.problem.states[self.state]
        }
        return any(name not in self.problem.parameters for name in others)

    @property
    def is_ordinary(self) -> bool:
        """Whether the noise is plainly there and the drift finite, which spares the series."""
        sample = near_start(self.problem)[:1]
        (drift, variance), (usual_drift, usual) = (
            self.beside(list(self.coefficients), sample, s)[0] for s in (0, 0.5)
        )
        return bool(_BESIDE * usual < variance < usual / _BESIDE and abs(drift) <= abs(usual_drift) / _BESIDE)

    def expansion(self, sample: Array, phase: float | None = None) -> Expansion:
        x, values = self.problem.symbols[self.state], values_at(self.problem, sample)
        return Expansion(x, approaching(self.value, self.side), values, phase)

    def series(self, sample: Array) -> tuple[Series, Series]:
        """Of the drift and the variance."""
        drift, variance = map(self.expansion(sample), self.coefficients)
        return drift, variance

    def test(self, drift: Series, variance: Series) -> FellerTest:
        """Raises `Indeterminate`."""
        return FellerTest.of([drift], [variance], self.value, self.side)

    def beside(self, formulas: list[sp.Basic], samples: Array, share: float = _BESIDE) -> Array:
        """Values (samples, formulas) at a share of the way to the start, which may be negative."""
        start = self.problem.start[self.problem.states[self.state]]
        distance = abs(start - self.value) or abs(self.value) or 1.0
        # Only the columns that the formulas read, so that the cost does not grow with the other states.
        columns = _columns(self.problem)
        read = (x.name for f in formulas for x in symbols_in(f) if x.name in columns)
        names = tuple(dict.fromkeys([self.problem.states[self.state], *sorted(read)]))
        points = samples[:, [columns[name] for name in names]]
        points[:, 0] = self.value - self.side * share * distance
        scope = SimpleNamespace(states=names, parameters=self.problem.parameters, delays=())
        return vectorised(scope, formulas)(points, samples[:, -1])

    @property
    def _affected(self) -> list[sp.Basic]:
        """The coefficients of the model that hold the state."""
        return list(_coefficients_by_symbol(self.problem).get(self.problem.symbols[self.state], ()))

    def is_defined_beyond(self, samples: Array) -> bool:
        """Whether the model goes on there, wherever it is defined on this side."""
        formulas = self._affected
        here, there = (np.isnan(self.beside(formulas, samples, s)).any(axis=1) for s in (_BESIDE, -_BESIDE))
        return all(
            _undefined_at(self.problem, each.tobytes()) - {*formulas} for each in samples[there & ~here]
        )

    def has_wall(self, samples: Array) -> bool:
        return bool(self.beside(list(self.problem.walls.values()), samples, -_BESIDE).any(axis=1).all())

    def extremes(self, box: Array) -> Array:
        """Of samples all over a box (2, n), those where the drift and the noise lead most to the face."""
        problem, affected = self.problem, self._affected
        samples, failures = _scattered_with_failures(problem, np.asarray(box, dtype=float).tobytes())
        before = ~np.isfinite(vectorised(problem, affected)(samples[:, :-1], samples[:, -1]))
        defined = (failures == before.sum(axis=1)) & np.isfinite(self.beside(affected, samples)).all(axis=1)
        (kept,) = np.nonzero(defined & ~self.beside(list(problem.walls.values()), samples).any(axis=1))
        if not len(kept):
            return samples[kept]
        drift, variance = self.beside(list(self.coefficients), samples)[kept].T
        with np.errstate(all="ignore"):
            on_it = np.nan_to_num(self.beside(list(self.coefficients), samples, 0.0)[kept])
            # Where the inward drift is least on the face and beside it, alone and against the variance.
            keys = [*(-self.side * np.nan_to_num([on_it[:, 0], drift, drift / variance])), -on_it[:, 1]]
        return samples[kept[np.unique(np.argmin(keys, axis=1))]]


def _coefficients(problem: Problem) -> list[sp.Expr]:
    return list(dict.fromkeys([*problem.drift, *nonzero(problem.noise)]))


@lru_cache(maxsize=16)
def _coefficients_by_symbol(problem: Problem) -> dict[sp.Symbol, tuple[sp.Expr, ...]]:
    return by_symbol(_coefficients(problem))


@lru_cache(maxsize=64)
def _undefined_at(problem: Problem, sample: bytes) -> frozenset[sp.Expr]:
    """The coefficients that are. All states' faces ask about the same few samples."""
    formulas, point = _coefficients(problem), np.frombuffer(sample)
    return frozenset(compress(formulas, np.isnan(vectorised(problem, formulas)(point[:-1], point[-1]))))


@lru_cache(maxsize=4)
def _scattered_with_failures(problem: Problem, box: bytes) -> tuple[Array, Indices]:
    """The samples, and at each the number of coefficients that are not finite."""
    samples = scattered(problem, np.frombuffer(box).reshape(2, -1))
    values = vectorised(problem, _coefficients(problem))(samples[:, :-1], samples[:, -1])
    return samples, (~np.isfinite(values)).sum(axis=1)


def scattered(problem: Problem, box: Array) -> Array:
    """Samples all over a box (2, n). Each state goes its own way, by up to some decades towards a side."""
    start = _with_delays(problem, np.array(list(problem.start.values())))
    random = np.random.default_rng(0)
    upward = random.random((_SCATTERED, len(start))) < 0.5
    factors = 10 ** (_DECADES * random.random((_SCATTERED, len(start) + 1)) ** 3)
    sides = np.where(upward, *_with_delays(problem, box)[::-1])
    free = start + np.where(upward, 1, -1) * np.where(start == 0, 1, abs(start)) * (factors[:, :-1] - 1)
    with np.errstate(invalid="ignore"):
        states = np.where(np.isfinite(sides), sides + (start - sides) / factors[:, :-1], free)
    for state, (low, high) in problem.periodic.items():
        if state in problem.states:
            states[:, problem.states.index(state)] = random.uniform(low, high, _SCATTERED)
    return _in_each_regime(problem, np.column_stack([states, factors[:, -1] - 1]))
