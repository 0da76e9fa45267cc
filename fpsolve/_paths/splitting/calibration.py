"""Pilot runs that find a design: its wells, how rare each value of each coordinate is, and the burn-in.

Each run splits as far as the last one saw, and so sees some levels further, as in the multicanonical
recursion of Berg (2000), "Introduction to multicanonical Monte Carlo simulations", Fields Institute
Communications 26. They end when every target is reached, or is shown to be too rare to matter. It is all
heuristic, and decides the cost. The answer comes from fresh paths, whose errors allow for what they miss.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._paths.driver.tallies import Tallies
from fpsolve._paths.estimation.batch_means import UNSEEN
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.simulator import Stepping
from fpsolve._paths.splitting.coordinates import Kind, along_routes, plain_coordinates
from fpsolve._paths.splitting.design import MOST_LEVELS, Design, Ensemble
from fpsolve._paths.splitting.question import Means, Question
from fpsolve._paths.splitting.splitter import Splitter, Trees
from fpsolve._paths.splitting.wells import MEMORIES, Cloud, UnsuitableError, with_wells_from
from fpsolve._supervision import progress

_EXCURSIONS, _TASK = 4096, 64  # of a pilot run, and the roots of its tasks, which fill two packs
_KNOWN = 32  # passages of a bin, or a quarter as many roots that arrive, give its rarity to about a level
_IMMATERIAL = 0.01  # an elasticity
_ROUTED = 6  # the level from which a target is worth a search for routes
_MOST_ROUNDS, _MOST_STALLS = 60, 2
_SHARE = 0.3  # of the budget
# The mean square of the levels that one step passes. More makes splitting come too late.
_PILOT_CHANGE, _LEAST_FRACTION = 2.0, 2.0**-12
_CLIMB = 4  # deviations of the time to reach a target, beyond its mean, which the burn-in must cover
_START_BURN_INS = 16  # for which a pilot follows the paths from the start, at first


@dataclass(frozen=True)
class Pilot:
    """The last run."""

    means: Means
    steps: float  # of one root of every ensemble
    fraction: float
    change: float  # the largest mean square of the levels passed in a step
    weights: Array  # (ensembles, targets, quantities): how much a unit of each flow moves each quantity


class Calibration:
    def __init__(self, question: Question, finder: Sampler, design: Design) -> None:
        """The `finder` runs the plain paths that look for wells."""
        self.question, self.sampler, self.finder, self.design = question, question.sampler, finder, design
        self._fraction, self._streams = 1 / 16, itertools.count()

    def calibrated(self) -> Pilot:
        stalls, spent = 0, self.sampler.spent
        for _ in range(_MOST_ROUNDS):
            design, before = self.design, self._reach()
            progress.report(
                f"paths: splitting, down to a weight of {2.0 ** -max(before.values(), default=0):.0e}"
            )
            trees = self.run(2**stalls)
            if self.take_in(np.vstack([each.findings.strays for each in trees])):
                continue
            pilot, is_open = self._learn(trees)
            is_changed = self._lengthen(pilot) | self._add_routes(is_open)
            if (
                pilot.change > _PILOT_CHANGE
                and self._fraction > _LEAST_FRACTION
                and not self.sampler.dynamics.is_exact
            ):
                self._fraction /= 2
            after = self._reach()
            advances = any(after[key] > before.get(key, 0) + 1 and is_open[key[:2]] for key in after)
            stalls = 0 if advances or is_changed else stalls + 1
            if stalls > _MOST_STALLS or not (is_open.any() or is_changed):
                break
            if self.sampler.spent - spent > _SHARE * self.sampler.budget:
                break
        else:
            raise UnsuitableError("The pilot runs of splitting did not settle.")
        if design.wells and np.isnan(self.question.values(design, pilot.means)).all():
            weight = 2.0 ** -max(self._reach().values(), default=0)
            raise UnsuitableError(
                f"Splitting found no way on from a well, down to a probability of {weight:.0e}."
            )
        return pilot

    def run(self, effort: float = 1) -> list[Trees]:
        fewest = (
            min(ensemble.excursions for ensemble in self.design.ensembles if ensemble.caps.max() > 0)
            if any(e.caps.max() > 0 for e in self.design.ensembles)
            else _EXCURSIONS
        )
        count = _TASK * math.ceil(effort * max(min(_EXCURSIONS / fewest, 1024), 256) / _TASK)
        most = self.sampler.budget / 1000
        splitter = Splitter(
            self.sampler, self.design, Stepping(1.0, self._fraction), (3, next(self._streams)), most, True
        )
        parts = list(
            self.sampler.workers.map(
                lambda first, halt: splitter.run(first, _TASK, halt), range(0, count, _TASK)
            )
        )
        trees = [_joined(each) for each in zip(*parts, strict=True)]
        self.sampler.spent += sum(int(each.steps.sum()) for each in trees)
        return trees

    def take_in(self, strays: Array) -> bool:
        """Whether these rows of a point and a weight lead to further wells, for which all begins again."""
        design, points = self.design, strays[strays[:, -1] > 0, :-1][:256]
        if not len(points) or not design.wells:
            return False
        scale = min(ensemble.cloud.scale for ensemble in design.ensembles)
        if len(wells := with_wells_from(self.finder, design.wells, points, scale)) == len(design.wells):
            return False
        start = design.ensembles[-1].cloud if len(design.ensembles) > len(design.wells) else None
        self.design = among_wells(self.sampler, wells, start, design.is_visiting)
        return True

    def _reach(self) -> dict[tuple[int, int, Kind], float]:
        """By origin, target and kind, the highest level. A target without a coordinate takes the distance."""
        return {
            (origin, target, each.kind): float(each.rarity[-1])
            for origin, ensemble in enumerate(self.design.ensembles)
            for each in ensemble.coordinates
            for target in range(len(ensemble.caps))
            if each.target == target or (each.target == -1 and not ensemble.own(target))
        }

    def _learn(self, trees: list[Trees]) -> tuple[Pilot, Indices]:
        """Returns also the origins and targets that still matter and have not been reached."""
        design, means = (
            self.design,
            [Tallies(*(part.mean(axis=0) for part in each.tallies)) for each in trees],
        )
        is_seen = np.array([(each.tallies.climbs[..., 0] > 0).sum(axis=0) >= _KNOWN / 4 for each in trees])
        bounds = np.zeros(is_seen.shape)
        for origin, (ensemble, each) in enumerate(zip(design.ensembles, trees, strict=True)):
            _update_rarities(ensemble, each.findings.passages, len(each.steps), origin == len(design.wells))
            ensemble.flows = means[origin].climbs[:, 0]
            for target in range(is_seen.shape[1]):
                own = ensemble.own(target) or next((c for c in ensemble.coordinates if c.target == -1), None)
                is_known = own is not None and own.frontier > 0
                bounds[origin, target] = (
                    ensemble.excursions * 2.0 ** -own.rarity[-1] if own and is_known else UNSEEN / len(each.steps)
                )
        is_possible = possible_targets(self.sampler, design)
        bounds = np.minimum(bounds, 1 / 16) * (is_possible & ~is_seen)
        flows = np.array([ensemble.flows for ensemble in design.ensembles]) * is_possible + bounds
        elasticities = self.question.elasticities(
            design, self.question.with_arrivals(design, means, bounds), flows
        )
        largest = self.question.sensitivities(design, elasticities)
        is_open = is_possible & ~is_seen & (largest > _IMMATERIAL)
        with np.errstate(all="ignore"):
            for ensemble, row, own_flows, own_open in zip(
                design.ensembles, largest, flows, is_open, strict=True
            ):
                caps = np.nan_to_num(np.log2(ensemble.excursions * np.minimum(row, 1) / own_flows), nan=0.0)
                ensemble.caps = np.where(own_open, MOST_LEVELS, np.clip(caps, 0, MOST_LEVELS))
            weights = np.nan_to_num(elasticities / flows[..., None], posinf=0.0)
        change = max(each.findings.changes[0] / max(each.findings.changes[1], 1) for each in trees)
        return Pilot(
            means, sum(each.steps.mean() for each in trees), self._fraction, change, weights
        ), is_open

    def _lengthen(self, pilot: Pilot) -> bool:
        """Whether the burn-in, or the time for which the start is followed, had to grow."""
        design, needed = self.design, 0.0
        for means, weights in zip(pilot.means[: len(design.wells)], pilot.weights, strict=False):
            for weight, first, second in means.climbs[means.climbs[:, 0] * weights.max(axis=1) > _IMMATERIAL]:
                mean = first / weight
                needed = max(needed, mean + _CLIMB * math.sqrt(max(second / weight - mean**2, 0)))
        is_short = needed > design.burn_in
        design.burn_in = 1.25 * needed if is_short else design.burn_in
        if design.wells and len(pilot.means) > len(design.wells):
            is_short |= (is_slow := bool(pilot.means[-1].survivors[0] > 0))
            design.start_stops = np.maximum(
                design.start_stops * (4 if is_slow else 1), _START_BURN_INS * design.burn_in
            )
        return is_short

    def _add_routes(self, is_open: Indices) -> bool:
        design, is_added = self.design, False
        for origin, ensemble in enumerate(design.ensembles if self.sampler.dynamics.columns else ()):
            for target in set(range(len(ensemble.caps))) - ensemble.searched:
                own = ensemble.own(target)
                # The start has no bulk to leave, so it reaches that level by chance alone.
                least = _ROUTED * (1 + (origin == len(design.wells) and bool(design.wells)))
                if own and min(own.rarity[-1], ensemble.caps[target]) >= least:
                    progress.report("paths: looking for the most likely routes")
                    ensemble.searched.add(target)
                    start = ensemble.starts[0] if origin == len(design.wells) else ensemble.cloud.heart
                    found = list(along_routes(self.sampler, design.wells, ensemble.cloud, start, target))
                    ensemble.coordinates += found
                    is_added |= bool(found)
        return is_added


def possible_targets(sampler: Sampler, design: Design) -> np.ndarray:
    """By ensemble and target. A well is none of its own, and the kernel has left out some exits by theory."""
    dynamics, wells = sampler.dynamics, len(design.wells)
    exits = {k for k, _ in dynamics.exits} | set(dynamics.rate_outcomes)
    is_exit = [k in exits or dynamics.meshed for k in range(design.exits)]
    found = np.array([[*is_exit, *(np.arange(wells) != origin)] for origin in range(len(design.ensembles))])
    # From a start within a core, the well's own ensemble shows all that can happen.
    found[wells:] &= not any(well.holds(design.ensembles[-1].starts[0]) for well in design.wells)
    return found


def _update_rarities(ensemble: Ensemble, passages: Array, roots: int, is_start: bool) -> None:
    """A coordinate that was followed less far than before keeps what it knew beyond."""
    pairs = list(zip(ensemble.coordinates, passages, strict=True))
    if not is_start:
        edges = [each[coordinate.edge_bin, 0] for coordinate, each in pairs]
        ensemble.excursions = max(float(np.median(edges)) / roots, 1.0)
    for coordinate, each in pairs:
        (known,) = np.nonzero(each[:, 1] >= _KNOWN)
        if not len(known):
            continue
        last = known[-1]
        rarity = np.log2(ensemble.excursions * roots / each[1 : last + 1, 0])
        beyond = rarity[-1] + coordinate.rarity[last + 1 :] - coordinate.rarity[last]
        coordinate.rarity = np.clip(np.r_[0, rarity, beyond], 0, MOST_LEVELS)
        coordinate.frontier = max(last, coordinate.frontier)


def _joined(parts: tuple[Trees, ...]) -> Trees:
    tallies = Tallies(*map(np.concatenate, zip(*(each.tallies for each in parts), strict=True)))
    exits, strays, passages, changes = zip(*(each.findings for each in parts), strict=True)
    findings = parts[0].findings._make([np.vstack(exits), np.vstack(strays), sum(passages), sum(changes)])
    others = zip(*((each.steps, each.blown_up, each.stalled) for each in parts), strict=True)
    return Trees(tallies, findings, *map(np.concatenate, others))


def _ensemble(sampler: Sampler, wells: list[Cloud], origin: int, cloud: Cloud) -> Ensemble:
    is_start, targets = origin == len(wells), len(sampler.problem.exit_names) + len(wells)
    starts = sampler.coordinates.from_user(sampler.start[None]) if is_start else cloud.points
    coordinates = list(plain_coordinates(sampler, wells, origin))
    return Ensemble(
        cloud,
        starts,
        coordinates,
        np.full(targets, float(MOST_LEVELS)),
        np.zeros(targets),
        1.0 if is_start else 16.0,
    )


def among_wells(sampler: Sampler, wells: list[Cloud], start: Cloud | None, is_visiting: bool) -> Design:
    """A first design. With the cloud of the paths from the `start`, those have an ensemble too."""
    clouds = [*wells, start] if start else wells
    ensembles = [_ensemble(sampler, wells, origin, cloud) for origin, cloud in enumerate(clouds)]
    burn_in = MEMORIES * max(well.memory for well in wells)
    limit = np.array([_START_BURN_INS * burn_in])
    return Design(
        wells, ensembles, len(sampler.problem.exit_names), is_visiting, burn_in, limit, np.zeros(1, np.int64)
    )


def from_the_start(sampler: Sampler, start: Cloud, stops: Array, windows: Indices) -> Design:
    """A first design without wells, whose paths are followed to the last stop."""
    return Design(
        [],
        [_ensemble(sampler, [], 0, start)],
        len(sampler.problem.exit_names),
        False,
        math.inf,
        stops,
        windows,
    )
