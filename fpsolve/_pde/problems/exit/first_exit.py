"""The exit problem: when a path leaves, by which way, and what it gathers until then.

`dynkin` has the equations. Their errors are weighed with the time spent at each place. That of the decay rate
is δλ = -∫ q (λ φ + L φ) / ∫ q φ, with the quasi-stationary density q (Heuveline and Rannacher 2001, Adv.
Comput. Math. 15, 107).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from fpsolve._arrays import Array, Mask
from fpsolve._dynamics.domain.surfaces import TRAP
from fpsolve._geometry.strata import strata_of
from fpsolve._model.quantities import (
    DECAY_RATE,
    MEAN_TIME,
    STD_TIME,
    ExitProbability,
    Integral,
    MeanTimeGiven,
    QuantityOfInterest,
    Values,
    scales,
)
from fpsolve._pde.adapt.question import Assessment, Face, Quantities, Question
from fpsolve._pde.discretisation import Discretisation
from fpsolve._pde.estimate.barriers import guarded
from fpsolve._pde.estimate.dual_weighted_residual import Pair, next_degree
from fpsolve._pde.estimate.errors import Goal
from fpsolve._pde.estimate.fields import FIELDS, fields_goal, roughness
from fpsolve._pde.estimate.identities import Identities
from fpsolve._pde.estimate.indicators import Indicators
from fpsolve._pde.estimate.power_tails import with_tails
from fpsolve._pde.estimate.underflow import underflow
from fpsolve._pde.estimate.unseen import with_unseen, with_unseen_rates
from fpsolve._pde.fem.coefficients import Coefficients
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.fem.stratified import StratifiedSpace, stratified
from fpsolve._pde.fem.weighted import weighted
from fpsolve._pde.jumps.support import check_supported
from fpsolve._pde.problems import traps
from fpsolve._pde.problems.exit.dynkin import NEVER, SECOND_MOMENT, Dynkin
from fpsolve._pde.problems.exit.exit_points import exit_points
from fpsolve._pde.solvers.eigenpairs import Mode
from fpsolve._pde.solvers.linear import Solvers
from fpsolve._pde.solvers.pinned import Solution, inverse_of
from fpsolve._pde.truncation.box import Box

TIMES: Quantities = frozenset([MEAN_TIME, STD_TIME])
_SOLVES = 15  # about so many right-hand sides at each degree, most of them for the eigenpair
# The decay rate's share of the budget, and its iteration's of the tolerance.
_DECAY_EFFORT, _MODE_SHARE = 0.3, 0.02
# The share for the mean time given an exit, unless that exit is so rare that it would take cells of its own.
_GIVEN_EFFORT, _RARE = 0.1, 1e-2
_DRAWN = 5  # the fields are to look right within this of the centre, in solver coordinates


@dataclass(frozen=True)
class FirstExit(Question):
    unreachable: frozenset[str]  # the exits whose conditions hold nowhere
    escapes: bool  # whether some paths surely leave for infinity
    name = "exit"

    @property
    def may_stay(self) -> bool:
        """Whether some paths may never leave, although that is not known."""
        return False

    def diverging(self, quantity: QuantityOfInterest, face: Face, assessment: Assessment) -> Quantities:
        return TIMES if quantity == MEAN_TIME else frozenset([quantity])

    def ways_beyond(self, box: Box) -> Mask:
        """The parts where paths end that lie beyond each face of a box (face, part). The last is infinity."""
        return np.zeros((box.bounds.size, len(self.region.domain.parts)), dtype=bool)

    def assess(
        self, discretisation: Discretisation, solvers: Solvers, infinite: Quantities, abandoned: Quantities
    ) -> Assessment:
        wells, tol = discretisation.box.pins, self.budget.tol
        check_supported(self.region, discretisation)
        strata = strata_of(self.region.meshed, discretisation.mesh.coarse, discretisation.chart, np.zeros(1))
        space, coarser = (stratified(each, strata) for each in (discretisation.high, discretisation.low))
        if (barrier := discretisation.box.barrier) and not strata:
            space, coarser = weighted(
                space, coarser, lambda u: barrier.exponent(discretisation.chart.stretch(u))
            )
        coefficients = Coefficients.of(self.region, discretisation.chart)
        pair = Pair(discretisation, Operator(space, coefficients), Operator(coarser, coefficients))
        if self.escapes or discretisation.mesh.touches(TRAP) or (strata and strata.traps):
            infinite |= TIMES
        decays = not infinite & TIMES and DECAY_RATE not in abandoned
        low, high = Dynkin(pair.low), Dynkin(pair.high)
        # With one way out, which all paths take, the time given that is the mean time.
        is_sure = len(self.problem.exit_names) == 1 and not (infinite & TIMES or self.may_stay)
        timed = [name for name in self.problem.exit_names if name not in self.unreachable and not is_sure]
        with inverse_of(pair.low, solvers, pair.low.prescribed, wells, _SOLVES) as inverse:
            coarse, pins, coarse_chain = low.solve(inverse), inverse.pins, inverse.wells()
            spent = inverse.solve_transposed(low.space.gather(low.source))
            given = inverse.solve(low.timed(coarse, timed)) if timed else None
            if decays:
                survival = low.survival_mode(inverse, coarse.values[..., -1:], _MODE_SHARE * tol)
                mode_load = survival.rate * low.space.mass(low.space.spread(survival.shape))
                mode = inverse.solve(mode_load)
        with inverse_of(pair.high, solvers, pair.high.prescribed, wells, _SOLVES) as inverse:
            fine, (occupations, fluxes) = high.solve(inverse), high.occupations(inverse)
            if guards := len(pins.T):
                in_wells, chain = inverse.solve_transposed(inverse.pins), inverse.wells()
            if decays:
                lasting = high.quasi_stationary_mode(inverse, occupations[:, 1:], _MODE_SHARE * tol)
        measures = space.spread(occupations)
        occupation, densities = measures[..., :1], {"occupation": space.drawn(measures)[..., 0]}
        indicators, aged = _indicators(pair, high, low, fine, coarse, measures, fluxes, timed)
        # An exit that lies wholly beyond the truncation is at most as likely as getting that far.
        touched = {part.name for part in space.mesh.parts if space.mesh.touches(part)}
        if transfers := pair.high.transfers:
            is_open = space.total(transfers.losses.any(axis=(0, 1)).astype(float)) > 0
            touched |= {part.name for part in compress(space.mesh.parts, is_open)}
        touched |= {space.mesh.parts[k].name for k in np.unique(strata.parts) if k >= 0} if strata else set()
        for name in [name for name in self.problem.exit_names if name not in touched | self.unreachable]:
            indicators[ExitProbability(name)] += pair.layer.arrivals(space.drawn(occupation))
        sides = (high, fine, occupation), (low, coarse, low.space.spread(spent))
        integrals = [(z, np.dstack([s.loads, 2 * s.space.mass(u.values[..., :1])])) for s, u, z in sides]
        tails, indicators = with_tails(self.region.generator, discretisation, indicators, integrals)
        if (beyond := self.ways_beyond(discretisation.box) & discretisation.cut.reshape(-1, 1)).any():
            raised = discretisation.high.interpolate(coarser.drawn(coarser.spread(spent)), discretisation.low)
            both = np.dstack([space.drawn(occupation), raised])
            diverted = pair.layer.diverted(coarse, high.on_parts, beyond, both)
            indicators = {q: each + diverted.column(k) for k, (q, each) in enumerate(indicators.items())}
        values, lower = ({q: v + tails[q] for q, v in s.at_start(u).items()} for s, u, _ in sides)
        goals = _goals(high, values, lower, indicators, occupation, self.floor)
        goals |= {
            q: replace(goals[q], solution=coarse.variation[..., k]) for k, q in enumerate(low.quantities[:-1])
        }
        goals[STD_TIME] = replace(goals[STD_TIME], solution=coarse.variation[..., -1])
        if given:
            own = pair.weigh(given, (low.timed(coarse, timed, space), low.timed(coarse, timed)), occupation)
            moments = [space.total(np.einsum("cj,cjk->k", z[..., 0], s.timed(u, timed))) for s, u, z in sides]
            for k, name in enumerate(timed):
                errors = own.column(k) + aged.column(k + 1) * 0.5
                goals |= _given(name, [float(each[k]) for each in moments], errors, goals, tails)
            # Where paths escape, a box that suits these is far wider than the probabilities need.
            if space.mesh.dimension > 1 and discretisation.cut.any() and (infinite & TIMES or self.may_stay):
                goals |= {q: replace(goals[q], effort=0.0) for q in goals if isinstance(q, MeanTimeGiven)}
        goals = with_unseen(goals, discretisation, coefficients, space.drawn(occupation), self.floor)
        goals = with_unseen_rates(goals, discretisation, coefficients, pair.layer, space.drawn(occupation))
        if isinstance(space, StratifiedSpace):
            goals, endless = traps.accounted_for(goals, space, self.problem)
            infinite |= endless
        if decays:
            goals[DECAY_RATE], densities["quasi_stationary"] = _decay(
                pair, survival, mode, mode_load, lasting
            )
        goals = traps.with_corner_safety(goals, space)
        near = ~discretisation.cut.any() | (np.abs(space.mesh.corners).max(axis=(1, 2)) < _DRAWN)
        drawn = fine.values[..., int(MEAN_TIME in infinite) : high.quantities.index(NEVER)]
        goals[FIELDS] = fields_goal(0.0, roughness(discretisation, drawn, near & ~discretisation.layer), tol)
        identities = Identities(self.region, discretisation)
        balances = (
            identities.balance(side.operator)(z, side.space.gather(side.source), 0.0)
            for side, z in ((high, occupations[:, :1]), (low, spent))
        )
        goals = identities.checked(goals, *balances)
        if guards:
            loads = high.loads[..., :1], low.loads[..., :1]
            goals = guarded(
                goals, pair, tol, (in_wells, pins), coarse.column(0), loads, (chain, coarse_chain)
            )
        arrays = exit_points(pair.high, occupation, fluxes[:, :1], len(self.problem.exit_names))
        fields = _fields(high, fine) | densities
        rougher = _fields(low, coarse) | {"occupation": coarser.drawn(coarser.spread(spent))[..., 0]}
        return Assessment(discretisation, goals, fields, rougher, densities, occupation, arrays, infinite)


def _indicators(
    pair: Pair,
    high: Dynkin,
    low: Dynkin,
    fine: Solution,
    coarse: Solution,
    measures: Array,
    fluxes: Array,
    timed: list[str],
) -> tuple[dict[QuantityOfInterest, Indicators], Indicators]:
    """Then follow the errors, weighted with twice the age, of the mean time and the `timed` exits' shares."""
    time = coarse.column(0)
    upper, lower = (
        np.dstack([side.loads, 2 * side.space.mass(side.space.interpolate(time.values, low.space))])
        for side in (high, low)
    )
    own = pair.weigh(
        coarse, (upper, lower), measures[..., :1], high.on_parts[-1], (high.prescribed, fluxes[:, :1])
    )
    # At a single point the two degrees may agree by chance, but hardly in the whole cell.
    cell, hidden = high.source.any(axis=(1, 2)), own.hidden.copy()
    hidden[cell] += next_degree(high.space.element, fine.variation[cell])
    indicators = {q: replace(own, hidden=hidden).column(k) for k, q in enumerate(high.quantities)}
    # The second moment also errs by way of the first, which is its load.
    first = [0, *(high.quantities.index(ExitProbability(name)) for name in timed)]
    loads, boundary = (upper[..., first], lower[..., first]), (high.prescribed[:, first], fluxes[:, 1:])
    aged = pair.weigh(coarse.columns(first), loads, measures[..., 1:], boundary=boundary)
    indicators[SECOND_MOMENT] += aged.column(0)
    return indicators, aged


