"""The density at later times: ∂p/∂t = L* p, with p = 0 on the exits.

The moments are those of p / ∫ p, the law given no exit so far (Risken 1989, The Fokker-Planck Equation).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import sympy as sp

from fpsolve._answer import Answer, Estimate, curve_arrays
from fpsolve._arrays import ROUNDING, Array
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import PartKind
from fpsolve._dynamics.survey import Survey
from fpsolve._errors import InputError
from fpsolve._fields.fields import GIVEN
from fpsolve._geometry.strata import strata_of
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import SURVIVAL, ExitProbability, Moment, QuantityOfInterest, Scalar, scales
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._pde.adapt import workspace
from fpsolve._pde.adapt.loop import refine
from fpsolve._pde.adapt.question import Assessment, Quantities, Question
from fpsolve._pde.discretisation import Discretisation
from fpsolve._pde.estimate import in_time
from fpsolve._pde.estimate.errors import SAFETY, Goal
from fpsolve._pde.estimate.fields import FIELDS, density_errors, fields_goal
from fpsolve._pde.estimate.identities import Identities
from fpsolve._pde.estimate.indicators import Indicators, blurring
from fpsolve._pde.estimate.power_tails import with_tails
from fpsolve._pde.estimate.truncation import Layer
from fpsolve._pde.estimate.unseen import with_unseen
from fpsolve._pde.fem.coefficients import Coefficients
from fpsolve._pde.fem.functionals import at_start, evaluated, loads, states
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.fem.space import Space
from fpsolve._pde.fem.stratified import StratifiedSpace, stratified
from fpsolve._pde.jumps.support import check_supported
from fpsolve._pde.problems import survivors, traps
from fpsolve._pde.problems.exit_quantiles import SAMPLES, exit_quantiles
from fpsolve._pde.problems.moments import Moments
from fpsolve._pde.problems.windows import in_windows
from fpsolve._pde.solvers import radau
from fpsolve._pde.solvers.evolution import Evolution, Snapshot
from fpsolve._pde.solvers.linear import Solvers
from fpsolve._pde.truncation import first_box, gaussian_closure, with_jumps
from fpsolve._pde.truncation.box import Box
from fpsolve._pde.truncation.quasi_potential import LevelSet
from fpsolve._settings import Settings

_CURVES = Scalar("the earlier times")
_EFFORT = 0.1  # the share of the budget for those, and for the fields
_ABSORBING = PartKind.EXIT, PartKind.TRUNCATION
_INSTANTS = 12  # at which coefficients that change are averaged
# Unknowns. A step of collocation costs about the same with fewer, and they would often need a second mesh.
_LEAST_ON_A_LINE = 150
# An exit's probability is a residual that is summed over time, and is wanted only to this times the
# tolerance.
_LEAST_SHARE = 1e-3
_MOST_TIGHTENING = 100  # of Radau's steps for a rare mean, which makes them twice as many
_IN_WINDOWS = 100  # times tighter steps, since their errors reach the edges and count there as lost paths
_VISIBLE, _FAR_OFF = 0.05, 10  # the L¹ error of a density, and the tolerances of a curve, that earn a note


def evolve(
    problem: Problem, times: Sequence[float], settings: Settings, initial: sp.Basic | None = None
) -> Answer:
    # Mass that has come to rest at an absorbing end still counts in the moments, so nothing traps.
    seams = in_time.vertex_at_start(problem) if initial is None else [initial]
    region = Region.of(problem, with_exits=True, with_traps=False, more=seams)
    question = Transient(region, settings, np.array(times, dtype=float), initial)
    outcome = refine(question, question.first_box, workspace.kept(question))
    answer = outcome.answer(q for q in outcome.best.assessment.goals if q not in (FIELDS, _CURVES))
    if answer.fields:  # which stand for the times, one each
        answer.fields.drop([name for name in answer.fields.values if GIVEN in name])
    survival = answer.estimates[SURVIVAL]
    answer.estimates[SURVIVAL] = Estimate(
        min(max(survival.value, 0.0), 1.0), survival.error if problem.exit_names else 0.0
    )
    if not any(isinstance(quantity, Moment) for quantity in answer.estimates):
        answer.notes.append(survivors.note(survival, times[-1]))
    last = np.array([[(estimate.value, estimate.error) for estimate in answer.estimates.values()]])
    for key, end in curve_arrays(list(answer.estimates), last[..., 0], last[..., 1]).items():
        answer.arrays[key][-1:] = end
    errors = answer.arrays["density_errors"]
    answer.details["density_error"] = float(errors[-1])
    if answer.converged and (
        errors.max() > _VISIBLE or outcome.best.error(_CURVES) > _FAR_OFF * question.budget.tol
    ):
        answer.notes.append(
            "The mesh does not resolve the density at every time; see the errors of the curves. "
            "Ask for an earlier time by itself to have it to the tolerance."
        )
    if (absorbed := answer.arrays.get("absorbed_shares")) is not None:
        # No function is nearer than this to a law with such a part.
        answer.arrays["density_errors"] = errors = errors + 2 * np.abs(absorbed)
        answer.details["density_error"] = float(errors[-1])
        if absorbed[-1] > question.budget.tol:
            answer.notes.append(
                f"A share of {absorbed[-1]:.3g} of the law lies on boundaries that absorb a state. "
                "It counts in the moments, and the density shows it as a ridge along them."
            )
    return answer


@dataclass(frozen=True)
class Transient(Question):
    times: Array
    initial: sp.Basic | None
    name = "evolve"
    may_diverge = False
    oscillations_travel = True  # a point start sends them out
    optional_work = 1e7  # some seconds
    blind_work = 1e7  # a hundred solves on about the largest mesh that is factorised

    def first_box(self) -> Box:
        survey, chart, n = (
            Survey.of(self.region),
            self.region.generator.chart,
            self.region.generator.dimension,
        )
        law, level = (survey.start, np.zeros((n, n))), self.budget.level
        if self.initial is not None:
            formula = vectorised(survey.generator.problem, [self.initial])
            law = gaussian_closure.rough_moments(
                survey, lambda s: formula(chart.to_user(s))[..., 0] * chart.jacobian(s)
            )

        def sets(own: Survey) -> list[LevelSet]:
            return gaussian_closure.level_sets(
                own, gaussian_closure.closure(own, *law, self.times[-1]), self.times, level
            )

        if self.region.is_nonlocal:
            return with_jumps.around(survey, sets)
        way = gaussian_closure.closure(survey, *law, self.times[-1])
        box = first_box.for_evolution(survey, gaussian_closure.level_sets(survey, way, self.times, level))
        is_free = self.initial is None and not (
            self.problem.mesh or self.settings.mesh_size or self.problem.exit_rates
        )
        return replace(box, cover=gaussian_closure.track(way, self.times, level)) if is_free else box

    def discretise(self, box: Box, degree: int | None = None) -> Discretisation:
        first = super().discretise(box, degree)
        least = min(self._least_unknowns, self.budget.unknowns / 4)
        while first.high.unknowns < least and not self.settings.mesh_size:
            first = first.on(first.mesh.halved(), first.degree)
        return first

    @property
    def _least_unknowns(self) -> int:
        return _LEAST_ON_A_LINE if self.problem.depends_on_time and self.budget.dimension == 1 else 0

    @property
    def least_share(self) -> float:
        """The floor of an exit's probability."""
        return self.settings.floor or _LEAST_SHARE

    def assess(
        self, discretisation: Discretisation, solvers: Solvers, infinite: Quantities, abandoned: Quantities
    ) -> Assessment:
        times = self.times
        identities = Identities(self.region, discretisation)
        upper, lower = self._solve(discretisation, solvers, identities)
        sizes = dict(zip(upper.quantities, upper.scales[-1], strict=True))
        rarities = in_time.rarities(upper.operator, upper.densities[..., -1:], times[-1], sizes)
        if rarities.max() * max(upper.stepping[-1], lower.stepping[-1]) > self.budget.tol / 2:
            tightening = min(rarities.max(), _MOST_TIGHTENING if self.problem.depends_on_time else np.inf)
            strict = replace(solvers, budget=replace(self.budget, tol=self.budget.tol / tightening))
            upper, lower = self._solve(discretisation, strict, identities)
            solvers.work = strict.work
        count = len(upper.last.quantities)
        lasting = survivors.times_with_survivors(upper.values, lower.values, upper.scales, count)
        for curves in (upper, lower):
            curves.end_law_after(lasting)
        gaps = in_time.relative_gaps(
            times, upper.values, lower.values, upper.scales, len(self.problem.states)
        )
        resting = in_time.resting(discretisation, upper.operator, upper.drawn, lower.drawn)
        gaps += in_time.gaps_of_leaving(resting, upper.values, upper.scales, count)
        stepping = np.outer(np.maximum(upper.stepping, lower.stepping), rarities)
        relative, shares, spilled = self._indicators(discretisation, upper, lower.space, gaps[-1])
        by_quantity = {q: relative.column(k) * upper.scales[-1, k] for k, q in enumerate(upper.quantities)}
        if upper.has_survivors and discretisation.cut.any():
            by_quantity |= _with_tails(discretisation, upper, lower, by_quantity)
        goals = {}
        for k, quantity in list(enumerate(upper.quantities))[0 if upper.has_survivors else count :]:
            value, scale = upper.values[-1, k], upper.scales[-1, k]
            other = stepping[-1, k] * scale + ROUNDING * isinstance(quantity, ExitProbability)
            coarser = value - gaps[-1, k] * scale
            goals[quantity] = Goal(
                value, coarser, scale, by_quantity[quantity], other=other, least_safety=SAFETY
            )
        last, floor = upper.drawn[..., -1:], max(in_time.FAR_TAIL / self.budget.tol, self.settings.floor or 0)
        goals = with_unseen(goals, discretisation, upper.operator.coefficients, last, floor, times[-1])
        goals = traps.with_corner_safety(goals, upper.space)
        errors, undershoots = density_errors(discretisation, upper.drawn, lower.drawn)
        goals[FIELDS] = fields_goal(undershoots.max(), shares * errors.max(), self.budget.tol, _EFFORT)
        widest = gaps[:, : upper.quantities.index(SURVIVAL) + 1].max()
        goals[_CURVES] = Goal(0.0, 0.0, 1.0, Indicators.of(shares * widest), effort=_EFFORT)
        goals = identities.checked(goals, *(np.asarray(c.snapshots[-1].balance) for c in (upper, lower)))

        bars = in_time.curve_errors(gaps, stepping + upper.lost + spilled, upper.scales, count)
        values = upper.values.copy()
        values[lasting:, :count], bars[lasting:, :count] = np.nan, np.inf
        arrays = {"times": times} | curve_arrays(upper.quantities, values, bars)
        arrays["density_errors"] = SAFETY * errors + undershoots
        if upper.resting.any():
            arrays["absorbed_shares"] = upper.resting
        if self.problem.exit_names:

            def until(time: float) -> tuple[Snapshot, Snapshot]:
                high, low = replace(self, times=np.array([time]))._solve(discretisation, solvers, identities)
                return high.snapshots[-1], low.snapshots[-1]

            arrays["exit_quantiles"] = exit_quantiles((upper.snapshots[-1], lower.snapshots[-1]), until)
        measures = upper.drawn if upper.roughest is None else upper.roughest
        return Assessment(discretisation, goals, upper.fields, lower.fields, upper.fields, measures, arrays)

    def _solve(
        self, discretisation: Discretisation, solvers: Solvers, identities: Identities
    ) -> tuple[_Curves, _Curves]:
        """At the higher degree, which reflects at the truncation, and at the lower, which absorbs."""
        whole = self._operators(discretisation)
        upper, lower = (each.space for each in whole)

        def advance(
            spaces: Sequence[Space], starts: Sequence[Snapshot] | None, stops: Array
        ) -> list[list[Snapshot]]:
            operators = (
                whole if spaces[0] is upper else _operators(spaces[0], spaces[1], whole[0].coefficients)
            )
            high, low = (self._evolution(each, solvers, identities) for each in operators)
            first, second = (
                map(Evolution.resumed, (high, low), starts) if starts else map(self._start, (high, low))
            )
            if spaces[0] is not upper and not self.problem.depends_on_time:
                high, low = (replace(each, tightening=_IN_WINDOWS) for each in (high, low))
            return list(self._advanced(high, low, first, second, stops))

        if discretisation.box.has_windows and not isinstance(upper, StratifiedSpace):
            (fine, coarse), roughest = in_windows(discretisation, self.times, advance)
        else:
            (fine, coarse), roughest = advance((upper, lower), None, self.times), None
        return _Curves(self, whole[0], fine, roughest), _Curves(self, whole[1], coarse)

    def _operators(self, discretisation: Discretisation) -> tuple[Operator, Operator]:
        """Coefficients that change are averaged here, so that the same unknowns are prescribed throughout."""
        check_supported(self.region, discretisation)
        instants = np.linspace(0, self.times[-1], _INSTANTS if self.problem.depends_on_time else 1)
        blend = tuple((t, 1 / len(instants)) for t in instants)
        strata = strata_of(self.region.meshed, discretisation.mesh.coarse, discretisation.chart, instants)
        upper, lower = (stratified(space, strata) for space in (discretisation.high, discretisation.low))
        return _operators(
            upper, lower, replace(Coefficients.of(self.region, discretisation.chart), blend=blend)
        )

    def _advanced(
        self, high: Evolution, low: Evolution, first: Snapshot, second: Snapshot, stops: Array
    ) -> tuple[list[Snapshot], list[Snapshot]]:
        if not self.problem.depends_on_time:
            return high.advance(first, stops), low.advance(second, stops)
        span = max(self.times[-1], stops[-1])
        coarse, grid = radau.controlled(low, second, stops, span)
        return radau.along(high, first, grid, stops, span), coarse

    def _indicators(
        self, discretisation: Discretisation, curves: _Curves, low: Space, gaps: Array
    ) -> tuple[Indicators, Array, Array]:
        """The last time's relative errors, each cell's share of all roughness, and the errors from jumps."""
        space, times, count = curves.space, self.times, len(curves.last.quantities)
        occupations = [each.occupation for each in curves.snapshots]
        relative = curves.values / np.where(curves.scales[-1] > 0, curves.scales[-1], np.inf)
        memory = 1.0 if self.problem.depends_on_time else in_time.memory(times, relative)
        remembered = space.spread(
            (memory * np.diff(np.hstack(occupations), prepend=0)).sum(axis=1, keepdims=True)
        )
        last = space.spread(occupations[-1])
        if not curves.has_survivors:  # the shares depend on where all paths were, not the last few
            remembered = last = space.spread(curves.snapshots[-1].time_spent)
        visited = np.dstack(
            [curves.densities, remembered / times[-1] if curves.roughest is None else curves.roughest]
        )
        rough = space.norms(visited - space.interpolate_density(low.interpolate_density(visited, space), low))
        leverage = np.ones((len(rough), len(gaps)))
        leverage[:, :count] = curves.last.leverage(curves.scales[-1, :count])
        # An error in a travelling density is carried along with it, wherever it was made.
        blame = rough[:, -2:].sum(axis=1) * leverage.max(axis=1) if curves.roughest is None else rough[:, -1]
        changes = np.outer(space.shares(blame), gaps)
        measures = space.drawn(np.dstack([curves.densities[..., -1:], last]))
        layer = Layer(discretisation, curves.operator.coefficients)
        truncation = in_time.truncation(discretisation, layer, measures, curves.lost, leverage, gaps)
        # Both degrees lose the paths that jump out of the box, so no gap shows them.
        spilled = layer.spilled_in_time(curves.operator.transfers, measures[..., 1:], leverage)
        blurred = blurring(discretisation.high, discretisation.high.norms(measures[..., :1]) * leverage)
        indicators = replace(Indicators.of(changes), rounding=blurred) + truncation + spilled
        return indicators, space.shares(rough.max(axis=1)), space.total(spilled.truncation.sum(axis=0))

    def _evolution(self, operator: Operator, solvers: Solvers, identities: Identities) -> Evolution:
        """Its steps keep the mass accurate, and the mean squared distance from the start."""
        space = operator.space
        squares = [(x - self.region.start_state) ** 2 for x in states(space, operator.coefficients.chart)]
        probes = space.gather(loads(space, (np.insert(part, 0, 1.0, axis=2) for part in squares)))
        balance = partial(identities.balance, is_reused=not self.problem.depends_on_time)
        return Evolution(operator, solvers, probes, SAMPLES if self.problem.exit_names else 0, balance)

    def _start(self, evolution: Evolution) -> Snapshot:
        space, coefficients = evolution.operator.space, evolution.operator.coefficients
        if self.initial is None:
            return evolution.projected(at_start(space, coefficients))
        space = space.plain if isinstance(space, StratifiedSpace) else space
        (values,) = evaluated(space, coefficients, {"The initial density": self.initial}, 0.0)
        values *= space.mesh.regimes[:, None, None] == 0
        if space.total(float((values < 0).sum())):
            raise InputError(
                "The initial density is negative in places. Make it zero there, as with max(0, ...)."
            )
        source = space.load(values * coefficients.chart.jacobian(space.points())[..., None])
        return evolution.projected(source / space.total(source.sum()))


