"""The frequencies, rates and durations of transitions on one mesh, with their errors.

`reactive` has the equations. A sum J errs through two solves, for p and for p_i. With the backward solutions
u and w of the lower degree, where A w = S_i u - J but for the flux of u into set i, its change is

    δJ = p_i' (f - Ã u) + p' (S_i u - J - A w),

in the higher degree's matrices and measures (Becker and Rannacher 2001, Acta Numerica 10, 1). On the set's
surface the two residuals cancel. The time on the way to a set also errs through its cost q_j, whose residual
is weighed with the age of the paths, y_i = Ã'⁻¹ p_i.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpsolve._arrays import TINY, Array, Mask
from fpsolve._dynamics.domain.region import Region
from fpsolve._dynamics.domain.surfaces import TRUNCATION
from fpsolve._fields import reactive
from fpsolve._model.quantities import Duration, Frequency, QuantityOfInterest, Scalar, TransitionRate
from fpsolve._pde.adapt.question import Assessment, Face, Quantities
from fpsolve._pde.discretisation import Discretisation
from fpsolve._pde.estimate.barriers import guarded
from fpsolve._pde.estimate.dual_weighted_residual import Pair, Weights
from fpsolve._pde.estimate.errors import Goal
from fpsolve._pde.estimate.fields import FIELDS, density_errors, fields_goal
from fpsolve._pde.estimate.identities import Identities
from fpsolve._pde.estimate.indicators import Indicators
from fpsolve._pde.estimate.power_tails import with_tails
from fpsolve._pde.fem.coefficients import Coefficients
from fpsolve._pde.fem.operator import Operator
from fpsolve._pde.jumps.support import check_supported
from fpsolve._pde.problems import stationary
from fpsolve._pde.problems.stationary import MASS, Fine, Stationary
from fpsolve._pde.problems.transition.between import Between
from fpsolve._pde.problems.transition.links import Links
from fpsolve._pde.problems.transition.reactive import Reactive
from fpsolve._pde.problems.transition.sets import BETWEEN, Sets
from fpsolve._pde.solvers.linear import Solvers
from fpsolve._pde.solvers.pinned import Inverse, Solution, inverse_of
from fpsolve._pde.truncation.box import Box

# Where the drift grazes a surface that no noise crosses, a committor goes as the sixth root of the distance
# (Hwang, Jang and Velázquez 2014, Arch. Ration. Mech. Anal. 214, 183). The error is then like h / degree², so
# degree 7 leaves 36/13 times its change. This is about twice that, and a refinement does not measure it.
_GRAZING_SAFETY = 5.0


@dataclass(frozen=True)
class Transitions(Stationary):
    name = "transition"

    @property
    def is_smooth(self) -> bool:
        return False

    @property
    def grades_corners(self) -> bool:
        """A circle has none, and in tiny cells at its ends rounding would leak more than a rare flux."""
        return self.budget.dimension > 1 or not self.problem.periodic

    def covered(self, box: Box) -> Box | None:
        """A pilot's paths do not cross a high barrier, so their cover would cut the ways."""
        return None

    def diverging(self, quantity: QuantityOfInterest, face: Face, assessment: Assessment) -> Quantities:
        return super().diverging(quantity, face, assessment) if quantity == MASS else frozenset()

    @cached_property
    def _with_sets(self) -> list[Region]:
        return [Region(each.generator, with_exits=True) for each in self.region.by_regime]

    def sets_on(self, discretisation: Discretisation) -> Sets:
        return Sets.of(self._with_sets, discretisation.chart, discretisation.mesh)

    def assess(
        self, discretisation: Discretisation, solvers: Solvers, infinite: Quantities, abandoned: Quantities
    ) -> Assessment:
        high, low, tol = discretisation.high, discretisation.low, self.budget.tol
        coefficients = Coefficients.of(self.region, discretisation.chart)
        check_supported(self.region, discretisation)
        sets = self.sets_on(discretisation)
        whole = Pair(discretisation, Operator(high, coefficients), Operator(low, coefficients))
        upper, lower = Between(whole.high, sets), Between(whole.low, sets)
        identities, links = Identities(self.region, discretisation), Links.of(upper, discretisation)
        first = Fine.of(discretisation, whole.high, solvers, identities)
        discretisation, wells, count = first.discretisation, first.wells, len(sets.names)
        pins = wells[[_is_free(upper, well) for well in wells]]
        with inverse_of(upper, solvers, upper.prescribed, pins, 3 * count) as inverse:
            fine = Reactive.of(upper, inverse, first.density)
            ages = high.spread(inverse.solve_transposed(high.gather(fine.running(fine.labelled))))
        home = stationary.home_of(whole.low, wells[0])
        with inverse_of(whole.low, solvers, home[:, 0] > 0, wells[1:], 2 * count**2, True) as of_all:
            density = stationary.stationary(of_all, home)
            with inverse_of(lower, solvers, lower.prescribed, pins, 3 * count + 1) as inverse:
                coarse = Reactive.of(lower, inverse, density)
                chain = _Chain.of(Pair(discretisation, upper, lower), fine, coarse, inverse, ages)
            goals: dict[QuantityOfInterest, Goal] = {}
            for source in range(count):
                goals |= chain.goals(source, links.direct[source], first.weights, of_all)
            if high.mesh.dimension > 1 and not all(each.generator.is_elliptic for each in self._with_sets):
                goals = {q: replace(goal, least_safety=_GRAZING_SAFETY) for q, goal in goals.items()}
            if minor := first.minor:
                away = stationary.time_away(discretisation, wells[0], low.point_masses(density))
                guard = (minor.occupations, of_all.pins[:, minor.chosen]), of_all.solve(away[1]), away
                chains = minor.chain, of_all.wells()
        for i, j in np.argwhere(links.beyond):
            goals |= chain.unseen(i, j)
        # Where only jumps lead straight from one set to another, no path is on its way.
        pairs = [
            (i, j)
            for i, j in np.argwhere(links.direct)
            if goals[Duration(sets.names[i], sets.names[j])].value
        ]
        fields, coarser = (_fields(each, pairs) for each in (fine, coarse))
        densities = [name for name in fields if reactive.is_density(name)]
        goals[FIELDS] = _fields_goal(discretisation, fields, coarser, densities, tol)
        goals[MASS] = stationary.mass(discretisation, high.point_masses(first.density))
        goals = identities.checked(goals, first.balance, identities.stationary(whole.low, density))
        goals = guarded(goals, whole, tol, *guard, chains) if minor else goals
        measures = np.dstack([first.density, fine.fields()[1]])
        return Assessment(discretisation, goals, fields, coarser, densities, measures)


