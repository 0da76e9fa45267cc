"""The density at later times: ∂p/∂t = L* p, with p = 0 on the exits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from fpsolve._answer import PDE_PROBABILITY_FLOOR, Answer, Estimate
from fpsolve._arrays import Array
from fpsolve._dynamics.domain.region import Region
from fpsolve._errors import InputError
from fpsolve._fields import Fields
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import tolerance_scales
from fpsolve._model.symbolic.chart import Chart
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._pde.adapt.loop import Refinement
from fpsolve._pde.adapt.question import Question, as_fields
from fpsolve._pde.estimate.assessment import PICTURE, Assessment
from fpsolve._pde.estimate.dual_weighted_residual import Pair, Terms
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.fem.space import Space
from fpsolve._pde.problems.dynkin import point_source
from fpsolve._pde.problems.moments import Moments, misfit
from fpsolve._pde.solvers.evolution import History, State
from fpsolve._pde.truncation import first_box as plans
from fpsolve._pde.truncation.box import Layout, Site, unstretched
from fpsolve._pde.truncation.gaussian_closure import journey, outline
from fpsolve._settings import Settings

_CURVES = "the earlier times"
_QUANTILES = (0.1, 0.5, 0.9)
_SAFETY = 2.5
_WORK_FOR_EARLIER_TIMES = 1e7
# A path that was far out at an earlier time, and is not now, counts as seven standard deviations off.
_MOST_LATER_HARM = 50.0


def evolve(
    problem: Problem, times: Sequence[float], settings: Settings, initial: sp.Basic | None = None
) -> Answer:
    question = Transient(problem, settings, np.array(times, dtype=float), initial)
    answer, outcome = Refinement(question).run()
    del answer.estimates[_CURVES]
    survival = answer.estimates["survival"]
    answer.estimates["survival"] = (
        Estimate(min(survival.value, 1.0), survival.error) if problem.exit_names else Estimate(1.0, 0.0)
    )
    for name, estimate in answer.estimates.items():
        answer.arrays[f"curve:{name}"][-1], answer.arrays[f"curve_error:{name}"][-1] = (
            estimate.value,
            estimate.error,
        )
    answer.details["density_error"] = float(answer.arrays["density_errors"][-1])
    error = answer.arrays["density_errors"].max()
    if answer.converged and (error > 0.05 or outcome.errors.of(_CURVES) > 10 * question.budget.tol):
        answer.notes.append(
            "The mesh does not resolve the density at every time; see the errors of the curves. "
            "Ask for an earlier time by itself to have it to the tolerance."
        )
    return answer


class Transient(Question):
    name = "evolve"
    may_diverge = False

    def __init__(self, problem: Problem, settings: Settings, times: Array, initial: sp.Basic | None) -> None:
        self.times, self.initial = times, initial
        super().__init__(problem, settings)
        self.optional |= {PICTURE: 0.1, _CURVES: 0.1}

    def make_region(self) -> Region:
        # Mass that has come to rest at an absorbing end still counts in the moments, so nothing traps.
        return Region(
            self.generator,
            with_exits=True,
            with_traps=False,
            more=[] if self.initial is None else [self.initial],
        )

    def first_layout(self) -> Layout:
        generator, n = self.generator, self.generator.dimension
        law = generator.start, np.zeros((n, n))
        if self.initial is not None:
            formula, chart = vectorised(self.problem, [self.initial]), generator.chart
            law = outline(self.survey, lambda s: formula(chart.to_user(s))[..., 0] * chart.jacobian(s))
        return plans.for_journey(self.survey, journey(self.survey, *law, self.times, self.budget.level))

    def pair(self, site: Site, high: Space, low: Space) -> Pair:
        """The lower degree absorbs at the truncation, so that the gap shows its effect even under ripples.

        Coefficients that change are averaged here, so that the same unknowns are prescribed throughout.
        """
        moments = np.linspace(0, self.times[-1], 12 if self.problem.depends_on_time else 1)
        blend = tuple((t, 1 / len(moments)) for t in moments)
        return Pair(
            site,
            Operator(high, self.generator, site.chart, blend),
            Operator(low, self.generator, site.chart, blend, absorbing=("exit", "truncation")),
        )

    def still_suits(self, layout: Layout) -> bool:
        return True

    def assess(self, pair: Pair) -> Assessment:
        site, times = pair.site, self.times
        high, low = self._history(pair.high), self._history(pair.low)
        if self.problem.depends_on_time:
            rough, grid = low.controlled(times)
            fine = high.along(grid, times)
        else:
            rough, fine = low.steady(times), high.steady(times)
        (densities, moments, values), (coarse, _, lower) = self._read(high, fine), self._read(low, rough)
        if self.work > _WORK_FOR_EARLIER_TIMES:
            self.abandoned |= set(self.optional)
        names = list(values[0])
        scales = np.array(
            [list(self._scales(row, each).values()) for row, each in zip(values, moments, strict=True)]
        )
        table = np.array([list(row.values()) for row in values])
        with np.errstate(all="ignore"):
            gaps = np.nan_to_num(np.abs(table - [list(row.values()) for row in lower]) / scales, nan=0.0)
        # One gap can be small by chance, but hardly those of all the moments, or of the time before.
        count = len(moments[0].names)
        gaps = np.maximum(gaps, 0.1 * gaps[:, : 2 * site.mesh.dimension].max(axis=1, keepdims=True))
        gaps[1:] = np.maximum(gaps[1:], 0.3 * gaps[:-1] * (times[:-1] > 0.7 * times[1:])[:, None])
        stepping = np.array([max(a.error, b.error) for a, b in zip(fine, rough, strict=True)])

        exposure = high.space.spread(fine[-1].exposure)
        spells = np.diff([0 * fine[0].exposure, *(state.exposure for state in fine)], axis=0)
        remembered = high.space.spread(np.tensordot(self._memory(table / scales[-1]), spells, 1))
        weights = moments[-1].leverage(scales[-1, :count])
        roughness = misfit(
            high.space, pair.rough_part(np.concatenate([densities, remembered / times[-1]], axis=2))
        )
        for_values = self._shares((roughness[:, -2] + roughness[:, -1]) * weights.max(axis=1))
        for_pictures = self._shares(roughness.max(axis=1))
        arrivals = pair.reaching_the_truncation(exposure)
        beyond = pair.band.overhang(densities[..., -1:], pair.rough_part(densities[..., -1:]))
        harm = np.hstack([weights, np.ones((len(weights), len(names) - count))])
        firm = arrivals.tails - arrivals.doubts
        lost = abs(fine[-1].left[-1]) * self._shares(arrivals.tails)
        doubts = (beyond[1] * harm + lost * np.minimum(harm, 3)) * scales[-1]
        earlier = firm * np.minimum(harm, _MOST_LATER_HARM)
        # What paths that touched the truncation did to the answer is in the gap. This part of it
        # moves the box if refinement fails to close the gap.
        earlier *= np.minimum(0.3 * gaps[-1] / np.maximum(high.space.total(earlier.sum(axis=0)), 1e-300), 1)
        tails = doubts + ((beyond[0] - beyond[1]) * harm + earlier) * scales[-1]
        changes = gaps[-1] * scales[-1]
        difference = misfit(
            high.space,
            np.concatenate(
                [densities - high.space.interpolate(coarse, low.space), np.minimum(densities, 0)], axis=2
            ),
        )
        by_time = high.space.total(difference.sum(axis=0)).reshape(2, -1)
        picture, undershoot = by_time.max(axis=1)
        terms = Terms.joined(
            Terms(for_values[:, None] * changes, tails, doubts, 0 * tails, 0 * tails),
            Terms.only(for_pictures * picture / 2),
            Terms.only(for_pictures * gaps[:, : count + 1].max()),
        )
        errors = (_SAFETY * gaps + stepping[:, None] + abs(fine[-1].left[-1])) * scales
        arrays = {"times": times} | {f"curve:{name}": table[:, k] for k, name in enumerate(names)}
        arrays |= {f"curve_error:{name}": errors[:, k] for k, name in enumerate(names)}
        arrays["density_errors"] = by_time[0] * _SAFETY / 2 + 2 * by_time[1]
        if self.problem.exit_names:
            arrays["exit_quantiles"] = _quantiles(fine[-1], rough[-1])

        def fields() -> Fields:
            labels = [f"density[{k}]" for k in range(len(times))]
            result = as_fields(
                site, high.space, dict(zip(labels, np.moveaxis(densities, 2, 0), strict=True)), labels
            )
            result.coarser = as_fields(
                site, low.space, dict(zip(labels, np.moveaxis(coarse, 2, 0), strict=True)), labels
            )
            return result

        more = {PICTURE: 2 * float(undershoot), _CURVES: 0.0}
        return Assessment(
            pair,
            values[-1] | more,
            dict(zip(names, table[-1] - changes, strict=True)) | more,
            dict(zip(names, scales[-1], strict=True)) | {PICTURE: self.picture_scale, _CURVES: 1.0},
            terms,
            fields,
            extra=dict(
                zip(
                    names,
                    stepping[-1] * scales[-1]
                    + 1e-14 * np.array([name.startswith("probability") for name in names]),
                    strict=True,
                )
            ),
            arrays=arrays,
            ripples_travel=True,
        )

    def _memory(self, curves: Array) -> Array:
        """How much each spell between two times bears on the last, judging by how fast the curves settle."""
        if self.problem.depends_on_time or len(self.times) < 5:
            return np.ones(len(self.times))
        unsettled = np.nan_to_num(np.abs(curves - curves[-1])).max(axis=1)
        envelope = np.maximum.accumulate(unsettled[::-1])[::-1]
        lags = np.minimum(self.times[-1] - self.times, 0.6 * self.times[-1])
        return np.clip(np.interp(lags, self.times, envelope / (envelope[0] or 1)), 1e-4, 1) ** 0.7

    def _shares(self, indicators: Array) -> Array:
        return indicators / max(self.settings.comm.allreduce(indicators.sum()), 1e-300)

    def _scales(self, values: dict[str, float], moments: Moments) -> dict[str, float]:
        scales = tolerance_scales(self.problem, values, moments.magnitudes, PDE_PROBABILITY_FLOOR)
        return scales | {
            name: max(scale, 1e-3) for name, scale in scales.items() if name.startswith("probability")
        }

    def _history(self, operator: Operator) -> History:
        space, chart = operator.space, operator.chart
        x = space.states(chart) - self.region.start_state
        probes = space.gather(space.load(np.concatenate([np.ones_like(x[..., :1]), x**2], axis=2)))
        return History(self, operator, self._source(space, chart), probes)

    def _source(self, space: Space, chart: Chart) -> Array:
        if self.initial is None:
            return point_source(space, unstretched(chart, self.generator.start))
        values = self.evaluated(space, chart, {"The initial density": self.initial})
        if space.total(float((values < 0).sum())):
            raise InputError(
                "The initial density is negative in places. Make it zero there, as with max(0, ...)."
            )
        source = space.load(values * chart.jacobian(space.points())[..., None])
        return source / space.total(source.sum())

    def _read(
        self, history: History, states: list[State]
    ) -> tuple[Array, list[Moments], list[dict[str, float]]]:
        """The densities given no exit (cells, nodes, times), and the quantities at each time."""
        space, parts = history.space, history.space.mesh.parts
        densities = space.spread(np.hstack([state.density for state in states]))
        masses = space.total((space.volumes * densities).sum(axis=(0, 1)))
        densities = densities / masses
        moments = [
            Moments(self, space, history.operator.chart, densities[..., k : k + 1], t)
            for k, t in enumerate(self.times)
        ]
        values = []
        for state, mass, each in zip(states, masses, moments, strict=True):
            shares = {
                f"probability[{part.name}]": float(share)
                for part, share in zip(parts, state.left, strict=True)
                if part.kind == "exit"
            }
            survival = float(mass) if self.problem.exit_names else 1.0
            values.append(each.values | {"survival": survival} | shares)
        return densities, moments, values


def _quantiles(fine: State, rough: State) -> Array:
    """Rows of (level, time, error), for the levels that the exit time's distribution has reached."""
    from scipy.interpolate import CubicSpline

    def crossing(rows: Array, level: float) -> float:
        roots = CubicSpline(np.append(0, rows[:, 0]), np.append(1, rows[:, 1])).solve(
            1 - level, extrapolate=False
        )
        return float(roots[-1]) if len(roots) else np.nan

    curve, lower = np.vstack(fine.masses), np.vstack(rough.masses)
    found = np.array(
        [
            [level, *(crossing(rows, level) for rows in (curve, curve[::-2][::-1], lower))]
            for level in _QUANTILES
        ]
    )
    found = found[np.isfinite(found).all(axis=1)]
    errors = (
        np.abs(found[:, 1] - found[:, 2])
        + _SAFETY * np.abs(found[:, 1] - found[:, 3])
        + found[:, 1] * fine.error * 10
    )
    return np.column_stack([found[:, :2], errors])
