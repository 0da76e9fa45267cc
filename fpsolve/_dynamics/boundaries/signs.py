"""States that keep their sign, and their equations in log coordinates."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np
import sympy
from sympy import Expr, ImmutableMatrix, Symbol

from fpsolve._model.symbolic.evaluate import vectorised
from fpsolve._model.symbolic.quotients import quotient

if TYPE_CHECKING:
    from fpsolve._model.problem import Problem

Row = tuple[Expr, ...]  # the drift of one state, then its row of the noise
_TOWARDS_ZERO = np.array([1e-25, 1e-50, 1e-100])


def kept_signs(problem: Problem) -> tuple[int, ...]:
    """The sign of each state whose drift and noise vanish in proportion to it, and 0 for the others.

    A state that starts at zero gets 0 too: see `stuck_at_zero`.
    """
    rows = zip(_rows_over_states(problem), problem.start.values(), strict=True)
    return tuple(int(np.sign(start)) if row else 0 for row, start in rows)


def stuck_at_zero(problem: Problem) -> tuple[str, ...]:
    """The states that start at zero and never leave it."""
    rows = zip(_rows_over_states(problem), problem.start.items(), strict=True)
    return tuple(state for row, (state, start) in rows if row and start == 0)


def log_coefficients(problem: Problem) -> tuple[tuple[Expr, ...], ImmutableMatrix]:
    """The drift and noise of u = log|x| for the states that keep their sign, and u = x for the others.

    They are written in x. By Itô's formula, du = (b/x - |s/x|^2 / 2) dt + (s/x) dW.
    """
    rows = zip(_rows_over_states(problem), problem.start.values(), strict=True)
    return _in_logs(problem.drift, problem.noise, tuple(row if start else None for row, start in rows))


@functools.lru_cache(maxsize=64)
def _in_logs(drift: Row, noise: ImmutableMatrix, rows: tuple[Row | None, ...]) -> tuple[Row, ImmutableMatrix]:
    drifts = [
        row[0] - sympy.Add(*[entry**2 for entry in row[1:]]) / 2 if row else plain
        for row, plain in zip(rows, drift, strict=True)
    ]
    noises = [row[1:] if row else plain for row, plain in zip(rows, noise.tolist(), strict=True)]
    return tuple(drifts), ImmutableMatrix(*noise.shape, [entry for row in noises for entry in row])


@functools.lru_cache(maxsize=16)
def _rows_over_states(problem: Problem) -> tuple[Row | None, ...]:
    """Each state's coefficients divided by it, or None where that is not bounded near zero."""
    values = zip(problem.parameter_symbols, problem.parameters.values(), strict=True)
    zeros = tuple(symbol for symbol, value in values if value == 0)
    rows = []
    for i, (x, noise) in enumerate(zip(problem.symbols, problem.noise.tolist(), strict=True)):
        sign = -1 if problem.start[x.name] < 0 else 1
        for absent in dict.fromkeys([(), zeros]):
            row = _divided((problem.drift[i], *noise), x, sign, absent)
            if row and _is_bounded(problem, row, i, sign):
                break
            row = None
        rows.append(row)
    return tuple(rows)


@functools.lru_cache(maxsize=4096)
def _divided(row: Row, x: Symbol, sign: int, zeros: tuple[Symbol, ...]) -> Row | None:
    """`zeros` are parameters that switch a term off, such as a rate of immigration."""
    parts = []
    for entry in row:
        try:
            part = quotient(entry.xreplace(dict.fromkeys(zeros, sympy.S.Zero)), x, sign)
        except (TypeError, ValueError):  # a zero parameter made a comparison undefined
            return None
        if part is None:
            return None
        parts.append(part)
    return tuple(parts)


def _is_bounded(problem: Problem, row: Row, i: int, sign: int) -> bool:
    """Whether the row grows no faster than log|x| towards zero, so that log|x| cannot blow up."""
    start = np.array([value or 1.0 for value in problem.start.values()])
    start = np.concatenate([start, [start[delay.state] for delay in problem.delays]])
    start[i] = sign * abs(start[i])
    # Near the start, but off any coincidence that holds there.
    others = start * (1 + 1e-3 * np.sin(1 + np.arange(len(start))))
    points = np.tile(others, (len(_TOWARDS_ZERO), 1))
    points[:, i] *= _TOWARDS_ZERO
    far, near, nearest = vectorised(problem, [entry for entry in row if entry != 0])(points, t=0.371)
    with np.errstate(invalid="ignore"):
        return bool(
            np.all(abs(nearest - near) <= 2.00001 * abs(near - far) + 1e-12 * abs(far))
            and np.isfinite(nearest).all()
        )
