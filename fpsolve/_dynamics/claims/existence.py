"""Claims that there is no stationary density, from a survey of the flow. Every truncated problem has one.

A density is an integrable solution of L* p = 0. That no claim is raised proves nothing.

| Claim                    | Proved if                                                                    |
|--------------------------|------------------------------------------------------------------------------|
| the noise is degenerate  | see `brackets`                                                               |
| paths settle at a point  | its Lyapunov exponent is negative (Khasminskii), and paths can get near      |
| volume is not contracted | -L* 1 = ∇·β is a constant >= 0, so volume is an infinite excessive measure   |
| a part is undamped       | the same for states that feel no others; or a linear drift is not Hurwitz    |
| a species dies out       | its growth rate when rare is negative, and the noise acts in every direction |

That the flow runs away, or has no attractor, is found by a search and is never proved.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import islice, zip_longest

import numpy as np
import sympy as sp

from fpsolve._dynamics.boundaries.faces import stops_of
from fpsolve._dynamics.boundaries.feller import boundaries
from fpsolve._dynamics.boundaries.signs import kept_signs
from fpsolve._dynamics.claims import access, on_a_line
from fpsolve._dynamics.claims.brackets import degenerate_noise
from fpsolve._dynamics.claims.claim import Cause, Claim
from fpsolve._dynamics.claims.on_a_line import ASK_EXIT
from fpsolve._dynamics.domain.rays import FARTHEST_LOG
from fpsolve._dynamics.flow.attractors import EXPANDING, NEUTRAL, linearised
from fpsolve._dynamics.flow.equilibria import MOST_SPECIES, Sense, equilibria
from fpsolve._dynamics.flow.system import System
from fpsolve._dynamics.generator import JUMPS, Generator, is_elliptic
from fpsolve._dynamics.invasion.averages import RATE_TOLERANCE, Solver
from fpsolve._dynamics.invasion.rates import Invasions, invasions
from fpsolve._dynamics.survey import Survey
from fpsolve._errors import InputError
from fpsolve._intervals import algebra
from fpsolve._intervals.enclosure import at_points
from fpsolve._model.parse.names import in_words
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.calculus import derivative
from fpsolve._model.symbolic.chart import AxisKind
from fpsolve._model.symbolic.evaluate import vectorised

# Local scales beyond which the rounding of a cubic term exceeds the flow near the start, and can fake an
# escape.
_ROUNDED = 2e5
_SURVEYED = 8  # regimes
_LEGS = 64  # of a way that is straight in natural coordinates


def obstructions(survey: Survey, solver: Solver) -> Iterator[Claim]:
    """One at a time, since the later ones cost more. `solver` is for problems with fewer states."""
    problem = survey.generator.problem
    if problem.jumps:
        yield from islice(runaways_between_jumps(survey), 1)
        return
    if problem.periodic:  # `switching` has the species
        is_clock = len(problem.states) == 1 and problem.covariance[0, 0] == 0
        yield from filter(None, [] if is_clock else [degenerate_noise(survey) or runaway(survey)])
        return
    yield from filter(None, [degenerate_noise(survey) or noiseless_well(survey)])
    if problem.mesh or on_a_line.is_recurrent(problem):
        return
    yield from filter(None, [uncontracted_volume(survey) or undamped(survey)])
    fates = _invasions(problem, solver) if survey.attractors.faces_may_attract else None
    if fates and (found := _extinction(problem, fates)):
        yield found
    persisting = fates.survivors[0] if fates and len(fates.survivors) == 1 else []
    yield from filter(None, [runaway(survey) or no_attractor(survey, persisting)])


def noiseless_well(survey: Survey) -> Claim | None:
    """A stable equilibrium at which the noise vanishes keeps the paths that come near, unless it repels."""
    generator, states = survey.generator, survey.generator.problem.states
    for well in survey.attractors.wells:
        # A well is known to 1e-6 scales, so a linear zero leaves under 1e-5 of the value a scale away.
        points = well + np.outer([0, 1, -1], survey.scale)
        variances = np.abs(np.einsum("kii->ki", generator.natural(points)[0]))
        drifts = np.abs(generator.drift(points))
        usual, pull = np.fmin.reduce(variances[1:]), np.fmin.reduce(drifts[1:].max(axis=1))
        if (variances[0] > 1e-5**2 * usual).any() or drifts[0].max() > 1e-5 * pull:
            continue
        x = generator.chart.to_user(well * (np.abs(well) > 1e-6 * survey.scale))
        system = System(generator.problem)
        nearest = sorted(equilibria(system), key=lambda each: system.distance(each.point, x))
        rate = nearest[0].rate(Sense.ALMOST_SURE) if nearest else None
        if rate and rate.value + rate.error > 0:
            raise InputError(
                f"The noise vanishes at {system.describe(x)}, yet drives paths away from it. Finite elements "
                "cannot resolve the density there. Use --method paths, or add a little constant noise."
            )
        way = system.start + (x - system.start) * access.way(0.0, 1.0)[:, None]
        is_near = access.is_passable(generator.problem, way, generator.problem.walls.values())
        return Claim(
            Cause.ABSORPTION,
            states,
            f"paths settle at the point {system.describe(x)}, where the noise vanishes",
            f"its Lyapunov exponent of {rate.value:.4g}" if rate else "the flow",
            is_proved=bool(rate) and is_near,
            limits=dict(zip(states, x.tolist(), strict=True)),
            origin=system.start + (x - system.start) * 0.999 if is_near else None,
        )
    return None


def runaway(survey: Survey, with_exits: bool = False) -> Claim | None:
    """The survey's escape. Whether one of several species dies out is left to `extinction`."""
    generator, escape, problem = survey.generator, survey.escape, survey.generator.problem
    if not escape:
        return None
    state, far = escape.state, escape.point
    if len(far) > 1 and escape.side < 0 and kept_signs(problem)[state] and not with_exits:
        return None
    claim = leaving(generator, state, escape.side, generator.drift(far)[state], far[state])
    way = generator.chart.to_user(natural := np.linspace(survey.start, escape.origin, _LEGS))
    stops = stops_of(problem, with_exits)
    distance = abs(way[-1] - way[0]) / abs(generator.chart.slopes(survey.start) * survey.scale)
    grounds = f"the flow from {generator.describe(escape.origin)}"
    claim = replace(claim, grounds=grounds, is_weak=bool(distance.max() > _ROUNDED))
    if not escape.is_followed:
        # Paths from there would share the flow's fault, so they are no second line of evidence.
        if not len(survey.attractors.points):
            return replace(claim, is_weak=True)
        reason = f"{claim.reason}, if {grounds} is no artefact of rounding"
        claim = replace(claim, reason=reason, grounds="", is_weak=True)
    if (escape.origin == survey.start).all() or access.is_passable(problem, way, stops):
        return replace(claim, origin=way[-1])
    if not generator.is_elliptic:
        return replace(claim, origin=way[-1], is_origin_reachable=False)
    # Something may bar the way, and does if the noise is seen to end on it, so paths must show it from the
    # start.
    zeros = [end for found in boundaries(problem) for end in found]
    sides = np.sign(vectorised(problem, [end.symbol - end.root for end in zeros])(way))
    is_barred = (sides[0] != sides[-1]).any() or not is_elliptic(generator.natural(natural)[0]).all()
    return replace(claim, is_weak=claim.is_weak or bool(is_barred))


