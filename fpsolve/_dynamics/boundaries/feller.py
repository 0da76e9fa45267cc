"""What paths do at a value of a state where its noise vanishes or its drift has a pole.

This is the one classification of a boundary. Whether paths arrive is decided by the scale and speed integrals
(`integrals`), and what they do there by the drift on the boundary.

| Kind        | Paths arrive | The drift there                            | So they                     |
|-------------|--------------|--------------------------------------------|-----------------------------|
| unreachable | no           | vanishes                                   | may only tend to it         |
| repelling   | no           | points inward                              | leave it if they start there |
| absorbing   | yes          | vanishes, or leads where nothing is defined | stay                       |
| open        | yes          | points inward, or a wall can reflect them  | are turned back             |
| permeable   | yes          | leads across, or the noise does            | go on beyond                |
| undecided   | not known    |                                            |                             |

On a line this is Feller's theorem. With more states the test is made with the others frozen at sampled
values, and paths count as arriving if they do at any. Only `per_capita` then holds for all values.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from enum import StrEnum, auto
from functools import lru_cache

import numpy as np
import sympy as sp

from fpsolve._arrays import Array
from fpsolve._dynamics.boundaries.faces import Face, near_start, scattered, values_at
from fpsolve._dynamics.boundaries.integrals import FellerTest, is_integrable
from fpsolve._dynamics.boundaries.zeros import candidates, guarded_values
from fpsolve._dynamics.jumps.departures import departures, landings, may_change
from fpsolve._model.asymptotics.expansion import Expansion, approaching
from fpsolve._model.asymptotics.series import BEYOND_ALL, D, Indeterminate, Order, Series, Undefined
from fpsolve._model.problem import Problem
from fpsolve._model.regimes import InRegime, diffusing
from fpsolve._model.symbolic.quotients import quotient
from fpsolve._model.symbolic.sparse import dense, sparse_rows

Row = tuple[sp.Expr, ...]  # the drift of one state, then its row of the noise
_LOGARITHM, _ANY_POWER_OF_IT = Order(k=-1.0), Order(k=-BEYOND_ALL)


class BoundaryKind(StrEnum):
    UNREACHABLE = auto()
    REPELLING = auto()
    ABSORBING = auto()
    OPEN = auto()
    PERMEABLE = auto()
    UNDECIDED = auto()


NEVER_REACHED = BoundaryKind.UNREACHABLE, BoundaryKind.REPELLING
PASSABLE = BoundaryKind.PERMEABLE, BoundaryKind.UNDECIDED


@dataclass(frozen=True)
class Boundary:
    """At the distance d from the value, the drift is like d^a and the variance like d^p.

    The powers are the least among the samples, and infinite for a coefficient that is zero. With
    `per_capita`, the state divides its coefficients exactly, and the powers are not looked at.
    """

    symbol: sp.Symbol  # of the state
    root: sp.Expr  # in the parameters
    value: float
    side: int  # -1 below the start, and 1 above it
    kind: BoundaryKind
    drift_power: float = 1.0  # a
    variance_power: float = 2.0  # p
    confines: bool = True  # the noise vanishes, and near the start the drift on it does not lead out
    per_capita: Row | None = None

    @property
    def is_pole(self) -> bool:
        """Whether only the drift makes it a boundary."""
        return self.variance_power <= 0


Ends = tuple[Boundary | None, Boundary | None]  # the lower and the upper


@lru_cache(maxsize=16)
def boundaries(problem: Problem) -> tuple[tuple[Boundary, ...], ...]:
    """Those of each state, as seen from the start.

    Whether one state is held may depend on the range of another. So all that hold near the start are assumed,
    and those are dropped that fail somewhere within the others, until none does.
    """
    if isinstance(problem, InRegime):  # so that all regimes have the same coordinates
        return tuple(boundaries(problem.whole)[i] for i in diffusing(problem.whole))
    has_none = {*problem.discrete, *problem.periodic}
    found = [() if x in has_none else tuple(_of_state(problem, i)) for i, x in enumerate(problem.states)]
    while problem.jumps and (respected := _respected_by_jumps(problem, found)) != found:
        found = respected
    is_coupled = len(found) > 1 or problem.depends_on_time
    while is_coupled:
        box = np.array([interval(_ends(own)) for own in found]).T
        revised = [
            tuple(each if each.per_capita else _within(problem, i, each, box) for each in own)
            for i, own in enumerate(found)
        ]
        is_coupled, found = list(map(_ends, revised)) != list(map(_ends, found)), revised
    # A state without noise needs a boundary only where a formula ends.
    return tuple(
        tuple(each for each in own if each.variance_power < math.inf or _guards(problem, i, each))
        for i, own in enumerate(found)
    )


def _respected_by_jumps(problem: Problem, found: list[tuple[Boundary, ...]]) -> list[tuple[Boundary, ...]]:
    """Without those that a jump is seen to cross. One that a path may jump on to or off is no longer remote.

    Where the formulas end the boundary stays, and such a jump is refused unless it lands in an exit.
    """
    samples = scattered(problem, np.array([interval(_ends(own)) for own in found]).T)
    moves = [landings(problem, jump, departures(problem, jump, samples)) for jump in problem.jumps.values()]
    points = np.vstack(moves)

    def respected(i: int, end: Boundary) -> Iterator[Boundary]:
        beyond, state = end.side * (points[:, i] - end.value), problem.states[i]
        if (beyond > 0).any() and (end.per_capita or end.value not in guarded_values(problem, i)):
            return
        on_it = np.where(np.arange(samples.shape[1]) == i, end.value, samples)[:, :-1]
        is_left = end.value == problem.start[state] and may_change(problem, state, on_it).any()
        if end.kind == BoundaryKind.UNREACHABLE and (is_left or (beyond == 0).any()):
            variance_power = end.variance_power if problem.covariance[i, i] != 0 else math.inf
            end = replace(end, kind=BoundaryKind.REPELLING, per_capita=None, variance_power=variance_power)
        yield end

    return [tuple(each for end in own for each in respected(i, end)) for i, own in enumerate(found)]


def nearest(found: Iterable[Boundary]) -> Ends:
    """The nearest of a state's boundaries below the start, and the nearest above."""
    outwards = sorted(found, key=lambda boundary: boundary.side * boundary.value)
    lower, upper = (next((each for each in outwards if each.side == side), None) for side in (-1, 1))
    return lower, upper


