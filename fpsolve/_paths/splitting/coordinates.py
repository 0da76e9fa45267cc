"""Reaction coordinates: functions of the state that rise on the way from a cloud to a target.

    routes      S_k + p_k·(u - φ_k) - S,    at the nearest node φ_k of a path of least action S
    target      an exit's own function g, or minus the distance from another well
    distance    from the cloud, in its own deviations

The first is the tangent plane of the quasi-potential, whose gradient is the path's momentum p (Freidlin and
Wentzell 2012, Random Perturbations of Dynamical Systems, chapter 4). The others cover what it misses: a
continuum of routes, and jumps. A path takes the highest level that any of them asks for, so a poor one costs
time but hides nothing that a good one shows. None can bias the answer.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum
from itertools import accumulate, chain

import numpy as np

from fpsolve._action.routes import Route, routes
from fpsolve._arrays import Array
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.periodic import wrap
from fpsolve._parallel import on_root
from fpsolve._paths.driver.reaction import Reaction
from fpsolve._paths.kernel.dynamics import Clause
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.splitting.wells import Cloud

BINS = 2048
_EDGES = 0.75, 0.95  # quantiles of a cloud: where its bulk ends, and where splitting begins
_LEAST_ACTION = 3  # of a route that leads beyond those
_FARTHEST = 64  # deviations
_COMPETING = 10  # a route whose action is greater by this carries under 1e-4 of the paths
_MOST_ROUTES = 6  # to a target. So many are samples of a continuum.
_NODES = 16, 128  # the fewest of a route and the most of all, which otherwise lie two deviations apart


class Kind(Enum):
    ROUTES = "routes"
    TARGET = "target"
    DISTANCE = "distance"


@dataclass
class Coordinate:
    kind: Kind
    target: int  # an exit, or the number of exits plus that of a well; -1 for any
    low: float
    edge: float
    high: float
    # One of these says what it is.
    nodes: Sequence[Array] = ()
    well: int | None = None
    clauses: Sequence[Sequence[tuple[int, float]]] = ()  # of surfaces, each with a factor
    # By bin, log₂ of how many pass the edge for each that gets so far. Beyond the last seen it is a guess.
    rarity: Array = field(default_factory=lambda: np.zeros(BINS))
    last_seen: int = 0

    @property
    def density(self) -> float:
        """The bins in a unit. The last begins just short of the target."""
        return (BINS - 1) / (self.high - self.low)

    def rarity_along(self, other: Coordinate) -> Array:
        """In the bins of another cloud's coordinate of the same kind and target, which has other units."""
        own, others = ([factor for clause in each.clauses for _, factor in clause] for each in (self, other))
        ratio = float(np.median(np.divide(own, others))) if own else 1.0
        values = ratio * (other.low + (np.arange(BINS) - 1) / other.density)
        return np.interp((values - self.low) * self.density + 1, np.arange(BINS), self.rarity)

    @property
    def is_continuum(self) -> bool:
        return len(self.nodes) == _MOST_ROUTES

    @property
    def edge_bin(self) -> int:
        return min(int((self.edge - self.low) * self.density) + 1, BINS - 1)


def plain_coordinates(sampler: Sampler, wells: Sequence[Cloud], origin: int) -> Iterator[Coordinate]:
    """Those that need no route. The origin is a well, or with the number of wells, the start."""
    exits, u = len(sampler.problem.exit_names), _bulk(sampler, wells, origin)
    for target in range(exits):
        if clauses := [clause for k, clause in sampler.dynamics.exits if k == target and clause]:
            yield from _of_surfaces(sampler, target, clauses, u)
    for k, well in enumerate(wells):
        distances = well.distances(u)
        if k == origin:
            low, edge = np.quantile(distances, _EDGES)
            yield Coordinate(Kind.DISTANCE, -1, low, edge, edge + _FARTHEST, well=k)
            continue
        low, edge = np.quantile(-distances, _EDGES)
        if edge < -well.core[1]:
            yield Coordinate(Kind.TARGET, exits + k, low, edge, -well.core[1], well=k)


def _of_surfaces(sampler: Sampler, target: int, clauses: list[Clause], u: Array) -> Iterator[Coordinate]:
    """None if the cloud reaches into the target."""
    g = vectorised(sampler.problem, sampler.dynamics.surfaces)(sampler.coordinates.to_user(u))
    sizes = g.std(axis=0) if len(u) > 1 else abs(g[0])
    factors = 1 / np.where(sizes > 0, sizes, 1.0)
    values = np.max([(g * factors)[:, clause].min(axis=1) for clause in clauses], axis=0)
    low, edge = np.quantile(values, _EDGES)
    if -math.inf < low <= edge < 0:
        scaled = [[(k, float(factors[k])) for k in clause] for clause in clauses]
        yield Coordinate(Kind.TARGET, target, low, edge, 0.0, clauses=scaled)