def runaways_between_jumps(survey: Survey, with_exits: bool = False) -> Iterator[Claim]:
    """The escapes of each regime's flow. A jump may end any of them, so only paths can bear one out."""
    region = survey.region
    for regime, each in enumerate(region.by_regime[:_SURVEYED]):
        claim = runaway(Survey.of(each) if regime else survey, with_exits)
        if claim and (with_exits or not claim.limits):
            origin = (
                None if claim.origin is None else region.completed(claim.origin[None], np.array([regime]))[0]
            )
            reason = f"{claim.reason.partition(',')[0]}" + ", in spite of the jumps" * bool(
                region.whole.jumps
            )
            yield replace(claim, reason=reason, origin=origin, is_weak=True)


def no_attractor(survey: Survey, persisting: Collection[str]) -> Claim | None:
    """The flow comes to rest nowhere, and leaves or does not close. Noise may hold the paths all the same.

    A species that is `persisting` by its growth rate when rare comes back from however low the flow takes it.
    """
    found, states = survey.attractors, survey.generator.problem.states
    returning = survey.generator.chart.logarithmic & [state in persisting for state in states]
    is_lost = ~(found.runaways[:, 1, returning] < -FARTHEST_LOG).any(axis=1)
    if found.may_rest or survey.bounded or found.landing is not None or (found.cycles and not is_lost.any()):
        return None
    reason, grounds = f"nothing holds {in_words(states)} back", "the flow, which has no attractor"
    return Claim(Cause.TRANSIENCE, states, reason, grounds, advice=ASK_EXIT, is_weak=True)