def ends(problem: Problem, state: int) -> Ends:
    """The interval that the state cannot leave."""
    return _ends(boundaries(problem)[state])


def _ends(found: Iterable[Boundary]) -> Ends:
    return nearest(boundary for boundary in found if boundary.kind not in PASSABLE)


def interval(pair: Ends) -> list[float]:
    """The values of the ends, infinite where there is none."""
    return [end.value if end else side * math.inf for end, side in zip(pair, (-1, 1), strict=True)]


def ranges(problem: Problem) -> Array:
    """The box (2, n) between the ends of all states."""
    return np.array([interval(ends(problem, i)) for i in range(len(problem.states))]).T


def end_faces(problem: Problem, state: int) -> Iterator[tuple[Boundary | None, Face]]:
    """The lower and the upper end, each with its face, which is at infinity if there is no boundary."""
    pair = ends(problem, state)
    for end, value, side in zip(pair, interval(pair), (-1, 1), strict=True):
        yield end, Face(problem, state, value, side)


def _guards(problem: Problem, state: int, boundary: Boundary) -> bool:
    needed = (
        boundary.per_capita or boundary.drift_power < 0 or boundary.value in guarded_values(problem, state)
    )
    return boundary.kind not in PASSABLE and bool(needed)


def _of_state(problem: Problem, state: int) -> Iterator[Boundary]:
    x, start = problem.symbols[state], problem.start[problem.states[state]]
    roots, sign = candidates(problem, state), -1 if start < 0 else 1
    divided = _divided_row(problem, state, sign)
    if divided and _are_within(problem, state, divided, sign, _LOGARITHM):
        # Then log|x| has coefficients of linear growth, and cannot blow up.
        roots.pop(0.0, None)
        yield Boundary(x, sp.S.Zero, 0.0, -sign, BoundaryKind.UNREACHABLE, per_capita=divided)
    for value, root in roots.items():
        if Face(problem, state, value, 1).is_ordinary:
            continue
        for side in (-1, 1):
            face = Face(problem, state, value, side)
            if 0 <= side * (value - start) < math.inf and (
                found := _classify(face, root, near_start(problem))
            ):
                in_logs = value == 0 and side == -sign and found.kind == BoundaryKind.UNREACHABLE
                if in_logs and divided and _are_within(problem, state, divided[1:], sign, _ANY_POWER_OF_IT):
                    found = replace(found, per_capita=divided)
                yield found


def _within(problem: Problem, state: int, boundary: Boundary, box: Array) -> Boundary:
    """The boundary, given the samples that are hardest on it from all over the box."""
    face = Face(problem, state, boundary.value, boundary.side)
    if boundary.kind in PASSABLE or not face.is_coupled:
        return boundary
    found = _classify(face, boundary.root, np.vstack([near_start(problem), face.extremes(box)]))
    return (
        replace(found, confines=boundary.confines)
        if found
        else replace(boundary, kind=BoundaryKind.PERMEABLE)
    )


