"""Whether a problem suits a method. Nothing heavy is loaded to say no."""

from __future__ import annotations

import os
import sys

from fpsolve._dynamics.domain.checks import check_domain
from fpsolve._dynamics.jumps.checks import check_noise_wraps
from fpsolve._errors import InputError
from fpsolve._model.parse.names import blame, listed, quoted
from fpsolve._model.problem import TIME, Problem
from fpsolve._model.regimes import MOST_REGIMES, diffusing, regimes
from fpsolve._parallel import communicator

METHODS = ("pde", "paths", "both")
MOST_PDE_STATES = 3
REMEDY = "Use --method paths."
ProblemOrFile = Problem | str | os.PathLike[str]


def as_problem(problem: ProblemOrFile) -> Problem:
    if "mpi4py.MPI" in sys.modules:
        communicator()  # so that a file which one rank cannot read ends them all
    if isinstance(problem, str | os.PathLike):
        return Problem.from_file(problem)
    if not isinstance(problem, Problem):
        raise InputError(f"{quoted(problem)} is not a problem. Give a Problem or the path of a problem file.")
    return problem


def check_method(method: str) -> None:
    if method not in METHODS:
        raise InputError(f"--method: {quoted(method)} is unknown. Choose from {listed(METHODS)}.")


def check_suitable(problem: Problem, method: str, with_exits: bool = True, remedy: str = REMEDY) -> list[str]:
    """Refuse what the method cannot answer, and return warnings about the rest."""
    check_method(method)
    with blame(problem.source):
        if method != "paths":
            _check_pde(problem, with_exits, remedy)
        return check_domain(problem, with_exits=with_exits)


def check_autonomous(question: str, problem: Problem, with_exits: bool) -> None:
    if not problem.depends_on_time:
        return
    rows = zip(problem.states, problem.drift, problem.noise.tolist(), strict=True)
    tables = {
        "events": problem.rates,
        "equations": {f"d{state}": f for state, b, noise in rows for f in (b, *noise) if f.has(TIME)},
        "exits": {**problem.exits, **problem.exit_rates} if with_exits else {},
        "jumps": {name: f for name, jump in problem.jumps.items() for f in jump.formulas if f.has(TIME)},
        "walls": problem.walls,
        "observables": problem.observables,
    }
    for table, entries in tables.items():
        for key in (key for key, formula in entries.items() if formula.has(TIME)):
            raise InputError(
                f"[{table}] {key}: this depends on t, and `{question}` needs a model that does not. "
                "Use `evolve`, `exit` or `simulate`, or replace t by a parameter or a [periodic] state."
            )


def _check_pde(problem: Problem, with_exits: bool, remedy: str) -> None:
    if problem.delays:
        delayed = quoted(problem.delays[0].symbol)
        raise InputError(f"[equations]: finite elements cannot take the delay in {delayed}. {remedy}")
    if not (count := len(diffusing(problem))):
        raise InputError(f"[jumps]: no state has an equation, so there is nothing to mesh. {remedy}")
    if count > MOST_PDE_STATES:
        raise InputError(
            f"[start]: finite elements take up to {MOST_PDE_STATES} states, and there are {count}. {remedy}"
        )
    if state := regimes(problem, with_exits).endless:
        raise InputError(
            f"[start] {state}: this state has no equation, and takes too many values to be a regime: finite "
            f"elements take up to {MOST_REGIMES} regimes in all, each a jump's fixed target. {remedy}"
        )
    check_noise_wraps(problem, remedy)
    if problem.depends_on_time and with_exits:
        from fpsolve._dynamics.domain.moving import Frame

        Frame.of(problem, remedy)


def check_plain(question: str, problem: Problem) -> None:
    """For a question that knows only diffusions."""
    features = {
        "jumps": (problem.jumps, "jumps or regimes"),
        "periodic": (problem.periodic, "periodic states"),
        "exits": (problem.exit_rates, "exits at a rate"),
    }
    for table, (entries, feature) in features.items():
        for name in entries:
            with blame(problem.source):
                raise InputError(
                    f"[{table}] {name}: `{question}` cannot take {feature}. Remove that, or ask `density`, "
                    "`exit`, `evolve` or `simulate`."
                )
