"""Pilot runs that find a design: its wells, its routes, its levels and its burn-in.

Each run splits as far as the last one saw, and so sees some levels further, as in the multicanonical
recursion of Berg (2000), "Introduction to multicanonical Monte Carlo simulations", Fields Institute
Communications 26. They end when every target is reached, or is shown to be too rare to matter. It is all
heuristic, and decides the cost. The answer comes from fresh paths, whose errors allow for what they miss.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from fpsolve._arrays import TINY, Array, Indices
from fpsolve._paths.driver.splitting import STRAYS, SURVIVORS
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.simulator import Stepping
from fpsolve._paths.splitting import levels
from fpsolve._paths.splitting.coordinates import Kind, along_routes
from fpsolve._paths.splitting.design import START_BURN_INS, Design, among_wells
from fpsolve._paths.splitting.levels import IMMATERIAL, Pilot
from fpsolve._paths.splitting.question import Question
from fpsolve._paths.splitting.splitter import Splitter, Trees
from fpsolve._paths.splitting.wells import UnsuitableError, with_wells_from
from fpsolve._supervision import progress

_EXCURSIONS = 4096  # of a pilot run, which then sees seven levels further
_ROOTS, _TASK = (128, 1024), 64  # the fewest and the most of a run, and those of a task
_RUNAWAY = 32  # times the last run's steps, after which a root splits no further
_ROUTED = 6  # the level from which a target is worth a search for routes
_MOST_ROUNDS, _MOST_STALLS = 60, 2
_SHARE = 0.3  # of the budget
# The mean square of the levels that one step passes. More makes splitting come too late.
_CHANGE, _LEAST_FRACTION = 2.0, 2.0**-12
_CLIMB = 4  # deviations of the time to reach a target, beyond its mean, which the burn-in must cover
_STRAYING = 0.02  # of the branches that survive. With more, some levels are slower than the burn-in.
_TUNED = 12  # the level from which the coordinates are worth comparing
_CLEARLY = 0.75  # of a cost, which is within a pilot's noise of it
_DEARER = 2  # measured: a step that follows a continuum of routes
_MOST_REPEATS = 32


class Calibration:
    def __init__(self, question: Question, finder: Sampler, design: Design) -> None:
        """The `finder` runs the plain paths that look for wells."""
        self.question, self.sampler, self.finder, self.design = question, question.sampler, finder, design
        self._fraction, self._most_steps, self._streams = 1 / 16, math.inf, itertools.count()

    def calibrated(self) -> Pilot:
        stalls, spent, self.design.favourite = 0, self.sampler.spent, None
        before = self._reach()
        for _ in range(_MOST_ROUNDS):
            design = self.design
            progress.report(f"paths: splitting, down to a weight of {2.0 ** -before.max():.0e}")
            trees = self._run(2**stalls)
            if self.take_in(np.vstack([each.findings.strays for each in trees])):
                before = self._reach()
                continue
            for origin, each in enumerate(trees):
                levels.update(design, origin, each)
            pilot, caps = Pilot.of(self.question, design, trees, self._fraction)
            for ensemble, row in zip(design.ensembles, caps, strict=True):
                ensemble.caps = row
            is_changed = self._lengthen(pilot, trees) | self._add_routes()
            if pilot.change > _CHANGE and not self.sampler.dynamics.is_exact:
                self._fraction = max(self._fraction / 2, _LEAST_FRACTION)
            advances = (pilot.is_open & (self._reach() > before + 1)).any()
            stalls, before = 0 if advances or is_changed else stalls + 1, np.maximum(before, self._reach())
            is_spent = self.sampler.spent - spent > _SHARE * self.sampler.budget
            if is_spent or stalls > _MOST_STALLS or not (pilot.is_open.any() or is_changed):
                break
        else:
            raise UnsuitableError("The pilot runs of splitting did not settle.")
        if design.wells and np.isnan(self.question.values(design, pilot.means)).all():
            cause = "Raise --max-steps." if is_spent else "There may be none."
            weight = 2.0 ** -self._reach().max()
            raise UnsuitableError(
                f"Splitting found no way out of a well, down to a weight of {weight:.0e}. {cause}"
            )
        return pilot

    def tuned(self, pilot: Pilot) -> Pilot:
        """Favour the kind of coordinate that costs least, and repeat the ensembles that scatter most."""
        design, best = self.design, None
        kinds = dict.fromkeys(each.kind for ensemble in design.ensembles for each in ensemble.coordinates)
        if len(kinds) > 1 and self._reach().max() > _TUNED and not pilot.is_open.any():
            progress.report("paths: comparing reaction coordinates")
            trials = {}
            for design.favourite in (None, *kinds):
                trials[design.favourite] = Pilot.of(self.question, design, self._run(), self._fraction)[0]
            costs = {kind: each.cost * (1 if kind else _CLEARLY) for kind, each in trials.items()}
            if any(each.is_continuum for ensemble in design.ensembles for each in ensemble.coordinates):
                costs |= {kind: costs[kind] * _DEARER for kind in (None, Kind.ROUTES)}
            best = min(costs, key=lambda kind: (trials[kind].is_open.any(), costs[kind]))
            pilot = trials[best]
        design.favourite, needs = best, np.sqrt(pilot.variances / pilot.steps)
        least = needs[pilot.steps > pilot.steps.max() / 4].min()  # among those that cost much
        shares = np.minimum(needs / max(least, TINY), 4 * pilot.steps.max() / pilot.steps)
        for ensemble, repeats in zip(design.ensembles, np.clip(shares, 1, _MOST_REPEATS), strict=True):
            ensemble.repeats = round(repeats)
        return pilot

    def take_in(self, strays: Array) -> bool:
        """Whether these rows of a point and a weight lead to further wells, for which all begins again."""
        design, points = self.design, strays[strays[:, -1] > 0, :-1][: _ROOTS[0]]
        if not len(points) or not design.wells:
            return False
        scale = min(ensemble.cloud.scale for ensemble in design.ensembles)
        if len(wells := with_wells_from(self.finder, design.wells, points, scale)) == len(design.wells):
            return False
        start = None if design.is_visiting else design.ensembles[-1].cloud
        self.design, self._most_steps = among_wells(self.sampler, wells, start), math.inf
        return True

    def _run(self, effort: float = 1) -> list[Trees]:
        design, stream = self.design, (3, next(self._streams))
        excursions = [each.excursions for each in design.ensembles if each.caps.max() > 0]
        roots = int(effort * np.clip(_EXCURSIONS / min(excursions, default=_EXCURSIONS), *_ROOTS))
        splitter = Splitter(
            self.sampler, design, Stepping(1.0, self._fraction), stream, self._most_steps, True
        )

        def work(first: int, halt: Indices) -> list[Trees]:
            return splitter.run(first, _TASK, halt)

        parts = self.sampler.workers.map(work, range(0, roots, _TASK))
        trees = [Trees.joined(each) for each in zip(*parts, strict=True)]
        self.sampler.spent += sum(int(each.steps.sum()) for each in trees)
        # A root of the start's has a large family, or none.
        self._most_steps = _RUNAWAY * max(np.quantile(each.steps, 0.95) for each in trees)
        return trees

    def _reach(self) -> Array:
        """By ensemble and target, the highest level that is known on the way."""
        return np.array(
            [
                [own.rarity[-1] if (own := each.towards(target)) else 0.0 for target in range(len(each.caps))]
                for each in self.design.ensembles
            ]
        )

    def _lengthen(self, pilot: Pilot, trees: list[Trees]) -> bool:
        """Whether the burn-in, or the time for which the start is followed, had to grow."""
        design, needed = self.design, 0.0
        for means, weights, each in zip(pilot.means[: len(design.wells)], pilot.weights, trees, strict=False):
            for weight, first, second in means.climbs[means.climbs[:, 0] * weights.max(axis=1) > IMMATERIAL]:
                mean = first / weight
                needed = max(needed, mean + _CLIMB * math.sqrt(max(second / weight - mean**2, 0)))
            if each.findings.counts[STRAYS] > _STRAYING * each.findings.counts[SURVIVORS]:
                needed = max(needed, 2 * design.burn_in)
        is_short = needed > design.burn_in
        design.burn_in = 1.25 * needed if is_short else design.burn_in
        if design.wells and not design.is_visiting:
            is_slow = bool(pilot.means[-1].survivors)
            design.start_stops = np.maximum(design.start_stops * 4**is_slow, START_BURN_INS * design.burn_in)
            is_short |= is_slow
        return is_short

    def _add_routes(self) -> bool:
        design, is_added = self.design, False
        for origin, ensemble in enumerate(design.ensembles if self.sampler.dynamics.columns else ()):
            # A route from the start would pass through a well anyway, unless that is itself hard to reach.
            is_start = origin == len(design.wells)
            least = _ROUTED * (2 if is_start and design.wells else 1)
            for target, reach in enumerate(self._reach()[origin]):
                if (
                    target not in ensemble.searched
                    and ensemble.own(target)
                    and min(reach, ensemble.caps[target]) >= least
                ):
                    progress.report("paths: looking for the most likely routes")
                    found = list(along_routes(self.sampler, design.wells, origin, ensemble.cloud, target))
                    ensemble.searched.add(target)
                    ensemble.coordinates += found
                    is_added |= bool(found)
        return is_added