@dataclass(frozen=True)
class _Chain:
    """The solves between the sets. The backward ones have the columns of `Reactive.sums`."""

    pair: Pair
    fine: Reactive
    coarse: Reactive
    ages: Array
    backward: Solution
    loads: tuple[Array, Array]

    @staticmethod
    def of(pair: Pair, fine: Reactive, coarse: Reactive, inverse: Inverse, ages: Array) -> _Chain:
        committors = coarse.committors
        costs = np.insert(committors.values, 0, 1.0, axis=2)
        upper, lower = (
            np.dstack([side.operator.arrivals, side.running(side.space.interpolate(costs, coarse.space))])
            for side in (fine, coarse)
        )
        times = inverse.solve(lower[..., -costs.shape[2] :])
        backward = Solution(
            np.dstack([committors.level, times.level]), np.dstack([committors.variation, times.variation])
        )
        return _Chain(pair, fine, coarse, ages, backward, (upper, lower))

    def goals(
        self, source: int, is_target: Mask, weights: Weights, of_all: Inverse
    ) -> dict[QuantityOfInterest, Goal]:
        """`weights` are those of the stationary density, and `of_all` inverts the whole operator."""
        if not (count := len(targets := np.flatnonzero(is_target).tolist())):
            return {}
        columns = [*targets, len(is_target), *(len(is_target) + 1 + target for target in targets)]
        sums, names = self._sums(source, columns, weights, of_all), self.fine.operator.sets.names
        upper, lower = (each[..., targets] for each in self.loads)
        aged = self.pair.weigh(
            self.backward.columns(targets), (upper, lower), self.ages[..., [source]], running=upper
        )
        goals: dict[QuantityOfInterest, Goal] = {}
        for k, target in enumerate(targets):
            ends, time = (names[source], names[target]), sums[count + 1 + k]
            time = replace(time, indicators=time.indicators + aged.column(k))
            goals[Frequency(*ends)] = sums[k]
            goals[TransitionRate(*ends)] = _quotient(sums[k], sums[count])
            goals[Duration(*ends)] = _quotient(time, sums[k])
        return goals

    def _sums(self, source: int, columns: list[int], weights: Weights, of_all: Inverse) -> list[Goal]:
        """With their errors through p and p_i."""
        pair, sides, operator = self.pair, (self.fine, self.coarse), self.coarse.operator
        values, lower = (side.sums(source)[columns] for side in sides)
        u, loads = self.backward.columns(columns), [each[..., columns] for each in self.loads]
        own = [side.within(source)[..., columns] - side.unit * lower for side in sides]
        upper, leaving = (
            known + side.operator.source(source, side.space.interpolate(u.values, operator.space))
            for side, known in zip(sides, own, strict=True)
        )
        w = of_all.solve(
            leaving + operator.space.spread(operator.shares[:, [source]]) * operator.residuals(u, loads[1])
        )
        layer = pair.layer if pair.discretisation.cut.any() else None
        errors = weights.errors(operator.whole, layer, w, (upper, leaving), running=own[0])
        errors += pair.weigh(u, (loads[0], loads[1]), self.fine.labelled[..., [source]], running=loads[0])
        # A power tail is only bounded, since its paths may belong to any set.
        integrals = [
            (np.ones(side.density.shape), side.density * known + side.labelled[..., [source]] * f)
            for side, known, f in zip(sides, own, loads, strict=True)
        ]
        by_sum: dict[QuantityOfInterest, Indicators] = {
            Scalar(str(k)): errors.column(k) for k in range(len(columns))
        }
        _, by_sum = with_tails(
            operator.coefficients.generator, pair.discretisation, by_sum, integrals, in_time=True
        )
        # The backward solution of the paths from the source has no kink at that set.
        smooth = w.variation + u.variation * np.isin(operator.sets.cells, [BETWEEN, source])[:, None, None]
        return [
            Goal(float(values[k]), float(lower[k]), abs(float(values[k])), each, solution=smooth[..., k])
            for k, each in enumerate(by_sum.values())
        ]

    def unseen(self, source: int, target: int) -> dict[QuantityOfInterest, Goal]:
        """A way that lies wholly beyond the truncation is taken at most as often as paths get that far."""
        sets, sums = self.fine.operator.sets, self.fine.sums(source)
        ends, count = (sets.names[source], sets.names[target]), len(sets.names)
        own, whole = self.fine.fields()[1][..., [source]], self.fine.operator.whole
        lost = np.abs(own[..., 0] * whole.losses[..., whole.space.mesh.parts.index(TRUNCATION)]).sum(axis=1)
        bound = self.pair.layer.arrivals(own) + Indicators.of(truncation=lost)
        goal = Goal(0.0, 0.0, float(np.abs(np.delete(sums[:count], source)).sum()), bound)
        share = abs(float(sums[count])) or 1.0
        rate = Goal(0.0, 0.0, goal.scale / share, bound * (1 / share))
        return {Frequency(*ends): goal, TransitionRate(*ends): rate}