def _classify(face: Face, root: sp.Expr, points: Array) -> Boundary | None:
    """By the module's table. None if nothing is special there."""
    problem, side = face.problem, face.side
    drifts, variances, is_known = [], [], True
    for point in points if face.is_coupled else points[:1]:
        try:
            drift, variance = face.series(point)
            if variance.sign >= 0:
                drifts.append(drift.scaled(-side))
                variances.append(variance)
        except Undefined:  # no path is there
            continue
        except Indeterminate:
            is_known = False
    if not drifts:
        return None
    a, p = (min(_power(series) for series in each) for each in (drifts, variances))
    boundary = Boundary(problem.symbols[face.state], root, face.value, side, BoundaryKind.UNDECIDED, a, p)
    try:
        limits = np.array([drift.limit for drift in drifts])
        if p <= 0 and not (limits == math.inf).all():
            # What becomes of a path that a pole draws in, the equation does not say.
            return boundary if (limits == -math.inf).all() and a <= -1 else None
        if not is_known or (p == math.inf and not limits.any() and not face.is_noiseless):
            raise Indeterminate
        kind = _kind(face, points, limits, drifts, variances)
    except Indeterminate:
        return boundary if p > 0 else None
    if p <= 0 and kind == BoundaryKind.PERMEABLE:  # paths go to and fro, as at any point
        return None
    return replace(boundary, kind=kind, confines=p > 0 and bool((limits >= 0).all()))


def _kind(
    face: Face, points: Array, limits: Array, drifts: list[Series], variances: list[Series]
) -> BoundaryKind:
    """`drifts` point away from the boundary, and `limits` are their values on it."""
    inward, outward = (
        (limits > 0).any(),
        ((limits < 0) & np.isfinite(limits)).any(),
    )  # a pole carries nothing across
    tests = [
        FellerTest.of([b], [a], 0.0, -1) for b, a in zip(drifts, variances, strict=True) if not a.is_zero
    ]
    carried = (b for b, a in zip(drifts, variances, strict=True) if a.is_zero and b.sign < 0)
    if not any(test.is_reached for test in tests) and not any(
        is_integrable(b.bound.power(-1)) for b in carried
    ):
        return BoundaryKind.REPELLING if inward else BoundaryKind.UNREACHABLE
    # No drift holds back a noise that vanishes more slowly than d, unless 2b/a fails to be integrable.
    crossed = outward or (
        inward and any(test.variance < D and is_integrable(test.ratio.bound) for test in tests)
    )
    if crossed and face.is_defined_beyond(points):
        return BoundaryKind.PERMEABLE
    can_reflect = bool(tests) and all(test.has_mean() for test in tests)
    return BoundaryKind.OPEN if inward or (can_reflect and face.has_wall(points)) else BoundaryKind.ABSORBING


def _power(series: Series) -> float:
    order = series.bound
    return math.copysign(math.inf, order.e) if order.e else order.a


def _divided_row(problem: Problem, state: int, sign: int) -> Row | None:
    """The state's coefficients over the state, if they vanish with it."""
    row = (problem.drift[state], *(noise := sparse_rows(problem.noise)[state]).values())
    values = zip(problem.parameter_symbols, problem.parameters.values(), strict=True)
    zeros = tuple(symbol for symbol, value in values if value == 0)
    found = [_divided(row, problem.symbols[state], sign, absent) for absent in dict.fromkeys([(), zeros])]
    bounded = (each for each in found if each and _are_within(problem, state, each, sign, _LOGARITHM))
    if not (chosen := next(bounded, found[-1]) if len(found) > 1 else found[0]):
        return None
    return chosen[0], *dense(dict(zip(noise, chosen[1:], strict=True)), problem.noise.cols)


@lru_cache(maxsize=4096)
def _divided(row: Row, x: sp.Symbol, sign: int, zeros: tuple[sp.Symbol, ...]) -> Row | None:
    """`zeros` are parameters that switch a term off, such as a rate of immigration."""
    parts = []
    for entry in reversed(row):  # the noise is quicker to rule out than the drift
        try:
            part = quotient(entry.xreplace(dict.fromkeys(zeros, sp.S.Zero)), x, sign)
        except (TypeError, ValueError):  # a zero parameter made a comparison undefined
            return None
        if part is None:
            return None
        parts.append(part)
    return tuple(reversed(parts))


def _are_within(problem: Problem, state: int, row: Row, sign: int, order: Order) -> bool:
    """Whether the formulas grow no faster than that order as the state tends to zero."""
    values: Mapping[str, float] = values_at(problem, near_start(problem)[0])
    expansion = Expansion(problem.symbols[state], approaching(0.0, -sign), values)
    try:
        return all(expansion(entry).bound >= order for entry in row if entry is not sp.S.Zero)
    except Indeterminate:
        return False