def along_routes(
    sampler: Sampler, wells: Sequence[Cloud], origin: int, cloud: Cloud, target: int
) -> Iterator[Coordinate]:
    """None if no route is found, if the way is downhill, or if the target's own coordinate is as good."""
    if _has_one_way(sampler, target):
        return
    exits, coordinates, u = (
        len(sampler.problem.exit_names),
        sampler.coordinates,
        _bulk(sampler, wells, origin),
    )
    start = coordinates.to_user(cloud.heart) if origin < len(wells) else sampler.start
    end = target if target < exits else coordinates.to_user(wells[target - exits].heart)
    found = on_root(sampler.settings.comm, lambda: routes(sampler.problem, start, end))
    least = min((route.actions[-1] for route in found), default=0.0)
    if least < _LEAST_ACTION:
        return
    found = [route for route in found[:_MOST_ROUTES] if route.actions[-1] < least + _COMPETING]
    nodes = [_nodes(sampler, cloud, route, max(_NODES[1] // len(found), _NODES[0])) for route in found]
    planes = [np.einsum("pi,kai->pka", u, each[..., :-1]) + each[..., -1] for each in nodes]
    values = [each[np.arange(len(u)), each[..., 0].argmax(axis=1), 1] for each in planes]
    low, edge = np.quantile(np.max(values, axis=0), _EDGES)
    if -math.inf < low <= edge < 0:
        yield Coordinate(Kind.ROUTES, target, low, edge, 0.0, nodes=nodes)


def _has_one_way(sampler: Sampler, target: int) -> bool:
    """On a line, to a well or to a half-line."""
    dynamics = sampler.dynamics
    if len(dynamics.symbols) > 1 or dynamics.periods:
        return False
    surfaces = [dynamics.surfaces[k] for owner, clause in dynamics.exits if owner == target for k in clause]
    return len(surfaces) <= 1 and not any(dynamics.derivative(g, 0).has(*dynamics.symbols) for g in surfaces)


def _bulk(sampler: Sampler, wells: Sequence[Cloud], origin: int) -> Array:
    """Points as the kernel has them, with each periodic state in its interval."""
    u = wells[origin].points if origin < len(wells) else sampler.coordinates.from_user(sampler.start[None])
    return wrap(sampler.problem, u)[0]


def _nodes(sampler: Sampler, cloud: Cloud, route: Route, most: int) -> Array:
    """Evenly in length and in action together, with their images beyond the ends of each period."""
    u = sampler.coordinates.from_user(route.points)
    table = np.column_stack([u, route.momenta * sampler.coordinates.slopes(route.points), route.actions])
    table = table[np.isfinite(table).all(axis=1)]
    steps = np.linalg.norm(np.diff(table[:, : u.shape[1]], axis=0) @ cloud.whitening.T, axis=1)
    lengths = np.r_[0, np.cumsum(steps)]
    places = lengths / lengths[-1] + table[:, -1] / table[-1, -1]
    wanted = np.linspace(places[0], places[-1], int(np.clip(lengths[-1] / 2, _NODES[0], most)))
    table = np.column_stack([np.interp(wanted, places, column) for column in table.T])
    for i, low, high in sampler.dynamics.periods:
        table[:, i] = low + (table[:, i] - low) % (high - low)
        shares = (table[:, i] - low) / (high - low)
        images = table.copy()
        images[:, i] += np.where(shares < 1 / 2, high - low, low - high)
        table = np.vstack([table, images[abs(shares - 1 / 2) > 1 / 4]])
    points, momenta, actions = table[:, : u.shape[1]], table[:, u.shape[1] : -1], table[:, -1]
    z = (points - cloud.centre) @ cloud.whitening.T
    slopes = z @ cloud.whitening
    nearness = np.column_stack([slopes, -slopes @ cloud.centre - (z * z).sum(axis=1) / 2])
    planes = np.column_stack([momenta, actions - route.actions[-1] - (momenta * points).sum(axis=1)])
    return np.stack([nearness, planes], axis=1)


def reaction(
    wells: Sequence[Cloud], periods: Array, by_well: Sequence[Sequence[tuple[Coordinate, Array]]]
) -> Reaction:
    """The driver's tables, from the coordinates of each well and then the start's, with their levels."""
    coordinates, n = [coordinate for coordinate, _ in chain(*by_well)], len(periods)
    nodes = [each for coordinate in coordinates for each in coordinate.nodes]
    clauses: list[list[tuple[int, float]]] = []
    owners: list[int] = []
    route = len(wells)
    for c, coordinate in enumerate(coordinates):
        own = [[(len(wells) + len(nodes) + k, f) for k, f in clause] for clause in coordinate.clauses]
        own += [[(route + k, 1.0)] for k in range(len(coordinate.nodes))]
        if coordinate.well is not None:
            own.append([(coordinate.well, 1.0 if coordinate.kind == Kind.DISTANCE else -1.0)])
        clauses, owners, route = clauses + own, owners + [c] * len(own), route + len(coordinate.nodes)

    def firsts(parts: Sequence[Sequence[object]] | Sequence[Array]) -> np.ndarray:
        return np.array([0, *accumulate(map(len, parts))], dtype=np.int64)

    return Reaction(
        periods=periods,
        centres=np.reshape([well.centre for well in wells], (-1, n)),
        whitenings=np.array([well.bands for well in wells]) if wells else np.zeros((0, n, 1)),
        cores=np.reshape([well.core for well in wells], (-1, 2)),
        nodes=np.concatenate([np.zeros((0, 2, n + 1)), *nodes]),
        routes=firsts(nodes),
        owners=np.array(owners, dtype=np.int64),
        firsts=firsts(clauses),
        members=np.array([signal for clause in clauses for signal, _ in clause], dtype=np.int64),
        factors=np.array([factor for clause in clauses for _, factor in clause], dtype=float),
        by_well=firsts(by_well),
        grids=np.reshape([(each.low, each.density) for each in coordinates], (-1, 2)),
        levels=np.reshape([levels for _, levels in chain(*by_well)], (-1, BINS)),
    )
