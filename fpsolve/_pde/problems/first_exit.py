"""The exit problem: when a path leaves, by which way, and what it gathers until then."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from fpsolve._answer import PDE_PROBABILITY_FLOOR, Answer, Estimate
from fpsolve._arrays import Array
from fpsolve._dynamics.boundaries.signs import stuck_at_zero
from fpsolve._dynamics.domain.surfaces import TRAP
from fpsolve._errors import InputError
from fpsolve._fields import Fields
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import tolerance_scales
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._pde.adapt.loop import Refinement
from fpsolve._pde.adapt.outcome import Outcome
from fpsolve._pde.adapt.question import Question, as_fields
from fpsolve._pde.estimate.assessment import PICTURE, Assessment
from fpsolve._pde.estimate.barriers import Depths
from fpsolve._pde.estimate.dual_weighted_residual import Pair, Terms
from fpsolve._pde.problems.dynkin import Dynkin
from fpsolve._pde.problems.exit_points import exit_points
from fpsolve._pde.problems.moments import misfit
from fpsolve._pde.solvers.eigenpairs import Mode
from fpsolve._pde.solvers.pinned import Solution
from fpsolve._pde.truncation import first_box as plans
from fpsolve._pde.truncation.box import Layout
from fpsolve._settings import Settings

_LOST = "never leaving"
_TIMES = {"mean_time", "std_time"}


def exit(problem: Problem, settings: Settings) -> Answer:
    for state in stuck_at_zero(problem):
        raise InputError(
            f"start.{state} is zero, and {state} stays there. Start it above zero, or leave it out."
        )
    question = FirstExit(problem, settings)
    if set(question.unreachable) == set(problem.exit_names):
        return _without_a_way_out(question)
    answer, outcome = Refinement(question).run()
    _conclude(question, answer, outcome)
    return answer


class FirstExit(Question):
    name = "exit"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.optional["decay_rate"] = 0.3
        self.auxiliary.add(_LOST)
        self.integrals = [f"integral[{name}]" for name in problem.observables]
        self.probabilities = [f"probability[{name}]" for name in problem.exit_names]
        if not problem.mesh and self.survey.escape:
            self.infinite |= _TIMES

    @cached_property
    def unreachable(self) -> list[str]:
        """The exits whose conditions hold nowhere."""
        parts = enumerate(self.region.domain.parts)
        return [part.name for k, part in parts if part.kind == "exit" and not len(self.survey.sightings(k))]

    def first_layout(self) -> Layout:
        return plans.for_exit(self.survey, self.budget.level)

    def diverged(self, name: str, face: tuple[int, int], assessment: Assessment) -> None:
        self.infinite |= _TIMES if name == "mean_time" else {name}

    def assess(self, pair: Pair) -> Assessment:
        site, tol = pair.site, self.budget.tol
        if site.mesh.coarse.touches(TRAP):
            self.infinite |= _TIMES
        decays = not self.infinite & _TIMES and "decay_rate" not in self.abandoned
        low, high = Dynkin(self, pair.low), Dynkin(self, pair.high)
        with self.inverse(pair.low, pair.low.prescribed, site.layout.pins, 15) as inverse:
            rough = low.solve(inverse)
            pins = inverse.pins
            if decays:
                survival = low.survival_mode(inverse, rough.values[..., -1:], 0.02 * tol)
                mode_load = survival.rate * low.space.mass(low.space.spread(survival.shape))
                mode = inverse.solve(mode_load)
        with self.inverse(pair.high, pair.high.prescribed, site.layout.pins, 15) as inverse:
            fine = high.solve(inverse)
            occupations, fluxes = high.occupations(inverse)
            depths = Depths(inverse, np.full(inverse.pins.shape[1], "mean_time" not in self.infinite))
            if decays:
                lingering = high.lingering_mode(inverse, occupations[:, 1:], 0.02 * tol)
        measures = high.space.spread(occupations)
        values, lower = self._named(high.at_start(fine)), self._named(low.at_start(rough))
        terms = [self._terms(pair, high, low, fine, rough, measures, fluxes, values, lower)]
        absolute = high.space.total(np.einsum("cj,cjk->k", measures[..., 0], high.absolute_loads))
        magnitudes = dict(zip(self.integrals, np.abs(absolute).tolist(), strict=True))
        unseen = self.out_of_range(high.space, site.chart, measures[..., :1])
        densities, extra = {"occupation": measures[..., 0]}, dict(zip(self.integrals, unseen, strict=True))
        if decays:
            values["decay_rate"], lower["decay_rate"] = lingering.rate, survival.rate
            extra["decay_rate"] = survival.error + lingering.error
            densities["quasi_stationary"], decay_terms = _decay_terms(
                pair, survival.rate, mode, mode_load, lingering
            )
            terms.append(decay_terms)
        scales = tolerance_scales(self.problem, values, magnitudes, PDE_PROBABILITY_FLOOR)
        magnitudes["std_time"] = values["std_time"] ** 2 + values["mean_time"] ** 2
        terms.append(self._picture(pair, fine))
        values[PICTURE] = lower[PICTURE] = 0.0

        def fields() -> Fields:
            result = as_fields(site, high.space, self._fields(fine) | densities, densities)
            result.coarser = as_fields(site, low.space, self._fields(rough))
            return result

        arrays = exit_points(high.operator, measures[..., :1], fluxes[:, :1], len(self.probabilities))
        assessment = Assessment(
            pair,
            values,
            lower,
            scales | {PICTURE: self.picture_scale},
            Terms.joined(*terms),
            fields,
            magnitudes,
            extra,
            arrays,
        )
        if not depths.chosen.any():
            return assessment
        return depths.added_to(
            assessment, tol, pins, rough.columns([0]), (high.loads[..., :1], low.loads[..., :1])
        )

    def _named(self, columns: Array) -> dict[str, float]:
        mean, *others, second = columns.tolist()
        named = {"mean_time": mean, "std_time": math.sqrt(abs(second - mean * mean))}
        return named | dict(zip([*self.integrals, *self.probabilities, _LOST], others, strict=True))

    def _terms(
        self,
        pair: Pair,
        high: Dynkin,
        low: Dynkin,
        fine: Solution,
        rough: Solution,
        measures: Array,
        fluxes: Array,
        values: dict[str, float],
        lower: dict[str, float],
    ) -> Terms:
        """In the order of `_named`. The second moment errs by its own equation, and by way of the first."""
        time = rough.values[..., :1]
        fine_loads, rough_loads = (
            np.concatenate([side.loads, 2 * side.space.mass(side.space.interpolate(time, low.space))], axis=2)
            for side in (high, low)
        )
        prescribed = np.pad(high.prescribed, ((0, 0), (0, 1)))
        lost = np.append(high.on_parts[-1], 0)
        own = pair.weigh(
            rough, (fine_loads, rough_loads), measures[..., :1], lost, (prescribed, fluxes[:, :1])
        )
        # At a single point the two degrees may agree by chance, but hardly in the whole cell.
        cell, hidden = high.source.any(axis=(1, 2)), np.zeros_like(own.hidden)
        hidden[cell] = high.space.element.next_degree(fine.variation[cell])
        own = replace(own, hidden=hidden)
        first = rough.columns([0]), (high.loads[..., :1], low.loads[..., :1])
        inherited = pair.weigh(*first, measures[..., 1:], None, (prescribed[:, :1], fluxes[:, 1:]))
        count = len(lost)
        weights = np.zeros((count + 2, count))
        weights[0, 0], weights[1 : count - 1, 2:] = 1, np.eye(count - 2)
        weights[[0, count - 1, count], 1] = -(values["mean_time"] + lower["mean_time"]), 1, 1
        weights[:, 1] /= values["std_time"] + lower["std_time"] or 1
        # An exit that lies wholly beyond the truncation is at most as likely as getting that far.
        touched = {part.name for part in pair.site.mesh.parts if pair.site.mesh.coarse.touches(part)}
        unseen = [name not in touched and name not in self.unreachable for name in self.problem.exit_names]
        weights[-1, -1 - len(unseen) : -1] = unseen
        return Terms.joined(own, inherited, pair.reaching_the_truncation(measures[..., :1])).combined(weights)

    def _fields(self, solution: Solution) -> dict[str, Array]:
        mean, *others, _, second = np.moveaxis(solution.values, 2, 0)
        named = {"mean_time": mean, "std_time": np.sqrt(np.maximum(second - mean**2, 0))}
        named |= zip([*self.integrals, *self.probabilities], others, strict=True)
        return {name: field for name, field in named.items() if name not in self.infinite}

    def _picture(self, pair: Pair, fine: Solution) -> Terms:
        """The mean roughness of the fields over the heart of the domain, against their largest values."""
        space, site = pair.high.space, pair.site
        heart = ~pair.band.cells & (~site.cut.any() | (np.abs(site.mesh.corners).max(axis=(1, 2)) < 5))
        columns = fine.values[..., int("mean_time" in self.infinite) : -2]
        sizes = np.max(space.comm.allgather(np.abs(columns[heart]).max(axis=(0, 1), initial=1e-12)), axis=0)
        roughness = (misfit(space, pair.rough_part(columns)) / sizes).max(axis=1) * heart
        return Terms.only(10 * roughness / max(float(space.total(space.weights[heart].sum())), 1e-300))


def _decay_terms(
    pair: Pair, rate: float, mode: Solution, load: Array, lingering: Mode
) -> tuple[Array, Terms]:
    """The quasi-stationary density by cell, and the terms of the decay rate's error."""
    high, low = pair.high.space, pair.low.space
    density = high.spread(lingering.shape)
    density = density / (high.total((high.volumes * density).sum()) or 1)
    raised = high.mass(high.interpolate(mode.values, low))
    overlap = float(high.total((density * raised).sum())) or 1
    terms = pair.weigh(mode, (rate * raised, load), density)
    return density[..., 0], terms.combined(np.array([[-1 / overlap]]))


