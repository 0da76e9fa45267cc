"""A problem in the simulator's coordinates u, with all that decides its kernel and no parameter's value.

A state that keeps its sign is stepped as u = log|x|, with the drift b/x - |σ|²/2x² and the noise σ/x of
Itô's formula. A state whose noise is a root that vanishes at a bound has x = u clipped to that bound. The
overshoot stays in u, for the drift to undo, where reflecting it would bias the mean: the full truncation
of Lord, Koekkoek and van Dijk (2010), "A comparison of biased simulation schemes for stochastic
volatility models", Quantitative Finance 10. Signs, bounds and poles come from `_dynamics.boundaries`.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import sympy
from sympy import Add, Basic, Expr, Mul, Symbol, log

from fpsolve._arrays import Array
from fpsolve._dynamics import forcing
from fpsolve._dynamics.boundaries.feller import Boundary, BoundaryKind, Ends, boundaries, nearest
from fpsolve._dynamics.boundaries.poles import poles
from fpsolve._dynamics.boundaries.signs import kept_signs, log_coefficients
from fpsolve._dynamics.boundaries.zeros import radicands, root_if_linear
from fpsolve._dynamics.domain.hazards import keyed_rates
from fpsolve._model.problem import TIME, Delay, Problem
from fpsolve._model.symbolic.calculus import derivative, symbols_in
from fpsolve._model.symbolic.evaluate import constant_value
from fpsolve._model.symbolic.periodic import lifted, wrapped
from fpsolve._model.symbolic.quotients import quotient
from fpsolve._model.symbolic.regions import clauses
from fpsolve._model.symbolic.sparse import Entries, dense, nonzero, sparse_columns, sparse_rows
from fpsolve._paths.kernel.layout import JUMP
from fpsolve._paths.kernel.limits import is_out_of_reach, oblique_faces, order_of_arrival, required

_SWITCHES = (sympy.Rel, sympy.sign, sympy.floor, sympy.Heaviside)
Bounds = tuple[Expr | None, ...]  # the lower and the upper
Clause = tuple[int, ...]  # holds where all of these surfaces have g >= 0
Target = tuple[int, Expr, bool]  # a state, and its new u or, if true, the change of that


@dataclass(frozen=True)
class Dynamics:
    """du = drift dt + sum over k of columns[k] dW_k, with coefficients written in x."""

    symbols: tuple[Symbol, ...]
    signs: tuple[int, ...]
    bounds: tuple[Bounds, ...]
    faces: tuple[tuple[Expr, bool], ...]  # oblique bounds g <= 0, and whether they absorb
    drift: tuple[Expr, ...]
    columns: tuple[tuple[Expr, ...], ...]
    delays: tuple[Delay, ...]
    surfaces: tuple[Expr, ...]
    exits: tuple[tuple[int, Clause], ...]  # with the number of the exit
    walls: tuple[Clause, ...]
    integrands: tuple[Basic, ...]
    meshed: bool
    with_exits: bool
    with_poles: tuple[int, ...]  # the states whose drift has one
    resists_exit: bool  # whether the drift pushes paths off an exit at which the noise vanishes
    arrival_order: float = field(compare=False)  # of the bias there, which does not change the kernel
    periods: tuple[tuple[int, float, float], ...]  # each periodic state, and the ends of its interval
    targets: tuple[tuple[Target, ...], ...]  # of each jump
    resets: tuple[tuple[int, Clause], ...]  # the sets of jumps, with their numbers
    rates: tuple[Expr, ...]
    rate_outcomes: tuple[int, ...]  # the number of the exit, or JUMP less that of the jump
    switches: tuple[Expr, ...]  # the time until a formula jumps, where no noise blurs that; negative if past

    def __hash__(self) -> int:
        return hash((self.drift, self.surfaces, self.integrands))  # `columns` has n² entries

    @functools.cached_property
    def entries(self) -> tuple[Entries, ...]:
        """Of each column, those that are not zero."""
        zero = sympy.S.Zero
        return tuple({i: f for i, f in enumerate(column) if f is not zero} for column in self.columns)

    @functools.cached_property
    def noise_rows(self) -> tuple[Entries, ...]:
        """The same entries, for each state by their column."""
        rows: tuple[dict[int, Expr], ...] = tuple({} for _ in self.symbols)
        for k, column in enumerate(self.entries):
            for i, entry in column.items():
                rows[i][k] = entry
        return rows

    @functools.cached_property
    def variances(self) -> tuple[Expr, ...]:
        """The variance rate of each u."""
        return tuple(Add(*[entry**2 for entry in row.values()]) for row in self.noise_rows)

    @functools.cached_property
    def _places(self) -> dict[Symbol, int]:
        return {x: i for i, x in enumerate(self.symbols)}

    def states_in(self, *formulas: Basic) -> list[int]:
        """Those that the formulas depend on, at the present time."""
        return sorted({self._places[x] for f in formulas for x in symbols_in(f) if x in self._places})

    @property
    def has_jumps(self) -> bool:
        """Whether anything but a step moves or ends a path. Wrapping round counts."""
        return bool(self.periods or self.targets or self.rates)

    @property
    def is_exact(self) -> bool:
        """Whether nothing changes between jumps, so that there is no step."""
        is_still = not self.columns and not self.delays and all(b == 0 for b in self.drift)
        formulas = (*self.rates, *self.surfaces, *self.integrands)
        return bool(self.targets) and is_still and not any(f.has(TIME) for f in formulas)

    @property
    def stops(self) -> list[Clause]:
        """Those that cut a step short: the exits', and the jumps'."""
        return [clause for _, clause in (*self.exits, *self.resets)]

    @property
    def has_junctions(self) -> bool:
        """Whether an exit may meet a wall or have a reentrant corner, where solutions are singular."""
        return self.meshed or bool(self.walls) or any(len(clause) > 1 for clause in self.stops)

    def least_order(self, adaptive: bool) -> float:
        """Of the bias in the step. Adaptive steps restore first order at boundaries, but not at jumps."""
        switches = (node for c in self.entries for f in c.values() for node in f.atoms(*_SWITCHES))
        noise_jumps = bool(self.states_in(*switches))
        is_singular = self.resists_exit or (self.has_junctions and bool(self.stops or self.meshed))
        return min(0.5 if noise_jumps or (is_singular and not adaptive) else 1.0, self.arrival_order)

    def derivative(self, formula: Expr, i: int) -> Expr:
        """By u_i."""
        return (_by_log if self.signs[i] else derivative)(formula, self.symbols[i])


@functools.lru_cache(maxsize=1 << 16)
def _by_log(formula: Expr, x: Symbol) -> Expr:
    """x times the derivative, term by term, so that powers of x cancel."""
    return Add(*[x * term for term in Add.make_args(derivative(formula, x))])


@functools.lru_cache(maxsize=16)
def dynamics_of(problem: Problem, with_exits: bool, integrands: tuple[Basic, ...] = ()) -> Dynamics:
    signs = kept_signs(problem)
    drift, noise = log_coefficients(problem)
    columns = sparse_columns(noise)
    clipped = [clipping(problem, i) for i in range(len(signs))]
    zeros = [end for i, sign in enumerate(signs) if sign for end in boundaries(problem)[i] if end.per_capita]
    bounds = [end for pair in clipped for end in pair if end]
    conditions = dict(enumerate(problem.exits.values() if with_exits else ()))
    jumps = {JUMP - k: jump for k, jump in enumerate(problem.jumps.values())}
    conditions |= {k: jump.when for k, jump in jumps.items() if jump.when is not None}
    exits = [(k, c) for k, when in conditions.items() for c in clauses(lifted(problem, when), problem)]
    walls = [c for when in problem.walls.values() for c in clauses(lifted(problem, when), problem)]
    killing = [k for k, name in enumerate(problem.exits) if with_exits and name in problem.exit_rates]
    continued = functools.partial(wrapped, problem)
    formulas = [*problem.drift, *nonzero(problem.noise), *keyed_rates(problem, with_exits).values()]
    behind_poles = {i: poles(problem, i) for i, sign in enumerate(signs) if not sign}
    walls += [(g,) for found in behind_poles.values() for g in found]
    exits = [(k, clause) for k, clause in exits if not _is_beyond(clause, problem, zeros)]
    needs = {clause: required(clause, problem, bounds) for _, clause in exits}
    exits = [(k, clause) for k, clause in exits if not is_out_of_reach(problem, needs[clause])]
    walls = [clause for clause in walls if not _is_beyond(clause, problem, zeros + bounds)]
    surfaces = tuple(dict.fromkeys(g for clause in [*(c for _, c in exits), *walls] for g in clause))
    return Dynamics(
        symbols=problem.symbols,
        signs=signs,
        bounds=tuple(tuple(end.root if end else None for end in pair) for pair in clipped),
        faces=oblique_faces(problem),
        drift=tuple(map(continued, drift)),
        columns=tuple(dense({i: continued(f) for i, f in c.items()}, len(signs)) for c in columns if c),
        delays=problem.delays,
        surfaces=tuple(_flattened(g, problem, signs) for g in surfaces),
        exits=tuple((k, tuple(map(surfaces.index, clause))) for k, clause in exits if k >= 0),
        walls=tuple(dict.fromkeys(tuple(map(surfaces.index, clause)) for clause in walls)),
        integrands=tuple(map(continued, integrands)),
        meshed=problem.mesh is not None,
        with_exits=with_exits,
        with_poles=tuple(i for i, found in behind_poles.items() if found),
        resists_exit=any(end.kind == BoundaryKind.OPEN for _, clause in exits for end in needs[clause]),
        arrival_order=min((order_of_arrival(problem, needs[clause]) for _, clause in exits), default=1.0),
        periods=tuple(
            (i, *problem.periodic[x]) for i, x in enumerate(problem.states) if x in problem.periodic
        ),
        targets=tuple(
            tuple(_target(problem, *entry) for entry in jump.to.items()) for jump in jumps.values()
        ),
        resets=tuple((JUMP - k, tuple(map(surfaces.index, clause))) for k, clause in exits if k < 0),
        rates=tuple(map(continued, keyed_rates(problem, with_exits).values())),
        rate_outcomes=(*(k for k, jump in jumps.items() if jump.rate is not None), *killing),
        switches=tuple(_times_to_switches(problem, map(continued, [*formulas, *integrands]))),
    )


def _times_to_switches(problem: Problem, formulas: Iterable[Basic]) -> Iterator[Expr]:
    """At the present speed. One whose speed jumps too is left out, since a path may slide along it."""
    noisy = [x for x, row in zip(problem.symbols, sparse_rows(problem.noise), strict=True) if row]
    for g in forcing.switches(problem, formulas):
        z = g.args[0] if isinstance(g, sympy.floor) else g
        if z.has(*noisy, *(delay.symbol for delay in problem.delays)):
            continue
        speed = Add(*(derivative(z, x) * b for x, b in zip(problem.symbols, problem.drift, strict=True)))
        if speed != 0 and not speed.has(*_SWITCHES):
            speed = wrapped(problem, speed + derivative(z, TIME))
            yield from [-z / speed] if z is g else [(g - z) / speed, (g + 1 - z) / speed]


def _target(problem: Problem, state: str, formula: Expr) -> Target:
    """A logarithm moves by that of a factor, which still holds where x has underflowed."""
    i = problem.states.index(state)
    x, sign = problem.symbols[i], kept_signs(problem)[i]
    if state in problem.periodic:
        return i, wrapped(problem, formula - x), True
    if not sign:
        return i, wrapped(problem, formula), False
    factor = quotient(formula, x, sign)
    size = sign * formula if factor is None else factor
    logarithm = sympy.Piecewise((log(size, evaluate=False), size >= 0), (sympy.nan, True))
    return i, wrapped(problem, logarithm), factor is not None


def clipping(problem: Problem, i: int) -> Ends:
    """The boundaries to which a state is clipped: zero for sqrt(x), and both ends for sqrt(x (1 - x)).

    Noise without a root fades too fast for a short step to overshoot, and a logarithm is never clipped.
    """
    found = [end for end in boundaries(problem)[i] if end.confines and end.kind != BoundaryKind.PERMEABLE]
    noise = sparse_rows(problem.noise)[i].values()
    has_root = bool(found) and any(base.has(problem.symbols[i]) for base in radicands(noise))
    return nearest(found if has_root and not any(end.per_capita for end in found) else ())


def _flattened(g: Expr, problem: Problem, signs: tuple[int, ...]) -> Expr:
    """A difference of two monomials in positive states, as the difference of their logarithms.

    That is linear in u, where the test of a bridge is exact.
    """
    constant, varying = g.as_independent(*problem.symbols, as_Add=True)
    terms = [term for term in (constant, *Add.make_args(varying)) if term != 0]
    positive = {x for x, sign in zip(problem.symbols, signs, strict=True) if sign > 0}
    parameters, logs = set(problem.parameter_symbols), {}
    for term in terms:
        factor, monomial = term.as_independent(*problem.symbols, as_Add=False)
        powers = [power.as_base_exp() for power in Mul.make_args(monomial) if power != 1]
        if len(terms) != 2 or not factor.free_symbols <= parameters:
            return g
        if not all(base in positive and exponent.free_symbols <= parameters for base, exponent in powers):
            return g
        sign = int(np.sign(np.nan_to_num(constant_value(factor, problem.parameters))))
        terms_of_log = [exponent * log(base) for base, exponent in powers]
        logs[sign] = Add(log(sign * factor, evaluate=False), *terms_of_log)
    return logs[1] - logs[-1] if logs.keys() == {1, -1} else g


def _is_beyond(clause: tuple[Expr, ...], problem: Problem, limits: list[Boundary]) -> bool:
    """Whether the clause holds only on or beyond one of the limits."""
    for end, g in itertools.product(limits, clause):
        if (root := root_if_linear(g, end.symbol, problem.parameter_symbols)) is not None:
            value, slope = (constant_value(f, problem.parameters) for f in (root, derivative(g, end.symbol)))
            if end.side * slope > 0 and end.side * (value - end.value) >= 0:
                return True
    return False


def _interval(problem: Problem, sign: int, bounds: Bounds) -> tuple[float, float]:
    if sign:
        return (0.0, math.inf) if sign > 0 else (-math.inf, 0.0)
    low, high = (None if bound is None else constant_value(bound, problem.parameters) for bound in bounds)
    return -math.inf if low is None else low, math.inf if high is None else high


class Coordinates:
    """The map between u and x, for arrays whose last index runs over the states."""

    def __init__(self, problem: Problem, dynamics: Dynamics) -> None:
        self.signs = np.array(dynamics.signs)
        pairs = zip(dynamics.signs, dynamics.bounds, strict=True)
        self.low, self.high = np.array([_interval(problem, sign, bounds) for sign, bounds in pairs]).T
        # Neighbours that are mapped alike are mapped at once.
        self._runs, first = [], 0
        for (sign, low, high), run in itertools.groupby(zip(self.signs, self.low, self.high, strict=True)):
            some = slice(first, first := first + len(list(run)))
            if low > -math.inf or high < math.inf:
                self._runs.append((some, sign, low, high))

    def to_user(self, u: Array) -> Array:
        x = np.array(u)
        with np.errstate(over="ignore"):
            for some, sign, low, high in self._runs:
                x[..., some] = sign * np.exp(u[..., some]) if sign else np.clip(u[..., some], low, high)
        return x

    def from_user(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.signs, np.log(self.signs * x), x)

    def slopes(self, x: Array) -> Array:
        """dx/du."""
        return np.where(self.signs, x, 1.0)
