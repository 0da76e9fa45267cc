"""Whether a problem suits a question and a method. Nothing heavy is loaded to say no."""

from __future__ import annotations

import os
import sys

from fpsolve._answer import Answer
from fpsolve._dynamics.domain.checks import check_domain, unreachable
from fpsolve._errors import InputError
from fpsolve._model.parse.names import blame, listed, quoted
from fpsolve._model.problem import TIME, Problem
from fpsolve._model.quantities import ExitProbability
from fpsolve._parallel import communicator

METHODS = ("pde", "paths", "both")
MOST_PDE_STATES = 3
ProblemOrFile = Problem | str | os.PathLike[str]


def as_problem(problem: ProblemOrFile) -> Problem:
    if "mpi4py.MPI" in sys.modules:
        communicator()  # so that a file which one rank cannot read ends them all
    if isinstance(problem, str | os.PathLike):
        return Problem.from_file(problem)
    if not isinstance(problem, Problem):
        raise InputError(f"{quoted(problem)} is not a problem. Give a Problem or the path of a problem file.")
    return problem


def check_suitable(question: str, problem: Problem, method: str) -> list[str]:
    """Refuse what cannot be answered, and return warnings about the rest."""
    if method not in METHODS:
        raise InputError(f"--method: {quoted(method)} is unknown. Choose from {listed(METHODS)}.")
    with blame(problem.source):
        _check_question(question, problem)
        if method != "paths":
            _check_pde(question, problem)
        return check_domain(problem, with_exits=question != "density")


def unused_exits(question: str, problem: Problem, answer: Answer, warned: list[str]) -> list[str]:
    """Warnings about the exits that turned out to have probability zero."""
    warnings = []
    for name in problem.exit_names if question == "exit" else ():
        estimate = answer.estimates.get(ExitProbability(name))
        if estimate is None or estimate.value != 0 or any(f"exit {quoted(name)}" in w for w in warned):
            continue
        if answer.method == "pde" and estimate.error == 0:
            warnings.append(unreachable(name, "no path from the start gets there"))
        else:
            warnings.append(f"Warning: the exit {quoted(name)} is never reached, or too rarely to be seen.")
    return warnings


def _check_question(question: str, problem: Problem) -> None:
    if question == "exit" and not problem.exit_names:
        raise InputError('[exits]: there is no way out. Add one, as in extinct = "x <= 0.01".')
    if question == "density" and problem.mesh and problem.mesh.exits:
        raise InputError(
            "[mesh] exits: the domain ends there, so a stationary density cannot ignore them. "
            "List those groups under walls, or ask `fpsolve exit` for the quasi-stationary density."
        )
    if question in ("density", "exit") and (key := _key_with_time(problem, with_exits=question == "exit")):
        raise InputError(
            f"{key}: this depends on t, and `{question}` needs a model that does not. "
            "Use `evolve` or `simulate`, or replace t by a parameter."
        )


def _check_pde(question: str, problem: Problem) -> None:
    remedy = "Only `--method paths` can answer this." if question == "mesh" else "Use --method paths."
    if problem.delays:
        delayed = quoted(problem.delays[0].symbol)
        raise InputError(f"[equations]: finite elements cannot take the delay in {delayed}. {remedy}")
    if len(problem.states) > MOST_PDE_STATES:
        raise InputError(
            f"[start]: finite elements take up to {MOST_PDE_STATES} states, "
            f"and there are {len(problem.states)}. {remedy}"
        )
    for table, conditions in (
        ("exits", problem.exits if question != "density" else {}),
        ("walls", problem.walls),
    ):
        for name, condition in conditions.items():
            if condition.has(TIME):
                raise InputError(
                    f"[{table}] {name}: finite elements need a boundary that stays put. {remedy}"
                )


def _key_with_time(problem: Problem, with_exits: bool) -> str | None:
    if not problem.depends_on_time:
        return None
    rows = zip(problem.states, problem.drift, problem.noise.tolist(), strict=True)
    tables = {
        "events": problem.rates,
        "equations": {f"d{state}": f for state, b, noise in rows for f in (b, *noise) if f.has(TIME)},
        "exits": problem.exits if with_exits else {},
        "walls": problem.walls,
        "observables": problem.observables,
    }
    keys = (
        f"[{table}] {key}" for table, entries in tables.items() for key, f in entries.items() if f.has(TIME)
    )
    return next(keys, None)
