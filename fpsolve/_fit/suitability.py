"""Whether these parameters of this problem can be fitted to these data."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from fpsolve._arrays import Array
from fpsolve._dynamics.boundaries.signs import kept_signs, stuck_at_zero
from fpsolve._errors import InputError
from fpsolve._fit.data.observations import Observations
from fpsolve._fit.likelihood import Family
from fpsolve._fit.measurement import kinds
from fpsolve._model.parse import names
from fpsolve._model.parse.names import blame, listed, quoted
from fpsolve._model.problem import Problem
from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._questions.density import check_stationary
from fpsolve._questions.suitability import MOST_PDE_STATES, check_suitable


def free_names(problem: Problem, free: str | Iterable[str]) -> tuple[str, ...]:
    known, found = [*problem.parameters, *problem.states], []
    for written in filter(None, map(str.strip, free.split(",") if isinstance(free, str) else map(str, free))):
        if (name := names.resolve(written, known)) is None:
            offered = f" The parameters are {listed(problem.parameters) or 'none'}."
            hint = names.suggestion(written, known) or offered
            raise InputError(f"--free: {quoted(written)} is not a parameter with a number.{hint}")
        found.append(name)
    if not found:
        raise InputError("--free: no parameter is named. List those to estimate, as in --free a,sigma.")
    for wall, condition in problem.walls.items():
        for name in set(found) & {symbol.name for symbol in condition.free_symbols}:
            raise InputError(
                f"--free: {name} moves the wall {quoted(wall)}, and the likelihood has no smooth maximum in "
                "a wall's position. Set it from the extreme observations instead."
            )
    return tuple(dict.fromkeys(found))


def check_fit(family: Family, data: Observations, method: str) -> list[str]:
    """Refuse what cannot be fitted, and return warnings about the rest."""
    problem = family.problem
    with blame(problem.source):
        _check_model(family, data, method)
    if data.times is None:
        check_stationary(family.generic)
        check_suitable(family.generic, "pde", with_exits=False)
    with blame(data.source or "data"):
        _check_values(family, data)
        useful = len(data.values) - (0 if data.times is None else data.begins.sum())
        if useful < len(family.names) + 2:
            raise InputError(
                f"{len(data.values)} rows are too few to estimate {listed(family.names)} with an "
                "error. Give more data."
            )
    notes = [*data.notes, *(_dependence(problem, data) if data.times is None else ())]
    for state, seen in zip(problem.states, data.known.any(axis=0), strict=True):
        if not seen and data.times is not None and state not in family.names:
            notes.append(
                f"{state} is never observed, and is taken to begin at its start; --free can estimate that."
            )
    if problem.exit_names:
        notes.append("The likelihood ignores [exits].")
    return notes


def _check_model(family: Family, data: Observations, method: str) -> None:
    problem = family.problem
    if problem.delays:
        raise InputError(
            f"[equations]: `fit` has no likelihood for the delay in {quoted(problem.delays[0].symbol)}."
        )
    if not problem.noise.todok():
        raise InputError("[equations]: a model without noise gives its data no likelihood. Add a term in dW.")
    for state in stuck_at_zero(family.generic):
        raise InputError(f"[start] {state}: from 0 this state never moves. Start it on the side of its data.")
    for state, seen in zip(problem.states, data.known.any(axis=0), strict=True):
        if state in family.names and (seen or data.times is None):
            raise InputError(
                f"--free: {state} is a state. A start can be estimated only in a time series that "
                "never observes it."
            )
    if data.times is None and any(family.measurement):
        raise InputError(
            "--measurement-error: this takes a time series, and the data have no time. Name its column with "
            "--time, or leave the option out."
        )
    if data.times is not None and problem.mesh:
        raise InputError(
            "[mesh]: a time series cannot be fitted inside a mesh. Give its walls as inequalities."
        )
    if data.times is None and (method == "paths" or len(problem.states) > MOST_PDE_STATES):
        raise InputError(
            "data without a time are independent draws, whose likelihood needs finite elements: "
            f"at most {MOST_PDE_STATES} states, and --method pde or both. For a series, name its --time."
        )


def is_possible(problem: Problem, x: Array) -> bool:
    """Whether a path can begin there."""
    ends = vectorised(problem, [*problem.walls.values(), *problem.exits.values()])(x)
    is_defined = np.isfinite(vectorised(problem, [*problem.drift, *problem.noise])(x)).all()
    return bool(
        is_defined
        and not ends.any()
        and (np.where(kept_signs(problem), x * kept_signs(problem), 1) > 0).all()
    )


def _check_values(family: Family, data: Observations) -> None:
    """An error of measurement may take a value where the state cannot go, but a relative one not across 0."""
    problem, (absolute, relative) = family.generic, kinds(family.errors_at(family.guess))
    signs = np.where(absolute, 0, kept_signs(problem))
    for row, i in np.argwhere(np.where(signs, data.values * signs, 1) <= 0):
        state, side = problem.states[i], "positive" if signs[i] > 0 else "negative"
        remedy = f" If it is a count that missed a few, give --measurement-error {state}=fit." * (
            data.times is not None
        )
        raise InputError(
            f"{data.places[row]}: {state} is {data.values[row, i]:g}, but in this model it stays {side}, "
            f"like its start. If the cell stands for no measurement, empty it.{remedy}"
        )
    times, values = (
        0.0 if data.times is None else data.times,
        np.where(absolute | relative, np.nan, data.values),
    )
    # A value on a wall is allowed, so look a little way towards the middle of the data.
    middle = np.ma.median(np.ma.masked_invalid(values), axis=0).filled(np.nan)
    inside = values + 1e-9 * (middle - values)
    walls = vectorised(problem, problem.walls.values())
    for row, k in np.argwhere(walls(values, times) * walls(inside, times)):
        raise InputError(
            f"{data.places[row]} lies behind the wall {quoted(list(problem.walls)[k])}. Correct the "
            "row, or move the wall."
        )
    complete = np.flatnonzero(~np.isnan(values).any(axis=1))
    coefficients = vectorised(problem, [*problem.drift, *problem.noise])(values, times)
    for row in complete[~np.isfinite(coefficients[complete]).all(axis=1)]:
        raise InputError(
            f"{data.places[row]}: the drift or the noise is undefined there, or a rate is negative. "
            "Correct the row, or begin from other values of the parameters with --set."
        )


def _dependence(problem: Problem, data: Observations) -> list[str]:
    """A warning if the rows of supposedly independent draws follow one another."""
    columns = [column[~np.isnan(column)] for column in data.values.T]
    if any(len(c) > 1 and ((np.diff(c) >= 0).all() or (np.diff(c) <= 0).all()) for c in columns):
        return []  # sorted
    for state, column in zip(problem.states, columns, strict=True):
        if len(column) > 10:
            ranks = np.searchsorted(np.sort(column), column)
            # Spearman's correlation has the deviation 1/√n by chance. Below 0.1 it hardly widens an interval.
            if (alike := np.corrcoef(ranks[:-1], ranks[1:])[0, 1]) > max(0.1, 4 / np.sqrt(len(column))):
                return [
                    f"Warning: neighbouring rows of {state} have correlation {alike:.2f}, so they "
                    "are not independent draws and the intervals are too narrow. "
                    "If this is a time series, name its column of times with --time, or add one."
                ]
    return []
