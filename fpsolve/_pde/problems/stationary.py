"""The stationary density: L* p = 0, with no flux through the walls."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from fpsolve._answer import PDE_PROBABILITY_FLOOR, Answer, Estimate
from fpsolve._arrays import Array
from fpsolve._dynamics import existence
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.survey import Survey
from fpsolve._errors import DoesNotExistError
from fpsolve._fields import Fields
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import QuantityOfInterest, tolerance_scales
from fpsolve._pde.adapt.loop import Refinement
from fpsolve._pde.adapt.question import Question, as_fields
from fpsolve._pde.estimate.assessment import PICTURE, Assessment
from fpsolve._pde.estimate.barriers import Depths
from fpsolve._pde.estimate.dual_weighted_residual import Pair, Terms
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.problems.moments import Moments, misfit
from fpsolve._pde.solvers.pinned import Inverse
from fpsolve._pde.truncation import first_box as plans
from fpsolve._pde.truncation.box import Layout, stretched, unstretched
from fpsolve._settings import Settings

_MASS = "the mass"  # as a multiple of that near the centre; it is infinite if there is no density


_MINOR = 0.05  # a peak this low, beside the highest, hardly shows in the errors


def density(problem: Problem, settings: Settings) -> Answer:
    question = Stationary(problem, settings)
    answer, outcome = Refinement(question).run()
    assessment, errors = outcome.assessment, outcome.errors
    outlying = float(errors.relative(errors.tail)[errors.names.index(_MASS)])
    beyond = min(outlying, float(errors.relative(errors.tail)[: 2 * len(problem.states)].max()))
    answer.details["density_error"] = errors.of(PICTURE) + assessment.values[PICTURE] + beyond
    if not answer.converged and outlying > 0.02:
        answer.notes.append("Much of the mass follows the truncation outward, so there may be no density.")
    _report_infinite(question, answer, assessment)
    return answer


class Stationary(Question):
    name = "density"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.auxiliary.add(_MASS)
        self._faces_checked = False
        self._highest: Array | None = None

    @cached_property
    def survey(self) -> Survey:
        survey = Survey.of(self.region, self.last_well)
        existence.check(survey, self._solve_another)
        if existence.faces_may_attract(survey):
            self._check_faces()
        return survey

    @property
    def picture_scale(self) -> float:
        """On a line cells are cheap, and a density may be infinite at an end."""
        return super().picture_scale / (20 if self.generator.dimension == 1 else 1)

    def make_region(self) -> Region:
        return Region(self.generator, with_exits=False)

    def first_layout(self) -> Layout:
        return plans.for_density(self.survey, self.budget.level)

    def growing(self, layout: Layout) -> None:
        if (layout.growths[0] > 1)[self.generator.chart.logarithmic].any():
            self._check_faces()

    def _check_faces(self) -> None:
        if not self._faces_checked:
            self._faces_checked = True
            existence.check_invasion(self.problem, self._solve_another)

    def _solve_another(self, problem: Problem, tol: float) -> dict[QuantityOfInterest, Estimate]:
        return density(problem, Settings(self.settings.comm, tol)).estimates

    def diverged(self, name: str, face: tuple[int, int], assessment: Assessment) -> None:
        if name == _MASS:
            raise DoesNotExistError(
                existence.leaving(self.generator, face[1], 2 * face[0] - 1, assessment.arrays["outer"][face])
            )
        super().diverged(name, face, assessment)
        kind, _, subject = name.removesuffix("]").partition("[")
        if kind == "mean" and subject in self.problem.states:
            states = self.problem.states
            self.infinite |= {
                f"var[{subject}]",
                *(f"cov[{a},{b}]" for a in states for b in states if subject in (a, b)),
            }

    def assess(self, pair: Pair, again: bool = False) -> Assessment:
        site, high, low = pair.site, pair.high.space, pair.low.space
        wells = self._wells(site.layout)
        # The higher degree goes first, since its solver is what fills the memory.
        home = self._home(pair.high, wells[0])
        with self.inverse(pair.high, home[:, 0] > 0, wells[1:], 1) as inverse:
            fine = _stationary(inverse, home)
            heights = _heights(inverse, home, fine)
            if heights.max(initial=0) > 1 / _MINOR and not again:
                self._highest = wells[1 + heights.argmax()]
                return self.assess(pair, again=True)
            depths = Depths(inverse, heights < _MINOR)
        home, guard = self._home(pair.low, wells[0]), None
        with self.inverse(pair.low, home[:, 0] > 0, wells[1:], 3 * site.mesh.dimension) as inverse:
            rough = _stationary(inverse, home)
            coarse = Moments(self, low, site.chart, rough)
            loads = coarse.loads(coarse)
            solution = inverse.solve(loads)
            if depths.chosen.any():
                away = _time_away(pair, wells[0], coarse)
                guard = inverse.pins, inverse.solve(away[1]), away
        moments = Moments(self, high, site.chart, fine)
        terms = pair.weigh(solution, (moments.loads(coarse), loads), fine)

        roughness, difference, undershoot = misfit(
            high,
            np.concatenate(
                [pair.rough_part(fine), fine - high.interpolate(rough, low), np.minimum(fine, 0)], axis=2
            ),
        ).T
        sums = high.total(np.array([roughness.sum(), difference.sum(), undershoot.sum()]))
        picture = Terms.only(roughness * sums[1] / max(sums[0], 1e-300) / 2)
        mass, outer = self._spill(pair, moments)
        outlying = Terms.only(0 * roughness, mass * np.abs(moments.masses.sum(axis=1)) * pair.band.cells)

        known = {name: math.inf if name in self.infinite else value for name, value in moments.values.items()}
        scales = tolerance_scales(self.problem, known, moments.magnitudes, PDE_PROBABILITY_FLOOR)
        more = {PICTURE: 2 * float(sums[2]), _MASS: mass}

        def fields() -> Fields:
            result = as_fields(site, high, {"density": fine[..., 0]}, ["density"])
            result.coarser = as_fields(site, low, {"density": rough[..., 0]}, ["density"])
            return result

        assessment = Assessment(
            pair,
            moments.values | more,
            coarse.values | more,
            scales | {PICTURE: self.picture_scale, _MASS: mass},
            Terms.joined(terms, picture, outlying),
            fields,
            moments.magnitudes,
            dict(zip(moments.names[::-1], self.out_of_range(high, site.chart, fine)[::-1], strict=False)),
            {"outer": outer},
            smooth=self._smooth,
        )
        return depths.added_to(assessment, self.budget.tol, *guard) if guard else assessment

    @cached_property
    def _smooth(self) -> bool:
        """No boundary, no kink and noise in every direction; on a line too few cells average out chance."""
        generator = self.generator
        plain = generator.dimension > 1 and not self.region.domain.surfaces and not self.problem.mesh
        return plain and generator.is_elliptic

    def _wells(self, layout: Layout) -> Array:
        """Points to pin, with the highest peak first."""
        if not len(layout.pins):
            return (layout.spreads[0].centre if layout.spreads else layout.seed)[None]
        first = (layout.pins == self._highest).all(axis=1)
        return np.vstack([layout.pins[first], layout.pins[~first]])

    def _home(self, operator: Operator, well: Array) -> Array:
        space = operator.space
        return space.nearest_vertex(unstretched(operator.chart, well), np.ones(space.size, dtype=bool))

    def _spill(self, pair: Pair, moments: Moments) -> tuple[float, Array]:
        """The whole mass over that near the centre; and the mean drift (2, n) towards each face, near it."""
        site, space = pair.site, pair.high.space
        u, n = space.points(), site.mesh.dimension
        s = stretched(site.chart, u)
        bump = 1 / (1 + (((s - site.layout.centre) / (4 * site.layout.scale)) ** 2).sum(axis=-1)) ** 3
        band, faces = pair.band.cells, pair.band.faces[pair.band.cells]
        drift = np.nan_to_num(self.generator.drift(s[band])[np.arange(len(faces)), :, faces % n])
        sums = [np.bincount(faces, (moments.masses[band] * f).sum(axis=1), 2 * n) for f in (drift, 1.0)]
        moved, held = space.total(np.array(sums))
        return 1 / abs(float(space.total((moments.masses * bump).sum()))), (
            moved / np.where(held, held, 1)
        ).reshape(2, n)


def _stationary(inverse: Inverse, home: Array) -> Array:
    """The density by cell. A path that is lost at the truncation starts again from the home unknown."""
    space = inverse.space
    density = space.spread(home + inverse.solve_transposed(-inverse.operator.times(home, transposed=True)))
    return density / space.total((space.volumes * density).sum())


def _time_away(pair: Pair, home: Array, moments: Moments) -> tuple[Array, Array]:
    """The loads of both degrees for the time spent away from home, in excess of its mean share."""
    spaces, centre = (pair.high.space, pair.low.space), unstretched(pair.site.chart, home)
    away = [1 - 1 / (1 + ((space.points() - centre) ** 2).sum(axis=-1)) for space in spaces]
    mean = spaces[1].total((moments.masses * away[1]).sum())
    high, low = (space.load(f[..., None] - mean) for space, f in zip(spaces, away, strict=True))
    return high, low


def _heights(inverse: Inverse, home: Array, density: Array) -> Array:
    """The density at each pin, over that at home."""
    space = inverse.space
    values = np.abs(space.dot(np.hstack([home, inverse.pins]), space.averaged(density)))
    return values[1:, 0] / max(values[0, 0], 1e-300)


def _report_infinite(question: Stationary, answer: Answer, assessment: Assessment) -> None:
    """Give each divergent moment its sign, where it has one."""
    del answer.arrays["outer"]
    for name in (name for name in answer.estimates if name in question.infinite):
        balance = assessment.values[name] / assessment.magnitude(name)
        answer.estimates[name] = Estimate(-math.inf if balance < -0.5 else math.inf, 0.0)
        both = "" if abs(balance) > 0.5 else " It diverges in both directions, so it has no sign."
        answer.notes.append(f"{name} is infinite: the density's tail is too heavy.{both}")
