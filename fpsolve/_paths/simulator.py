"""Paths of one problem, with one way of stepping, as arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from fpsolve._arrays import Array, Indices
from fpsolve._dynamics.domain.hazards import keyed_rates, negative_rate
from fpsolve._dynamics.jumps.checks import check_landings
from fpsolve._errors import InputError
from fpsolve._model.parse.names import point_text
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.evaluate import constant_value, vectorised
from fpsolve._model.symbolic.periodic import wrap
from fpsolve._paths.driver.crossings import clause_table
from fpsolve._paths.driver.event_loop import Ends, Job, run_paths
from fpsolve._paths.driver.facets import boundary_of
from fpsolve._paths.driver.history import history_for
from fpsolve._paths.driver.jumps import jump_table
from fpsolve._paths.kernel import layout
from fpsolve._paths.kernel.dynamics import Coordinates, Dynamics
from fpsolve._paths.kernel.limits import CLOSEST_APPROACH
from fpsolve._paths.kernel.step import kernel_for

_LEAST_GAP = 1e-8  # of the time, between stops. A share of a shorter one would be lost in rounding.


@dataclass(frozen=True)
class Stepping:
    """A step lasts `fraction` of the local time scale, which is at most `scale`.

    Near boundaries that time scale falls as far as `fraction * scale`, so that even an error of
    order sqrt(h) there is of first order in `fraction`. Without `adaptive`, it is always `scale`.
    """

    scale: float
    fraction: float = 1.0
    adaptive: bool = True
    finest: float = math.inf  # the scale of the exits, where paths that stray far make `scale` longer

    @property
    def longest(self) -> float:
        return self.scale * self.fraction


class Simulator:
    """Path k of a stream is the same however, wherever and with whichever others it is run."""

    def __init__(
        self,
        problem: Problem,
        dynamics: Dynamics,
        scheme: str,
        stepping: Stepping,
        stops: Array,
        seed: int,
        stream: Sequence[int],
        step_limit: float = math.inf,
        noise_factor: float | None = None,
        from_start: bool = True,
        compared: bool = True,
    ) -> None:
        self.kernel = kernel_for(dynamics, scheme, stepping.adaptive, noise_factor is not None)
        self.coordinates = Coordinates(problem, dynamics)
        self.start = self.coordinates.from_user(np.array([list(problem.start.values())]))
        self.stops = np.array(stops, dtype=float)
        # If runs are compared, stops that lie close must not give them all the same steps, and hide the bias.
        self.limits = np.full(len(stops), stepping.scale, dtype=float)
        if stepping.adaptive and compared:
            gaps = np.maximum(np.diff(self.stops, prepend=0), _LEAST_GAP * self.stops)
            self.limits = np.minimum(gaps, self.limits)
        self.step_limit = int(min(step_limit, 2**62))  # fits an int64
        self.clauses, self.jumps = clause_table(dynamics), jump_table(dynamics)
        self.problem, self.dynamics = problem, dynamics
        self.is_true = noise_factor is None  # whether its paths go only where the model's do
        self.boundary = boundary_of(problem.mesh, dynamics.with_exits) if problem.mesh else None
        self.history, width = None, self.kernel.width
        if problem.delays:
            self.history = history_for(problem, stepping.longest, self.stops[-1], width, from_start)

        own = [constant_value(formula, problem.parameters) for formula in self.kernel.constants]
        self.keys = np.random.SeedSequence(seed, spawn_key=stream).generate_state(8).view(np.uint64)
        self.constants = np.concatenate([np.zeros(layout.FIXED_SLOTS), own])
        self.constants[layout.FRACTION], self.constants[layout.NOISE_FACTOR] = (
            stepping.fraction,
            noise_factor or 1.0,
        )
        self.constants[[layout.FREQUENCY, layout.ROOT]] = 1 / stepping.longest, math.sqrt(stepping.longest)
        self.constants.view(np.int64)[layout.STEP_LIMIT] = self.step_limit
        for slot, floor in _floors(dynamics, stepping).items():
            self.constants[slot] = floor

    def run(self, first: int, count: int, starts: Array | None = None, halt: Indices | None = None) -> Ends:
        """The paths first, ..., first + count - 1. `starts` has a row of u for each."""
        job, ends, table = self.prepared(first, count, starts, halt)
        history = self.history and self.history._replace(ring=np.zeros(self.history.ring.shape))
        address, integers = self.kernel.native.address, table.view(np.int64)
        parts = self.clauses, history, self.boundary, self.jumps
        run_paths(address, self.constants, table, integers, self.kernel.rows, job, ends, *parts)
        self.refuse_faults(ends)
        return ends

    def prepared(
        self, first: int, count: int, starts: Array | None, halt: Indices | None
    ) -> tuple[Job, Ends, Array]:
        """What a driver needs for those paths, with the pack's table last."""
        rows = self.kernel.rows
        ends = Ends(
            points=np.full((count, len(self.stops), rows.states), np.nan),
            times=np.zeros(count),
            positions=np.zeros((count, rows.states)),
            outcomes=np.full(count, layout.RUNNING),
            surfaces=np.full(count, -1),
            integrals=np.zeros((count, rows.integrands)),
            steps=np.zeros(count, dtype=np.int64),
            tallies=np.zeros((count, len(self.dynamics.periods) + len(self.dynamics.targets))),
        )
        # A cloud's periods may have been cut open elsewhere.
        starts = self.start if starts is None else wrap(self.problem, starts)[0]
        starts = np.ascontiguousarray(np.stack([starts, self.coordinates.to_user(starts)], axis=1))
        halt = np.zeros(1, dtype=np.int64) if halt is None else halt
        job = Job(
            first, self.keys, starts, self.stops, self.limits, self.step_limit, self.coordinates.signs, halt
        )
        return job, ends, _aligned_zeros(rows.end, self.kernel.width)

    def refuse_faults(self, ends: Ends) -> None:
        problem, with_exits = self.problem, self.dynamics.with_exits
        is_faulty = np.isin(ends.outcomes, [layout.BAD_LANDING, layout.NEGATIVE_RATE])
        for k in np.flatnonzero(is_faulty) if self.is_true else ():
            x, t = self.coordinates.to_user(ends.positions[[k]]), ends.times[k]
            place = point_text(x[0], problem.states) + f", t = {t:.3g}" * problem.depends_on_time
            if ends.outcomes[k] == layout.NEGATIVE_RATE:
                rates = keyed_rates(problem, with_exits)
                values = vectorised(problem, rates.values())(x, t)[0]
                for key in compress(rates, ~np.isfinite(values)):
                    raise InputError(
                        f"{key}: the rate is undefined at {place}, where paths go. Define it there."
                    )
                raise negative_rate(list(rates)[np.argmin(values)], values.min(), place, "where paths go")
            name = list(problem.jumps)[ends.surfaces[k]]
            check_landings(problem, name, x, t, with_exits)
            raise InputError(f"[jumps] {name}: from {place} it lands outside the domain. Let it land inside.")
        ends.outcomes[is_faulty] = layout.RUNNING


