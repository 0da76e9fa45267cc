"""The law of the exit time τ, from the density in time. With S the survival and P_k the share of exit k,

    E τ = ∫ S dt,    E τ² = 2 ∫ t S dt,    E[τ; k] = ∫ t dP_k,    and dP_k/dt is the density of τ by exit k.

So coefficients may depend on time. The integrals are followed over spans that double, until what is left no
longer counts. That rest is bounded as if S went on falling as the power of t that the last span shows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fpsolve._answer import Answer
from fpsolve._arrays import ROUNDING, TINY, Array
from fpsolve._dynamics.domain.rays import time_scale
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.survey import Survey
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import (
    MEAN_TIME,
    STD_TIME,
    ExitProbability,
    Integral,
    MeanTimeGiven,
    QuantityOfInterest,
    Scalar,
)
from fpsolve._pde.adapt.loop import refine
from fpsolve._pde.adapt.question import Assessment, Quantities
from fpsolve._pde.adapt.state import Stop
from fpsolve._pde.discretisation import Discretisation
from fpsolve._pde.estimate import in_time
from fpsolve._pde.estimate.errors import SAFETY, Goal
from fpsolve._pde.estimate.identities import Identities
from fpsolve._pde.estimate.indicators import Indicators
from fpsolve._pde.estimate.truncation import Layer
from fpsolve._pde.fem.functionals import loads, observables
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.problems.exit.first_exit import given_effort
from fpsolve._pde.problems.transient import Transient
from fpsolve._pde.solvers import radau
from fpsolve._pde.solvers.evolution import Evolution, Gathering, Snapshot
from fpsolve._pde.solvers.linear import Solvers
from fpsolve._pde.truncation.box import Box
from fpsolve._settings import Settings

_DENSITIES = Scalar("the density of the exit time")
# In the model's time scale. They place the first box and its cells.
_FIRST_TIMES = 2.0 ** np.arange(-6, 3, 2)
_MOST_SPANS, _MOST_STEPS = 40, 2500  # which end a run whose paths do not leave
_OF_THE_TOLERANCE = 0.05  # for the rest
_CAUTION = 10  # in time steps, on the share of the second moment that the survivors hold
# Of a step's error in L². Integrals of the density feel little of it, since it lies in the fastest modes.
_OF_THE_NORM = 0.03
# A step costs about the same up to so many unknowns, so no mesh has fewer.
_LEAST_UNKNOWNS = {1: 60, 2: 800, 3: 0}
_OF_THE_GAPS = 0.1  # a gap may be small by chance, and so is at least this share of the widest


def until_exit(problem: Problem, settings: Settings, closing_time: float = math.inf) -> Answer:
    """No path is left at the `closing_time`, where the coefficients may be singular."""
    region = _region(problem)
    scale = min(time_scale(region, Survey.of(region).scale), closing_time / (2 * _FIRST_TIMES[-1]))
    question = _UntilExit(region, settings, scale * _FIRST_TIMES, None, closing_time)
    outcome = refine(question, question.first_box, None)
    answer = outcome.answer(outcome.best.assessment.goals)
    (time, survival), answer.fields = answer.arrays.pop("horizon"), None
    answer.details["horizon"] = {"time": time, "survival": survival}
    if math.isinf(answer.estimates[MEAN_TIME].error) and survival > question.budget.tol:
        answer.notes.append(
            f"A share of {survival:.3g} had not left by t = {time:.3g}, so mean_time is only a lower bound, "
            "and may be infinite. If the forcing is periodic, make its phase a state under [periodic]."
        )
    return answer


def exit_densities(problem: Problem, times: Array, settings: Settings) -> dict[str, Array]:
    """The densities and their errors by (time, exit). The tolerance is relative to the highest."""
    question = _AtTimes(_region(problem), settings, times, None)
    outcome = refine(question, question.first_box, None)
    arrays = dict(outcome.best.assessment.arrays)
    error = outcome.answer([_DENSITIES]).estimates[_DENSITIES].error
    arrays["exit_time_density_errors"] += 0.0 if error < math.inf else error
    return arrays


def _region(problem: Problem) -> Region:
    return Region.of(problem, with_exits=True, with_traps=False, more=in_time.vertex_at_start(problem))


@dataclass(frozen=True)
class _ExitLaw(Transient):
    name = "exit"

    def first_box(self) -> Box:
        return replace(super().first_box(), cover=None, has_moments=bool(self.problem.observables))

    @property
    def _least_unknowns(self) -> int:
        return _LEAST_UNKNOWNS[self.budget.dimension]

    def check_growth(self, box: Box, grown: Box) -> None:
        if box.shows_heavy_tail:
            raise Stop("paths go on leaving every truncated domain, and may never exit")

    def _indicators_of(
        self,
        discretisation: Discretisation,
        operator: Operator,
        run: list[Snapshot],
        gaps: Array,
        harms: Array,
    ) -> Indicators:
        """Relative, for each of the `gaps`. A path that is lost at the truncation does these `harms`."""
        space, last = operator.space, run[-1]
        spent = space.spread(np.diff(np.hstack([each.time_spent for each in run]), prepend=0))
        spent = space.drawn(spent) / np.diff([each.time for each in run], prepend=0)
        blame = discretisation.high.norms(discretisation.rough_part(spent)).sum(axis=1)
        layer = Layer(discretisation, operator.coefficients)
        total = space.drawn(space.spread(last.time_spent))
        arrivals = layer.arrivals(total)
        # What the two degrees' conditions there leave open is in the gap, and reflecting does no more harm.
        reached = np.outer(arrivals.truncation - arrivals.oscillation, harms)
        reached *= np.minimum(gaps / np.maximum(space.total(reached.sum(axis=0)), TINY), 1)
        lost = np.outer(
            space.shares(arrivals.truncation + TINY * discretisation.layer), abs(last.left[-1]) * harms
        )
        spilled = layer.spilled_in_time(operator.transfers, total, np.broadcast_to(harms, lost.shape))
        return Indicators.of(np.outer(space.shares(blame), gaps), reached + lost) + spilled


@dataclass(frozen=True)
class _AtTimes(_ExitLaw):
    def assess(
        self, discretisation: Discretisation, solvers: Solvers, infinite: Quantities, abandoned: Quantities
    ) -> Assessment:
        identities = Identities(self.region, discretisation)
        high, low = (self._evolution(each, solvers, identities) for each in self._operators(discretisation))
        runs = self._advanced(high, low, self._start(high), self._start(low), self.times)
        exits = len(self.problem.exit_names)
        fine, coarse = (each.fluxes(run)[:, :exits] for each, run in zip((high, low), runs, strict=True))
        gaps, peak = np.pad(np.abs(fine - coarse), ((1, 1), (0, 0)), mode="edge"), max(fine.max(), TINY)
        stepping = max(run[-1].error for run in runs) + abs(runs[0][-1].left[-1]) + ROUNDING
        # A gap changes sign now and then, so those at the times on either side count too.
        errors = SAFETY * np.maximum(gaps[1:-1], np.maximum(gaps[:-2], gaps[2:])) + stepping * peak
        relative = np.array([gaps.max() / peak])
        indicators = self._indicators_of(discretisation, high.operator, runs[0], relative, np.ones(1))
        goals: dict[QuantityOfInterest, Goal] = {
            _DENSITIES: Goal(1.0, 1.0 - relative[0], 1.0, indicators.column(0), least_safety=SAFETY)
        }
        arrays = {
            "exit_time_grid": self.times,
            "exit_time_densities": np.maximum(fine, 0),
            "exit_time_density_errors": errors,
        }
        measure = high.operator.space.drawn(high.operator.space.spread(runs[0][-1].time_spent))
        checked = identities.checked(goals, *(np.asarray(run[-1].balance) for run in runs))
        return Assessment(discretisation, checked, {}, {}, (), measure, arrays)


@dataclass(frozen=True)
class _UntilExit(_ExitLaw):
    closing_time: float

    def assess(
        self, discretisation: Discretisation, solvers: Solvers, infinite: Quantities, abandoned: Quantities
    ) -> Assessment:
        identities = Identities(self.region, discretisation)
        high, low = (
            replace(
                self._evolution(each, solvers, identities), gathering=self._gathering, norm_share=_OF_THE_NORM
            )
            for each in self._operators(discretisation)
        )
        runs = self._followed(high, low)
        fine, coarse = self._sums(high, runs[0]), self._sums(low, runs[1])
        values, scales, _, harms = np.array(list(fine.values())).T
        gaps = np.abs(values - [each.value for each in coarse.values()]) / (scales := scales + TINY)
        gaps = np.maximum(gaps, _OF_THE_GAPS * gaps[[not isinstance(q, MeanTimeGiven) for q in fine]].max())
        indicators = self._indicators_of(discretisation, high.operator, runs[0], gaps, harms / scales)
        stepping, goals = max(run[-1].error for run in runs) + ROUNDING, {}
        for k, (q, own) in enumerate(fine.items()):
            goals[q] = Goal(
                own.value,
                own.value - gaps[k] * scales[k],
                scales[k],
                indicators.column(k) * scales[k],
                other=own.rest + stepping * scales[k],
                effort=given_effort(fine[ExitProbability(q.exit)].value)
                if isinstance(q, MeanTimeGiven)
                else 1,
                least_safety=SAFETY,
            )
        last, space = runs[0][-1], high.operator.space
        checked = identities.checked(goals, *(np.asarray(run[-1].balance) for run in runs))
        arrays = {"horizon": np.array([last.time, 1 - last.left[: len(self.problem.exit_names)].sum()])}
        return Assessment(
            discretisation, checked, {}, {}, (), space.drawn(space.spread(last.time_spent)), arrays
        )

    def _gathering(self, operator: Operator) -> Gathering:
        """∫ S dt and ∫ t S dt, then ∫ t dP_k, then the observables' integrals and those of their sizes."""
        space, t = operator.space, sum(time * weight for time, weight in operator.coefficients.blend)
        f = [
            np.dstack([np.ones(each.shape[:2]), each, np.abs(each)])
            for each in observables(space, operator.coefficients, t)
        ]
        tested, exits = space.gather(loads(space, f)), len(self.problem.exit_names)

        def gathered(spent: Array, left: Array) -> Array:
            mass, *integrals = space.dot(tested, spent)[:, 0]
            return np.r_[mass, t * mass, t * left[:exits], integrals]

        return gathered

    def _followed(self, high: Evolution, low: Evolution) -> tuple[list[Snapshot], list[Snapshot]]:
        """Span after span. The steps are held to the errors that the few survivors can still make."""
        fine, coarse = self._advanced(high, low, self._start(high), self._start(low), self.times)
        for _ in range(_MOST_SPANS):
            sums = {q: each for q, each in self._sums(high, fine).items() if not isinstance(q, MeanTimeGiven)}
            is_over = all(
                each.rest <= _OF_THE_TOLERANCE * self.budget.tol * each.scale for each in sums.values()
            )
            if is_over or len(coarse[-1].survival) > radau.STAGES * _MOST_STEPS:
                break
            end = min(2 * fine[-1].time, (fine[-1].time + self.closing_time) / 2)
            shares = (each.scale for q, each in sums.items() if q.is_probability)
            least = min((sums[STD_TIME].scale / end) ** 2 / _CAUTION, *shares)
            high, low = (replace(each, least_mass=least) for each in (high, low))
            more = self._advanced(high, low, fine[-1], coarse[-1], np.array([end]))
            fine, coarse = fine + more[0], coarse + more[1]
        return fine, coarse

    def _sums(self, evolution: Evolution, run: list[Snapshot]) -> dict[QuantityOfInterest, _Sum]:
        before, last = run[-2:]
        names, observed = self.problem.exit_names, self.problem.observables
        places = np.cumsum([2, len(names), len(observed)])
        (mean, half), timed, integrals, sizes = np.split(np.asarray(last.gathered), places)
        survival, time = abs(_survival(evolution, last)), last.time
        with np.errstate(all="ignore"):
            power = np.log(np.abs(_survival(evolution, before)) / survival) / np.log(time / before.time)
        first, second = (_rest(survival, time, power, order, self.closing_time) for order in (1, 2))
        spread = math.sqrt(abs(2 * half - mean * mean)) + TINY**0.5
        sums: dict[QuantityOfInterest, _Sum] = {
            MEAN_TIME: _Sum(mean, mean, first, time),
            STD_TIME: _Sum(spread, spread, second / (2 * spread), time * time / (2 * spread)),
        }
        shares = dict(zip(names, last.left.tolist(), strict=False))
        sums |= {
            ExitProbability(k): _Sum(p, max(p, self.least_share), survival, 1) for k, p in shares.items()
        }
        # An observable is taken to stay about as large as it was in the last span.
        (spent, _), *_, recent = np.split(np.asarray(last.gathered) - before.gathered, places)
        for name, value, size, rate in zip(
            observed, integrals, sizes, abs(recent / (spent or 1)), strict=True
        ):
            rest = SAFETY * rate * first if rate else 0.0
            sums[Integral(name)] = _Sum(value, max(abs(value), size), rest, rate * time + size)
        for (name, share), moment in zip(shares.items(), timed, strict=True):
            given = moment / (share := max(share, ROUNDING))
            scale, rest = abs(given) * max(self.least_share / share, 1), (first + survival * time) / share
            sums[MeanTimeGiven(name)] = _Sum(given, scale, rest, time / share)
        return sums


class _Sum(NamedTuple):
    """A quantity, as far as the paths have been followed."""

    value: float
    scale: float
    rest: float  # a bound on what the survivors will add
    harm: float  # the most that one path may add, which is lost at the truncation


def _survival(evolution: Evolution, now: Snapshot) -> float:
    return float(evolution.operator.space.dot(evolution.probes[:, :1], now.density).item())


def _rest(survival: float, time: float, power: float, order: int, end: float) -> float:
    """Of E τ^order after the time, if S falls as that power of it, or at worst stays until the end."""
    if survival < 100 * ROUNDING:  # where rounding shows no fall
        return survival * time**order
    by_power = order * time**order / (power - order) if power > order else math.inf
    return survival * min(SAFETY * by_power, end**order - time**order)
