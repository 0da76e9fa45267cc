"""Roots and their branches from every ensemble of a design, with one way of stepping, as arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fpsolve._arrays import Array, Indices, Mask
from fpsolve._parallel import together
from fpsolve._paths.driver.branches import PEAKS, Stack
from fpsolve._paths.driver.crossings import clause_table
from fpsolve._paths.driver.splitting import COUNTS, Findings, Plan, Workspace, run_trees
from fpsolve._paths.driver.tallies import Tallies
from fpsolve._paths.kernel import layout
from fpsolve._paths.sampler import Sampler
from fpsolve._paths.simulator import Stepping
from fpsolve._paths.splitting.coordinates import BINS, reaction
from fpsolve._paths.splitting.design import WINDOWS, Design
from fpsolve._supervision import progress

SLACK = 2  # measured: without it paths split and end needlessly, and with more they are followed too far
_PATIENCE = 2  # burn-ins out of the bulk, after which a path may have found another well
_THINNINGS = 4  # levels in a burn-in, which is slower than the memory of an arrival fades
_WHOLE = 0  # as an outcome: no branch of the root went amiss
_STEPS = 1e8  # of one branch, which only steps that shrink without end should meet


@dataclass(frozen=True)
class Trees:
    """Of some roots of one ensemble. Where it repeats them, a row stands for all the repeats."""

    tallies: Tallies
    findings: Findings
    steps: Indices
    blown_up: Mask
    stalled: Mask

    @staticmethod
    def joined(parts: Sequence[Trees]) -> Trees:
        tallies = Tallies(*map(np.concatenate, zip(*(each.tallies for each in parts), strict=True)))
        exits, strays, *sums = zip(*(each.findings for each in parts), strict=True)
        findings = Findings(np.vstack(exits), np.vstack(strays), *(np.sum(each, 0) for each in sums))
        others = zip(*((each.steps, each.blown_up, each.stalled) for each in parts), strict=True)
        return Trees(tallies, findings, *map(np.concatenate, others))


def tally_shapes(sampler: Sampler, design: Design) -> list[tuple[int, ...]]:
    wells, sets, windows = len(design.wells), design.exits * design.is_visiting, len(WINDOWS)
    targets, labels = design.exits + wells, (windows, wells + 1, sets + 1)
    shapes: dict[str, tuple[int, ...]] = {
        "ends": (windows, targets, 3),
        "inflows": labels,
        "arrivals": (windows, sets + 1, sets, 2),
        "times": (windows, sets + 1),
        "ages": labels,
        "integrals": (windows, len(sampler.dynamics.integrands)),
        "climbs": (targets, 3),
        "hazards": (len(sampler.dynamics.rates), 2),
        "survivors": (),
        "lingering": (),
    }
    return [shapes[name] for name in Tallies._fields]


class Splitter:
    """Root k of a stream is the same however and wherever it is run. A fixed step serves all ensembles."""

    def __init__(
        self,
        sampler: Sampler,
        design: Design,
        stepping: Stepping,
        stream: tuple[int, ...],
        most_steps: float,
        is_pilot: bool = False,
    ) -> None:
        """A root that has taken `most_steps` splits no further."""
        self._ensembles = []
        for origin, ensemble in enumerate(design.ensembles):
            own = replace(stepping, scale=ensemble.cloud.scale) if stepping.adaptive else stepping
            self._ensembles.append(
                _Ensemble(sampler, design, origin, own, (*stream, origin), most_steps, is_pilot)
            )
        with together(sampler.settings.comm), progress.meanwhile("paths: compiling"):
            self.run(0, 0, None)

    def run(self, first: int, count: int, halt: Indices | None) -> list[Trees]:
        return [ensemble.run(first, count, halt) for ensemble in self._ensembles]


class _Ensemble:
    def __init__(
        self,
        sampler: Sampler,
        design: Design,
        origin: int,
        stepping: Stepping,
        stream: tuple[int, ...],
        most_steps: float,
        is_pilot: bool,
    ) -> None:
        (stops, windows), ensemble = design.stops(origin), design.ensembles[origin]
        self.simulator = simulator = sampler.simulator(stepping, stops, stream, step_limit=_STEPS)
        self.starts, self.shapes, self.bins = ensemble.starts, tally_shapes(sampler, design), BINS * is_pilot
        self.reaction = reaction(design.wells, ensemble.cloud.periods, design.coordinates(origin))
        self.clauses, dynamics, is_start = simulator.clauses, sampler.dynamics, origin == len(design.wells)
        if design.is_visiting:
            self.clauses = clause_table(replace(dynamics, exits=()))
            # Under constant noise the bridge is nearly exact, and shorter steps cost more than they gain.
            if stepping.adaptive and not dynamics.states_in(*dynamics.variances):
                simulator.constants[layout.EXIT_FLOOR] = stepping.scale
        self.repeats = 1 if is_pilot else ensemble.repeats
        bases, holds = design.holds(origin)
        self.plan = Plan(
            origin=origin,
            windows=windows,
            bases=bases,
            holds=holds,
            thinnings=np.array([*(each.stability for each in design.ensembles[: len(design.wells)]), 0]),
            thinning_rate=0.0 if is_start else _THINNINGS / design.burn_in,
            sets=simulator.clauses,
            rated=np.array(dynamics.rate_outcomes, dtype=np.int64),
            has_rate=np.isin(range(design.exits), dynamics.rate_outcomes),
            handover=design.burn_in if is_start else math.inf,
            patience=_PATIENCE * design.burn_in,
            first_sampled=int(not is_start),
            most_steps=int(min(most_steps, 2**62)),
            slack=SLACK,
        )

    def run(self, first: int, count: int, halt: Indices | None) -> Trees:
        simulator, found, repeats = self.simulator, self.reaction, self.repeats
        first, count = first * repeats, count * repeats
        starts = self.starts[(first + np.arange(count)) % len(self.starts)]
        job, ends, table = simulator.prepared(first, count, starts, halt)
        ends.outcomes[:] = _WHOLE
        rows, width, coordinates = simulator.kernel.rows, simulator.kernel.width, len(found.grids)
        tallies = Tallies(*(np.zeros((count, *shape)) for shape in self.shapes))
        own = np.diff(found.by_well)[self.plan.origin]
        findings = Findings(
            exits=np.zeros((count, rows.states + 4)),
            strays=np.zeros((count, rows.states + 1)),
            passages=np.zeros((own, self.bins, 2)),
            changes=np.zeros((own, 2)),
            counts=np.zeros(COUNTS),
        )
        # Each lane leaves about one entry on the stack for each level that it has climbed.
        depth = width * (16 + int(found.levels.max(initial=0) + self.plan.bases.max()))
        fields, signals = PEAKS + coordinates + rows.rates, len(found.cores) + len(found.routes)
        stack = Stack(
            np.empty((depth, rows.end), np.int64),
            np.empty((depth, fields)),
            np.empty((depth, 2), np.int64),
            np.zeros(1, np.int64),
        )
        work = Workspace(
            np.zeros((width, fields)), np.zeros((signals, width)), np.zeros((coordinates, width)), stack
        )
        pack = simulator.kernel.native.address, simulator.constants, table, table.view(np.int64), rows
        model = self.clauses, simulator.boundary, simulator.jumps
        run_trees(*pack, job, ends, *model, self.plan, found, tallies, findings, work)
        simulator.refuse_faults(ends)

        def grouped(rows: np.ndarray) -> np.ndarray:
            return rows.reshape(count // repeats, repeats, *rows.shape[1:])

        return Trees(
            Tallies(*(grouped(part).mean(axis=1) for part in tallies)),
            findings._replace(exits=findings.exits[::repeats]),
            grouped(ends.steps).sum(axis=1),
            *(grouped(ends.outcomes == fate).any(axis=1) for fate in (layout.BLOWN_UP, layout.RUNNING)),
        )


def flattened(tallies: Sequence[Tallies]) -> Array:
    """(features, roots), from the tallies of each ensemble."""
    return np.vstack(
        [part.reshape(len(part), math.prod(part.shape[1:])).T for each in tallies for part in each]
    )


def unflattened(features: Array, shapes: Sequence[tuple[int, ...]]) -> list[Tallies]:
    """Views of one vector of features."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    return [
        Tallies(*(part.reshape(shape) for part, shape in zip(np.split(row, ends[:-1]), shapes, strict=True)))
        for row in features.reshape(-1, ends[-1])
    ]