def _floors(dynamics: Dynamics, stepping: Stepping) -> dict[int, float]:
    """The shortest time scales. Short steps are cheap near an exit, where paths spend little time.

    The shares are tuned, but for the least, which make steps end. A smaller one lowers the bias at a given
    fraction and takes more steps. Every floor shortens with the fraction, so refinement sees that bias.
    """
    if not stepping.adaptive:
        return {layout.EXIT_FLOOR: math.inf}
    scale = min(stepping.scale, stepping.finest)
    floor = scale * stepping.fraction
    is_clipped = any(bounds != (None, None) for bounds in dynamics.bounds) or bool(dynamics.faces)
    # Whether a path that is pushed off an exit ever gets there is decided on all scales alike.
    exit_share = CLOSEST_APPROACH if dynamics.resists_exit else 1 / 64 if dynamics.has_junctions else 1
    return {
        layout.EXIT_FLOOR: floor * exit_share,
        layout.WALL_FLOOR: stepping.scale / 8,
        # Clipping keeps the error of first order where a root vanishes, and paths may dwell there.
        layout.NOISE_FLOOR: scale / 8 if is_clipped else floor / 16,
        # A stiff drift must be followed, but at a pole the steps would never end.
        layout.DRIFT_FLOOR: floor * (1 / 64 if dynamics.with_poles else 1e-12),
    }


def _aligned_zeros(rows: int, width: int) -> Array:
    """On whole cache lines, which no other thread's table shares."""
    memory = np.zeros(rows * width + 32)
    skip = 8 + -memory.ctypes.data % 64 // 8
    return memory[skip : skip + rows * width].reshape(rows, width)
