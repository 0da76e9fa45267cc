"""Stability, persistence and Lyapunov functions."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Unpack

from fpsolve._answer import Answer, Estimate
from fpsolve._errors import InputError
from fpsolve._model.parse.names import blame, listed, quoted, resolve, suggestion
from fpsolve._model.problem import Problem
from fpsolve._model.quantities import MEAN_TIME, ExitProbability, QuantityOfInterest, exit_quantities
from fpsolve._model.symbolic import calculus
from fpsolve._parallel import limited_blas
from fpsolve._questions.methods import method_named
from fpsolve._questions.options import Options, make_settings, unused
from fpsolve._questions.suitability import (
    METHODS,
    MOST_PDE_STATES,
    ProblemOrFile,
    as_problem,
    check_plain,
    check_suitable,
)
from fpsolve._questions.supervised import mark_if_cut_short, supervised
from fpsolve._results.figures.picture import Picture
from fpsolve._results.files import sheets
from fpsolve._results.report.tables import Table
from fpsolve._results.result import Result
from fpsolve._settings import PATHS_TOLERANCE, PDE_TOLERANCE, Settings
from fpsolve._supervision import deadline
from fpsolve._supervision.silence import silenced

if TYPE_CHECKING:
    from sympy import Expr

    from fpsolve._dynamics.invasion.averages import Solver

_KEYWORDS = {"monomial": "powers", "power_sum": "gamma"}
_SAMPLED = 1e-7  # a relative error: algebra and orbits do better, and no affordable number of paths does


@supervised
def stability(
    problem: ProblemOrFile,
    *,
    functions: Mapping[str, str | Expr] | None = None,
    vary: tuple[str, float, float] | None = None,
    method: str = "pde",
    **options: Unpack[Options],
) -> Result:
    """Equilibria, growth rates when rare, and what each Lyapunov function proves.

    `functions` names formulas, or kinds of ready-made function, to analyse beside those in [lyapunov].
    `vary=("q0", 0.5, 2)` finds the values of a parameter at which a verdict changes.
    `method` computes the stationary averages and exit values that algebra does not give.

    Quantities: invasion_rate[STATE], attraction_level[FUNCTION], threshold[STATE], and Gard's bounds.
    """
    problem = as_problem(problem)
    _check(problem)
    # Only a face's problem goes to finite elements, so their limits do not bind the whole.
    with deadline.interruptible():
        warnings = check_suitable(problem, "paths" if method in METHODS else method)
    warnings += unused(options, method)
    functions, span = dict(functions or {}), None if vary is None else _span(problem, vary)
    settings = make_settings(options)

    def analyse(method: str, settings: Settings, span: tuple[str, float, float] | None) -> Answer:
        from fpsolve._lyapunov.analysis import Analysis

        tol = settings.tol or (PATHS_TOLERANCE if method == "paths" else PDE_TOLERANCE)
        density, first_exit = (_solver(question, method, settings) for question in ("density", "exit"))
        return Analysis(problem, density, first_exit, tol).run(functions, span)

    with limited_blas(settings.comm), blame(problem.source):
        answer = analyse("paths" if method == "paths" else "pde", settings, span)
        answer.notes += warnings
        answers = {"analysis": answer}
        if method == "both":
            answers = {"pde": answer, "paths": Answer("paths", {})}
            with suppress(deadline.OutOfTime):
                deadline.check()
                answers["paths"] = _simulated(analyse("paths", dataclasses.replace(settings, tol=None), None))
        mark_if_cut_short(answer)
        return StabilityResult(problem, answers, settings.comm)


class StabilityResult(Result):
    question, _heading, _is_solved = "stability", "Stability", False
    _possible_quantities = staticmethod(exit_quantities)  # nothing asks the others for more than a name

    def _sheets(self) -> dict[str, Table]:
        from fpsolve._dynamics.invasion.rates import InvasionRate

        if "varied" not in self.arrays:
            return super()._sheets()
        rates = map(InvasionRate, self.problem.states)
        curves = sheets.curves(self._main, self.details["varied"], self.arrays["varied"], rates)
        return super()._sheets() | {"curves": curves}

    def _pictures(self) -> Iterator[Picture]:
        from fpsolve._questions.figures.stability import pictures  # it needs SciPy

        return pictures(self)


@silenced
def generator(problem: ProblemOrFile, function: str | Expr) -> Expr:
    """LV = sum of drift_i dV/dx_i + 1/2 sum of covariance_ik d2V/dx_i dx_k, with parameters as symbols."""
    from fpsolve._intervals.algebra import shortest
    from fpsolve._lyapunov.functions import of_states

    problem = as_problem(problem)
    return shortest(calculus.generator(problem, of_states(problem, function)))


@silenced
def lyapunov_function(
    problem: ProblemOrFile,
    kind: str,
    *,
    near: Mapping[str, float] | None = None,
    powers: Mapping[str, float] | None = None,
    gamma: float | None = None,
) -> Expr:
    """A ready-made function for the problem's present parameters, as a SymPy expression.

    "volterra", "quadratic" and "noisy_quadratic" are centred on the equilibrium nearest to `near`, by
    default a stable one. "monomial" is the product of x^powers[x], "power_sum" the sum of x + x^(-gamma).
    """
    from fpsolve._dynamics.flow.system import System
    from fpsolve._lyapunov.functions import Kind, ready_made

    problem = as_problem(problem)
    if kind not in list(Kind):
        raise InputError(
            f"the kind {quoted(kind)} is unknown. Choose from {listed([each.value for each in Kind])}."
        )
    keywords = {"near": near, "powers": powers, "gamma": gamma}
    given: dict[str, Any] = {name: value for name, value in keywords.items() if value is not None}
    for name in given.keys() - {_KEYWORDS.get(kind, "near")}:
        raise InputError(f"{name} has no meaning for {quoted(kind)}. Leave it out.")
    if near is not None:
        given["near"] = System(problem.replace(**near)).start
    _check(problem)
    return ready_made(System(problem), Kind(kind), **given)


def _check(problem: Problem) -> None:
    check_plain("stability", problem)
    with blame(problem.source):
        if problem.delays:
            raise InputError(
                f"[equations]: `stability` cannot take the delay in {quoted(problem.delays[0].symbol)}. "
                "Write the present state in its place, or look at paths with `simulate`."
            )
        if problem.mesh:
            raise InputError(
                "[mesh]: `stability` needs boundaries that are formulas. Use [exits] and [walls]."
            )
        if problem.depends_on_time:
            raise InputError(
                "the model depends on t, and `stability` needs one that does not. "
                "Use `evolve` or `simulate`, or replace t by a parameter."
            )


def _span(problem: Problem, vary: tuple[str, float, float]) -> tuple[str, float, float]:
    try:
        written, low, high = str(vary[0]), *map(float, vary[1:])
    except (TypeError, ValueError, LookupError):
        raise InputError(f"vary: {quoted(vary)} is not understood. Give (name, low, high).") from None
    if (name := resolve(written, problem.parameters)) is None:
        hint = (
            suggestion(written, problem.parameters) or f" Those are {listed(problem.parameters) or 'none'}."
        )
        raise InputError(f"--vary: {quoted(written)} is not a parameter with a number.{hint}")
    if not -math.inf < low < high < math.inf:
        raise InputError(
            f"--vary: {low:g} to {high:g} is no range. Give two finite numbers, the lower first."
        )
    return name, low, high


def _solver(question: str, method: str, settings: Settings) -> Solver:
    def solve(problem: Problem, tol: float) -> dict[QuantityOfInterest, Estimate]:
        name = "paths" if len(problem.states) > MOST_PDE_STATES else method
        if name == "paths":
            # Each digit costs them a hundredfold, so they work to the tolerance asked for and no further.
            tol = settings.tol if method == "paths" and settings.tol else PATHS_TOLERANCE
        return getattr(method_named(name), question)(
            problem, dataclasses.replace(settings, tol=tol)
        ).estimates

    return solve


def _simulated(answer: Answer) -> Answer:
    """What came from algebra is the same in both runs, and so is no check."""
    from fpsolve._dynamics.invasion.rates import InvasionRate

    sampled: dict[QuantityOfInterest, Estimate] = {
        quantity: estimate
        for quantity, estimate in answer.estimates.items()
        if isinstance(quantity, InvasionRate | ExitProbability) or quantity == MEAN_TIME
        if estimate.error > _SAMPLED * abs(estimate.value)
    }
    return Answer("paths", sampled)
