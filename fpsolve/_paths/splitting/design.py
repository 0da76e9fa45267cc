"""What a splitting run is made of: an ensemble of paths from each well and from the start, and their levels.

A path's level is log₂ of how rare its progress is, so that about as many paths reach each level. That is
nearly the best choice (Garvels and Kroese 1998, "A comparison of RESTART implementations", Winter Simulation
Conference). It is capped where a finer share of a target would no longer change the answer.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.splitting.coordinates import Coordinate, Kind, plain_coordinates
from fpsolve._paths.splitting.wells import MEMORIES, Cloud

MOST_LEVELS = 128  # for a weight of 3e-39
# The ends of the windows, in burn-ins. The last two are compared, to see that the first was long enough.
WINDOWS = np.array([1.0, 3.0, 5.0])
START_BURN_INS = 16  # for which a pilot follows the paths from the start, at first
_DISCOUNT = 3  # levels, for the coordinates that are only a safeguard
_THINNING = 2  # levels that a path gives up as soon as it has arrived
_IGNORED = 13  # levels. What paths do in a further well matters less than 1e-4 if its discount is more.


@dataclass
class Ensemble:
    cloud: Cloud
    starts: Array
    coordinates: list[Coordinate]
    caps: Array  # by target, the highest level
    flows: Array  # by target, the weight that arrives from one root
    excursions: float  # of one root, that reach the first level
    thrift: float = 1.0  # their share of those that pass the edge of the bulk
    repeats: int = 1  # roots in each sample
    # Minus log₂ of the share that leaves within a run. What paths do after they arrive here counts so little.
    stability: int = MOST_LEVELS
    searched: set[int] = field(default_factory=set)  # the targets to which routes have been looked for

    def own(self, target: int) -> Coordinate | None:
        """The coordinate that every path to the target must climb."""
        return next((c for c in self.coordinates if (c.kind, c.target) == (Kind.TARGET, target)), None)

    def towards(self, target: int) -> Coordinate | None:
        """That one, or else the distance from the cloud."""
        return self.own(target) or self.distance

    @property
    def distance(self) -> Coordinate | None:
        return next((c for c in self.coordinates if c.kind == Kind.DISTANCE), None)

    def levels(self, coordinate: Coordinate, favourite: Kind | None) -> Array:
        """A target with no coordinate of the favourite kind keeps its others in full."""
        kinds = {
            c.kind for c in self.coordinates if coordinate.target == -1 or c.target in (coordinate.target, -1)
        }
        cap = self.caps.max() if coordinate.target == -1 else self.caps[coordinate.target]
        discount = _DISCOUNT * (favourite in kinds and coordinate.kind != favourite)
        return np.maximum(np.minimum(coordinate.rarity, cap) - discount, 0)

    def last_level(self, target: int, favourite: Kind | None) -> int:
        """The least of a path that is about to arrive."""
        return int(self.levels(own, favourite)[-1]) if (own := self.own(target)) else 0

    def farthest_level(self, favourite: Kind | None) -> int:
        """The least of a path that is further out than any that the pilots saw."""
        return int(self.levels(self.distance, favourite)[-1]) if self.distance else 0

    def held(self, target: int) -> int:
        """The level of a path that has arrived."""
        seen = math.log2(self.excursions / self.flows[target]) if self.flows[target] > 0 else math.inf
        return int(max(min(self.last_level(target, None), seen) - _THINNING, 0))


@dataclass
class Design:
    wells: list[Cloud]
    ensembles: list[Ensemble]  # one for each well, and any for the start
    exits: int
    is_visiting: bool  # whether the exits are sets that paths go on from
    is_possible: Mask  # by ensemble and target
    burn_in: float
    start_stops: Array
    start_windows: Indices
    favourite: Kind | None = None

    def stops(self, origin: int) -> tuple[Array, Indices]:
        """With the window of each."""
        if origin == len(self.wells):
            return self.start_stops, self.start_windows
        return self.burn_in * WINDOWS, np.arange(len(WINDOWS))

    def coordinates(self, origin: int) -> list[list[tuple[Coordinate, Array]]]:
        """Those that paths from the origin follow, with their levels, by the well that they were in last."""
        found: list[list[tuple[Coordinate, Array]]] = [[] for _ in range(len(self.wells) + 1)]
        for k, ensemble in enumerate(self.ensembles):
            discount = 0 if k == origin else ensemble.stability + 1 if k < len(self.wells) else _IGNORED
            if discount < _IGNORED:
                # Such routes are dear to follow, and safeguard nothing unless they are the best there is.
                kept = [
                    c for c in ensemble.coordinates if not c.is_continuum or self.favourite in (None, c.kind)
                ]
                found[k] = [(c, ensemble.levels(c, self.favourite) - discount) for c in kept]
        return found

    def holds(self, origin: int) -> tuple[Indices, Indices]:
        """The least level by the last well, and by the last set. Each ends with that for none."""
        held = [self.ensembles[origin].held(target) for target in range(self.exits + len(self.wells))]
        return np.array([*held[self.exits :], 0]), np.array([*held[: self.exits * self.is_visiting], 0])


def among_wells(sampler: Sampler, wells: list[Cloud], start: Cloud | None) -> Design:
    """A first design. Without a cloud of paths from the `start`, it is for the stationary law."""
    burn_in = MEMORIES * max(well.memory for well in wells)
    return _first(sampler, wells, start, burn_in, np.array([START_BURN_INS * burn_in]))


def from_the_start(sampler: Sampler, start: Cloud, stops: Array) -> Design:
    """A first design without wells, whose paths are followed to the last stop."""
    return _first(sampler, [], start, math.inf, stops)


def _first(sampler: Sampler, wells: list[Cloud], start: Cloud | None, burn_in: float, stops: Array) -> Design:
    dynamics, exits, u = sampler.dynamics, len(sampler.problem.exit_names), sampler.start[None]
    origins = [(well, well.points) for well in wells]
    origins += [(start, u := sampler.coordinates.from_user(u))] if start else []
    ensembles, targets = [], exits + len(wells)
    for origin, (cloud, starts) in enumerate(origins):
        coordinates = list(plain_coordinates(sampler, wells, origin))
        caps = np.full(targets, float(MOST_LEVELS))
        ensembles.append(Ensemble(cloud, starts, coordinates, caps, np.zeros(targets), 1.0))
    # The kernel has left out the exits that theory puts out of reach.
    is_open = np.isin(range(exits), [*(k for k, _ in dynamics.exits), *dynamics.rate_outcomes])
    others = ~np.eye(len(origins), len(wells), dtype=bool)
    is_possible = np.hstack([np.tile(is_open | dynamics.meshed, (len(origins), 1)), others])
    # From a start within a core, the well's own ensemble shows all that can happen.
    is_possible[len(wells) :] &= not any(well.holds(u[0]) for well in wells)
    return Design(
        wells, ensembles, exits, not start, is_possible, burn_in, stops, np.zeros(len(stops), np.int64)
    )