def _conclude(question: FirstExit, answer: Answer, outcome: Outcome) -> None:
    """Say what is infinite, and drop a decay rate that could not be pinned down."""
    estimates, errors, values = answer.estimates, outcome.errors, outcome.assessment.values
    lost = values[_LOST]
    never = lost > 20 * errors.of(_LOST) and lost > 0
    if never:
        question.infinite |= _TIMES
    if outcome.assessment.pair.site.mesh.coarse.touches(TRAP):
        traps = [[end.value] for end in question.generator.ends[0] if end and end.kind == "absorbing"]
        traps = [
            x for x in traps if not vectorised(question.problem, question.problem.exits.values())(x).any()
        ]
        gathered = vectorised(question.problem, question.problem.observables.values())(
            np.reshape(traps, (-1, 1))
        )
        question.infinite |= {name for name, f in zip(question.integrals, gathered.T, strict=True) if f.any()}
    for name in question.infinite:
        estimates[name] = Estimate(
            math.copysign(math.inf, values[name] if name in question.integrals else 1), 0.0
        )
    for name in question.probabilities:
        estimates[name] = Estimate(min(max(estimates[name].value, 0.0), 1.0), estimates[name].error)
    if "mean_time" in question.infinite:
        cause = (
            f"a path never exits with probability {lost:.4g}"
            if never
            else "some paths wander too far, or never exit"
        )
        answer.notes.append(f"mean_time is infinite: {cause}.")
    if question.infinite & _TIMES:
        estimates["decay_rate"] = Estimate(0.0, 0.0)
    elif (
        "decay_rate" not in values
        or not errors.of("decay_rate") <= question.budget.tol * values["decay_rate"]
    ):
        estimates.pop("decay_rate", None)
        for fields in filter(None, [answer.fields]):
            fields.values.pop("quasi_stationary", None)
            fields.functions.pop("quasi_stationary", None)
            fields.densities -= {"quasi_stationary"}
        answer.notes.append(
            "decay_rate is left out, since it did not settle to the tolerance. That happens when the slowest "
            "modes lie close together, as in an unbounded domain or under a steady drift to the exit."
        )


def _without_a_way_out(question: FirstExit) -> Answer:
    endless, nothing = Estimate(math.inf, 0.0), Estimate(0.0, 0.0)
    estimates = dict.fromkeys(sorted(_TIMES), endless) | dict.fromkeys(
        [*question.probabilities, "decay_rate"], nothing
    )
    note = "mean_time is infinite: no exit can be reached from the start."
    if question.integrals:
        note += " The integrals until exit are left out."
    return Answer("pde", estimates, notes=[note])