def _is_free(survey: Survey) -> bool:
    """Whether no well, boundary or jump of β holds the paths back."""
    jumps = any(entry.has(*JUMPS) for entry in survey.generator.formulas.flow)
    return not (jumps or survey.region.domain.parts[:-1] or len(survey.attractors.wells))


def _divergence(generator: Generator, states: Iterable[int]) -> sp.Expr:
    divergence = algebra.exact(generator.problem, generator.formulas.divergence(states))
    return sp.expand(divergence) if algebra.is_tame(divergence) else divergence


def uncontracted_volume(survey: Survey) -> Claim | None:
    """∇·β >= 0 at every seed of the survey."""
    found, generator, states = survey.attractors, survey.generator, survey.generator.problem.states
    if not _is_free(survey) or len(states) == 1 or not (found.divergences > -NEUTRAL).all():
        return None
    divergence = _divergence(generator, range(len(states)))
    points = generator.chart.to_user(survey.rays.points[survey.rays.visible])
    if (at_points(divergence, generator.problem.symbols, points).hi < 0).any():  # however weak the damping
        return None
    is_proved = bool(divergence.is_number and divergence >= 0)
    if (found.divergences > EXPANDING).all():
        rate = np.linalg.eigvals(linearised(generator, survey.start[None], survey.scale)[1]).real.max()
        reason = (
            f"the drift expands volume everywhere, so {in_words(states)} escape, "
            f"at first at the rate {rate:.4g}"
        )
        advice = "Ask `exit` or `evolve`."
    else:
        reason = (
            f"the drift does not contract volume anywhere, as on neutral cycles, so nothing holds "
            f"{in_words(states)} back and the noise spreads the law out for ever, at no exponential rate"
        )
        advice = "Add crowding or damping, or ask `exit` or `evolve`."
    return Claim(Cause.TRANSIENCE, states, reason, "the divergence of the flow", is_proved, advice)


def undamped(survey: Survey) -> Claim | None:
    """Volume contracts as a whole, but not among states that feel no others, or not in a linear mode."""
    generator, problem = survey.generator, survey.generator.problem
    if not _is_free(survey) or not generator.is_elliptic:
        return None
    formulas, advice = generator.formulas, "Add crowding or damping, or ask `exit` or `evolve`."
    for chosen in formulas.closed_sets():
        if (divergence := _divergence(generator, chosen)).is_number and divergence >= 0:
            states = [problem.states[i] for i in chosen]
            reason = f"{in_words(states)} feel no other state, and their drift does not contract volume"
            return Claim(Cause.TRANSIENCE, states, reason, "the divergence of the flow", True, advice)
    jacobian = sp.Matrix(
        [
            [h * derivative(b, x) for x, h in zip(formulas.states, formulas.slopes, strict=True)]
            for b in formulas.drift
        ]
    )
    jacobian, diffusion = (algebra.exact(problem, each) for each in (jacobian, formulas.diffusion))
    if not all(entry.is_Rational for entry in jacobian) or diffusion.free_symbols or _is_hurwitz(jacobian):
        return None
    reason = (
        "the model is linear and has a mode that does not decay, in which the noise spreads the law for ever"
    )
    return Claim(Cause.TRANSIENCE, problem.states, reason, "the Routh-Hurwitz criterion", True, advice)