def given_effort(probability: float) -> float:
    return _GIVEN_EFFORT * (probability > _RARE)


def _given(
    name: str,
    moments: list[float],
    errors: Indicators,
    goals: Mapping[QuantityOfInterest, Goal],
    tails: Values,
) -> dict[QuantityOfInterest, Goal]:
    """From N = E[τ; exit] at both degrees. Exactly, δ(N/P) = (δN - δP N'/P') / P.

    A tail beyond the box is added to the mean time but not to N, to which all of it may belong.
    """
    share = goals[quantity := ExitProbability(name)]
    if not (share.value > 0 and share.lower):
        return {}
    value, lower = moments[0] / share.value, moments[1] / share.lower
    indicators = (errors + share.indicators * -lower) * (1 / share.value)
    other = (abs(tails[MEAN_TIME]) + abs(value * tails[quantity])) / share.value
    goal = Goal(value, lower, abs(value), indicators, other=other, effort=given_effort(share.value))
    return {MeanTimeGiven(name): goal}


def _goals(
    dynkin: Dynkin,
    values: dict[QuantityOfInterest, float],
    lower: dict[QuantityOfInterest, float],
    indicators: dict[QuantityOfInterest, Indicators],
    occupation: Array,
    floor: float,
) -> dict[QuantityOfInterest, Goal]:
    """With the deviation σ in place of the second moment S. Exactly, δσ = (δS - (T + T') δT) / (σ + σ')."""
    space, (mean, *others, second) = dynkin.space, dynkin.quantities
    deviation, coarser = (math.sqrt(abs(row[second] - row[mean] * row[mean])) for row in (values, lower))
    variance = indicators[second] + indicators[mean] * -(values[mean] + lower[mean])
    sizes = scales(values, {}, floor)
    goals = {
        q: Goal(values[q], lower[q], sizes[q], indicators[q], effort=float(q != NEVER))
        for q in (mean, *others)
    }
    absolute = np.abs(space.total(np.einsum("cj,cjk->k", occupation[..., 0], dynkin.absolute_loads))).tolist()
    unseen = underflow(space, dynkin.operator.coefficients, occupation)
    for (name, other), size in zip(unseen.items(), absolute, strict=True):
        goal = goals[Integral(name)]
        goals[Integral(name)] = replace(goal, scale=max(goal.scale, size), magnitude=size, other=other)
    spread = Goal(
        deviation, coarser, deviation, variance * (1 / (deviation + coarser or 1)), abs(values[second])
    )
    return {mean: goals[mean], STD_TIME: spread} | goals


