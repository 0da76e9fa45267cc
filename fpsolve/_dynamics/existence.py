"""Why there is no stationary density, although every truncated problem has one.

A density is an integrable solution of L* p = 0. Each test returns what rules one out, with its evidence, or
None. None proves nothing. Apart from the algebra of `stuck` and `translation_invariant`, the tests judge at
sampled points, so they are heuristics too.

- `degenerate_noise`: the noise fields and their Lie brackets, with each other and with the drift, must span
  every direction (Hörmander 1967, Hypoelliptic second order differential equations, Acta Math. 119).
- `uncontracted_volume`: L* 1 = -∇·β. Where that is zero everywhere, volume is an infinite invariant measure.
  Where it is negative, the maximum of the law can only fall.
- `extinction`: the growth rates when rare, from `invasion`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum, auto

import numpy as np
import sympy as sp

from fpsolve._arrays import Array
from fpsolve._dynamics.boundaries.feller import BoundaryKind
from fpsolve._dynamics.boundaries.signs import kept_signs, stuck_at_zero
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._dynamics.flow.attractors import EXPANDING, NEUTRAL, linearised
from fpsolve._dynamics.flow.equilibria import Sense, equilibria
from fpsolve._dynamics.flow.system import System
from fpsolve._dynamics.generator import JUMPS, Generator, is_elliptic
from fpsolve._dynamics.invasion.averages import Solver
from fpsolve._dynamics.invasion.face import Restriction
from fpsolve._dynamics.invasion.rates import invasions
from fpsolve._dynamics.survey import Survey
from fpsolve._model.parse.names import in_words
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import Average
from fpsolve._model.symbolic.chart import AxisKind
from fpsolve._model.symbolic.evaluate import vectorised

_NONE = "There is no stationary density"
_RATE_TOLERANCE = 1e-5  # a message gives four digits of a rate
_BRACKET_DEPTH, _MOST_FIELDS = 3, 12  # the brackets multiply in number and in length with each level


class Cause(StrEnum):
    ABSORPTION = auto()  # on a boundary, or at a point where the noise vanishes
    DEGENERATE_NOISE = auto()
    TRANSIENCE = auto()  # or null recurrence: the law spreads or moves for ever
    EXTINCTION = auto()
    SINGULARITY = auto()  # there may be a density, but not one that finite elements can resolve


@dataclass(frozen=True)
class Obstruction:
    cause: Cause
    states: Sequence[str]  # those that it concerns
    message: str
    values: Sequence[float] = ()  # where they end; for transience and extinction, how fast they go


def obstruction(survey: Survey, solver: Solver) -> Obstruction | None:
    """The first that shows without solving the problem itself. `solver` is for problems with fewer states."""
    problem = survey.generator.problem
    found = stuck(problem) or absorbing_end(survey) or degenerate_noise(survey) or noiseless_well(survey)
    if found or problem.mesh:
        return found
    found = runaway(survey) or translation_invariant(survey.generator, solver) or uncontracted_volume(survey)
    return found or (extinction(problem, solver) if survey.attractors.faces_may_attract else None)


def stuck(problem: Problem) -> Obstruction | None:
    names = stuck_at_zero(problem)
    advice = "starts at zero and stays there. Start it above zero."
    return Obstruction(Cause.ABSORPTION, names[:1], f"{_NONE}: {names[0]} {advice}", [0.0]) if names else None


def absorbing_end(survey: Survey) -> Obstruction | None:
    """An absorbing value of a state, unless walls hide it from the start and from a sample of the rays."""
    generator, rays = survey.generator, survey.rays
    for state, name in enumerate(generator.problem.states):
        for end in (end for end in generator.ends[state] if end and end.kind == BoundaryKind.ABSORBING):
            x = generator.chart.to_user(np.vstack([survey.start, rays.points[rays.visible][::7]]))
            x[:, state] = end.value - end.side * 1e-10 * abs(x[0, state] - end.value)  # just inside
            if (survey.region.part_at(generator.chart.to_solver(x)) == INSIDE).any():
                message = (
                    f"{_NONE}: the noise takes {name} to {end.value:.6g}, which is absorbing. "
                    "Ask `exit` for the time that takes and the quasi-stationary density, "
                    f"or put a wall short of {end.value:.6g}."
                )
                return Obstruction(Cause.ABSORPTION, [name], message, [end.value])
    return None


def degenerate_noise(survey: Survey) -> Obstruction | None:
    """Hörmander's condition fails at the start and at some fifteen points around it."""
    generator, rays = survey.generator, survey.rays
    problem, n = generator.problem, generator.dimension
    near = rays.points[:, 18:30][rays.visible[:, 18:30]]  # from half a local scale to ten
    off_the_axes = 0.01 * survey.scale * np.sin(1 + np.arange(n))
    points = np.vstack([survey.start, near[:: max(1, len(near) // 15)] + off_the_axes])
    diffusions = np.nan_to_num(generator.natural(points)[0])
    if is_elliptic(diffusions).any() or not len(weights := _unspanned(generator, points, survey.scale)):
        return None
    if not diffusions.any():
        message = f"{_NONE}: there is no noise on {in_words(problem.states)}, so the law stays a point."
        return Obstruction(Cause.DEGENERATE_NOISE, problem.states, message)
    involved = [problem.states[i] for i in np.flatnonzero(weights > 1e-6)]  # more than rounding
    message = (
        f"{_NONE}: the noise never reaches {'a combination of ' * (len(involved) > 1)}{in_words(involved)}. "
        "The law lies on a set of lower dimension, and is not unique if that quantity is conserved. "
        "Eliminate a state, or use --method paths."
    )
    return Obstruction(Cause.DEGENERATE_NOISE, involved, message)


def _unspanned(generator: Generator, points: Array, scale: Array) -> Array:
    """Each state's part in a direction that the brackets miss. Empty if they miss none at some point."""
    problem, x = generator.problem, sp.Matrix(generator.problem.symbols)
    noises = [sp.Matrix(problem.noise[:, k]) for k in range(problem.noise.cols)]
    stratonovich = sum((-noise.jacobian(x) * noise / 2 for noise in noises), sp.Matrix(problem.drift))
    states, units = generator.chart.to_user(points), generator.chart.slopes(points) * scale

    def difference(*fields: sp.Matrix) -> Array:
        """Against the size of the two, so that what is left of a cancellation stays small."""
        a, b = (np.nan_to_num(vectorised(problem, field)(states) / units) for field in fields)
        return (a - b) / (np.abs([a, b]).max() or 1)

    newest, spanned = noises, [np.zeros_like(points)] * len(x) + [difference(g, 0 * g) for g in noises]
    for _ in range(_BRACKET_DEPTH + 1):
        directions, sizes, _ = np.linalg.svd(np.stack(spanned, axis=2))
        if (sizes[:, -1] > 1e-9).any():  # far above the rounding of fields of size 1
            return np.zeros(0)
        pairs = [(a, b) for a in (stratonovich, *noises) for b in newest[:_MOST_FIELDS]]
        halves = [(b.jacobian(x) * a, a.jacobian(x) * b) for a, b in pairs]
        newest = [ab - ba for ab, ba in halves]
        spanned += [difference(ab, ba) for ab, ba in halves]
    return np.abs(directions[:, :, -1]).max(axis=0)


def noiseless_well(survey: Survey) -> Obstruction | None:
    """A stable equilibrium at which the noise vanishes keeps the paths that come near, unless it repels."""
    generator, states = survey.generator, survey.generator.problem.states
    for well in survey.attractors.wells:
        # A well is known to 1e-6 scales, so a linear zero leaves under 1e-5 of the value a scale away.
        both = np.array([well, well + survey.scale])
        variances = np.abs(np.einsum("kii->ki", generator.natural(both)[0]))
        drifts = np.abs(generator.drift(both))
        if (variances[0] > 1e-5**2 * variances[1]).any() or drifts[0].max() > 1e-5 * drifts[1].max():
            continue
        x = generator.chart.to_user(well * (np.abs(well) > 1e-6 * survey.scale))
        system = System(generator.problem)
        nearest = sorted(equilibria(system), key=lambda each: system.distance(each.point, x))
        if nearest and (rate := nearest[0].rate(Sense.ALMOST_SURE)) and rate.value + rate.error > 0:
            message = (
                f"The noise vanishes at {system.describe(x)}, yet drives paths away from it. Finite elements "
                "cannot resolve the density there. Use --method paths, or add a little constant noise."
            )
            return Obstruction(Cause.SINGULARITY, states, message, x.tolist())
        message = f"{_NONE}: paths settle at the point {system.describe(x)}, where the noise vanishes."
        return Obstruction(Cause.ABSORPTION, states, message, x.tolist())
    return None


def runaway(survey: Survey) -> Obstruction | None:
    """The survey's escape. If it is one of several species dying out, `extinction` has the exact rate."""
    generator, escape = survey.generator, survey.escape
    if not escape:
        return None
    state, far = escape.state, escape.point
    if len(far) > 1 and escape.side < 0 and kept_signs(generator.problem)[state]:
        return None
    return leaving(generator, state, escape.side, generator.drift(far)[state], far[state])


def translation_invariant(generator: Generator, solver: Solver) -> Obstruction | None:
    """If no coefficient depends on a state, shifting it changes nothing, so no law can be finite."""
    problem = generator.problem
    formulas = [*generator.formulas.drift, *generator.formulas.diffusion, *problem.walls.values()]
    state = next((i for i, x in enumerate(problem.symbols) if not any(f.has(x) for f in formulas)), None)
    if state is None or generator.dimension == 1:
        return None
    speed, drift = generator.formulas.drift[state], float(generator.drift(generator.start)[state])
    if speed.has(*problem.symbols):
        system, rest = System(problem), [i for i in range(generator.dimension) if i != state]
        others = Restriction(system, []).problem(rest, {"its drift": system.exact(speed)})
        mean = solver(others, _RATE_TOLERANCE)[Average("its drift")]
        drift = mean.value if abs(mean.value) > mean.error else 0.0
    side = 1 if drift > 0 or (drift == 0 and not generator.chart.logarithmic[state]) else -1
    return leaving(generator, state, side, drift)


def uncontracted_volume(survey: Survey) -> Obstruction | None:
    """∇·β >= 0 at every seed of the survey, and no well, boundary or jump of β holds the paths back."""
    found, flow, states = survey.attractors, survey.generator.formulas.flow, survey.generator.problem.states
    held = any(entry.has(*JUMPS) for entry in flow) or survey.rays.blocked.any() or len(found.wells)
    if held or len(states) == 1 or not (found.divergences > -NEUTRAL).all():
        return None
    if (found.divergences > EXPANDING).all():
        rate = np.linalg.eigvals(linearised(survey.generator, survey.start[None], survey.scale)[1]).real.max()
        message = (
            f"{_NONE}: the drift expands volume everywhere, so {in_words(states)} escape, "
            f"at first at the rate {rate:.4g}. Ask `exit` or `evolve`."
        )
        return Obstruction(Cause.TRANSIENCE, states, message, [rate])
    message = (
        f"{_NONE}: the drift does not contract volume anywhere, as on neutral cycles, so nothing holds "
        f"{in_words(states)} back and the noise spreads the law out for ever, "
        "at no exponential rate. Add crowding or damping, or ask `exit` or `evolve`."
    )
    return Obstruction(Cause.TRANSIENCE, states, message, [0.0])


def extinction(problem: Problem, solver: Solver) -> Obstruction | None:
    """A species dies out if its growth rate when rare is negative, against the law of the others."""
    if len(problem.states) == 1 or not any(kept_signs(problem)) or problem.mesh:
        return None
    system = System(problem)
    found = invasions(system, equilibria(system), solver, _RATE_TOLERANCE)
    species = [system.states[i] for i in system.species]
    if not (lost := [name for name in species if any(name not in left for left in found.survivors)]):
        return None
    rates = {name: found.rates[name].value if name in found.rates else np.nan for name in lost}
    fall = [f" When {x} is rare, log {x} falls at the mean rate {-r:.4g}." for x, r in rates.items() if r < 0]
    several = " The stationary law is not unique." * (len(found.survivors) > 1)
    message = f"{_NONE}. {found.verdict}{''.join(fall)}{several} Ask `exit` how long that takes."
    return Obstruction(Cause.EXTINCTION, lost, message, list(rates.values()))


def leaving(generator: Generator, state: int, side: int, drift: float, far: float = 0.0) -> Obstruction:
    """A state goes to an end of its axis. Its natural coordinate has this drift, at `far` if given."""
    name, axis, speed = generator.problem.states[state], generator.chart.axes[state], side * drift
    if axis.kind == AxisKind.LINEAR:
        fate = f"escapes to {'+' if side > 0 else '-'}infinity"
        rate, rounding = f"at the mean speed {speed:.4g}", 0.0
        if far and generator.dimension > 1:
            rate = "pushed by its drift"
        elif far and abs((ratio := drift / generator.drift(np.array([far / 2]))[0]) - 1) > 0.01:
            power = np.log2(abs(ratio))  # which is printed with two digits
            exponential = f"exponentially, at the rate {drift / far:.4g}"
            rate = exponential if abs(power - 1) < 0.01 else f"with a drift like |{name}|^{power:.2g}"
    else:
        limit = axis.origin + (axis.width if side > 0 else 0)
        grows = axis.kind == AxisKind.LOG and side > 0
        fate = "grows without bound" if grows else "dies out" if limit == 0 else f"tends to {limit:.6g}"
        # At e^200 any power of the state makes the rate far larger than this.
        rate = f"exponentially, at the rate {speed:.4g}" if speed < 1e20 else "faster than exponentially"
        rounding = 1e-12 * abs(generator.natural(generator.start)[0][state, state])  # of Itô's correction
    how = rate if speed > rounding else "by noise alone, on ever longer excursions"
    advice = "Ask `exit` how long that takes, or `evolve` for the law at a time."
    return Obstruction(Cause.TRANSIENCE, [name], f"{_NONE}: {name} {fate}, {how}. {advice}", [drift])
