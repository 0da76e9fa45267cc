"""The mean ∫ f dμ under the law μ that noise spreads over a face: by algebra, or else by a solver.

The algebra is that ∫ g_i dμ = 0 for the growth rate g_i of each species that is present (Hening and Nguyen
2018, Coexistence and extinction for stochastic Kolmogorov systems, Ann. Appl. Probab. 28).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import sympy as sp

from fpsolve._answer import Estimate
from fpsolve._dynamics.flow.orbits import Undecided, follow
from fpsolve._dynamics.invasion.face import Restriction
from fpsolve._errors import DoesNotExistError, FpsolveError
from fpsolve._intervals.algebra import fraction, is_tame
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import Average, QuantityOfInterest

# Answers one question for a problem, to a tolerance. In this package the question is the stationary density.
Solver = Callable[[Problem, float], Mapping[QuantityOfInterest, Estimate]]

RATE_TOLERANCE = 1e-5  # for a message, which gives four digits of a rate
_RATE = Average("growth rate")
_FINEST = 1e-10  # a rate that is zero would ask for a tolerance of zero


def spread_average(face: Restriction, f: sp.Expr, solver: Solver, tol: float) -> Estimate:
    """The stationary mean of f, with the absent species at zero and all the others persisting."""
    system, states = face.system, face.upstream(f)
    quiet = set(system.noiseless(states, face.absent))
    steady = [i for i in states if quiet.issuperset(face.upstream(system.symbols[i]))]
    if steady:
        orbit = follow(system, steady, face.absent)
        if steady == states:
            return orbit.average(system, f)
        if orbit.point is not None:
            face.fixed = {system.symbols[i]: fraction(orbit.point[i]) for i in steady}
            f, states = face(f), [i for i in states if i not in steady]
    if (exact := _linear_mean(face, f, states)) is not None:
        return Estimate(
            exact, 1e-12 * abs(exact) if steady else 2e-16 * abs(exact)
        )  # a point's error, or rounding
    return _solved(face.problem(states, {_RATE.observable: f}), solver, tol)


def _solved(problem: Problem, solver: Solver, tol: float) -> Estimate:
    """The solver's tolerance is relative to the mean of |f|, which cancellation can make far too loose."""
    try:
        mean = solver(problem, tol)[_RATE]
        if mean.error > tol * abs(mean.value) and tol > _FINEST:
            finer = max(tol * min(0.3, tol * abs(mean.value) / mean.error), _FINEST)
            again = solver(problem, finer)[_RATE]
            mean = min(mean, again, key=lambda estimate: estimate.error)
    except FpsolveError as error:
        kind = "there is no stationary law" if isinstance(error, DoesNotExistError) else "the solver failed"
        raise Undecided(f"{kind} for {', '.join(problem.states)} alone ({str(error).rstrip('.')})") from None
    return mean


def _linear_mean(face: Restriction, f: sp.Expr, states: list[int]) -> float | None:
    """A persisting species has mean growth rate zero. Where those are linear, that gives the means."""
    system = face.system
    if face.walls or set(states) - set(system.species):
        return None
    symbols = [system.symbols[i] for i in states]
    formulas = [f, *(face(system.growth[i]) for i in states)]
    finite = not any(g.has(sp.oo, -sp.oo, sp.nan) for g in formulas)
    forms = [g.as_poly(*symbols) if finite and is_tame(g) else None for g in formulas]
    if any(form is None or form.total_degree() > 1 for form in forms):
        return None
    slopes, levels = sp.linear_eq_to_matrix([sp.expand(g) for g in formulas[1:]], symbols)
    if slopes.rank() < len(states):
        return None
    means = slopes.LUsolve(levels)
    if not all(mean * int(system.signs[i]) > 0 for i, mean in zip(states, means, strict=True)):
        raise Undecided(f"{system.names(states)} alone would grow without bound")
    return float(f.xreplace(dict(zip(symbols, means, strict=True))))