def _decay(pair: Pair, survival: Mode, mode: Solution, load: Array, lasting: Mode) -> tuple[Goal, Array]:
    """The decay rate, and the quasi-stationary density. `mode` solves for the survival mode's `load`."""
    high, low = pair.high.space, pair.low.space
    density = high.spread(lasting.shape)
    density = density / (high.integrals(density).item() or 1)
    raised = high.mass(high.interpolate(mode.values, low))
    overlap = float(high.total((density * raised).sum())) or 1
    indicators = pair.weigh(mode, (survival.rate * raised, load), density).column(0) * (-1 / overlap)
    goal = Goal(lasting.rate, survival.rate, lasting.rate, indicators, effort=_DECAY_EFFORT)
    return replace(goal, other=survival.error + lasting.error), high.drawn(density)[..., 0]


def _fields(dynkin: Dynkin, solution: Solution) -> dict[str, Array]:
    columns = dict(zip(dynkin.quantities, np.moveaxis(solution.values, 2, 0), strict=True))
    mean = columns[MEAN_TIME]
    times = {MEAN_TIME: mean, STD_TIME: np.sqrt(np.maximum(columns.pop(SECOND_MOMENT) - mean**2, 0))}
    return {quantity.name: field for quantity, field in (times | columns).items() if quantity != NEVER}
