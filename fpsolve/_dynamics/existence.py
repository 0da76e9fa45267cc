"""Reasons why there is no stationary density, although every truncated problem has one."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from fpsolve._arrays import Array
from fpsolve._dynamics.boundaries.signs import kept_signs, stuck_at_zero
from fpsolve._dynamics.domain.surfaces import INSIDE
from fpsolve._dynamics.flow.attractors import EXPANDING, NEUTRAL, linearised
from fpsolve._dynamics.generator import Generator, is_elliptic
from fpsolve._dynamics.survey import Survey
from fpsolve._errors import DoesNotExistError, InputError
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import Average
from fpsolve._model.symbolic.evaluate import vectorised

if TYPE_CHECKING:
    from fpsolve._dynamics.invasion.averages import Solver

_NONE = "There is no stationary density"
_BRACKET_DEPTH = 3


def check(survey: Survey, solver: Solver) -> None:
    """Raise DoesNotExistError for what can be seen without solving."""
    problem = survey.generator.problem
    for name in stuck_at_zero(problem):
        raise DoesNotExistError(f"{_NONE}: {name} starts at zero and stays there. Start it above zero.")
    _check_absorbing_ends(survey)
    _check_noise_spreads(survey)
    _check_resting_points(survey)
    if problem.mesh:
        return
    if survey.escape:
        state, side, far = survey.escape
        # With several species, `check_invasion` has the exact rate.
        if len(far) == 1 or side > 0 or not kept_signs(problem)[state]:
            raise DoesNotExistError(
                leaving(survey.generator, state, side, survey.generator.drift(far)[state], far[state])
            )
    _check_nothing_is_ignored(survey, solver)
    if _keeps_volume(survey) and (survey.attractors.divergences > EXPANDING).all():
        jacobian = linearised(survey.generator, survey.start[None], survey.scale)[1][0]
        raise DoesNotExistError(
            f"{_NONE}: the drift expands volume everywhere, so {_listed(problem.states)} escape, "
            f"at first at the rate {np.linalg.eigvals(jacobian).real.max():.4g}. Ask `exit` or `evolve`."
        )
    if _keeps_volume(survey):
        raise DoesNotExistError(
            f"{_NONE}: the drift does not contract volume anywhere, as on neutral cycles, so nothing holds "
            f"{_listed(problem.states)} back and the noise spreads the law out for ever, "
            "at no exponential rate. Add crowding or damping, or ask `exit` or `evolve`."
        )


def _check_nothing_is_ignored(survey: Survey, solver: Solver) -> None:
    """If no coefficient depends on a state, shifting it changes nothing, so no law can be finite."""
    generator, problem = survey.generator, survey.generator.problem
    formulas = [*generator.formulas.drift, *generator.formulas.diffusion, *problem.walls.values()]
    used = set().union(*(formula.free_symbols for formula in formulas))
    for state, x in enumerate(problem.symbols):
        if x in used or generator.dimension == 1:
            continue
        rest = [i for i in range(generator.dimension) if i != state]
        steps = sp.Matrix(sp.symbols(f"dW1:{problem.noise.cols + 1}"))
        changes = sp.Matrix(problem.drift) * sp.Symbol("dt") + problem.noise * steps
        speed = generator.formulas.drift[state]
        if speed.free_symbols & set(problem.symbols):
            others = Problem(
                equations={f"d{problem.states[i]}": changes[i] for i in rest},
                parameters=dict(problem.parameters),
                start={problem.states[i]: problem.start[problem.states[i]] for i in rest},
                walls=dict(problem.walls),
                observables={"its drift": speed},
            )
            mean = solver(others, 1e-5)[Average("its drift")]
            drift = mean.value if abs(mean.value) > mean.error else 0.0
        else:
            drift = float(generator.drift(generator.start)[state])
        side = 1 if drift > 0 or (drift == 0 and generator.chart.axes[state].kind == "linear") else -1
        raise DoesNotExistError(leaving(generator, state, side, drift))


def _keeps_volume(survey: Survey) -> bool:
    """Where ∇·β >= 0 in the whole space, volume is an invariant measure or better, and it is infinite."""
    found, flow = survey.attractors, survey.generator.formulas.flow
    jumps = any(entry.has(sp.sign, sp.floor, sp.Heaviside, sp.Piecewise) for entry in flow)
    held = jumps or survey.rays.blocked.any() or len(found.wells) or len(flow) == 1
    return not held and bool((found.divergences > -NEUTRAL).all())


def faces_may_attract(survey: Survey) -> bool:
    found = survey.attractors
    return bool(len(found.runaways) or not len(found.wells))


def check_invasion(problem: Problem, solver: Solver) -> None:
    """A species dies out if its growth rate when rare is negative, against the law of the others."""
    if len(problem.states) == 1 or not any(kept_signs(problem)) or problem.mesh:
        return
    from fpsolve._dynamics.flow.equilibria import equilibria
    from fpsolve._dynamics.flow.system import System
    from fpsolve._dynamics.invasion.rates import invasions

    system = System(problem)
    found = invasions(system, equilibria(system), solver, 1e-5)
    species = [system.states[i] for i in system.species]
    lost = [name for name in species if any(name not in left for left in found.survivors)]
    if lost:
        rates = [
            f" When {name} is rare, log {name} falls at the mean rate {-found.rates[name].value:.4g}."
            for name in lost
            if name in found.rates and found.rates[name].value < 0
        ]
        several = " The stationary law is not unique." if len(found.survivors) > 1 else ""
        raise DoesNotExistError(
            f"{_NONE}. {found.verdict}{''.join(rates)}{several} Ask `exit` how long that takes."
        )


def leaving(generator: Generator, state: int, side: int, drift: float, far: float | None = None) -> str:
    """The message for a state that goes to an end of its axis, its natural coordinate having this drift."""
    name, axis = generator.problem.states[state], generator.chart.axes[state]
    speed = side * drift
    if axis.kind == "linear":
        fate = f"escapes to {'+' if side > 0 else '-'}infinity"
        near = generator.drift(
            np.where(np.arange(generator.dimension) == state, (far or 0) / 2, generator.start)
        )[state]
        if far and generator.dimension == 1 and abs(drift / near - 1) > 0.01:
            power = np.log2(abs(drift / near))
            rate = (
                f"exponentially, at the rate {drift / far:.4g}"
                if abs(power - 1) < 0.01
                else f"with a drift like |{name}|^{power:.2g}"
            )
        else:
            rate = (
                f"at the mean speed {speed:.4g}"
                if far is None or generator.dimension == 1
                else "pushed by its drift"
            )
    else:
        limit = axis.origin + (axis.width if side > 0 else 0)
        grows = axis.kind == "log" and side > 0
        fate = "grows without bound" if grows else "dies out" if limit == 0 else f"tends to {limit:.6g}"
        rate = f"exponentially, at the rate {speed:.4g}" if speed < 1e20 else "faster than exponentially"
    if not speed > 1e-12 * abs(generator.natural(generator.start)[0][state, state]) * (axis.kind != "linear"):
        rate = "by noise alone, on ever longer excursions"
    return (
        f"{_NONE}: {name} {fate}, {rate}. Ask `exit` how long that takes, or `evolve` for the law at a time."
    )


def _check_absorbing_ends(survey: Survey) -> None:
    generator = survey.generator
    for state, pair in enumerate(generator.ends):
        for side, end in zip((-1, 1), pair, strict=True):
            if end is None or end.kind != "absorbing":
                continue
            points = survey.rays.points[survey.rays.visible][::7]
            x = generator.chart.to_user(np.vstack([survey.start, points]))
            x[:, state] = end.value - side * 1e-10 * abs(x[0, state] - end.value)
            if (survey.region.part_at(generator.chart.to_solver(x)) == INSIDE).any():
                name = generator.problem.states[state]
                raise DoesNotExistError(
                    f"{_NONE}: the noise takes {name} to {end.value:.6g}, which is absorbing. "
                    "Ask `exit` for the time that takes and the quasi-stationary density, "
                    f"or put a wall short of {end.value:.6g}."
                )


def _check_noise_spreads(survey: Survey) -> None:
    """Hörmander's condition: the noise, and its brackets with the drift, must span every direction."""
    generator = survey.generator
    problem, n = generator.problem, generator.dimension
    near = survey.rays.points[:, 18:30][survey.rays.visible[:, 18:30]]
    points = np.vstack(
        [survey.start, near[:: max(1, len(near) // 15)] + 0.01 * survey.scale * np.sin(1 + np.arange(n))]
    )
    diffusions = np.nan_to_num(generator.natural(points)[0])
    if is_elliptic(diffusions).any():
        return
    x = sp.Matrix(problem.symbols)
    noises = [sp.Matrix(problem.noise[:, k]) for k in range(problem.noise.cols)]
    drift = sp.Matrix(problem.drift) - sum(
        (noise.jacobian(x) * noise / 2 for noise in noises), sp.zeros(n, 1)
    )
    units = generator.chart.slopes(points) * survey.scale
    states = generator.chart.to_user(points)

    def evaluated(field: sp.Matrix) -> np.ndarray:
        return np.nan_to_num(vectorised(problem, list(field))(states) / units)

    newest, spanned = noises, [np.zeros_like(points)] * n
    spanned += [evaluated(noise) / (np.abs(evaluated(noise)).max() or 1) for noise in noises]
    for _ in range(_BRACKET_DEPTH + 1):
        directions, sizes, _ = np.linalg.svd(np.stack(spanned, axis=2))
        if (sizes[:, -1] > 1e-9).any():
            return
        halves = [(b.jacobian(x) * a, a.jacobian(x) * b) for a in (drift, *noises) for b in newest[:12]]
        newest = [ab - ba for ab, ba in halves]
        # Each against the size of its two halves, so that what is left of a cancellation stays small.
        spanned += [
            (evaluated(ab) - evaluated(ba))
            / (max(np.abs(evaluated(ab)).max(), np.abs(evaluated(ba)).max()) or 1)
            for ab, ba in halves
        ]
    involved = [
        name
        for name, weight in zip(problem.states, np.abs(directions[:, :, -1]).max(axis=0), strict=True)
        if weight > 1e-6
    ]
    if not diffusions.any():
        raise DoesNotExistError(
            f"{_NONE}: there is no noise on {_listed(problem.states)}, so the law stays a point."
        )
    subject = involved[0] if len(involved) == 1 else f"a combination of {_listed(involved)}"
    raise DoesNotExistError(
        f"{_NONE}: the noise never reaches {subject}. The law lies on a set of lower dimension, "
        "and is not unique if that quantity is conserved. Eliminate a state, or use --method paths."
    )


def _check_resting_points(survey: Survey) -> None:
    """A stable equilibrium at which the noise vanishes keeps the paths that come near."""
    generator = survey.generator
    for well in survey.attractors.wells:
        both = np.array([well, well + survey.scale])
        variances = np.abs(np.einsum("kii->ki", generator.natural(both)[0]))
        drifts = np.abs(generator.drift(both))
        if (variances[0] > 1e-10 * variances[1]).any() or drifts[0].max() > 1e-5 * drifts[1].max():
            continue
        point = generator.describe(well * (np.abs(well) > 1e-6 * survey.scale))
        if _noise_repels(generator, well):
            raise InputError(
                f"The noise vanishes at {point}, yet drives paths away from it. Finite elements cannot "
                "resolve the density there. Use --method paths, or add a little constant noise."
            )
        raise DoesNotExistError(f"{_NONE}: paths settle at the point {point}, where the noise vanishes.")


def _noise_repels(generator: Generator, well: Array) -> bool:
    """Noise that is proportional to the distance can make a stable equilibrium unstable almost surely."""
    from fpsolve._dynamics.flow.equilibria import equilibria
    from fpsolve._dynamics.flow.system import System

    system, state = System(generator.problem), generator.chart.to_user(well)
    found = sorted(equilibria(system), key=lambda each: np.abs((each.point - state) / system.scales).max())
    rate = found[0].rate("almost_sure") if found else None
    return rate is not None and rate.value + rate.error > 0


def _listed(names: list[str] | tuple[str, ...]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]