def _operators(upper: Space, lower: Space, coefficients: Coefficients) -> tuple[Operator, Operator]:
    return Operator(upper, coefficients), Operator(lower, coefficients, absorbing=_ABSORBING)


def _with_tails(
    discretisation: Discretisation,
    upper: _Curves,
    lower: _Curves,
    indicators: Mapping[QuantityOfInterest, Indicators],
) -> dict[QuantityOfInterest, Indicators]:
    """The errors of the moments at the last time, if the law has a power tail."""
    coefficients, time = upper.operator.coefficients, upper.snapshots[-1].time
    integrals = [
        (z, Moments(space, coefficients, z, time).loads(upper.last))
        for space, z in (
            (discretisation.high, upper.drawn[..., -1:]),
            (discretisation.low, lower.drawn[..., -1:]),
        )
    ]
    of_moments = dict(list(indicators.items())[: len(upper.last.quantities)])
    return with_tails(coefficients.generator, discretisation, of_moments, integrals, in_time=True)[1]


class _Curves:
    """The densities given no exit (cells, nodes, times), and `values` and `scales` (times, quantities)."""

    def __init__(
        self,
        question: Transient,
        operator: Operator,
        snapshots: list[Snapshot],
        roughest: Array | None = None,
    ) -> None:
        """`roughest` has for each cell the roughest density that passed through it, if it travels far."""
        self.roughest = roughest
        space, problem = operator.space, operator.coefficients.problem
        self.snapshots, self.operator, self.space = snapshots, operator, space
        self.stepping = np.array([each.error for each in snapshots])
        self.lost = abs(snapshots[-1].left[-1])  # through the truncation
        self.densities = space.spread(np.hstack([each.density for each in snapshots]))
        masses = space.integrals(self.densities)
        self.densities /= np.where(masses == 0, 1.0, masses)
        self.drawn, self.resting = space.drawn(self.densities), space.resting(self.densities)
        self.fields = {f"density[{k}]": self.drawn[..., k] for k in range(len(snapshots))}
        rows = []
        for k, snapshot in enumerate(snapshots):
            self.last = Moments(space, operator.coefficients, self.densities[..., k : k + 1], snapshot.time)
            left = zip(space.mesh.parts, snapshot.left.tolist(), strict=True)
            exits = {ExitProbability(part.name): share for part, share in left if part.kind == PartKind.EXIT}
            values = self.last.values | {SURVIVAL: masses[k] if problem.exit_names else 1.0} | exits
            sizes = scales(values, self.last.magnitudes, question.floor)
            rows.append([(values[q], max(sizes[q], question.least_share * (q in exits))) for q in values])
        self.quantities: list[QuantityOfInterest] = list(values)
        self.values, self.scales = np.moveaxis(np.array(rows), 2, 0)
        self.has_survivors = True

    def end_law_after(self, count: int) -> None:
        """From that time on there is no law given no exit, so its fields go and its moments count as zero."""
        self.has_survivors = count == len(self.snapshots)
        self.fields = dict(list(self.fields.items())[:count])
        self.drawn[..., count:] = self.resting[count:] = 0.0
        self.densities[..., count:] = self.values[count:, : len(self.last.quantities)] = 0.0
        self.scales[count:, : len(self.last.quantities)] = 1.0
