"""What the runs for one question share: the model, the options, the workers and a budget of steps."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from sympy import Basic

from fpsolve._answer import PATHS_PROBABILITY_FLOOR, Estimate
from fpsolve._arrays import Array, Indices
from fpsolve._model.parse.names import point_text
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import QuantityOfInterest
from fpsolve._parallel import serial_blas, together
from fpsolve._paths.driver.event_loop import Ends
from fpsolve._paths.kernel.dynamics import Coordinates, dynamics_of
from fpsolve._paths.kernel.schemes import DEFAULT_SCHEME
from fpsolve._paths.kernel.step import kernel_for
from fpsolve._paths.simulator import Simulator, Stepping
from fpsolve._paths.workers import Workers
from fpsolve._settings import PATHS_TOLERANCE, Settings
from fpsolve._supervision import progress

# The default budget, in operations of the kernel: a few minutes of one core. It is not a time, so
# that a seed gives the same answer on any number of cores.
_OPERATIONS = 1.2e13
_SPLITTING = 1500  # operations that take as long as its look at a step
_CHECK_SHARE = 0.08  # of it, for a second opinion: a choice of how long `both` may take

# The other method's answer, if this is a check on it. It serves only to give up early.
type Expected = Mapping[QuantityOfInterest, Estimate]


def blocks_of(count: int) -> range:
    """The first path of each task. They fill a pack of 32 lanes, and are many enough to share out."""
    return range(0, count, min(max(count // 16, 32), max(128, count // 256)))


class Sampler:
    """Every rank holds the same one, and all of its methods are collective."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        with_exits: bool = True,
        integrands: tuple[Basic, ...] = (),
        is_check: bool = False,
    ) -> None:
        progress.note("paths: finding the model's time scales")
        self.problem, self.settings = problem, settings
        self.scheme = settings.scheme or DEFAULT_SCHEME
        self.is_manual = settings.paths is not None and settings.dt is not None
        self.tolerance = settings.tol or (math.inf if self.is_manual else PATHS_TOLERANCE)
        self.floor = settings.floor or PATHS_PROBABILITY_FLOOR
        self.dynamics = dynamics_of(problem, with_exits, integrands)
        self.coordinates = Coordinates(problem, self.dynamics)
        self.start = np.array(list(problem.start.values()))
        self.workers = Workers(settings.comm, settings.threads)
        self.spent = 0
        self.is_check = is_check
        self._split_at: int | None = None
        self._pilots = itertools.count()

    @property
    def budget(self) -> float:
        if self.settings.max_steps:
            return self.settings.max_steps
        operations = kernel_for(self.dynamics, DEFAULT_SCHEME, True, False).operations
        # Rough weights for the driver's share of a step: with delays, with a mesh, and always.
        operations += 1000 * bool(self.problem.delays) + 4000 * (self.problem.mesh is not None)
        whole = (_CHECK_SHARE if self.is_check else 1) * _OPERATIONS
        if self._split_at is None:
            return whole / (operations + 200)
        left = max(whole - self._split_at * (operations + 200), whole / 2)
        return self._split_at + left / (operations + 200 + _SPLITTING)

    @contextmanager
    def splitting(self) -> Iterator[None]:
        """In the block a step costs more, so the default budget buys fewer."""
        self._split_at = self.spent
        try:
            with serial_blas():  # or the bits might depend on the threads
                yield
        finally:
            self._split_at = None

    @property
    def may_split(self) -> bool:
        """A copy of a path has no past, and a number of paths that is given is of plain ones."""
        is_random = bool(self.dynamics.columns or self.dynamics.rates)
        return is_random and not self.problem.delays and not self.settings.paths

    @property
    def exit_floor(self) -> float:
        """For plain paths, which leave the rarer exits to splitting."""
        return max(self.floor, PATHS_PROBABILITY_FLOOR) if self.may_split else self.floor

    def simulator(
        self, stepping: Stepping, stops: Array, stream: tuple[int, ...], **options: Any
    ) -> Simulator:
        scheme = options.pop("scheme", self.scheme)
        with together(self.settings.comm), progress.meanwhile("paths: compiling"):
            simulator = Simulator(
                self.problem, self.dynamics, scheme, stepping, stops, self.settings.seed, stream, **options
            )
            simulator.run(0, 0)  # compiles the driver where an interrupt is seen
        return simulator

    def pilot(self, stepping: Stepping, stops: Array, starts: Array | int, **options: Any) -> Ends:
        """A small run on a stream of its own, from the given u or with that many paths from the start."""
        options |= {"scheme": DEFAULT_SCHEME, "from_start": isinstance(starts, int)}
        return self.collect(self.simulator(stepping, stops, (0, next(self._pilots)), **options), starts)

    def collect(self, simulator: Simulator, starts: Array | int) -> Ends:
        count = starts if isinstance(starts, int) else len(starts)
        size = (firsts := blocks_of(count)).step

        def work(first: int, halt: Indices) -> Ends:
            mine = None if isinstance(starts, int) else starts[first : first + size]
            return simulator.run(first, min(size, count - first), mine, halt)

        parts = self.workers.map(work, firsts)
        ends = Ends(*map(np.concatenate, zip(*parts, strict=True)))
        self.spent += int(ends.steps.sum())
        return ends

    def generator(self, *stream: int) -> np.random.Generator:
        """For the random choices that are made outside the kernel."""
        return np.random.default_rng(np.random.SeedSequence(self.settings.seed, spawn_key=(2, *stream)))

    def details(self, stepping: Stepping | None = None, paths: int = 0) -> dict[str, Any]:
        steps = {"dt": stepping.longest, "adaptive": stepping.adaptive} if stepping else {}
        steps = {"exact": True} if self.dynamics.is_exact else steps
        seed = int(self.settings.seed)
        return {"scheme": self.scheme, "seed": seed, "paths": paths, "steps": self.spent} | steps

    def pace(self, stepping: Stepping) -> str:
        """For a line of progress."""
        return "jump by jump" if self.dynamics.is_exact else f"with steps of up to {stepping.longest:.3g}"

    def describe(self, u: Array) -> str:
        """A point, for a message, by its first six states."""
        return point_text(self.coordinates.to_user(u)[:6], self.problem.states[:6], digits=3)
