"""The points of a sweep, and the order in which to visit them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

from fpsolve._errors import InputError
from fpsolve._model.parse import names
from fpsolve._model.parse.names import quoted
from fpsolve._model.problem import Problem
from fpsolve._sweep import MOST_POINTS

_RUN = 8  # neighbouring points that go to one worker, which can then keep its mesh

type Grid = dict[str, tuple[float, ...]]
type Point = tuple[float, ...]


def checked_grid(problem: Problem, over: Mapping[str, Iterable[float]]) -> Grid:
    if not isinstance(over, Mapping) or not over:
        raise InputError("--over: nothing is varied. Give names with their values, as in {'a': [0.5, 0.6]}.")
    grid: Grid = {}
    known = [*problem.parameters, *problem.states]
    for written, values in over.items():
        if (name := names.resolve(str(written), known)) is None:
            hint = names.suggestion(str(written), known) or f" Those are {names.listed(known)}."
            raise InputError(
                f"--over: {quoted(written)} is neither a state nor a parameter with a number.{hint}"
            )
        if name in grid:
            raise InputError(f"--over: {name} is given twice. Put all its values in one list.")
        grid[name] = _values(name, values)
    if (count := math.prod(map(len, grid.values()))) > MOST_POINTS:
        raise InputError(
            f"--over: {count:,} points are past the limit of {MOST_POINTS:,}. Use a coarser grid."
        )
    return grid


def _values(name: str, values: Iterable[float]) -> tuple[float, ...]:
    try:
        # Fourteen digits, so that a range's 0.30000000000000004 is the 0.3 of another run.
        numbers = tuple(float(f"{float(value):.14g}") + 0.0 for value in values)
    except (TypeError, ValueError):
        numbers = ()
    if isinstance(values, str) or not numbers or not all(map(math.isfinite, numbers)):
        raise InputError(
            f"--over: the values of {name}, {quoted(values)}, are not a list of finite numbers. Give one."
        )
    return numbers


def serpentine(grid: Grid) -> list[Point]:
    """Every point once, each one step from the last."""
    points: list[Point] = [()]
    for values in grid.values():
        line = sorted(set(values))
        points = [
            (*point, value) for k, point in enumerate(points) for value in (line[::-1] if k % 2 else line)
        ]
    return points


def share(points: list[Point], worker: int, workers: int) -> list[Point]:
    """Short runs are dealt round, so that a hard corner of the grid does not fall to one worker."""
    runs = workers * math.ceil(len(points) / (workers * _RUN))
    return [point for k, point in enumerate(points) if k * runs // len(points) % workers == worker]
