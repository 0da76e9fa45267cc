"""The stationary density: L* p = 0 and ∫ p = 1, with no flux through the walls.

The unknown at the highest peak is held at 1, which leaves a regular system for the others. The error of a
moment ∫ f p comes from the Poisson equation -L u = f - ∫ f p, with p as the measure (Pavliotis 2014,
Stochastic Processes and Applications, chapter 4).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fpsolve._arrays import TINY, Array, Mask
from fpsolve._dynamics.claims import existence, tails
from fpsolve._dynamics.claims.claim import Cause, Evidence
from fpsolve._dynamics.generator import Generator
from fpsolve._dynamics.invasion.averages import Solver
from fpsolve._dynamics.survey import Survey
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import Average, Covariance, Mean, QuantityOfInterest, Scalar, moments, scales
from fpsolve._parallel import on_root
from fpsolve._pde.adapt.question import Assessment, Face, Quantities, Question
from fpsolve._pde.discretisation import Discretisation
from fpsolve._pde.estimate.barriers import guarded
from fpsolve._pde.estimate.dual_weighted_residual import Pair, Weights
from fpsolve._pde.estimate.errors import Goal
from fpsolve._pde.estimate.fields import FIELDS, density_errors, fields_goal
from fpsolve._pde.estimate.identities import Identities
from fpsolve._pde.estimate.indicators import Indicators
from fpsolve._pde.estimate.power_tails import with_tails
from fpsolve._pde.estimate.truncation import Layer
from fpsolve._pde.estimate.underflow import underflow
from fpsolve._pde.estimate.unseen import with_unseen
from fpsolve._pde.fem.coefficients import Coefficients
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.jumps.support import check_supported
from fpsolve._pde.problems.moments import Moments
from fpsolve._pde.solvers.linear import Solvers
from fpsolve._pde.solvers.pinned import Inverse, Wells, inverse_of
from fpsolve._pde.truncation import first_box
from fpsolve._pde.truncation.box import Box, exponential

MASS = Scalar("the mass")  # as a multiple of that near the centre; it is infinite if there is no density
_NEAR = 4  # scales from the centre, which takes in the attractors
_MINOR = 0.05  # a peak this low, beside the highest, hardly shows in the errors
_FINER_ON_A_LINE = 20  # for the fields: cells are cheap there, and a density may be infinite at an end


@dataclass(frozen=True)
class Stationary(Question):
    solver: Solver  # for problems with fewer states
    evidence: Evidence = field(default_factory=Evidence)
    invasion_checked: bool = False
    # What is known beforehand:
    infinite: Quantities = frozenset()
    finite: Quantities = frozenset()
    survey: Survey | None = None
    name = "density"

    def covered(self, box: Box) -> Box | None:
        if not (survey := self.survey) or self.infinite or self.settings.mesh_size or self.region.is_nonlocal:
            return None
        return on_root(self.settings.comm, lambda: first_box.from_pilot(survey, box, self.budget.level))

    @property
    def is_smooth(self) -> bool:
        return self.region.is_smooth

    @property
    def depends_on_start(self) -> bool:
        return bool(self.problem.walls)

    def check_growth(self, box: Box, grown: Box) -> None:
        """A species whose face moves towards zero a second time may be dying out."""
        before, after = (
            each.growths[0, self.region.generator.chart.logarithmic] > 1 for each in (box, grown)
        )
        suspect = after.any() and not before.any() and not self.invasion_checked
        if suspect and (found := existence.extinction(self.problem, self.solver)):
            self.evidence.doubts(self.problem, [found])

    def diverging(self, quantity: QuantityOfInterest, face: Face, assessment: Assessment) -> Quantities:
        generator, (side, axis) = self.region.generator, face
        if quantity in self.finite:
            return frozenset()
        is_far = not generator.chart.logarithmic[axis] or (side and exponential(generator.chart)[axis])
        if is_far and not isinstance(quantity, Average) and tails.are_cut_off(self.problem):
            return frozenset()
        if quantity != MASS:
            return with_covariances(self.problem, frozenset([quantity]))
        # Paths that settle may yet be right, if the mass lies further out. They are asked only once.
        if not any(
            each.claim.cause == Cause.TRANSIENCE and not each.is_refuted for each in self.evidence.findings
        ):
            drift = _drift_near(face, generator, assessment.discretisation, assessment.fields["density"])
            self.evidence.doubts(self.problem, [existence.leaving(generator, axis, 2 * side - 1, drift)])
        return frozenset()

    def assess(
        self, discretisation: Discretisation, solvers: Solvers, infinite: Quantities, abandoned: Quantities
    ) -> Assessment:
        infinite |= with_covariances(self.problem, self.infinite)
        high, low, tol = discretisation.high, discretisation.low, self.budget.tol
        coefficients = Coefficients.of(self.region, discretisation.chart)
        check_supported(self.region, discretisation)
        identities = Identities(self.region, discretisation)
        # The higher degree goes first, so that its matrix, which is what fills the memory, is freed early.
        first = Fine.of(discretisation, Operator(high, coefficients), solvers, identities)
        discretisation, wells, fine, minor = first.discretisation, first.wells, first.density, first.minor
        operator = Operator(low, coefficients)
        home = home_of(operator, wells[0])
        with inverse_of(
            operator, solvers, home[:, 0] > 0, wells[1:], 3 * len(wells[0]), for_weights=True
        ) as inverse:
            coarse = stationary(inverse, home)
            lower = Moments(low, coefficients, coarse, tallies=_tallies(operator))
            solution = inverse.solve(loads := lower.loads(lower))
            if minor:
                away = time_away(discretisation, wells[0], lower.masses)
                guard = (minor.occupations, inverse.pins[:, minor.chosen]), inverse.solve(away[1]), away
                chains, pair = (minor.chain, inverse.wells()), Pair(discretisation, minor.operator, operator)
        upper = Moments(high, coefficients, fine, tallies=first.tallies)
        layer = Layer(discretisation, coefficients) if discretisation.cut.any() else None
        weighed = first.weights.errors(operator, layer, solution, (fine_loads := upper.loads(lower), loads))
        balances = first.balance, identities.stationary(operator, coarse)
        del first, operator, inverse
        indicators = {q: weighed.column(k) for k, q in enumerate(upper.values)}
        integrals = (fine, fine_loads), (coarse, loads)
        tails, indicators = with_tails(
            self.region.generator, discretisation, indicators, integrals, normalised=True
        )
        known = upper.values | dict.fromkeys(infinite, math.inf)
        sizes = scales(known, upper.magnitudes, self.floor)
        unseen = underflow(high, coefficients, fine)
        goals = {
            q: Goal(
                value + tails[q],
                lower.values[q] + tails[q],
                sizes[q],
                indicators[q],
                upper.magnitudes[q],
                solution=solution.variation[..., k],
            )
            for k, (q, value) in enumerate(upper.values.items())
        }
        goals |= {q: replace(goals[q], other=unseen[q.observable]) for q in goals if isinstance(q, Average)}
        goals = with_unseen(goals, discretisation, coefficients, fine, self.floor)
        goals |= {
            FIELDS: _fields_goal(discretisation, fine, coarse, tol),
            MASS: mass(discretisation, upper.masses),
        }
        goals = identities.checked(goals, *balances)
        goals = guarded(goals, pair, tol, *guard, chains) if minor else goals
        return Assessment(
            discretisation,
            goals,
            {"density": fine[..., 0]},
            {"density": coarse[..., 0]},
            ["density"],
            fine,
            infinite=infinite,
        )


@dataclass(frozen=True)
class _MinorWells:
    """What their guard needs of the higher degree."""

    chosen: Mask  # among the pins
    occupations: Array
    chain: Wells | None
    operator: Operator


@dataclass(frozen=True)
class Fine:
    """What is kept of the solve at the higher degree."""

    discretisation: Discretisation
    wells: Array  # the home first
    density: Array
    weights: Weights
    balance: Array
    minor: _MinorWells | None
    tallies: Mapping[QuantityOfInterest, Array]

    @staticmethod
    def of(
        discretisation: Discretisation, operator: Operator, solvers: Solvers, identities: Identities
    ) -> Fine:
        """The home moves to the highest peak, if that is far higher."""
        space, box, minor = discretisation.high, discretisation.box, None
        wells = (
            box.pins if len(box.pins) else (box.level_sets[0].centre if box.level_sets else box.seed)[None]
        )
        for may_move in (True, False):
            home = home_of(operator, wells[0])
            with inverse_of(operator, solvers, home[:, 0] > 0, wells[1:], 1) as inverse:
                density = stationary(inverse, home)
                peak, *others = np.abs(space.dot(np.hstack([home, inverse.pins]), space.averaged(density)))[
                    :, 0
                ]
                heights = np.array(others) / max(peak, TINY)
                if may_move and operator.couplings and not others:  # no flow shows where the peak lies
                    place, height = _highest(discretisation, density)
                    if height * _MINOR > peak:
                        wells = place[None]
                        discretisation = discretisation.with_pins(wells)
                        continue
                if not (may_move and heights.max(initial=0) > 1 / _MINOR):
                    if (chosen := heights < _MINOR).any():
                        occupations = inverse.solve_transposed(inverse.pins[:, chosen])
                        minor = _MinorWells(chosen, occupations, inverse.wells(), operator)
                    break
            wells = wells[np.argsort(np.arange(len(wells)) != 1 + heights.argmax(), kind="stable")]
            discretisation = discretisation.with_pins(wells)
        balance = identities.stationary(operator, density)
        weights = Weights(operator, discretisation.low, density)
        return Fine(discretisation, wells, density, weights, balance, minor, _tallies(operator))


def _tallies(operator: Operator) -> Mapping[QuantityOfInterest, Array]:
    return operator.transfers.tallies if operator.transfers else {}


def _highest(discretisation: Discretisation, density: Array) -> tuple[Array, float]:
    """The middle of the cell with the most mass, in natural coordinates, and the mean density there."""
    space = discretisation.high
    masses = space.point_masses(density).sum(axis=1)
    own: tuple[float, float, list[float]] = -math.inf, 0.0, []
    if len(masses):
        cell = masses.argmax()
        own = masses[cell], masses[cell] / space.weights[cell].sum(), space.nodes[cell].mean(axis=0).tolist()
    _, height, place = max(space.comm.allgather(own))
    return discretisation.chart.stretch(np.array(place)), height


def with_covariances(problem: Problem, infinite: Quantities) -> Quantities:
    """No covariance is finite without the means."""
    covariances = (each for each in moments(problem) if isinstance(each, Covariance))
    return infinite.union(c for c in covariances if {Mean(c.first), Mean(c.second)} & infinite)


def home_of(operator: Operator, well: Array) -> Array:
    space = operator.space
    return space.nearest_vertex(operator.coefficients.chart.unstretch(well), np.ones(space.size, dtype=bool))


def stationary(inverse: Inverse, home: Array) -> Array:
    """The density by cell. A path that is lost at the truncation starts again from the home unknown."""
    space = inverse.space
    density = space.spread(home + inverse.solve_transposed(-inverse.operator.times(home, transposed=True)))
    return density / space.integrals(density)


def time_away(discretisation: Discretisation, home: Array, masses: Array) -> tuple[Array, Array]:
    """The loads of both degrees for the time spent away from home, in excess of its mean share."""
    spaces, centre = (discretisation.high, discretisation.low), discretisation.chart.unstretch(home)
    away = [1 - 1 / (1 + ((space.points() - centre) ** 2).sum(axis=-1)) for space in spaces]
    mean = spaces[1].total((masses * away[1]).sum())
    high, low = (space.load(f[..., None] - mean) for space, f in zip(spaces, away, strict=True))
    return high, low


def _fields_goal(discretisation: Discretisation, fine: Array, coarse: Array, tol: float) -> Goal:
    space, ((error,), (undershoot,)) = discretisation.high, density_errors(discretisation, fine, coarse)
    goal = fields_goal(
        undershoot, error * space.shares(space.norms(discretisation.rough_part(fine))[:, 0]), tol
    )
    return replace(goal, scale=goal.scale / _FINER_ON_A_LINE) if space.mesh.dimension == 1 else goal


def mass(discretisation: Discretisation, masses: Array) -> Goal:
    """The whole mass over that under a bump at the centre. What lies in the layer is in doubt."""
    space, box = discretisation.high, discretisation.box

    def under_the_bump(cells: slice) -> Array:
        """It falls as r^-6, so its own integral is finite in space too."""
        offsets = (discretisation.chart.stretch(space.points(cells)) - box.centre) / (_NEAR * box.scale)
        return (masses[cells] * (1 + np.einsum("cqi,cqi->cq", offsets, offsets)) ** -3).sum(axis=1)

    ratio = 1 / abs(float(space.total(space.by_chunks(under_the_bump).sum())))
    outlying = Indicators.of(truncation=ratio * np.abs(masses.sum(axis=1)) * discretisation.layer)
    return Goal(ratio, ratio, ratio, outlying, effort=0.0)


def _drift_near(face: Face, generator: Generator, discretisation: Discretisation, density: Array) -> float:
    """The mean drift along a face's axis, in the layer next to it."""
    space, number = discretisation.high, np.ravel_multi_index(face, discretisation.cut.shape)
    cells = discretisation.layer & (discretisation.nearest_faces == number)
    drift = np.nan_to_num(generator.drift(discretisation.chart.stretch(space.points()[cells]))[..., face[1]])
    masses = space.point_masses(density[..., None])[cells]
    moved, held = space.total(np.array([(masses * drift).sum(), masses.sum()]))
    return float(moved / (held or 1))
