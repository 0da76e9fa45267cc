"""The mean of a formula under the law that noise spreads over a face: by algebra, or else by a solver."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import sympy as sp

from fpsolve._answer import Estimate
from fpsolve._errors import DoesNotExistError, FpsolveError
from fpsolve._lyapunov.algebra import fraction, is_tame
from fpsolve._lyapunov.flow import Undecided, follow
from fpsolve._lyapunov.system import System
from fpsolve._model.problem import Problem

# Answers "density" or "exit" for a problem, to a tolerance. The solvers lie below this package.
Solver = Callable[[str, Problem, float], dict[str, Estimate]]

_OBSERVABLE = "growth rate"
_FINEST = 1e-10


def spread_average(system: System, absent: Sequence[int], f: sp.Expr, solver: Solver, tol: float) -> Estimate:
    """The stationary mean of f, with the absent species at zero and all the others persisting."""
    face = _Face(system, absent)
    states = face.upstream(f)
    steady = [i for i in states if face.is_noiseless(face.upstream(system.symbols[i]))]
    if steady:
        orbit = follow(system, steady, absent)
        if steady == states:
            return orbit.average(system, f)
        if orbit.point is not None:
            face.fixed = {system.symbols[i]: fraction(orbit.point[i]) for i in steady}
            f, states = face.restrict(f), [i for i in states if i not in steady]
    if (exact := face.linear_mean(f, states)) is not None:
        return Estimate(exact, 1e-12 * abs(exact) if steady else 2e-16 * abs(exact))
    return _solved(face.problem(f, states), solver, tol)


def _solved(problem: Problem, solver: Solver, tol: float) -> Estimate:
    """The solver's tolerance is relative to the mean of |f|, which cancellation can make far too loose."""
    try:
        mean = solver("density", problem, tol)[f"mean[{_OBSERVABLE}]"]
        if mean.error > tol * abs(mean.value) and tol > _FINEST:
            finer = max(tol * min(0.3, tol * abs(mean.value) / mean.error), _FINEST)
            again = solver("density", problem, finer)[f"mean[{_OBSERVABLE}]"]
            mean = min(mean, again, key=lambda estimate: estimate.error)
    except FpsolveError as error:
        kind = "there is no stationary law" if isinstance(error, DoesNotExistError) else "the solver failed"
        raise Undecided(f"{kind} for {', '.join(problem.states)} alone ({str(error).rstrip('.')})") from None
    return mean


class _Face:
    def __init__(self, system: System, absent: Sequence[int]) -> None:
        self.system, self.absent = system, absent
        self.fixed: dict[sp.Symbol, sp.Expr] = {}
        self.walls = {name: self._at_zero(wall) for name, wall in system.problem.walls.items()}

    def _at_zero(self, wall: sp.Basic) -> sp.Basic:
        """A wall that an absent species only touches, such as y <= 0, is none for the others."""
        clauses = [[self.restrict(g) for g in clause] for clause in self.system.clauses(wall)]
        live = [clause for clause in clauses if not any(g.is_number and not g.is_positive for g in clause)]
        if any(all(g.is_number for g in clause) for clause in live):
            raise Undecided(f"a wall keeps {self.system.names(self.absent)} from zero")
        return sp.Or(*(sp.And(*(g >= 0 for g in clause)) for clause in live))

    def restrict(self, f: sp.Expr) -> sp.Expr:
        return self.system.without(f, self.absent).xreplace(self.fixed)

    def is_noiseless(self, states: Iterable[int]) -> bool:
        return all(self.restrict(self.system.covariance[i, i]) == 0 for i in states)

    def upstream(self, f: sp.Expr) -> list[int]:
        """The states whose equations the law of f depends on."""
        system, needed = self.system, set(f.free_symbols)
        while True:
            states = [i for i, x in enumerate(system.symbols) if x in needed]
            formulas = [self.restrict(g) for i in states for g in (system.drift[i], *system.noise[i, :])]
            # With shared noise, a wall on one state pushes the others too.
            formulas += self.walls.values()
            if (more := needed.union(*(g.free_symbols for g in formulas))) == needed:
                return states
            needed = more

    def linear_mean(self, f: sp.Expr, states: list[int]) -> float | None:
        """A persisting species has mean growth rate zero. Where those are linear, that gives the means."""
        system = self.system
        if any(wall != sp.false for wall in self.walls.values()) or set(states) - set(system.species):
            return None
        symbols = [system.symbols[i] for i in states]
        formulas = [f, *(self.restrict(system.growth[i]) for i in states)]
        forms = [g.as_poly(*symbols) if is_tame(g) else None for g in formulas]
        if any(form is None or form.total_degree() > 1 for form in forms):
            return None
        slopes, levels = sp.linear_eq_to_matrix([form.as_expr() for form in forms[1:]], symbols)
        if slopes.rank() < len(states):
            return None
        means = slopes.LUsolve(levels)
        if not all(mean * int(system.signs[i]) > 0 for i, mean in zip(states, means, strict=True)):
            raise Undecided(f"{system.names(states)} alone would grow without bound")
        return float(f.xreplace(dict(zip(symbols, means, strict=True))))

    def problem(self, f: sp.Expr, states: list[int]) -> Problem:
        system = self.system
        steps = [sp.Symbol("dt"), *(sp.Symbol(f"dW_face{k}") for k in range(system.noise.cols))]
        rows = {i: map(self.restrict, (system.drift[i], *system.noise[i, :])) for i in states}
        return Problem(
            equations={f"d{system.states[i]}": sp.Add(*map(sp.Mul, row, steps)) for i, row in rows.items()},
            start={system.states[i]: float(system.start[i]) for i in states},
            walls={name: wall.xreplace(self.fixed) for name, wall in self.walls.items() if wall != sp.false},
            observables={_OBSERVABLE: f},
        )
