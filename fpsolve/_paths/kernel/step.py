"""The kernel: every lane steps, reflects, jumps or holds, and reports whether the driver must look at it.

    h = fraction × min(scale, 1 / drift rate, 1 / noise rate, 4 d)       the length of a step
    P = exp(-2 √(d₀ d₁) / h)                                             that it touched an exit unseen

Here d = g² / |σᵀ∇g|² measures the distance to a surface g = 0 as a time, and d₀ and d₁ are its values at
the step's ends. P is the probability that a Brownian bridge touches a plane. Killing with it restores weak
order 1: Gobet (2000), "Weak approximation of killed diffusion using Euler schemes", Stochastic Processes
and their Applications 87. The rule for h is a heuristic, and `estimation.bias` measures what it leaves.
Observables are integrated by the trapezoidal rule.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from sympy import Expr

from fpsolve._model.problem import TIME
from fpsolve._paths.kernel import exact, jumps, layout, surfaces
from fpsolve._paths.kernel.coefficients import Equation, Point
from fpsolve._paths.kernel.dynamics import Clause, Dynamics
from fpsolve._paths.kernel.schemes import SCHEMES, euler
from fpsolve._paths.vector.assembly import assemble
from fpsolve._paths.vector.draws import Draws
from fpsolve._paths.vector.elementary import sqrt
from fpsolve._paths.vector.formulas import Constants
from fpsolve._paths.vector.lanes import (
    Bits,
    Mask,
    Node,
    Real,
    Single,
    Vector,
    all_of,
    along,
    any_of,
    at_least,
    at_most,
    choose,
    dot,
    total,
    where,
)
from fpsolve._paths.vector.native import Native, processor
from fpsolve._paths.vector.schedule import in_order

# Coefficients are read this share of a step inside it, so that a jump at either end counts as outside.
_INSIDE = 2.0**-20
# Shares of the usual floors, so that steps end even where a surface has no normal. They trade the smallest
# feature that is resolved against steps, which are dearer at a wall, since paths dwell there.
_SHARPEST_EXIT, _SHARPEST_WALL = 1e-12, 1e-5
_ACROSS = 1e-4  # of a step, for the one that crosses a jump of a formula in a state without noise
_SLIVER = 1e-6  # a step grows by this share rather than leave the rounding of the time before a stop


@dataclass(frozen=True)
class Kernel:
    native: Native
    width: int  # lanes in a pack
    rows: layout.Rows
    constants: tuple[Expr, ...]  # the model's own slots
    operations: int  # in one step of one lane: a measure of cost that is the same on every machine


@functools.lru_cache(maxsize=64)
def kernel_for(dynamics: Dynamics, scheme: str, adaptive: bool, amplified: bool = False) -> Kernel:
    step = _Step(dynamics, amplified)
    event = step.trace(scheme, adaptive)
    operations = sum(node.constant is None for node in in_order([*step.stores.values(), event]))
    # Several registers side by side hide each other's latency; a large model has work enough without. The
    # thresholds are tuned, and affect only speed.
    register = 8 if "+avx512f" in processor()[1] else 4
    width = register * (4 if operations < 900 else 2 if operations < 2500 else 1)
    text, lanes = assemble(step.stores, event, width)
    return Kernel(Native(text), lanes, step.rows, tuple(step.equation.constants.slots), operations)


def _block(first: int, count: int) -> list[Real]:
    return [Real.row(first + k) for k in range(count)]


class _Step:
    def __init__(self, dynamics: Dynamics, amplified: bool) -> None:
        self.dynamics = dynamics
        parts = (dynamics.symbols, dynamics.surfaces, dynamics.integrands, dynamics.delays, dynamics.rates)
        self.rows = rows = layout.rows_for(
            [*map(len, parts), len(dynamics.targets) * dynamics.is_exact], dynamics.meshed
        )
        self.equation = Equation(
            dynamics,
            Constants(layout.FIXED_SLOTS),
            Real.uniform(layout.NOISE_FACTOR) if amplified else Real.of(1),
            Real.row(layout.STOP),
            _block(rows.delayed, rows.delays),
            _block(rows.delayed_slope, rows.delays),
        )
        u, x = _block(rows.u, rows.states), _block(rows.x, rows.states)
        self.here = Point(self.equation, u, Real.row(layout.TIME), x)
        self.bounded = bool(dynamics.surfaces) or dynamics.meshed or dynamics.has_jumps
        self.moving = Bits.row(layout.MODE).equals(layout.MOVE) if self.bounded else Mask.of(1)
        modes = (Bits.row(layout.MODE).equals(layout.JUMP - k) for k in range(len(dynamics.targets)))
        self.jumping = any_of(modes)
        self.stores: dict[int, Node] = {layout.MODE: Bits.of(layout.MOVE)} if self.bounded else {}

    def trace(self, scheme: str, adaptive: bool) -> Mask:
        if self.dynamics.is_exact:
            self.stores, event = exact.trace(self.here, self.rows)
            return event
        now, stop, count = self.here.t, self.equation.stop, Bits.row(layout.COUNT)
        h = Real.uniform(layout.FRACTION) * (self._time_scale() if adaptive else Real.row(layout.LIMIT))
        across = h * _ACROSS
        for time in map(self.here.value, self.dynamics.switches if adaptive else ()):
            h = where(time >= 0, at_most(h, at_least(time - across * 0.5, across)), h)
        if self.dynamics.rates:
            rate = self._first_rate(h)
            is_due = (waiting := Real.row(layout.CLOCK) / rate) <= h
            h = where(is_due, waiting, h)
        arrives = stop - now <= h * (1 + _SLIVER)
        h = where(arrives, stop - now, h)
        # A fixed step is nearly always the longest, and a root in single precision costs a quarter.
        share = Single.widened(sqrt(Single.rounded(h * Real.uniform(layout.FREQUENCY))))
        root = sqrt(h) if adaptive else share * Real.uniform(layout.ROOT)
        draws = Draws([Bits.row(layout.RANDOM + k) for k in range(4)], len(self.dynamics.columns), root)

        (later,) = self._on_moving(layout.TIME, [where(arrives, stop, now + h)])
        there = self.here.at(self._destination(scheme, h, draws), later)
        count = self.stores[layout.COUNT] = choose(self.moving, count + 1, count)
        self._store(self.rows.u, there.u)
        self._store(self.rows.x, there.x)
        self._integrate(h)
        sizes = [x if sign > 0 else abs(x) for x, sign in zip(there.x, self.dynamics.signs, strict=True)]
        event = (later >= stop) | ~all_of(size < layout.LARGEST for size in sizes)
        if adaptive:
            event |= count.equals(Bits.uniform(layout.STEP_LIMIT))
        if self.dynamics.rates:
            event |= self._run_clock(there, h, rate, is_due & ~arrives)
        if self.dynamics.has_jumps:
            outside = (~((there.u[i] >= low) & (there.u[i] < high)) for i, low, high in self.dynamics.periods)
            # Only surfaces need a state wrapped at once. All other formulas go on periodically.
            event |= any_of(
                [~Bits.row(layout.JUMPED).equals(0), *(outside if self.dynamics.surfaces else ())]
            )
        if self.dynamics.meshed:
            self._serve_mesh(there)
        if self.dynamics.surfaces or self.dynamics.meshed:
            event |= self._crossing(there, h, draws)
        self.stores.update(enumerate(draws.state, layout.RANDOM))
        return event

    def _store(self, first: int, values: Vector) -> None:
        self.stores.update(enumerate(values, first))

    def _on_moving(self, first: int, values: Vector, lanes: Mask | None = None) -> list[Real]:
        """Store in the lanes that take a step, or in the given ones. The rows' new content is returned."""
        kept = [where(lanes or self.moving, value, Real.row(row)) for row, value in enumerate(values, first)]
        self._store(first, kept)
        return kept

    def _first_rate(self, h: Real) -> Real:
        """The total at the start of the step. The last step has left it, unless it changes with time."""
        if not any(rate.has(TIME) for rate in self.dynamics.rates):
            return jumps.total_rate(_block(self.rows.rate, self.rows.rates))
        return jumps.total_rate(
            jumps.rates(self.here.at(self.here.u, self.here.t + h * _INSIDE, self.here.x))
        )

    def _run_clock(self, there: Point, h: Real, first: Real, is_due: Mask) -> Mask:
        """Whether a jump is due, or a rate is negative."""
        rates = jumps.rates(there.at(there.u, there.t - where(self.moving, h * _INSIDE, 0), there.x))
        self._store(self.rows.rate, rates)
        before = Real.row(layout.CLOCK)
        left = where(is_due, 0, before - (first + jumps.total_rate(rates)) * h * 0.5)
        clock, _ = self._on_moving(layout.CLOCK, [left, before])
        return any_of([clock <= 0, *(rate < 0 for rate in rates)])

    def _time_scale(self) -> Real:
        """The shortest of the times in which the drift or the noise changes, or a surface is reached."""
        exits, walls = self.dynamics.stops, self.dynamics.walls
        scale, noise_rate = Real.row(layout.LIMIT), self.here.noise_rate()
        scale = at_most(scale, at_least(1 / self.here.drift_rate(), Real.uniform(layout.DRIFT_FLOOR)))
        if noise_rate.constant != 0:
            scale = at_most(scale, at_least(1 / noise_rate, Real.uniform(layout.NOISE_FLOOR)))
        if exits:
            share = Real.uniform(layout.FRACTION) * layout.APPROACH
            scale = at_most(scale, self._near(exits, Real.uniform(layout.EXIT_FLOOR), share, _SHARPEST_EXIT))
        if walls:
            scale = at_most(scale, self._near(walls, Real.uniform(layout.WALL_FLOOR), 1, _SHARPEST_WALL))
        return scale

    def _near(self, clauses: Sequence[Clause], usual: Real, share: Real | float, sharpest: float) -> Real:
        """The time scale near surfaces, down to a floor.

        Bridges and mirrors assume a plane, so the floor is lower at a small target or a thin barrier:
        a share of the time for which it looks flat.
        """
        rows, floor = self.rows, usual
        levels, distances = _block(rows.level, rows.surfaces), _block(rows.distance, rows.surfaces)
        for k in sorted({k for clause in clauses for k in clause}):
            bend = self.here.bend(self.dynamics.surfaces[k])
            if bend.constant != 0:
                flat_for = levels[k] * levels[k] / (distances[k] * bend * bend)
                floor = at_most(floor, at_least(flat_for, distances[k]) * share)
        floor = floor if floor is usual else at_least(floor, usual * sharpest)
        return at_least(surfaces.nearest(clauses, levels, distances) * layout.APPROACH, floor)

    def _destination(self, scheme: str, h: Real, draws: Draws) -> Vector:
        here, mode = self.here, Bits.row(layout.MODE)
        begin, end = here.at(here.u, here.t + h * _INSIDE, here.x), here.t + h * (1 - _INSIDE)
        stepped = SCHEMES[scheme](begin, h, end, draws)
        if self.dynamics.surfaces or self.dynamics.meshed:
            stepped = self._guarded(begin, h, stepped, euler(begin, h, end, draws))
        stepped, resting = surfaces.absorbed(here, stepped), here.u
        if any(self.dynamics.walls):
            mirrored = surfaces.reflected(here, mode)
            resting = [where(mode.equals(layout.HOLD), a, b) for a, b in zip(here.u, mirrored, strict=True)]
        u = [where(self.moving, a, b) for a, b in zip(stepped, resting, strict=True)]
        if leaps := surfaces.jumps_over_walls(here, here.at(u, here.t)):
            u = [where(any_of(leaps), a, b) for a, b in zip(here.u, u, strict=True)]
        return jumps.jumped(here, mode, u)

    def _guarded(self, begin: Point, h: Real, stepped: Vector, plain: Vector) -> Vector:
        """Euler's step, where the supporting points lie outside the model's domain or close to a pole."""
        sound, plain = all_of(abs(value) < math.inf for value in stepped), list(plain)
        for i in self.dynamics.with_poles:
            # From a distance d, a pole would fling the path by h / d, which has no mean.
            stiffness = abs(begin.slope(self.dynamics.drift[i], i)) * h
            usual = abs(begin.drift[i]) * h + total(map(abs, begin.rows[i].values())) * sqrt(h)
            sound &= (abs(stepped[i] - plain[i]) <= usual) & (stiffness <= 1)
            plain[i] += begin.drift[i] * h * (1 / sqrt(at_least(stiffness, 1)) - 1)
        return [where(sound, a, b) for a, b in zip(stepped, plain, strict=True)]

    def _integrate(self, h: Real) -> None:
        """The trapezoidal rule, by giving each point half of the steps on either side of it.

        A jump counts as a step of no length.
        """
        values, lanes = [self.here.value(integrand) for integrand in self.dynamics.integrands], self.moving
        if self.dynamics.targets:
            h, lanes = where(self.jumping, 0, h), lanes | self.jumping
        sums = along(_block(self.rows.integral, len(values)), values, (Real.row(layout.STEP) + h) * 0.5)
        self._on_moving(self.rows.integral, sums, lanes)
        self._on_moving(self.rows.old_integrand, values, lanes)
        if values or self.bounded:
            self._on_moving(layout.STEP, [h], lanes)

    def _crossing(self, there: Point, h: Real, draws: Draws) -> Mask:
        """Whether the step may have met a surface. A bridge touched if d₀ d₁ < (h E / 2)², E ~ Exp(1).

        One draw serves all surfaces, so that a surface which is given twice does not count twice.
        """
        rows, dynamics = self.rows, self.dynamics
        self._on_moving(rows.old_u, self.here.u)
        root = draws.exponential * h * 0.5
        (threshold,) = self._on_moving(layout.BRIDGE, [root * root])
        old_levels = self._on_moving(rows.old_level, _block(rows.level, rows.surfaces))
        old_distances = self._on_moving(rows.old_distance, _block(rows.distance, rows.surfaces))
        levels = [there.value(g) for g in dynamics.surfaces]
        distances = [there.distance(g) for g in dynamics.surfaces]
        self._store(rows.level, levels)
        self._store(rows.distance, distances)
        beyond = [(old >= 0) | (new >= 0) for old, new in zip(old_levels, levels, strict=True)]
        products = [old * new for old, new in zip(old_distances, distances, strict=True)]
        touched = [b | (product < threshold) for b, product in zip(beyond, products, strict=True)]
        exits = surfaces.may_hold(dynamics.stops, touched)
        return exits | surfaces.may_hold(dynamics.walls, beyond)

    def _serve_mesh(self, there: Point) -> None:
        """The driver finds the facets, from the ends of the step and the covariance there."""
        rows = self.rows
        noise = [[c.get(i, Real.of(0)) * there.slopes[i] for c in there.columns] for i in range(rows.states)]
        self._on_moving(rows.old_x, self.here.x)
        self._on_moving(rows.old_covariance, _block(rows.covariance, rows.states**2))
        self._store(rows.covariance, [dot(left, right) for left in noise for right in noise])