def _quotient(above: Goal, below: Goal) -> Goal:
    """Exactly, δ(N/P) = (δN - δP N'/P') / P."""
    if not (below.value and below.lower):  # as after an underflow
        return replace(above, other=np.inf)
    value, lower = above.value / below.value, above.lower / below.lower
    indicators = (above.indicators + below.indicators * -lower) * (1 / below.value)
    return Goal(value, lower, abs(value), indicators, solution=above.solution)


def _is_free(operator: Between, well: Array) -> bool:
    return not operator.space.total(stationary.home_of(operator, well)[operator.prescribed].sum())


def _fields(side: Reactive, pairs: Sequence[tuple[int, int]]) -> dict[str, Array]:
    (forward, labelled, backward), names = side.fields(), side.operator.sets.names
    on_the_way = {(names[i], names[j]): labelled[..., i] * forward[..., j] for i, j in pairs}
    return {
        **{reactive.committor(name): forward[..., j] for j, name in enumerate(names)},
        **{reactive.backward_committor(name): backward[..., i] for i, name in enumerate(names)},
        **{reactive.reactive_density(*ends): density for ends, density in on_the_way.items()},
        reactive.STATIONARY: side.density[..., 0],
        **{reactive.given_last(name): labelled[..., i] for i, name in enumerate(names)},
    }


def _fields_goal(
    discretisation: Discretisation,
    fields: dict[str, Array],
    coarser: dict[str, Array],
    densities: Sequence[str],
    tol: float,
) -> Goal:
    """The largest L¹ error of a density, against its mass."""
    space = discretisation.high
    fine, coarse = (np.dstack([each[name] for name in densities]) for each in (fields, coarser))
    masses = space.total(space.norms(fine).sum(axis=0)) + TINY
    errors, undershoots = density_errors(discretisation, fine / masses, coarse / masses)
    rough = space.norms(discretisation.rough_part(fine / masses)).max(axis=1, initial=0)
    return fields_goal(float(undershoots.max()), errors.max() * space.shares(rough), tol)