def _is_hurwitz(matrix: sp.Matrix) -> bool:
    """Whether every eigenvalue has a negative real part: the first column of Routh's table is positive."""
    coefficients = matrix.charpoly().all_coeffs()
    upper, lower = coefficients[::2], coefficients[1::2]
    while lower:
        if lower[0] <= 0:
            return False
        pairs = zip_longest(upper[1:], lower[1:], fillvalue=0)
        upper, lower = lower, [a - upper[0] / lower[0] * b for a, b in pairs]
    return True


def extinction(problem: Problem, solver: Solver) -> Claim | None:
    """A species dies out if its growth rate when rare is negative, against the law of the others."""
    found = _invasions(problem, solver)
    return _extinction(problem, found) if found else None


def _invasions(problem: Problem, solver: Solver) -> Invasions | None:
    if len(problem.states) == 1 or not any(kept_signs(problem)) or problem.mesh or problem.delays:
        return None
    if problem.jumps or problem.periodic or np.count_nonzero(kept_signs(problem)) > MOST_SPECIES:
        return None
    return invasions(system := System(problem), equilibria(system), solver, RATE_TOLERANCE)


def _extinction(problem: Problem, found: Invasions) -> Claim | None:
    system, advice = System(problem), "Ask `exit` how long that takes."
    species, grounds = [system.states[i] for i in system.species], "the growth rates when rare"
    if found.unrepelled:
        fate = "do not coexist" if len(species) > 1 else "does not persist"
        reason = f"{in_words(species)} {fate}: {found.unrepelled}"
        return Claim(Cause.EXTINCTION, species, reason, grounds, False, advice)
    if not (lost := [name for name in species if any(name not in left for left in found.survivors)]):
        return None
    rates = {name: found.rates[name].value for name in lost if name in found.rates}
    fall = [f". When {x} is rare, log {x} falls at the mean rate {-r:.4g}" for x, r in rates.items() if r < 0]
    several = ". The stationary law is not unique" * (len(found.survivors) > 1)
    verdict = (
        found.verdict
        if found.verdict.startswith(tuple(species))
        else found.verdict[0].lower() + found.verdict[1:]
    )
    definite = None if problem.walls else access.determinants(problem, range(len(system.states)))
    is_proved = definite is not None and all(access.never_vanishes(problem, f) for f in definite)
    return Claim(
        Cause.EXTINCTION, lost, verdict.rstrip(".") + "".join(fall) + several, grounds, is_proved, advice
    )


def leaving(generator: Generator, state: int, side: int, drift: float, far: float = 0.0) -> Claim:
    """A state goes to an end of its axis. Its natural coordinate has this drift, at `far` if given."""
    name, axis, speed = generator.problem.states[state], generator.chart.axes[state], side * drift
    limit = float(axis.origin + (axis.width if side > 0 else 0))
    if not axis.is_logarithmic or (axis.kind == AxisKind.LOG and side > 0):
        limit = side * axis.width * np.inf
    if not axis.is_logarithmic:
        fate, rounding = f"escapes to {'+' if limit > 0 else '-'}infinity", 0.0
        rate = "pushed by its drift" if far or axis.is_algebraic else f"at the mean speed {speed:.4g}"
    else:
        fate = (
            "grows without bound"
            if np.isinf(limit)
            else "dies out"
            if limit == 0
            else f"tends to {limit:.6g}"
        )
        # At e^200 any power of the state makes the rate far larger than this.
        rate = f"exponentially, at the rate {speed:.4g}" if speed < 1e20 else "faster than exponentially"
        rounding = 1e-12 * abs(generator.natural(generator.start)[0][state, state])  # of Itô's correction
    how = rate if speed > rounding else "by noise alone, on ever longer excursions"
    how = "by its drift and its jumps together" if generator.problem.jumps else how
    limits = {name: limit} if np.isfinite(limit) else {}
    grounds = "the mass, which grows with the truncated domain"
    return Claim(Cause.TRANSIENCE, [name], f"{name} {fate}, {how}", grounds, False, ASK_EXIT, limits=limits)
